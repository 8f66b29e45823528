//! Signals, kills, and the processes that tasks leave.

use std::io::Read;
use std::process::Stdio;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

use rustix::process::{Pid, kill_process};

use crate::harness::*;

fn one(run: &str, more: &str) -> Project {
    Project::new(&format!("[tasks.t]\nrun = '''{run}'''\n{more}"))
}

fn pid_in(project: &Project, file: &str) -> i32 {
    project.read(file).trim().parse().unwrap()
}

#[test]
fn after_sigkill_with_an_output_half_written_only_that_task_executes() {
    let project = one(
        "echo half > out; gate t; echo whole >> out",
        "outputs = 'out'\ndeps = 'done'\n[tasks.done]\nrun = 'true'",
    );
    project.kill_at("t");
    project.run("").ok().executes(&["t"]).says("displaced");
    assert_eq!(
        (project.read("out"), project.read(&project.in_run("displaced/out"))),
        ("half\nwhole\n".into(), "half\n".into())
    );
}

#[test]
fn keep_outputs_leaves_a_partial_output_to_continue_from() {
    let project = one("echo more >> out; gate t", "outputs = 'out'\nkeep_outputs = true");
    project.kill_at("t");
    project.run("").ok();
    assert_eq!(project.read("out"), "more\nmore\n");
}

#[test]
fn a_grandchild_does_not_outlive_a_killed_weaver() {
    let project =
        one("trap '' TERM INT HUP; (env -i HOME=\"$HOME\" PATH=\"$PATH\" gate t; true) & wait", "");
    let live = project.start("");
    let grandchild = project.reach("t");
    live.kill();
    eventually("the grandchild's end", || !is_alive(grandchild));
}

#[test]
#[cfg(target_os = "linux")]
fn if_the_guardian_was_killed_too_the_next_run_ends_the_task_first() {
    let project = one("gate t", "");
    let live = project.start("");
    let task = project.reach("t");
    let children = project.sh(&format!("ps -o pid=,args= --ppid {}", live.pid()));
    let guardian = children
        .lines()
        .find(|line| line.contains("__guardian"))
        .unwrap()
        .split_whitespace()
        .next()
        .unwrap();
    kill_process(Pid::from_raw(guardian.parse().unwrap()).unwrap(), Signal::KILL).unwrap();
    live.kill();
    assert!(is_alive(task));
    let next = project.start("");
    project.reach("t");
    assert!(!is_alive(task));
    project.open("t");
    next.wait().ok().says("that a killed run left behind");
}

#[test]
#[cfg(target_os = "linux")]
fn a_recorded_group_whose_id_was_reused_is_left_alone() {
    use std::os::unix::process::CommandExt;
    let project = one("cp .weaver/tmp/groups groups", "");
    project.run("").ok();
    let mut stranger = Live::of(&project, project.program("gate").arg("stranger").process_group(0));
    project.reach("stranger");
    let header = project.read("groups").lines().next().unwrap().to_owned();
    project.write(".weaver/tmp/groups", format!("{header}\n{} 5 6\n", stranger.pid())).run("").ok();
    assert!(stranger.is_running());
}

#[test]
fn a_signal_is_passed_on_and_the_handler_is_waited_for() {
    // Under `nohup` weaver would inherit, and honour, an ignored SIGHUP. A handler is not inherited.
    signal_hook::flag::register(libc::SIGHUP, std::sync::Arc::new(AtomicBool::new(false))).unwrap();
    for (signal, name, code) in
        [(Signal::INT, "INT", 130), (Signal::TERM, "TERM", 143), (Signal::HUP, "HUP", 129)]
    {
        // The outer shell dies of the signal at once, and the inner one handles it.
        let project = one(
            &format!("sh -c 'trap \"gate handler; mark handled; exit\" {name}; gate t'; true"),
            "[tasks.u]\nrun = 'true'\ndeps = 't'",
        );
        let live = project.start("--grace 100s");
        project.reach("t");
        live.signal(signal);
        project.reach("handler");
        project.open("handler");
        live.wait().exits(code).outcome("t", "interrupted").outcome("u", "skipped");
        assert_eq!(project.marks(), ["handled"]);
        assert_eq!(project.record("receipts/t.json")["status"], "interrupted");
        assert_eq!(
            json!([
                project.record("run.json")["status"],
                project.record("failure.json")["failure_class"]
            ]),
            json!(["interrupted", "system"])
        );
    }
}

#[test]
fn a_second_signal_or_the_end_of_the_grace_period_kills() {
    for (grace, is_repeated) in [("1h", true), ("50ms", false)] {
        let project = one("trap '' INT; gate t", "");
        let mut live = project.start(&format!("--grace {grace}"));
        let task = project.reach("t");
        live.signal(Signal::INT);
        eventually("weaver's end", || {
            let is_running = live.is_running();
            if is_running && is_repeated {
                live.signal(Signal::INT);
            }
            !is_running
        });
        live.wait().exits(130);
        assert!(!is_alive(task));
    }
}

#[test]
fn on_interrupt_finish_lets_a_task_end_and_keeps_its_checkpoint() {
    let project = one("gate t", "on_interrupt = 'finish'\n[tasks.u]\nrun = 'true'\ndeps = 't'");
    let mut live = project.start("--grace 100s");
    project.reach("t");
    live.signal(Signal::TERM);
    live.until(1, "stopping");
    project.open("t");
    live.wait().exits(143).outcome("t", "executed");
    project.run("").ok().executes(&["u"]);
}

