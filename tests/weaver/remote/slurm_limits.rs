//! What a Slurm site asks of its users: to keep to its limits, to outlast its controller, to authenticate
//! in its way, and to poll little.

use std::time::Duration;

use super::executors::{Cluster, Engine};
use super::servers::Daemon;
use crate::harness::*;

fn batch(items: usize, more: &str) -> Project {
    Project::new(&format!(
        "[tasks.b]\nforeach = {{ n = {{ range = [0, {items}] }} }}\nrun = 'mark {{{{n}}}}; gate b'\nidempotent = false\n{more}"
    ))
}

#[track_caller]
fn ran_each_once(project: &Project, items: usize) {
    let mut marks =
        Vec::from_iter(project.marks().iter().map(|mark| mark.parse::<usize>().unwrap()));
    marks.sort_unstable();
    assert_eq!(marks, Vec::from_iter(0..items));
}

#[test]
#[ignore = "needs root and Slurm"]
fn a_batch_above_the_limits_on_arrays_and_jobs_completes() {
    let cluster = Cluster::slurm_with("MaxArraySize=6 MaxJobCount=10 MinJobAge=2", batch(16, ""));
    cluster.project.open("b");
    cluster.run("").ok().says("Slurm takes no more jobs for now");
    ran_each_once(&cluster.project, 16);
}

#[test]
#[ignore = "needs root and Slurm"]
fn where_arrays_are_off_items_go_as_plain_jobs() {
    let cluster = Cluster::slurm_with("MaxArraySize=0", batch(3, ""));
    cluster.project.open("b");
    cluster.run("").ok();
    ran_each_once(&cluster.project, 3);
}

#[test]
#[ignore = "needs root, Slurm and MariaDB"]
fn a_limit_on_a_users_jobs_is_waited_out_and_one_that_lasts_is_not() {
    let cluster = Cluster::slurm_with("AccountingStorageEnforce=limits", batch(10, ""));
    let (project, Engine::Slurm(slurm)) = (&cluster.project, &cluster.engine) else {
        unreachable!()
    };
    project.sh("sacctmgr -i modify user root set MaxSubmitJobs=3 MaxWall=10");
    slurm.until("scontrol show assoc_mgr | grep -c MaxSubmitJobs=3", "1\n");

    // What waits for room when the run is interrupted is in no doubt.
    let mut live = cluster.start("");
    live.until(3, "task_submitted");
    eventually("three jobs", || project.marks().len() == 3);
    live.interrupt().exits(130).says("AssocMaxSubmitJobLimit");
    project.open("b");
    let ran = cluster.run("--in-doubt skip").ok();
    assert_eq!(ran.events("in_doubt_decided").len(), 3);
    ran_each_once(project, 10);

    project.sh("sacctmgr -i modify qos normal set Flags=DenyOnLimit");
    slurm.until("sbatch --test-only -t 60 --wrap true 2>&1 | grep -c violates", "1\n");
    project.write("weaver.toml", "[tasks.long]\nrun = 'true'\ntimeout = '1h'");
    cluster.run("").exits(1).says("AssocMaxWallDurationPerJobLimit");

    // Sites say in this way that an account may not be used.
    project.sh("sacctmgr -i modify user root set MaxSubmitJobs=0");
    slurm.until("scontrol show assoc_mgr | grep -c MaxSubmitJobs=0", "1\n");
    project.edit("weaver.toml", "'1h'", "'1m'");
    cluster.run("").exits(1).says("you have no job in the queue, so check `account`");
}

/// Jobs run, end and are to be submitted while the controller is away.
#[test]
#[ignore = "needs root and Slurm"]
fn a_batch_completes_across_a_crash_of_the_controller() {
    let more = "[tasks.here]\nrun = 'gate here'\nlocal = true\n[tasks.late]\nrun = 'mark 12'\ndeps = 'here'\nidempotent = false";
    let mut cluster = Cluster::slurm_with("MessageTimeout=2", batch(12, more));
    let mut live = cluster.start("-j8");
    let (project, Engine::Slurm(slurm)) = (&cluster.project, &mut cluster.engine) else {
        unreachable!()
    };
    eventually("four jobs", || project.marks().len() == 4);
    // Running jobs survive only in its saved state.
    slurm.home.sh("touch ~/now; scontrol reconfigure");
    slurm.until("find ~/state/job_state -newer ~/now -printf saved", "saved");
    slurm.kill_controller();
    project.open("b").open("here");
    live.until(1, "Slurm does not answer");
    slurm.start_controller("");
    live.wait().ok();
    ran_each_once(project, 13);
}

