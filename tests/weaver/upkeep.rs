//! `weaver gc`, what runs collect by themselves, and `weaver clean`.

use crate::harness::*;

/// Each variant of `in` adds about 100 KB to the cache.
const VARIANTS: &str = "
[tasks.variant]
run = 'seq 18000 | cat in - > out'
inputs = 'in'
outputs = 'out'

[tasks.precious]
run = 'seq 20000 > precious'
outputs = 'precious'
cache = false

[tasks.fails]
run = 'test -e ok'
deps = 'precious'
";

fn size(project: &Project, folder: &str) -> u64 {
    project.files(folder).iter().map(|file| project.path(file).metadata().unwrap().len()).sum()
}

#[test]
fn the_size_holds_over_100_variants_and_an_unfinished_run_survives() {
    let project =
        Project::new(&format!("[retention]\nmax_size = '1MB'\nkeep_runs = 5\n{VARIANTS}"));
    project.run("fails").exits(1);
    for variant in 0..100 {
        project.write("in", variant.to_string()).run("variant").ok();
        assert!(size(&project, ".weaver/cache") <= 1_000_000);
    }
    assert_eq!(project.weaver("runs --json").json().as_array().unwrap().len(), 6);
    assert_eq!(project.files(".weaver/snapshots").len(), 6);
    project.write("ok", "").sh("rm precious");
    project.run("fails --mode resume-only").ok().executes(&["fails"]);
}

#[test]
fn gc_evicts_the_least_recently_used_and_a_dry_run_nothing() {
    let project = Project::new(VARIANTS);
    for variant in ["a", "b", "c", "a", "d"] {
        project.write("in", variant).run("variant").ok();
    }
    let before = project.write(".weaver/cache/blobs/.0123456789abcdef-1.tmp", "").files(".weaver");
    assert_eq!(
        project.weaver("gc --max-size 250KB --keep-runs 1 --dry-run --json").ok().json()["cache"]["results"],
        2
    );
    assert_eq!(project.files(".weaver"), before);
    project
        .weaver("gc --max-size 250KB --keep-runs 1")
        .ok()
        .prints("4 run(s)")
        .prints("1 temporary file(s)");
    project.write("in", "a").run("variant").ok().outcome("variant", "restored");
    project.write("in", "c").run("variant").ok().outcome("variant", "executed");
}

#[test]
fn gc_spares_what_another_workspace_of_the_same_cache_needs() {
    let (shared, unfinished, other) =
        (tempfile::tempdir().unwrap(), Project::new(VARIANTS), Project::new(VARIANTS));
    let flag = format!("--cache-dir {}", shared.path().display());
    unfinished.run(&format!("fails {flag}")).exits(1);
    other.write("in", "").run(&format!("variant {flag}")).ok();
    other.weaver(&format!("gc --max-size 0 {flag}")).ok().prints("1 result(s)");
    unfinished.write("ok", "").sh("rm precious");
    unfinished.weaver("resume --json").ok().executes(&["fails"]);
}

#[test]
fn gc_is_safe_beside_a_live_run_in_another_workspace() {
    let (shared, other) = (tempfile::tempdir().unwrap(), Project::new(VARIANTS));
    let flag = format!("--cache-dir {}", shared.path().display());
    let busy = Project::new(
        "[tasks.t]\nforeach = { n = { range = [0, 60] } }\nrun = 'seq {{n}} 9000 > o{{n}}'\noutputs = 'o{{n}}'\n[tasks.u]\nrun = 'test -e ok'\ndeps = 't'",
    );
    let mut live = busy.start(&flag);
    eventually("the run's end", || {
        other.weaver(&format!("gc --max-size 0 {flag}")).ok().code.is_some() && !live.is_running()
    });
    live.wait().exits(1);
    busy.write("ok", "").sh("rm o[0-9]*");
    busy.run(&format!("--mode resume-only {flag}")).ok().executes(&["u"]);
}

#[test]
fn displaced_files_are_kept_for_30_days() {
    let project = Project::new(VARIANTS);
    project.write("in", "").write("out", "mine").run("variant").ok();
    let displaced = project.in_run("displaced");
    let age = |days: u64| {
        let time = std::time::SystemTime::now() - std::time::Duration::from_secs(days * 24 * 3600);
        std::fs::File::open(project.path(&displaced)).unwrap().set_modified(time).unwrap();
        project.weaver("gc --keep-runs 0").ok();
        project.exists(&displaced)
    };
    assert!(age(29) && !age(31));
}

#[test]
fn clean_removes_only_what_weaver_produced_and_is_unchanged() {
    let project = survivor::project();
    project.run("").ok();
    project.weaver("clean last").ok();
    assert!(!project.exists("out/last.txt") && project.exists("out/small.txt"));
    project
        .write("out/large/mine", "")
        .write("out/small.txt", "edited")
        .weaver("clean")
        .ok()
        .says("kept out/small.txt");
    assert_eq!(project.files("out"), ["out/large/mine", "out/small.txt"]);
}

#[test]
fn a_run_that_stays_for_its_displaced_files_is_not_resumed_again() {
    let project = Project::new(VARIANTS);
    project.write("precious", "mine").run("fails").exits(1);
    project.write("ok", "").sh("weaver run fails; weaver gc --keep-runs 0");
    project.run("fails").ok().executes(&["precious", "fails"]);
}

#[test]
fn gc_and_fsck_agree_on_what_a_resume_needs() {
    let project = Project::new(
        "tasks.a = { run = 'cp in a', inputs = 'in', outputs = 'a' }\ntasks.z = { run = 'false', deps = 'a' }",
    );
    for text in ["first", "second"] {
        project.write("in", text).run("").exits(1);
    }
    let hint = format!("`weaver abort RUN` releases the share of {}", project.run_id());
    project.weaver("gc --max-size 0").ok().prints("1 result(s)").says(&hint);
    project.weaver("fsck").ok();
    project.run("").exits(1).outcome("a", "reused");
}
