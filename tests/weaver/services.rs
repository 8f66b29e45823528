//! Services: when they start and stop, and what comes of one that fails.

use crate::harness::*;

/// It marks its start and its stop, leaves its id in `~/NAME.pid`, and prints `up`.
pub const SERVER: &str = r#"mark "+$WEAVER_TASK"; trap 'sleep 0.05; mark "-$WEAVER_TASK"; exit' TERM
echo $$ > ~/$WEAVER_TASK.pid; printf '\033[1mup\033[0m\n'
while [ -d ~ ]; do sleep 0.02 & wait; done"#;

const GRAPH: &str = r#"
    [tasks.db]
    run = "sh server.sh"
    inputs = ["db.conf"]
    service = true
    ready = { line = "^up$" }
    [tasks.api]
    run = "sh server.sh"
    service = true
    ready = { run = "test -s ~/api.pid" }
    deps = ["db"]
    [tasks.test]
    run = "mark; gate test; kill -0 $(cat ~/db.pid ~/api.pid)"
    inputs = ["test.txt"]
    deps = ["api"]
"#;

fn project(more: &str) -> Project {
    let project = Project::new(&format!("{GRAPH}{more}"));
    project.write("server.sh", SERVER).write("db.conf", "1").write("test.txt", "1");
    project
}

pub fn pid_of(project: &Project, service: &str) -> i32 {
    project.read(&format!("../{service}.pid")).trim().parse().unwrap()
}

#[test]
fn services_start_for_a_task_that_executes_and_stop_in_reverse_order() {
    let project = project(
        "[tasks.after]\nrun = 'until grep -q -- -db ~/marks; do sleep 0.01; done; mark'\ndeps = ['test']\ncache = true",
    );
    project.open("test");
    let dry = project.run("-n").ok().json();
    assert!(
        dry["tasks"].as_array().unwrap().iter().take(3).all(|step| step["action"] == "execute"),
        "{dry}"
    );
    // With one slot, which a service that is ready does not hold.
    let ran = project.run("-j1").ok();
    assert_eq!(project.marks(), ["+db", "+api", "test", "-api", "-db", "after"]);
    assert_eq!((ran.events("service_ready").len(), ran.events("service_stopped").len()), (2, 2));
    assert_eq!(ran.events("run_finished")[0]["counts"]["executed"], 2);
    assert_eq!(project.files(&project.in_run("checkpoints")).len(), 2);
    project.weaver("logs db").ok().prints("up");
    project.weaver("status").ok();
    project.weaver("fsck").ok();

    project.weaver("explain db").ok().prints("up to date (no task that needs it has to execute)");
    project.run("").ok().executes(&[]);
    project.weaver("logs db").ok().prints("up").says("is from run");
    project.weaver("explain db").ok().prints("it last ran in run");
    project.write("db.conf", "2").run("test").ok().executes(&["api", "db", "test"]);
    project.write("db.conf", "1").run("").ok().executes(&[]);
}

#[test]
fn a_resume_starts_a_service_again_for_what_is_left_and_repeats_nothing() {
    let project = project("[tasks.second]\nrun = 'mark; gate second'\ndeps = ['test', 'db']");
    project.edit("weaver.toml", "inputs = [\"test.txt\"]", "").open("test");
    project.kill_at("second");
    let db = pid_of(&project, "db");
    eventually("the service's end", || !is_alive(db));
    project.run("").ok().executes(&["db", "second"]).outcome("test", "reused");
    assert_eq!(project.files(".weaver/tmp/services"), [""; 0]);
}