#[test]
#[ignore = "needs root and Slurm"]
fn pending_jobs_that_a_controller_has_lost_are_submitted_again() {
    let mut cluster = Cluster::slurm_with("MessageTimeout=2", batch(3, ""));
    cluster.project.open("b").sh("scontrol update PartitionName=main State=DOWN");
    let mut live = cluster.start("");
    live.until(3, "task_submitted");
    let Engine::Slurm(slurm) = &mut cluster.engine else { unreachable!() };
    slurm.kill_controller();
    slurm.start_controller("-c");
    live.wait().ok().says("they are submitted again");
    ran_each_once(&cluster.project, 3);
}

#[test]
#[ignore = "needs root and Slurm"]
fn an_sbatch_that_times_out_is_repeated_unless_its_job_got_in() {
    let timed_out = "echo 'sbatch: error: Batch job submission failed: Socket timed out on send/recv operation' >&2; exit 1";
    let script = format!("mkdir ~/first || /usr/bin/sbatch \"$@\"; {timed_out}");
    let cluster = Cluster::slurm(batch(3, "")).wrap("sbatch", &script);
    cluster.project.open("b");
    cluster.run("").ok().says("Slurm does not answer");
    ran_each_once(&cluster.project, 3);
    assert_eq!(cluster.project.sh("squeue -h -r -t all -o %T"), "COMPLETED\n".repeat(3));
}

#[test]
#[ignore = "needs root and Slurm"]
fn cpus_may_be_asked_for_by_the_gpu() {
    let graph = "[tasks.t]\nrun = 'echo $SLURM_CPUS_ON_NODE > cpus'\nslurm = { gres = 'gpu:1', cpus-per-gpu = 2 }";
    let cluster = Cluster::slurm(Project::new(graph));
    cluster.run("").ok();
    assert_eq!(cluster.project.read("cpus"), "2\n");
}

#[test]
#[ignore = "needs root and Slurm"]
fn the_tools_get_a_token_and_a_socket_and_the_task_does_not_get_the_token() {
    let jwt = "AuthAltTypes=auth/jwt AuthAltParameters=jwt_key=DIR/jwt.key";
    let project = Project::new("[tasks.t]\nrun = 'test -z \"$SLURM_JWT\"'");
    let checks = "test $SLURM_SACK_SOCKET = sack && test -n \"$SLURM_JWT\" && exec /usr/bin/$(basename $0) \"$@\"";
    let cluster = Cluster::slurm_with(jwt, project).wrap("sbatch", checks).wrap("squeue", checks);
    let token = cluster.project.sh("scontrol token").trim().replace("SLURM_JWT=", "");
    let mut command = cluster.project.command("run --executor slurm");
    Ran::of(command.env("SLURM_JWT", &token).env("SLURM_SACK_SOCKET", "sack")).ok();
    assert!(!cluster.project.holds(".weaver", &token));
}

#[test]
#[ignore = "needs root and Slurm"]
fn another_cluster_is_refused_and_the_local_one_is_not() {
    let cluster = Cluster::slurm(Project::new("[tasks.t]\nrun = 'mark'\nidempotent = false"));
    let run =
        |name, value| Ran::of(cluster.project.command("run --executor slurm").env(name, value));
    run("SLURM_CLUSTERS", "other").exits(4).says("SLURM_CLUSTERS is `other`").says("SLURM_CONF");
    run("SBATCH_CLUSTERS", "test,other").exits(4).says("SBATCH_CLUSTERS");
    run("SLURM_CLUSTERS", "test").ok();
    assert_eq!(cluster.project.count("t"), 1);
}

/// Only time can show a rate. A slow machine makes it lower.
#[test]
#[ignore = "needs root, Slurm and strace"]
fn a_thousand_pending_jobs_cost_few_calls() {
    const SECONDS: usize = 9;
    let cluster = Cluster::slurm(batch(1000, "slurm = { hold = true }"));
    let project = &cluster.project;
    let mut live = cluster.start("-j1000");
    live.until(1000, "task_submitted");
    // It lets go of each command that weaver starts, whose own calls are not weaver's.
    let mut strace = project.program("strace");
    strace.args([
        "-f",
        "-b",
        "execve",
        "-o",
        "calls",
        "-e",
        "trace=%file",
        "-p",
        &live.pid().to_string(),
    ]);
    let strace = Daemon::start(project, &mut strace);
    eventually("strace", || project.peek("server.log").contains("attached"));
    std::thread::sleep(Duration::from_secs(SECONDS as u64));
    let calls = project.read("calls");
    drop(strace);
    let count = |text: &str| calls.lines().filter(|line| line.contains(text)).count();
    let (squeues, in_workspace) = (count("execve(\"/usr/bin/squeue\""), count(".weaver"));
    println!("{squeues} squeue, {in_workspace} file calls in {SECONDS} s");
    assert!(
        (1..=SECONDS / 3 + 1).contains(&squeues) && in_workspace <= 5 * SECONDS,
        "{calls:.3000}"
    );
    live.interrupt().exits(130);
    assert_eq!(project.sh("squeue -h"), "");
}
