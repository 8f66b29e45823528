//! `--run-key`: a lineage that goes on from one machine to the next.

use super::on_stores;
use super::stores::Store;
use crate::harness::*;
use crate::pipelines;

const GRAPH: &str = r#"
    [tasks.build]
    run = "seq 9000 > built"
    outputs = "built"
    [tasks.stamp]
    run = 'echo $WEAVER_RUN_ID > stamp; echo 7 > "$WEAVER_HANDOFF"'
    outputs = "stamp"
    cache = false
    [tasks.items]
    foreach = { n = [1, 2] }
    run = "echo {{n}}"
    collect = "items.jsonl"
    [tasks.publish]
    run = 'gate publish; cat stamp "$WEAVER_UPSTREAM" > published'
    deps = ["build", "stamp", "items"]
    outputs = "published"
    idempotent = false
    [tasks.announce]
    run = "gate announce; echo said; test ! -e ~/fail"
    deps = "publish"
"#;

const KEY: &str = "--run-key pipeline/7 --stale-after 3s";

fn machine(store: &Store, open: &[&str]) -> Project {
    let project = store.project(GRAPH);
    open.iter().for_each(|gate| _ = project.open(gate));
    project
}

fn killed_at(project: &Project, gate: &str) -> String {
    let live = project.start(KEY);
    project.reach(gate);
    live.kill();
    project.run_id()
}

on_stores!(a_fresh_machine_finishes_what_a_killed_one_began: folder, s3, minio);
fn a_fresh_machine_finishes_what_a_killed_one_began(store: &Store) {
    let first = killed_at(&machine(store, &["publish"]), "announce");
    let second = machine(store, &["announce"]);
    second
        .write("../fail", "")
        .run(&format!("{KEY} --mode resume-only"))
        .exits(1)
        .executes(&["announce"])
        .says("crashed");
    assert_eq!(second.read("published"), format!("{first}\n{{\"stamp\":7}}\n"));
    assert_eq!(
        (second.record("run.json")["previous_run_id"].as_str(), second.lines("items.jsonl").len()),
        (Some(&*first), 2)
    );

    let third = machine(store, &["announce"]);
    third.run(&format!("{KEY} --max-retries 1")).exits(5).says("past the limit");
    third.weaver("status").ok().prints("said");
    third
        .weaver(&format!("resume --json {KEY}"))
        .ok()
        .executes(&["announce"])
        .outcome("publish", "reused");
    assert_eq!(third.record("run.json")["retry_count"], 2);
    third.weaver("report").ok().prints(&first);
    third.weaver("fsck").ok();
    machine(store, &[]).weaver(&format!("resume {KEY}")).ok().says("nothing to resume");
}

on_stores!(a_fresh_machine_goes_on_with_the_sample_that_was_cut_short: folder);
fn a_fresh_machine_goes_on_with_the_sample_that_was_cut_short(store: &Store) {
    // Nothing is cached, so only the key's checkpoints can spare an item.
    let graph = format!("[defaults]\ncache = false\n{}", pipelines::GRAPH);
    let [first, second] = [(); 2].map(|()| store.project(&graph));
    [&first, &second].into_iter().for_each(pipelines::write_samples);
    let mut live = first.write("../hold-count-b", "").start(&format!("-j 2 {KEY}"));
    first.reach("count-b");
    // Seven items, and the first stage as a whole.
    live.until(8, "task_finished");
    live.kill();
    let ran = second.run(KEY).ok().executes(&["count[s=b]", "label[s=b]", "merge"]);
    ran.outcome("clean[s=b]", "reused").outcome("label[s=c]", "reused");
    assert_eq!(second.read("all.txt"), "a 1\nb 2\nc 3\n");
}

on_stores!(a_fresh_machine_stops_at_a_task_in_doubt: folder, s3, minio);
fn a_fresh_machine_stops_at_a_task_in_doubt(store: &Store) {
    killed_at(&machine(store, &[]), "publish");
    let open = ["publish", "announce"];
    machine(store, &open).run(KEY).exits(5).executes(&[]).says("`publish` is in doubt");
    let edited = machine(store, &open);
    edited
        .edit("weaver.toml", "echo said", "echo told")
        .run(KEY)
        .exits(5)
        .says("`publish` is in doubt");
    machine(store, &open)
        .run(&format!("{KEY} --in-doubt retry"))
        .ok()
        .executes(&["publish", "announce"]);
}

