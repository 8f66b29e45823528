//! `once`: an effect happens at most once for its key, unless a person asks for it again.

use crate::harness::*;

pub const GRAPH: &str = r#"
    [tasks.build]
    run = "cp version package"
    inputs = "version"
    outputs = "package"
    [tasks.publish]
    run = 'mark "$(cat package)"; test ! -e ~/fail; seq 9000 | cat package - > receipt'
    deps = "build"
    outputs = "receipt"
    once = true
    [tasks.announce]
    run = "test ! -e ~/fail-later"
    deps = "publish"
    [tasks.all]
    deps = ["publish", "announce"]
"#;

fn published(graph: &str) -> Project {
    let project = Project::new(graph);
    project.write("version", "v1").run("").ok();
    project
}

#[test]
fn a_success_holds_for_its_key_in_every_later_run() {
    let project = published(GRAPH);
    for command in [
        "run",
        "run --no-resume",
        "run --mode clean",
        "run publish",
        "run --in-doubt retry",
        "resume --from build",
        "retry all",
    ] {
        project.weaver(&format!("{command} --json")).ok().outcome("publish", "reused");
    }
    project.weaver("explain publish").ok().prints("it has `once`, and has succeeded for this key");
    project.write("version", "v2").run("").ok();
    project.write("version", "v1").run("").ok().outcome("publish", "reused");
    assert!(project.read("receipt").starts_with("v1"));
    assert_eq!(project.marks(), ["v1", "v2"]);
}

#[test]
fn a_deliberate_retry_repeats_it_once() {
    let project = published(GRAPH);
    for (count, commands) in [
        "weaver retry publish",
        "weaver resume --from publish",
        "weaver invalidate publish; weaver run",
    ]
    .iter()
    .enumerate()
    {
        project.sh(&format!("{commands}; weaver run; weaver run"));
        assert_eq!(project.count("v1"), count + 2, "{commands}");
    }
}

#[test]
fn a_dry_run_does_not_leave_it_for_later_while_its_success_may_still_hold() {
    let project = published(GRAPH);
    let dry_run = project.weaver("retry build --dry-run --json").ok();
    let steps = dry_run.json();
    let publish = steps["tasks"].as_array().unwrap().iter().find(|it| it["task"] == "publish");
    assert_eq!(publish.unwrap()["action"], "unknown", "{dry_run}");
    project.weaver("retry build --json").ok().outcome("publish", "reused").follows(&dry_run);
}

#[test]
fn no_collection_forgets_it() {
    let project = published(GRAPH);
    project.write("version", "v2").sh("weaver run; weaver clean; weaver gc --max-size 0 --keep-runs 0; weaver fsck --repair; rm .weaver/index");
    project.write("version", "v1").run("").ok().executes(&["announce", "build"]);
    assert!(project.read("receipt").starts_with("v1"));
    assert_eq!(project.marks(), ["v1", "v2"]);
}

#[test]
fn without_its_result_it_holds_while_its_outputs_are_in_place_and_is_else_in_doubt() {
    let project = published(GRAPH);
    project.sh("rm -r .weaver/cache");
    project.run("").ok().outcome("publish", "reused").never_says("warning");
    project.sh("weaver fsck; rm receipt");
    project.run("").exits(5).says("`publish` is in doubt");
    project.write("receipt", "by hand").run("--in-doubt skip").ok();
    project.run("").ok();
    assert_eq!((project.marks(), project.read("receipt")), (vec!["v1".into()], "by hand".into()));
}

#[test]
fn damage_and_its_repair_never_repeat_it() {
    for folder in [".weaver/markers/once", ".weaver/cache/results", ".weaver/cache/blobs"] {
        let project = published(GRAPH);
        project.files(folder).iter().for_each(|file| project.damage(file));
        project.sh("rm receipt");
        project.run("").exits(5).says("in doubt");
        project.weaver("fsck --repair").ok();
        project.sh("weaver fsck; weaver gc --max-size 0 --keep-runs 0");
        project.run("--no-resume").exits(5).says("in doubt");
        assert_eq!(project.count("v1"), 1, "{folder}");
        project.sh("weaver run --in-doubt retry; weaver run");
        assert_eq!(project.count("v1"), 2, "{folder}");
    }
}

