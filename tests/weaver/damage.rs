//! A damaged file is detected, costs only the work that it held, and never makes a workspace unusable.

use crate::harness::*;

/// All but `last` has finished, and the outputs are gone.
fn failed() -> Project {
    let project = survivor::project();
    project.write("../fail", "").run("").exits(1);
    project.sh("rm -r ~/fail out");
    project
}

fn result_of(project: &Project, task: &str) -> String {
    let keys = project.record(&format!("checkpoints/{task}.json"))["cache_keys"].clone();
    format!(".weaver/cache/results/{}", keys.as_array().unwrap().last().unwrap().as_str().unwrap())
}

/// Blobs are named by their digests, and those of the observed task differ from machine to machine.
fn blob_of_large(project: &Project) -> String {
    let is_large = |blob: &String| project.holds(blob, "8999\n9000\n");
    project.files(".weaver/cache/blobs").into_iter().find(is_large).unwrap()
}

#[test]
fn only_the_affected_work_is_redone() {
    type Find = fn(&Project) -> String;
    let cases: [(Find, &[&str]); 9] = [
        (blob_of_large, &["large", "last"]),
        (|project| result_of(project, "small"), &["small", "last"]),
        (|project| result_of(project, "uncached"), &["uncached", "last"]),
        (|project| project.in_run("checkpoints/small.json"), &["last"]),
        (|project| project.in_run("checkpoints/uncached.json"), &["uncached", "last"]),
        (|project| project.in_run("run.json"), &["last"]),
        (|project| project.in_run("failure.json"), &["last"]),
        (|project| project.in_run("events.ndjson"), &["last"]),
        (|_| ".weaver/index".into(), &["last"]),
    ];
    for (find, executed) in cases {
        for (truncate, repair) in [(true, false), (false, false), (true, true)] {
            let project = failed();
            let path = find(&project);
            match (truncate, path.ends_with("json") && !path.contains("checkpoints")) {
                (true, _) => {
                    _ = project.write(&path, &std::fs::read(project.path(&path)).unwrap()[..40])
                }
                // These have no checksum, so what is flipped must be part of their structure.
                (false, true) => {
                    _ = project.write(&path, project.read(&path).replacen('{', "z", 1))
                }
                (false, false) => project.damage(&path),
            }
            project.weaver("fsck").exits(3).prints(&path);
            if repair {
                project.weaver("fsck --repair").ok();
                project.weaver("fsck").ok();
                assert!(!project.files(".weaver/tmp/damaged").is_empty());
                // With its checkpoint set aside, a task is new to the lineage, and what follows it too.
                project.run("--in-doubt skip").ok();
            } else {
                project.run("").ok().executes(executed).says("warning:");
            }
            assert_eq!(project.count("once"), 1, "{path}");
        }
    }
}

#[test]
fn a_bad_entry_is_replaced_when_a_fresh_run_meets_it() {
    let project = survivor::project();
    project.run("large").ok();
    for folder in ["blobs", "results"] {
        project.damage(&project.files(&format!(".weaver/cache/{folder}"))[0]);
        project.sh("rm -r out");
        project.run("large").ok().executes(&["large"]).says("damaged");
        project.weaver("fsck").ok();
    }
}

#[test]
fn a_lost_checkpoint_of_a_non_idempotent_task_puts_it_in_doubt() {
    let project = failed();
    project.damage(&project.in_run("checkpoints/once.json"));
    project.run("").exits(5).says("`once` is in doubt");
    project.weaver("fsck --repair").ok();
    project.run("").exits(5).says("`once` is in doubt");
}

#[test]
fn repair_sets_a_stranger_aside() {
    let project = failed();
    project.write(".weaver/notes.txt", "mine").weaver("fsck --repair").ok().prints("notes.txt");
    project.run("").ok();
    assert_eq!(project.read(&project.files(".weaver/tmp/damaged")[0]), "mine");
}

#[test]
fn a_ledger_line_with_an_impossible_number_is_skipped() {
    let project = Project::new("[tasks.t]\nrun = 'true'");
    project.run("").ok();
    project.edit(
        &project.in_run("events.ndjson"),
        r#""skipped":0"#,
        &format!(r#""skipped":{}"#, u64::MAX),
    );
    project.weaver("status").ok().prints("1 executed; 1 in all").prints("bad line");
}
