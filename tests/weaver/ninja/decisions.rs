//! What runs, what is restored, and what is left alone.

use super::*;

const CHAIN: &str = "build mid: run in\n  script = head -n 1 in > mid\nbuild out: cat mid";

#[test]
fn touching_or_going_back_runs_nothing() {
    let project = manifest(CHAIN);
    project.write("in", "one\n").settles(&["mid", "out"]);
    project.tick().write("in", "one\n").build("").executes(&[]).prints("no work to do");
    project.write("in", "one\nmore\n").settles(&["mid"]).says("input in changed");
    project.write("in", "two\n").settles(&["mid", "out"]);
    project.write("in", "one\n").settles(&[]).prints("[2/2]");
    assert_eq!(project.read("out"), "one\n");
    project.edit("build.ninja", "-n 1", "-n 2").settles(&["mid"]).says("the command changed");
}

#[test]
fn the_cache_outlives_the_build_folder() {
    let project = manifest(CHAIN);
    project.write("in", "1\n").settles(&["mid", "out"]);
    project.start_over("mid out").settles(&[]);
    assert!(project.exists("../.cache/weaver/results"));

    for (name, folder) in [("XDG_CACHE_HOME", "../xdg/weaver"), ("WEAVER_CACHE_DIR", "../xdg")] {
        let project = manifest(CHAIN);
        let value = project.home.path().join("xdg");
        let project = project.with(name, value.display());
        project.write("in", "1\n").settles(&["mid", "out"]);
        project.start_over("mid out").settles(&[]);
        assert!(
            project.exists(&format!("{folder}/results")) && !project.exists("../.cache/weaver")
        );
    }
}

#[test]
fn without_a_home_the_cache_is_the_build_folders() {
    let project = manifest("rule copy\n  command = cp $in $out\nbuild out: copy in")
        .with("HOME", "/nonexistent");
    project.write("in", "1").ninja("").ok();
    project.sh("rm out");
    project.ninja("-d stats").ok().prints("1 restored");
    assert!(project.exists(".weaver/cache/results"));
}

#[test]
fn a_hit_replays_the_commands_output() {
    let project = manifest(
        "build out: run\n  description = GEN\n  script = echo said; echo warned >&2; echo 1 > out",
    );
    let first = project.settles(&["out"]).stdout;
    assert_eq!(first, "[1/1] GEN\nsaid\nwarned\n");
    assert_eq!(project.start_over("out").settles(&[]).stdout, first);
}

#[test]
fn an_output_that_was_changed_by_hand_is_put_right() {
    let project = manifest(CHAIN);
    project.write("in", "1\n").settles(&["mid", "out"]);
    project.write("mid", "half").settles(&[]);
    assert_eq!(project.read("mid"), "1\n");
}

#[test]
fn console_generator_and_always_dirty_edges_are_never_restored() {
    let project = manifest(
        "build console: run\n  pool = console\n  script = echo 1 > console
build generated: run\n  generator = 1\n  script = echo 1 > generated
build always: phony
build forced: run | always\n  script = echo 1 > forced",
    );
    let all = ["console", "generated", "forced"];
    project.build("").executes(&all);
    project.build("").executes(&["forced"]);
    project.start_over("console generated forced").build("").executes(&all);
}

#[test]
fn an_output_may_lie_anywhere() {
    let project = manifest(
        "build ../outside/out: cat in\nbuild folder: run\n  script = mkdir -p folder/sub && echo 1 > folder/sub/file",
    );
    project.write("in", "1").settles(&["../outside/out", "folder"]);
    project.tick().write("in", "1").settles(&[]);
    project.start_over("../outside folder").settles(&["../outside/out"]);
    assert_eq!(project.read("folder/sub/file"), "1\n");
    project
        .write("../outside/out", "2")
        .settles(&["../outside/out"])
        .says("is outside the build folder");
}

#[test]
fn an_output_that_is_spelled_through_a_symlink_to_the_build_folder_is_cached() {
    let project = manifest("");
    project.sh(
        "ln -s 'work space' ../link; echo \"build out | $HOME/link/out: cat in\" >> build.ninja",
    );
    project.write("in", "1").settles(&["out"]);
    project.start_over("out").settles(&[]);
}

#[test]
fn a_stamp_runs_again_when_what_it_follows_from_changes_though_its_input_has_the_same_bytes() {
    let project = manifest(
        "build library: cat source\nbuild program: run library\n  script = echo loads > program\nbuild tested: stamp program",
    );
    project.write("source", "1").settles(&["library", "program", "tested"]);
    project.write("source", "2").settles(&["library", "program", "tested"]);
    project.write("source", "1").settles(&["tested"]).says("an edge upstream has another result");
}

