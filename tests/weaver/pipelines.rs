//! Items are scheduled like tasks: each waits for the items that it reads or names, and for no others.

use std::collections::BTreeSet;

use crate::harness::*;

/// A sample's stages wait at its gates while the file `~/hold-STAGE-SAMPLE` exists.
pub const GRAPH: &str = r#"
[tasks.clean]
foreach = { s = { file = "samples.csv", id = "sample" } }
run = """
mark; test ! -e ~/hold-clean-{{s.sample}} || gate clean-{{s.sample}}
grep -v bad {{s.path}} > clean/{{s.sample}}.txt
"""
inputs = ["{{s.path}}"]
outputs = ["clean/{{s.sample}}.txt"]

[tasks.count]
foreach = { s = { file = "samples.csv", id = "sample" } }
run = """
mark; test ! -e ~/hold-count-{{s.sample}} || gate count-{{s.sample}}
wc -l < clean/{{s.sample}}.txt > count/{{s.sample}}.txt
"""
inputs = ["clean/{{s.sample}}.txt"]
outputs = ["count/{{s.sample}}.txt"]

[tasks.label]
foreach = { s = { file = "samples.csv", id = "sample" } }
run = "mark; echo {{s.sample}} $(cat count/{{s.sample}}.txt) > label/{{s.sample}}.txt"
inputs = ["count/{{s.sample}}.txt"]
outputs = ["label/{{s.sample}}.txt"]

[tasks.merge]
run = "mark; cat label/*.txt > all.txt"
inputs = ["label/*.txt"]
outputs = ["all.txt"]
"#;

pub fn write_samples(project: &Project) {
    project.write("samples.csv", "sample,path,note\na,raw/1,x\nb,raw/2,y\nc,raw/3,z\n");
    project.write("raw/1", "1\n").write("raw/2", "1\n2\n").write("raw/3", "1\n2\n3\n");
}

fn pipeline() -> Project {
    let project = Project::new(GRAPH);
    write_samples(&project);
    project
}

/// The three stages of these samples, and further names.
fn chains(samples: &str, more: &[&str]) -> Vec<String> {
    let stages = |sample| ["clean", "count", "label"].map(|stage| format!("{stage}[s={sample}]"));
    let mut names = Vec::from_iter(samples.chars().flat_map(stages));
    names.extend(more.iter().map(|name| name.to_string()));
    names.sort();
    names
}

/// Runs after a dry run, which must have foreseen it and have had a step for the same items.
#[track_caller]
pub fn run_as_foreseen(project: &Project, arguments: &str) -> Ran {
    let plan = project.weaver(&format!("run --dry-run --json {arguments}")).ok();
    let ran = project.run(arguments);
    ran.follows(&plan);
    let steps = plan.json()["tasks"].as_array().unwrap().clone();
    for name in ran.started() {
        let is_its_step = |step: &Value| {
            let batch = format!("{}[", step["task"].as_str().unwrap());
            step["task"] == *name || (name.starts_with(&batch) && step["action"] == "unknown")
        };
        assert!(steps.iter().any(is_its_step), "{name} was not foreseen{plan}");
    }
    ran
}

#[test]
fn a_sample_goes_through_all_stages_while_another_is_in_its_first() {
    let project = pipeline();
    let live = project.write("../hold-clean-a", "").start("-j 2");
    project.reach("clean-a");
    eventually("the last stage of b and c", || {
        project.count("label[s=b]") + project.count("label[s=c]") == 2
    });
    assert_eq!((project.count("count[s=a]"), project.count("merge")), (0, 0));
    project.open("clean-a");
    assert_eq!(live.wait().ok().started(), chains("abc", &["merge"]));
    assert_eq!(project.read("all.txt"), "a 1\nb 2\nc 3\n");
    run_as_foreseen(&project, "").ok().executes(&[]).says("10 up to date");
}

