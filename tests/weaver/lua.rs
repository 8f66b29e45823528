//! A real C project.

use crate::harness::*;

const LINK: &str = r#"
[tasks.link]
run = "cc build/*.o -lm -o lua"
inputs = ["build/*.o"]
outputs = ["lua"]
"#;

/// With a task for each C file, and the names of those.
pub fn project() -> (Project, Vec<String>) {
    let project = Project::empty();
    let units = lua_sources::copy_to(&project.path("src"));
    let compile = |unit: &String| {
        format!(
            "[tasks.{unit}]\nrun = 'cc -c src/{unit}.c -o build/{unit}.o'\ntools = ['cc']\n\
             inputs = ['src/{unit}.c', 'src/*.h']\noutputs = ['build/{unit}.o']\n"
        )
    };
    project.write("weaver.toml", units.iter().map(compile).collect::<String>() + LINK);
    (project, units)
}

pub fn check(project: &Project) {
    project.write(
        "fib.lua",
        "local a, b = 0, 1 for _ = 1, 30 do a, b = b, a + b end print(_VERSION, a)",
    );
    assert_eq!(project.sh("./lua fib.lua"), "Lua 5.4\t832040\n");
}

#[test]
fn builds_fails_midway_and_resumes_without_repeating_anything() {
    let (project, units) = project();

    let source = project.read("src/lparser.c");
    project.write("src/lparser.c", format!("{source}this is no C"));
    let failed = project.run("").exits(1).outcome("lparser", "failed").outcome("link", "skipped");
    assert!(failed.finished().len() > 5, "{failed}");
    project.write("src/lparser.c", &source).sh("rm -r build");
    let left: Vec<&str> =
        units.iter().filter(|unit| !failed.finished().contains(unit)).map(String::as_str).collect();
    project.run("--mode resume-only").ok().executes(&[&left[..], &["link"]].concat());
    check(&project);

    project.run("").ok().executes(&[]);
    project.write("src/lvm.c", project.read("src/lvm.c") + "/* a comment */\n");
    project.run("").ok().executes(&["lvm"]).outcome("link", "up_to_date");

    project.write("src/lparser.c", format!("{source}nor is this"));
    project.run("").exits(1).executes(&["lparser"]);
    project.write("src/lparser.c", format!("{source}/* mended */")).sh("rm -r build lua");
    project.run("--mode resume-only").ok().executes(&["lparser"]);
    check(&project);
}

#[test]
fn builds_as_a_batch_over_a_glob() {
    let project = Project::new(&format!(
        r#"
        [tasks.compile]
        foreach = {{ c = {{ glob = "src/*.c" }} }}
        run = "cc -c {{{{c}}}} -o build/{{{{c.stem}}}}.o"
        inputs = ["{{{{c}}}}", "src/*.h"]
        outputs = ["build/{{{{c.stem}}}}.o"]
        {LINK}"#
    ));
    let units = lua_sources::copy_to(&project.path("src"));
    assert_eq!(project.run("").ok().started().len(), units.len() + 1);
    check(&project);
    project.write("src/lvm.c", project.read("src/lvm.c") + "/* a comment */\n");
    project.run("").ok().executes(&["compile[c=src/lvm.c]"]);
}
