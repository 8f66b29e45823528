//! Tasks that edit their sources in place.

use crate::harness::*;

const GRAPH: &str = r#"
    [tasks.build]
    run = "cat src/*.ts > app"
    inputs = "src"
    outputs = "app"
    [tasks.format]
    run = "sed -i 's/  */ /g' src/*.ts"
    modifies = "src/*.ts"
"#;

#[test]
fn a_task_whose_outputs_cover_an_input_is_refused() {
    for (inputs, outputs) in [
        ("'src/*.ts'", "'src/*.ts'"),
        ("'src/*.ts'", "'src'"),
        ("'src/*.ts'", "'**/*.ts'"),
        ("'src/*.{ts,js}'", "['src/*.ts', 'src/*.js']"),
        ("'src'", "'src/*'"),
        ("'src/a.ts'", "'src/*.ts'"),
        ("{ git = 'src' }", "'src'"),
        ("'{{d}}/*.ts'\nforeach = { d = ['src'] }", "'{{d}}/*.ts'"),
        ("[]\nforeach = { f = { glob = 'src/*.ts' } }", "'{{f}}'"),
    ] {
        let project = Project::new(&format!(
            "[tasks.t]\nrun = 'true'\nkeep_outputs = true\ninputs = {inputs}\noutputs = {outputs}"
        ));
        project.write("src/a.ts", "mine").run("").exits(2).says("weaver.toml:").says("`modifies`");
        project.weaver("clean").exits(2);
        assert_eq!(project.read("src/a.ts"), "mine");
    }
    let project = Project::new(
        "[tasks.t]\nforeach = { d = ['src'] }\nrun = 'true'\ninputs = '{{d}}/*.ts'\noutputs = '{{d}}'",
    );
    project.write("src/a.ts", "mine").run("").exits(1).executes(&[]).says("`modifies`");
    assert_eq!(project.read("src/a.ts"), "mine");
}

#[test]
fn sources_that_a_wider_input_and_kept_outputs_both_match_are_warned_of() {
    for (input, output, is_warned) in [
        ("'src'", "src/*.ts", true),
        ("{ git = '.' }", "src/*.ts", true),
        ("'src'", "src/*.js", false),
    ] {
        let project = Project::new(&format!(
            "[tasks.t]\nrun = 'touch src/a.js'\ninputs = [{input}]\noutputs = '{output}'\nkeep_outputs = true"
        ));
        project.write("src/a.ts", "").sh("git init -q");
        let ran = project.run("").ok();
        assert_eq!(
            ran.stderr.contains("matches both the inputs and the outputs"),
            is_warned,
            "{ran}"
        );
        project.write("src/b", "").run("").ok().executes(&["t"]).never_says("matches both");
    }
}

#[test]
fn no_source_is_moved_or_reverted_and_a_second_run_is_a_no_op() {
    let project = Project::new(GRAPH);
    project
        .write("src/a.ts", "a   1\n")
        .run("")
        .ok()
        .executes(&["build", "format"])
        .never_says("warning");
    project.run("").ok().executes(&[]);
    project
        .write("src/a.ts", "a   2\n")
        .write("src/b.ts", "b   3\n")
        .run("")
        .ok()
        .executes(&["build", "format"]);
    project.run("").ok().executes(&[]);
    assert_eq!(project.read("app"), "a 2\nb 3\n");
    // The formatter has a result for the formatted text alone.
    project.write("src/a.ts", "a   2\n").run("").ok().executes(&["format"]);
    project.run("--mode clean").ok().never_says("displaced");
    project.weaver("clean").ok();
    assert_eq!(project.sh("cat src/*"), "a 2\nb 3\n");
    assert!(!project.holds(".weaver", "a   2"));
}

#[test]
fn rewriting_clean_files_executes_neither_the_formatter_nor_its_dependent_again() {
    let project = Project::new(&GRAPH.replace("inputs = \"src\"", "deps = \"format\""));
    project.write("src/a.ts", "a\n").run("").ok().executes(&["build", "format"]);
    project.run("").ok().executes(&[]);
    project.weaver("invalidate format").ok();
    project.run("").ok().executes(&["format"]);
}

