//! Which uses of a path count, and which do not.

use super::{observed, printing, settles};
use crate::harness::*;

#[test]
fn each_kind_of_use_is_noticed_and_explained() {
    let setup = "mkdir d e bin target; touch Cargo.toml target/app; echo 1 > a; echo 2 > b; echo 3 > d/f; echo 4 > e/f; echo 5 > ~/outside; ln -s a link; ln -s d way";
    for (script, edit, explanation) in [
        ("cat a", "echo 9 > a", "a changed"),
        ("cat a || :", "rm a", "a vanished"),
        ("cat d/new 2>&1 || :", "echo 9 > d/new", "d/new appeared"),
        ("test -e x/y/z && echo there || :", "mkdir -p x/y; touch x/y/z", "x/y/z appeared"),
        ("test -x a && echo yes || :", "chmod +x a", "a changed its executable bit"),
        ("test -d b && echo yes || :", "rm b; mkdir b", "b changed"),
        ("stat -c %s a", "echo 99 > a", "a changed"),
        ("test -e a/bin || stat -c %s a a", "echo 99 > a", "a changed"),
        ("cat a/f 2>&1 || :", "rm a; mkdir a; echo 9 > a/f", "a changed"),
        ("test -e new && echo there; rm -f new", "touch new", "new appeared"),
        ("cat d/../a 2>&1 || :", "rm -r d; ln -s e/f d", "d changed"),
        ("mkdir -p target; cat target/app", "echo 9 > target/app", "target/app changed"),
        ("ls target", "touch target/lib", "target/lib appeared"),
        ("ls d", "touch d/g", "d/g appeared"),
        ("echo d/*", "mv d/f d/h", "d/f vanished"),
        ("cat link", "ln -sf b link", "link changed"),
        ("cat link", "echo 9 > a", "a changed"),
        ("readlink link", "ln -sf b link", "link changed"),
        ("cat way/f", "ln -sfn e way", "way changed"),
        ("cd d; cat ../e/f", "echo 9 > e/f", "e/f changed"),
        ("cat \"$PWD/a\"", "echo 9 > a", "a changed"),
        ("cat ~/outside", "echo 9 > ~/outside", "~/outside changed"),
        ("cat ../outside", "echo 9 > ~/outside", "../outside changed"),
        ("ln a ~/hard; cat ~/hard; rm ~/hard", "echo 9 > a", "a changed"),
        ("cp -r d copy; cat copy/f; rm -r copy", "echo 9 > d/f", "d/f changed"),
    ] {
        let project = observed(&printing(script));
        project.sh(setup);
        settles(&project, &["t"]);
        let before = project.read("out");
        project.write("unrelated", "").write("bin/unrelated", "").run("").ok().executes(&[]);
        project.sh(edit);
        project.weaver("explain t").ok().prints(&format!("  {explanation}\n"));
        settles(&project, &["t"]).says(explanation);
        assert_ne!(project.read("out"), before, "{script}");
    }
}

#[test]
fn a_program_that_comes_earlier_on_the_path_is_noticed() {
    let graph = "[tasks.direct]\nrun = 'tool direct'\noutputs = 'direct'\n[tasks.shell]\nrun = 'tool shell; :'\noutputs = 'shell'";
    let project = observed(graph);
    let install = |folder: &str| {
        project.write(&format!("../{folder}/tool"), format!("#!/bin/sh\necho {folder} > $1\n"));
        project.sh(&format!("chmod +x ../{folder}/tool"));
    };
    let run_with = |folders: &str| {
        let path = format!(
            "{}:/usr/bin:/bin",
            folders.replace('~', &project.home.path().to_string_lossy())
        );
        Ran::of(project.command("run --json").env("PATH", path)).ok()
    };
    install("second");
    run_with("~/first:~/second").executes(&["direct", "shell"]);
    run_with("~/first:~/empty:~/second").executes(&[]);
    install("third");
    run_with("~/third:~/second").executes(&["direct", "shell"]).says("PATH leads to another tool");
    install("first");
    run_with("~/first:~/second").executes(&["direct", "shell"]);
    assert_eq!([project.read("direct"), project.read("shell")], ["first\n"; 2]);
}

