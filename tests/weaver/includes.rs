//! `include`, and targets by pattern.

use crate::harness::*;

fn project() -> Project {
    let project = Project::new(
        r#"include = ["tools/*/weaver.toml"]
        params = { greeting = "hello" }
        [defaults]
        env = { FROM = "top", LEVEL = "top" }
        dir = "top"
        [tasks.build]
        run = "echo top > made"
        outputs = "top/made""#,
    );
    project.write("top/keep", "").write("tools/a/src/x.c", "x\n").write("tools/a/src/skip.c", "");
    project.write(
        "tools/a/weaver.toml",
        r#"[defaults]
        env = { LEVEL = "a" }
        env_file = "vars.env"
        [tasks.build]
        run = "(cat src/x.c ../../top/made; echo $FROM $LEVEL $OWN {{params.greeting}}) > out/lib"
        inputs = ["src/*.c", "!src/skip.c"]
        deps = ":build"
        outputs = "out/lib"
        [tasks.each]
        foreach = { f = { glob = "src/x*.c" } }
        run = "cp {{f}} out/{{f.stem}}.o; echo {{f}}"
        outputs = "out/{{f.stem}}.o"
        collect = "out/lines.jsonl"
        [tasks.test]
        run = "test -e out/lib"
        deps = ["build"]"#,
    );
    project.write("tools/a/vars.env", "OWN=own\n").write("tools/b/sub/keep", "");
    project.write(
        "tools/b/weaver.toml",
        r#"[tasks.test]
        dir = "sub"
        run = "cat ../../a/out/lib > copy"
        deps = ["tools/a:build", "tools/a:each[f=src/x.c]"]
        outputs = "sub/copy""#,
    );
    project
}

#[test]
fn an_included_task_has_its_folders_name_paths_and_the_defaults() {
    let project = project();
    project.run("tools/b:test").ok().executes(&[
        "build",
        "tools/a:build",
        "tools/a:each[f=src/x.c]",
        "tools/b:test",
    ]);
    assert_eq!(project.read("tools/b/sub/copy"), "x\ntop\ntop a own hello\n");
    assert_eq!(project.lines("tools/a/out/lines.jsonl")[0]["output"], "src/x.c");
    project.write("tools/a/src/skip.c", "edited").run("tools/b/sub/copy").ok().executes(&[]);
    project
        .write("tools/a/src/x.c", "y\n")
        .run("tools/a/out/x.o")
        .ok()
        .executes(&["tools/a:each[f=src/x.c]"]);
    project.weaver("list").ok().prints("tools/a:each").prints("tools/b:test");
    project.weaver("graph").ok().prints("tools/b:test");
}

#[test]
fn a_pattern_is_the_last_thing_that_a_target_may_be() {
    let project = project();
    project
        .run("*:test")
        .ok()
        .outcome("tools/a:test", "executed")
        .outcome("tools/b:test", "executed");
    project.weaver("invalidate tools/?:build").ok().says("invalidated tools/a:build");
    project.run("*:lint").exits(2).says("there is no task `*:lint`");
    project.run("test").exits(2).says("did you mean `*:test`?");
    project.weaver("explain *:test").exits(2).says("stands for 2 tasks or items");

    let graph =
        "default = ['t*']\ntasks.'t*'.run = 'true'\ntasks.two.run = 'true'\ntasks.out.run = 'true'
        tasks.make = { run = 'touch out', outputs = 'out' }";
    let project = Project::new(graph);
    project.run("").ok().executes(&["t*"]);
    project.run("t?*").ok().executes(&["t*", "two"]);
    project.run("out").ok().executes(&["out"]);
    project.run("./out").ok().executes(&["make"]);
}

#[test]
fn an_absolute_value_stays_absolute_in_an_included_file() {
    let project = Project::new("include = 'sub/weaver.toml'");
    project
        .write("../data", "1")
        .write("sub/list", project.home.path().join("data").to_str().unwrap());
    project.write("sub/weaver.toml", "[tasks.t]\nforeach = { f = { file = 'list' } }\nrun = 'cat {{f}}'\ninputs = '{{f}}'\ncollect = 'out'");
    project.run("").ok();
    project.write("../data", "2").run("").ok();
    assert_eq!(project.lines("sub/out")[0]["output"], 2);
}

