//! Edges that are inferred from inputs and outputs, and what globs leave out.

use crate::harness::*;

/// A name, its inputs, its outputs and its deps.
type Task<'a> = (&'a str, &'a [&'a str], &'a [&'a str], &'a [&'a str]);

fn edges(tasks: &[Task]) -> Vec<String> {
    let task = |&(name, inputs, outputs, deps): &(_, _, _, _)| json!({"name": name, "run": "true", "inputs": inputs, "outputs": outputs, "deps": deps});
    let project = Project::empty();
    project.write(
        "weaver.json",
        json!({"tasks": tasks.iter().map(task).collect::<Vec<_>>()}).to_string(),
    );
    let graph = project.weaver("graph --json").ok().json();
    let edge = |edge: &Value| {
        format!("{}>{}", edge["from"].as_str().unwrap(), edge["to"].as_str().unwrap())
    };
    graph["edges"].as_array().unwrap().iter().map(edge).collect()
}

#[test]
fn an_input_that_covers_an_output_makes_an_edge() {
    for (input, output, expected) in [
        ("a/b.o", "./a//b.o", true),
        ("a/b.o", "a", true),
        ("a", "a/b/c.o", true),
        ("a/*.o", "a/b.o", true),
        ("a/b.o", "a/*.o", true),
        ("**/*.o", "a/*.o", true),
        ("gen/**/*.c", "gen", true),
        ("**/*.c", "gen", true),
        ("**/*.c", "gen.d/", true),
        ("**/*.c", "a/b.o", false),
        ("a/*.c", "a/*.o", false),
        ("ab", "a", false),
    ] {
        let found = edges(&[("r", &[input], &[], &[]), ("w", &[], &[output], &[])]);
        assert_eq!(found, if expected { vec!["w>r"] } else { vec![] }, "{input} and {output}");
    }
    assert!(
        edges(&[("r", &["a/**", "!a/gen"], &[], &[]), ("w", &[], &["a/gen/x"], &[])]).is_empty()
    );
}

#[test]
fn a_glob_yields_to_a_producer_that_is_downstream() {
    assert_eq!(
        edges(&[("lint", &["**"], &[], &[]), ("build", &[], &["a.o"], &["lint"])]),
        ["lint>build"]
    );
    assert_eq!(
        edges(&[("cc", &["**/*"], &["a.o"], &[]), ("link", &["*.o"], &["app"], &[])]),
        ["cc>link"]
    );
    assert!(
        edges(&[("one", &["**/*.c"], &["one"], &[]), ("two", &["**/*.c"], &["two"], &[])])
            .is_empty()
    );
}

#[test]
fn a_glob_matches_neither_its_own_outputs_nor_those_downstream_nor_state() {
    let project = Project::new(
        "[tasks.scan]\nrun = 'date > out/scan/own'\ninputs = '**/*'\noutputs = 'out/scan/own'\n\
         [tasks.later]\nrun = 'mkdir later; date > later/f'\ndeps = 'scan'\noutputs = 'later'",
    );
    project.run("").ok();
    project.write(".git/HEAD", "x").run("").ok().executes(&[]);
    project.write("new", "x").run("scan").ok().executes(&["scan"]).says("input new was added");
}

#[test]
fn an_inferred_edge_only_orders() {
    let project = Project::new(
        "[tasks.reader]\nrun = 'cp a c'\ninputs = 'a'\noutputs = 'c'\n\
         [tasks.writer]\nrun = 'echo same > a; cp in b'\ninputs = 'in'\noutputs = ['a', 'b']",
    );
    project.write("in", "1").run("reader").ok().executes(&["reader", "writer"]);
    project.write("in", "2").run("").ok().executes(&["writer"]);
}

#[test]
fn a_folder_with_a_dot_in_its_name_is_seen_once_it_is_ordered() {
    let graph = "[tasks.site]\nrun = 'mkdir site.v1; cp in site.v1/a.js'\ninputs = 'in'\noutputs = 'site.v1'\n\
                 [tasks.lint]\nrun = 'true'\ninputs = '**/*.js'\n";
    let project = Project::new(graph);
    project.write("in", "1").run("site").ok();
    project.run("lint").exits(1).says("would look into `site.v1`").says("add `site` to `deps`");
    project.write("weaver.toml", format!("{graph}deps = 'site'")).run("").ok().executes(&["lint"]);
    project.write("in", "2").run("").ok().says("input site.v1/a.js changed");
}

#[test]
fn a_chain_of_100_000_tasks_loads() {
    let task = |n: usize| json!({"name": format!("t{n}"), "run": "true", "inputs": [format!("f{n}")], "outputs": [format!("f{}", n + 1)]});
    let project = Project::empty();
    project.write(
        "weaver.json",
        json!({"tasks": (0..100_000).map(task).collect::<Vec<_>>()}).to_string(),
    );
    project.weaver("validate").ok().prints("100000 task(s)");
    project
        .edit("weaver.json", r#"["f0"]"#, r#"["f100000"]"#)
        .weaver("validate")
        .exits(2)
        .says("cycle");
}

#[test]
fn an_output_that_is_reached_by_a_symlink_or_on_path_needs_an_order() {
    for reads in ["inputs = 'link'", "inputs = 'l*'", "tools = 'x'\nenv = { PATH = 'bin:/bin' }"] {
        let graph = format!(
            "[tasks.gen]\nrun = 'touch bin/x; chmod +x bin/x'\noutputs = 'bin/x'\n[tasks.use]\nrun = 'true'\n{reads}\n"
        );
        let project = Project::new(&graph);
        project.sh("ln -s bin/x link; weaver run gen");
        project.run("").exits(1).says("add `gen` to `deps`");
        project.write("weaver.toml", graph + "deps = 'gen'").run("").ok();
    }
    assert_eq!(edges(&[("r", &["../work space/x"], &[], &[]), ("w", &[], &["x"], &[])]), ["w>r"]);
}

#[test]
fn many_readers_of_a_glob_each_see_the_output_folders_that_are_upstream_of_them() {
    let mut graph = String::from(
        "[tasks.site]\nrun = 'mkdir site.v1; cp page site.v1/a.c'\ninputs = 'page'\noutputs = 'site.v1'\ndeps = 'before'\n",
    );
    let names = |kind: &str| Vec::from_iter((0..50).map(|n| format!("{kind}{n}")));
    graph += &format!("[tasks.before]\ndeps = {:?}\n", names("early"));
    graph += "[tasks.after]\nrun = 'touch after.txt'\noutputs = 'after.txt'\ndeps = 'site'\n";
    for (kind, inputs) in [("early", "'**/*.c'"), ("late", "['**/*.c', 'after.txt']")] {
        for name in names(kind) {
            graph += &format!("[tasks.{name}]\nrun = 'true'\ninputs = {inputs}\n");
        }
    }
    let project = Project::new(&graph);
    project.write("main.c", "").write("page", "1").run("").ok();
    let again = project.write("page", "2").run("").ok().started();
    assert!(names("late").iter().all(|name| again.contains(name)), "{again:?}");
    assert_eq!(again.len(), 52);
}
