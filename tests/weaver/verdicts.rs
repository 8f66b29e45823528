//! What a task depends on without reading it directly, and what it reads without depending on it.

use crate::harness::*;

const CHAIN: &str = r#"
    [tasks.lib]
    run = "cp lib.src lib.sh"
    inputs = "lib.src"
    outputs = "lib.sh"
    [tasks.mid]
    run = "echo . ./lib.sh > mid.sh"
    deps = "lib"
    outputs = "mid.sh"
    [tasks.group]
    deps = "mid"
"#;

#[test]
fn a_test_depends_on_all_that_is_upstream_through_deps() {
    for (declaration, code) in [
        ("deps = 'mid'\ncache = true", 1),
        ("deps = 'group'\ncache = true", 1),
        ("deps = 'mid'\ncache = true\ntransitive = false", 0),
        ("deps = 'mid'\noptional_outputs = 'report'", 0),
        ("deps = 'mid'\noptional_outputs = 'report'\ntransitive = true", 1),
        ("deps = 'mid'\ncache = true\nforeach = { n = [1] }", 0),
        ("deps = 'group'\ncache = true\nforeach = { n = [1] }\ntransitive = true", 1),
    ] {
        let project =
            Project::new(&format!("{CHAIN}[tasks.test]\nrun = 'sh mid.sh'\n{declaration}"));
        project.write("lib.src", "true").run("").ok();
        project.run("").ok().executes(&[]);
        let ran = project.write("lib.src", "false").run("");
        assert_eq!(ran.code, Some(code), "{declaration}{ran}");
        assert_eq!(ran.stderr.contains("a result upstream of"), code == 1, "{declaration}{ran}");
        project.write("lib.src", "true").run("").ok().executes(&[]);
    }
}

#[test]
fn that_holds_on_a_resume_and_through_a_shared_cache() {
    let graph = format!(
        "{CHAIN}[tasks.test]\nrun = 'sh mid.sh'\ndeps = 'mid'\ncache = true\n[tasks.last]\nrun = 'test -e ok'\ndeps = 'test'"
    );
    let (first, second) = (Project::new(&graph), Project::new(&graph));
    let cache = format!("--cache-dir {}/cache", first.home.path().display());
    first.write("lib.src", "true").run(&cache).exits(1).outcome("test", "executed");
    for project in [&first, &second] {
        project
            .write("lib.src", "false")
            .write("ok", "")
            .run(&cache)
            .exits(1)
            .outcome("test", "failed");
    }
}

#[test]
fn a_shim_is_warned_of_and_a_tool_command_sees_through_it() {
    // As rustup's proxies do, this runs what a file in the project names.
    let manager = "#!/bin/sh\necho \"rustc $(cat rust-toolchain)\"";
    for install in [
        "ln -s rustup bin/rustc",
        "ln bin/rustup bin/rustc",
        "mv bin shims; mv shims/rustup shims/rustc",
    ] {
        let project =
            Project::new("[tasks.t]\nrun = 'rustc > out'\noutputs = 'out'\ntools = ['rustc']");
        let path = format!("{0}/bin:{0}/shims:/usr/bin:/bin", project.home.path().display());
        let project = project.with("PATH", path);
        project
            .write("../bin/rustup", manager)
            .write("rust-toolchain", "1.0")
            .sh(&format!("cd; chmod +x bin/*; {install}"));
        project.run("").ok().says("shim");
        project
            .write("rust-toolchain", "2.0")
            .run("-q")
            .ok()
            .executes(&[])
            .says("{ run = \"rustc --version\" }");
        project
            .edit("weaver.toml", "'rustc']", "'rustc', { run = 'rustc -vV' }]")
            .run("")
            .ok()
            .never_says("shim");
        project.write("rust-toolchain", "3.0").run("").ok().says("tool rustc -vV changed");
        assert_eq!(project.read("out"), "rustc 3.0\n");
    }
}

#[test]
fn a_tool_command_runs_once_a_run_for_each_folder_and_environment() {
    let project = Project::new(
        r#"
        [defaults]
        tools = [{ run = 'mark "$(basename "$PWD") $FLAVOUR"; sleep 5 & echo 1 >&2' }]
        cache = true
        [tasks.items]
        foreach = { n = { range = [0, 5] } }
        run = "true"
        [tasks.later]
        run = "true"
        deps = "items"
        [tasks.elsewhere]
        run = "true"
        dir = "sub"
        [tasks.flavoured]
        run = "true"
        env = { FLAVOUR = "mint" }
        "#,
    );
    project.write("sub/x", "").run("").ok().says("8 executed");
    project.run("").ok().executes(&[]);
    assert_eq!(["work space ", "sub ", "work space mint"].map(|it| project.count(it)), [2; 3]);
}

