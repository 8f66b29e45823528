//! Feeds the schema of a graph file to the builder. What only a graph file has is resolved here:
//! `[defaults]`, `[[edges]]`, `default`, and dependencies by name. Paths are moved, not copied.

use std::borrow::Cow;
use std::path::Path;

use hashbrown::HashMap;

use super::options::OptionsReader;
use super::schema::{Edge, GraphSchema, Run, TaskEntry, TaskSchema, Words};
use super::site::{Site, SiteError};
use crate::graph::{Command, Graph, Pool, Retention, TaskId, normalize};
use crate::load::builder::{BatchDeclaration, GraphBuilder, PathLists, TaskDeclaration};

pub fn build_graph(schema: GraphSchema, file: &str, root: &Path) -> Result<Graph, SiteError> {
    let tasks = schema.tasks.0;
    let mut builder = GraphBuilder::new(file, root, tasks.iter().map(|task| &*task.name))?;
    let pools: Vec<Pool> =
        schema.pools.0.into_iter().map(|(name, size)| Pool { name, size: size.get() }).collect();
    let mut options = OptionsReader::new(schema.defaults.as_ref(), &pools)?;
    let mut edges = edges_by_target(&builder, &schema.edges)?;
    // An unknown name here is reported last, after any error in the tasks themselves.
    let default_targets =
        schema.default.map(|names| find_tasks(&builder, &names, || Site::top("default")));

    for text in schema.external_dirs.unwrap_or_default().iter() {
        builder.add_external_dir(text).map_err(|diagnostic| SiteError {
            site: Site::top("external_dirs").element(text),
            diagnostic,
        })?;
    }
    for (index, entry) in tasks.into_iter().enumerate() {
        let id = TaskId::new(index);
        let mut deps = edges.remove(&id).unwrap_or_default();
        deps.extend(find_tasks(&builder, &entry.deps, || Site::task(id).field("deps"))?);
        let declaration = declare_task(id, entry, deps, &mut options)?;
        let depfile = declaration.options.depfile.clone();
        builder.add_task(declaration).map_err(|error| {
            let SiteError { site, diagnostic } = error.into();
            SiteError { site: site.or_depfile(depfile.as_deref()), diagnostic }
        })?;
    }
    let retention = schema.retention.unwrap_or_default().over(Retention::default());
    let mut graph = builder.finish(pools, retention)?;
    graph.default_targets = default_targets.transpose()?;
    Ok(graph)
}

/// For each task, those that `[[edges]]` has it run after.
fn edges_by_target(
    builder: &GraphBuilder,
    edges: &[Edge],
) -> Result<HashMap<TaskId, Vec<TaskId>>, SiteError> {
    let mut by_target: HashMap<TaskId, Vec<TaskId>> = HashMap::new();
    for (number, edge) in edges.iter().enumerate() {
        let find = |name, field| {
            builder.find_task(name).map_err(|diagnostic| SiteError {
                site: Site::top("edges").nth(number).field(field),
                diagnostic,
            })
        };
        let to = find(&edge.to.0, "to")?;
        let from = find(&edge.from.0, "from")?;
        by_target.entry(to).or_default().push(from);
    }
    Ok(by_target)
}

fn find_tasks(
    builder: &GraphBuilder,
    names: &Words,
    site: impl Fn() -> Site,
) -> Result<Vec<TaskId>, SiteError> {
    let find = |name| {
        let found = builder.find_task(name);
        found.map_err(|diagnostic| SiteError { site: site().element(name), diagnostic })
    };
    names.iter().map(find).collect()
}

fn declare_task<'a>(
    id: TaskId,
    entry: TaskEntry<'a>,
    deps: Vec<TaskId>,
    options: &mut OptionsReader,
) -> Result<TaskDeclaration<'a>, SiteError> {
    let TaskEntry { run, inputs, outputs, mut rest, .. } = entry;
    let options = options.for_task(id, rest.as_deref())?;
    let mut paths = PathLists {
        inputs: inputs.into_texts(),
        outputs: outputs.into_texts(),
        ..PathLists::default()
    };
    if let Some(rest) = &mut rest {
        if let Some(inputs) = rest.inputs.take() {
            paths.git_inputs = inputs.tables.into_iter().map(Cow::Owned).collect();
        }
        paths.modifies = rest.modifies.take().unwrap_or_default().into_texts();
        paths.optional_outputs = rest.optional_outputs.take().unwrap_or_default().into_texts();
    }
    // As an output it is cleared before the command, has its folder made, and comes back from a worker.
    if let Some(depfile) = &options.depfile
        && !paths.output_entries().any(|(_, text)| normalize(text) == *depfile)
    {
        paths.outputs.push(depfile.clone().into());
    }
    let command = command(id, run, &paths)?;
    let batch = match &mut rest {
        Some(rest) => take_batch(id, rest)?,
        None => None,
    };
    Ok(TaskDeclaration { command, deps, paths, options, batch })
}

fn command(id: TaskId, run: Option<Run>, paths: &PathLists) -> Result<Option<Command>, SiteError> {
    match run {
        Some(Run::Script(script)) => Ok(Some(Command::Shell(script.as_ref().into()))),
        Some(Run::Args(args)) if args.iter().next().is_none_or(str::is_empty) => {
            let hint = "leave `run` out if the task only groups its `deps`";
            Err(Site::task(id).field("run").error("`run` names no program", hint))
        }
        Some(Run::Args(args)) => Ok(Some(Command::Args(args.strings().into()))),
        None => {
            let Some((field, _)) = paths.output_entries().next() else { return Ok(None) };
            let message = "the task has outputs, but no `run` to produce them";
            Err(Site::task(id).field(field.name()).error(message, "add a `run` command"))
        }
    }
}

/// `None` if the task has no `foreach`. Then it may have no other field of a batch either.
fn take_batch<'a>(
    id: TaskId,
    task: &mut TaskSchema<'a>,
) -> Result<Option<BatchDeclaration<'a>>, SiteError> {
    if let Some(foreach) = task.foreach.take() {
        let collect = task.collect.take().map(|file| file.0);
        return Ok(Some(BatchDeclaration { axes: foreach.0, collect }));
    }
    let Some(field) = task.batch_only_field() else { return Ok(None) };
    let message = format!("`{field}` is only for a batch");
    Err(Site::task(id).field(field).error(message, "add `foreach`, or remove it"))
}
