//! Shapes in which the work could grow with the square of the size, each beside a tenth of itself, and a
//! graph that is too large.

use std::path::Path;

use crate::graph::Graph;
use crate::measure::*;

pub fn shapes(dir: &Path) {
    let [large, small] = [100_000, 10_000].map(|pairs| downstream_producers(dir, pairs));
    row(
        "loading 100,000 readers of a glob, and as many producers downstream",
        &in_turn(&[large, Tool { name: "10,000 of each", ..small }], 5, |tool, _| tool.time("")),
    );

    let [large, small] = [10_000, 1000].map(|tasks| {
        let graph = Graph::sharing_a_glob(tasks, 20 * tasks);
        let weaver = graph.set_up(Tool::weaver(&dir.join(format!("glob-{tasks}")), "graph.json"));
        weaver.time(&format!(": {tasks} executed"))
    });
    row(
        "10,000 sharing a glob of 200,000 files: cold (one run)",
        &[("weaver", large), ("1,000 and 20,000", small)],
    );

    let time = ["time", "-f", "%e %M", "sh", "-c", "\"$0\" validate; test $? = 2", WEAVER];
    let refusal = Tool::new("weaver", &dir.join("limit"), &time);
    let task = |n| {
        format!(
            "[tasks.t{n}]\nrun = 'cp src/{n} out/{n}'\ninputs = 'src/{n}'\noutputs = 'out/{n}'\n"
        )
    };
    refusal.write("weaver.toml", String::from_iter((0..=2_000_000).map(task)));
    let (_, said) = refusal.run();
    assert!(said.contains("more than 2000000 tasks"), "{said}");
    let (seconds, kibibytes) = said.lines().last().unwrap().split_once(' ').unwrap();
    let megabytes = kibibytes.parse::<f64>().unwrap() * 1024.0 / 1e6;
    figure("refusing a TOML graph of 2,000,001 tasks", format!("{seconds} s, {megabytes:.0} MB"));
}

/// Each compile reads `**/*.h`, and each link writes a program that may be a folder of those.
fn downstream_producers(dir: &Path, pairs: usize) -> Tool {
    let pair = |n| {
        format!(
            r#""c{n}": {{"run": "true", "inputs": "**/*.h", "outputs": "o/{n}.o"}},
            "l{n}": {{"run": "true", "inputs": "o/{n}.o", "outputs": "bin/{n}"}}"#
        )
    };
    let weaver = Tool::new("weaver", &dir.join(format!("pairs-{pairs}")), &[WEAVER, "validate"]);
    let tasks = Vec::from_iter((0..pairs).map(pair)).join(",\n");
    weaver.write("weaver.json", format!(r#"{{"tasks": {{{tasks}}}}}"#));
    weaver
}

pub fn million(dir: &Path) {
    let [large, small] = [1_000_000, 100_000].map(|copies| {
        let graph = Graph::main(copies);
        let weaver = graph.set_up(Tool::weaver(&dir.join(copies.to_string()), "graph.json"));
        weaver.time(&format!(": {} executed", graph.tasks.len()));
        weaver.sh(":");
        weaver
    });
    let tools = [large, Tool { name: "100,000", ..small }];
    row("no-op, 1,000,000 tasks", &in_turn(&tools, 5, |tool, _| tool.time(" up to date")));
    let [large, small] = tools.map(|tool| tool.megabytes());
    figure("its peak memory", format!("{large:.0} MB; {small:.0} MB at 100,000"));
}
