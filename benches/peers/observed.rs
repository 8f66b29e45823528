//! Graphs that declare no inputs and are observed, beside the same graphs with all inputs declared.

use std::path::Path;

use crate::builds::lua_graph;
use crate::graph::Graph;
use crate::measure::*;

fn tools(graph: &Graph, dir: &Path) -> [Tool; 2] {
    let observed = Tool::weaver(&dir.join("observed"), "observed.json");
    let declared = Tool { name: "declared", ..Tool::weaver(&dir.join("declared"), "graph.json") };
    [observed, declared].map(|tool| graph.set_up(tool))
}

fn cold_builds(graph: &Graph, tools: &[Tool], rounds: usize) -> Vec<(&'static str, f64)> {
    let times = in_turn(tools, rounds, |tool, _| {
        tool.sh("rm -rf .weaver out");
        tool.time(&format!(": {} executed", graph.tasks.len()))
    });
    graph.check(tools);
    times
}

pub fn cold(dir: &Path) {
    let lua = lua_graph(&dir.join("sources"));
    row("observed: Lua 5.4, cold", &cold_builds(&lua, &tools(&lua, &dir.join("lua")), 9));

    let copies = Graph::main(1000);
    let mut one_at_a_time = tools(&copies, &dir.join("copies"));
    one_at_a_time.iter_mut().for_each(|tool| tool.words[3] = "1".into());
    let times = cold_builds(&copies, &one_at_a_time, 7);
    row("observed: cold, 1,000 tasks at `-j 1`", &times);
    let added = (times[0].1 - times[1].1) / copies.tasks.len() as f64;
    figure("the time that observing adds to each", format!("{:.2} ms", added * 1e3));
}

pub fn no_op(dir: &Path) {
    const SYSTEM_HEADERS: [&str; 6] = ["errno", "math", "stdio", "stdlib", "string", "time"];
    let mut graph = Graph::default();
    graph
        .sources
        .extend((0..100).map(|n| (format!("include/{n}.h"), format!("int shared{n};").into())));
    for n in 0..10_000 {
        let own = [n % 100, n / 100].map(|header| format!("{header}.h"));
        let system = SYSTEM_HEADERS.iter().enumerate().filter(|(bit, _)| n >> bit & 1 == 1);
        let includes = system
            .map(|(_, name)| format!("<{name}.h>"))
            .chain(own.iter().map(|it| format!("\"{it}\"")));
        let text: String = includes.map(|it| format!("#include {it}\n")).collect();
        let (source, object) = (format!("src/{n}.c"), format!("out/{n}.o"));
        let inputs: Vec<String> =
            [source.clone()].into_iter().chain(own.map(|it| format!("include/{it}"))).collect();
        graph.task(format!("cc -Iinclude -c {source} -o {object}"), &inputs, object);
        graph.sources.push((source, format!("{text}int value{n};").into()));
    }
    let tools = tools(&graph, dir);
    row("observed: cold, 10,000 tiny compiles (one run)", &cold_builds(&graph, &tools, 1));
    tools[0].sh(":");
    row("observed: their no-op", &in_turn(&tools, 21, |tool, _| tool.time(": 10000 up to date")));
    let megabytes = |tool: &Tool| tool.read(".weaver/index").len() as f64 / 1e6;
    figure(
        "their index",
        format!("{:.1} MB; declared {:.1} MB", megabytes(&tools[0]), megabytes(&tools[1])),
    );
}
