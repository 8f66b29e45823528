//! What is particular to Slurm.

use super::executors::{Cluster, Engine};
use crate::harness::*;

fn cluster(graph: &str) -> Cluster {
    Cluster::slurm(Project::new(graph))
}

#[test]
fn without_slurm_a_task_fails_by_name_and_is_in_no_doubt() {
    let project = Project::new("[tasks.t]\nrun = 'true'\nidempotent = false");
    Ran::of(project.command("run --executor slurm").env("PATH", "/nowhere"))
        .exits(1)
        .says("`sbatch` could not be started");
    project.run("").ok().executes(&["t"]);
}

#[test]
#[ignore = "needs root and Slurm"]
fn settings_become_the_jobs_options_and_secrets_are_not_stored() {
    let cluster = cluster(
        r#"[tasks.t]
        run = 'squeue -h -j $SLURM_JOB_ID -o "%c %m %l %P %k" > job; test "$TOKEN" = sec"ret"'
        pass_env = "TOKEN"
        cpus = 2
        memory = "100MiB"
        timeout = "90s"
        slurm = { partition = "urgent", comment = "a b; c", contiguous = true, hold = false }
        [tasks.refused]
        run = "true"
        slurm = { partition = "none" }"#,
    );
    let mut command = cluster.project.command("run --json -k --executor slurm");
    let ran = Ran::of(command.env("TOKEN", "secret").env("SQUEUE_PARTITION", "none"));
    ran.exits(1).outcome("t", "executed").says("nvalid partition");
    assert_eq!(cluster.project.read("job"), "2 100M 2:00 urgent a b; c\n");
    assert!(!cluster.project.holds(".weaver", "secret"));
}

#[test]
#[ignore = "needs root and Slurm"]
fn items_go_as_one_array_and_one_poll_covers_them() {
    let cluster = cluster(
        "[tasks.b]\nforeach = { n = { range = [0, 24] } }\nrun = 'echo {{n}}'\ncollect = 'out'",
    );
    let cluster = cluster.wrap("squeue", "mark \"poll $*\"; exec /usr/bin/squeue \"$@\"");
    let ran = cluster.run("").ok();
    let jobs = ran
        .events("task_submitted")
        .into_iter()
        .map(|it| it["job"].as_str().unwrap().split_once('_').unwrap().0.to_owned());
    assert!(jobs.collect::<std::collections::HashSet<_>>().len() <= 3, "{ran}");
    let outputs = cluster.project.lines("out").into_iter().map(|line| line["output"].clone());
    assert_eq!(Value::from_iter(outputs), Value::from_iter(0..24));
    let (polls, millis) =
        (cluster.project.marks(), ran.events("run_finished")[0]["duration_ms"].as_u64().unwrap());
    assert!(
        polls.iter().all(|poll| poll.contains("--me")) && polls.len() as u64 <= millis / 250 + 1,
        "{polls:?}"
    );
}

#[test]
#[ignore = "needs root and Slurm"]
fn the_items_of_a_later_stage_that_are_ready_together_go_as_one_array() {
    let cluster = cluster(
        r#"[tasks.make]
        foreach = { n = [1] }
        run = "touch {{n}}.made"
        outputs = "{{n}}.made"
        [tasks.use]
        foreach = { n = [1], seed = { range = [0, 12] } }
        run = "true"
        inputs = "{{n}}.made""#,
    );
    let ran = cluster.run("").ok();
    let jobs = ran.events("task_submitted").into_iter().filter(|it| it["task"] == "use");
    let arrays = Vec::from_iter(
        jobs.map(|it| it["job"].as_str().unwrap().split_once('_').unwrap().0.to_owned()),
    );
    assert_eq!(arrays.len(), 12);
    assert!(arrays.iter().collect::<std::collections::HashSet<_>>().len() <= 3, "{ran}");
}

