//! The collect file of a batch whose items wait for other items, or of which only some are asked for.

use crate::harness::*;
use crate::pipelines::run_as_foreseen;

const COLLECTING: &str = r#"
[tasks.make]
foreach = { n = [1, 2, 3] }
run = "cut -c1 in/{{n}} > out/{{n}}"
inputs = "in/{{n}}"
outputs = "out/{{n}}"
[tasks.read]
foreach = { n = [1, 2, 3] }
run = "echo $(cat out/{{n}} ~/suffix)"
inputs = "out/{{n}}"
collect = "lines.jsonl"
"#;

fn collected(project: &Project) -> Value {
    project.lines("lines.jsonl").iter().map(|line| line["output"].clone()).collect()
}

fn collecting() -> Project {
    let project = Project::new(COLLECTING);
    project.write("in/1", "a").write("in/2", "b").write("in/3", "c").write("../suffix", "");
    project.run("").ok();
    project
}

#[test]
fn the_collect_file_of_a_later_stage_keeps_one_current_line_for_each_item() {
    let project = collecting();
    project.write("in/1", "az").write("in/2", "x");
    let ran = run_as_foreseen(&project, "").ok().executes(&["make[n=1]", "make[n=2]", "read[n=2]"]);
    ran.outcome("read[n=1]", "up_to_date").never_says("displaced");
    assert_eq!(collected(&project), json!(["a", "x", "c"]));
    // The same ids, with other lines.
    project.write("../suffix", "!").run("--mode clean").ok().never_says("displaced");
    assert_eq!(collected(&project), json!(["a !", "x !", "c !"]));
    project.write("in/3", "y").write("in/1", "z");
    run_as_foreseen(&project, "read[n=3]").ok().executes(&["make[n=3]", "read[n=3]"]);
    assert_eq!(collected(&project), json!(["a !", "x !", "y !"]));
    run_as_foreseen(&project, "")
        .ok()
        .executes(&["make[n=1]", "read[n=1]"])
        .never_says("displaced");
    assert_eq!(collected(&project), json!(["z !", "x !", "y !"]));
}

#[test]
fn the_collect_file_alone_still_resumes_a_later_stage() {
    let project = collecting();
    project.sh("rm -r .weaver out; mv in/2 ~");
    project.run("-k").exits(1).executes(&["make[n=1]", "make[n=3]"]);
    project.sh("mv ~/2 in");
    project.run("").ok().executes(&["make[n=2]"]);
    assert_eq!(collected(&project), json!(["a", "b", "c"]));
}

#[test]
fn an_item_that_is_not_cached_executes_in_each_run_that_asks_for_it() {
    let project = Project::new(
        "[tasks.t]\nforeach = { n = [1, 2] }\nrun = 'cat live'\ncache = false\ncollect = 'lines.jsonl'",
    );
    project.write("live", "old").run("t[n=1]").ok();
    run_as_foreseen(project.write("live", "new"), "t[n=1]").ok().executes(&["t[n=1]"]);
    assert_eq!(collected(&project), json!(["new"]));
    project.run("").ok().executes(&["t[n=1]", "t[n=2]"]);
}

#[test]
fn an_item_keeps_its_line_until_it_has_had_its_turn() {
    let project = collecting();
    project.edit("weaver.toml", "collect =", "idempotent = false\ncollect =").edit(
        "weaver.toml",
        "~/suffix)",
        "~/suffix); test -e ~/suffix",
    );
    project.run("").ok();
    project.sh("mv in ~");
    project.run("-k").exits(1).executes(&[]);
    assert_eq!(collected(&project), json!(["a", "b", "c"]));
    project.sh("mv ~/in .; rm ~/suffix");
    project.run("read[n=2]").exits(1).executes(&["read[n=2]"]);
    assert_eq!(collected(&project), json!(["a", "c"]));
}

#[test]
fn equal_items_keep_a_line_each_when_one_is_asked_for() {
    let project = Project::new(
        "[tasks.t]\nforeach = { n = [1, 1, 2] }\nrun = 'cat in'\ninputs = 'in'\ncollect = 'lines.jsonl'",
    );
    project.write("in", "old").run("").ok();
    project.run("t[n=1]#2").ok().executes(&[]);
    assert_eq!(collected(&project), json!(["old", "old", "old"]));
    project.write("in", "new").run("t[n=1]").ok().executes(&["t[n=1]"]);
    assert_eq!(collected(&project), json!(["new", "old", "old"]));
}

#[test]
fn one_item_of_a_shard_leaves_the_other_lines_alone() {
    let project = Project::new(
        "[tasks.b]\nforeach = { i = { range = [0, 10] } }\nrun = 'echo {{i}}'\ncollect = 'b.jsonl'",
    );
    project.run("").ok();
    for (item, shard) in [(3, 1), (3, 2), (9, 1), (9, 2)] {
        project.run(&format!("b[i={item}] --shard {shard}/2")).ok();
        assert_eq!(project.lines("b.jsonl").len(), 10);
    }
}