#[test]
fn with_nothing_to_do_it_schedules_nothing_and_still_reports_every_item() {
    let project = pipeline();
    let ends = |ran: &Ran| {
        let end = |event: Value| ["task", "item", "item_id"].map(|field| event[field].to_string());
        BTreeSet::from_iter(ran.events("task_finished").into_iter().map(end))
    };
    let first = project.run("").ok();
    let again = project.run("").ok().says("10 up to date").outcome("count", "up_to_date");
    assert!(!project.exists(&project.in_run("checkpoints")));
    assert_eq!((again.events("task_finished").len(), ends(&again)), (13, ends(&first)));
    let counts = |kind, all| {
        Value::from_iter(again.events(kind).iter().map(|it| json!([it[all], it["up_to_date"]])))
    };
    assert_eq!(counts("run_started", "tasks"), json!([[1, 1]]));
    assert_eq!(counts("batch_expanded", "items"), json!([[3, 3], [3, 3], [3, 3]]));
    project.weaver("status").ok().prints("10 up to date; 10 in all");

    project.write("raw/2", "new\n").run("").ok().says("4 executed, 6 up to date");
    project.weaver("status").ok().prints("4 executed, 6 up to date; 10 in all");
}

#[test]
fn a_bad_sample_holds_up_only_itself_and_the_merge() {
    let project = pipeline();
    let ran = project.write("raw/2", "bad\n").run("-k").exits(1);
    assert_eq!(ran.started(), chains("ac", &["clean[s=b]"]));
    ran.outcome("count[s=b]", "skipped")
        .outcome("label[s=b]", "skipped")
        .outcome("merge", "skipped");
    project.weaver("status").ok().prints("6 executed").prints("1 failed").prints("10 in all");
    project.write("raw/2", "good\n");
    assert_eq!(run_as_foreseen(&project, "").ok().started(), chains("b", &["merge"]));
}

#[test]
fn only_the_rows_and_columns_that_matter_are_redone() {
    let project = pipeline();
    project.run("").ok();
    project.write("raw/4", "4\n").edit("samples.csv", "b,", "d,raw/4,new\nb,");
    assert_eq!(run_as_foreseen(&project, "").ok().started(), chains("d", &["merge"]));
    project.edit("samples.csv", ",x", ",edited");
    run_as_foreseen(&project, "").ok().executes(&[]);
    // Only the first stage uses the path, and its output comes out the same.
    project.write("raw/moved", "1\n").edit("samples.csv", "raw/1", "raw/moved");
    run_as_foreseen(&project, "").ok().executes(&["clean[s=a]"]);
    project.edit("samples.csv", "c,raw/3,z\n", "");
    run_as_foreseen(&project, "").ok().executes(&["merge"]);
    assert_eq!(project.files("count"), ["count/a.txt", "count/b.txt", "count/d.txt"]);
}

#[test]
fn an_output_or_an_item_builds_only_its_chain() {
    let project = pipeline();
    project.sh("rm raw/3");
    assert_eq!(run_as_foreseen(&project, "label/b.txt").ok().started(), chains("b", &[]));
    project.weaver("status").ok().prints("3 executed; 3 in all");
    run_as_foreseen(&project, "count[s=a]").ok().executes(&["clean[s=a]", "count[s=a]"]);
    project.weaver("-C count run --json ../label/a.txt b.txt").ok().executes(&["label[s=a]"]);
    assert_eq!(project.record("run.json")["targets"], json!(["count/b.txt", "label/a.txt"]));
    project.run("label/bb.txt").exits(2).says("did you mean `label/b.txt`");
    project.run("label[s=bb]").exits(2).says("did you mean `label[s=b]`");
    project.write("raw/3", "3\n");
    assert_eq!(run_as_foreseen(&project, "all.txt").ok().started(), chains("c", &["merge"]));
}

#[test]
fn a_killed_pipeline_resumes_with_what_is_left() {
    let project = pipeline();
    let mut live = project.write("../hold-count-b", "").start("-j 2");
    let pid = project.reach("count-b");
    // Seven items, and the first stage as a whole.
    live.until(8, "task_finished");
    live.kill();
    eventually("the task's end", || !is_alive(pid));
    project.open("count-b");
    project
        .weaver("resume --json")
        .ok()
        .executes(&["count[s=b]", "label[s=b]", "merge"])
        .outcome("label[s=a]", "reused");
    assert_eq!(project.read("all.txt"), "a 1\nb 2\nc 3\n");
}