#[test]
fn what_is_ignored_is_not_seen_and_a_change_to_that_executes() {
    let graph = "[tasks.t]\nrun = 'cat a.log b ~/c d > out'\ninputs = ['!b']\noutputs = 'out'\nobserve = { ignore = ['**/*.log', '~/c'] }";
    let project = Project::new(graph);
    project.sh("touch a.log b ~/c d");
    settles(&project, &["t"]);
    project.sh("echo 1 | tee a.log b ~/c");
    project.run("").ok().executes(&[]);
    project.edit("weaver.toml", "'**/*.log', ", "");
    settles(&project, &["t"]).says("the way it is observed changed");
}

#[test]
fn temporary_files_and_the_kernels_folders_do_not_count() {
    let script = "t=$(mktemp); echo $$ > $t; d=$(mktemp -d -p .); cp $t $d/f; mv $d/f here; rm -r here $d; cat /proc/uptime /dev/null; mv $t ~/left";
    let project = observed(&printing(script));
    settles(&project, &["t"]);
    project.sh("rm ~/left");
    project.run("").ok().executes(&[]);
}

#[test]
fn a_leftover_is_kept_and_observed() {
    let project =
        observed(&printing("echo 1 > side; mkdir new; echo 2 > new/f; rm -rf dist; mv new dist"));
    settles(&project, &["t"]);
    for (edit, reason) in [
        ("rm side", "side, which it writes, vanished (declare it as an output, or ignore it)"),
        ("echo 3 > dist/f", "dist/f, which it writes, changed"),
    ] {
        project.sh(edit);
        settles(&project, &["t"]).says(reason);
    }
    project.weaver("clean").ok();
    assert!(project.exists("side") && !project.exists("out"));
    project.run("").ok().outcome("t", "restored");
}

#[test]
fn listings_leave_out_outputs_and_tool_caches_but_not_what_is_upstream() {
    let graph = r#"
        [tasks.before]
        run = "touch gen/$(cat name).c"
        outputs = "gen/*.c"
        [tasks.beside]
        run = "mkdir dist; cat name > dist/$(cat name); cat name > beside"
        outputs = ["dist", "beside"]
        [tasks.t]
        run = "find . -name '*.c' > build/found"
        deps = "before"
        outputs = "build/found"
    "#;
    let project = observed(graph);
    project.write("name", "a").write("src/main.c", "");
    project.run("t").ok().never_says("warning");
    project.sh("mkdir -p src/__pycache__ .pytest_cache/v; touch src/__pycache__/a.pyc");
    settles(&project, &["beside"]);
    project.sh("rm -r build dist .pytest_cache");
    project.run("").ok().executes(&[]);
    project.write("name", "b");
    settles(&project, &["before", "beside", "t"]);
    assert!(project.read("build/found").contains("gen/b.c"));
}

#[test]
fn a_declared_output_in_a_tools_cache_and_git_are_seen() {
    let graph = r#"
        [tasks.first]
        run = "cp source node_modules/.cache/made"
        outputs = "node_modules/.cache/made"
        [tasks.between]
        run = "touch between"
        deps = "first"
        outputs = "between"
        [tasks.t]
        run = "cat node_modules/.cache/made .git/HEAD > out"
        deps = "between"
        outputs = "out"
    "#;
    let project = observed(graph);
    project.write("source", "1").write(".git/HEAD", "a");
    settles(&project, &["between", "first", "t"]);
    settles_after(&project, "echo 2 > source", &["between", "first", "t"]);
    settles_after(&project, "echo b > .git/HEAD", &["t"]);
}

#[track_caller]
fn settles_after(project: &Project, edit: &str, names: &[&str]) {
    project.sh(edit);
    settles(project, names);
}