#[test]
fn no_service_outlives_weaver() {
    for signal in [Signal::INT, Signal::TERM, Signal::KILL] {
        let project = project("");
        let live = project.start("");
        project.reach("test");
        live.signal(signal);
        live.wait();
        let pids = ["db", "api"].map(|name| pid_of(&project, name));
        if signal == Signal::KILL {
            eventually("the services' end", || !pids.into_iter().any(is_alive));
            assert_eq!(
                [project.count("-db"), project.count("-api")],
                [1, 1],
                "they are asked to stop first"
            );
        } else {
            assert!(!pids.into_iter().any(is_alive));
            assert_eq!(project.marks(), ["+db", "+api", "test", "-api", "-db"]);
        }
    }
}

#[cfg(target_os = "linux")]
#[test]
fn the_next_run_ends_a_service_whose_guardian_was_killed_too() {
    let project = project("");
    let mut live = project.start("db");
    live.until(1, "until Ctrl-C");
    let (weaver, db) = (live.pid(), pid_of(&project, "db"));
    project.sh(&format!("kill -9 $(pgrep -P {weaver} -f __guardian)"));
    live.kill();
    assert!(is_alive(db));
    project.open("test").run("").ok().says("that a killed run left behind");
    assert!(!is_alive(db));
}

#[test]
fn a_service_that_never_gets_ready_fails_with_its_last_lines() {
    let port = free_port();
    for (run, ready, cause) in [
        ("exit 3", "line = 'up'", "never got ready: exited with code 3"),
        ("sleep 100 &", "line = 'up'", "must keep running, in the foreground"),
        (
            "sleep 100",
            "line = 'up'",
            "not ready after 1s: it has printed no line that matches `up`",
        ),
        ("sleep 100", &format!("port = {port}"), &format!("nothing listens on port {port}")),
        ("sleep 100", "run = 'echo refused; false'", "`echo refused; false` fails: refused"),
        ("sleep 100", "run = ['sleep', '100']", "has not ended"),
    ] {
        let project = Project::new(&format!(
            "[tasks.db]\nrun = 'echo bad conf; {run}'\nservice = true\nready = {{ {ready} }}\ntimeout = '1s'\n\
             [tasks.test]\nrun = 'mark'\ndeps = ['db']"
        ));
        project
            .weaver("run")
            .exits(1)
            .says(cause)
            .says("  | bad conf\n")
            .says("1 failed, 1 skipped");
        assert_eq!(
            (project.count("test"), &project.record("failure.json")["node_id"]),
            (0, &json!("db"))
        );
    }
}

#[test]
fn a_port_that_is_taken_is_not_mistaken_for_the_service() {
    let other = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let port = other.local_addr().unwrap().port();
    let project = Project::new(
        "params.port = 1\n[tasks.db]\nrun = 'mark; sleep 100'\nservice = true\nready = { port = '{{params.port}}' }\n\
         [tasks.test]\nrun = 'mark'\ndeps = ['db']",
    );
    project
        .run(&format!("--set port={port}"))
        .exits(1)
        .says(&format!("port {port} is in use already"));
    assert_eq!(project.marks(), [""; 0]);
}

#[test]
fn when_a_service_dies_its_dependents_fail_and_are_not_retried() {
    let project = project("retries = 3\n[tasks.unrelated]\nrun = 'gate unrelated; mark'");
    let mut live = project.start("-k -j4");
    let test = project.reach("test");
    project.sh("kill -9 $(cat ~/db.pid)");
    live.until(3, "\"outcome\":\"failed\"");
    assert!(!is_alive(test));
    project.open("unrelated");
    live.wait()
        .exits(1)
        .says("failed db: ")
        .says("failed test: its service")
        .outcome("unrelated", "executed");
    assert_eq!(
        (project.count("test"), &project.record("failure.json")["node_id"]),
        (1, &json!("db"))
    );
    project.open("test").run("").ok().executes(&["api", "db", "test"]);
}

