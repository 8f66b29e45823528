//! The cache never gives a wrong answer, and a restore is exact.

use crate::harness::*;

const COPY: &str = "[tasks.copy]\nrun = 'cp in out'\ninputs = ['in']\noutputs = ['out']\n";

fn built(graph: &str) -> Project {
    let project = Project::new(graph);
    project.write("in", "A").run("").ok();
    project
}

#[test]
fn an_output_made_from_mixed_input_is_never_served() {
    let project =
        Project::new(&COPY.replace("cp in out", "cat in > out; gate half; cat in >> out"));
    let live = project.write("in", "A").start("");
    project.reach("half");
    project.write("in", "B").open("half");
    live.wait().ok().says("the input `in` changed while `copy` ran");
    assert_eq!(project.record("checkpoints/copy.json")["valid"], false);
    project.write("in", "A").run("").ok().executes(&["copy"]);
    assert_eq!(project.read("out"), "AA");
}

#[test]
fn an_edit_that_is_undone_while_the_task_runs_is_still_seen() {
    for inputs in ["in", "i*"] {
        let run = "printf B > in; cp in out; printf A > in";
        let project = Project::new(&format!(
            "[tasks.t]\nrun = '{run}'\ninputs = '{inputs}'\noutputs = 'out'"
        ));
        project.write("in", "A").run("").ok().says("changed while");
        project.run("").ok().executes(&["t"]);
    }
}

#[test]
fn an_edit_while_a_task_waits_for_its_slot_is_not_cached_under_the_old_key() {
    let project = Project::new(&format!("[tasks.first]\nrun = 'gate first'\n{COPY}"));
    let live = project.write("in", "A").start("-j1");
    project.reach("first");
    project.write("in", "B").open("first");
    live.wait().ok();
    project.write("in", "A").run("").ok();
    assert_eq!(project.read("out"), "A");
}

#[test]
fn new_bytes_with_the_same_size_and_mtime_execute() {
    let project = built(COPY);
    for content in ["B", "C", "D", "E", "F"] {
        // The edit follows the run as closely as a shell can make it.
        project
            .sh(&format!("weaver run; touch -r in time; printf {content} > in; touch -r time in"));
        project.run("").ok().executes(&["copy"]);
        assert_eq!(project.read("out"), content);
    }
}

#[test]
fn touching_or_cloning_executes_nothing() {
    let (project, clone) = (built(COPY), Project::empty());
    project.sh("touch in out");
    project.run("").ok().executes(&[]);
    clone.sh(&format!("cp -R '{}/.' .", project.root.display()));
    clone.run("").ok().executes(&[]).outcome("copy", "up_to_date");
}

#[test]
fn going_back_to_an_earlier_input_restores() {
    let project = built(COPY);
    project.write("in", "B").run("").ok().executes(&["copy"]).says("input in changed");
    project.write("in", "A").run("").ok().executes(&[]).outcome("copy", "restored");
    assert_eq!(project.read("out"), "A");
    assert!(!project.exists(&project.in_run("displaced")));
}

#[test]
fn a_deleted_or_altered_output_is_restored_and_the_other_is_not_touched() {
    let project = built("[tasks.t]\nrun = 'echo 1 > a; echo 2 > b'\noutputs = ['a', 'b']");
    let stamp = || project.sh("ls -il b; touch -r b time; ls -l time");
    let before = stamp();
    project.sh("rm a");
    project.run("").ok().outcome("t", "restored");
    project.write("a", "mine").run("").ok().outcome("t", "restored").says("displaced");
    assert_eq!(
        (project.read("a"), project.read(&project.in_run("displaced/a"))),
        ("1\n".into(), "mine".into())
    );
    assert_eq!(stamp(), before);
}

#[test]
fn the_executable_bit_counts_and_is_kept() {
    let project = built(COPY);
    project.sh("chmod +x in");
    project.run("").ok().executes(&["copy"]).says("executable bit");
    project.sh("rm out; weaver run; test -x out");
}

