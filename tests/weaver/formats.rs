//! What earlier binaries wrote still opens, and its keys are still the keys. Those hold the system
//! and the architecture on which it was written.

use crate::harness::*;

fn copy_of(folder: &str) -> Project {
    let project = Project::empty();
    project.sh(&format!("cp -R '{REPOSITORY}/{folder}/.' .; mv state .weaver"));
    project
}

#[test]
fn the_stored_example_resumes() {
    let project = copy_of(".scriptweaver-example");
    project.weaver("fsck").ok();
    project.weaver("status").ok().prints("(failed) ->").prints("1 executed, 2 reused");
    project.weaver("logs count").ok().prints("counted");
    project.sh(&format!("rm -r {}; touch approved", project.in_run("")));
    project.run("--mode resume-only").ok().executes(&["check"]).outcome("stamp", "reused");
    assert_eq!(project.read("out/count.txt").trim(), "4");
}

#[track_caller]
fn has_the_outputs_of_version_1(project: &Project) {
    let script =
        "test -x out/tree/stamp -a -d out/tree/empty; tail -n1 out/tree/link; cat out/upstream";
    assert_eq!(project.sh(script), "4000\n{\"tree\":{\"count\": 4000}}\n");
    assert_eq!(project.lines("out/rows.jsonl")[0]["output"], "size 007");
}

#[test]
fn a_workspace_of_version_1_opens_with_its_job_its_doubt_and_its_results() {
    let project = copy_of("testdata/formats/1/workspace");
    project.weaver("fsck").ok();
    project.weaver("report").ok().prints("not yet");
    project.weaver("logs tree").ok().prints("planted");
    project.weaver("explain publish").ok().prints("left a job");
    project.run("").exits(5).says("`publish` may still be running on slurm");
    project.sh("rm -r .weaver/markers/jobs");
    project
        .edit("weaver.toml", "idempotent = false", "")
        .run("")
        .exits(5)
        .says("`publish` is in doubt");
    let resumed = project.run("--mode resume-only --in-doubt retry").ok().executes(&["publish"]);
    assert_eq!(resumed.events("task_started")[0]["reason"], "invalidated by hand");
    has_the_outputs_of_version_1(&project);
}

#[test]
fn a_workspace_with_packs_and_a_redo_log_resumes() {
    let project = copy_of("testdata/formats/1.5/workspace");
    project.write("approved", "").run("").ok().executes(&["last"]).outcome("t12", "reused");
    assert_eq!(project.sh("cat many/* | tail -n 1; cat 12"), "70\n12\n");
    project.weaver("fsck").ok();
}

#[test]
fn a_batchs_list_of_version_1_tells_what_its_former_items_left() {
    let project = copy_of("testdata/formats/1/items");
    project.weaver("fsck").ok();
    project.sh("touch -d 2020-01-01 out/failed.txt");
    project.write("list", "kept").run("").ok().executes(&[]).says("displaced");
    assert_eq!(project.files("out"), ["out/kept.txt"]);
    assert_eq!(project.read(&project.in_run("displaced/out/failed.txt")), "failed\n");
}

#[test]
#[cfg(feature = "remote")]
fn a_remote_of_version_1_serves_as_a_cache_and_holds_its_run_key() {
    let fresh = || {
        let project = copy_of("testdata/formats/1/workspace");
        project.sh(&format!("rm -r .weaver; cp -R '{REPOSITORY}/testdata/formats/1/remote' ~; find ~/remote -exec touch -d 2020-01-01 {{}} +"));
        let remote = format!("file://{}/remote", project.home.path().display());
        project.with("WEAVER_REMOTE", remote)
    };
    fresh().run("").ok().executes(&["not cached", "flaky", "publish"]);
    let project = fresh().with("WEAVER_RUN_KEY", "pipeline");
    project.run("").exits(5).says("may still be running on slurm");
    project.weaver("resume --json").exits(5).says("in doubt").outcome("not cached", "reused");
    project.weaver("resume --json --executor local --in-doubt retry").ok().executes(&["publish"]);
    has_the_outputs_of_version_1(&project);
}

/// A copy of a workspace whose keys the corrected defaults change, and whose last task has failed.
fn before_the_corrections(name: &str) -> Project {
    copy_of(&format!("testdata/formats/1/corrected/{name}"))
}

