//! The graphs in `graphs/` do what they say.

use crate::harness::*;

fn project() -> Project {
    let project = Project::empty();
    project.sh(&format!("mkdir graphs; cp '{REPOSITORY}'/graphs/*.toml graphs"));
    project
}

#[test]
fn the_picture_is_drawn_after_a_failure_and_its_resume() {
    let project = project();
    Ran::of(project.command("run --graph graphs/mandelbrot.toml").env("FAIL", "1"))
        .exits(1)
        .says("out of ink");
    project.weaver("resume").ok().prints("@@@@@@@@").says("1 executed, 5 reused");
}

#[test]
fn the_batches_run() {
    let project = project();
    project.weaver("run --graph graphs/sweep.toml").ok().prints("1600 steps");
    project
        .weaver("run --graph graphs/workers.toml")
        .ok()
        .prints(r#"{"prompt":"shuttle"},"output":{"letters":7}"#);
}

#[test]
fn the_checks_are_a_valid_graph() {
    project()
        .weaver("list --graph graphs/checks.toml")
        .ok()
        .prints("format")
        .prints("lint")
        .prints("test");
}