#[test]
fn a_stamp_runs_again_when_its_command_goes_back() {
    let project = manifest(
        "build done: run\n  restat = 1\n  script = echo one > ../setting && { test -e done || touch done; }",
    );
    project.settles(&["done"]);
    project.edit("build.ninja", "echo one", "echo two").settles(&["done"]);
    project.edit("build.ninja", "echo two", "echo one").settles(&["done"]);
    assert_eq!(project.read("../setting"), "one\n");
}

#[test]
fn restat_spares_the_stamp_after_an_output_that_stayed() {
    let project = manifest(
        "build mid: run in\n  restat = 1\n  script = head -n 1 in > new && { cmp -s new mid || cp new mid; } && rm new\nbuild done: stamp mid",
    );
    project.write("in", "1\n").settles(&["mid", "done"]);
    project.write("in", "1\n2\n").settles(&["mid"]);
}

#[test]
fn edges_that_change_each_others_files_come_to_rest() {
    for stripping in ["touch stripped", "echo 1 > stripped"] {
        let project = manifest(&format!(
            "build program: cat source\nbuild stripped: run program\n  restat = 1\n  script = sed -i s/debug// program && {stripping}"
        ));
        project.write("source", "one debug\n").settles(&["program", "stripped"]);
        project.write("source", "two debug\n").settles(&["program", "stripped"]);
        project.write("source", "one debug\n").settles(&["stripped"]);
        assert_eq!(project.read("program"), "one \n");
    }
    for write in [">", ">>"] {
        let edge = |name, after| {
            format!(
                "build {name}: run {after}\n  script = echo {name} {write} shared && echo 1 > {name}\n"
            )
        };
        let project = manifest(&(edge("a", "") + &edge("b", "a")));
        project.settles(&["a", "b"]);
        let clean = project.read("shared");
        project.start_over("a b shared").ninja("").ok();
        project.settles(&[]);
        assert_eq!(project.read("shared"), clean);
    }
}

/// Unpack, patch, build. The patch is a stamp that is traced, one that is not, or has content.
#[test]
fn a_patch_to_a_side_file_stays_and_is_applied_again_when_that_is_made_anew() {
    for (last, pool) in
        [("touch patched", ""), ("touch patched", "console"), ("echo done > patched", "")]
    {
        let project = manifest(&format!(
            "build unpacked: run in\n  script = cp in source && echo done > unpacked
build patched: run unpacked\n  script = sed -i s/wrong/right/ source && {last}\n  pool = {pool}
build program: run patched\n  script = cp source program"
        ));
        project.write("in", "wrong 1").settles(&["unpacked", "patched", "program"]);
        project.write("in", "wrong 2").settles(&["unpacked", "patched", "program"]);
        assert_eq!(project.read("program"), "right 2");
        project.sh("rm source");
        project.settles(&["patched"]).says("a file that it changes has been made anew");
        assert_eq!(project.read("source"), "right 2");
    }
}

