//! weaver's own commands in a build folder, and the remote cache.

use super::*;

const EDGES: &str = "build mid | extra: run in\n  script = echo making && cp in mid && cp in extra\nbuild out: run mid\n  script = test ! -e fail && cp mid out";

#[test]
fn status_explain_logs_report_gc_and_fsck_work() {
    let project = manifest(EDGES);
    project.write("in", "1").write("fail", "").ninja("out").exits(1);
    project
        .weaver("status")
        .ok()
        .prints("failed")
        .prints("1 executed, 1 failed")
        .prints("to go on weaver ninja out");
    project.weaver("logs extra").ok().prints("making");
    project.weaver("report").ok().prints("out");
    project.weaver("report --format html").ok().prints("mid");
    project.weaver("explain ./extra").ok().prints("mid: up to date");
    project.write("in", "2").weaver("explain mid").ok().prints("input in changed");
    project.weaver("status").ok().prints("drift in changed");
    project.sh("rm fail");
    project.settles(&["mid", "out"]);
    project.weaver("invalidate mid").ok();
    project.settles(&["mid"]).says("invalidated by hand");
    project.weaver("fsck").ok();
    project.weaver("gc --max-size 0 --keep-runs 1").ok();
    assert!(project.files("../.cache/weaver/results").is_empty());
    project.settles(&[]);
    for command in ["resume", "clean", "run --graph build.ninja"] {
        project.write("fail", "").write("in", command).ninja("").exits(1);
        project.weaver(command).exits(2).says("build.ninja is a Ninja manifest");
    }
}

#[test]
fn a_manifest_may_have_any_name() {
    let project = manifest(EDGES);
    project.write("in", "1").sh("mv build.ninja rules");
    project.ninja("-f rules").ok();
    project.weaver("explain out").ok().prints("up to date");
}

#[test]
fn a_damaged_result_or_a_lost_index_costs_only_time() {
    let project = manifest(EDGES);
    project.write("in", "1").settles(&["mid", "out"]);
    project.sh("rm .weaver/index");
    project.settles(&[]);
    for result in project.files("../.cache/weaver/results") {
        project.damage(&result);
    }
    project.start_over("mid out").settles(&["mid", "out"]);
}

/// A tool's digest is kept only once the tool is ten minutes old, as the system's compiler is here.
#[test]
#[ignore = "needs strace, and gcc"]
fn a_new_build_folder_restores_without_reading_the_compiler() {
    let project = manifest("build a.o: cc a.c");
    project.write("a.c", "int a;").settles(&["a.o"]);
    let reads_compiler = || {
        let script = "strace -f -o ../calls -e trace=openat ninja -d stats";
        assert!(project.start_over("a.o").sh(script).contains("1 restored"));
        project.read("../calls").contains("/cc1\"")
    };
    assert!(!reads_compiler());
    project.damage("../.cache/weaver/digests");
    assert!(reads_compiler());
    assert!(!reads_compiler());
}

#[test]
#[ignore = "needs root"]
fn an_install_as_root_builds_nothing_again_and_leaves_the_records_to_their_owner() {
    let project = manifest(
        "rule r\n  command = $script\nbuild out: r in\n  script = cp in out\nbuild install: r out\n  script = id -u > ../installed\n  pool = console\ndefault out",
    );
    project.write("in", "1").sh("cp \"$(command -v weaver)\" ..; chown -R nobody ..; chmod 755 ..");
    let as_owner = "setpriv --reuid nobody --regid nogroup --clear-groups env PATH=/usr/bin:/bin ../weaver ninja -d stats 2>&1";
    assert!(project.sh(as_owner).contains("1 executed"));
    let as_root =
        project.sh("HOME=$HOME/root PATH=/usr/sbin:/usr/bin:/bin ../weaver ninja -d stats install");
    assert!(as_root.contains("1 executed, 1 up to date"), "{as_root}");
    assert_eq!(project.sh("cat ../installed; find . -user root"), "0\n");
    assert!(!project.write("in", "2").sh(as_owner).contains("warning"));
}

#[test]
fn a_second_build_waits_for_the_first() {
    let project = manifest("build out: run\n  script = gate first && echo 1 > out");
    let first = Live::of(&project, &mut project.ninja_command(""));
    project.reach("first");
    let mut second = Live::of(&project, &mut project.ninja_command(""));
    second.until(1, "waiting");
    project.open("first");
    first.wait().ok();
    second.wait().ok().prints("locked by run");
}

#[cfg(feature = "remote")]
fn with_remote(edges: &str) -> Project {
    let project = manifest(edges);
    let remote = format!("file://{}/remote", project.home.path().display());
    project.with("WEAVER_REMOTE", remote)
}

/// Another machine has the same paths, and none of the files.
#[cfg(feature = "remote")]
const ON_ANOTHER_MACHINE: &str = "mid extra out side done ~/.cache/weaver";

#[test]
#[cfg(feature = "remote")]
fn a_shared_cache_has_the_cached_results_with_their_side_files_and_output() {
    let project = with_remote(&format!("{EDGES} && echo 1 > side\nbuild done: stamp out"));
    project.write("in", "1");
    project
        .built_by(project.ninja_command("").env("WEAVER_REMOTE_READ_ONLY", "1"))
        .executes(&["mid", "out", "done"]);
    project.start_over(ON_ANOTHER_MACHINE).settles(&["mid", "out", "done"]);
    project.start_over(ON_ANOTHER_MACHINE).settles(&["done"]).prints("making");
    assert_eq!(project.read("side"), "1\n");
}

