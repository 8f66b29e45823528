//! A dry run and `status` say what the run then does, because all three ask the same check.

use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{Config, RngSeed};

use crate::harness::*;

const TWO_BLOBS: &str = "[tasks.t]\nrun = 'seq 9000 > a; seq 9999 > b'\noutputs = ['a', 'b']";

/// Runs after a dry run, which must have foretold it.
#[track_caller]
fn foretold(project: &Project, flags: &str) -> Ran {
    let dry_run = project.run(&format!("{flags} --dry-run")).ok();
    let ran = project.run(flags);
    assert!(ran.follows(&dry_run) > 0, "nothing was foretold{dry_run}");
    ran
}

fn with_remote(project: Project) -> Project {
    let remote = project.sh("mkdir ~/remote; printf %s ~/remote");
    project.with("WEAVER_REMOTE", format!("file://{remote}"))
}

#[cfg(feature = "remote")]
#[test]
fn what_the_local_cache_has_lost_comes_from_the_remote() {
    let project = with_remote(Project::new(TWO_BLOBS));
    project.run("").ok();
    for damage in ["truncate -s 99 .weaver/cache/results/*", "rm .weaver/cache/blobs/*"] {
        project.sh(&format!("rm a; {damage}"));
        foretold(&project, "").ok().outcome("t", "restored");
    }
    project.sh("rm -r .weaver");
    foretold(&project, "").ok().outcome("t", "up_to_date");
}

#[test]
fn a_lost_blob_matters_only_if_its_file_is_gone_too() {
    let project = Project::new(TWO_BLOBS);
    project.run("").ok();
    let remove_blob_of_a =
        "cd .weaver/cache/blobs; for it in *; do ! cmp -s $it ../../../a || rm $it; done";
    project.sh(&format!("rm b; {remove_blob_of_a}"));
    foretold(&project, "").ok().outcome("t", "restored");
    project.sh("rm a");
    foretold(&project, "").ok().executes(&["t"]);
}

#[test]
fn the_lines_of_an_uncached_batch_are_reused_in_a_new_workspace() {
    let graph = "[tasks.b]\nforeach = { n = [1, 2] }\nrun = 'echo {{n}}'\ncollect = 'b.jsonl'\ncache = false";
    let project = Project::new(graph);
    project.run("").ok();
    project.sh("rm -r .weaver");
    foretold(&project, "").ok().outcome("b[n=1]", "reused");
}

#[cfg(debug_assertions)]
#[test]
fn status_has_no_doubt_about_a_task_that_a_resume_would_reuse() {
    let project = Project::new("[tasks.publish]\nrun = 'mark'\nonce = true");
    let mut command = project.command("run");
    Ran::of(command.env("WEAVER_TEST_FAULT", "die:1:checkpoints/publish.json"));
    assert_eq!(project.files(".weaver/markers/once").len(), 1, "it died between the two records");
    assert_eq!(project.weaver("status --json").ok().json()["in_doubt"], json!([]));
    foretold(&project, "").ok().outcome("publish", "reused");
    assert_eq!(project.count("publish"), 1);
}

#[test]
fn a_shard_leaves_what_follows_a_batch_whose_items_are_not_known_yet() {
    let project = Project::new(
        r#"
        tasks.a = { run = "echo a > a", outputs = "a" }
        tasks.b = { run = "echo {{n}}", foreach = { n = [1, 2] }, deps = "a" }
        tasks.z = { run = "true", deps = "b" }
        "#,
    );
    foretold(&project, "--shard 1/2").ok().outcome("z", "skipped");
}

#[test]
fn an_answer_on_the_command_line_counts() {
    let project = Project::new("tasks.a = { run = 'false', once = true }");
    project.run("").exits(1);
    project.run("--dry-run").ok().prints("only if asked");
    assert!(!project.run("--dry-run --in-doubt retry").ok().stdout.contains("only if asked"));
    foretold(&project, "--in-doubt skip").ok().outcome("a", "reused");
}

#[test]
fn a_retry_may_restore_what_it_may_not_execute() {
    let project = Project::new(
        r#"
        tasks.a = { run = "echo a > a", outputs = "a" }
        tasks.z = { run = "cp a z", inputs = "a", outputs = "z" }
        "#,
    );
    project.run("").ok();
    project.sh("rm z");
    let dry_run = project.weaver("retry a --dry-run --json").ok();
    let retry = project.weaver("retry a --json").ok().outcome("z", "restored");
    assert_eq!(retry.follows(&dry_run), 1);
}

/// What can happen to a workspace between two runs.
const MISCHIEF: &[&str] = &[
    "echo hello > in.txt",
    "echo other > in.txt",
    "printf 'hello\\nother\\n' > in.txt",
    "rm -rf out",
    "rm -rf out/large out/files",
    "rm -f out/uncached.txt out/last.txt",
    "mkdir -p out; echo scribble > out/small.txt",
    "mkdir -p out; : > out/items.jsonl",
    "touch ~/fail",
    "touch ~/fail",
    "rm -f .weaver/index",
    "rm -rf .weaver",
    "rm -f .weaver/cache/blobs/*",
    "rm -f .weaver/cache/results/*",
    "for it in .weaver/cache/results/*; do ! test -f $it || truncate -s 99 $it; done",
    "for it in .weaver/runs/*/checkpoints/*; do ! test -f $it || : > $it; done",
    "weaver invalidate small",
    "weaver invalidate items",
];

proptest! {
    #![proptest_config(Config { cases: std::env::var("WEAVER_HISTORIES").map_or(48, |it| it.parse().unwrap()), rng_seed: RngSeed::Fixed(1), failure_persistence: None, max_shrink_iters: 60, ..Config::default() })]

    /// The graph has batches, a handoff, and tasks that are not cached or not idempotent.
    #[test]
    fn whatever_has_happened_to_the_workspace_and_its_caches(
        has_remote in any::<bool>(),
        history in prop::collection::vec(
            (prop::collection::vec(select(MISCHIEF), 0..4), select(&["", "", "", "-k -j2", "--no-resume", "--mode clean"][..])),
            3..7,
        ),
    ) {
        let mut project = survivor::project();
        if has_remote && cfg!(feature = "remote") {
            project = with_remote(project);
        }
        for (mischief, flags) in history {
            project.sh(&format!("rm -f ~/fail\n{}", mischief.join("\n")));
            foretold(&project, &format!("{flags} --in-doubt retry"));
        }
    }
}

#[cfg(feature = "remote")]
#[test]
fn a_resume_takes_from_the_remote_what_its_checkpoints_have_lost() {
    let project =
        with_remote(Project::new(&format!("{TWO_BLOBS}\n[tasks.z]\nrun = 'false'\ndeps = 't'")));
    project.run("").exits(1);
    project.sh("rm -r a .weaver/cache");
    foretold(&project, "").exits(1).executes(&["z"]).outcome("t", "restored");
}
