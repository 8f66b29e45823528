//! The graph for Graphviz, for Mermaid, or as JSON. A node's id is a number, and its name is only
//! ever an escaped label.

use std::fmt::Write;

use serde_json::{Value, json};

use super::text::printable;
use crate::graph::batch::PathField;
use crate::graph::{Command, Graph, ItemEdges, Selection, Task, TaskId, TreeKind, Wait};

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Format {
    Dot,
    Mermaid,
    Json,
}

/// `to` depends on `from`.
struct Edge {
    from: TaskId,
    to: TaskId,
    /// It comes from the tasks' files, and is not in `deps`.
    inferred: bool,
    /// `from` is a batch, and `to` waits for only some of its items. The two may be the same batch.
    by_item: bool,
}

/// The edges among `tasks`, which is sorted.
fn edges(graph: &Graph, selection: &Selection, tasks: &[TaskId]) -> Vec<Edge> {
    let item_edges = ItemEdges::of(graph, selection, false);
    let mut edges = Vec::new();
    for &to in tasks {
        let task = graph.task(to);
        let declared: hashbrown::HashSet<TaskId> =
            task.deps.iter().copied().chain(task.batches_in_item_deps()).collect();
        for from in graph.dag.dependencies(to) {
            if tasks.binary_search(&from).is_ok() {
                let by_item = item_edges.wait(to, from) != Wait::Whole;
                edges.push(Edge { from, to, inferred: !declared.contains(&from), by_item });
            }
        }
        if declared.contains(&to) {
            edges.push(Edge { from: to, to, inferred: false, by_item: true });
        }
    }
    edges
}

pub fn render(graph: &Graph, selection: &Selection, format: Format) -> String {
    let tasks: Vec<TaskId> = graph.ids().filter(|&id| selection.contains(id)).collect();
    let edges = edges(graph, selection, &tasks);
    match format {
        Format::Dot => render_dot(graph, &tasks, edges),
        Format::Mermaid => render_mermaid(graph, &tasks, edges),
        Format::Json => render_json(graph, &tasks, edges),
    }
}

fn render_dot(graph: &Graph, tasks: &[TaskId], edges: Vec<Edge>) -> String {
    let mut text =
        String::from("digraph weaver {\n  rankdir=LR;\n  node [shape=box, style=rounded];\n");
    for task in tasks.iter().map(|&id| graph.task(id)) {
        let label =
            printable(&task.name).replace('\\', r"\\").replace('"', "\\\"").replace('&', "&amp;");
        let shape = if task.batch.is_some() {
            ", shape=box3d"
        } else if task.command.is_none() {
            ", shape=ellipse"
        } else {
            ""
        };
        let _ = writeln!(text, "  t{} [label=\"{label}\"{shape}];", task.id.index());
    }
    for Edge { from, to, inferred, by_item } in edges {
        let style = match (inferred, by_item) {
            (false, false) => "",
            (true, false) => " [style=dashed]",
            (false, true) => r#" [label="by item"]"#,
            (true, true) => r#" [style=dashed, label="by item"]"#,
        };
        let _ = writeln!(text, "  t{} -> t{}{style};", from.index(), to.index());
    }
    text + "}\n"
}

fn render_mermaid(graph: &Graph, tasks: &[TaskId], edges: Vec<Edge>) -> String {
    let escape = |c: char| {
        if c.is_alphanumeric() || " _-.,/".contains(c) {
            c.to_string()
        } else {
            format!("#{};", u32::from(c))
        }
    };
    let mut text = String::from("flowchart LR\n");
    for &id in tasks {
        let label: String = printable(&graph.task(id).name).chars().map(escape).collect();
        let _ = writeln!(text, "  t{}[\"{label}\"]", id.index());
    }
    for Edge { from, to, inferred, by_item } in edges {
        let arrow = if inferred { "-.->" } else { "-->" };
        let label = if by_item { "|by item|" } else { "" };
        let _ = writeln!(text, "  t{} {arrow}{label} t{}", from.index(), to.index());
    }
    text
}

fn render_json(graph: &Graph, tasks: &[TaskId], edges: Vec<Edge>) -> String {
    let edge = |edge: Edge| {
        json!({
            "from": graph.task(edge.from).name,
            "to": graph.task(edge.to).name,
            "inferred": edge.inferred,
            "by_item": edge.by_item,
        })
    };
    let edges: Vec<Value> = edges.into_iter().map(edge).collect();
    let tasks: Vec<Value> = tasks.iter().map(|&id| describe(graph, graph.task(id))).collect();
    format!("{:#}\n", json!({"graph_hash": graph.hash(), "tasks": tasks, "edges": edges}))
}

/// A task's declaration as JSON. A batch's paths are its templates.
pub fn describe(graph: &Graph, task: &Task) -> Value {
    let text = |bytes: std::borrow::Cow<[u8]>| String::from_utf8_lossy(&bytes).into_owned();
    let of_kind = |kind| {
        let inputs = task.inputs.iter().filter(|input| input.kind() == kind);
        Vec::from_iter(inputs.map(|input| text(input.declaration(&graph.paths))))
    };
    let mut inputs = of_kind(TreeKind::Plain);
    let mut git = of_kind(TreeKind::Git);
    let mut modifies = of_kind(TreeKind::Modified);
    if let Some(tree) = task.modified().next()
        && let Some(excludes) = tree.excludes.as_deref()
    {
        modifies.extend(excludes.iter().map(|glob| format!("!{}", glob.text())));
    }
    let mut outputs = Vec::new();
    let mut optional = Vec::new();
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
        if let Some(collect) = &batch.collect {
            outputs.push(graph.paths.text(collect.file).into_owned());
        }
    }
    if let Some(excludes) = &task.excludes {
        inputs.extend(excludes.iter().map(|glob| format!("!{}", glob.text())));
    }
    let options = &task.options;
    let written = options.params.as_ref().map_or(&task.command, |params| &params.written_command);
    let run = written.as_ref().map(|command| match command {
        Command::Shell(script) => json!(script),
        Command::Args(args) => json!(args),
    });
    let params = options.used_params().iter().map(|it| (it.name.clone(), json!(it.text)));
    let keyed = options.keyed_inputs.iter().map(|it| json!({"file": it.file, "keys": it.keys}));
    json!({
        "name": task.name,
        "description": task.options.description,
        "run": run,
        "args": options.args.as_ref().map(|args| &args.default),
        "params": serde_json::Map::from_iter(params),
        "deps": graph.written_deps(task),
        "inputs": inputs,
        "git_inputs": git,
        "keyed_inputs": Vec::from_iter(keyed),
        "modifies": modifies,
        "outputs": outputs,
        "optional_outputs": optional,
        "batch": task.batch.is_some(),
        "cache": task.cacheable,
        "idempotent": task.options.idempotent,
        "once": task.options.once,
        "service": task.options.service,
        "interactive": task.options.interactive,
    })
}