#[test]
fn a_run_from_before_the_corrected_defaults_resumes_with_nothing_repeated_or_in_doubt() {
    for name in ["executed", "up-to-date"] {
        let project = before_the_corrections(name);
        // Outside its run key, a key's lineage is not resumed.
        project.sh("sed -i /run_key/d .weaver/runs/*/run.json; sed -i '/\"lineage\"/s/,$//' .weaver/runs/*/run.json");
        project.weaver("fsck").ok();
        assert_eq!(project.weaver("run --dry-run --json").ok().json()["in_doubt"], json!([]));
        for _ in 0..2 {
            project.run("--strict-resume").exits(1).executes(&["last", "last"]);
        }
        project.write("ready", "").run("").ok().executes(&["last"]).outcome("publish", "reused");
        // From the next lineage on, the corrected defaults apply.
        project.write("lib.src", "answer=41").run("test").exits(1).outcome("test", "failed");
    }
}

#[test]
fn an_old_key_does_not_hide_a_library_that_has_changed_since() {
    let project = before_the_corrections("up-to-date");
    project.write("lib.src", "answer=41").run("mid").ok();
    project.run("--in-doubt skip").exits(1).outcome("test", "failed");
}

#[test]
#[cfg(feature = "remote")]
fn a_run_key_from_before_the_corrected_defaults_resumes_in_a_new_clone() {
    let project = before_the_corrections("executed");
    let remote = format!("{REPOSITORY}/testdata/formats/1/corrected/remote");
    project.sh(&format!(
        "rm -r .weaver out; cp -R '{remote}' ~; find ~/remote -exec touch -d 2020-01-01 {{}} +"
    ));
    let flags =
        format!("--remote file://{}/remote --run-key pipeline", project.home.path().display());
    project.run(&flags).exits(1).executes(&["last", "last"]);
    project.write("ready", "").sh("rm -r .weaver out");
    project.run(&flags).ok().executes(&["last"]);
}

#[test]
#[cfg(feature = "remote")]
fn the_records_of_once_and_the_newer_results_open_from_a_workspace_and_from_a_run_key() {
    for lost in ["", ".weaver"] {
        let project = copy_of("testdata/formats/1.1/workspace");
        project.weaver("fsck").ok();
        project.sh(&format!("rm -rf {lost}; cp -R '{REPOSITORY}/testdata/formats/1.1/remote' ~; find ~/remote -exec touch -d 2020-01-01 {{}} +"));
        let remote = format!("file://{}/remote", project.home.path().display());
        let project = project.with("WEAVER_REMOTE", remote).with("WEAVER_RUN_KEY", "pipeline");
        project.sh("git init -q; git add settings.env notes.txt weaver.toml version; touch ready");
        project.run("").exits(5).says("`announce` is in doubt");
        // The link holds the path of the workspace that made it.
        project.run("--in-doubt retry").ok().executes(&["announce", "link"]);
        project.sh("test $(stat -c %a out/vault) = 700 -a out/vault/a.index -nt out/vault/data");
        assert_eq!(project.sh("cat out/vault/data out/receipt out/link"), "3\n17\nfinal\n");
        project.run("publish").ok().outcome("publish", "reused");
    }
}

#[test]
#[cfg(feature = "remote")]
fn observations_open_from_a_workspace_and_from_a_shared_cache() {
    let fresh = || copy_of("testdata/formats/1.2/workspace").with("PATH", "/usr/bin:/bin");
    let project = fresh();
    project.weaver("fsck").ok();
    project.write("ready", "").weaver("resume --json").ok().executes(&["last"]);
    assert_eq!(project.sh("cat out/traced out/listed"), "2\n2\n");
    project.write("data/value", "1\n").run("traced listed").ok().says("2 restored");
    // The record of `once` has the sources from which it succeeded.
    project
        .write("data/value", "3\n")
        .run("publish")
        .ok()
        .executes(&["listed", "publish", "traced"]);

    for (value, outcome) in [("1\n", "restored"), ("2\n", "restored"), ("3\n", "executed")] {
        let project = fresh();
        project.sh(&format!("rm -r .weaver; cp -R '{REPOSITORY}/testdata/formats/1.2/remote' ~"));
        let flags =
            format!("traced listed --remote file://{}/remote", project.home.path().display());
        project.write("data/value", value).run(&flags).ok().says(&format!("2 {outcome}"));
    }
}

/// The keys have the build folder's path, so the copy is mounted where that was.
#[test]
#[ignore = "needs root, to mount, and strace"]
fn a_ninja_build_folder_and_its_cache_open() {
    let project = Project::empty().with("WEAVER_CACHE_DIR", "/mnt/cache");
    project.sh(&format!(
        "cp -R '{REPOSITORY}/testdata/formats/1.3/.' .; mv build/state build/.weaver"
    ));
    let there = |script: &str| {
        let script = format!("mount --bind . /mnt; cd /mnt/build; {script}");
        Ran::of(project.program("unshare").args(["--mount", "sh", "-ec", &script])).ok()
    };
    there("weaver fsck; weaver status; weaver logs program").prints("completed").prints("linking");
    // What the traced results read of this system may differ, but not their keys.
    let explained = there("weaver explain made.h --json").json();
    let differences = explained["differences"].as_array().unwrap();
    assert!(
        explained["last_success"].is_string()
            && differences.iter().all(|it| it["kind"] == "observed" || it["kind"] == "program")
    );
    // The header is built first, because the object's depfile once had it.
    there("rm made.h; strace -o /dev/null weaver ninja -d explain a.o")
        .prints("compiling")
        .says("a.o: it is restored");
    assert_eq!(project.read("build/a.o"), "source\nheader\n");
    there("weaver ninja -t deps a.o").prints("(VALID)\n    made.h\n");
}

