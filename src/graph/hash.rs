//! The graph hash: what every task declares, and nothing about the order or the syntax in which
//! it was written. Inferred edges follow from the declarations, so they need no part of their own.

use super::batch::{AxisSource, Batch, PathField, Value};
use super::command::Command;
use super::glob::Glob;
use super::input::{Input, TreeKind};
use super::options::Options;
use super::paths::Paths;
use super::task::Task;
use crate::digest::{Digest, Hasher};

pub fn graph_hash(tasks: &[Task], paths: &Paths) -> Digest {
    let mut hasher = Hasher::default();
    let mut hashes: Vec<[u8; 32]> =
        tasks.iter().map(|task| task_hash(task, tasks, paths, &mut hasher).0).collect();
    // The order of the bytes, which the first eight nearly always decide.
    let start = |hash: &[u8; 32]| hash.first_chunk().map(|&start| u64::from_be_bytes(start));
    hashes.sort_unstable_by(|a, b| start(a).cmp(&start(b)).then_with(|| a.cmp(b)));
    Hasher::of("weaver graph 1").field(hashes.as_flattened()).finish()
}

/// `tasks` are all of the graph's. `hasher` is empty, and is left empty for the next task.
pub fn task_hash(task: &Task, tasks: &[Task], paths: &Paths, hasher: &mut Hasher) -> Digest {
    let options = &task.options;
    hasher.field(&*task.name);
    let shell = options.shell.as_deref().unwrap_or_default();
    let deps = task.deps.iter().map(|&dep| &*tasks[dep.index()].name);
    // The other fields have the values of parameters in them.
    if let Some(params) = &options.params {
        hasher.field("p").digest(&params.written).list(shell.iter()).list(deps);
        add_settings(options, hasher.field([u8::from(options.persistent)]));
        return hasher.finish();
    }
    add_command(task.command.as_ref(), hasher);
    hasher
        .list(shell.iter())
        .field(options.dir.as_deref().unwrap_or_default())
        .list(deps)
        .list(task.inputs.iter().map(|input| input.declaration(paths)))
        .list(task.excludes.as_deref().unwrap_or_default().iter().map(Glob::text))
        .list(task.outputs.iter().map(|output| output.declaration(paths)))
        .list(options.env.keys())
        .list(options.env.values());
    add_settings(options, hasher);
    if let Some(depfile) = &options.depfile {
        hasher.field("depfile").field(depfile);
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
    if let Some(args) = &options.args {
        hasher.field("args").list(args.default.iter());
    }
    for input in &options.keyed_inputs {
        hasher.field("keys").field(&input.file).list(input.keys.iter());
    }
    for selector in &task.item_deps {
        hasher.field("item").field(selector.text(&tasks[selector.batch.index()].name));
    }
    if let Some(batch) = &task.batch {
        for template in &batch.item_deps {
            hasher.field("items").field(&template.text);
        }
        add_batch(batch, paths, hasher.field([u8::from(options.persistent)]));
    }
    hasher.finish()
}

pub fn add_command(command: Option<&Command>, hasher: &mut Hasher) {
    match command {
        None => hasher.field(""),
        Some(Command::Shell(script)) => hasher.field("s").field(&**script),
        Some(Command::Args(args)) => hasher.field("a").list(args.iter()),
    };
}

/// The fields that cannot have a placeholder.
fn add_settings(options: &Options, hasher: &mut Hasher) {
    hasher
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
    if options.service {
        hasher.field("service");
    }
    if options.observe == Some(true) {
        hasher
            .field("observe")
            .list(options.ignore.as_deref().unwrap_or_default().iter().map(Glob::text));
    }
}

/// The order of the axes is part of the hash, because it is the order of the collect file.
fn add_batch(batch: &Batch, paths: &Paths, hasher: &mut Hasher) {
    for axis in &batch.axes {
        let input = axis.input.as_ref().map(|input| input.declaration(paths)).unwrap_or_default();
        hasher.field(&axis.name).field(input).field(match &axis.source {
            AxisSource::List(values) => Value::List(values.clone()).to_string(),
            AxisSource::Range { start, end } => format!("{start}..{end}"),
            AxisSource::Glob(_) => "glob".into(),
            AxisSource::File(_, None) => "file".into(),
            AxisSource::File(_, Some(encoding)) => format!("file in {}", encoding.name()),
            AxisSource::Param(_) => "param".into(),
            AxisSource::Workspace { file, .. } => format!("workspace {file}"),
        });
        if let Some(id) = &axis.id {
            hasher.field("id").field(id);
        }
    }
    hasher
        .list(batch.templates(PathField::Inputs).iter())
        .list(batch.templates(PathField::Outputs).iter());
    hasher.list(batch.collect.iter().map(|collect| paths.bytes(collect.file)));
    for field in [PathField::GitInputs, PathField::Modifies, PathField::OptionalOutputs] {
        let templates = batch.templates(field);
        if !templates.is_empty() {
            hasher.field(field.name()).list(templates.iter());
        }
    }
}