#[test]
fn a_non_zero_exit_leaves_it_in_doubt_inside_the_manuals_retry_loop() {
    let project = Project::new(GRAPH);
    let retry_loop = crate::manual::blocks("docs/ci.md", "sh").remove(1);
    project.write("version", "v1").write("../fail", "");
    Ran::of(project.program("sh").args(["-ec", &retry_loop]))
        .exits(5)
        .says("`publish` is in doubt");
    project.weaver("status").ok().prints("in doubt `publish`");
    project.sh("rm ~/fail; weaver abort; weaver gc --keep-runs 0; weaver fsck --repair");
    for flags in ["", "--no-resume", "--mode clean"] {
        project.run(flags).exits(5);
    }
    assert_eq!(project.count("v1"), 1);
    project.sh("weaver run --in-doubt retry; weaver run");
    assert_eq!(project.count("v1"), 2);
}

#[test]
fn a_command_that_never_started_is_in_no_doubt() {
    let project = Project::new("[tasks.t]\nrun = ['./publish']\nonce = true");
    project.run("").exits(1).says("could not be started");
    project.write("publish", "#!/bin/sh\nmark").sh("chmod +x publish; weaver run; weaver run");
    assert_eq!(project.count("t"), 1);
}

#[test]
fn a_new_key_is_asked_about_only_in_the_unfinished_run_that_executed_it() {
    let project = published(GRAPH);
    project.write("../fail-later", "").run("").exits(1);
    project.write("version", "v2").run("").exits(1).outcome("publish", "executed");
    project.write("version", "v3").run("").exits(5).says("in doubt");
}

#[test]
fn an_answer_for_one_key_leaves_another_in_doubt() {
    for answer in ["retry", "skip"] {
        let project = Project::new(GRAPH);
        project.write("version", "v1").write("../fail", "").run("").exits(1);
        project.write("version", "v2").write("receipt", "");
        project.sh(&format!(
            "rm ~/fail; weaver run --in-doubt {answer}; weaver gc --keep-runs 0; weaver fsck"
        ));
        project.write("version", "v1").run("").exits(5).says("may have taken effect");
        assert_eq!(project.count("v1"), 1);
        project.sh("weaver run --in-doubt retry; weaver run");
        assert_eq!(project.count("v1"), 2);
    }
}

pub const BUMP: &str =
    "[tasks.bump]\nrun = 'mark; echo + >> version'\nmodifies = 'version'\nonce = true";

#[test]
fn with_modifies_it_holds_for_the_keys_before_and_after() {
    let project = published(BUMP);
    project.run("").ok().executes(&[]);
    project.write("version", "v1").run("").ok().executes(&[]).says("here they are as before");
    assert_eq!(project.read("version"), "v1");
    project.write("version", "v2").run("").ok().executes(&["bump"]);
}

#[test]
fn nothing_is_published_from_files_that_lack_its_edits() {
    let publish = "[tasks.publish]\nrun = 'mark'\ndeps = 'bump'\ninputs = 'version'\nonce = true";
    let project = published(&format!("{BUMP}\n{publish}"));
    project.write("version", "v1").run("").exits(5).says("are not in this workspace");
    project.write("version", "v1+\n").run("").ok().never_says("warning");
    assert_eq!(project.marks(), ["bump", "publish"]);
}

