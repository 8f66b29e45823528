//! Feeds the files of a graph to the builder. What only a graph file has is resolved here:
//! `[defaults]`, `[[edges]]`, `default`, and dependencies by name.

use std::path::Path;
use std::sync::{Arc, OnceLock};

use hashbrown::HashMap;

use super::document::Document;
use super::include::Part;
use super::names::{Dependency, Namespace};
use super::options::OptionsReader;
use super::params::{Parameters, Settings};
use super::resolve::{TaskResolver, Workspaces};
use super::saved::{NextTask, SavedTasks};
use super::schema::{Tasks, Words};
use super::site::{Site, SiteError};
use super::warnings;
use super::written_task::WrittenTask;
use crate::graph::batch::PathField;
use crate::graph::{Graph, Options, Pool, Retention, Target, TaskId, find_targets, path_in};
use crate::load::builder::{BuildError, GraphBuilder};
use crate::load::diagnostic::Diagnostic;
use crate::load::error::LoadError;

/// The files of a graph, and which tasks each declares.
struct Files<'p, 'd> {
    parts: &'p [Part<'d>],
    /// By part: the id of its first task.
    first_ids: Vec<usize>,
}

impl Files<'_, '_> {
    fn site_error(&self, error: BuildError) -> (&Document, SiteError) {
        let id = error.task.index();
        let number = self.first_ids.partition_point(|&first| first <= id) - 1;
        let Part { document, folder, .. } = &self.parts[number];
        (document, SiteError::of_task(error, id - self.first_ids[number], folder.as_deref()))
    }

    fn error(&self, error: BuildError) -> LoadError {
        let (document, error) = self.site_error(error);
        document.error(error)
    }
}

fn namespace<'p>(part: &'p Part) -> Namespace<'p> {
    Namespace { folder: part.folder.as_deref() }
}

pub struct BuiltGraph {
    pub graph: Graph,
    /// Those of its tasks that have none of their own, unless other files have a say in its tasks.
    pub plain_options: Option<Arc<Options>>,
}

/// `parts` begins with the top file's. `saved_tasks` are those that the top file lacks, if there are any.
pub fn build_graph(
    mut parts: Vec<Part>,
    saved_tasks: &[u8],
    root: &Path,
    settings: &Settings,
    warnings: &mut Vec<String>,
) -> Result<BuiltGraph, LoadError> {
    let top = parts[0].document;
    let params = Parameters::read(top, parts[0].schema.params.take(), settings)?;
    let retention = parts[0].schema.retention.take().unwrap_or_default().over(Retention::default());
    let tasks: Vec<Tasks> =
        parts.iter_mut().map(|part| part.schema.tasks.take().unwrap_or_default()).collect();
    let first_ids =
        tasks.iter().scan(0, |next, own| Some(std::mem::replace(next, *next + own.count())));
    let files = Files { parts: &parts, first_ids: first_ids.collect() };

    let malformed =
        || LoadError::new(&top.name, Diagnostic::new("its saved form is malformed", ""));
    let (mut builder, mut saved, known_hash) = if saved_tasks.is_empty() {
        let names = parts.iter().zip(&tasks);
        let names =
            names.flat_map(|(part, own)| own.iter().map(|it| namespace(part).full_name(it.name())));
        (GraphBuilder::new(&top.name, root, names).map_err(|it| files.error(it))?, None, None)
    } else {
        let (mut saved, hash, names) = SavedTasks::open(saved_tasks).ok_or_else(malformed)?;
        let builder = GraphBuilder::new(&top.name, root, names.iter()).map_err(|_| malformed())?;
        saved.add_paths(builder.paths()).ok_or_else(malformed)?;
        (builder, Some(saved), hash)
    };
    let pools = all_pools(&parts)?;
    let mut readers: Vec<OptionsReader> = Vec::new();
    let mut edges = HashMap::new();
    for part in &parts {
        let in_file = |error| part.document.error(error);
        let Part { schema, folder, includer, .. } = part;
        let includer = includer.map(|index| &readers[index]);
        let reader =
            OptionsReader::new(schema.defaults.as_ref(), &pools, folder.as_deref(), includer);
        readers.push(reader.map_err(in_file)?);
        add_edges(&builder, part, &mut edges).map_err(in_file)?;
        add_external_dirs(&mut builder, part).map_err(in_file)?;
    }

    let shared = readers[0].shared();
    // Adds those up to the next task of the file.
    let mut add_saved_tasks = |builder: &mut GraphBuilder| {
        while let Some(saved) = saved.as_mut().filter(|_| builder.next_id().is_some())
            && let NextTask::Built(task) = saved.next_task().ok_or_else(malformed)?
        {
            builder.add_built_task(task, shared.clone()).map_err(|_| malformed())?;
        }
        Ok::<_, LoadError>(builder.next_id())
    };
    let mut workspaces = Workspaces::new();
    for (number, (own, reader)) in tasks.into_iter().zip(&mut readers).enumerate() {
        let part @ Part { document, .. } = &parts[number];
        for (index, mut entry) in own.into_entries().enumerate() {
            let deps = std::mem::take(&mut entry.deps);
            let mut task =
                WrittenTask::new(index, entry, reader).map_err(|it| document.error(it))?;
            let id = add_saved_tasks(&mut builder)?.ok_or_else(malformed)?;
            task.deps = edges.remove(&id).unwrap_or_default();
            add_deps(&builder, part, index, &deps, &mut task).map_err(|it| document.error(it))?;
            if !task.paths.git_inputs.is_empty() {
                builder.expect_git_inputs();
            }
            let depfile = task.options.depfile.clone();
            let declaration =
                TaskResolver::new(document, index, part.folder.as_deref(), params.as_ref(), &task)
                    .resolve(task, &mut workspaces)?;
            builder.add_task(declaration).map_err(|error| {
                let (document, SiteError { site, diagnostic }) = files.site_error(error);
                document.error(site.or_depfile(depfile.as_deref()).with(diagnostic))
            })?;
        }
    }
    if add_saved_tasks(&mut builder)?.is_some() {
        return Err(malformed());
    }
    drop(readers);
    let mut graph = builder.finish(pools, retention).map_err(|it| files.error(it))?;

    graph.has_includes = parts.len() > 1;
    graph.known_hash = known_hash.map(OnceLock::from).unwrap_or_default();
    let plain_options = (!parts[0].has_includes && params.is_none()).then_some(shared);
    let included = parts[1..].iter().map(|part| &part.document.name);
    let manifests = workspaces.values().flat_map(|members| &members.files);
    for file in included.chain(manifests).chain(params.iter().flat_map(|params| &params.file)) {
        check_is_source(&graph, file).map_err(|it| files.error(it))?;
    }
    if let Some(names) = &parts[0].schema.default {
        graph.default_targets = Some(default_targets(&graph, names).map_err(|it| top.error(it))?);
    }
    warnings.extend(workspaces.values().flat_map(|it| warnings::of_outsiders(&graph, it)));
    if let Some(params) = params {
        warnings.extend(warnings::of_settings(&graph, &params, settings));
        graph.params = Some(params.values);
    }
    Ok(BuiltGraph { graph, plain_options })
}