#[test]
fn env_inputs_count_and_pass_env_does_not_and_neither_is_stored() {
    let project = Project::new(&format!("{COPY}env_inputs = ['MODE']\npass_env = ['TOKEN_*']"));
    project.write("in", "A");
    let run = |variables: &[(&str, &str)]| {
        Ran::of(project.command("run --json").envs(variables.iter().copied())).ok()
    };
    run(&[]).executes(&["copy"]);
    run(&[("MODE", "")]).executes(&["copy"]);
    run(&[("MODE", "s3cret-1"), ("TOKEN_A", "s3cret-2")])
        .executes(&["copy"])
        .says("variable MODE changed");
    run(&[("MODE", "s3cret-1"), ("TOKEN_A", "s3cret-3")]).executes(&[]);
    assert!(project.files(".weaver").iter().all(|file| !project.read(file).contains("s3cret")));
}

#[test]
fn gitignore_plays_no_part() {
    let project = Project::new(&COPY.replace("['in']", "['i*']"));
    project.write(".gitignore", "in\n").write("in", "A").run("").ok();
    project.write("in", "B").run("").ok().executes(&["copy"]);
}

#[test]
fn a_cached_reader_sees_what_an_uncached_task_wrote_in_the_same_run() {
    for declaration in ["outputs = ['in']\ncache = false", ""] {
        let project = built(&format!(
            "{COPY}deps = ['new']\n[tasks.new]\nrun = 'echo $WEAVER_RUN_ID > in'\n{declaration}"
        ));
        project.run("").ok().executes(&["new", "copy"]);
        assert_eq!(project.read("out").trim(), project.run_id());
    }
}

#[test]
fn identical_bytes_upstream_cut_the_rebuild_off() {
    let project = built(
        "[tasks.size]\nrun = 'wc -c < in > size'\ninputs = 'in'\noutputs = 'size'\n\
         [tasks.reads]\nrun = 'cp size a'\ninputs = 'size'\noutputs = 'a'\n\
         [tasks.depends]\nrun = 'cp size b'\ndeps = 'size'\noutputs = 'b'",
    );
    project.write("in", "B").run("").ok().executes(&["size"]);
    project.write("in", "BB").run("").ok().executes(&["size", "reads", "depends"]);
}

#[test]
fn normalize_hides_a_stamp_from_dependents_and_stores_exact_bytes() {
    let project = built(
        "[tasks.gen]\nrun = 'echo \"built $WEAVER_RUN_ID\" > gen; wc -c < in >> gen'\ninputs = 'in'\noutputs = 'gen'\n\
         normalize = ['^built .*']\n\
         [tasks.reads]\nrun = 'cp gen a'\ninputs = 'g*'\noutputs = 'a'\n\
         [tasks.depends]\nrun = 'cp gen b'\ndeps = 'gen'\noutputs = 'b'",
    );
    project.run("").ok().executes(&[]);
    project.write("in", "B").run("").ok().executes(&["gen"]);
    let exact = project.read("gen");
    project.sh("rm gen");
    project.run("").ok().executes(&[]);
    assert_eq!(project.read("gen"), exact);
    project.write("in", "BB").run("").ok().executes(&["gen", "reads", "depends"]);
}

#[test]
fn a_hand_written_file_in_an_output_folder_is_kept() {
    let project =
        built("[tasks.t]\nrun = 'mkdir dist; cp in dist/a'\ninputs = 'in'\noutputs = 'dist'");
    for edit in ["A", "B"] {
        let ran = project.write("dist/notes/mine", edit).write("in", edit).run("").ok();
        ran.says(&project.in_run("displaced"));
        assert_eq!(
            project.files(&project.in_run("displaced")),
            [project.in_run("displaced/dist/notes/mine")]
        );
        assert_eq!(project.sh("find dist | sort"), "dist\ndist/a\n");
    }
}