#[test]
fn nor_after_it_is_taken_as_done_because_its_result_is_lost() {
    let project = Project::new(
        r#"
        [tasks.bump]
        run = 'mark; echo + >> version; echo 1 > "$WEAVER_HANDOFF"'
        modifies = "version"
        once = true
        [tasks.publish]
        run = "mark"
        deps = "bump"
        inputs = "version"
        once = true
        "#,
    );
    project.write("version", "v1").run("").ok();
    project.write("version", "v1").sh("rm .weaver/cache/results/*");
    project.run("--in-doubt skip").ok().says("here they are as before");
    assert_eq!(project.marks(), ["bump", "publish"]);
}

#[test]
fn a_formatter_that_follows_it_is_no_cause_to_repeat_it() {
    let format = "[tasks.format]\nrun = 'sed -i s/+/-/ version'\nmodifies = 'version'";
    let last = "[tasks.last]\nrun = 'test -e ~/ready'\ndeps = ['bump', 'format']";
    let project = Project::new(&format!("{BUMP}\n{format}\n{last}"));
    project.write("version", "v1").run("").exits(1);
    project.write("../ready", "").sh("weaver run; weaver run; weaver run");
    assert_eq!((project.count("bump"), project.read("version")), (1, "v1-\n".into()));
    project.write("version", "v2").sh("weaver run; weaver run");
    assert_eq!(project.count("bump"), 2);
}

#[test]
fn a_result_upstream_that_is_made_again_with_other_bytes_is_no_new_release() {
    let graph = GRAPH.replace("cp version package", "echo $(cat version) $$ > package");
    for reading in ["deps = \"build\"", "inputs = \"pack*\""] {
        let project = published(&graph.replace("deps = \"build\"", reading));
        project.sh("weaver clean build; weaver gc --max-size 0");
        project.run("").exits(5).says("from the same sources");
        project.sh("weaver run --in-doubt skip; weaver run");
        assert_eq!(project.marks().len(), 1);
        project.write("version", "v2").run("").ok().outcome("publish", "executed");
    }
    // What is not cached may be meant to differ.
    let project = published(&graph.replace("[tasks.build]", "[tasks.build]\ncache = false"));
    project.run("").ok().outcome("publish", "executed");
}

#[test]
fn clean_leaves_the_only_copy_of_its_outputs() {
    let project = published(&GRAPH.replace("once = true", "once = true\nstore_outputs = false"));
    project.weaver("clean").ok().says("kept the outputs of `publish`");
    project.run("").ok().outcome("publish", "reused");
}

#[test]
fn clean_leaves_the_only_copy_of_its_items_outputs() {
    let project = published(
        "[tasks.mail]\nforeach = { n = [1] }\nrun = 'echo > {{n}}.sent'\noutputs = '{{n}}.sent'\nonce = true\nstore_outputs = false",
    );
    project.weaver("clean").ok().says("kept the outputs of `mail`");
    project.run("").ok().executes(&[]);
}

#[test]
fn an_input_that_changes_under_it_does_not_undo_the_success() {
    let project = published(&BUMP.replace("modifies", "inputs"));
    project.write("version", "v1").run("").ok().executes(&[]);
}

#[test]
fn each_item_runs_once() {
    let project = Project::new(
        "[tasks.mail]\nforeach = { to = { file = 'list' } }\nrun = 'mark {{to}}; echo sent; test ! -e ~/fail'\ncollect = 'sent.jsonl'\nonce = true",
    );
    project.write("list", "a\nb").run("-j1").ok();
    project
        .write("list", "b\nc")
        .sh("weaver run; weaver clean; weaver gc --max-size 0 --keep-runs 0");
    project.write("list", "a\nb\nc").run("--mode clean").ok().executes(&[]);
    assert_eq!(project.lines("sent.jsonl").len(), 3);
    project.write("list", "a\nb\nc\nd").write("../fail", "").run("").exits(1);
    project.run("").exits(5).says("`mail[to=d]` is in doubt");
    project.sh("rm ~/fail; weaver run --in-doubt skip; weaver retry 'mail[to=a]'; weaver run");
    assert_eq!(project.marks(), ["a", "b", "c", "d", "a"]);
}

