//! The runs that take fewer writes and syncs: one with nothing to do, a glob's many readers, and a chain whose
//! commits go through a redo log.

use crate::harness::*;

/// Of weaver's own writes, syncs, renames and removals.
fn operations(project: &Project, arguments: &str) -> Vec<String> {
    project.write("../faults", "");
    Ran::of(project.command(arguments).env("WEAVER_TEST_FAULT_LOG", project.path("../faults")))
        .ok();
    project.read("../faults").lines().map(str::to_owned).collect()
}

fn syncs(operations: &[String]) -> usize {
    operations.iter().filter(|line| line.starts_with("Sync")).count()
}

#[test]
fn a_run_with_nothing_to_do_syncs_once_unless_it_ends_an_unfinished_one() {
    let project = Project::new("[tasks.a]\nrun = 'cp in out'\ninputs = 'in'\noutputs = 'out'");
    project.write("in", "1").run("").ok();
    let first = project.run_id();
    assert_eq!(syncs(&operations(&project, "run")), 1);
    assert!(project.run_id() > first);
    assert_eq!(project.record("run.json")["status"], "completed");

    project.sh("mv in away");
    project.run("").exits(1);
    project.sh("mv away in");
    let resumed = operations(&project, "run");
    assert!(resumed.contains(&"Sync .weaver/runs".into()), "{resumed:?}");
}

#[test]
fn a_chain_takes_one_sync_a_task_and_leaves_no_log() {
    let project = chain::project(40);
    let operations = operations(&project, "run");
    let logged = operations.iter().filter(|it| it.starts_with("Write") && it.ends_with("/redo"));
    let logged = Vec::from_iter(logged);
    assert!(logged.len() >= 20, "{} commits were logged", logged.len());
    let commits = operations.split(|it| it == logged[0]).skip(1);
    assert!(commits.filter(|between| syncs(between) == 1).count() >= 15);
    assert!(!project.exists(&project.in_run("redo")));
}

#[test]
fn the_list_of_a_large_glob_is_written_once_for_all_its_readers() {
    let project = Project::new(
        "[tasks.t]\nforeach = { n = { range = [0, 60] } }\nrun = ['touch', 'out/{{n}}']\n\
         inputs = 'lib/*.h'\noutputs = 'out/{{n}}'",
    );
    project.sh("mkdir lib; cd lib; seq -f %g.h 2000 | xargs touch");
    let operations = operations(&project, "run -j 1");
    let is_new_blob = |it: &&String| it.starts_with("Rename") && it.contains("/blobs/");
    assert_eq!(operations.iter().filter(is_new_blob).count(), 1, "{operations:?}");
    project.write("lib/7.h", "changed").run("").ok().says("lib/7.h changed");
}

#[test]
fn a_cache_that_others_may_use_has_each_result_synced() {
    for (script, arguments) in [
        (":", "run --cache-dir shared"),
        ("mkdir .weaver shared; ln -s ../shared .weaver/cache", "run"),
    ] {
        let project = chain::project(20);
        project.sh(script);
        assert!(
            !operations(&project, arguments).iter().any(|it| it.ends_with("/redo")),
            "{script}"
        );
    }
}

/// Dies before a commit of the log. Each file that had not been synced is then empty, as after a power cut.
fn cut_off(length: usize, logged_commits: usize) -> (Project, Ran) {
    let project = chain::project(length);
    let mut command = project.command("run --json");
    command.env("WEAVER_TEST_FAULT_LOG", project.path("../faults"));
    let struck =
        Ran::of(command.env("WEAVER_TEST_FAULT", format!("die:{}:/redo", 2 * logged_commits + 1)));
    assert_eq!(struck.code, None);
    // A power cut leaves no guardian to hold the lock.
    std::fs::File::open(project.path(".weaver/lock")).unwrap().lock().unwrap();
    let log = project.read("../faults");
    let lines = Vec::from_iter(log.lines());
    let (mut lost, mut is_logged) = (Vec::new(), false);
    for pair in lines.windows(2) {
        match pair[1].split_once(' ') {
            // The log has been begun, or begun again.
            Some(("Write", path)) if path.ends_with("/redo") && pair[0].starts_with("Sync") => {
                lost.clear()
            }
            Some(("Sync", path)) => is_logged = path.ends_with("/redo"),
            Some(("Rename", path)) if is_logged => lost.push(path),
            _ => {}
        }
    }
    assert!(lost.len() >= 2, "{log}");
    lost.iter().for_each(|path| _ = project.write(path, ""));
    project.sh(&format!("truncate -s -400 {}; rm -r [0-9]* many", project.in_run("events.ndjson")));
    (project, struck)
}

#[test]
fn what_a_power_cut_takes_comes_back_from_the_log_for_a_reader_too() {
    for (length, logged_commits) in [(20, 4), (45, 24)] {
        let (project, struck) = cut_off(length, logged_commits);
        let last = struck.finished().last().unwrap().clone();
        project.run("--dry-run").ok().never_says("lost").never_says("torn");
        assert_eq!(project.record(&format!("checkpoints/{last}.json"))["node_id"], last);
        let ledger = project.lines(&project.in_run("events.ndjson"));
        assert!(ledger.iter().any(|it| it["event"] == "task_finished" && it["task"] == last));
        chain::recover(&project, length, &struck).unwrap();
    }
}

#[test]
fn a_replay_leaves_a_crashed_run_the_time_of_its_end() {
    let (project, _) = cut_off(14, 2);
    project.sh(&format!("cd {}; touch -d 2040-01-01 redo events.ndjson", project.in_run("")));
    project.weaver("gc").ok();
    assert!(project.record("run.json")["end_time"].as_str().unwrap().starts_with("2040-01-01"));
}

#[test]
fn dying_in_a_replay() {
    for nth in 1.. {
        let (project, struck) = cut_off(14, 2);
        let gc = Ran::of(project.command("gc").env("WEAVER_TEST_FAULT", format!("die:{nth}")));
        chain::recover(&project, 14, &struck).unwrap_or_else(|broken| panic!("{nth}: {broken}"));
        if gc.code.is_some() {
            gc.ok();
            return assert!(nth > 14, "only {nth} operations");
        }
    }
}