/// The pools of all files are one set.
fn all_pools(parts: &[Part]) -> Result<Vec<Pool>, LoadError> {
    let mut pools: Vec<Pool> = Vec::new();
    for part in parts {
        for (name, size) in &part.schema.pools.0 {
            match pools.iter().find(|pool| pool.name == *name) {
                None => pools.push(Pool { name: name.clone(), size: size.get() }),
                Some(same) if same.size == size.get() => {}
                Some(other) => {
                    let message =
                        format!("the pool `{name}` has the size {} in another file", other.size);
                    let site = Site::top("pools").field(name);
                    return Err(part
                        .document
                        .error(site.error(message, "declare it once, or rename it")));
                }
            }
        }
    }
    Ok(pools)
}

/// Adds, for each task, those that the file's `[[edges]]` has it run after.
fn add_edges(
    builder: &GraphBuilder,
    part: &Part,
    by_target: &mut HashMap<TaskId, Vec<TaskId>>,
) -> Result<(), SiteError> {
    for (number, edge) in part.schema.edges.iter().enumerate() {
        let find = |name, field| {
            let found = namespace(part).find_task(builder, name);
            found.map_err(|error| Site::top("edges").nth(number).field(field).with(error))
        };
        let to = find(&edge.to.0, "to")?;
        let from = find(&edge.from.0, "from")?;
        by_target.entry(to).or_default().push(from);
    }
    Ok(())
}

fn add_external_dirs(builder: &mut GraphBuilder, part: &Part) -> Result<(), SiteError> {
    for text in part.schema.external_dirs.iter().flat_map(Words::iter) {
        let path = part.folder.as_ref().map_or(text.to_owned(), |folder| path_in(folder, text));
        let added = builder.add_external_dir(&path);
        added.map_err(|error| Site::top("external_dirs").element(text).with(error))?;
    }
    Ok(())
}

fn add_deps(
    builder: &GraphBuilder,
    part: &Part,
    index: usize,
    written: &Words,
    task: &mut WrittenTask,
) -> Result<(), SiteError> {
    for text in written.iter() {
        let found = namespace(part).find_dependency(builder, text);
        match found.map_err(|error| Site::task(index).field("deps").element(text).with(error))? {
            Dependency::Task(id) => task.deps.push(id),
            Dependency::Items(items) => task.item_deps.push(items),
        }
    }
    Ok(())
}

/// The graph is made from the file before any task runs, so no task may write it.
fn check_is_source(graph: &Graph, file: &str) -> Result<(), BuildError> {
    let Some(writer) = graph.owners.writer(&graph.paths, graph.paths.intern(file)) else {
        return Ok(());
    };
    let diagnostic = Diagnostic::new(
        format!("an output covers `{file}`, which is read when the graph is loaded"),
        "narrow the output, or make that file before weaver is started",
    );
    Err(BuildError::in_entry(writer, PathField::Outputs, file, diagnostic))
}

fn default_targets(graph: &Graph, names: &Words) -> Result<Vec<Target>, SiteError> {
    let mut targets = Vec::new();
    for name in names.iter() {
        targets.extend(find_targets(graph, name).map_err(|unknown| {
            let hint = unknown.nearest.map(|like| format!("did you mean `{like}`?"));
            let hint = hint.unwrap_or("name a task, an item, an output or a pattern here".into());
            Site::top("default").element(name).error(format!("unknown task `{name}`"), hint)
        })?);
    }
    Ok(targets)
}
