//! `depfile`: the command itself lists what it read.

use super::settles;
use crate::harness::*;

#[test]
fn a_compilers_list_is_followed_through_a_folder_and_odd_names() {
    let graph = r#"
        [tasks.compile]
        foreach = { unit = ["a", "b"] }
        run = "cc -MD -MP -MF ../build/{{unit}}.d -c {{unit}}.c -o ../build/{{unit}}.o"
        dir = "src"
        depfile = "build/{{unit}}.d"
        outputs = "build/{{unit}}.o"
    "#;
    let project = Project::new(graph);
    let header = "include/odd $name #1.h";
    project.write("src/a.c", format!("#include <stdio.h>\n#include \"../{header}\"\nint a = A;"));
    project.write("src/b.c", "int b;").write(header, "#define A 1");
    settles(&project, &["compile[unit=a]", "compile[unit=b]"]);
    project.write(header, "#define A 2");
    settles(&project, &["compile[unit=a]"]).says(&format!("{header} changed"));
    project
        .write(header, "#define A 1")
        .run("")
        .ok()
        .executes(&[])
        .outcome("compile[unit=a]", "restored");
    project.write("src/a.c", "int a;").sh("rm -r include");
    settles(&project, &["compile[unit=a]"]);
}

#[test]
fn a_bad_depfile_is_never_trusted() {
    let graph = "[tasks.t]\nrun = 'sh script; touch out'\ndepfile = 'deps.d'\noutputs = 'out'\n[tasks.other]\nrun = 'touch made'\noutputs = 'made'";
    for (script, code, message) in [
        (":", 1, "deps.d"),
        ("echo no rule > deps.d", 1, "its depfile `deps.d` cannot be used: line 1 is no rule"),
        (
            "echo out: gone > deps.d",
            0,
            "names `gone`, which does not exist, so its result is not cached",
        ),
        ("echo out: made > deps.d", 0, r#"deps = ["other"]"#),
        ("echo out: a > deps.d; sleep 0.05; echo $$ > a", 0, "`a` changed while `t` was using it"),
    ] {
        let project = Project::new(graph);
        project.write("script", script).run("other").ok();
        for _ in 0..2 {
            project.run("t").exits(code).executes(&["t"]).says(message);
        }
    }
}

#[test]
fn a_folder_in_a_depfile_stands_for_all_below_it() {
    let project = Project::new("[tasks.t]\nrun = 'echo out: data > t.d'\ndepfile = 't.d'");
    for (path, content) in [("data/a/1", "1"), ("data/a/1", "2"), ("data/a/2", "")] {
        project.write(path, content);
        settles(&project, &["t"]);
    }
}

#[test]
fn a_depfile_that_is_no_one_file_is_refused() {
    for (depfile, message) in [
        ("*.d", "not the path of one file"),
        ("../a.d", "weaver.toml:3"),
        ("taken", "weaver.toml:"),
    ] {
        let graph = format!(
            "[tasks.t]\nrun = 'x'\ndepfile = '{depfile}'\n[tasks.u]\nrun = 'x'\noutputs = 'taken'"
        );
        Project::new(&graph).weaver("validate").exits(2).says(message);
    }
}
