//! Real tools, with nothing declared but outputs.

use super::{DEFAULTS, observed, printing, settles};
use crate::harness::*;
use crate::real_projects::project;

/// The task `t` executes once, again after each `used` file is edited, and not for an `unrelated` one.
#[track_caller]
fn follows_only_what_it_uses(project: &Project, used: &[&str], unrelated: &[&str]) {
    let append = |path: &str| _ = project.write(path, project.read(path) + "\n");
    unrelated.iter().for_each(|path| _ = project.write(path, ""));
    settles(project, &["t"]);
    for path in used {
        append(path);
        settles(project, &["t"]).says(&format!("{path} changed"));
    }
    unrelated.iter().for_each(|path| append(path));
    project.run("").ok().executes(&[]);
}

#[test]
fn a_script_with_find() {
    let project = observed(&printing("sh count.sh"));
    project.write("count.sh", "find . -name '*.txt' | sort | xargs wc -l").write("a/b/c.txt", "");
    follows_only_what_it_uses(&project, &["count.sh", "a/b/c.txt"], &["a/notes.md"]);
    project.write("a/d/e.txt", "");
    settles(&project, &["t"]).says("a/d appeared");
}

#[test]
fn a_static_binary() {
    let project = observed(&printing("./program thread"));
    project
        .write("input", "1")
        .sh(&format!("cc -static -pthread '{REPOSITORY}/testdata/traps.c' -o program"));
    follows_only_what_it_uses(&project, &["input"], &["other"]);
}

#[test]
#[ignore = "needs Python's venv, and pytest from PyPI"]
fn pytest() {
    let project = project(&format!(
        "{DEFAULTS}[tasks.t]\nrun = '.venv/bin/python -m pytest -q tests --junitxml report.xml'\noutputs = 'report.xml'"
    ));
    project.sh("/usr/bin/python3 -m venv .venv; .venv/bin/pip install -q pytest==8.3.3");
    project
        .write("pkg/__init__.py", "")
        .write("pkg/used.py", "VALUE: int = 1\n")
        .write("tests/data.txt", "1");
    let test = "from pkg.used import VALUE\n\ndef test_value() -> None:\n    assert int(open('tests/data.txt').read()) == VALUE\n";
    project.write("tests/test_value.py", test);
    let used = ["tests/test_value.py", "pkg/used.py", "tests/data.txt"];
    follows_only_what_it_uses(&project, &used, &["pkg/unused.py", "docs/guide.md", "README.md"]);
    project
        .write("tests/test_new.py", "def test_new() -> None:\n    assert False\n")
        .run("")
        .exits(1);
}

#[test]
#[ignore = "needs Python"]
fn python_with_warm_bytecode_and_with_bytecode_that_has_missed_an_edit() {
    let project = observed(&printing("/usr/bin/python3 -c 'import value'"));
    project
        .write("value.py", "print(1)")
        .sh("touch -d '2020-01-01 0:00:00.1' value.py; /usr/bin/python3 -c 'import value'");
    project.sh("touch -d '2020-01-01 0:00:00.2' __pycache__/*");
    settles(&project, &["t"]);
    project.write("value.py", "print(2)").sh("touch -d '2020-01-01 0:00:00.3' value.py");
    project
        .run("")
        .ok()
        .says("ran bytecode from before the last edit to `value.py`")
        .says("not cached");
    project.sh("rm -r __pycache__");
    settles(&project, &["t"]);
    assert_eq!(project.read("out"), "2\n");
}

#[test]
#[ignore = "needs CMake and make"]
fn cmake_builds_each_checkouts_own_sources() {
    let cache = tempfile::tempdir().unwrap();
    let graph = r#"
        [tasks.configure]
        run = "cmake -S . -B build"
        outputs = ["build", "!build/app", "!build/CMakeFiles/app.dir", "!build/CMakeFiles/Progress"]
        [tasks.build]
        run = "cmake --build build"
        deps = "configure"
        outputs = "build/app"
    "#;
    let checkouts = [1, 2].map(|value| {
        let project = observed(graph).with("WEAVER_CACHE_DIR", cache.path().display());
        project.write(
            "CMakeLists.txt",
            "cmake_minimum_required(VERSION 3.20)\nproject(demo C)\nadd_executable(app main.c)\n",
        );
        project.write("main.c", format!("int main(void) {{ return {value}; }}"));
        project.run("").ok().executes(&["build", "configure"]);
        project
    });
    assert_eq!(checkouts.map(|project| project.sh("build/app || echo $?")), ["1\n", "2\n"]);
}

fn with_npm(package: &str, command: &str) -> Project {
    let project = project(&format!("{DEFAULTS}[tasks.t]\nrun = '{command}'\noutputs = 'dist'"));
    project
        .write("package.json", r#"{"name": "demo", "type": "module"}"#)
        .sh(&format!("npm install {package}"));
    project.write("src/index.ts", "import { value } from './value';\nconsole.log(value);\n");
    project.write("src/value.ts", "export const value: number = 1;\n");
    project
}

#[test]
#[ignore = "needs npm, and TypeScript from its registry"]
fn tsc() {
    let project = with_npm("typescript@5.6.3", "npx tsc");
    project
        .write("tsconfig.json", r#"{"compilerOptions": {"outDir": "dist"}, "include": ["src"]}"#);
    follows_only_what_it_uses(
        &project,
        &["src/value.ts", "tsconfig.json"],
        &["README.md", "scripts/other.ts"],
    );
    project.write("src/new.ts", "export const wrong: string = 1;").run("").exits(1);
}

#[test]
#[ignore = "needs npm, and esbuild from its registry"]
fn esbuild_which_is_a_static_go_binary() {
    let project =
        with_npm("esbuild@0.24.0", "node_modules/.bin/esbuild src/index.ts --bundle --outdir=dist");
    follows_only_what_it_uses(
        &project,
        &["src/value.ts", "package.json"],
        &["README.md", "src/unused.ts"],
    );
}

#[test]
#[ignore = "needs npm, and Vite from its registry"]
fn vite() {
    let project = with_npm("vite@5.4.10", "npm exec vite build");
    project.write("index.html", "<script type=\"module\" src=\"/src/index.ts\"></script>");
    project.write("vite.config.js", "export default {};\n");
    follows_only_what_it_uses(
        &project,
        &["src/value.ts", "vite.config.js"],
        &["README.md", "src/unused.ts"],
    );
}

#[test]
fn cargo_build() {
    let toolchain = std::path::Path::new(env!("CARGO")).parent().unwrap().display();
    let graph = "[tasks.t]\nrun = 'cargo build --offline'\noutputs = 'target/debug/demo'";
    let project = observed(graph).with("PATH", format!("{toolchain}:/usr/bin:/bin"));
    project.write("Cargo.toml", "[package]\nname = 'demo'\nversion = '0.1.0'\nedition = '2021'\n");
    project.write("src/main.rs", "mod used;\nfn main() { used::print() }\n").write("text", "1");
    project.write("src/used.rs", "pub fn print() { print!(include_str!(\"../text\")) }\n");
    follows_only_what_it_uses(
        &project,
        &["src/used.rs", "text", "Cargo.toml"],
        &["NOTES.md", "src/unused.rs"],
    );

    // With a warm target folder, cargo only stats the sources.
    project.weaver("invalidate t").ok();
    project.run("").ok().never_says("Compiling");
    project.write("text", "2");
    settles(&project, &["t"]);
    project.sh("rm -r target");
    project.run("").ok().outcome("t", "restored");
    assert_eq!(project.sh("target/debug/demo"), "2");
}