on_stores!(of_several_that_start_at_once_one_runs: folder, s3, minio);
fn of_several_that_start_at_once_one_runs(store: &Store) {
    let machines = [(); 3].map(|()| machine(store, &["announce"]));
    let mut lives = Vec::from_iter(machines.iter().map(|machine| machine.start("--run-key k")));
    eventually("two refusals", || {
        lives.iter_mut().filter_map(|live| live.is_running().then_some(())).count() <= 1
    });
    machines.iter().for_each(|machine| _ = machine.open("publish"));
    let mut ran = Vec::from_iter(lives.into_iter().map(Live::wait));
    ran.sort_by_key(|ran| ran.code);
    assert_eq!(ran.remove(0).ok().started().len(), 6);
    ran.into_iter().for_each(|ran| drop(ran.exits(3).executes(&[]).says("is held by")));
}

on_stores!(a_run_that_has_lost_its_claim_stops: folder, s3, minio);
fn a_run_that_has_lost_its_claim_stops(store: &Store) {
    let graph = "[tasks.slow]\nrun = 'gate slow'\n[tasks.once]\nrun = 'mark'\ndeps = 'slow'\nidempotent = false\n[tasks.long]\nrun = 'gate long'";
    let (first, second) = (store.project(graph), store.project(graph));
    let asleep = first.start(&format!("{KEY} -j2"));
    let (_, long) = (first.reach("slow"), first.reach("long"));
    asleep.signal(Signal::STOP);
    first.open("slow");
    second.open("slow").open("long").run(KEY).ok();
    asleep.signal(Signal::CONT);
    let woken = asleep.wait().exits(4).says("another run has taken over");
    assert_eq!((woken.finished(), first.count("once"), second.count("once")), (vec![], 0, 1));
    assert!(!is_alive(long));
}

on_stores!(a_remote_out_of_reach_is_a_resumable_failure: folder, s3, minio);
fn a_remote_out_of_reach_is_a_resumable_failure(store: &Store) {
    let project = machine(store, &["announce"]);
    let live = project.start("--run-key k --stale-after 20s");
    project.reach("publish");
    store.set_reachable(false);
    project.open("publish");
    let failed = live.wait().exits(4).says("which holds the run key `k`").says("--run-key k");
    assert!(!failed.finished().contains(&"publish".into()), "{failed}");
    let failure = project.record("failure.json");
    assert_eq!((&failure["error_code"], &failure["resumable"]), (&json!("remote"), &json!(true)));
    project
        .run("--run-key k --stale-after 3s")
        .exits(4)
        .executes(&[])
        .says("finished work is kept");
    store.set_reachable(true);
    project.run("--run-key k").ok().executes(&["announce"]);
}

#[test]
fn what_a_warm_workspace_found_up_to_date_reaches_the_key_too() {
    let store = Store::folder();
    let warm = machine(&store, &["publish"]);
    warm.run("build items --remote-read-only").ok();
    warm.sh("rm $(grep -l '\"task\":\"build\"' .weaver/cache/results/*)");
    killed_at(&warm, "announce");
    let ledger = warm.lines(&warm.in_run("events.ndjson"));
    assert_eq!(ledger.iter().filter(|event| event["outcome"] == "up_to_date").count(), 3);
    store.names("results/").iter().for_each(|name| store.remove(name));
    machine(&store, &["announce"]).run(KEY).ok().executes(&["announce"]);
}

#[test]
fn the_same_workspace_need_not_wait_and_another_key_is_another_lineage() {
    let store = Store::folder();
    let project = machine(&store, &["publish"]);
    killed_at(&project, "announce");
    project.open("announce").write("../fail", "");
    let resumed =
        project.run("--run-key pipeline/7 --stale-after 1h").exits(1).executes(&["announce"]);
    assert!(!resumed.stderr.contains("waiting"));
    project
        .run("--run-key other --in-doubt retry")
        .exits(1)
        .executes(&["stamp", "publish", "announce"]);
}

