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

/// The most of five tasks that ever run at once.
fn assert_peak(top: &str, each: &str, flags: &str, expected: usize) {
    let task = |n| format!("[tasks.t{n}]\nrun = 'mark in; gate all; mark out'\n{each}\n");
    let project = Project::new(&format!("{top}\n{}", (0..5).map(task).collect::<String>()));
    let live = project.start(flags);
    eventually("the slots to fill", || project.count("in") >= expected);
    // Time for one too many to show itself.
    std::thread::sleep(std::time::Duration::from_millis(200));
    project.open("all");
    live.wait().ok();
    let step = |(now, most): (usize, usize), mark: &String| {
        if mark == "in" { (now + 1, most.max(now + 1)) } else { (now - 1, most) }
    };
    assert_eq!(project.marks().iter().fold((0, 0), step).1, expected, "{each} {flags}");
}

#[test]
fn slots_memory_and_pools_bound_what_runs_at_once() {
    assert_peak("", "", "-j1", 1);
    assert_peak("", "", "-j4", 4);
    assert_peak("", "cpus = 2", "-j5", 2);
    assert_peak("", "cpus = 64", "-j4", 1);
    assert_peak("", "memory = '2GiB'", "-j4 --memory 5GiB", 2);
    assert_peak("[pools]\ngpu = 1", "pool = 'gpu'", "-j4", 1);
}

#[test]
fn the_defaults_are_the_machines_cores_and_memory() {
    assert_peak("", "", "", std::thread::available_parallelism().unwrap().get().min(5));
    assert_peak("", "memory = '1MiB'", "-j4", 4);
    #[cfg(target_os = "linux")]
    assert_peak("", "memory = '1000000GiB'", "-j4", 1);
}

#[test]
fn the_longest_remaining_path_goes_first() {
    let project = Project::new(
        "[pools]\none = 1\n[tasks.holder]\nrun = 'gate holder'\npool = 'one'\n[tasks.first]\nrun = 'gate first'\n\
         [tasks.short]\nrun = 'mark short'\npool = 'one'\ndeps = 'first'\n\
         [tasks.long]\nrun = 'mark long'\npool = 'one'\ndeps = 'first'\n[tasks.tail]\nrun = 'true'\ndeps = 'long'",
    );
    let mut live = project.start("-j2");
    project.reach("holder");
    project.open("first");
    // No event says that both wait for the pool.
    live.until(1, "heartbeat");
    project.open("holder");
    live.wait().ok();
    assert_eq!(project.marks(), ["long", "short"]);
}

/// The ledger's fourth write is the failure's, which the thread that ran the task makes in its turn.
#[cfg(debug_assertions)]
#[test]
fn a_panic_in_the_scheduler_ends_the_tasks_and_leaves_a_run_to_resume() {
    let project = Project::new(&FAILING.replace("'false'", "'gate bad; test -e fixed'"));
    let fault = ("WEAVER_TEST_FAULT", "panic:4:events.ndjson");
    let live = Live::of(&project, project.command("run -j2").envs([fault]));
    let running = project.reach("running");
    project.reach("bad");
    project.open("bad");
    live.wait().exits(4).says("weaver panicked");
    assert!(!is_alive(running));
    project.write("fixed", "").open("running").run("").ok().says("resuming");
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