#[test]
fn a_restore_takes_away_the_side_files_that_only_the_last_result_had() {
    let project = manifest(
        "build listed: run names\n  script = rm -rf made && mkdir made && for name in $$(cat names); do echo $$name > made/$$name; done && echo 1 > listed
build joined: run listed\n  script = cat made/* > joined",
    );
    project.write("names", "a").settles(&["listed", "joined"]);
    project.write("names", "a b").settles(&["listed", "joined"]);
    project.write("names", "a").settles(&[]);
    assert_eq!(
        (project.files("made"), project.read("joined")),
        (vec!["made/a".into()], "a\n".into())
    );
}

#[test]
fn a_side_file_that_a_person_has_edited_is_left_to_the_command() {
    let project = manifest(
        "build out: run\n  script = test -e settings || echo default > settings; cp settings out",
    );
    project.settles(&["out"]);
    project.tick().write("settings", "mine").settles(&["out"]);
    assert_eq!((project.read("settings"), project.read("out")), ("mine".into(), "mine".into()));
    // It is the person's from then on, and the first result is not restored over it.
    project.edit("build.ninja", "cp settings", "cp -f settings").settles(&["out"]);
    project.sh("rm out");
    project.edit("build.ninja", "cp -f", "cp").ninja("").ok();
    assert_eq!((project.read("settings"), project.read("out")), ("mine".into(), "mine".into()));
}

#[test]
fn a_command_that_reads_the_whole_build_folder_comes_to_rest() {
    let project = manifest(
        "build copy: cat in\nbuild found: run copy\n  script = grep -rl needle . > ../found; mv ../found found",
    );
    project.write("in", "needle").settles(&["copy", "found"]);
}

#[test]
fn a_hard_link_is_not_restored_as_a_copy() {
    let project = manifest("build link: run in\n  script = ln -f in link");
    project.write("in", "1").settles(&["link"]);
    project.write("in", "2").settles(&["link"]);
    project.start_over("link").settles(&["link"]).says("link is a hard link");
}

#[test]
fn a_failed_attempt_ends_a_result_that_holds_in_place() {
    let project = manifest(
        "build out: run in\n  script = cp in ../installed && grep -q good in && echo 1 > out",
    );
    project.write("in", "good").settles(&["out"]);
    project.write("in", "bad").ninja("").exits(1);
    project.write("in", "good").settles(&["out"]).says("it did not finish when it last ran");
    assert_eq!(project.read("../installed"), "good");
}

#[test]
fn an_unrelated_output_that_appears_runs_nothing_again_and_prevents_a_restore() {
    let project = manifest(
        "build out: run\n  script = cat made > out || echo none > out\nbuild made: cat in",
    );
    project.write("in", "1").build("out").executes(&["out"]);
    project.settles(&["made"]);
    project.sh("rm out");
    project.settles(&["out"]).says("made appeared");
}

#[test]
fn a_generated_header_that_only_a_depfile_names_is_built_first_from_then_on() {
    let project = manifest("build made.h: cat made.in\nbuild a.o: cc a.c\ndefault a.o");
    project
        .write("made.in", "int one;")
        .write("a.c", "#include \"made.h\"\n")
        .build("made.h")
        .executes(&["made.h"]);
    project.settles(&["a.o"]);
    assert_eq!(project.write("made.in", "int two;").build("").executed, ["made.h", "a.o"]);
    // A restored object teaches the same.
    project.start_over("a.o").settles(&[]);
    assert_eq!(project.write("made.in", "int three;").build("").executed, ["made.h", "a.o"]);
    project.write("a.c", "int none;").settles(&["a.o"]);
    project.write("made.in", "int four;").settles(&[]);
}

#[test]
fn a_generated_file_that_only_the_trace_shows_gives_an_order_and_is_not_pulled_in() {
    let project = manifest("build out: run\n  script = cat made > out\nbuild made: cat in");
    project.write("in", "1").build("made").executes(&["made"]);
    project.settles(&["out"]);
    project.write("in", "2").build("out").executes(&[]);
    assert_eq!(project.build("-j 1").executed, ["made", "out"]);
    // The manifest may turn the order around.
    project.edit("build.ninja", "cat in\n", "cat in || out\n").settles(&[]);
}

#[test]
fn an_input_that_changes_under_its_command_runs_that_again() {
    for last in ["cp read out", "touch out"] {
        let project =
            manifest(&format!("build out: run in\n  script = cp in read && gate read && {last}"));
        project.write("in", "1");
        let live = Live::of(&project, &mut project.ninja_command(""));
        project.reach("read");
        project.tick().write("in", "2").open("read");
        live.wait().ok().says("changed while `out` was being built");
        project.settles(&["out"]);
        assert_eq!(project.read("read"), "2");
    }
}

#[test]
fn sources_in_the_users_cache_folder_count() {
    let project = manifest(
        "build out: run\n  script = mkdir -p ~/.cache/downloads/__pycache__ && cat ~/.cache/downloads/source > out",
    );
    project.write("../.cache/downloads/source", "1").settles(&["out"]);
    project.write("../.cache/downloads/source", "2").settles(&["out"]);
}

/// The outer weaver traces the inner, which therefore cannot trace.
#[test]
fn without_a_tracer_only_plain_compiles_are_cached() {
    let project = manifest(
        "rule compile\n  command = ./cc $flags -MD -MF $out.d -c $in -o $out\n  depfile = $out.d\n  deps = gcc
build a.o: compile a.c\nbuild split.o: compile a.c\n  flags = -g -gsplit-dwarf\nbuild joined: cat a.o",
    );
    project
        .write("cc", "#!/bin/sh\nfor last; do :; done\nran $last && exec cc \"$@\"\n")
        .sh("chmod +x cc");
    project.write("a.c", "#include \"a.h\"\n").write("a.h", "int one;");
    project.write(
        "../outer/weaver.toml",
        "[tasks.t]\nrun = \"ninja -d explain -C '../work space'\"\nobserve = true",
    );
    let build = || project.built_by(&mut project.command("-C ../outer run"));
    build().executes(&["a.o", "split.o", "joined"]);
    build().executes(&[]);
    project.start_over("a.o split.o joined");
    build().executes(&["split.o", "joined"]);
    project.write("a.h", "int two;");
    build().executes(&["a.o", "split.o", "joined"]);
    project.edit("cc", "done", "done; :");
    build().executes(&["a.o", "joined"]);
    project.tick().write("a.h", "int two;");
    build().executes(&["split.o"]);
}
