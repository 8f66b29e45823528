//! `{ git = DIR }`, beside git itself.

use crate::harness::*;

const COMMIT: &str = "git -c user.name=t -c user.email=t@example.com commit -qm t";

fn checkout(graph: &str) -> Project {
    let project = Project::new(graph);
    project.sh("git init -q");
    project
}

/// The files whose edit makes `t` execute.
fn counted(project: &Project, candidates: &[&str]) -> Vec<String> {
    project.run("t").ok();
    candidates.iter().for_each(|file| _ = project.write(file, "edited"));
    let explained = project.weaver("explain t --json").ok().json();
    let names = explained["differences"].as_array().unwrap().iter();
    names.map(|it| it["name"].as_str().unwrap().to_owned()).collect()
}

#[test]
fn it_counts_exactly_the_files_that_git_lists() {
    let files: Vec<&str> = "a.txt a.log kept.log forced.log by-info by-user {x,y} x .hidden build/out build/forced \
        sub/a.txt sub/a.log sub/top sub/deep/top sub/deep/b.tmp sub/build top doc/x/a.html doc/a.html doc/keep/a.md"
        .split_whitespace()
        .collect();
    for dir in [".", "sub", "sub/deep", "build", "doc"] {
        let project = checkout(&format!("[tasks.t]\nrun = 'true'\ninputs = [{{ git = '{dir}' }}]"));
        files.iter().for_each(|file| _ = project.write(file, ""));
        project.write(
            ".gitignore",
            "# note\r\n*.log\r\n!kept.log\nbuild/\n!build/out\n{x,y}\ndoc/**/*.html\n*.tmp  \n",
        );
        project.write("sub/.gitignore", "/top\n!a.log").write(".git/info/exclude", "by-info");
        project
            .write("../.config/git/ignore", "by-user")
            .sh("git add -f forced.log build/forced a.txt");
        let listed =
            project.sh(&format!("git ls-files --cached --others --exclude-standard {dir}"));
        let mut expected: Vec<&str> = listed.lines().filter(|it| files.contains(it)).collect();
        expected.sort_unstable();
        assert!(!expected.is_empty());
        assert_eq!(counted(&project, &files), expected, "{dir}");
    }
}

#[test]
fn the_ignore_file_of_the_users_configuration_comes_after_all_others() {
    let project = checkout("[tasks.t]\nrun = 'true'\ninputs = [{ git = '.' }]");
    let files = ["a.bak", "kept.bak", "own/a", "own/deep/a", "own/deep/forced"];
    files.iter().for_each(|file| _ = project.write(file, ""));
    project.write("../ignored", "*.bak\nown/").write(".gitignore", "!kept.bak");
    project.write("own/deep/.gitignore", "!a");
    project.sh("git config core.excludesFile '~/ignored'; git add -f own/deep/forced");
    assert_eq!(counted(&project, &files), ["kept.bak", "own/deep/forced"]);
}

#[test]
fn it_goes_by_the_disk_and_not_by_commits() {
    let project = checkout("[tasks.t]\nrun = 'true'\ninputs = [{ git = '.' }, '!notes']");
    project.write("a", "1").write("b", "").run("").ok().executes(&["t"]);
    project.write("notes/x", "").sh(&format!("mkdir empty; git add .; {COMMIT}"));
    project.run("").ok().executes(&[]);
    project.sh("rm b");
    project.run("").ok().says("input b was removed");
    project.sh("mkdir ~/one ~/two; ln -s ~/one data; weaver run; touch ~/one/x");
    project.run("").ok().executes(&[]);
    project.sh("ln -sfn ~/two data");
    project.run("").ok().says("input data changed");
}

#[test]
fn it_works_in_a_part_of_a_worktree_and_through_a_submodule() {
    let mut project = checkout("");
    project
        .write("app/weaver.toml", "[tasks.t]\nrun = 'true'\ninputs = [{ git = '.' }]")
        .write(".gitignore", "*.log");
    project.write("../lib/.gitignore", "*.tmp").sh(&format!(
        "(cd ~/lib; git init -q; git add .; {COMMIT}); git -c protocol.file.allow=always submodule add -q ~/lib app/lib
        git add .; {COMMIT}; git worktree add -q ~/tree; cd ~/tree; git -c protocol.file.allow=always submodule update -q --init"
    ));
    project.root = project.path("../tree/app");
    let project = project.with("GIT_DIR", "/nowhere");
    assert_eq!(
        counted(&project, &["a.log", "a.txt", "lib/a.log", "lib/a.tmp", "../b.txt"]),
        ["a.txt", "lib/a.log"]
    );
}

