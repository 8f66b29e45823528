//! Finding the previous run, each check of its eligibility, and the ways to steer a resume.

use crate::harness::*;

const CHAIN: &str = "
[tasks.a]
run = 'cp in a'
inputs = 'in'
outputs = 'a'

[tasks.b]
run = 'true'
deps = 'a'

[tasks.c]
run = 'test -e ok'
deps = 'b'
";

/// `a` and `b` are done and `c` has failed, but will succeed next time.
fn failed() -> Project {
    let project = Project::new(CHAIN);
    project.write("in", "1").run("").exits(1);
    project.write("ok", "");
    project
}

#[track_caller]
fn refuses(project: &Project, flags: &str, reason: &str) {
    let latest = project.run_id();
    project.run(&format!("--mode resume-only {flags}")).exits(5).executes(&[]).says(reason);
    assert_eq!(project.run_id(), latest, "a refusal leaves no record");
}

#[test]
fn a_resume_is_a_new_run_that_does_only_what_is_left() {
    let project = failed();
    let first = project.run_id();
    let ran = project
        .run("")
        .ok()
        .executes(&["c"])
        .outcome("b", "reused")
        .says(&format!("resuming run {first}"));
    assert_eq!(ran.stderr.matches("weaver invalidate b").count(), 1);
    let run = project.record("run.json");
    assert_eq!(
        json!([run["previous_run_id"], run["retry_count"], run["status"]]),
        json!([first, 1, "completed"])
    );
    project.run("").ok().executes(&["b", "c"]).never_says("resuming");
}

#[test]
fn check_1_the_workspace_validates() {
    let project = failed();
    project
        .write(".weaver/.DS_Store", "")
        .write(".weaver/stranger", "")
        .run("--mode resume-only")
        .exits(3)
        .says("stranger");
    assert_eq!(project.record("failure.json")["failure_class"], "workspace");
    project.sh("rm .weaver/stranger");
    project.run("--mode resume-only").ok().executes(&["c"]);
}

#[test]
fn check_2_the_graph_hash_is_unchanged() {
    let project = failed();
    refuses(project.edit("weaver.toml", "test -e ok", "test -f ok"), "", "the graph has changed");
    project.run("--allow-graph-change").ok().executes(&["c"]);
    let project = failed();
    project
        .edit("weaver.toml", "test -e ok", "test -f ok")
        .run("")
        .ok()
        .executes(&["b", "c"])
        .says("the graph has changed");
}

#[test]
fn check_3_it_has_a_resumable_failure() {
    let project = failed();
    refuses(
        project.edit(
            &project.in_run("failure.json"),
            "\"resumable\": true",
            "\"resumable\": false",
        ),
        "",
        "no resumable failure",
    );
    project.sh(&format!("rm {}", project.in_run("failure.json")));
    refuses(&project, "", "no resumable failure");
    project.run("").ok();
    refuses(&project, "", "completed");
    refuses(&project, "a", "no earlier run");
    let project = failed();
    project.weaver("abort").ok();
    refuses(&project, "", "aborted");
}

#[test]
fn check_4_the_retry_count_is_within_its_bound() {
    let project = failed();
    project.sh("rm ok");
    project.run("--max-retries 1").exits(1);
    refuses(&project, "--max-retries 1", "--max-retries");
    project.run("--max-retries 1").exits(5).executes(&[]);
    project.run("--max-retries 2").exits(1);
    assert_eq!(project.record("run.json")["retry_count"], 2);
}

#[test]
fn check_5_every_cache_entry_is_intact() {
    let project = failed();
    let key = project.record("checkpoints/a.json")["cache_keys"][0].as_str().unwrap().to_owned();
    project.damage(&format!(".weaver/cache/results/{key}"));
    project.run("--mode resume-only").exits(3).executes(&[]).says("checkpoint of `a`");
    project.run("").ok().executes(&["a", "c"]).says("is lost");
}

#[test]
fn resume_only_refuses_when_nothing_can_be_reused() {
    refuses(failed().write("in", "2"), "", "nothing of the previous run can be reused");
}

#[test]
fn a_crashed_run_gets_its_failure_and_is_resumed() {
    let project = Project::new(&CHAIN.replace("test -e ok", "gate c"));
    project.write("in", "1").kill_at("c");
    let (run, failure) = (project.in_run("run.json"), project.in_run("failure.json"));
    assert_eq!(project.json(&run)["status"], "running");
    project.run("--mode resume-only").ok().executes(&["c"]);
    assert_eq!(
        json!([project.json(&failure)["failure_class"], project.json(&failure)["error_code"]]),
        json!(["system", "crashed"])
    );
}

#[test]
fn the_previous_run_has_this_hash_and_these_targets_unless_a_later_one_completed() {
    let project = failed();
    project.run("a").ok();
    project.edit("weaver.toml", "test -e ok", "false").run("").exits(1);
    project.write("weaver.toml", CHAIN).run("--dry-run").ok().prints("resuming run");
    project.edit("weaver.toml", "test -e ok", "true").run("").ok();
    project.write("weaver.toml", CHAIN).run("").ok().executes(&["b", "c"]);
}