#[test]
fn a_service_that_is_a_target_runs_until_ctrl_c_and_frees_the_workspace() {
    let project = project("[tasks.dev]\ndeps = ['api']\n[tasks.other]\nrun = 'mark'");
    let mut live = project.start("dev");
    live.until(1, "until Ctrl-C");
    assert_eq!(project.record("run.json")["status"], "completed");
    project.run("other").ok().never_says("warning");
    project.weaver("gc --keep-runs 1").ok();
    assert!(is_alive(pid_of(&project, "db")) && live.is_running());
    live.interrupt().ok();
    assert_eq!(project.marks(), ["+db", "+api", "other", "-api", "-db"]);

    let mut live = Live::of(&project, &mut project.command("run api"));
    live.until(1, "until Ctrl-C");
    project.sh("kill -9 $(cat ~/db.pid)");
    live.wait().exits(1).says("failed db: ").says("  | up\n");
    assert!(!is_alive(pid_of(&project, "api")));
}

#[test]
fn a_bare_run_takes_no_service_as_a_target_unless_default_does() {
    let graph = "[tasks.server]\nrun = 'mark; sleep 100'\nservice = true\nenv_file = '.env'\n\
                 [tasks.dev]\ndeps = ['server']\n[tasks.build]\nrun = 'mark'";
    let project = Project::new(graph);
    project.run("").ok().executes(&["build"]);
    project.write(".env", "A=1").write("weaver.toml", format!("default = ['dev']\n{graph}"));
    let mut live = project.start("");
    live.until(1, "until Ctrl-C");
    live.interrupt().ok().executes(&["server"]);
}

#[test]
fn a_failure_stops_a_service_that_is_a_target() {
    let project = project("[tasks.bad]\nrun = 'false'\ndeps = ['db']");
    project.run("-k db bad").exits(1);
    assert_eq!(project.marks(), ["+db", "-db"]);
}

#[test]
fn one_service_serves_all_items_and_only_retry_of_a_dependent_is_taken() {
    let project = project(
        "[tasks.each]\nforeach = { n = [1, 2, 3] }\nrun = 'mark item'\ndeps = ['db']\ncache = true",
    );
    project.run("each").ok();
    assert_eq!(project.marks(), ["+db", "item", "item", "item", "-db"]);
    project.weaver("retry --json each[n=2]").ok().executes(&["db", "each[n=2]"]);
    project.weaver("retry db").exits(2).says("`db` is a service");
    project.weaver("invalidate db").exits(2).says("name a task that needs it");
}

#[test]
fn one_that_ignores_the_signal_is_killed_and_a_long_log_is_cut() {
    let project = Project::new(
        "[tasks.db]\nrun = 'trap \"\" TERM; echo $$ > ~/db.pid; seq 1500000; echo up; sleep 100'\nservice = true\nready = { line = '^up' }\n\
         [tasks.test]\nrun = 'true'\ndeps = ['db']",
    );
    project.weaver("run -q --grace 0.1").ok();
    assert!(!is_alive(pid_of(&project, "db")));
    let log = project.weaver("logs db").ok().stdout;
    let numbers = Vec::from_iter(log.lines().filter_map(|line| line.parse::<u32>().ok()));
    assert!(log.len() < 8 << 20 && log.ends_with("1500000\nup\n"));
    assert!(numbers[0] > 1 && numbers.windows(2).all(|pair| pair[0] + 1 == pair[1]));
}

#[test]
fn fields_that_make_no_sense_there_are_refused() {
    for (fields, message) in [
        ("ready = { port = 1 }", "`ready` is only for a service"),
        ("service = true\noutputs = ['a']", "a service cannot have `outputs`"),
        ("service = true\nonce = true", "a service cannot have `once`"),
        ("service = true\nobserve = true", "a service cannot have `observe`"),
        ("service = true\ninteractive = true", "a service cannot have `interactive`"),
        ("service = true\nforeach = { n = [1] }", "a service cannot have `foreach`"),
        ("service = true\nready = {}", "`ready` is empty"),
        ("service = true\nready = 5432", "a table like { port = 5432 }"),
        ("service = true\nready = { port = 70000 }", "`70000` is not a port"),
        ("service = true\nready = { port = 1, line = 'a' }", "only one of"),
        ("service = true\nready = { line = '(' }", "is not a regular expression"),
        ("service = true\nready = { run = '' }", "names no program"),
        ("interactive = true\ndepfile = 'a.d'", "an interactive task cannot have `depfile`"),
        ("[defaults]\nservice = true", "`service` cannot have a default"),
    ] {
        Project::new(&format!("[tasks.t]\nrun = 'true'\n{fields}"))
            .weaver("validate")
            .exits(2)
            .says(message)
            .says("weaver.toml:");
    }
}

