//! `deps` that name items.

use crate::harness::*;
use crate::pipelines::run_as_foreseen;

/// `top` uses `mid`, which uses `base`. What `mid` makes does not depend on what `base` makes.
const GRAPH: &str = r#"
[tasks.build]
foreach = { p = { file = "parts.jsonl", id = "name" } }
run = 'mark; cp src/{{p.name}} out/{{p.name}}; echo 7 > "$WEAVER_HANDOFF"; cp "$WEAVER_UPSTREAM" ~/{{p.name}}'
deps = ["build[p={{p.uses}}]"]
inputs = "src/{{p.name}}"
outputs = "out/{{p.name}}"

[tasks.test]
foreach = { p = { file = "parts.jsonl", id = "name" } }
run = "mark"
deps = ["build[p={{p}}]"]
inputs = "src/{{p.name}}"

[tasks.ship]
run = "mark"
deps = ["build[p=mid]"]
cache = true
"#;

const PARTS: &str = r#"{"name": "top", "uses": ["mid"]}
{"name": "mid", "uses": ["base"]}
{"name": "base", "uses": []}
{"name": "other", "uses": null}
"#;

fn project() -> Project {
    let project = Project::new(GRAPH);
    project.write("parts.jsonl", PARTS).sh("mkdir src; cd src; touch top mid base other");
    project
}

#[test]
fn an_item_runs_after_those_that_it_names_and_has_their_results_in_its_key() {
    let project = project();
    run_as_foreseen(&project, "test[p=top]").ok();
    assert_eq!(project.marks(), ["build[p=base]", "build[p=mid]", "build[p=top]", "test[p=top]"]);
    assert_eq!(project.read("../top"), "{\"build[p=mid]\":7}\n");
    project.run("").ok();
    project.run("").ok().says("9 up to date");
    project.write("src/base", "edited");
    project.weaver("explain build[p=base]").ok().prints("input src/base changed");
    // The checks see all that is upstream, and the builds only what they name.
    run_as_foreseen(&project, "").ok().executes(&[
        "build[p=base]",
        "build[p=mid]",
        "test[p=base]",
        "test[p=mid]",
        "test[p=top]",
        "ship",
    ]);
    project.weaver("explain build[p=mid]").ok().prints("the result of build[p=base] changed");
}

#[test]
fn a_task_that_names_an_item_needs_no_other() {
    let project = project();
    project.sh("rm src/top src/other");
    run_as_foreseen(&project, "ship").ok().executes(&["build[p=base]", "build[p=mid]", "ship"]);
    project.write("src/base", "1").run("-k").exits(1).outcome("ship", "executed");
}

#[test]
fn a_task_after_a_whole_batch_sees_what_its_items_named() {
    let project = project();
    let more = "[tasks.pack]\nforeach = { n = ['mid'] }\nrun = 'touch {{n}}.tar'\ndeps = 'build[p={{n}}]'\noutputs = '{{n}}.tar'
        [tasks.check]\nrun = 'true'\ndeps = 'pack'\ncache = true";
    project.write("weaver.toml", format!("{GRAPH}{more}")).run("check").ok();
    project.write("src/base", "1").run("check").ok().executes(&[
        "build[p=base]",
        "build[p=mid]",
        "check",
    ]);
}

#[test]
fn a_retry_and_a_resume_follow_the_edges_within_a_batch() {
    let project = project();
    project.run("build").ok();
    project.write("src/base", "1").write("src/other", "1");
    project.weaver("retry build[p=mid] --json").executes(&["build[p=base]", "build[p=mid]"]);
    project.run("build").ok().executes(&["build[p=other]"]);
    project
        .weaver("resume --from build[p=mid] --json")
        .ok()
        .executes(&["build[p=mid]", "build[p=top]"]);
}

#[test]
fn an_item_may_read_the_output_of_another_of_its_batch() {
    let project = Project::new(
        r#"[tasks.step]
        foreach = { s = { file = "steps.csv", id = "n" } }
        run = "mkdir out/{{s.n}}; cat {{s.after}}/sum in/{{s.n}} > out/{{s.n}}/sum"
        inputs = ["{{s.after}}", "in/{{s.n}}"]
        outputs = "out/{{s.n}}""#,
    );
    project.write("steps.csv", "n,after\nc,out/b\nb,out/a\na,start\n").write("start/sum", "0");
    project.write("in/a", "1").write("in/b", "2").write("in/c", "3");
    run_as_foreseen(&project, "").ok();
    project.write("in/b", "x");
    run_as_foreseen(&project, "").ok().executes(&["step[s=b]", "step[s=c]"]);
    assert_eq!(project.read("out/c/sum"), "01x3");
    // The input is now a folder that holds the other's output.
    project.edit("weaver.toml", r#"outputs = "out/{{s.n}}""#, r#"outputs = "out/{{s.n}}/sum""#);
    project.edit("weaver.toml", "mkdir out/{{s.n}}; ", "").run("").ok();
    project.write("in/a", "y").run("").ok().says("3 executed");
    assert_eq!(project.read("out/c/sum"), "0yx3");
}

#[test]
#[cfg(all(target_os = "linux", any(target_arch = "x86_64", target_arch = "aarch64")))]
fn an_observed_item_may_read_the_outputs_of_those_that_it_waits_for() {
    let project = project();
    project.edit(
        "weaver.toml",
        "mark; cp src/{{p.name}} out/{{p.name}};",
        "cp src/{{p.name}} out/{{p.name}}; test {{p.name}} != top || cat out/base >> out/top; #",
    );
    project.edit("weaver.toml", "[tasks.test]", "observe = true\n[tasks.test]");
    project.run("build").ok().never_says("warning");
    project.run("build").ok().executes(&[]);
    project.write("src/base", "new").run("build").ok();
    assert_eq!(project.read("out/top"), "new");
}

#[test]
fn a_cycle_among_items_is_printed_as_a_path() {
    let project = project();
    project
        .edit("parts.jsonl", "[]", r#"["top"]"#)
        .run("")
        .exits(1)
        .executes(&[])
        .says("dependency cycle: build[p=top] -> build[p=mid] -> build[p=base] -> build[p=top]");
}

#[test]
fn an_item_that_is_not_there_is_named_with_the_nearest() {
    let project = project();
    project.edit("weaver.toml", "build[p=mid]", "build[p=mdi]").run("ship").exits(1).says(
        "`ship` has a dependency, but there is no item `build[p=mdi]`; did you mean `build[p=mid]`?",
    );
    project
        .edit("parts.jsonl", r#"["mid"]"#, r#"["gone"]"#)
        .run("build")
        .exits(1)
        .says("`build[p=gone]`");
}

#[test]
fn bad_entries_are_refused_where_they_stand() {
    for (entry, error) in [
        ("build[q=mid]", "`build` has no axis `q`"),
        ("build[p=a,p=b]", "the axis `p` is given twice"),
        ("build[mid]", "write it like `build[axis=value]`"),
        ("biuld[p=mid]", "did you mean `build`?"),
        ("ship[p=mid]", "`ship` has no items"),
    ] {
        let project = project();
        project
            .edit("weaver.toml", "build[p=mid]", entry)
            .weaver("validate")
            .exits(2)
            .says(error)
            .says("weaver.toml:17:");
    }
    let project = project();
    project.run("build --shard 1/2").exits(1).says("cannot be split into shards");
    project.edit("weaver.toml", "build[p={{p.uses}}]", "test[p={{p.uses}}]");
    project.weaver("validate").exits(2).says("dependency cycle: build -> test -> build");
}