#[test]
fn an_error_in_an_included_file_shows_that_file_and_line() {
    for (from, to, place, error) in [
        ("dir = \"sub\"", "dir = \"sub", "2:", "invalid TOML"),
        ("dir =", "dri =", "2:", "did you mean `dir`?"),
        ("\"tools/a:build\"", "\"build\"", "4:", "did you mean `:build`?"),
        ("\"tools/a:build\"", "\"test\"", "4:", "dependency cycle: tools/b:test -> tools/b:test"),
        ("\"sub/copy\"", "[\n\"x\",\n\"../a/out/lib\"]", "7:", "overlapping outputs"),
        ("\"sub/copy\"", "\".\"", "5:", "read when the graph is loaded"),
        ("> copy", "{{params.greting}}", "3:", "did you mean `greeting`?"),
        ("[tasks.test]", "default = 'test'\n[tasks.test]", "1:", "move it to weaver.toml"),
    ] {
        let project = project();
        project.edit("tools/b/weaver.toml", from, to);
        project.run("").exits(2).says(&format!("tools/b/weaver.toml:{place}")).says(error);
        assert_eq!(project.weaver("validate --json").json()["graph"], "tools/b/weaver.toml");
    }
}

#[test]
fn loops_missing_files_and_limits_are_refused() {
    let project = Project::new("include = ['a/weaver.toml']");
    project
        .weaver("validate")
        .exits(2)
        .says("weaver.toml:1:")
        .says("`a/weaver.toml` does not exist");
    project.write("a/weaver.toml", "include = '../b/weaver.toml'");
    project
        .write("b/weaver.toml", "\ninclude = '../a/weaver.toml'")
        .weaver("validate")
        .exits(2)
        .says("b/weaver.toml:2:")
        .says("include loop: a/weaver.toml -> b/weaver.toml -> a/weaver.toml");

    // A glob passes over the files that the graph has already, and over installed packages.
    project
        .write("b/weaver.toml", "tasks.t.run = 'true'")
        .write("node_modules/x/weaver.toml", "broken");
    project.write("weaver.toml", "include = ['**/weaver.toml', 'b/weaver.toml', 'none/*.toml']");
    project.run("").ok().executes(&["b:t"]).says("the include `none/*.toml` matches no file");

    for depth in 0..18 {
        project.write(&format!("{}weaver.toml", "d/".repeat(depth)), "include = 'd/weaver.toml'");
    }
    project.weaver("validate").exits(2).says("nested more than 16 deep");
    project.write("weaver.toml", "include = 'many/*.toml'");
    (0..10_001).for_each(|n| _ = project.write(&format!("many/{n}.toml"), "[tasks]"));
    project.weaver("validate").exits(2).says("weaver.toml:1:").says("more than 10000 files");
}

#[test]
fn in_an_included_files_folder_the_whole_graph_is_used() {
    let project = project();
    project.weaver("-C tools/a/src run --json build").ok().executes(&["build", "tools/a:build"]);
    project.weaver("-C tools/a explain :build").ok().prints("build: up to date");
    assert!(project.exists(".weaver") && !project.exists("tools/a/.weaver"));
    project
        .write("tools/a/weaver.toml", "broken")
        .weaver("-C tools/a validate")
        .exits(2)
        .says("tools/a/weaver.toml:1:");
    project.write("other/weaver.toml", "tasks.t.run = 'true'").weaver("-C other run").ok();
    assert!(project.exists("other/.weaver"));
}

#[test]
fn logs_takes_a_name_as_an_included_file_has_it() {
    let project = Project::new("include = 'sub/weaver.toml'\ntasks.say.run = 'echo top'");
    project.write("sub/weaver.toml", "tasks.say.run = 'echo inner'").run("").ok();
    project.weaver("-C sub logs say").ok().prints("inner");
    project.weaver("-C sub logs :say").ok().prints("top");
}
