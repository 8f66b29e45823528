//! A task with `idempotent = false` is never started again unasked.

use std::fs::File;
use std::io::{Read, Write};

use rustix::pty::{OpenptFlags, grantpt, openpt, ptsname, unlockpt};

use crate::harness::*;

const GRAPH: &str = "
[tasks.build]
run = 'cp in built'
inputs = 'in'
outputs = 'built'

[tasks.publish]
run = 'mark; gate publish; test ! -e refuse; touch receipt'
deps = 'build'
outputs = 'receipt'
idempotent = false

[tasks.announce]
run = 'test ! -e mute'
deps = 'publish'
";

fn project() -> Project {
    let project = Project::new(GRAPH);
    project.write("in", "1");
    project
}

fn cut_off() -> Project {
    let project = project();
    project.kill_at("publish");
    project
}

#[track_caller]
fn assert_in_doubt(project: &Project, flags: &str) {
    let (latest, times) = (project.run_id(), project.count("publish"));
    project.run(flags).exits(5).executes(&[]).says("`publish` is in doubt").says("--in-doubt");
    assert_eq!((project.run_id(), project.count("publish")), (latest, times));
}

#[test]
fn one_that_was_cut_off_stays_in_doubt_whatever_else_changes() {
    let project = cut_off();
    assert_in_doubt(&project, "");
    assert_in_doubt(&project, "publish");
    assert_in_doubt(project.edit("weaver.toml", "touch receipt", ": > receipt"), "");
    project.run("build").ok();
    project.weaver("gc --keep-runs 0 --max-size 0").ok();
    assert_in_doubt(&project, "");
    project.damage(".weaver/markers/started/publish.json");
    assert_in_doubt(&project, "");
    project.weaver("fsck --repair").ok();
    assert_in_doubt(&project, "");
}

#[test]
fn a_signal_or_a_timeout_cuts_it_off_and_it_is_not_retried() {
    let project = project();
    let live = project.start("");
    project.reach("publish");
    live.signal(Signal::INT);
    live.wait().exits(130);
    assert_in_doubt(&project, "");
    let project = self::project();
    project
        .edit("weaver.toml", "idempotent", "timeout = '100ms'\nretries = 3\nidempotent")
        .run("")
        .exits(1)
        .executes(&["build", "publish"]);
    assert_in_doubt(&project, "");
}

#[test]
fn one_that_failed_by_itself_is_retried_like_any_other() {
    let project = project();
    project
        .open("publish")
        .write("refuse", "")
        .edit("weaver.toml", "idempotent", "retries = 1\nidempotent")
        .run("")
        .exits(1);
    project.sh("rm refuse");
    project.run("").ok();
    assert_eq!(project.count("publish"), 3);
}

#[test]
fn one_that_finished_is_reused_or_else_in_doubt() {
    let project = project();
    project.open("publish").write("mute", "").run("").exits(1);
    project.run("").exits(1).executes(&["announce"]);
    assert_in_doubt(project.write("in", "2"), "");
    project.write("in", "1").sh("rm mute");
    project.run("").ok().executes(&["announce"]);
    project.run("").ok().executes(&["publish", "announce"]);
}

#[test]
fn each_way_of_asking_executes_it_again() {
    for asking in [
        "run --in-doubt retry",
        "run --no-resume",
        "run --mode clean",
        "retry publish",
        "resume --from build",
    ] {
        let project = cut_off();
        project.weaver(asking).ok();
        assert_eq!(project.count("publish"), 2, "{asking}");
    }
}

#[test]
fn skip_needs_the_outputs_and_records_the_decision() {
    let project = cut_off();
    project.run("--in-doubt skip").exits(5).says("`receipt` does not exist");
    project
        .write("receipt", "by hand")
        .write("mute", "")
        .run("--in-doubt skip")
        .exits(1)
        .executes(&["announce"]);
    assert!(
        project
            .lines(&project.in_run("events.ndjson"))
            .iter()
            .any(|event| event["decision"] == "skip")
    );
    project.sh("rm mute receipt");
    project.run("").ok().executes(&["announce"]);
    assert_eq!(project.read("receipt"), "by hand");
}

#[test]
fn abort_closes_the_run_and_keeps_the_doubt() {
    let project = cut_off();
    project.run("--in-doubt abort").exits(5).executes(&[]);
    assert_eq!(project.record("run.json")["status"], "aborted");
    assert_in_doubt(&project, "");
}

