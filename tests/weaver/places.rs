//! Where outputs lie: behind a symlink to a scratch disk, or at a path that they have in them.

use crate::harness::*;

fn on_scratch(graph: &str) -> Project {
    let project = Project::new(graph);
    project.sh("mkdir ~/scratch; ln -s ../scratch results");
    project
}

const TO_RESULTS: &str = "[tasks.t]\nrun = 'mkdir -p results/deep; cp in results/deep/data'\ninputs = 'in'\noutputs = 'results'
    [tasks.read]\nrun = 'cp results/deep/data seen'\ninputs = 'results'\noutputs = 'seen'\n";

#[test]
fn a_symlink_to_a_scratch_disk_is_refused_and_not_displaced() {
    for outputs in
        ["'results'", "'results'\nkeep_outputs = true", "'results/deep/data'", "'results/**'"]
    {
        let project = on_scratch(&TO_RESULTS.replacen("'results'", outputs, 1));
        project.write("in", "1").weaver("run -n").ok().prints("external_dirs");
        project.run("").exits(1).executes(&[]).says("list it in `external_dirs`");
        assert!(project.path("results").is_symlink() && project.files("../scratch").is_empty());
    }
    // The same holds before a restore, and for a disk that is not mounted.
    let project = Project::new(TO_RESULTS);
    project.write("in", "1").sh("weaver run; rm -r results; ln -s ../absent results");
    project.run("").exits(1).says("external_dirs");
    project
        .edit("weaver.toml", "[tasks.t]", "external_dirs = 'results'\n[tasks.t]")
        .run("")
        .exits(1)
        .says("leads nowhere");
    assert!(project.path("results").is_symlink());
}

#[test]
fn a_tasks_own_link_to_the_outside_is_known_after_a_collection() {
    let project = Project::new("[tasks.t]\nrun = 'ln -s ~ result'\noutputs = 'result'");
    project.sh("weaver run; weaver gc --max-size 0 --keep-runs 0");
    project.run("--mode clean").ok().executes(&["t"]);
}

#[test]
fn with_external_dirs_the_data_goes_to_scratch() {
    for outputs in ["'results'", "'results/deep/data'", "'results/**'", "'res*'"] {
        let graph = TO_RESULTS.replacen("'results'", outputs, 1);
        let project = on_scratch(&format!("external_dirs = ['results']\n{graph}"));
        project.write("in", "1").run("").ok().executes(&["read", "t"]);
        project.run("").ok().says("2 up to date");
        project.write("in", "2").run("").ok().executes(&["read", "t"]).never_says("displaced");
        project.write("in", "1").run("").ok().says("2 restored");
        assert_eq!([project.read("../scratch/deep/data"), project.read("seen")], ["1", "1"]);
        project.weaver("clean").ok();
        assert!(
            project.path("results").is_symlink() && project.files("../scratch").is_empty(),
            "{outputs}"
        );
    }
}

#[test]
fn items_and_a_collect_file_may_lie_in_an_external_folder() {
    let project = on_scratch(
        "external_dirs = ['results']\n[tasks.b]\nforeach = { n = { file = 'list' } }\nrun = 'echo > results/{{n}}.txt'
        outputs = 'results/{{n}}.txt'\ncollect = 'results/all.jsonl'",
    );
    project.write("list", "a\nb").run("").ok();
    project.write("list", "b").run("").ok().executes(&[]);
    assert_eq!(project.sh("ls ~/scratch"), "all.jsonl\nall.jsonl.manifest.json\nb.txt\n");
}

#[test]
fn an_external_folder_may_not_hold_the_workspace() {
    for target in ["..", ".", ".weaver"] {
        let project = Project::new(&format!("external_dirs = ['results']\n{TO_RESULTS}"));
        project.write("in", "1").sh(&format!("ln -s {target} results"));
        project.run("").exits(1).executes(&[]).says("over the workspace");
        assert!(project.exists("in"));
    }
}

#[test]
fn a_symlink_that_the_task_makes_is_its_output_even_after_a_failure() {
    let project = Project::new(
        "[tasks.t]\nrun = 'ln -s ~/store result; test $WEAVER_ATTEMPT = 2; test -e ok'\ninputs = 'in'\noutputs = 'result'\nretries = 1",
    );
    project.write("in", "1").write("../store/x", "").run("").exits(1).executes(&["t", "t"]);
    project.write("ok", "").run("").ok();
    project.write("in", "2").run("").ok().executes(&["t", "t"]);
    assert!(project.exists("../store/x"));
}

/// Each holds the workspace's path in another way.
pub const BOUND: &str = r##"
    [tasks.script]
    run = 'printf "#!$PWD/python\n" > tool; chmod +x tool'
    outputs = "tool"
    [tasks.link]
    run = 'ln -s "$PWD/weaver.toml" link'
    outputs = "link"
    [tasks.declared]
    run = "pwd > where"
    outputs = "where"
    relocatable = false
    [tasks.vouched]
    run = 'ln -s "$PWD/weaver.toml" other'
    outputs = "other"
    relocatable = true
    [tasks.plain]
    run = 'printf "#!/bin/sh\n# made in $PWD/\n" > plain; chmod +x plain'
    outputs = "plain"
"##;

#[test]
fn a_result_that_holds_the_workspaces_path_is_made_again_elsewhere() {
    let first = Project::new(BOUND);
    let cache = first.path("../cache").display().to_string();
    let (first, second) = (
        first.with("WEAVER_CACHE_DIR", &cache),
        Project::new(BOUND).with("WEAVER_CACHE_DIR", &cache),
    );
    first.run("").ok();
    second.run("").ok().executes(&["declared", "link", "script"]);
    for project in [&first, &second] {
        project.run("").ok().says("5 up to date");
        project.sh("rm tool link where .weaver/index");
        project.run("").ok().executes(&[]);
        assert!(project.read("tool").contains(project.root.to_str().unwrap()));
    }
}

#[test]
fn a_moved_workspace_makes_such_results_again_in_a_resume_too() {
    for cache in [true, false] {
        let last = "[tasks.last]\nrun = 'test -e ok'\ndeps = ['script', 'link', 'declared', 'vouched', 'plain']";
        let mut project = Project::new(&format!("[defaults]\ncache = {cache}\n{BOUND}{last}"));
        project.run("").exits(1);
        project.write("ok", "").sh("mv ../work* ../moved");
        project.root.set_file_name("moved");
        project.weaver("explain script").ok().prints("not relocatable");
        project
            .run("")
            .ok()
            .executes(&["declared", "last", "link", "script"])
            .never_says("displaced");
    }
}
