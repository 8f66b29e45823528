//! What is particular to the Remote Execution API.

use super::executors::{Cluster, Engine};
use super::servers::{Casd, Nginx};
use super::stores::{SECRET, Store};
use crate::harness::*;

#[test]
fn a_server_that_is_down_is_a_resumable_failure_that_leaves_no_doubt() {
    let project = Project::new("[tasks.t]\nrun = 'mark'\nidempotent = false");
    project.run(&format!("--executor grpc://127.0.0.1:{}", free_port())).exits(4).says("refused");
    assert_eq!(project.record("failure.json")["error_code"], "remote");
    project.weaver("resume --json --executor local").ok().executes(&["t"]);
}

#[test]
fn a_task_that_cannot_go_runs_here_and_says_why() {
    let flag = format!("--executor grpc://127.0.0.1:{}", free_port());
    for (fields, reason) in [
        ("inputs = '../outside'", "its input `../outside` is outside the workspace"),
        ("pass_env = 'TOKEN'", "the server would store TOKEN"),
        ("keep_outputs = true", "`keep_outputs`"),
        ("outputs = '*.o'", "top of the workspace"),
        ("inputs = 'odd'", "a name in UTF-8"),
    ] {
        let project =
            Project::new(&format!("[tasks.t]\nrun = 'touch a.o'\n{fields}")).with("TOKEN", "x");
        project.write("../outside", "").sh("mkdir odd; touch odd/$(printf '\\377')");
        project.run(&flag).ok().says("`t` runs on this machine").says(reason);
    }
}

#[test]
fn the_platform_is_part_of_the_key_and_the_other_engine_options_are_not() {
    let project = Project::new(
        "[tasks.t]\nrun = 'touch out'\noutputs = 'out'\nplatform = { ISA = 'x86-64' }",
    );
    project.run("").ok();
    project
        .edit("weaver.toml", "platform", "local = true\nslurm = { partition = 'gpu' }\nplatform")
        .run("")
        .ok()
        .executes(&[]);
    project
        .edit("weaver.toml", "x86-64", "arm-a64")
        .run("")
        .ok()
        .says("platform property ISA changed");
    project.edit("weaver.toml", "partition", "job_name").run("").exits(2).says("could not follow");
}

#[test]
#[ignore = "needs root and buildbox-casd"]
fn an_action_sees_only_what_is_declared_and_has_its_platform() {
    let cluster = Cluster::reapi(Project::empty());
    let project = cluster.graph(
        "[tasks.t]\nrun = 'ls > gen/seen.txt; touch gen/stray'\ninputs = 'declared'\noutputs = 'gen/*.txt'
        [tasks.root]\nrun = 'id -u > uid'\noutputs = 'uid'\nplatform = { unixUID = 4242 }",
    );
    project.write("declared", "").write("undeclared", "");
    cluster.run("").ok();
    assert!(
        project.read("gen/seen.txt").contains("declared\n") && !project.holds("gen", "undeclared")
    );
    assert_eq!((project.files("gen").len(), project.read("uid")), (1, "4242\n".into()));
}

#[test]
#[ignore = "needs root, nginx and buildbox-casd"]
fn tls_and_headers() {
    let project = Project::new("[tasks.t]\nrun = 'seq 900000 > out'\noutputs = 'out'");
    let casd = Casd::start(&project);
    let gate = format!(
        "if ($http_x_key != {SECRET}) {{ return 401; }} grpc_pass 127.0.0.1:{};",
        casd.port
    );
    let nginx = Nginx::start("ssl http2", &format!("location / {{ {gate} }}"));
    let flag = format!("--executor grpcs://127.0.0.1:{}/main", nginx.port);
    project.run(&flag).exits(4).says("certificate");
    let project = project.with("SSL_CERT_FILE", nginx.home.path("ca.pem").display());
    project.run(&flag).exits(4).says("401");
    let ran = project
        .run(&format!("{flag} -vv --executor-header x-key={SECRET}"))
        .ok()
        .prints("task_submitted");
    assert!(!ran.stderr.contains(SECRET) && !project.holds("", SECRET));
    project
        .run(&format!("{flag}/unknown --mode clean --executor-header x-key={SECRET}"))
        .exits(4)
        .says("/unknown");
}