#[test]
fn a_task_waits_for_the_items_whose_outputs_it_names() {
    let report = "[tasks.report]\nrun = 'mark; cat count/b.txt > report'\ninputs = 'count/b.txt'\noutputs = 'report'";
    let project = pipeline();
    project.write("weaver.toml", format!("{GRAPH}{report}")).write("raw/1", "bad\n");
    run_as_foreseen(&project, "report").ok().executes(&["clean[s=b]", "count[s=b]", "report"]);
    project.write("raw/2", "2\n").run("-k").exits(1).outcome("report", "executed");
    project.write("raw/2", "bad\n").run("-k").exits(1).outcome("report", "skipped");
}

#[test]
fn what_follows_a_batch_whole_follows_all_that_the_batch_read_from() {
    let project = Project::new(
        r#"[tasks.make]
        foreach = { n = [1, 2] }
        run = "test {{n}} = 1 || gate two; echo > out/{{n}}"
        outputs = "out/{{n}}"
        [tasks.use]
        foreach = { n = [1] }
        run = "mark"
        inputs = "out/{{n}}"
        [tasks.last]
        run = "test -e out/2"
        deps = "use""#,
    );
    let mut live = project.start("-j 3 last");
    project.reach("two");
    live.until(2, "task_finished");
    assert_eq!(project.marks(), ["use[n=1]"]);
    project.open("two");
    live.wait().ok().outcome("last", "executed");
}

#[test]
fn a_task_that_relies_on_more_than_it_names_waits_for_whole_batches() {
    for field in ["once = true", "modifies = 'notes'", "depfile = 'deps.d'"] {
        let project = pipeline();
        let graph =
            format!("{GRAPH}[tasks.t]\nrun = 'echo t: > deps.d'\ninputs = 'count/b.txt'\n{field}");
        project.write("weaver.toml", graph).write("notes", "").write("raw/1", "bad\n");
        project.run("-k t").exits(1).outcome("t", "skipped").outcome("count[s=b]", "executed");
    }
}

#[test]
fn a_list_that_a_task_makes_is_followed_item_by_item_too() {
    let sheet = "[tasks.sheet]\nrun = 'cp source.csv samples.csv'\ninputs = 'source.csv'\noutputs = 'samples.csv'";
    let project = pipeline();
    project.write("weaver.toml", format!("{GRAPH}{sheet}")).sh("mv samples.csv source.csv");
    assert_eq!(run_as_foreseen(&project, "label/c.txt").ok().started(), chains("c", &["sheet"]));
    project.run("label/z.txt").exits(1).says("no item of `label` writes `label/z.txt`");
}

#[test]
fn many_items_may_read_what_many_others_write() {
    let project = Project::new(
        r#"[tasks.walk]
        foreach = { algo = ["x", "y"], seed = [1, 2] }
        run = "test {{algo}}{{seed}} != $(cat ~/bad); echo {{seed}} > out/{{algo}}/{{seed}}.txt"
        outputs = "out/{{algo}}/{{seed}}.txt"
        [tasks.sum]
        foreach = { algo = ["x", "y"], way = ["mean", "max"] }
        run = "cat out/{{algo}}/*.txt > sum/{{algo}}-{{way}}"
        inputs = "out/{{algo}}/*.txt"
        outputs = "sum/{{algo}}-{{way}}""#,
    );
    project.write("../bad", "y2").run("-k").exits(1).outcome("sum[algo=y,way=max]", "skipped");
    assert_eq!(project.sh("cat sum/x-mean sum/x-max; ls sum"), "1\n2\n1\n2\nx-max\nx-mean\n");
    project.write("../bad", "none");
    run_as_foreseen(&project, "sum[algo=y]").ok().executes(&[
        "walk[algo=y,seed=2]",
        "sum[algo=y,way=max]",
        "sum[algo=y,way=mean]",
    ]);
}

