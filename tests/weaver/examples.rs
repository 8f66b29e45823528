//! The graphs in `graphs/` and the examples in the manual do what they say.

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

/// The fenced blocks of one language in a page of the manual.
fn blocks(page: &str, language: &str) -> Vec<String> {
    let text = std::fs::read_to_string(format!("{REPOSITORY}/{page}")).unwrap();
    let fenced = text.split("```").skip(1).step_by(2);
    fenced
        .filter_map(|block| block.strip_prefix(&format!("{language}\n")))
        .map(str::to_owned)
        .collect()
}

#[test]
fn every_graph_in_the_manual_is_valid() {
    for page in ["README.md", "docs/graph.md", "docs/caching.md", "docs/batches.md"] {
        let graphs = blocks(page, "toml");
        assert!(!graphs.is_empty(), "{page}");
        graphs.iter().for_each(|graph| drop(Project::new(graph).weaver("validate").ok()));
    }
}

#[test]
fn the_retry_loop_of_the_manual_resumes_and_gives_up() {
    let script = blocks("docs/ci.md", "sh").remove(0);
    for (needed, code) in [(2, 0), (9, 1)] {
        let flaky = format!("mark; test $(grep -c flaky ~/marks) -ge {needed}");
        let project = Project::new(&format!(
            "[tasks.a]\nrun = 'mark'\n[tasks.flaky]\nrun = '{flaky}'\ndeps = 'a'"
        ));
        Ran::of(project.program("sh").args(["-ec", &script])).exits(code);
        assert_eq!((project.count("a"), project.count("flaky")), (1, needed.min(3)));
    }
}

#[test]
fn state_that_is_carried_to_another_path_resumes_there() {
    let (first, second) = (survivor::project(), survivor::project());
    let failed = first.write("../fail", "").run("").exits(1);
    second.sh(&format!("tar -C '{}' -cf - .weaver | tar -xf -", first.root.display()));
    second.run("--mode resume-only").ok().executes(&["last"]).outcome("once", "reused");
    assert!(failed.finished().contains(&"once".into()));
}

/// Its keys hold the system and the architecture on which it was written.
#[test]
#[cfg(all(target_os = "linux", target_arch = "x86_64"))]
fn the_stored_example_still_opens_and_resumes() {
    let project = Project::empty();
    project.sh(&format!("cp -R '{REPOSITORY}/.scriptweaver-example/.' .; mv state .weaver"));
    project.weaver("fsck").ok();
    project.weaver("status").ok().prints("(failed) ->").prints("1 executed, 2 reused");
    project.weaver("logs count").ok().prints("counted");
    project.sh(&format!("rm -r {}; touch approved", project.in_run("")));
    project.run("--mode resume-only").ok().executes(&["check"]).outcome("stamp", "reused");
    assert_eq!(project.read("out/count.txt").trim(), "4");
}
