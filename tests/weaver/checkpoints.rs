//! Each condition on writing a checkpoint.

use crate::harness::*;

#[track_caller]
fn assert_no_checkpoint(project: &Project, ran: &Ran) {
    assert!(project.files(&project.in_run("checkpoints")).is_empty(), "{ran}");
    assert!(ran.finished().is_empty() && !ran.started().contains(&"next".into()), "{ran}");
}

fn project(run: &str) -> Project {
    Project::new(&format!(
        "[tasks.t]\nrun = '''{run}'''\noutputs = 'out'\n[tasks.next]\nrun = 'true'\ndeps = 't'"
    ))
}

#[test]
fn it_is_written_for_what_is_executed_restored_or_reused() {
    let project = project("echo x > out");
    project
        .edit("weaver.toml", "run = 'true'", "run = 'test -e ok'")
        .run("")
        .exits(1)
        .outcome("t", "executed");
    let checkpoint = project.record("checkpoints/t.json");
    assert_eq!(
        json!([checkpoint["node_id"], checkpoint["valid"], checkpoint["schema_version"]]),
        json!(["t", true, 1])
    );
    project.write("ok", "").run("").ok().outcome("t", "reused");
    assert_eq!(project.record("checkpoints/t.json"), checkpoint);
    project.run("t").ok().outcome("t", "up_to_date");
    assert!(!project.exists(&project.in_run("checkpoints/t.json")));
    project.sh("rm out");
    project.run("t").ok().outcome("t", "restored");
    assert_eq!(project.record("checkpoints/t.json")["output_hash"], checkpoint["output_hash"]);
}

#[test]
fn the_exit_code_must_be_zero() {
    let project = project("touch out; exit 1");
    assert_no_checkpoint(&project, &project.run("").exits(1));
    assert!(project.files(".weaver/cache/results").is_empty());
}

#[test]
fn weaver_must_not_have_signalled_it() {
    let project = project("touch out; trap 'exit 0' TERM; gate t || true");
    let live = project.start("");
    project.reach("t");
    live.signal(Signal::TERM);
    assert_no_checkpoint(&project, &live.wait().exits(143));
    assert_eq!(project.record("receipts/t.json")["exit_code"], 0);
}

#[test]
fn every_output_must_have_been_harvested() {
    for (run, cause) in [("true", "was not produced"), ("mkfifo out", "cannot be stored")] {
        let project = project(run);
        assert_no_checkpoint(&project, &project.run("").exits(1).says(cause));
    }
}

#[cfg(debug_assertions)]
mod with_faults {
    use super::*;

    fn struck(fault: &str) -> (Project, Ran) {
        let project = project("seq 9000 > out");
        let ran = Ran::of(project.command("run --json").env("WEAVER_TEST_FAULT", fault)).exits(4);
        assert_eq!(project.record("failure.json")["failure_class"], "system");
        (project, ran)
    }

    #[test]
    fn its_cache_entry_must_be_durable() {
        for fault in [
            "fail:1:Sync .weaver/cache/blobs/",
            "fail:2:Sync .weaver/cache/blobs",
            "fail:1:Sync .weaver/cache/results/",
            "fail:2:Sync .weaver/cache/results",
        ] {
            let (project, ran) = struck(fault);
            assert_no_checkpoint(&project, &ran);
        }
    }

    #[test]
    fn the_ledger_must_have_its_completion() {
        // The ledger's first two operations write the run's start and the task's.
        for fault in ["fail:3:events.ndjson", "fail:4:events.ndjson"] {
            let (project, ran) = struck(fault);
            assert_no_checkpoint(&project, &ran.executes(&["t"]));
        }
    }

    #[test]
    fn nothing_is_reported_or_started_before_it_is_durable() {
        // Its folder is made; then it is written, synced and renamed, and the folder is synced.
        let (_, ran) = struck("fail:5:checkpoints");
        assert!(ran.executes(&["t"]).finished().is_empty());
    }

    #[test]
    fn a_panic_is_a_resumable_system_failure() {
        for fault in ["panic:1:cache/blobs/", "panic:2:checkpoints"] {
            let (project, _) = struck(fault);
            assert_eq!(project.record("failure.json")["error_code"], "panic");
            project.run("").ok().says("resuming");
        }
    }
}
