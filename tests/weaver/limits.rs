//! Past a documented limit weaver refuses by name, within a cap on its memory and its CPU time.

use crate::harness::*;

fn capped(project: &Project, arguments: &str) -> Ran {
    let script = format!("ulimit -d 2000000; ulimit -t 120; exec weaver {arguments}");
    Ran::of(project.program("sh").args(["-ec", &script]))
}

#[test]
fn a_graph_past_a_limit_is_refused() {
    let task = |fields: String| format!("[tasks.a]\nrun = 'true'\n{fields}");
    let nested = |depth| format!("{}{}", "[".repeat(depth), "]".repeat(depth));
    for (graph, cause) in [
        (format!("[tasks.{}]", "n".repeat(4097)), "4096"),
        (task(format!("inputs = '{}'", "p/".repeat(2049))), "4096"),
        (task(format!("inputs = '{}'", "{a,b}".repeat(60))), "1024 patterns"),
        (task(format!("foreach = {{ v = {} }}", nested(70))), "64"),
        (task(format!("foreach = {{ v = {} }}", nested(100_000))), "nest"),
        (task("foreach = { a = { range = [0, 100000] }, b = { range = [0, 9223372036854775807] } }".into()), "2000000"),
    ] {
        capped(&Project::new(&graph), "validate").exits(2).says(cause);
    }
    let project = Project::empty();
    let json = format!(
        r#"{{"tasks": {{"a": {{"run": "true", "foreach": {{"v": {}}}}}}}}}"#,
        nested(100_000)
    );
    capped(project.write("weaver.json", json), "validate").exits(2).says("nest");
    project.sh("truncate -s 257M weaver.json");
    capped(&project, "validate").exits(2).says("limit of 256");
    capped(&project, "validate --graph /dev/zero").exits(2).says("limit of 256");
}

#[test]
fn an_item_file_or_a_result_past_a_limit_fails_its_task() {
    let batch = "run = 'true'\nforeach = { v = { file = 'items.txt' } }";
    for (prepare, fields, cause) in [
        ("truncate -s 1025M items.txt", batch, "limit of 1.0 GiB"),
        ("yes | head -n 40000000 > items.txt", batch, "2000000"),
        ("yes | head -n 2000002 > items.csv", &batch.replace("txt", "csv"), "2000000"),
        (
            "(echo [; yes 1, | head -n 2000001; echo 1]) > items.json",
            &batch.replace("txt", "json"),
            "2000000",
        ),
        ("head -c 17000000 /dev/zero | tr '\\0' x > items.txt", batch, "limit of 16"),
        (":", "run = 'truncate -s 100G \"$WEAVER_HANDOFF\"'", "limit of 4"),
        (":", "run = 'cat /dev/zero'\nforeach = { v = [1] }\ncollect = 'out'", "than the 64"),
    ] {
        let project = Project::new(&format!("[tasks.a]\n{fields}"));
        project.sh(prepare);
        let mut refused = capped(&project, "run -q");
        refused.stdout.clear();
        refused.exits(1).says(cause);
    }
}

#[test]
fn a_chain_of_100_000_tasks_loads() {
    let task = |n: usize| format!(r#""t{n}": {{"run": "true", "deps": "t{}"}}"#, n + 1);
    let tasks = (0..99_999).map(task).collect::<Vec<_>>().join(",\n");
    let project = Project::empty();
    project.write("weaver.json", format!(r#"{{"tasks": {{{tasks}, "t99999": {{}}}}}}"#));
    capped(&project, "validate").ok().prints("100000 task(s)");
    project.edit("weaver.json", r#""t99999": {}"#, r#""t99999": {"deps": "t0"}"#);
    assert!(capped(&project, "validate").exits(2).says("cycle").stderr.len() < 5000);
}

#[test]
fn a_graph_of_too_many_tasks_is_refused_in_less_than_a_gigabyte() {
    for (file, script) in [
        ("weaver.json", r#"echo '{"tasks": ['; yes '{"cpus":1},' | head -n 2000000; echo '{}]}'"#),
        ("weaver.toml", "echo '[tasks]'; seq -f '%.0f={}' 2000001"),
    ] {
        let project = Project::empty();
        project.sh(&format!("({script}) > {file}"));
        let script = "ulimit -d 1000000; ulimit -t 120; exec weaver validate";
        let refused = Ran::of(project.program("sh").args(["-ec", script])).exits(2);
        refused.says(&format!("{file}:2000002:")).says("more than 2000000 tasks");
    }
}

/// To the glob, each program may be a folder of headers, and all but one are no reader's own.
#[test]
fn a_glob_of_10_000_readers_with_as_many_producers_downstream_loads() {
    let pair = |n: usize| {
        format!(
            r#""c{n}": {{"run": "true", "inputs": "**/*.h", "outputs": "o/{n}.o"}},
            "l{n}": {{"run": "true", "inputs": "o/{n}.o", "outputs": "bin/{n}"}}"#
        )
    };
    let tasks = Vec::from_iter((0..10_000).map(pair)).join(",\n");
    let project = Project::empty();
    project.write("weaver.json", format!(r#"{{"tasks": {{{tasks}}}}}"#));
    capped(&project, "validate").ok().prints("20000 task(s)");
}
