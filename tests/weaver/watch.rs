//! `weaver watch`: what starts a run and what does not, and what it survives.

use crate::harness::*;
use crate::services::SERVER;

const GRAPH: &str = r#"
    [tasks.bundle]
    run = "mark; gate bundle; find src -name '*.js' | sort | xargs cat > bundle.txt"
    inputs = ["src/**/*.js"]
    outputs = ["bundle.txt"]
"#;

pub fn project(more: &str) -> Project {
    let project = Project::new(&format!("{GRAPH}{more}"));
    project.write("src/a.js", "a").write("server.sh", SERVER).open("bundle");
    project
}

#[test]
fn every_kind_of_change_ends_in_the_right_outputs_with_events_and_by_polling() {
    for arguments in ["", "--poll"] {
        let project = project("");
        let mut watch = project.watch(arguments);
        for (change, bundle) in [
            ("printf b > src/a.js", "b"),
            ("printf c > src/.a.tmp; mv src/.a.tmp src/a.js", "c"),
            ("mkdir -p ~/new/deep; printf d > ~/new/deep/d.js; mv ~/new src/new", "cd"),
            ("printf e > src/new/deep/d.js", "ce"),
            ("rm -r src/new; mkdir -p src/new/deep; printf f > src/new/deep/d.js", "cf"),
            ("printf g > src/new/deep/d.js", "cg"),
            ("mv src ~/old; mkdir src; printf h > src/h.js", "h"),
            ("printf i > ~/real.js; ln -s ~/real.js src/link.js", "hi"),
            ("printf j > ~/real.js", "hj"),
            ("rm src/h.js", "j"),
        ] {
            project.sh(change);
            project.comes_to_hold("bundle.txt", bundle);
        }
        let runs = watch.goes_quiet();
        project.sh("touch ~/real.js; echo x > src/notes.txt; echo x > README; mkdir src/empty");
        assert_eq!(watch.goes_quiet(), runs);
        project.write("src/empty/k.js", "k").comes_to_hold("bundle.txt", "kj");
        watch.goes_quiet();
        let ran = watch.interrupt().ok();
        assert_eq!(
            ran.stderr.matches("polling for changes").count(),
            arguments.len().min(1),
            "{ran}"
        );
    }
}

#[test]
fn a_burst_of_saves_makes_one_run() {
    let project = project("");
    let mut watch = project.watch("");
    // Stopped, weaver cannot take a slow moment of this test for the burst's end.
    watch.pause();
    for number in 0..50 {
        project.write(&format!("src/{}.js", number % 5), number.to_string());
    }
    watch.signal(Signal::CONT);
    project.comes_to_hold("bundle.txt", "4546474849a");
    assert_eq!(watch.goes_quiet(), 2);
}

#[cfg(target_os = "linux")]
#[test]
fn a_full_queue_of_events_loses_no_change() {
    let project = project("");
    let watch = project.watch("");
    let limit = std::fs::read_to_string("/proc/sys/fs/inotify/max_queued_events").unwrap();
    let noise =
        ["src/x.log", "src/y.log"].map(|name| std::fs::File::create(project.path(name)).unwrap());
    watch.pause();
    for number in 0..=limit.trim().parse::<usize>().unwrap() {
        std::io::Write::write_all(&mut &noise[number % 2], b"x").unwrap();
    }
    project.write("src/a.js", "unheard");
    watch.signal(Signal::CONT);
    project.comes_to_hold("bundle.txt", "unheard");
}

#[test]
fn an_edit_during_a_run_starts_another_even_if_it_was_undone() {
    let project = Project::new(
        "[tasks.copy]\nrun = 'gate before; cp in out; gate after; ! grep -q bad out'\ninputs = ['in']\noutputs = ['out']",
    );
    let mut watch = project.write("in", "0").open("before").open("after").watch("");
    for (saved, meanwhile, at_last) in [("1", "2", "3"), ("4", "5", "4"), ("6", "bad", "6")] {
        project.sh("rm ~/go-* ~/at-*");
        project.write("in", saved).reach("before");
        project.write("in", meanwhile).open("before").reach("after");
        project.write("in", at_last).open("after");
        project.comes_to_hold("out", at_last);
        watch.goes_quiet();
    }
}

