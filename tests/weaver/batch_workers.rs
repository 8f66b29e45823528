//! Persistent workers.

use crate::harness::*;

fn workers(on_three: &str, more: &str) -> Project {
    let run = format!(
        "mark start; while read -r item; do case $item in *3*) {on_three};; esac; echo \"$item\"; done; mark end"
    );
    Project::new(&format!(
        "[tasks.b]\nforeach = {{ n = {{ range = [0, 8] }} }}\nrun = '{run}'\npersistent = true\ncollect = 'out.jsonl'\n{more}"
    ))
}

#[test]
fn a_worker_starts_once_and_ends_when_its_input_does() {
    let project = workers(":", "");
    project.run("-j2").ok();
    assert!(project.lines("out.jsonl").iter().all(|line| line["item"] == line["output"]));
    assert!(project.count("start") <= 2 && project.count("end") == project.count("start"));
}

#[test]
fn a_worker_that_dies_hangs_or_babbles_fails_one_item_and_is_replaced() {
    for (on_three, more, cause) in [
        ("exit 9", "", "exited with code 9"),
        ("exit 0", "", "without an answer"),
        ("gate never", "timeout = '2s'", "timed out"),
        ("printf \"1\\n2\\n\"", "", "more than one line"),
    ] {
        let project = workers(on_three, more);
        project.run("-j1").exits(1).outcome("b[n=3]", "failed").says(cause);
        assert_eq!(
            (project.lines("out.jsonl").len(), project.count("start")),
            (7, 2),
            "{on_three}"
        );
    }
    workers("[ -e again ] || { touch again; exit 1; }", "retries = 1").run("").ok();
}

#[test]
fn a_line_that_a_worker_prints_before_reading_is_no_answer() {
    let project = workers(":", "max_failures = 1");
    project
        .edit("weaver.toml", "mark start", "echo loading; gate never")
        .run("-j1")
        .exits(1)
        .says("before it had read the item");
    assert_eq!(project.read("out.jsonl"), "");
}

#[test]
#[cfg(target_os = "linux")]
fn nor_is_one_that_it_prints_so_late_that_it_has_read_when_weaver_looks() {
    let project = workers(":", "max_failures = 1");
    let start = r#"until bash -c "read -t 0"; do :; done; gate fed; echo loading"#;
    project.edit("weaver.toml", "mark start", start).edit(
        "weaver.toml",
        "do case",
        "do gate read; case",
    );
    let live = project.start("-j1");
    project.reach("fed");
    live.pause();
    project.open("fed").reach("read");
    live.signal(Signal::CONT);
    live.wait().exits(1).outcome("b[n=0]", "failed").says("before it had read the item");
    assert_eq!(project.read("out.jsonl"), "");
}

#[test]
fn a_stray_line_that_shifted_the_answers_is_reported() {
    // The stray line comes after the first item has been read, so that item takes it for its answer.
    let run = "read -r last; echo loading; while read -r item; do echo \"$last\"; last=$item; done; echo \"$last\"";
    let graph = format!("[tasks.b]\nforeach = {{ n = [1, 2] }}\nrun = '{run}'\npersistent = true");
    Project::new(&graph).run("-j1").says("answers no item").says("`weaver invalidate b`");
    assert!(!workers(":", "").run("").ok().stderr.contains("warning"));
}

#[test]
fn a_worker_that_fails_after_its_last_item_is_reported() {
    workers(":", "")
        .edit("weaver.toml", "mark end", "seq 99999 >&2; echo not flushed >&2; exit 7")
        .run("-j1")
        .ok()
        .says("failed after its last item (exit status: 7): not flushed");
}

#[test]
fn a_worker_holds_its_place_in_a_pool_until_it_has_ended() {
    let batch = |name: &str, more: &str| {
        let run = format!(
            "mark +{name}; while read -r item; do gate item; echo $item; done; sleep 0.1; mark -{name}"
        );
        format!(
            "[tasks.{name}]\nforeach = {{ n = [1, 2, 3] }}\nrun = '{run}'\npersistent = true\npool = 'gpu'\n{more}\n"
        )
    };
    // `c` has the longer way to go, and takes over while `b` has items left.
    let project = Project::new(&format!(
        "[pools]\ngpu = 1\n{}{}[tasks.first]\nrun = 'gate first'\n[tasks.last]\nrun = 'true'\ndeps = 'c'",
        batch("b", ""),
        batch("c", "deps = 'first'")
    ));
    let mut live = project.start("-j2");
    project.reach("item");
    project.open("first");
    live.until(2, "batch_expanded");
    project.open("item");
    live.wait().ok();
    let marks = project.marks();
    assert!(marks.len() >= 4, "{marks:?}");
    assert!(marks.chunks(2).all(|pair| pair[0].replace('+', "-") == pair[1]), "{marks:?}");
}

#[test]
fn waiting_workers_and_long_items_have_their_descriptors() {
    let slow_first = "while read -r item; do case $item in *:0}) gate slow;; *) sleep 0.2;; esac; echo $item; done";
    let batch = |name| {
        format!(
            "[tasks.b{name}]\nforeach = {{ n = {{ range = [0, 40] }} }}\nrun = '{slow_first}'\npersistent = true\n"
        )
    };
    let project = Project::new(&(0..4).map(batch).collect::<String>());
    let script = "ulimit -Sn 256; exec weaver run --json -j40";
    let mut live = Live::of(&project, project.program("sh").args(["-c", script]));
    live.until(4 * 39, "task_finished");
    project.open("slow");
    live.wait().ok();

    let project = Project::new(
        "[tasks.b]\nforeach = { n = { file = 'list' } }\nrun = 'echo >&2; mark; gate all; wc -c'\ncollect = 'out'",
    );
    project.write(
        "list",
        (0..220).map(|n| format!("{n}{}\n", "x".repeat(70_000))).collect::<String>(),
    );
    let script = "ulimit -Sn 256; exec weaver run -q -j220";
    let mut live = Live::of(&project, project.program("sh").args(["-c", script]));
    eventually("the slots to fill", || project.marks().len() == 220 || !live.is_running());
    project.open("all");
    live.wait().ok();
}