#[test]
fn a_reader_waits_for_the_editor_and_does_not_pull_it_in() {
    let project = Project::new(&GRAPH.replace("sed -i", "gate format; sed -i"));
    project.write("src/a.ts", "a   1\n").run("build").ok().executes(&["build"]);
    assert_eq!(project.read("app"), "a   1\n");
    project.weaver("run -n").ok().prints("depends on format's result");
    let live = project.write("src/b.ts", "").start("-j4");
    project.reach("format");
    project.open("format");
    live.wait().ok().executes(&["build", "format"]).never_says("warning");
    assert_eq!(project.read("app"), "a 1\n");
}

#[test]
fn editors_of_the_same_files_go_in_the_files_order_unless_deps_say_otherwise() {
    let editor = |name: &str| {
        format!(
            "[tasks.{name}]\nrun = 'grep -q {name} f || {{ sleep 0.05; echo {name} >> f; }}'\nmodifies = 'f'\n"
        )
    };
    for (more, expected) in [("", "z\na\n"), ("deps = 'a'\n", "a\nz\n")] {
        let project = Project::new(&format!("{}{more}{}", editor("z"), editor("a")));
        project.write("f", "").run("-j4").ok().never_says("warning");
        assert_eq!(project.read("f"), expected);
        project.run("").ok();
        project.run("").ok().executes(&[]);
    }
}

#[test]
fn an_editor_of_everything_goes_before_a_build_and_never_counts_its_outputs() {
    let project = Project::new(
        "[tasks.build]\nrun = 'mkdir dist; cp src/a.ts dist'\ninputs = 'src/**/*.ts'\noutputs = 'dist'
        [tasks.format]\nrun = 'sed -i s/X/x/ src/a.ts'\nmodifies = ['**/*.ts', '!vendor']\ninputs = '.'",
    );
    project.write("src/a.ts", "X").run("").ok();
    project.run("").ok().executes(&[]);
    assert_eq!(project.read("dist/a.ts"), "x");
}

#[test]
fn its_own_edits_are_no_drift_to_a_resume_but_a_persons_are() {
    let project =
        Project::new(&format!("{GRAPH}[tasks.test]\nrun = 'test -e ~/ok'\ndeps = 'build'"));
    project.write("src/a.ts", "a   1\n").run("").exits(1);
    project.run("--strict-resume").exits(1).executes(&["test"]).outcome("format", "reused");
    project.sh("sleep 0.02; echo 2 >> src/a.ts");
    project.run("--strict-resume").exits(5).says("src/a.ts changed");
}

#[test]
fn another_input_that_changes_meanwhile_still_spoils_the_result() {
    let project = Project::new(&format!(
        "{}inputs = 'rules'",
        GRAPH.replace("sed -i", "gate format; sed -i")
    ));
    let live = project.write("src/a.ts", "a   1\n").write("rules", "1").start("format");
    project.reach("format");
    project.write("rules", "2").open("format");
    live.wait().ok().says("the input `rules` changed while `format` ran");
    project.run("format").ok().executes(&["format"]);
}

#[test]
fn each_item_edits_its_own_file() {
    let project = Project::new(&GRAPH.replace(
        "run = \"sed -i 's/  */ /g' src/*.ts\"\n    modifies = \"src/*.ts\"",
        "foreach = { f = { glob = 'src/*.ts' } }\nrun = \"sed -i 's/  */ /g' {{f}}\"\nmodifies = '{{f}}'\ncollect = 'formatted.jsonl'",
    ));
    project
        .write("src/a.ts", "a   1\n")
        .write("src/b.ts", "b   2\n")
        .run("")
        .ok()
        .says("3 executed")
        .never_says("warning");
    project.run("").ok().executes(&[]);
    project.write("src/b.ts", "b   3\n").run("").ok().executes(&["build", "format[f=src/b.ts]"]);
    assert_eq!(
        (project.read("app"), project.lines("formatted.jsonl").len()),
        ("a 1\nb 3\n".into(), 2)
    );
}