#[test]
fn on_a_terminal_it_asks() {
    for (typed, code, times) in
        [("what\nr\n", 0, 2), ("skip\n", 0, 1), ("a\n", 5, 1), ("\x04", 5, 1)]
    {
        let project = cut_off();
        project.write("receipt", "");
        let master = openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY).unwrap();
        grantpt(&master).and_then(|()| unlockpt(&master)).unwrap();
        let terminal = File::options()
            .read(true)
            .write(true)
            .open(ptsname(&master, Vec::new()).unwrap().to_str().unwrap())
            .unwrap();
        let mut weaver = project
            .command("run -q")
            .stdin(terminal.try_clone().unwrap())
            .stderr(terminal)
            .spawn()
            .unwrap();
        let (mut master, mut seen) = (File::from(master), Vec::new());
        while !seen.ends_with(b"run? ") {
            let mut byte = [0];
            master.read_exact(&mut byte).unwrap();
            seen.push(byte[0]);
        }
        assert!(String::from_utf8_lossy(&seen).contains("`publish` must not run twice"));
        master.write_all(typed.as_bytes()).unwrap();
        assert_eq!(
            (weaver.wait().unwrap().code(), project.count("publish")),
            (Some(code), times),
            "{typed:?}"
        );
    }
}

#[test]
fn a_lineage_that_completes_without_it_does_not_settle_it() {
    let project = cut_off();
    project.run(&format!("build --resume {}", project.run_id())).ok();
    assert_in_doubt(&project, "");
}

#[test]
fn an_output_that_was_placed_by_hand_is_displaced_not_deleted() {
    let project = cut_off();
    project.write("receipt", "by hand").run("--in-doubt skip").ok();
    project.run("").ok();
    assert_eq!(project.read(&project.in_run("displaced/receipt")), "by hand");
}

const BATCH: &str = r#"
[tasks.b]
foreach = { x = [1, 2], y = ["a"] }
run = "mark {{x}}; echo {{x}}; test {{x}} = 1 || gate b"
idempotent = false
collect = "out"
[tasks.after]
run = "mark"
deps = "b"
"#;

#[test]
fn an_item_stays_in_doubt_when_its_batchs_axes_are_edited() {
    let project = Project::new(BATCH);
    let live = project.start("-j1");
    project.reach("b");
    live.kill();
    project.open("b").edit(
        "weaver.toml",
        r#"x = [1, 2], y = ["a"]"#,
        r#"y = ["other"], x = [1, 2]"#,
    );
    project.run("").exits(5).says("`b[x=2,y=a]` is in doubt");
    project.edit("weaver.toml", "other", "a").run("").exits(5).says("`b[x=2,y=a]` is in doubt");
    project.run("--in-doubt skip").ok();
    assert_eq!(
        (project.count("1"), project.count("2"), &project.lines("out")[1]["output"]),
        (1, 1, &Value::Null)
    );
}

#[test]
fn a_retry_after_a_completed_run_repeats_only_what_it_names() {
    let project = Project::new(BATCH);
    project.open("b").run("").ok();
    project.weaver("retry after --json").ok().executes(&["after"]);
    assert_eq!(project.record("run.json")["previous_run_id"], Value::Null);
    project.weaver("retry b[x=2,y=a] --json").ok().executes(&["b[x=2,y=a]"]);
    project.run("").ok().executes(&["after"]);
    assert_eq!((project.count("1"), project.lines("out").len()), (1, 2));
}

#[test]
fn a_retry_after_a_completed_run_and_its_resume_ask_before_they_repeat_anything() {
    let project = Project::new(
        "[tasks.first]\nrun = 'gate first'\ninputs = 'a'
        [tasks.publish]\nrun = 'mark'\ninputs = 'b'\ndeps = 'first'\nidempotent = false
        [tasks.after]\nrun = 'true'\ndeps = 'publish'",
    );
    project.write("a", "1").write("b", "1").open("first").run("").ok();
    project.write("b", "2").weaver("retry after").exits(5).says("`publish` is in doubt");
    project.write("a", "2").sh("rm ~/at-first ~/go-first");
    let live = Live::of(&project, &mut project.command("retry after --in-doubt skip"));
    project.reach("first");
    live.kill();
    project.open("first").run("").exits(5).says("in doubt");
    assert_eq!(project.count("publish"), 1);
}

#[test]
fn a_former_item_is_asked_about_whatever_became_of_its_batch() {
    for edited in ["", "foreach = { x = [3, 4] }\ninputs = '{{x}}'"] {
        let project = Project::new(BATCH);
        project.kill_at("b");
        project
            .write("3", "")
            .write("weaver.toml", format!("[tasks.b]\nrun = 'true'\nidempotent = false\n{edited}"));
        project.run("").exits(5).executes(&[]).says("`b[x=2,y=a]` is in doubt");
    }
}