#[test]
fn abort_stops_a_live_run_for_good() {
    let project = one("gate t", "");
    let live = project.start("");
    let task = project.reach("t");
    project.weaver("abort").ok().says("is aborted");
    live.wait().exits(143);
    assert!(!is_alive(task));
    assert_eq!(project.record("run.json")["status"], "aborted");
    project.open("t").weaver("resume").exits(5);
}

#[test]
fn a_task_ends_with_its_shell_and_takes_its_group_along() {
    let project = one("sleep 600 & echo $! > pid", "");
    project.start("").wait().ok();
    assert!(!is_alive(pid_in(&project, "pid")));
}

#[test]
#[cfg(target_os = "linux")]
fn setsid_opts_out() {
    let project =
        one("setsid gate daemon & while [ ! -e \"$HOME/at-daemon\" ]; do sleep 0.01; done", "");
    project.start("").wait().ok();
    assert!(is_alive(project.reach("daemon")));
}

#[test]
fn a_timeout_fails_one_task_and_raising_it_resumes() {
    let quick: String = (0..99).map(|n| format!("[tasks.q{n}]\nrun = 'true'\n")).collect();
    let project = one("trap '' TERM; gate t", &format!("timeout = '100ms'\n{quick}"));
    project.run("-k --grace 50ms").exits(1).says("timed out after 100ms");
    assert_eq!(project.record("failure.json")["error_code"], "timeout");
    project.open("t").edit("weaver.toml", "100ms", "1h").run("").ok().executes(&["t"]);
}

#[test]
fn a_long_run_has_heartbeats_which_gc_compacts() {
    let project = one("gate t", "");
    let mut live = project.start("");
    live.until(1, "heartbeat");
    project.open("t");
    live.wait().ok();
    let ledger = project.in_run("events.ndjson");
    assert!(project.read(&ledger).contains("heartbeat"));
    project.weaver("gc").ok();
    assert_eq!(project.lines(&ledger).len(), 4);
}

#[test]
#[cfg(target_os = "linux")]
fn a_gigabyte_reaches_a_slow_reader_whole_in_bounded_memory() {
    const LINES: usize = 100_000;
    let project = one(&format!("yes {} | head -n {LINES}", "x".repeat(9_999)), "");
    let mut weaver =
        project.command("run -q --output stream").stdout(Stdio::piped()).spawn().unwrap();
    // Nothing is read until the task has printed all.
    eventually("the checkpoint", || {
        project.exists(".weaver/run-id") && project.exists(&project.in_run("checkpoints/t.json"))
    });
    let (mut stdout, mut buffer, mut bytes, mut peak) =
        (weaver.stdout.take().unwrap(), vec![0; 1 << 20], 0, 0);
    let mut sampled = Instant::now() - Duration::from_secs(1);
    while let length @ 1.. = stdout.read(&mut buffer).unwrap() {
        bytes += length;
        if sampled.elapsed() > Duration::from_millis(100) {
            let status = std::fs::read_to_string(format!("/proc/{}/status", weaver.id())).unwrap();
            let kib = status.lines().find_map(|line| {
                line.strip_prefix("VmHWM:")?.split_whitespace().next()?.parse().ok()
            });
            (peak, sampled) = (kib.unwrap_or(peak), Instant::now());
        }
    }
    assert!(weaver.wait().unwrap().success());
    assert_eq!(bytes, LINES * (10_000 + "[t] ".len()));
    assert!((1..100 << 10).contains(&peak), "{peak} KiB");
}

#[test]
fn the_run_goes_on_when_its_reader_closes_the_pipe() {
    let project = one("seq 200000", "[tasks.u]\nrun = 'mark'\ndeps = 't'");
    for flags in ["", "--json"] {
        project.sh(&format!("(weaver run {flags} 2>&1; echo $? > code) | head -n 1"));
        assert_eq!(project.read("code"), "0\n");
    }
    assert_eq!(project.count("u"), 2);
}

/// There the leaders of weaver's session and process group are outside, and their ids read as 0.
#[test]
#[cfg(target_os = "linux")]
#[ignore = "needs root, for a PID namespace"]
fn in_a_container_a_task_runs_and_does_not_outlive_weaver() {
    let project = one("gate t", "");
    let script = "weaver run & while [ ! -e ~/at-t ]; do sleep 0.01; kill -0 $!; done
        kill -9 $!; while ps -o stat= -p $(cat ~/at-t) | grep -qv Z; do sleep 0.01; done
        touch ~/go-t; weaver run";
    let mut unshare = project.program("unshare");
    unshare.args(["--pid", "--fork", "--kill-child", "--mount-proc", "sh", "-ec", script]);
    Live::of(&project, &mut unshare).wait().ok().says("crashed").says("1 executed");
}

#[test]
fn a_task_that_the_signal_reached_before_weaver_did_is_interrupted_and_has_not_failed() {
    let project = one("exec gate t", "");
    let live = project.start("");
    let task = project.reach("t");
    live.pause();
    project.sh(&format!("kill -TERM {task}"));
    eventually("the task's end", || !is_alive(task));
    live.signal(Signal::TERM);
    live.signal(Signal::CONT);
    live.wait().exits(143).outcome("t", "interrupted");
}