#[test]
fn edits_during_run_after_run_are_not_taken_for_the_writing_of_a_task_that_has_written_none() {
    let project = Project::new(
        "[tasks.slow]\nrun = 'n=$(cat b); gate $(cat a)$n; printf $n > out'\ninputs = ['a', 'b']\noutputs = ['out']",
    );
    let mut watch = project.write("a", "x").write("b", "0").open("x0").watch("");
    project.write("a", "y");
    for number in 0..6 {
        project.reach(&format!("y{number}"));
        project.write("b", (number + 1).to_string()).open(&format!("y{number}"));
    }
    project.open("y6").comes_to_hold("out", "6");
    watch.goes_quiet();
    watch.interrupt().ok().never_says("own writing");
}

#[test]
fn it_survives_a_failure_a_bad_graph_and_a_missing_input() {
    let project = project(
        "[tasks.check]\nrun = '! grep -q bad bundle.txt; cat extra > checked'\ninputs = ['bundle.txt', 'extra']\noutputs = ['checked']",
    );
    let mut watch = project.watch("");
    watch.so_far().says("extra").never_says("to go on");
    project.write("extra", "1").comes_to_hold("checked", "1");

    project.edit("weaver.toml", "[tasks.check]", "[tasks.check");
    watch.until(1, "weaver.toml:");
    project.write("extra", "2").edit("weaver.toml", "[tasks.check", "[tasks.check]");
    project.comes_to_hold("checked", "2");

    project.write("weaver.toml", format!("include = ['more/weaver.toml']\n{GRAPH}"));
    watch.until(1, "does not exist");
    project
        .write("more/weaver.toml", "tasks.t = { run = 'printf 1 > o', outputs = ['o'] }")
        .comes_to_hold("more/o", "1");
    project.edit("more/weaver.toml", "printf 1", "printf 2").comes_to_hold("more/o", "2");
    watch.goes_quiet();
    watch.interrupt().ok();

    project.weaver("watch bundel").exits(2).says("did you mean `bundle`?");
    project.weaver("watch --dry-run").exits(2);
}