#[test]
fn it_waits_for_the_outputs_that_git_shows_and_for_no_others() {
    let project = checkout(
        r#"
        [tasks.t]
        run = "cat schema.rs"
        inputs = [{ git = "." }]
        [tasks.generate]
        run = "cp ~/schema schema.rs"
        outputs = "schema.rs"
        [tasks.build]
        run = "mkdir dist; echo > dist/a; echo > a.o"
        inputs = [{ git = "." }]
        outputs = ["dist", "*.o"]
        [tasks.docs]
        run = "echo > site.html"
        inputs = [{ git = "." }]
        outputs = "site.html"
        "#,
    );
    project.write(".gitignore", "dist/\n*.o\n*.html").write("../schema", "1");
    project.run("t").ok().executes(&["generate", "t"]);
    project.run("").ok().executes(&["build", "docs"]);
    project.run("").ok().executes(&[]);
    project.write("../schema", "2").weaver("invalidate generate").ok();
    project.run("t").ok().says("input schema.rs changed");
    // Two tasks that each read everything are no cycle, even if nothing is ignored.
    project.write(".gitignore", "").run("").ok();
    project.run("").ok().executes(&[]);
}

#[test]
fn each_item_has_its_own_folder() {
    let project = checkout(
        "[tasks.b]\nforeach = { p = ['x', 'y'] }\ndir = '{{p}}'\nrun = 'mkdir dist; cp src dist'\ninputs = [{ git = '{{p}}' }]\noutputs = '{{p}}/dist'",
    );
    project.write("x/src", "").write("y/src", "").write(".gitignore", "*.log").run("").ok();
    project.write("x/a.log", "").write("y/new", "").run("").ok().executes(&["b[p=y]"]);
}

#[test]
fn outside_a_checkout_the_task_fails_and_says_what_to_do() {
    let project = Project::new(
        "[tasks.t]\nrun = 'true'\ninputs = { git = '.' }\n[tasks.u]\nrun = 'true'\ninputs = { git = 'absent' }",
    );
    project
        .run("-k")
        .exits(1)
        .executes(&[])
        .says("not in a git checkout; run `git init`")
        .says("`absent` does not exist");
}

const UNDECLARED: &str = "[tasks.lint]\nrun = '! grep -q ugly code'\n[tasks.test]\nrun = 'grep -q right code'\ndeps = 'lint'";

fn failed_at_test() -> Project {
    let project = checkout(UNDECLARED);
    project.write("code", "wrong").sh("git add code");
    project.run("").exits(1).executes(&["lint", "test"]);
    project
}

#[test]
fn a_plain_run_executes_a_task_that_declares_nothing_again_if_a_tracked_file_changed() {
    let project = failed_at_test();
    project.write("untracked", "").sh(&format!("touch code; {COMMIT}"));
    project.run("").exits(1).executes(&["test"]).never_says("warning");
    project
        .write("code", "right but ugly")
        .weaver("run -n")
        .ok()
        .prints("a file that git tracks has changed");
    project.run("-q").exits(1).executes(&["lint"]);
}

#[test]
fn asked_to_resume_it_reuses_that_task_with_a_warning_that_quiet_does_not_hide() {
    for command in ["resume", "run --mode resume-only"] {
        let project = failed_at_test();
        let ran = project.write("code", "right but ugly").weaver(&format!("{command} -q --json"));
        ran.ok().executes(&["test"]).says("warning: `lint` is reused, though");
    }
    // Without git nothing can be known, and that is not hidden either.
    let project = Project::new(UNDECLARED);
    project.write("code", "wrong").run("").exits(1);
    project.run("-q").exits(1).executes(&["test"]).says("warning: `lint` declares no inputs");
}
