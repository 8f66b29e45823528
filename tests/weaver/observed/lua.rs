//! Lua, built from a graph with no `inputs` at all.

use super::{DEFAULTS, settles};
use crate::harness::*;
use crate::lua::check;

pub const HEADER: &str = "src/lcode.h";

/// `flags` go to each compile, and `fields` into each of their tasks; `UNIT` stands for its name.
pub fn tasks(units: &[String], flags: &str, fields: &str) -> String {
    let compile = |unit: &String| {
        let task = format!(
            "[tasks.UNIT]\nrun = 'cc -DLUA_USE_POSIX {flags} -c src/UNIT.c -o build/UNIT.o'\noutputs = 'build/UNIT.o'\n{fields}\n"
        );
        task.replace("UNIT", unit)
    };
    let link = format!(
        "[tasks.link]\nrun = 'cc build/*.o -lm -o lua'\ndeps = {units:?}\noutputs = 'lua'\n"
    );
    units.iter().map(compile).collect::<String>() + &link
}

/// The units whose rule from `cc` with this option names the header.
pub fn including<'u>(
    project: &Project,
    units: &'u [String],
    option: &str,
    header: &str,
) -> Vec<&'u str> {
    let includes = |unit: &&String| {
        project
            .sh(&format!("cc -DLUA_USE_POSIX {option} src/{unit}.c"))
            .split_whitespace()
            .any(|it| it == header)
    };
    let names: Vec<&str> = units.iter().filter(includes).map(String::as_str).collect();
    assert!((2..units.len()).contains(&names.len()), "{names:?}");
    names
}

#[test]
fn exactly_what_an_edit_reaches_is_compiled_again() {
    let cache = tempfile::tempdir().unwrap();
    let checkout = || {
        let project = Project::empty().with("WEAVER_CACHE_DIR", cache.path().display());
        let units = lua_sources::copy_to(&project.path("src"));
        project.write("weaver.toml", format!("{DEFAULTS}{}", tasks(&units, "-Isrc", "")));
        (project, units)
    };
    let (project, units) = checkout();
    let all: Vec<&str> = units.iter().map(String::as_str).chain(["link"]).collect();
    settles(&project, &all);
    check(&project);

    let original = project.read(HEADER);
    let reached = including(&project, &units, "-MM", HEADER);
    project
        .write(HEADER, format!("{original}static const int marker __attribute__((used)) = 1;\n"));
    settles(&project, &[&reached[..], &["link"]].concat());
    let reverted = project.write(HEADER, original).run("").ok().executes(&[]);
    reached.iter().fold(reverted, |ran, unit| ran.outcome(unit, "restored"));

    let reached = including(&project, &units, "-M", "/usr/include/locale.h");
    project.write("src/locale.h", "#include_next <locale.h>\n");
    settles(&project, &reached).says("src/locale.h appeared");

    let (second, _) = checkout();
    second.run("").ok().says(&format!("{} restored", all.len()));
    check(&second);
}

#[test]
fn a_changed_compiler_is_noticed() {
    let project = Project::empty();
    let tools = project.path("../tools").display().to_string();
    let project = project.with("PATH", format!("{tools}:/usr/bin:/bin"));
    lua_sources::copy_to(&project.path("src"));
    project.write("weaver.toml", format!("{DEFAULTS}{}", tasks(&["lzio".into()], "", "")));
    let run = || project.run("lzio").ok();
    run().executes(&["lzio"]);
    project.sh("mkdir ~/tools; cp \"$(command -v as)\" ~/tools");
    run().executes(&["lzio"]).says("tools/as appeared");
    run().executes(&[]);
    project.sh("echo >> ~/tools/as");
    run().executes(&["lzio"]).says("tools/as changed");
    project
        .write("../tools/cc", "#!/bin/sh\nexec /usr/bin/cc -O1 \"$@\"\n")
        .sh("chmod +x ~/tools/cc");
    run().executes(&["lzio"]).says("tools/cc appeared");
}

#[test]
fn with_depfiles_an_edited_header_reaches_the_same_objects() {
    let project = Project::empty();
    let units = lua_sources::copy_to(&project.path("src"));
    project.write("weaver.toml", tasks(&units, "-MD", "depfile = 'build/UNIT.d'")).run("").ok();
    check(&project);
    project.write(HEADER, project.read(HEADER) + "/* a comment */\n");
    settles(&project, &including(&project, &units, "-MM", HEADER));
}