/// The question comes before `build` has run, so it is asked although the key will be one that has succeeded.
#[test]
fn an_answer_that_its_run_did_not_need_leaves_the_doubt_about_another_key() {
    for answer in ["skip", "retry"] {
        let project = published(GRAPH);
        project.write("version", "v2").write("../fail", "").run("").exits(1);
        project.sh("rm ~/fail; touch receipt; weaver invalidate build");
        project.write("version", "v1").run("").exits(5);
        project.run(&format!("--in-doubt {answer}")).ok().outcome("publish", "reused");
        project.write("version", "v2").run("").exits(5).says("`publish` is in doubt");
        project.run("--in-doubt skip").ok();
        assert_eq!(project.marks(), ["v1", "v2"]);
    }
}

/// Runs until it succeeds, with the answer that a person who checks would give to a doubt.
#[track_caller]
pub fn finish(project: &Project, flags: &str, has_had_effect: bool) {
    let ran = project.run(flags);
    if ran.code == Some(5) && ran.stderr.contains("in doubt") {
        let answer = if has_had_effect { "skip" } else { "retry" };
        project.run(&format!("{flags} --in-doubt {answer}")).ok();
    } else {
        ran.ok();
    }
}

#[test]
fn random_kills_collections_and_repairs_never_repeat_it() {
    let graph = GRAPH.replace("outputs = \"receipt\"", "optional_outputs = \"receipt\"");
    let mut kills = 0;
    for seed in 0..30 {
        let (project, mut random) = (Project::new(&graph), fastrand::Rng::with_seed(seed));
        for _ in 0..5 {
            project.write("version", format!("v{}", random.u8(1..3)));
            let mut live =
                project.start(random.choice(["", "", "--no-resume", "--mode clean"]).unwrap());
            live.until(random.usize(0..7), "\"event\"");
            std::thread::sleep(std::time::Duration::from_micros(random.u64(0..6000)));
            kills += usize::from(live.kill().code.is_none());
            let upkeep =
                ["gc --max-size 0 --keep-runs 0 --wait", "fsck --repair --wait", "abort", "status"];
            project.weaver(random.choice(upkeep).unwrap());
            assert!(project.count("v1") <= 1 && project.count("v2") <= 1, "seed {seed}");
        }
        for version in ["v1", "v2", "v1"] {
            finish(project.write("version", version), "", project.count(version) > 0);
            assert_eq!(project.count(version), 1, "seed {seed}");
        }
    }
    assert!(kills > 50, "only {kills} kills");
}

#[test]
#[cfg(debug_assertions)]
fn dying_at_any_write_never_repeats_it_for_either_key() {
    for nth in 1.. {
        let project = Project::new(BUMP);
        let struck = Ran::of(
            project
                .write("version", "v1")
                .command("run")
                .env("WEAVER_TEST_FAULT", format!("die:{nth}")),
        );
        let was_asked = project.run("").code == Some(5);
        finish(&project, "", project.count("bump") > 0);
        // A person who takes it as done vouches for the files as they are then.
        if !was_asked {
            project.write("version", "v1");
        }
        project.sh("weaver gc --max-size 0 --keep-runs 0; weaver run; weaver fsck");
        assert_eq!(
            (project.count("bump"), project.files(".weaver/markers/started").len()),
            (1, 0),
            "at {nth}"
        );
        if struck.code.is_some() {
            return assert!(nth > 30, "only {nth} operations");
        }
    }
}

/// `tool` comes out differently each time that it is made, as a virtual environment does at another path.
const PAID_BATCH: &str = r#"
    [tasks.tool]
    run = "echo $$ > tool"
    outputs = "tool"
    [tasks.ask]
    foreach = { n = { file = "list" } }
    run = "mark ask; echo {{n}} > answers/{{n}}; echo 42"
    deps = "tool"
    outputs = "answers/{{n}}"
    collect = "answers.jsonl"
    [tasks.publish]
    run = "mark"
    inputs = "answers.jsonl"
    once = true