#[test]
fn keys_that_meet_in_one_workspace_keep_their_own_runs_and_doubts() {
    let store = Store::folder();
    let graph = "[tasks.t]\nrun = 'mark; test ! -e ~/fail; gate t'\nidempotent = false";
    let (elsewhere, here) = (store.project(graph), store.project(graph));
    elsewhere.write("../fail", "").run("--run-key one").exits(1);
    let live = here.start("--run-key two");
    here.reach("t");
    live.kill();
    here.open("t").run("").exits(5).says("has the run key `two`");
    here.run("--run-key one --max-retries 0").exits(5);
    let third = store.project(graph);
    let live = third.start("--run-key three");
    third.reach("t");
    live.kill();
    here.run("--run-key three --stale-after 2s").exits(3).says("a run outside the key");
    here.run("--run-key two").exits(5).says("in doubt");
    here.run("--run-key two --in-doubt skip").ok();
    here.weaver("resume --json --run-key one").ok().executes(&["t"]);
}

#[test]
fn shards_of_one_key_run_side_by_side() {
    let store = Store::folder();
    let graph =
        "[tasks.b]\nforeach = { n = { range = [0, 20] } }\nrun = 'gate b; test ! -e ~/fail'";
    let (first, second) = (store.project(graph), store.project(graph));
    let live = first.start("--run-key k --shard 1/2 -j1");
    first.reach("b");
    second
        .open("b")
        .write("../fail", "")
        .run("--run-key k --shard 2/2 -j1")
        .exits(1)
        .says("--run-key k@2/2");
    first.open("b");
    let done = live.wait().ok().started().len();
    let rest = store.project(graph).open("b").weaver("resume --json --run-key k@2/2").ok();
    assert_eq!(done + rest.started().len(), 20);
}

#[test]
fn a_resume_that_does_nothing_says_what_would() {
    let store = Store::folder();
    machine(&store, &[]).run(&format!("build {KEY}")).ok();
    let fresh = machine(&store, &[]);
    fresh.weaver(&format!("resume {KEY}")).ok().says("`weaver run build` restores");
    fresh.run(&format!("build {KEY}")).ok().outcome("build", "restored");
    fresh.weaver("resume --run-key other").exits(5).says("under the key `KEY@I/N`");
}

#[test]
fn a_refused_resume_outside_the_key_suggests_no_way_to_repeat_a_task_with_once() {
    let graph = "[tasks.t]\nrun = 'mark'\nFIELD\n[tasks.u]\nrun = 'false'\ndeps = 't'";
    for (field, may_start_afresh) in [("idempotent = false", true), ("once = true", false)] {
        let store = Store::folder();
        let project = store.project(&graph.replace("FIELD", field));
        project.run("--run-key k").exits(1);
        let refused = project.run("").exits(5).says("give that --run-key");
        assert_eq!(refused.stderr.contains("--no-resume"), may_start_afresh, "{refused}");
        assert_eq!(project.count("t"), 1);
    }
}

#[test]
fn a_variable_sets_how_long_a_silent_run_holds_its_key() {
    let store = Store::folder();
    killed_at(&machine(&store, &["publish"]), "announce");
    let second = machine(&store, &["announce"]).with("WEAVER_STALE_AFTER", "3s");
    second
        .run("--run-key pipeline/7")
        .ok()
        .says("crashed after 3s without")
        .executes(&["announce"]);
    second.with("WEAVER_STALE_AFTER", "soon").run("--run-key k").exits(2).says("--stale-after");
}

#[test]
fn wait_queues_behind_a_live_run_and_resumes_it() {
    let store = Store::folder();
    let (first, second) = (machine(&store, &["publish"]), machine(&store, &["announce"]));
    let live = first.start("--run-key k");
    first.reach("announce");
    let mut queued = second.start("--run-key k --wait");
    queued.until(1, "waiting");
    first.write("../fail", "").open("announce");
    live.wait().exits(1);
    queued.wait().ok().executes(&["announce"]);
}