#[test]
#[cfg(feature = "remote")]
fn under_a_run_key_another_machine_goes_on() {
    let edges = format!(
        "{EDGES}\nbuild done: run mid\n  script = ninja -C inner && touch done\nbuild all: phony done out"
    );
    let project = with_remote(&edges).with("WEAVER_RUN_KEY", "pipeline-7");
    project.write("inner/build.ninja", "rule r\n  command = echo 1 > $out\nbuild out: r\n");
    project.write("in", "1").write("fail", "").ninja("-k 0").exits(1);
    project.build("-k 0").ran.exits(1).never_says("mid:");
    project
        .start_over(&format!("{ON_ANOTHER_MACHINE} fail"))
        .build("")
        .executes(&["done", "out"])
        .prints("making");
    assert_eq!(project.record("run.json")["retry_count"], 2);
    project.settles(&[]);
}

#[test]
#[cfg(feature = "remote")]
fn an_error_names_the_variable_that_was_set() {
    for (variable, value) in
        [("WEAVER_REMOTE", "ftp://cache"), ("WEAVER_RUN_KEY", "k"), ("WEAVER_STALE_AFTER", "soon")]
    {
        let project = manifest("build out: cat in").with(variable, value);
        let refused = project.write("in", "x").ninja("").exits(1).says(variable);
        refused.never_says("--remote").never_says("--run-key");
        assert!(!project.exists("out"));
    }
}

#[test]
#[cfg(all(feature = "remote", feature = "reapi"))]
fn a_forged_side_file_is_written_nowhere() {
    use crate::remote::forgery::{field, hex, seal, unseal};
    use sha2::{Digest, Sha256};

    for (path, is_written) in [
        ("harmless", true),
        ("../outside", false),
        (".git/config", false),
        ("build.ninja", false),
        ("in", false),
        ("other", false),
        ("link/file", false),
    ] {
        let project = manifest("build out: cat in\nbuild other: cat in\ndefault out");
        project.write("in", "x").write("../elsewhere/kept", "").sh("ln -s ../elsewhere link");
        project.settles(&["out"]);
        let file = project.files("../.cache/weaver/results").remove(0);
        let bytes = std::fs::read(project.path(&file)).unwrap();
        let (mut entry, payload) = unseal(&bytes);
        let outputs = entry["outputs"].as_array_mut().unwrap();
        outputs.push(json!({"path": path, "content": outputs[0]["content"], "side": true}));
        outputs.sort_by_key(|output| output["path"].as_str().unwrap().to_owned());
        let names = outputs.iter().map(|output| field(output["path"].as_str().unwrap().as_bytes()));
        let tree: Vec<u8> =
            names.flat_map(|name| [&name[..], b"f", &Sha256::digest("x")].concat()).collect();
        entry["output_hash"] = hex(&Sha256::digest(
            [field(b"output"), field(&Sha256::digest(tree)), vec![0, 0]].concat(),
        ))
        .into();

        let executed: &[&str] = if is_written { &[] } else { &["out"] };
        project.write(&file, seal(&entry, payload)).start_over("out").build("").executes(executed);
        assert_eq!(
            project.sh("cat harmless ../outside .git/config other link/file 2> /dev/null || true")
                == "x",
            is_written,
            "{path}"
        );
    }
}

#[test]
fn explain_foretells_an_output_behind_a_symlink_and_a_changed_side_file() {
    let project = manifest("build d/o: run in\n  script = cp in d/o");
    project.write("in", "1").sh("mkdir ~/elsewhere; ln -s ~/elsewhere d; weaver ninja");
    project.write("in", "2").weaver("explain d/o").ok().prints("d/o: execute");

    let project = manifest("build o: run in\n  script = cp in o; echo side > side");
    project.write("in", "1").sh("weaver ninja; rm o; sleep 0.05; echo mine > side");
    project.weaver("explain o").ok().prints("o: execute").prints("its side file side was changed");
}

#[test]
fn a_failed_build_is_sound_after_its_results_are_evicted() {
    let project = manifest(EDGES);
    project.write("in", "1").write("fail", "").ninja("out").exits(1);
    project.sh("weaver gc --max-size 0; weaver fsck");
}

#[test]
fn a_gc_from_another_folder_during_a_build_breaks_nothing() {
    let edges = "build mid: run in\n  script = seq 9000 > mid\nbuild out: run mid\n  script = HOME=~/.cache/ran gate out && cp mid out";
    let project = manifest(edges);
    let live = Live::of(project.write("in", ""), &mut project.ninja_command("-j 1"));
    // The gate is in a tool's cache, so that it is no input of the edge.
    eventually("the gate", || project.exists("../.cache/ran/at-out"));
    project.weaver("gc").exits(3).says("locked");
    project.write("../other/weaver.toml", "[tasks]");
    project
        .sh("weaver -C ../other gc --max-size 0 --cache-dir ~/.cache/weaver | grep '1 result(s)'");
    project.write("../.cache/ran/go-out", "");
    live.wait().ok();
    project.sh("cmp mid out; weaver fsck");
    project.build("").executes(&[]);
}