#[test]
fn a_run_with_settings_and_arguments_resumes_with_them() {
    let project = copy_of("testdata/formats/1.4/workspace");
    project.weaver("fsck").ok();
    project.write("ready", "").weaver("resume --json --strict-resume").ok().executes(&["last"]);
    assert_eq!(
        project.sh("cat sub/size out/second out/last"),
        "size: 4\nsecond 0.50\n-k two words\n"
    );
}

/// The figures are those of the release before items had edges.
#[test]
fn a_graph_without_the_newer_fields_keeps_its_hash_and_the_names_and_ids_of_its_items() {
    let project = Project::new(
        r#"[tasks.first]
        foreach = { row = { file = "rows.csv" }, n = [1] }
        run = "echo {{row.name}} {{n}} > out/{{row.name}}"
        outputs = "out/{{row.name}}"
        [tasks.second]
        foreach = { params = { file = "rows.csv" } }
        run = "cat out/{{params.name}}"
        inputs = "out/{{params.name}}"
        collect = "lines.jsonl"
        [tasks."last[n=1]"]
        run = "echo {{params.name}}"
        inputs = "out/a"
        [tasks.check]
        run = "true"
        deps = ["last[n=1]", "second"]
        cache = true"#,
    );
    project.write("rows.csv", "name,unused\na,x\n").run("").ok();
    project
        .weaver("hash")
        .ok()
        .prints("c097c65810f305bd53c143b9e75802aff0ab805c4d314ac7f8907dddd0341f76");
    for (name, key) in [
        ("first[n=1,row=a~1f0c4250]", "ad4bf282c3e0f6f6"),
        ("second[params=a~1f0c4250]", "961323b8a0c56c7b"),
        ("last[n=1]", "050e062dd012104a"),
        ("check", "6092379d1a9aabc5"),
    ] {
        project.weaver(&format!("explain --json {name}")).ok().prints(&format!(r#""key": "{key}"#));
    }
}

#[test]
#[ignore = "needs strace"]
fn a_run_with_a_service_a_flaky_task_and_an_untraceable_one_opens() {
    let project = copy_of("testdata/formats/1.6/workspace");
    project.weaver("fsck").ok();
    project
        .weaver("status")
        .ok()
        .prints("`flaky` passed on attempt 2")
        .prints("not passed to it: CI");
    project.weaver("logs server").ok().prints("listening");
    project.weaver("explain server").ok().prints("it last ran in run");
    project.write("ready", "").weaver("resume --json").ok().executes(&["last"]);
    project.write("source", "2").run("traces").says("is not observed").never_says("starts again");
}

#[test]
fn every_option_and_graph_field_of_version_1_is_still_there() {
    let project = Project::empty();
    let fixture =
        |name| std::fs::read_to_string(format!("{REPOSITORY}/testdata/formats/1/interface/{name}"));
    let options = fixture("options").unwrap();
    let options = Vec::from_iter(options.lines().map(|line| line.split_once(' ').unwrap()));
    assert!(options.len() > 200);
    for of_command in options.chunk_by(|a, b| a.0 == b.0) {
        let help = project.weaver(&format!("help {}", of_command[0].0)).ok().stdout;
        let listed = |option: &str| {
            let mut rests = help.lines().filter_map(|line| line.trim_start().strip_prefix(option));
            rests.any(|rest| !rest.starts_with(|it: char| it == '-' || it.is_alphabetic()))
        };
        assert_eq!(Vec::from_iter(of_command.iter().filter(|it| !listed(it.1))), [&("", ""); 0]);
    }
    let then: Value = serde_json::from_str(&fixture("schema.json").unwrap()).unwrap();
    let now = project.weaver("schema").ok().json();
    for table in ["", "/definitions/Task", "/definitions/Axis", "/definitions/Retention"] {
        let fields = |schema: &Value| {
            schema.pointer(table).unwrap()["properties"].as_object().unwrap().clone()
        };
        assert!(fields(&then).keys().all(|field| fields(&now).contains_key(field)), "{table}");
    }
}