#[test]
#[ignore = "needs root and Slurm"]
fn a_node_failure_and_a_preemption_are_failed_attempts_with_their_cause() {
    let cluster = cluster("[tasks.t]\nrun = 'gate t$WEAVER_ATTEMPT'\nretries = 2");
    let (project, live) = (&cluster.project, cluster.start(""));
    project.reach("t1");
    project.sh("scontrol update NodeName=$(squeue -h -o %N) State=DOWN Reason=test");
    project.reach("t2");
    project.open("t3").sh("sbatch -p urgent -c2 -o /dev/null --wrap true");
    let causes =
        live.wait().ok().events("task_retrying").into_iter().map(|it| it["reason"].clone());
    assert_eq!(
        Vec::from_iter(causes),
        ["job 1 ended because its node failed", "job 2 was preempted"]
    );
}

#[test]
#[ignore = "needs root and Slurm"]
fn a_job_that_never_left_the_queue_is_in_no_doubt() {
    let cluster = cluster("[tasks.t]\nrun = 'mark'\nidempotent = false\nslurm = { hold = true }");
    let mut live = cluster.start("");
    live.until(1, "waits in Slurm's queue, for the reason JobHeld");
    live.signal(Signal::TERM);
    live.wait().exits(143);
    assert_eq!(cluster.project.sh("squeue -h -t all -o %T"), "CANCELLED\n");
    cluster.kill_at(1, &[]);
    cluster.project.edit("weaver.toml", "true", "false").sh("scancel 2");
    cluster.run("").ok().says("cancelled outside weaver");
    assert_eq!(cluster.project.count("t"), 1);
}

#[test]
#[ignore = "needs root and Slurm"]
fn an_sbatch_that_is_heard_only_after_the_resume_runs_nothing() {
    let cluster = cluster("[tasks.t]\nrun = 'mark; gate t'\nidempotent = false");
    let late = "if mkdir ~/first; then cat > ~/script; gate sbatch; exec < ~/script; fi; exec /usr/bin/sbatch \"$@\"";
    let cluster = cluster.wrap("sbatch", late);
    let (project, Engine::Slurm(slurm)) = (&cluster.project, &cluster.engine) else {
        unreachable!()
    };
    cluster.kill_at(0, &["sbatch"]);
    let live = cluster.start("");
    project.reach("t");
    project.open("sbatch");
    slurm.until("squeue -h -t all -j 2 -o %T", "FAILED\n");
    project.open("t");
    live.wait().ok();
    assert_eq!(project.count("t"), 1);
}

#[test]
#[ignore = "needs root and Slurm"]
fn a_job_that_the_controller_has_forgotten_speaks_through_its_result() {
    let cluster =
        cluster("[tasks.t]\nrun = 'mark; gate t; cp in out'\ninputs = 'in'\noutputs = 'out'");
    cluster.project.write("in", "same");
    cluster.kill_at(1, &["t"]);
    let Engine::Slurm(slurm) = &cluster.engine else { unreachable!() };
    cluster.project.open("t");
    slurm.until("squeue -h -t all -o %T", "COMPLETED\n");
    let cluster = cluster.wrap("squeue", "");
    cluster.run("").ok().outcome("t", "executed");
    assert_eq!((cluster.project.count("t"), cluster.project.read("out")), (1, "same".into()));
}

#[test]
#[ignore = "needs root and Slurm"]
fn an_input_that_was_edited_and_put_back_while_no_weaver_ran_is_noticed() {
    let cluster =
        cluster("[tasks.t]\nrun = 'gate t; cp in out; gate u'\ninputs = 'in'\noutputs = 'out'");
    let project = cluster.project.write("in", "right");
    cluster.kill_at(1, &["t"]);
    project.write("in", "wrong").open("t").reach("u");
    project.write("in", "right");
    let live = cluster.start("");
    project.reach("u");
    project.open("u");
    live.wait().ok().says("`in` has been written since its job started");
    assert_eq!(project.read("out"), "right");
}

#[test]
#[ignore = "needs root and Slurm"]
fn an_output_that_was_edited_after_its_job_ended_is_displaced() {
    let cluster = cluster("[tasks.t]\nrun = 'gate t; echo made > out'\noutputs = 'out'");
    let (project, Engine::Slurm(slurm)) = (&cluster.project, &cluster.engine) else {
        unreachable!()
    };
    cluster.kill_at(1, &["t"]);
    project.open("t");
    slurm.until("squeue -h -t all -o %T", "COMPLETED\n");
    project.write("out", "edited");
    cluster.run("").ok().says("is not as its job left it");
    assert_eq!(
        (project.read("out"), project.read(&project.in_run("displaced/out"))),
        ("made\n".into(), "edited".into())
    );
}