#[test]
fn a_named_run_is_resumed_and_no_resume_starts_a_lineage() {
    let project = failed();
    let first = project.run_id();
    project.sh("rm ok");
    project.run("--no-resume").exits(1).executes(&["b", "c"]);
    assert_eq!(project.record("run.json")["retry_count"], 0);
    project.run("--resume 0").exits(2).says("beginning of 2 runs");
    project
        .write("ok", "")
        .run(&format!("--resume {}", first[..20].to_lowercase()))
        .ok()
        .executes(&["c"]);
    assert_eq!(project.record("run.json")["previous_run_id"], *first);
}

#[test]
fn clean_executes_everything_and_stores_the_results() {
    let project = failed();
    project.run("--mode clean").ok().executes(&["a", "b", "c"]);
    project.sh("rm a");
    project.run("a").ok().outcome("a", "restored");
}

#[test]
fn a_changed_input_marks_what_is_downstream_and_is_listed_as_drift() {
    let project = failed();
    project.write("in", "2").run("--strict-resume").exits(5).says("in changed");
    project.run("").ok().executes(&["a", "b", "c"]).says("since that run, in changed");
    let project = failed();
    project
        .edit("weaver.toml", "'true'", "':'")
        .run("--strict-resume a")
        .exits(5)
        .says("the graph in weaver.toml changed");
    project.write("weaver.toml", CHAIN).run("--strict-resume").ok();
    assert_eq!(project.files(".weaver/snapshots").len(), 1);
}

#[test]
fn an_invalidation_lasts_until_the_task_next_succeeds() {
    let project = failed();
    project.weaver("invalidate a").ok();
    project.sh("mv in away");
    project.run("").exits(1);
    project.sh("mv away in");
    project.run("").ok().executes(&["a", "b", "c"]).says("invalidated by hand");
    project.run("a").ok().executes(&[]);
    project.weaver("invalidate d").exits(2);
}

#[test]
fn resume_uses_the_graph_and_the_targets_of_its_run() {
    let project = Project::empty();
    project.write("other.toml", format!("{CHAIN}[tasks.unwanted]\nrun = 'true'")).write("in", "1");
    project.run("--graph other.toml c").exits(1);
    let first = project.run_id();
    project.write("ok", "").weaver(&format!("resume --json -r {first}")).ok().executes(&["c"]);
    project.weaver(&format!("resume --json {first}")).ok().executes(&[]).says("nothing to resume");
}

#[test]
fn from_executes_a_task_and_all_downstream() {
    let project = failed();
    project.weaver("resume --json --from b").ok().executes(&["b", "c"]);
    project.weaver("resume --json --from a").ok().executes(&["a", "b", "c"]);
    assert_eq!(project.record("run.json")["previous_run_id"], Value::Null);
}

#[test]
fn retry_executes_one_task_and_leaves_the_rest_resumable() {
    let project = failed();
    project.weaver("retry --json b").ok().executes(&["b"]).outcome("c", "skipped");
    project.run("--mode resume-only").ok().executes(&["c"]);
    project.weaver("retry --json a").ok().executes(&["a"]);
    let project = failed();
    project.weaver("retry --json c").ok().executes(&["c"]);
    assert_eq!(project.record("run.json")["status"], "completed");
}

#[test]
fn a_record_from_a_newer_weaver_is_refused_by_name_and_left_untouched() {
    for record in ["run.json", "failure.json", "checkpoints/b.json"] {
        let project = failed();
        let path = project.in_run(record);
        let newer =
            project.edit(&path, "\"schema_version\": 1", "\"schema_version\": 2").read(&path);
        project.run("").exits(3).says(&path).says("newer weaver");
        project.weaver("fsck --repair").exits(3);
        assert_eq!(project.read(&path), newer);
        project.run("--no-resume").ok();
    }
}

#[test]
fn one_run_at_a_time_holds_the_workspace() {
    let project = Project::new("[tasks.t]\nrun = 'gate t; touch out'\noutputs = 'out'");
    let first = project.start("");
    project.reach("t");
    project.run("").exits(3).says(&project.run_id()).says(&first.pid().to_string());
    assert_eq!(project.weaver("runs --json").json().as_array().unwrap().len(), 1);
    let mut second = project.start("--wait");
    second.until(1, "waiting");
    project.open("t");
    first.wait().ok();
    second.wait().ok().executes(&[]);
}

#[test]
fn a_result_made_on_request_meanwhile_is_not_rolled_back() {
    for request in ["weaver invalidate a; weaver run a", "weaver run a --mode clean"] {
        let project = Project::new(&CHAIN.replace("inputs = 'in'", "cache = false"));
        project.write("in", "1").run("").exits(1);
        project.write("in", "2").write("ok", "").sh(request);
        project.run("").ok().executes(&["b", "c"]);
        assert_eq!(project.read("a"), "2");
    }
}

#[test]
fn an_older_id_escapes_neither_the_bound_nor_an_abort() {
    let project = failed();
    let first = project.run_id();
    project.sh("rm ok; ! weaver run");
    project.weaver(&format!("resume {first} --max-retries 1")).exits(5);
    project.weaver("abort").ok();
    project.weaver(&format!("resume {first}")).exits(5).says("aborted");
}
