//! Release 0.1 meets what this weaver has stored. It misses or refuses by name, and this one stays right.

use std::path::Path;

use crate::harness::*;

/// Release 0.1 accepts this graph, and takes `header` for no input. This weaver sees it under `--observe`.
const GRAPH: &str =
    "[tasks.t]\nrun = 'mark; cat source header > out'\ninputs = 'source'\noutputs = 'out'";

fn first_release(project: &Project, arguments: &str) -> Ran {
    let path =
        Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name("first-release/target/debug/weaver");
    assert!(path.exists(), "{} is missing; run .ci/compatibility", path.display());
    Ran::of(project.program(path.to_str().unwrap()).args(arguments.split_whitespace()))
}

/// A project with a cache folder, and one with a remote.
fn sharing(graph: &str) -> [Project; 2] {
    [("WEAVER_CACHE_DIR", ""), ("WEAVER_REMOTE", "file://")].map(|(variable, scheme)| {
        let project = Project::new(graph);
        let folder = project
            .write("source", "s")
            .write("header", "1")
            .sh("mkdir ~/store; printf %s ~/store");
        project.with(variable, format!("{scheme}{folder}"))
    })
}

#[test]
#[ignore = "needs release 0.1, which .ci/compatibility builds"]
fn it_never_takes_an_observed_result() {
    for project in sharing(GRAPH) {
        project.run("--observe").ok();
        project.write("header", "2").sh("rm -r .weaver out");
        first_release(&project, "run --json").ok().executes(&["t"]);
        assert_eq!(project.read("out"), "s2");

        // Nor does its own result, which nothing has observed, answer for an observed task.
        project.write("header", "1").sh("rm -r .weaver out");
        project.run("--observe").ok().outcome("t", "restored");
        assert_eq!(project.read("out"), "s1");
    }
}

#[test]
#[ignore = "needs release 0.1, which .ci/compatibility builds"]
fn it_does_not_resume_an_observed_run() {
    let project = Project::new(&format!("{GRAPH}\n[tasks.last]\nrun = 'false'\ndeps = 't'"));
    project.write("source", "s").write("header", "1").run("--observe").exits(1);
    project.write("header", "2");
    first_release(&project, "resume").exits(5).says("there is no run to resume");
    first_release(&project, "run --json").exits(1).executes(&["last", "t"]);
    assert_eq!(project.read("out"), "s2");
}

#[test]
#[ignore = "needs release 0.1, which .ci/compatibility builds"]
fn it_names_the_field_of_a_newer_result_and_executes() {
    let graph = "[tasks.t]\nrun = 'mkdir out; cd out; seq 70 | split -l 1'\noutputs = 'out'";
    for project in sharing(graph) {
        project.run("").ok();
        project.sh("rm -r .weaver out");
        first_release(&project, "run --json").ok().executes(&["t"]).says("unknown field `");
        project.sh("rm -r .weaver out");
        project.run("").ok().outcome("t", "restored");
        assert_eq!(project.files("out").len(), 70);
    }
}

#[test]
#[ignore = "needs release 0.1, which .ci/compatibility builds"]
fn it_refuses_a_run_key_that_has_a_task_with_once() {
    let [_, project] = sharing("tasks.publish = { run = 'mark', once = true }");
    project.run("--run-key k").ok();
    first_release(&project, "run --run-key k").exits(2).says("once");
    project.edit("weaver.toml", "once = true", "idempotent = false").sh("rm -r .weaver");
    first_release(&project, "run --run-key k").exits(3).says(".records is damaged");
    assert_eq!(project.count("publish"), 1);
}

#[test]
#[ignore = "needs release 0.1, which .ci/compatibility builds"]
fn its_gc_costs_a_shared_cache_only_an_execution() {
    let [project, _] = sharing(GRAPH);
    project.write("source", "s".repeat(50_000)).run("--observe").ok();
    project.sh("rm -r .weaver out");
    first_release(&project, "gc").ok();
    project.run("--observe").ok().executes(&["t"]);
    assert_eq!(project.read("out").len(), 50_001);
}

#[test]
#[ignore = "needs release 0.1, which .ci/compatibility builds"]
fn this_weaver_resumes_what_it_has_left_unfinished() {
    let project = Project::new(&survivor::GRAPH.replace("observe = true", ""));
    project.write("in.txt", "hello\n").write("../fail", "");
    first_release(&project, "run").exits(1);
    project.sh("rm -r ~/fail out");
    project.run("--mode resume-only").ok().executes(&["last"]);
    project.weaver("fsck").ok();
}