#[test]
fn a_tool_command_may_ask_what_an_earlier_task_installs_and_its_failure_fails_the_task() {
    let project = Project::new(
        "[tasks.install]\nrun = 'echo echo 1 > tool'\noutputs = 'tool'
        [tasks.use]\nrun = 'true'\ndeps = 'install'\ncache = true\ntools = { run = 'sh tool' }",
    );
    project.run("").ok();
    project.sh("rm tool");
    project.run("--trace trace").ok().executes(&[]);
    project
        .edit("weaver.toml", "sh tool", "echo no such tool; exit 3")
        .run("")
        .exits(1)
        .executes(&[])
        .says("status: 3: no such tool");
}

#[test]
fn a_file_that_the_command_names_and_the_inputs_forget_is_warned_of() {
    for (declaration, file) in [
        ("run = 'sh gen.sh > a'", Some("gen.sh")),
        ("run = ['sh', '-c', 'sh ./gen.sh > a']", Some("gen.sh")),
        ("run = 'true --config=\"sub/my rules\"; cat \"sub/my rules\" > a'", Some("sub/my rules")),
        ("run = 'sh ../gen.sh > ../a'\ndir = 'sub'", Some("gen.sh")),
        ("run = 'sh gen.sh > a'\ninputs = 'gen.sh'", None),
        ("run = 'sh gen.sh > a'\ninputs = '*.sh'", None),
        ("run = 'sh gen.sh > a'\ninputs = '!gen.sh'", None),
        ("run = 'sh gen.sh > a'\ncache = false", None),
        ("run = 'ls sub > a; true >> gen.sh # gen.sh'", None),
    ] {
        let project = Project::new(&format!("[tasks.t]\noutputs = 'a'\n{declaration}"));
        let ran = project.write("gen.sh", "echo").write("sub/my rules", "").run("-q").ok();
        match file {
            Some(file) => ran.says(&format!("names `{file}`, which is not among its inputs")),
            None => ran.never_says("warning"),
        };
        project.run("").ok().never_says("warning");
    }
    let project = Project::new(
        "[tasks.b]\nforeach = { f = ['x', 'y'] }\nrun = 'cat {{f}}'\ncollect = 'out.jsonl'",
    );
    let ran = project.write("x", "").write("y", "").run("").ok();
    assert_eq!(ran.stderr.matches("not among its inputs").count(), 1, "{ran}");
}

#[test]
fn so_is_one_that_it_names_after_a_cd() {
    let project = Project::new("[tasks.t]\nrun = 'cd d && sh gen.sh > ../a'\noutputs = 'a'");
    project.write("d/gen.sh", "").run("").ok().says("names `d/gen.sh`");
}

#[test]
fn bytecode_in_an_input_folder_does_not_count_unless_it_is_named() {
    let graph = |inputs: &str| {
        format!(
            "[tasks.t]\nrun = 'mkdir -p pkg/__pycache__; echo $$ > pkg/__pycache__/a.pyc'\ninputs = {inputs}\n[tasks.last]\nrun = 'test -e ok'\ndeps = 't'"
        )
    };
    for inputs in ["'pkg'", "'**/a*'", "'{{d}}'\nforeach = { d = { glob = 'pk*' } }"] {
        let project = Project::new(&graph(inputs));
        project.write("pkg/a.py", "").run("").exits(1).never_says("warning");
        project.write("ok", "").run("").ok().executes(&["last"]);
    }
    let project = Project::new(&graph("'**/__pycache__/*'"));
    project.run("t").ok().says("`pkg/__pycache__/a.pyc` changed while `t` ran");
}

#[test]
fn the_warning_of_a_changed_input_names_the_exclusion_that_ends_it() {
    for (written, exclusion) in
        [(".mypy_cache/3.11/a.json", ".mypy_cache"), ("sub/[x].log", r"sub/\[x\].log")]
    {
        let project = Project::new(&format!(
            "[tasks.t]\nrun = 'mkdir -p $(dirname \"pkg/{written}\"); echo $$ > \"pkg/{written}\"'\ninputs = ['pkg']"
        ));
        project
            .write("pkg/sub/a.py", "")
            .run("")
            .ok()
            .says(&format!("add '!pkg/{exclusion}' to `inputs`"));
        project
            .edit("weaver.toml", "'pkg']", &format!("'pkg', '!pkg/{exclusion}']"))
            .run("")
            .ok()
            .never_says("warning");
        project.run("").ok().executes(&[]);
    }
}