#[test]
fn reading_an_output_without_an_edge_is_reported_and_not_cached() {
    let graph = "[tasks.a]\nrun = 'echo 1 > a'\noutputs = 'a'\n[tasks.z]\nrun = ':'\ncache = true\n[tasks.b]\nrun = 'cat a > b'\noutputs = 'b'\ndeps = ['z']\n";
    let project = observed(graph);
    let warning = "`b` read `a`, an output of `a`, without running after it";
    project.run("b").exits(1).says(warning).says(r#"deps = ["z", "a"]"#);
    project.run("a").ok();
    for _ in 0..2 {
        project
            .run("b")
            .ok()
            .executes(&["b"])
            .says(&format!("{warning}, so its result is not cached"));
    }
    project.edit("weaver.toml", "deps = ['z']", r#"deps = ["z", "a"]"#);
    settles(&project, &["b"]);
}

#[test]
fn a_source_that_becomes_an_unordered_output_no_longer_holds() {
    let project = observed(&printing("cat data"));
    project.write("data", "1\n");
    settles(&project, &["t"]);
    project.write(
        "weaver.toml",
        project.read("weaver.toml") + "[tasks.make]\nrun = 'echo 1 > data'\noutputs = 'data'",
    );
    project.run("t").ok().executes(&["t"]).says("data is now another task's output");
}

#[test]
fn writing_another_tasks_output_is_reported_and_not_cached() {
    let graph = "[tasks.a]\nrun = 'mkdir a; touch a/f'\noutputs = 'a'\n[tasks.b]\nrun = 'mkdir -p a; touch b; echo x >> a/f'\noutputs = 'b'\ndeps = 'a'";
    let project = observed(graph);
    for _ in 0..2 {
        project
            .run("")
            .ok()
            .outcome("b", "executed")
            .says("`b` wrote `a/f`, an output of `a`, so its result is not cached");
    }
    project.edit("weaver.toml", "; echo x >> a/f", "").write("a/f", "");
    settles(&project, &["b"]);
}

#[test]
fn an_edit_during_the_command_is_never_cached_as_if_it_had_been_read() {
    for (script, edit, undo) in [
        ("cat a; gate g", "echo 2 > a", "echo 1 > a"),
        ("cat a; gate g; cat a", "echo 2 > a", "echo 1 > a"),
        ("ls d; gate g", "touch d/new", "rm d/new"),
        ("cat b 2>&1 || :; gate g", "echo 2 > b", "rm b"),
        ("cat b 2>&1 || :; gate g; cat b 2>&1 || :", "echo 2 > b", "rm b"),
        ("cat link; gate g", "ln -sf other link", "ln -sf a link"),
    ] {
        let project = observed(&printing(script));
        project.sh("mkdir d; echo 1 > a; echo 3 > other; ln -s a link");
        let live = project.start("");
        project.reach("g");
        project.sh(edit);
        project.open("g");
        live.wait().ok();
        for change in [":", undo] {
            project.sh(change);
            project.run("").ok();
            assert_eq!(project.read("out"), project.sh(script), "{script}, after {change}");
        }
    }
}

#[test]
fn odd_names_are_observed_as_they_are() {
    let project = observed(&printing("cat in/*"));
    let files = r#"'in/a b' 'in/*' "in/$(printf 'new\nline')" "in/$(printf '\377')""#;
    project.sh(&format!("mkdir in; touch {files}"));
    settles(&project, &["t"]);
    for number in 1..=4 {
        settles_after(&project, &format!("set -- {files}; echo x > \"${number}\""), &["t"]);
    }
}

#[test]
fn a_source_that_looks_like_an_items_output_is_in_a_listing() {
    let batch = "[tasks.b]\nforeach = { n = { file = 'names.txt' } }\nrun = 'touch data/{{n}}.csv'\noutputs = 'data/{{n}}.csv'";
    let project = observed(&(printing("cat data/raw_*.csv") + batch));
    project.write("names.txt", "a\nb\n").write("data/raw_1.csv", "1");
    settles(&project, &["b[n=a]", "b[n=b]", "t"]);
    project.write("data/raw_2.csv", "2");
    settles(&project, &["t"]);
    assert_eq!(project.read("out"), "12");
}

#[test]
fn an_observed_task_waits_for_an_editor_and_does_not_pull_it_in() {
    let project = observed(
        &(printing("cat source") + "[tasks.format]\nrun = 'cp style source'\nmodifies = 'source'"),
    );
    project.write("source", "a").write("style", "b").run("t").ok().executes(&["t"]);
    for style in ["b", "c"] {
        project.write("style", style).run("-j1").ok().never_says("warning");
        assert_eq!(project.read("out"), style);
    }
}

#[test]
fn an_output_behind_a_barrier_counts_as_ordered() {
    let readers: String = (0..70)
        .map(|n| format!("[tasks.r{n}]\nrun = 'cat a'\ndeps = 'all'\ncache = true\n"))
        .collect();
    let makers = "[tasks.a]\nrun = 'touch a'\noutputs = 'a'\n[tasks.b]\nrun = 'touch b'\noutputs = 'b'\n[tasks.all]\ndeps = 'a'\n";
    let project = observed(&format!("{makers}{readers}"));
    project.run("").ok().says("72 executed").never_says("warning");
    project
        .edit("weaver.toml", "'cat a'", "'cat b'")
        .run("r0")
        .ok()
        .says("read `b`, an output of `b`");
}
