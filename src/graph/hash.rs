//! The graph hash: what every task declares, and nothing about the order or the syntax in which
//! it was written. Inferred edges follow from the declarations, so they need no part of their own.

use super::{Command, Glob, Graph, Input, Task, TreeKind};
use crate::digest::{Digest, Hasher};

pub fn graph_hash(graph: &Graph) -> Digest {
    let mut hasher = Hasher::default();
    let mut declarations: Vec<[u8; 32]> =
        graph.tasks.iter().map(|task| declaration(graph, task, &mut hasher).0).collect();
    declarations.sort_unstable();
    Hasher::of("weaver graph 1").field(declarations.as_flattened()).finish()
}

impl Task {
    /// The digest of all that the graph hash covers of this task.
    pub fn declaration(&self, graph: &Graph) -> Digest {
        declaration(graph, self, &mut Hasher::default())
    }
}

fn declaration(graph: &Graph, task: &Task, hasher: &mut Hasher) -> Digest {
    let options = &task.options;
    hasher.field(&*task.name);
    match &task.command {
        None => hasher.field(""),
        Some(Command::Shell(script)) => hasher.field("s").field(&**script),
        Some(Command::Args(args)) => hasher.field("a").list(args.iter()),
    };
    hasher
        .list(options.shell.as_deref().unwrap_or_default().iter())
        .field(options.dir.as_deref().unwrap_or_default())
        .list(task.deps.iter().map(|&dep| &*graph.task(dep).name))
        .list(task.inputs.iter().map(|input| input.declaration(&graph.paths)))
        .list(task.excludes.as_deref().unwrap_or_default().iter().map(Glob::text))
        .list(task.outputs.iter().map(|output| output.declaration(&graph.paths)))
        .list(options.env.keys())
        .list(options.env.values())
        .list(options.env_inputs.iter())
        .list(options.tools.iter())
        .list(options.normalize.iter().map(|regex| regex.as_str()));
    if !options.platform.is_empty() {
        hasher.field("platform").list(options.platform.keys()).list(options.platform.values());
    }
    // A field that a task does not use adds nothing, so a graph keeps its hash as fields are added.
    for (field, list) in [("env_file", &options.env_file), ("run", &options.tool_commands)] {
        if !list.is_empty() {
            hasher.field(field).list(list.iter());
        }
    }
    for (field, value) in [("transitive", options.transitive), ("relocatable", options.relocatable)]
    {
        if let Some(value) = value {
            hasher.field(field).field([u8::from(value)]);
        }
    }
    for (number, input) in task.inputs.iter().enumerate() {
        if let Input::Tree(tree) = input
            && tree.kind != TreeKind::Plain
        {
            let excludes = tree.excludes.as_deref().unwrap_or_default();
            hasher
                .field(format!("input {number}"))
                .field([tree.kind as u8])
                .list(excludes.iter().map(Glob::text));
        }
    }
    if let Some(rules) = &task.output_rules {
        let optional = task.outputs.iter().map(|output| [u8::from(task.is_optional(output))]);
        hasher.field("output rules").list(optional).list(rules.excludes.iter().map(Glob::text));
    }
    if let Some(batch) = &task.batch {
        batch.declare(&graph.paths, hasher.field([u8::from(options.persistent)]));
    }
    hasher.finish()
}
