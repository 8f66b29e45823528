//! What runs when.

use crate::harness::*;

#[test]
fn a_task_starts_as_soon_as_its_own_dependencies_are_durable() {
    let project = Project::new(
        "[tasks.slow]\nrun = 'gate slow'\n[tasks.a]\nrun = 'true'\n\
         [tasks.b]\nrun = 'test -e .weaver/runs/$WEAVER_RUN_ID/checkpoints/a.json; touch \"$HOME/go-slow\"'\ndeps = 'a'",
    );
    project.start("-j2").wait().ok();
}

/// The most of four tasks that ever run at once.
fn peak(top: &str, each: &str, flags: &str) -> usize {
    let task = |n| format!("[tasks.t{n}]\nrun = 'mark in; gate t{n}; mark out'\n{each}\n");
    let project = Project::new(&format!("{top}\n{}", (0..4).map(task).collect::<String>()));
    let live = project.start(flags);
    // All that fit are started in one step, well before the first of them has reached its gate.
    eventually("a start", || (0..4).any(|n| project.is_at(&format!("t{n}"))));
    (0..4).for_each(|n| _ = project.open(&format!("t{n}")));
    live.wait().ok();
    let step = |(now, most): (usize, usize), mark: &String| {
        if mark == "in" { (now + 1, most.max(now + 1)) } else { (now - 1, most) }
    };
    project.marks().iter().fold((0, 0), step).1
}

#[test]
fn slots_memory_and_pools_bound_what_runs_at_once() {
    assert_eq!(peak("", "", "-j1"), 1);
    assert!(peak("", "cpus = 2", "-j5") <= 2);
    assert_eq!(peak("", "cpus = 64", "-j4"), 1);
    assert_eq!(peak("", "memory = '2GiB'", "-j4 --memory 3GiB"), 1);
    assert_eq!(peak("[pools]\ngpu = 1", "pool = 'gpu'", "-j4"), 1);
}

#[test]
fn as_many_run_at_once_as_there_are_slots() {
    let project = Project::new(
        &(0..4).map(|n| format!("[tasks.t{n}]\nrun = 'gate t{n}'\n")).collect::<String>(),
    );
    let _live = project.start("-j4");
    (0..4).for_each(|n| _ = project.reach(&format!("t{n}")));
}

const FAILING: &str = "[tasks.bad]\nrun = 'false'\n[tasks.running]\nrun = 'gate running'\n\
                       [tasks.free]\nrun = 'true'\ndeps = 'running'\n[tasks.blocked]\nrun = 'true'\ndeps = 'bad'";

#[test]
fn after_a_failure_running_tasks_finish_and_no_new_one_starts() {
    let project = Project::new(&FAILING.replace("'false'", "'gate bad; false'"));
    let mut live = project.start("-j2");
    project.reach("running");
    project.open("bad");
    live.until(1, "\"failed\"");
    project.open("running");
    live.wait()
        .exits(1)
        .outcome("running", "executed")
        .outcome("free", "skipped")
        .outcome("blocked", "skipped");
}

#[test]
fn keep_going_runs_all_that_does_not_depend_on_the_failure() {
    Project::new(FAILING)
        .open("running")
        .run("-k -j1")
        .exits(1)
        .executes(&["bad", "running", "free"]);
}

#[test]
fn targets_and_the_default_select() {
    let project = Project::new(
        "default = ['all']\n[tasks.a]\nrun = 'true'\n[tasks.b]\nrun = 'true'\n[tasks.all]\ndeps = 'a'",
    );
    project.run("").ok().executes(&["a"]);
    project.run("b all").ok().executes(&["a", "b"]);
}

#[test]
fn retries_double_their_delay_and_each_leaves_a_receipt() {
    let project = Project::new(
        "[tasks.t]\nrun = 'test ! -e out; touch out; test $WEAVER_ATTEMPT = 3'\noutputs = 'out'\nretries = 2\nretry_delay = '10ms'",
    );
    let ran = project.run("").ok();
    assert_eq!(
        ran.events("task_retrying")
            .iter()
            .map(|event| event["delay_ms"].clone())
            .collect::<Vec<_>>(),
        [10, 20]
    );
    assert_eq!(project.files(&project.in_run("receipts")).len(), 2);
}

#[test]
fn works_with_few_descriptors() {
    let task = |n| {
        format!("[tasks.t{n}]\nrun = 'seq 5000 | tee o{n}; echo {n} >> o{n}'\noutputs = 'o{n}'\n")
    };
    Project::new(&(0..300).map(task).collect::<String>())
        .sh("ulimit -n 256; weaver run -q -j16; rm o*; weaver run -q -j16; test -e o299");
}

#[test]
fn more_slots_than_descriptors_are_made_room_for_or_left_unused() {
    let graph = "[tasks.b]\nforeach = { n = { range = [0, 100] } }\nrun = 'mark; gate b; echo {{n}} | tee /dev/stderr'\ncollect = 'out'";
    for (limit, at_once) in [("-Sn", 100), ("-n", 11)] {
        let project = Project::new(graph);
        let mut sh = project.program("sh");
        let live = Live::of(
            &project,
            sh.args(["-c", &format!("ulimit {limit} 256; exec weaver run -j100")]),
        );
        eventually("the slots to fill", || project.marks().len() >= at_once);
        project.open("b");
        assert_eq!(live.wait().ok().stderr.contains("room for only 11"), at_once == 11);
    }
}