#[test]
fn an_abort_and_an_invalidation_reach_the_next_machine() {
    let store = Store::folder();
    let first = machine(&store, &["publish", "announce"]);
    first.write("../fail", "").run(KEY).exits(1);
    first.sh("rm ~/go-publish ~/at-publish");
    let live = Live::of(&first, &mut first.command(&format!("retry publish {KEY}")));
    first.reach("publish");
    live.kill();
    machine(&store, &[]).run(&format!("{KEY} --in-doubt abort")).exits(5).says("is aborted");
    machine(&store, &[]).weaver(&format!("resume {KEY}")).exits(5).says("was aborted");
}

#[test]
fn damage_to_a_journal_costs_its_results_and_never_hides_a_start() {
    let store = Store::folder();
    killed_at(&machine(&store, &[]), "publish");
    let damage = |kind: &str| {
        let names = store
            .names("keys/")
            .into_iter()
            .filter(|name| name.contains("journals/000000") && name.ends_with(kind));
        names.for_each(|name| store.put(&name, &store.get(&name)[..90]));
    };
    damage(".results");
    machine(&store, &[]).run(KEY).exits(5).says("`publish` is in doubt");
    damage(".records");
    machine(&store, &[]).run(KEY).exits(3).executes(&[]).says("is damaged");
}

/// Weaver dies at each write of its own, and the next run is on another machine.
#[test]
#[cfg(debug_assertions)]
fn dying_anywhere_repeats_nothing_that_was_reported() {
    let one = |nth: usize| {
        let store = Store::folder();
        let [first, second] = [(); 2].map(|()| store.project(survivor::GRAPH));
        [&first, &second].into_iter().for_each(survivor::set_up);
        let struck = Ran::of(
            first
                .command("run --json -j1 --run-key k")
                .env("WEAVER_TEST_FAULT", format!("die:{nth}")),
        );
        // Rather than wait for the heartbeat to grow old, say that it has.
        store.names("keys/").iter().filter(|name| name.contains("/claims/")).for_each(|claim| {
            store.put(
                &claim.replace("claims", "heartbeats"),
                br#"{"schema_version":1,"count":0,"ended":true}"#,
            )
        });
        let mut next = second.weaver("resume --json --run-key k");
        let is_in_doubt = next.stderr.contains("`once` is in doubt")
            && !struck.finished().contains(&"once".into());
        if is_in_doubt || next.stderr.contains("there is no run to resume") {
            next = second
                .run(&format!("--run-key k --in-doubt {}", ["retry", "skip"][first.count("once")]));
        }
        let again = second.marks().into_iter().find(|name| struck.finished().contains(name));
        assert_eq!(
            (next.code, again, first.count("once") + second.count("once")),
            (Some(0), None, 1),
            "{nth}{struck}{next}"
        );
        struck.code.is_none()
    };
    assert!((1..).take_while(|&nth| one(nth)).count() > 50);
}

#[test]
fn the_results_that_a_run_key_has_brought_without_their_blobs_are_no_damage() {
    let project =
        Project::new("tasks.t = { run = 'seq $(cat n) > out', inputs = 'n', outputs = 'out' }");
    let flags = format!("--remote file://{} --run-key k", project.sh("mkdir ~/r; printf %s ~/r"));
    project.write("n", "9000").run(&flags).ok();
    project.write("n", "9001").sh("rm -r .weaver out");
    project.run(&flags).ok();
    project.weaver("fsck").ok();
}

/// A run may be stopped before it has uploaded a result to the remote cache.
#[test]
fn a_result_that_only_the_run_key_has_is_restored_for_other_targets() {
    for flags in ["", "--observe"] {
        let project = Project::new("tasks.t = { run = 'seq 9000 | sort > out', outputs = 'out' }");
        let remote = project.sh("mkdir ~/r; printf %s ~/r");
        let flags = format!("{flags} --remote file://{remote} --run-key k");
        project.run(&flags).ok();
        project.sh("rm -rf .weaver out ~/r/results ~/r/observed");
        project.run(&format!("t {flags}")).ok().outcome("t", "restored");
        project.sh("rm -rf .weaver ~/r/results ~/r/observed");
        project.run(&format!("t {flags}")).ok().executes(&[]);
    }
}