#[test]
fn all_that_a_graph_or_a_key_is_made_from_is_watched() {
    let project = Project::new(
        r#"
        include = ["tools/*/weaver.toml"]
        params = "params.json"
        [tasks.show]
        run = 'printf "{{params.p}} $FROM_FILE" > shown'
        env_file = ".env"
        outputs = ["shown"]
        [tasks.by_glob]
        foreach = { f = { glob = "data/*.txt" } }
        run = "mark {{f}}"
        cache = true
        [tasks.by_list]
        foreach = { n = { file = "list.txt" } }
        run = "cp in/{{n}} out/{{n}}"
        inputs = ["in/{{n}}"]
        outputs = ["out/{{n}}"]
        [tasks.tracked]
        run = "cat lib/* > all"
        inputs = [{ git = "lib" }]
        outputs = ["all"]
        "#,
    );
    project
        .write("params.json", r#"{"p": 1}"#)
        .write(".env", "FROM_FILE=a")
        .write("list.txt", "x\n");
    project.write("in/x", "x").write("in/y", "y").write("data/1.txt", "").write("lib/a", "a");
    project.write(".gitignore", ".*.swp\n").sh("git init -q");
    let mut watch = project.watch("");
    project.write("params.json", r#"{"p": 2}"#).comes_to_hold("shown", "2 a");
    project.write(".env", "FROM_FILE=b").comes_to_hold("shown", "2 b");
    project.write("list.txt", "x\ny\n").comes_to_hold("out/y", "y");
    project.write("in/y", "z").comes_to_hold("out/y", "z");
    project.write("lib/b", "b").comes_to_hold("all", "ab");
    project
        .write("tools/new/weaver.toml", "tasks.t = { run = 'printf 1 > o', outputs = ['o'] }")
        .comes_to_hold("tools/new/o", "1");
    project.write("data/2.txt", "");
    eventually("the new item", || project.count("data/2.txt") == 1);
    let runs = watch.goes_quiet();
    project.write("lib/.a.swp", "");
    assert_eq!(watch.goes_quiet(), runs);
}

#[cfg(all(target_os = "linux", any(target_arch = "x86_64", target_arch = "aarch64")))]
#[test]
fn observed_inputs_are_watched_also_those_of_a_command_that_failed() {
    let project = Project::new(
        "[tasks.t]\nrun = 'date +%N > scratch.log; cat $(cat pointer) parts/* > out'\noutputs = ['out']\nobserve = true",
    );
    let mut watch = project.write("pointer", "a").write("parts/1", "1").watch("");
    project.write("a", "a").comes_to_hold("out", "a1");
    project.write("a", "A").comes_to_hold("out", "A1");
    project.write("parts/2", "2").comes_to_hold("out", "A12");
    let runs = watch.goes_quiet();
    project.write("pointer", "lib/b");
    watch.until(runs + 1, "run_finished");
    project.write("lib/b", "b").comes_to_hold("out", "b12");
    let runs = watch.goes_quiet();
    project.write("a", "no longer read");
    assert_eq!(watch.goes_quiet(), runs);
}

#[test]
fn the_writes_of_tasks_start_no_run() {
    let project = Project::new(
        r#"
        [tasks.format]
        run = "sed -i s/bad/good/ src/a.txt"
        modifies = ["src/a.txt"]
        [tasks.stamp]
        run = "date +%N$$ > src/stamp.txt"
        [tasks.build]
        run = "cp src/a.txt src/built.txt"
        inputs = ["src"]
        outputs = ["src/built.txt"]
        deps = ["stamp"]
        "#,
    );
    let mut watch = project.write("src/a.txt", "bad").watch("");
    assert_eq!(watch.goes_quiet(), 1);
    project.write("src/a.txt", "bad 2").comes_to_hold("src/built.txt", "good 2");
    assert_eq!(watch.goes_quiet(), 2);
}

#[test]
fn a_task_that_writes_its_own_input_does_not_run_for_ever() {
    let project = Project::new(
        "[tasks.t]\nrun = 'echo x >> src/t.log; cp src/a out'\ninputs = ['src']\noutputs = ['out']",
    );
    let mut watch = project.write("src/a", "1").watch("");
    assert_eq!(watch.goes_quiet(), 3);
    watch.so_far().says("src/t.log changed during several runs in a row");
    project.write("src/a", "2").comes_to_hold("out", "2");
    assert_eq!(watch.goes_quiet(), 4);
}

#[test]
fn it_holds_the_lock_only_during_a_run_and_waits_for_another_holder() {
    let project = project("[tasks.other]\nrun = 'gate other'");
    let mut watch = project.watch("bundle");
    let other = project.start("other");
    project.reach("other");
    project.write("src/a.js", "b");
    watch.until(1, "; waiting");
    project.open("other");
    other.wait().ok();
    project.comes_to_hold("bundle.txt", "b");
}

#[test]
fn a_task_that_is_not_idempotent_starts_only_if_it_is_named_and_then_once() {
    let project = project("[tasks.deploy]\nrun = 'mark'\ndeps = ['bundle']\nidempotent = false");
    for (targets, deployed) in [("", 0), ("deploy", 1)] {
        let mut watch = project.watch(targets);
        project.write("src/a.js", format!("for {targets}"));
        watch.until(2, "run_finished");
        watch.goes_quiet();
        watch.interrupt().ok().says("`weaver run deploy` does");
        assert_eq!(project.count("deploy"), deployed);
    }
}

#[cfg(target_os = "linux")]
#[test]
fn many_saves_neither_fill_the_state_folder_nor_grow_the_process() {
    let project = Project::new(
        "[tasks.big]\nrun = '{ cat in; seq 5000; } > big'\ninputs = ['in']\noutputs = ['big']\nobserve = true\n\
         [tasks.check]\nrun = 'grep -q 0$ in'\ninputs = ['in']\n[retention]\nkeep_runs = 5",
    );
    let mut watch = project.write("in", "first").watch("");
    let pid = watch.pid();
    let mut measure_after = |saves: std::ops::Range<usize>| {
        for number in saves {
            let runs = watch.so_far().stdout.matches("run_finished").count();
            project.write("in", format!("{number}\n"));
            watch.until(runs + 1, "run_finished");
        }
        watch.goes_quiet();
        let counts = project.sh(&format!(
            "ls /proc/{pid}/fd | wc -l; ls /proc/{pid}/task | wc -l; pgrep -cP {pid} || true"
        ));
        (project.files(".weaver").len(), counts)
    };
    let (files, counts) = measure_after(0..32);
    let (later_files, later_counts) = measure_after(32..96);
    assert!(later_files <= files + 16, "{files} files, and then {later_files}");
    assert_eq!(later_counts, counts, "descriptors, threads and children");
    // The latest results are still there.
    project.write("in", "94\n");
    watch.goes_quiet();
    assert_eq!(
        watch
            .so_far()
            .events("task_finished")
            .iter()
            .filter(|it| it["outcome"] == "restored")
            .count(),
        1
    );
}

#[test]
fn a_file_that_was_there_for_a_part_of_the_run_only_leaves_no_trace() {
    let project = Project::new(
        "[tasks.first]\nrun = 'gate first'\ninputs = ['seed']\n\
         [tasks.all]\nrun = 'cat src/* > all'\ninputs = ['src']\noutputs = ['all']\ndeps = ['first']\n\
         [tasks.last]\nrun = 'gate last'\ninputs = ['all']",
    );
    project.write("seed", "").write("src/a", "a");
    let _watch = Live::of(&project, &mut project.command("watch"));
    project.reach("first");
    project.write("src/b", "b").open("first").reach("last");
    assert_eq!(project.read("all"), "ab");
    project.sh("rm src/b");
    project.open("last").comes_to_hold("all", "a");
}

#[test]
fn a_links_missing_target_the_ignore_rules_above_and_a_failures_depfile_are_watched() {
    let project = Project::new(
        r#"
        [tasks.linked]
        run = "cat link > linked"
        inputs = ["link"]
        outputs = ["linked"]
        [tasks.tracked]
        run = "mark"
        inputs = [{ git = "lib" }]
        [tasks.compile]
        run = "echo 'o: lib/header' > o.d; grep good lib/header > o"
        depfile = "o.d"
        outputs = ["o"]
        "#,
    );
    project.write(".gitignore", "header\n").write("lib/header", "bad").write("lib/a", "");
    project.sh("git init -q; mkdir real; ln -s real/file link");
    let mut watch = project.watch("");
    project.write("real/file", "1").comes_to_hold("linked", "1");
    watch.goes_quiet();
    project.write("lib/header", "good\n").comes_to_hold("o", "good\n");
    watch.goes_quiet();
    project.write(".gitignore", "");
    eventually("a run for the file that git now shows", || project.count("tracked") == 2);
}

#[cfg(target_os = "linux")]
#[test]
fn a_file_that_cannot_be_read_fails_one_run_and_no_more() {
    let project = project("");
    // Not even root can read this.
    project.sh("ln -s /proc/self/mem src/unreadable.js");
    let mut watch = project.watch("");
    assert_eq!(watch.goes_quiet(), 1);
    project.sh("rm src/unreadable.js");
    project.comes_to_hold("bundle.txt", "a");
}

#[test]
fn an_open_editor_starts_no_run_and_a_warning_is_shown_once() {
    let project =
        Project::new("[tasks.t]\nrun = 'sh tool.sh'\ninputs = ['src']\noutputs = ['out']");
    let mut watch = project.write("tool.sh", "ls -A src > out").write("src/a", "").watch("");
    project.write("src/.a.swp", "");
    assert_eq!(watch.goes_quiet(), 1);
    project.write("src/a", "saved").comes_to_hold("out", ".a.swp\na\n");
    project.sh("rm src/.a.swp");
    project.comes_to_hold("out", "a\n");
    assert_eq!(watch.so_far().stderr.matches("names `tool.sh`").count(), 1);
}

#[test]
fn mending_a_failure_under_a_watch_does_not_make_the_next_run_repeat_a_finished_step() {
    let project = Project::new(
        "[tasks.send]\nrun = 'mark'\nidempotent = false\n[tasks.check]\nrun = 'grep good in'\ninputs = ['in']\ndeps = ['send']",
    );
    project.write("in", "bad").run("").exits(1);
    let mut watch = project.watch("");
    project.write("in", "worse");
    watch.until(2, "run_finished");
    watch.goes_quiet();
    watch.interrupt().ok();
    project.write("in", "good").run("").ok().executes(&["check"]);
    assert_eq!(project.count("send"), 1);
}

#[test]
#[cfg(target_os = "linux")]
fn an_editors_swap_file_is_nothing_to_an_observed_listing() {
    let project =
        Project::new("tasks.t = { run = 'cat src/* > out', outputs = 'out', observe = true }");
    let mut watch = project.write("src/a", "a").watch("");
    project.write("src/.a.swp", "").write("src/.#a", "");
    assert_eq!(watch.goes_quiet(), 1);
    project.write("src/b", "b").comes_to_hold("out", "ab");
}