#[test]
fn a_restore_reproduces_the_tree_exactly_and_shares_no_inode_with_the_cache() {
    let project = built(
        r#"[tasks.t]
        outputs = ["d", "g/**/*.x"]
        run = '''
        mkdir -p d/empty d/sub g/deep; seq 900000 > d/sub/large; seq 9000 > d/medium; : > d/zero; echo x > g/deep/a.x
        echo '#!/bin/sh' > d/tool; chmod +x d/tool; ln -s sub/large d/link; ln -s /nowhere d/dangling; echo x > 'd/é "q"'
        '''"#,
    );
    let picture = || {
        project.sh("find d g | sort; find d g -type f -exec cksum {} + | sort; readlink d/link d/dangling; test -x d/tool")
    };
    let before = picture();
    project.sh("rm -r d g");
    project.run("").ok().outcome("t", "restored");
    assert_eq!(
        (picture(), project.sh("find d -type f -links +1")),
        (before.clone(), String::new())
    );
    project.sh("rm -r d/sub d/link; echo x > d/sub; mkdir d/link d/stray; chmod -x d/tool");
    project.run("").ok().outcome("t", "restored");
    assert_eq!(picture(), before);
}

#[test]
fn inputs_are_read_through_symlinks_and_may_lie_outside() {
    let project = Project::new(
        "[tasks.t]\nrun = 'cat src/dir/f ../outside > out'\ninputs = ['src', '../outside']\noutputs = 'out'",
    );
    project.sh("mkdir src real; echo 1 > real/f; echo 1 > ../outside; ln -s ../real src/dir; ln -s .. src/loop; ln -s gone src/no");
    project.run("").ok();
    project.run("").ok().executes(&[]);
    project.write("real/f", "2").run("").ok().executes(&["t"]).says("input src/dir/f changed");
    project.write("../outside", "2").run("").ok().executes(&["t"]);
}

#[test]
fn a_tool_counts_by_its_content() {
    let project = Project::new(
        "[tasks.t]\nrun = 'tool > out'\noutputs = 'out'\ntools = 'tool'\nenv = { PATH = 'bin:/bin:/usr/bin' }",
    );
    project.run("").exits(1).says("the tool `tool` is not on PATH");
    project.sh("mkdir bin; echo 'echo 1' > bin/tool; chmod +x bin/tool; weaver run; echo 'echo 2' > bin/tool");
    project.run("").ok().says("tool tool changed");
    assert_eq!(project.read("out"), "2\n");
}

#[test]
fn workspaces_share_a_cache_but_not_what_is_uncached() {
    let shared = tempfile::tempdir().unwrap();
    let graph = format!("{COPY}[tasks.own]\nrun = 'pwd > own'\noutputs = 'own'\ncache = false");
    let [first, second, third] = [(); 3].map(|()| Project::new(&graph));
    let flag = format!("--cache-dir {}", shared.path().display());
    for live in [first.write("in", "A").start(&flag), second.write("in", "A").start(&flag)] {
        live.wait().ok();
    }
    third.write("in", "A").run(&flag).ok().executes(&["own"]).outcome("copy", "restored");
}

#[test]
fn unstored_outputs_are_verified_in_place() {
    let project =
        built("[tasks.t]\nrun = 'seq 90000 > big'\noutputs = 'big'\nstore_outputs = false");
    assert!(project.files(".weaver/cache/blobs").is_empty());
    project.sh("rm .weaver/index");
    project.run("").ok().executes(&[]);
    project.sh("rm big");
    project.run("").ok().executes(&["t"]).says("no copy is kept");
}

#[test]
fn a_symlinked_folder_cannot_lead_outputs_out_of_the_workspace() {
    let project = Project::new("[tasks.t]\nrun = 'echo new > out/f'\noutputs = 'out/f'");
    project.write("../elsewhere/f", "precious").sh("ln -s ../elsewhere out");
    project.run("").exits(1).says("out of the workspace");
    assert_eq!(project.read("../elsewhere/f"), "precious");
}

#[test]
fn a_file_that_keep_outputs_only_found_there_is_never_deleted() {
    let project = built(
        "[tasks.t]\nrun = 'mkdir -p o; cp in o/f'\ninputs = 'in'\noutputs = 'o'\nkeep_outputs = true",
    );
    project.write("o/notes", "mine").write("in", "B").run("").ok();
    project.write("in", "C").run("").ok();
    project.write("in", "A").run("").ok().outcome("t", "restored");
    assert_eq!(project.files(&project.in_run("displaced")), [project.in_run("displaced/o/notes")]);
}
