//! What a command sees, and what is recorded of it.

use crate::harness::*;

#[test]
fn a_task_sees_only_the_base_set_and_what_it_declares() {
    let project = Project::new(
        "[defaults]\nenv = { A = 'default', B = 'default' }\n\
         [tasks.t]\nrun = 'env; cat'\nenv = { B = 'own' }\nenv_inputs = 'IN'\npass_env = 'P_*'",
    );
    let ran =
        Ran::of(project.command("run").envs([("IN", "i"), ("P_1", "p"), ("OTHER", "leak")])).ok();
    for line in [
        "A=default",
        "B=own",
        "IN=i",
        "P_1=p",
        "WEAVER_TASK=t",
        "WEAVER_ATTEMPT=1",
        "WEAVER_RESUMED=0",
        "LANG=C.UTF-8",
    ] {
        assert!(ran.stdout.contains(&format!("[t] {line}\n")), "{line}{ran}");
    }
    assert!(!ran.stdout.contains("leak"));
    let key = project.record("checkpoints/t.json")["cache_keys"][0].as_str().unwrap().to_owned();
    ran.prints(&format!("WEAVER_TASK_KEY={key}"))
        .prints(&format!("WEAVER_RUN_ID={}", project.run_id()));
}

#[test]
fn the_idempotency_key_lasts_for_a_lineage() {
    let project = Project::new(
        "[tasks.t]\nrun = 'mark $WEAVER_IDEMPOTENCY_KEY/$WEAVER_RESUMED; false'\nretries = 1",
    );
    ["", "", "--no-resume"].iter().for_each(|flags| drop(project.run(flags).exits(1)));
    let marks = project.marks();
    let (keys, resumed): (Vec<_>, Vec<_>) =
        marks.iter().map(|mark| mark.split_once('/').unwrap()).unzip();
    assert!(keys[..4].iter().all(|key| *key == keys[0]) && keys[4] != keys[0], "{keys:?}");
    assert_eq!(resumed, ["0", "0", "1", "1", "0", "0"]);
}

#[test]
fn run_shell_and_dir() {
    let project = Project::new(
        "[tasks.list]\nrun = ['echo', '$HOME *']\n\
         [tasks.awk]\nshell = ['awk', '--']\nrun = 'BEGIN { print 6 * 7 }'\n\
         [tasks.dir]\ndir = 'sub'\nrun = './no-shebang plain'\n\
         [tasks.stops]\nrun = '''\nfalse\necho not reached'''\n\
         [tasks.absent]\nrun = 'no-such-program x'",
    );
    project.sh("mkdir sub; echo 'echo $1 ${PWD##*/}' > sub/no-shebang; chmod +x sub/no-shebang");
    let ran = project
        .weaver("run -k")
        .exits(1)
        .prints("[list] $HOME *")
        .prints("[awk] 42")
        .prints("[dir] plain sub");
    assert!(!ran.says("absent: exited with code 127").stdout.contains("not reached"));
}

#[test]
fn the_workspace_is_found_from_below_or_given() {
    let project = Project::new("[tasks.t]\nrun = 'touch out'\noutputs = 'out'");
    project.write("deep/er/x", "").run("-C deep/er").ok();
    assert!(project.exists("out") && !project.exists("deep/er/.weaver"));
    project.run("-C deep --graph ../weaver.toml").ok();
    assert!(project.exists("deep/out") && project.exists("deep/.weaver"));
}

#[test]
fn a_handoff_reaches_dependents_also_from_the_cache() {
    let project = Project::new(
        "[tasks.a]\nrun = 'cp in \"$WEAVER_HANDOFF\"'\ninputs = 'in'\n\
         [tasks.b]\nrun = 'cp \"$WEAVER_UPSTREAM\" out'\ndeps = 'a'\ninputs = 'other'\noutputs = 'out'",
    );
    project.write("in", "{\"n\": 12345678901234567890123}\n").write("other", "1").run("").ok();
    project.write("other", "2").run("").ok().executes(&["b"]);
    assert_eq!(project.read("out"), "{\"a\":{\"n\": 12345678901234567890123}}\n");
    project.write("in", "1 2").run("").exits(1).says("not one JSON value");
}