#[test]
#[ignore = "needs root and Slurm"]
fn the_job_of_an_edited_row_ends_before_its_successor_starts() {
    let cluster =
        cluster("[tasks.b]\nforeach = { v = ['old'] }\nrun = 'flock -n ~/lock gate {{v}}'");
    cluster.kill_at(1, &["old"]);
    cluster.project.open("new").edit("weaver.toml", "old", "new");
    cluster.run("").ok();
}

#[test]
#[ignore = "needs root and Slurm"]
fn under_a_run_key_the_job_of_another_workspace_is_cancelled_and_made_again() {
    let store = super::stores::Store::folder();
    let graph = "[tasks.t]\nrun = 'flock ~/t gate t'";
    let cluster = Cluster::slurm(store.project(graph).with("WEAVER_RUN_KEY", "k"));
    cluster.kill_at(1, &["t"]);
    let mut second = Project::new(graph);
    second.variables.clone_from(&cluster.project.variables);
    second.open("t").weaver("resume --stale-after 3s").ok().says("another workspace's");
    cluster.outlive("t");
}

const ITEMS: &str =
    "[tasks.b]\nforeach = { n = { range = [0, 8] } }\nrun = 'mark; gate b'\nidempotent = false";

#[test]
#[ignore = "needs root and Slurm"]
fn pending_items_that_someone_cancels_fail_and_are_not_submitted_again() {
    let one = "scancel $(squeue -h -r -t PENDING -o %i | head -1)";
    for (scancel, done) in [("scancel --me -t PENDING", 4), (one, 7)] {
        let cluster = cluster(ITEMS);
        let mut live = cluster.start("-k");
        live.until(8, "task_submitted");
        eventually("four jobs", || cluster.project.marks().len() == 4);
        cluster.project.sh(scancel);
        cluster.project.open("b");
        live.wait().exits(1).says("cancelled outside weaver").never_says("submitted again");
        assert_eq!(cluster.project.marks().len(), done);
    }
    let cluster = cluster(&format!("{ITEMS}\nslurm = {{ hold = true }}"));
    let mut live = cluster.start("");
    live.until(8, "task_submitted");
    cluster.project.sh("scancel --me");
    live.wait().exits(1).says("cancelled outside weaver").never_says("submitted again");
}

#[test]
#[ignore = "needs root and Slurm"]
fn when_a_killed_runs_jobs_are_cancelled_only_those_that_started_are_in_doubt() {
    for is_aborted in [true, false] {
        let held = "\n[tasks.held]\nrun = 'mark'\nidempotent = false\nslurm = { hold = true }";
        let cluster = cluster(&("[tasks.t]\nrun = 'gate t'\nidempotent = false".to_owned() + held));
        cluster.kill_at(2, &["t"]);
        if is_aborted {
            cluster.project.weaver("abort").ok();
        }
        cluster.project.edit("weaver.toml", "'mark'", "'mark;'").edit(
            "weaver.toml",
            "true",
            "false",
        );
        cluster.project.edit("weaver.toml", "gate t", "true");
        let ran = cluster.run("--in-doubt skip").ok().outcome("held", "executed");
        assert_eq!((ran.events("in_doubt_decided").len(), cluster.project.count("held")), (1, 1));
    }
}

#[test]
#[ignore = "needs root and Slurm"]
fn a_pending_job_whose_cancellation_was_not_heard_stays_on_record() {
    let cluster = cluster("[tasks.t]\nrun = 'mark'\nidempotent = false\nslurm = { hold = true }");
    let away = "echo 'Unable to contact slurm controller (connect failure)' >&2; exit 1";
    let cluster =
        cluster.wrap("scancel", &format!("mkdir ~/first || exec /usr/bin/scancel \"$@\"; {away}"));
    let mut live = cluster.start("");
    live.until(1, "task_submitted");
    live.interrupt().exits(130).says("`weaver abort` cancels them");
    cluster.project.weaver("abort").ok();
    assert_eq!(cluster.project.sh("squeue -h"), "");
    cluster.project.run("").ok().executes(&["t"]);
}