#[test]
#[ignore = "needs root and buildbox-casd"]
fn after_the_server_forgot_its_operations_only_what_is_safe_runs_again() {
    let mut cluster = Cluster::reapi(Project::empty());
    cluster.graph("[tasks.safe]\nrun = 'mark; gate safe'\n[tasks.once]\nrun = 'mark; gate once'\nidempotent = false");
    cluster.kill_at(2, &["safe", "once"]);
    let Engine::Reapi(casd) = &mut cluster.engine else { unreachable!() };
    casd.restart();
    cluster.project.open("safe").open("once");
    cluster
        .run("-k")
        .exits(5)
        .outcome("safe", "executed")
        .says("no longer knows its operation")
        .says("in doubt");
    cluster.run("").exits(5).says("`once` is in doubt");
    assert_eq!((cluster.project.count("safe"), cluster.project.count("once")), (2, 1));
}

#[test]
#[ignore = "needs root and buildbox-casd"]
fn outputs_that_were_cleared_for_a_lost_job_are_not_taken_to_be_in_place() {
    for outputs in ["out/a", "out/*"] {
        let mut cluster = Cluster::reapi(Project::empty());
        cluster.graph(&format!("[tasks.t]\nrun = 'gate t; touch out/a'\noutputs = '{outputs}'"));
        cluster.project.open("t");
        cluster.run("").ok();
        cluster.project.sh("rm ~/go-t ~/at-t");
        let mut live = cluster.start("--mode clean");
        live.until(1, "task_submitted");
        cluster.project.reach("t");
        live.kill();
        let Engine::Reapi(casd) = &mut cluster.engine else { unreachable!() };
        casd.restart();
        cluster.project.open("t").write("out/a", "");
        cluster.run("").ok().says("no longer knows its operation");
        assert!(cluster.project.exists("out/a"), "{outputs}");
    }
}

#[test]
#[ignore = "needs root and buildbox-casd"]
fn a_server_that_restarts_under_a_run_is_sent_only_what_is_safe_again() {
    let mut cluster = Cluster::reapi(Project::empty());
    cluster.graph("[tasks.safe]\nrun = 'mark; gate safe'\n[tasks.once]\nrun = 'mark; gate once'\nidempotent = false");
    let mut live = cluster.start("-k");
    live.until(2, "task_submitted");
    cluster.project.reach("safe");
    cluster.project.reach("once");
    let Engine::Reapi(casd) = &mut cluster.engine else { unreachable!() };
    casd.restart();
    cluster.project.open("safe").open("once");
    let ran = live.wait().exits(1).outcome("safe", "executed").outcome("once", "failed");
    ran.says("`safe` is sent again: the server no longer knows its operation");
    cluster.run("").exits(5).says("`once` is in doubt");
    assert_eq!((cluster.project.count("safe"), cluster.project.count("once")), (2, 1));
}

#[test]
#[ignore = "needs root and buildbox-casd"]
fn under_a_run_key_another_machine_reattaches() {
    let store = Store::folder();
    let cluster = Cluster::reapi(store.project("").with("WEAVER_RUN_KEY", "k"));
    let first = cluster.graph(
        "[tasks.t]\nrun = 'mark; gate t; echo made > out'\noutputs = 'out'\nidempotent = false",
    );
    cluster.kill_at(1, &["t"]);
    let second = store.project(&first.read("weaver.toml"));
    let mut live = Live::of(&second, &mut second.command("resume --run-key k --stale-after 3s"));
    live.until(1, "reattaching");
    first.open("t");
    live.wait().ok();
    assert_eq!((first.count("t"), second.read("out")), (1, "made\n".into()));
}