#[test]
fn a_missing_input_fails_by_name_and_an_empty_glob_warns() {
    let project = Project::new("[tasks.t]\nrun = 'true'\ninputs = ['gone.txt', '*.none']");
    project.run("").exits(1).executes(&[]).says("`gone.txt` does not exist");
    assert_eq!(project.record("failure.json")["error_code"], "missing_input");
    project.write("gone.txt", "").run("").ok().says("`*.none` matches no file");
}

#[test]
fn a_failure_is_recorded_and_shown_with_the_way_on() {
    let project = Project::new("[tasks.t]\nrun = 'seq 100; echo oops >&2; exit 7'");
    let ran = project.weaver("run").exits(1).prints("[t] 1\n").says("| oops").says("1 failed");
    ran.says(&format!("weaver resume {}", project.run_id()));
    let (run, failure, receipt) = (
        project.record("run.json"),
        project.record("failure.json"),
        project.record("receipts/t.json"),
    );
    assert_eq!(
        json!([run["status"], run["mode"], run["retry_count"], run["previous_run_id"]]),
        json!(["failed", "incremental", 0, null])
    );
    assert_eq!(
        json!([failure["failure_class"], failure["node_id"], failure["resumable"]]),
        json!(["execution", "t", true])
    );
    assert_eq!(json!([receipt["status"], receipt["exit_code"]]), json!(["failed", 7]));
    assert!(
        project.read(&project.in_run(receipt["log"].as_str().unwrap())).ends_with("100\noops\n")
    );
    let events: Vec<Value> = project
        .lines(&project.in_run("events.ndjson"))
        .iter()
        .map(|line| line["event"].clone())
        .collect();
    assert_eq!(events, ["run_started", "task_started", "task_finished", "run_finished"]);
}

#[test]
fn any_name_has_a_file_of_its_own() {
    let names = ["a/b", "a_b", "a b", "..", ".", "é", "-x", "line\nbreak", &"long".repeat(200)];
    let mut tasks: Vec<Value> =
        names.iter().map(|name| json!({"name": name, "run": "echo x"})).collect();
    tasks.push(json!({"name": "last", "run": "test -e ok", "deps": names}));
    let project = Project::empty();
    project.write("weaver.json", json!({"tasks": tasks}).to_string()).run("").exits(1);
    assert_eq!(project.files(&project.in_run("checkpoints")).len(), names.len());
    project.write("ok", "").run("").ok().executes(&["last"]);
}

#[test]
fn a_no_op_prints_one_line_and_writes_a_constant_amount() {
    let written = |tasks: usize| {
        let project = Project::new(
            &(0..tasks)
                .map(|n| format!("[tasks.t{n}]\nrun = 'touch o{n}'\noutputs = 'o{n}'\n"))
                .collect::<String>(),
        );
        project.run("").ok();
        assert_eq!(project.weaver("run").ok().stderr.lines().count(), 1);
        (
            project.files(&project.in_run("")).len(),
            project.read(&project.in_run("events.ndjson")).lines().count(),
        )
    };
    assert_eq!(written(2), written(40));
}

#[test]
fn the_trace_is_the_same_at_any_number_of_slots() {
    for last in ["true", "false"] {
        let trace = |jobs| {
            let tasks: String = (0..8)
                .map(|n| {
                    format!("[tasks.t{n}]\nrun = 'cp in o{n}'\ninputs = 'in'\noutputs = 'o{n}'\n")
                })
                .collect();
            let project = Project::new(&format!("[tasks.first]\nrun = '{last}'\n{tasks}"));
            project.write("in", "").run(&format!("-j{jobs} --trace trace"));
            project.read("trace")
        };
        assert_eq!(trace(1), trace(8));
        assert_eq!(trace(1).matches("no earlier result").count(), 8);
    }
}