"#;

#[test]
fn a_key_that_moves_through_a_batch_is_no_new_release() {
    let project = Project::new(PAID_BATCH);
    project.write("list", "a").run("").ok();
    project.run("--mode clean").exits(5).says("`publish`: in doubt").says("same sources");
    project.run("--in-doubt skip").ok();
    assert_eq!(project.count("publish"), 1);
    project.write("list", "a\nb").run("").ok().executes(&["ask[n=b]", "publish"]);
}

#[test]
fn skipping_a_success_that_is_on_record_keeps_what_it_made() {
    let project = Project::new(&PAID_BATCH.replace("collect =", "once = true\ncollect ="));
    project.write("list", "a").run("").ok();
    project.sh("rm -r answers answers.jsonl; weaver invalidate tool");
    project.run("").exits(5).says("`ask[n=a]`: in doubt");
    project.weaver("explain ask").ok().prints("`ask[n=a]` is in doubt");
    project.run("--in-doubt skip").ok();
    assert_eq!(project.lines("answers.jsonl")[0]["output"], 42);
    assert_eq!(project.read("answers/a"), "a\n");
    assert_eq!(project.marks(), ["ask", "publish"]);
}

#[test]
fn no_hint_and_no_invalidation_publishes_with_other_settings() {
    let project = Project::new(
        "params = { v = 1 }\n[tasks.publish]\nrun = 'mark v{{params.v}}'\ninputs = 'notes'\nonce = true
        [tasks.all]\ndeps = 'publish'",
    );
    let watch = project.write("notes", "").watch("all --set v=2");
    assert!(watch.interrupt().stdout.contains("`weaver run publish --set v=2` does"));
    project.run("").ok();
    project.run("--set v=2").ok();
    project.weaver("invalidate publish --set v=2").exits(2).says("weaver retry");
    project.weaver("retry publish --set v=2").ok();
    assert_eq!(project.marks(), ["v1", "v2", "v2"]);
}

#[test]
#[cfg(feature = "remote")]
fn shards_under_a_run_key_do_not_each_take_a_step_with_once() {
    let project = Project::new(
        "tasks.upload = { run = 'mark', once = true }
        tasks.ask = { foreach = { n = [1, 2] }, run = 'test ! -e ~/fail', once = true, deps = 'upload' }
        tasks.publish = { run = 'mark', once = true, deps = 'ask' }",
    );
    let flags = format!("--remote file://{} --run-key k", project.sh("mkdir ~/r; printf %s ~/r"));
    project.run(&format!("{flags} --shard 1/1")).exits(2).says("`upload` has `once`");
    assert_eq!(project.marks(), [""; 0]);
    project
        .edit("weaver.toml", "run = 'mark', once = true }", "run = 'true' }")
        .write("../fail", "");
    project.run(&format!("{flags} --shard 1/1")).exits(1).says("under this shard's own run key");
    project.weaver("status").ok().prints("--shard 1/1").prints("--remote URL --run-key k@1/1");
}

#[test]
#[cfg(all(target_os = "linux", any(target_arch = "x86_64", target_arch = "aarch64")))]
fn the_sources_of_an_observed_batch_count_as_they_are_now() {
    let project = Project::new(
        "tasks.publish = { run = 'mark', deps = 'make', once = true }
        [tasks.make]
        foreach = { n = [1] }
        run = '(cat source; echo $$) > {{n}}.out'
        outputs = '{{n}}.out'
        observe = true",
    );
    for (source, targets) in [("1", ""), ("2", "make"), ("1", "make"), ("2", "")] {
        project.write("source", source).run(targets).ok();
    }
    project.run("--mode clean").exits(5).says("same sources");
    assert_eq!(project.count("publish"), 2);
}