#[test]
fn defaults_that_make_no_sense_there_do_not_reach_it_and_parameters_reach_ready() {
    let project = Project::new(
        r#"
        params = { a = "x y", b = "b.txt" }
        defaults = { observe = true, retries = 2, cache = true }
        [tasks.db]
        run = "echo {{params.b}}; echo 'x y' > {{params.b}}; sleep 100"
        service = true
        ready = { run = "grep -x {{params.a}} {{params.b}}" }
        [tasks.test]
        run = "true"
        deps = ["db"]
        "#,
    );
    project.run("").ok().executes(&["db", "test"]);
    project.weaver("audit test").ok();
}

#[cfg(target_os = "linux")]
#[test]
fn a_server_in_a_further_group_stops_in_its_own_time_after_a_task_has_used_up_the_grace() {
    let project = project("");
    project.edit(
        "weaver.toml",
        "run = \"sh server.sh\"\n    inputs",
        "run = \"timeout 100 sh server.sh; true\"\n    inputs",
    );
    project.edit("weaver.toml", "mark; gate test", "trap '' INT; gate test");
    let live = project.start("--grace 1");
    project.reach("test");
    live.interrupt().exits(130);
    assert!(project.marks().ends_with(&["-api".into(), "-db".into()]), "{:?}", project.marks());
    assert!(!is_alive(pid_of(&project, "db")));
}

#[test]
fn one_that_ignores_every_signal_does_not_outlive_a_killed_weaver() {
    let project = Project::new("[tasks.db]\nrun = 'trap \"\" TERM INT; gate db'\nservice = true");
    let live = project.start("db");
    let db = project.reach("db");
    live.kill();
    eventually("the service's end", || !is_alive(db));
}

#[cfg(feature = "reapi")]
#[test]
fn under_an_executor_a_task_that_needs_a_service_stays_here() {
    let project = project("");
    let ran =
        project.open("test").run(&format!("--executor grpc://127.0.0.1:{}", free_port())).ok();
    ran.says("`test` runs on this machine: it needs a service");
}

#[test]
fn an_input_of_a_service_or_a_group_that_changes_keeps_a_dependents_result_out_of_the_cache() {
    for kind in ["run = 'sleep 600'\nservice = true", ""] {
        let project = Project::new(&format!(
            "[tasks.site]\ninputs = 'page'\n{kind}
            [tasks.all]
            deps = 'site'
            [tasks.test]
            run = 'gate test; grep good page'
            deps = 'all'
            modifies = 'notes'
            cache = true"
        ));
        let live = project.write("notes", "").write("page", "bad").start("");
        project.reach("test");
        project.write("page", "good").open("test");
        live.wait().ok().says("`page`, an input of `site`, changed before `test` had ended");
        project.write("page", "bad").run("").exits(1).outcome("test", "failed");
    }
}

#[test]
fn a_formatter_after_a_group_does_not_change_its_inputs_under_a_dependent() {
    let project = Project::new(
        "tasks.sources.inputs = 'src'
        tasks.format = { run = 'echo tidy > src/a', deps = 'sources', modifies = 'src' }
        tasks.test = { run = 'grep tidy src/a', deps = ['sources', 'format'], cache = true }",
    );
    project.write("src/a", "untidy").run("").ok().never_says("not cached");
}
