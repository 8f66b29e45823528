//! A batch's list may come from a task in its `deps`. The list as a whole is in no item's key, so
//! the items know that dependency by the rest of its result.

use std::io;

use hashbrown::HashMap;
use parking_lot::RwLock;

use crate::cache;
use crate::digest::{Digest, Hasher};
use crate::engine::Context;
use crate::fingerprint::Moment;
use crate::graph::batch::AxisSchema;
use crate::graph::{Command, Input, PathId, Task, TaskId};

/// By batch and dependency: what stands for the dependency's output hash.
#[derive(Default)]
pub struct Listers(RwLock<HashMap<(TaskId, TaskId), Digest>>);

impl Listers {
    /// `None` if `task` sees the whole of the dependency's result.
    pub fn seen_by(&self, task: &Task, dep: TaskId) -> Option<Digest> {
        task.item.as_ref().and_then(|_| self.0.read().get(&(task.id, dep)).copied())
    }

    /// The batch's dependencies have their outputs in place.
    pub fn look(&self, context: &Context, batch: &Task, since: Moment) -> io::Result<()> {
        let axes = batch.batch.iter().flat_map(|batch| &batch.axes);
        let lists: Vec<PathId> = axes
            .filter_map(|axis| match (&axis.source, &axis.input) {
                (AxisSchema::File(..), Some(Input::Path(path))) => Some(*path),
                _ => None,
            })
            .filter(|&list| !is_named_in_command(batch, &context.graph.paths.text(list)))
            .collect();
        let writers = lists.iter().filter_map(|&list| context.graph.owner(list, None));
        for dep in writers.filter(|writer| batch.deps.contains(writer)) {
            if let Some(rest) = rest_of(context, context.graph.task(dep), &lists, since)? {
                self.0.write().insert((batch.id, dep), rest);
            }
        }
        Ok(())
    }
}

/// Such a command plainly reads more of the list than its own item.
fn is_named_in_command(batch: &Task, list: &str) -> bool {
    let name = list.rsplit('/').next().unwrap_or(list);
    let is_in_name = |c: char| c.is_alphanumeric() || "._-{}".contains(c);
    let text = batch.command.as_ref().map(Command::text).unwrap_or_default();
    text.match_indices(name).any(|(at, _)| {
        !text[..at].ends_with(is_in_name) && !text[at + name.len()..].starts_with(is_in_name)
    })
}

/// `None` for a batch with outputs besides its collect file, which come and go with its lines.
fn rest_of(
    context: &Context,
    dep: &Task,
    lists: &[PathId],
    since: Moment,
) -> io::Result<Option<Digest>> {
    let files = match &dep.batch {
        Some(batch) if batch.has_outputs() => return Ok(None),
        Some(_) => Vec::new(),
        None => cache::in_place(&context.inputs, dep, since)?.files,
    };
    let mut rest = Hasher::of("all but the list");
    rest.list(context.passed(dep.id).handoff.iter().map(|handoff| handoff.json()));
    let counts = |path| !lists.contains(&path) && !cache::is_bytecode(&context.inputs, dep, path);
    for (path, found) in files.iter().filter(|(path, _)| counts(*path)) {
        let (kind, digest) = context.inputs.identity(*path, found);
        rest.field(context.graph.paths.bytes(*path)).field([kind]).digest(&digest);
    }
    Ok(Some(rest.finish()))
}