#[test]
fn an_id_names_the_item_and_only_used_fields_reach_it() {
    let graph = |run| {
        format!(
            "[tasks.t]\nforeach = {{ s = {{ file = 's.csv', id = 'name' }} }}\nrun = '{run}'\ncollect = 'out'"
        )
    };
    let project = Project::new(&graph("cat; : {{s.x}}"));
    project.write("s.csv", "x,Name,y\n1,a,2\n1,b,2\n").run("").ok().executes(&["t[s=a]", "t[s=b]"]);
    assert_eq!(project.lines("out")[0]["output"], json!({"s": {"Name": "a", "x": "1"}}));
    project.write("weaver.toml", graph("cat")).run("").ok();
    assert_eq!(project.lines("out")[1]["output"], json!({"s": {"Name": "b", "x": "1", "y": "2"}}));
    for (sheet, error) in [
        ("name,x\na,1\nb,2\na,3\n", "s.csv:4: the id `a` is that of line 2 too"),
        ("name,x\na,1\n,2\n", "s.csv:3: the id `name` is empty"),
        ("nmae,x\na,1\n", "s.csv:2: the id `name` is missing; did you mean `nmae`?"),
    ] {
        project.write("s.csv", sheet).run("").exits(1).executes(&[]).says(error);
    }
}

