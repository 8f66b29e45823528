//! Services under `weaver watch`: when one is restarted, kept or given up.

use crate::harness::*;
use crate::services::pid_of;
use crate::watch::project;

#[test]
fn a_server_restarts_only_when_a_change_reaches_it() {
    let project = project(
        r#"
        [tasks.db]
        run = "sh server.sh"
        inputs = ["db.conf"]
        service = true
        ready = { line = "up" }
        [tasks.server]
        run = "sh server.sh"
        deps = ["bundle", "db"]
        service = true
        ready = { line = "up" }
        [tasks.lint]
        run = "cp notes linted; ! grep -q bad notes"
        inputs = ["notes"]
        outputs = ["linted"]
        "#,
    );
    let mut watch = project.write("db.conf", "1").write("notes", "bad").watch("-j1 server lint");
    let mut seen = project.marks().len();
    let mut after = |change: &str, marks: &[&str]| {
        let runs = watch.goes_quiet();
        project.sh(change);
        watch.until(runs + 1, "run_finished");
        let all = project.marks();
        assert_eq!(
            all[std::mem::replace(&mut seen, all.len())..],
            *marks,
            "after {change}{}",
            watch.so_far()
        );
    };
    after("echo good > notes", &[]);
    after("printf b > src/a.js", &["bundle", "-server", "+server"]);
    after(": > src/empty.js", &["bundle"]);
    after("echo 2 > db.conf", &["-server", "-db", "+db", "+server"]);
    after(
        "kill -9 $(cat ~/server.pid); while kill -0 $(cat ~/server.pid); do sleep 0.01; done; sleep 0.2; echo again > notes",
        &["+server"],
    );
    watch.so_far().says("failed server: ");

    project.edit("weaver.toml", "[tasks.lint]", "[tasks.lint");
    watch.until(1, "weaver.toml:");
    let pids = ["db", "server"].map(|name| pid_of(&project, name));
    assert!(pids.into_iter().all(is_alive));
    watch.interrupt().ok();
    assert!(project.marks().ends_with(&["-server".into(), "-db".into()]));
}

#[test]
fn what_a_service_writes_as_it_stops_starts_no_endless_runs() {
    let project = Project::new(
        r#"
        [tasks.db]
        run = "trap 'echo x >> src/dump; exit' TERM; echo up; while sleep 0.01; do :; done"
        service = true
        ready = { line = "up" }
        [tasks.test]
        run = "true"
        inputs = ["src"]
        deps = ["db"]
        "#,
    );
    assert_eq!(project.write("src/a", "").watch("").goes_quiet(), 3);
}

#[test]
fn a_failed_build_leaves_the_server_running_and_its_log_is_shown_once() {
    let project = Project::new(
        "[tasks.build]\nrun = 'grep good in'\ninputs = ['in']\n\
         [tasks.dev]\nrun = 'echo early; gate dev; echo late; gate end'\nservice = true\ndeps = ['build']",
    );
    let mut watch = project.write("in", "good").watch("dev");
    watch.until(1, "[dev] early");
    project.write("in", "bad");
    watch.until(2, "run_finished");
    project.open("dev");
    watch.until(1, "[dev] late");
    assert_eq!(watch.interrupt().ok().stderr.matches("[dev] early").count(), 1);
}

#[test]
fn a_service_that_does_not_get_ready_is_given_up_for_the_save_that_mends_it() {
    let project = Project::new(
        "[tasks.dev]\nrun = 'cat greeting; mark; sleep 100'\ninputs = ['greeting']\nservice = true\nready = { line = 'typo' }",
    );
    let mut watch =
        Live::of(&project, &mut project.write("greeting", "wrong\n").command("watch --json dev"));
    eventually("its start", || project.count("dev") == 1);
    project.write("greeting", "up\n");
    eventually("its second start", || project.count("dev") == 2);
    project.edit("weaver.toml", "typo", "up");
    watch.until(1, "service_ready");
    assert_eq!(watch.goes_quiet(), 3);
}

#[test]
fn a_service_that_writes_its_own_input_while_it_starts_still_gets_ready() {
    let project = Project::new(
        "[tasks.dev]\nrun = 'echo x >> src/log; sleep 1.2; echo up; sleep 100'\ninputs = ['src']\nservice = true\nready = { line = 'up' }",
    );
    let mut watch = project.write("src/a", "").watch("dev");
    watch.goes_quiet();
    assert_eq!(watch.so_far().events("service_ready").len(), 1);
}

#[test]
fn a_save_is_formatted_once_and_restarts_the_server_once_with_its_reason() {
    let project = project(
        r#"
        [tasks.format]
        run = "mark; tr -d ' ' < src/a.js > ~/tidy; cp ~/tidy src/a.js"
        modifies = ["src/*.js"]
        [tasks.server]
        run = "sh server.sh"
        inputs = ["src/*.js"]
        deps = ["bundle"]
        service = true
        ready = { line = "up" }
        "#,
    );
    let mut watch = project.watch("format server");
    project.write("src/a.js", "b c");
    watch.until(2, "run_finished");
    assert_eq!(watch.goes_quiet(), 2);
    assert_eq!(project.marks()[3..], ["format", "bundle", "-server", "+server"]);
    assert_eq!([project.read("src/a.js"), project.read("bundle.txt")], ["bc", "bc"]);
    watch
        .interrupt()
        .ok()
        .says("start server (input src/a.js changed, the result of bundle changed)");
}
