//! Builds, beside make and Ninja.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::Stdio;

use crate::graph::{Graph, kibibyte};
use crate::harness::lua_sources;
use crate::measure::*;

fn build(graph: &Graph, tools: &[Tool]) -> Vec<(&'static str, f64)> {
    let times = in_turn(tools, 1, |tool, _| {
        tool.sh(":");
        tool.time(&format!(": {} executed", graph.tasks.len()))
    });
    graph.check(tools);
    times
}

/// Cold builds in fresh folders. Returns the medians, and the tools of the last round.
fn cold_builds(graph: &Graph, dir: &Path, rounds: usize) -> (Vec<(&'static str, f64)>, [Tool; 3]) {
    let mut all: Vec<[Tool; 3]> =
        (0..rounds).map(|round| graph.tools(&dir.join(round.to_string()))).collect();
    let times: Vec<_> = all.iter().map(|tools| build(graph, tools)).collect();
    let of_tool =
        |n: usize| (times[0][n].0, median(times.iter().map(|round| round[n].1).collect()));
    ((0..3).map(of_tool).collect(), all.pop().unwrap())
}

fn no_ops(graph: &Graph, tools: &[Tool], rounds: usize) -> Vec<(&'static str, f64)> {
    tools[0].sh(":");
    in_turn(tools, rounds, |tool, _| tool.time(&format!(": {} up to date", graph.tasks.len())))
}

fn no_op_rows(graph: &Graph, tools: &[Tool], size: &str, rounds: usize) {
    row(&format!("no-op, {size} tasks"), &no_ops(graph, tools, rounds));
    let toml = Tool::weaver(&tools[0].dir, "graph.toml");
    let times = in_turn(&[toml, Tool { name: "JSON", ..tools[0].clone() }], rounds, |tool, _| {
        // The workspace keeps only the graph that it loaded last.
        tool.run();
        tool.time(&format!(": {} up to date", graph.tasks.len()))
    });
    row("the same in TOML", &times);
}

fn edit_row(graph: &Graph, tools: &[Tool], size: &str, rounds: usize) {
    let edited = in_turn(tools, rounds, |tool, round| {
        tool.write(&graph.sources[graph.sources.len() / 2].0, kibibyte(format!("edit {round}")));
        tool.sh(":");
        tool.time(&format!(": 3 executed, {} up to date", graph.tasks.len() - 3))
    });
    graph.check(tools);
    row(&format!("one input edited, {size}"), &edited);
}

pub fn small(dir: &Path) {
    let graph = Graph::main(1000);
    let (cold, tools) = cold_builds(&graph, dir, 7);
    row("cold, 1,000 tasks", &cold);
    no_op_rows(&graph, &tools, "1,000", 41);
    edit_row(&graph, &tools, "1,000", 41);

    let aged = Tool::weaver(&dir.join("0/weaver"), "graph.json");
    let text = String::from_utf8(aged.read("graph.json")).unwrap();
    aged.write("graph.json", text.replacen('{', r#"{"retention": {"keep_runs": 2000},"#, 1));
    no_ops(&graph, std::slice::from_ref(&aged), 1000);
    row(
        "no-op, 1,000 tasks, after 1,000 runs that are all kept",
        &no_ops(&graph, &[aged, Tool { name: "50 kept", ..tools[0].clone() }], 41),
    );
}

pub fn no_op(dir: &Path) {
    let graph = Graph::main(10_000);
    let (_, tools) = cold_builds(&graph, dir, 1);
    no_op_rows(&graph, &tools, "10,000", 21);
    edit_row(&graph, &tools, "10,000", 21);
}

pub fn cold(dir: &Path) {
    let graph = Graph::main(10_000);
    let (cold, tools) = cold_builds(&graph, dir, 3);
    row("cold, 10,000 tasks", &cold);

    let resume = |round: usize| {
        let weaver = Tool::weaver(&dir.join(format!("killed-{round}")), "../0/weaver/graph.json");
        weaver.sh("cp -R ../0/weaver/src .");
        let mut child =
            weaver.command().stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
        let lines = BufReader::new(child.stderr.take().unwrap()).lines().map(Result::unwrap);
        assert!(
            lines
                .filter(|line| line.contains("executed"))
                .nth(graph.tasks.len() * 9 / 10)
                .is_some()
        );
        child.kill().and_then(|()| child.wait()).unwrap();
        let seconds = weaver.time(" reused");
        graph.check(&[weaver, tools[0].clone()]);
        seconds
    };
    let budget = ("a tenth of weaver's cold run plus 1 s:", cold[0].1 / 10.0 + 1.0);
    row(
        "killed at 90%, then resumed, 10,000",
        &[("weaver", median((0..3).map(resume).collect())), budget],
    );

    for (case, script, counts) in [
        ("every input touched, 10,000", "find src -type f -exec touch {} +", ": 10101 up to date"),
        ("every output deleted, 10,000", "rm -r out; mkdir out", ": 10101 restored"),
    ] {
        let times = in_turn(&tools, 3, |tool, _| {
            tool.sh(script);
            tool.time(counts)
        });
        graph.check(&tools);
        row(case, &times);
    }
}

pub fn large(dir: &Path) {
    let graph = Graph::main(100_000);
    let tools = graph.tools(dir);
    let (seconds, peak) = tools[0].time_and_megabytes();
    row(
        "cold, 100,000 tasks (one run)",
        &[vec![("weaver", seconds)], build(&graph, &tools[1..])].concat(),
    );
    graph.check(&tools);
    figure("peak memory, cold, 100,000", format!("{peak:.0} MB"));
    figure("peak memory, no-op, 100,000", format!("{:.0} MB", tools[0].megabytes()));
    let first_toml = Tool::weaver(&tools[0].dir, "graph.toml").megabytes();
    no_op_rows(&graph, &tools, "100,000", 5);
    figure("peak memory, first load of the TOML, 100,000", format!("{first_toml:.0} MB"));
    tools[0].sh("rm -r out");
    figure("peak memory, restoring all, 100,000", format!("{:.0} MB", tools[0].megabytes()));
    let runs = String::from_utf8(
        Tool::new("runs", &tools[0].dir, &[WEAVER, "runs"]).command().output().unwrap().stdout,
    )
    .unwrap();
    let status = Tool::new(
        "status",
        &tools[0].dir,
        &[WEAVER, "status", &runs.lines().last().unwrap()[..26]],
    );
    row(
        "`weaver status` of the cold run, 100,000",
        &in_turn(&[status], 5, |tool, _| tool.time("")),
    );
}

pub fn shapes(dir: &Path) {
    let mut chain = Graph::default();
    let first = chain.source("src/0.txt".into());
    (0..1000).fold(first, |before, n| chain.copy(before, format!("out/{n}.txt")));

    let mut layers = Graph::default();
    let mut layer: Vec<String> = (0..100).map(|n| layers.source(format!("src/{n}.txt"))).collect();
    for depth in 0..10 {
        let task = |n: usize| {
            let (inputs, output) = (
                (0..10).map(|k| layer[(n + 7 * k) % 100].clone()).collect::<Vec<_>>(),
                format!("out/{depth}-{n}.txt"),
            );
            layers.task(format!("cksum {} > {output}", inputs.join(" ")), &inputs, output)
        };
        layer = (0..100).map(task).collect();
    }

    for (name, graph) in [
        ("a chain of 1,000", chain),
        ("10 layers of 100, 10 dependencies each", layers),
        ("1,000 sharing a glob of 20,000 files", Graph::sharing_a_glob(1000, 20_000)),
    ] {
        let (cold, tools) = cold_builds(&graph, &dir.join(name), 5);
        row(&format!("{name}: cold"), &cold);
        row(&format!("{name}: no-op"), &no_ops(&graph, &tools, 11));
    }
}

pub fn lua(dir: &Path) {
    row("Lua 5.4, cold", &cold_builds(&lua_graph(&dir.join("sources")), dir, 3).0);
}

/// `sources` is a folder to unpack them in.
pub fn lua_graph(sources: &Path) -> Graph {
    let mut graph = Graph::default();
    let units = lua_sources::copy_to(sources);
    for file in sources.read_dir().unwrap().map(Result::unwrap) {
        graph.sources.push((
            format!("src/{}", file.file_name().display()),
            std::fs::read(file.path()).unwrap(),
        ));
    }
    let headers: Vec<String> = graph
        .sources
        .iter()
        .map(|(path, _)| path.clone())
        .filter(|path| path.ends_with(".h"))
        .collect();
    let compile = |unit: &String| {
        let inputs = [&[format!("src/{unit}.c")][..], &headers].concat();
        graph.task(
            format!("cc -O2 -c src/{unit}.c -o out/{unit}.o"),
            &inputs,
            format!("out/{unit}.o"),
        )
    };
    let objects: Vec<String> = units.iter().map(compile).collect();
    graph.task(format!("cc {} -lm -o out/lua", objects.join(" ")), &objects, "out/lua".into());
    graph
}