#[test]
fn the_reports_show_the_edges_between_items() {
    let project = pipeline();
    let edges = project.weaver("graph --json label/a.txt").ok().json()["edges"].clone();
    let edge = |from, to| json!({"from": from, "to": to, "inferred": true, "by_item": true});
    assert_eq!(edges, json!([edge("clean", "count"), edge("count", "label")]));
    project
        .weaver("graph")
        .ok()
        .prints(r#"t0 -> t1 [style=dashed, label="by item"];"#)
        .prints("t2 -> t3 [style=dashed];");
    project.run("").ok();
    project.write("raw/1", "new\n");
    project
        .weaver("explain count/a.txt")
        .ok()
        .prints("count[s=a]: unknown (depends on clean[s=a]'s result)");
    project.weaver("explain count[s=b]").ok().prints("count[s=b]: up to date");
    project.weaver("report").ok().prints("label[s=c]");
}

#[test]
fn a_column_of_paths_has_its_batch_wait_only_for_the_tasks_that_write_those() {
    let others = "[tasks.docs]\nrun = 'false'\noutputs = 'site/index.html'\n[tasks.fetch]\nrun = 'echo 9 > got/9'\noutputs = 'got/9'";
    for more_rows in [0, 30] {
        let project = pipeline();
        project.write("weaver.toml", format!("{GRAPH}{others}"));
        let more: String = (0..more_rows).map(|n| format!("m{n},raw/m{n},\n")).collect();
        project.edit("samples.csv", "b,", &format!("{more}b,"));
        run_as_foreseen(&project, "clean/a.txt").ok().executes(&["clean[s=a]"]);
        project.edit("samples.csv", "raw/1", "got/9");
        run_as_foreseen(&project, "clean/a.txt").ok().executes(&["fetch", "clean[s=a]"]);
    }
}

#[test]
fn a_retry_and_a_resume_from_an_item_keep_to_its_chain() {
    let project = pipeline();
    project.run("").ok();
    assert_eq!(
        project.weaver("resume --json --from clean[s=b]").ok().started(),
        chains("b", &["merge"])
    );
    project.write("raw/1", "new\nlines\n").write("raw/2", "bad\n");
    project.weaver("retry --json count[s=a]").executes(&["clean[s=a]", "count[s=a]"]);
}

/// Each step edits, breaks or mends a sample, or changes whom it is compared with, and asks for some
/// part of the graph. What is asked for must then be as a clean run makes it, or fail if that does.
#[test]
fn any_history_of_edits_and_targets_ends_as_a_clean_run_does() {
    const COMPARE: &str = r#"
        [tasks.compare]
        foreach = { s = { file = "samples.csv", id = "sample" } }
        run = "cat count/{{s.sample}}.txt $(test -z {{s.note}} || echo compare/{{s.note}}.txt) > compare/{{s.sample}}.txt; cat compare/{{s.sample}}.txt"
        deps = "compare[s={{s.note}}]"
        inputs = "count/{{s.sample}}.txt"
        outputs = "compare/{{s.sample}}.txt"
        collect = "compared.jsonl""#;
    for seed in 0..3 {
        let mut random = fastrand::Rng::with_seed(seed);
        let project = Project::new(&format!("{GRAPH}{COMPARE}"));
        // Each is its number of lines, none being bad, and the earlier sample that it follows.
        let mut samples: Vec<(usize, Option<usize>)> = vec![(1, None); 4];
        for _ in 0..12 {
            let edited = random.usize(..samples.len());
            samples[edited] = (random.usize(..4), random.choice(0..edited));
            let mut sheet = String::from("sample,path,note\n");
            for (n, (lines, after)) in samples.iter().enumerate().rev() {
                sheet +=
                    &format!("{n},raw/{n},{}\n", after.map_or(String::new(), |it| it.to_string()));
                project.write(&format!("raw/{n}"), format!("bad\n{}", "x\n".repeat(*lines)));
            }
            let chain = |n| {
                std::iter::successors(Some(n), |&it: &usize| samples[it].1).map(|it| samples[it].0)
            };
            let asked = if random.bool() { vec![random.usize(..4)] } else { vec![0, 1, 2, 3] };
            let target =
                if let [only] = asked[..] { format!("compare/{only}.txt") } else { String::new() };
            let ran = run_as_foreseen(project.write("samples.csv", sheet), &format!("-k {target}"));
            let good = Vec::from_iter(asked.iter().filter(|&&n| chain(n).all(|lines| lines > 0)));
            ran.exits(i32::from(good.len() < asked.len())).never_says("compared.jsonl");
            for &&n in &good {
                let expected: String = chain(n).map(|lines| format!("{lines}\n")).collect();
                assert_eq!(project.read(&format!("compare/{n}.txt")), expected, "seed {seed}");
                let mut lines = project.lines("compared.jsonl");
                lines.retain(|line| line["item"]["s"]["sample"] == *n.to_string());
                let outputs = Vec::from_iter(
                    lines.iter().map(|line| line["output"].to_string().replace('"', "")),
                );
                assert_eq!(outputs, [expected.trim_end().replace('\n', "\\n")], "seed {seed}");
            }
        }
    }
}

#[test]
fn a_failed_item_of_a_batch_that_is_needed_in_part_stops_the_run() {
    let more = "[tasks.slow]\nrun = 'gate slow'\n[tasks.deploy]\nrun = 'true'\ndeps = 'slow'";
    let project = pipeline();
    project.write("weaver.toml", format!("{GRAPH}{more}")).write("raw/1", "bad\n");
    let mut live = project.start("-j 2 count/a.txt deploy");
    live.until(1, r#""outcome":"failed""#);
    project.open("slow");
    live.wait().exits(1).outcome("deploy", "skipped");
}

#[test]
fn an_input_inside_an_output_that_looks_like_a_file_waits_for_the_whole_batch() {
    for reader in [
        "inputs = ['o/1.zarr/x', 'o/*.zarr/x']",
        "foreach = { n = [2] }\ninputs = ['o/1.zarr/x', 'o/{{n}}.zarr/x']",
    ] {
        let project = Project::new(&format!(
            "[tasks.make]\nforeach = {{ n = [1, 2] }}\nrun = 'mkdir o/{{{{n}}}}.zarr; cp in o/{{{{n}}}}.zarr/x'\ninputs = 'in'\noutputs = 'o/{{{{n}}}}.zarr'
            [tasks.read]\nrun = 'cat o/*/x > all'\n{reader}"
        ));
        project.write("in", "1").run("read").ok();
        project.write("in", "2").run("read").ok();
        assert_eq!(project.read("all"), "22");
    }
}

#[test]
fn the_listed_files_may_lie_among_the_outputs() {
    let project = Project::new(
        &GRAPH
            .replace("clean/{{s.sample}}", "d/{{s.sample}}.clean")
            .replace("count/{{s.sample}}", "d/{{s.sample}}.count"),
    );
    let rows: String = (0..30).map(|n| format!("s{n},d/{n}.txt\n")).collect();
    project.write("samples.csv", format!("sample,path\n{rows}")).write("d/7.txt", "1\n");
    project.run("label/s7.txt").ok().executes(&["clean[s=s7]", "count[s=s7]", "label[s=s7]"]);
}
