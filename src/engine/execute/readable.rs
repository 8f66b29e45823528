//! What a job may read: its task's inputs and its dependencies' outputs. A group stands for the tasks that
//! it groups. What all items of a batch read is listed once for them all.

use std::io;
use std::sync::Arc;

use hashbrown::{HashMap, HashSet};
use parking_lot::Mutex;

use crate::cache;
use crate::engine::batch::items_of;
use crate::engine::context::Context;
use crate::fingerprint::{Fingerprint, InputState, Listing, Moment, PathState};
use crate::graph::{Input, PathId, Task, TaskId};
use crate::load::NamedItem;
use crate::runner::{FileList, InputFiles};

type Files = Vec<(PathId, PathState)>;

/// By batch: the outputs of the tasks in its `deps`, which have ended before any item starts.
#[derive(Default)]
pub struct DependencyOutputs(Mutex<HashMap<TaskId, Arc<Files>>>);

pub fn readable_files(
    context: &Context,
    known: &DependencyOutputs,
    task: &Task,
    fingerprint: &Fingerprint,
) -> io::Result<InputFiles> {
    let of_tasks = || outputs_behind(context, task, task_deps(context, task).collect());
    let mut files = InputFiles::default();
    if task.item.is_none() {
        files.own = of_tasks()?;
    } else if !task.deps.is_empty() {
        let mut known = known.0.lock();
        let outputs = match known.get(&task.id) {
            Some(outputs) => outputs,
            None => known.entry(task.id).or_insert(Arc::new(of_tasks()?)),
        };
        files.shared.push(FileList::Outputs(outputs.clone()));
    }
    files.own.extend(outputs_behind(context, task, item_deps(context, task)?)?);
    let is_of_every_item = |listing: &Listing| {
        let is_it = |input: &Input| match input {
            Input::Path(folder) => context.graph.paths.text(*folder) == listing.tree.glob.base(),
            Input::Tree(tree) => tree.glob.text() == listing.tree.glob.text(),
        };
        task.item.is_some() && context.graph.task(task.id).inputs.iter().any(is_it)
    };
    for read in &fingerprint.reads {
        match read {
            InputState::File(path, state) => files.own.push((*path, *state)),
            InputState::Tree(listing) if is_of_every_item(listing) => {
                files.shared.push(FileList::Tree(listing.clone()));
            }
            InputState::Tree(listing) => files.own.extend(&listing.files),
        }
    }
    Ok(files)
}

fn task_deps<'c>(context: &'c Context, task: &Task) -> impl Iterator<Item = &'c Task> {
    task.deps.iter().map(|&dep| context.graph.task(dep))
}

fn item_deps<'c>(context: &'c Context, task: &Task) -> io::Result<Vec<&'c Task>> {
    let item = |NamedItem { item, .. }| Ok(&items_in(context, item.batch)?[item.position as usize]);
    context.finished.named_items(task).into_iter().map(item).collect()
}

fn items_in<'c>(context: &'c Context, batch: TaskId) -> io::Result<&'c [Task]> {
    let expansion = items_of(context, context.graph.task(batch), Moment::START);
    expansion.map(|it| &it.items[..]).map_err(|it| io::Error::other(it.error_message))
}

/// `pending` are some of the reader's dependencies.
fn outputs_behind<'c>(
    context: &'c Context,
    reader: &Task,
    mut pending: Vec<&'c Task>,
) -> io::Result<Files> {
    let inputs = &context.inputs;
    let outputs_of = |task: &Task, since| {
        let mut outputs = cache::hash_outputs(inputs, task, since)?.files;
        outputs.retain(|&(path, _)| !cache::is_bytecode(inputs, task, path));
        io::Result::Ok(outputs)
    };
    let now = Moment::now();
    let mut files = Vec::new();
    let mut seen = HashSet::new();
    while let Some(dep) = pending.pop() {
        if !seen.insert(&dep.name) {
            continue;
        }
        // A package is of no use without those that it uses.
        if dep.item.is_some() && reader.is_transitive() {
            pending.extend(item_deps(context, dep)?);
        }
        match (&dep.command, &dep.batch) {
            (None, _) => pending.extend(task_deps(context, dep).chain(item_deps(context, dep)?)),
            (_, None) => files.extend(outputs_of(dep, now)?),
            (_, Some(batch)) => {
                for item in items_in(context, dep.id)? {
                    // What was restored at a named output is known, but not a glob's matches.
                    let is_named = item.outputs.iter().all(|output| output.path().is_some());
                    files.extend(outputs_of(item, if is_named { Moment::START } else { now })?);
                }
                for path in batch.collect.iter().flat_map(|it| [it.file, it.manifest]) {
                    files.push((path, inputs.files.hash(path, now)?));
                }
            }
        }
    }
    Ok(files)
}
