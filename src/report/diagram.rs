//! The graph for Graphviz, for Mermaid, or as JSON. A node's id is a number, and its name is only
//! ever an escaped label.

use std::fmt::Write;

use serde_json::{Value, json};

use super::printable;
use crate::graph::batch::PathField;
use crate::graph::{Command, Graph, Selection, Task, TaskId, TreeKind};

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Format {
    Dot,
    Mermaid,
    Json,
}

/// From, to, and whether the edge was inferred.
fn edges<'a>(
    graph: &'a Graph,
    tasks: &'a [TaskId],
) -> impl Iterator<Item = (TaskId, TaskId, bool)> + 'a {
    tasks.iter().flat_map(move |&to| {
        let declared: hashbrown::HashSet<&TaskId> = graph.task(to).deps.iter().collect();
        graph
            .dag
            .dependencies(to)
            .into_iter()
            .filter(|from| tasks.binary_search(from).is_ok())
            .map(move |from| (from, to, !declared.contains(&from)))
    })
}

pub fn render(graph: &Graph, selection: &Selection, format: Format) -> String {
    let tasks: Vec<TaskId> = graph.ids().filter(|&id| selection.contains(id)).collect();
    let mut text = String::new();
    match format {
        Format::Dot => {
            text += "digraph weaver {\n  rankdir=LR;\n  node [shape=box, style=rounded];\n";
            for task in tasks.iter().map(|&id| graph.task(id)) {
                let label = printable(&task.name)
                    .replace('\\', r"\\")
                    .replace('"', "\\\"")
                    .replace('&', "&amp;");
                let shape = if task.batch.is_some() {
                    ", shape=box3d"
                } else if task.command.is_none() {
                    ", shape=ellipse"
                } else {
                    ""
                };
                let _ = writeln!(text, "  t{} [label=\"{label}\"{shape}];", task.id.index());
            }
            for (from, to, inferred) in edges(graph, &tasks) {
                let _ = writeln!(
                    text,
                    "  t{} -> t{}{};",
                    from.index(),
                    to.index(),
                    if inferred { " [style=dashed]" } else { "" }
                );
            }
            text + "}\n"
        }
        Format::Mermaid => {
            text += "flowchart LR\n";
            let escaped = |c: char| {
                if c.is_alphanumeric() || " _-.,/".contains(c) {
                    c.to_string()
                } else {
                    format!("#{};", u32::from(c))
                }
            };
            for &id in &tasks {
                let label: String = printable(&graph.task(id).name).chars().map(escaped).collect();
                let _ = writeln!(text, "  t{}[\"{label}\"]", id.index());
            }
            for (from, to, inferred) in edges(graph, &tasks) {
                let _ = writeln!(
                    text,
                    "  t{} {} t{}",
                    from.index(),
                    if inferred { "-.->" } else { "-->" },
                    to.index()
                );
            }
            text
        }
        Format::Json => {
            let edge = |(from, to, inferred)| json!({"from": graph.task(from).name, "to": graph.task(to).name, "inferred": inferred});
            let edges: Vec<Value> = edges(graph, &tasks).map(edge).collect();
            let tasks: Vec<Value> =
                tasks.iter().map(|&id| describe(graph, graph.task(id))).collect();
            format!("{:#}\n", json!({"graph_hash": graph.hash(), "tasks": tasks, "edges": edges}))
        }
    }
}

pub fn describe(graph: &Graph, task: &Task) -> Value {
    let text = |bytes: std::borrow::Cow<[u8]>| String::from_utf8_lossy(&bytes).into_owned();
    let of_kind = |kind| {
        let inputs = task.inputs.iter().filter(|input| input.kind() == kind);
        Vec::from_iter(inputs.map(|input| text(input.declaration(&graph.paths))))
    };
    let [mut inputs, mut git, mut modifies] =
        [TreeKind::Plain, TreeKind::Git, TreeKind::Modified].map(of_kind);
    let unmodified = task.modified().take(1).flat_map(|tree| tree.excludes.as_deref()).flatten();
    modifies.extend(unmodified.map(|glob| format!("!{}", glob.text())));
    let (mut outputs, mut optional) = (Vec::new(), Vec::new());
    for output in &task.outputs {
        let list = if task.is_optional(output) { &mut optional } else { &mut outputs };
        list.push(text(output.declaration(&graph.paths)));
    }
    outputs.extend(task.output_excludes().iter().map(|glob| format!("!{}", glob.text())));
    if let Some(batch) = &task.batch {
        let templates = |field| batch.templates(field).into_iter().map(str::to_owned);
        inputs.extend(templates(PathField::Inputs));
        git.extend(templates(PathField::GitInputs));
        modifies.extend(templates(PathField::Modifies));
        outputs.extend(templates(PathField::Outputs));
        optional.extend(templates(PathField::OptionalOutputs));
        outputs.extend(
            batch.collect.iter().map(|collect| graph.paths.text(collect.file).into_owned()),
        );
    }
    inputs.extend(
        task.excludes.iter().flat_map(|globs| globs.iter()).map(|glob| format!("!{}", glob.text())),
    );
    let run = task.command.as_ref().map(|command| match command {
        Command::Shell(script) => json!(script),
        Command::Args(args) => json!(args),
    });
    let deps: Vec<&str> = task.deps.iter().map(|&dep| &*graph.task(dep).name).collect();
    json!({
        "name": task.name,
        "description": task.options.description,
        "run": run,
        "deps": deps,
        "inputs": inputs,
        "git_inputs": git,
        "modifies": modifies,
        "outputs": outputs,
        "optional_outputs": optional,
        "batch": task.batch.is_some(),
        "cache": task.cacheable,
        "idempotent": task.options.idempotent,
        "once": task.options.once,
    })
}
