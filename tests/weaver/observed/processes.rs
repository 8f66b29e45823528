//! An observed command is signalled, timed out and cleaned up after like any other.

use super::{observed, printing, settles};
use crate::harness::*;

fn tracer_of(pid: i32) -> i32 {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let tracer = status.lines().find_map(|line| line.strip_prefix("TracerPid:")).unwrap();
    Some(tracer.trim().parse().unwrap()).filter(|&it| it != 0).expect("a tracer")
}

#[test]
fn a_command_sees_and_ends_the_same_as_without() {
    let facts = "env | grep -v ^WEAVER_ | sort; pwd; umask; ls /proc/$$/fd; grep -E '^Sig(Blk|Ign)' /proc/self/status | cut -c 18-; ulimit -a; cat";
    for script in [
        facts,
        "exit 7",
        "kill -SEGV $$",
        "kill -TRAP $$",
        "./missing",
        "yes | head -1",
        "sh -c 'kill -STOP $$; echo on' & until grep -q stopped /proc/$!/status || grep -q 'tracing stop' /proc/$!/status; do :; done; while kill -CONT $! 2>/dev/null && ! test -s out; do :; done; wait",
    ] {
        let project = Project::new(&printing(script));
        let [plain, traced] = ["--mode clean", "--mode clean --observe"].map(|flags| {
            let ran = project.run(flags);
            let finished = &ran.events("task_finished")[0];
            (
                ran.code,
                (finished["outcome"] == "failed").then(|| finished["reason"].clone()),
                project.read("out"),
            )
        });
        assert_eq!(plain, traced, "{script}");
    }
}

#[test]
fn a_program_that_does_not_start_fails_as_without() {
    for run in ["['./missing']", "['./text']", "'./text'", "['nowhere']"] {
        let project = Project::new(&format!("[tasks.t]\nrun = {run}"));
        project.write("text", "exit 4").sh("chmod +x text");
        let [plain, traced] = ["", "--observe"]
            .map(|flags| project.run(flags).exits(1).events("task_finished")[0]["reason"].clone());
        assert_eq!(plain, traced);
    }
}

#[test]
fn a_signal_and_a_timeout_reach_the_command() {
    let project = observed(&printing("trap 'mark caught; exit 1' TERM; gate g & wait"));
    let live = project.start("");
    let pid = project.reach("g");
    live.signal(Signal::TERM);
    live.wait().exits(143).outcome("t", "interrupted");
    assert!(project.count("caught") == 1 && !is_alive(pid));

    let project = observed(&(printing("trap '' TERM; sleep 600") + "timeout = '200ms'"));
    project.run("--grace 100ms").exits(1).says("timed out");
}

#[test]
fn a_killed_weaver_leaves_no_process_and_loses_no_checkpoint() {
    let graph = "[tasks.a]\nrun = 'mark; cat source'\n[tasks.b]\nrun = '(sh -c \"gate g; :\"; :) & wait'\ndeps = 'a'";
    let project = observed(graph);
    project.write("source", "1");
    let live = project.start("");
    let pid = project.reach("g");
    let tracer = tracer_of(pid);
    live.kill();
    eventually("the end of the task and its tracer", || !is_alive(pid) && !is_alive(tracer));
    project.open("g").run("").ok().executes(&["b"]).outcome("a", "reused");
}

#[test]
fn a_killed_tracer_costs_a_second_start_and_no_wrong_result() {
    let project = observed(&printing("gate g; cat a"));
    let live = project.write("a", "1").start("");
    let pid = project.reach("g");
    project.sh(&format!("kill -9 {}", tracer_of(pid)));
    eventually("the task's end", || !is_alive(pid));
    project.open("g");
    live.wait().ok().says("its tracer process was killed");
    assert_eq!(project.read("out"), "1");
    project.write("a", "2");
    settles(&project, &["t"]);
}

#[test]
fn a_process_that_outlives_its_task_and_weaver_can_still_use_files() {
    let project = observed(&printing(
        "setsid sh -c 'gate g; cat a > ~/copy; mark' < /dev/null > /dev/null 2>&1 & until test -e ~/go-on; do sleep 0.01; done",
    ));
    let live = project.write("a", "1").start("");
    let tracer = tracer_of(project.reach("g"));
    project.open("on");
    live.wait().ok();
    project.run("").ok();
    project.open("g");
    eventually("the copy", || project.count("t") > 0);
    assert_eq!(project.read("../copy"), "1");
    eventually("the tracer's end", || !is_alive(tracer));
}
