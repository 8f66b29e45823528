//! A batch's list of items. It may come from a task in the batch's `deps`; but the list as a whole is
//! in no item's key, so the items know that dependency by the rest of its result.

use std::io;
use std::sync::Arc;

use hashbrown::HashMap;

use super::leftovers::Leftovers;
use crate::cache;
use crate::digest::{Digest, Hasher};
use crate::engine::context::{Context, ItemList};
use crate::fingerprint::Moment;
use crate::graph::batch::AxisSource;
use crate::graph::{Command, Input, PathId, Task, TaskId};
use crate::load::{self, Expansion, Links};
use crate::runs::{ErrorCode, Failure};

/// The items of a batch, as of `since` or later. Any other task has none.
pub fn items_of<'c>(
    context: &'c Context,
    task: &Task,
    since: Moment,
) -> Result<&'c Expansion, Failure> {
    let lists = context.item_lists.iter().map(|(_, list)| list);
    if let Some(list) = lists.filter(|list| list.batch == task.id && list.as_of >= since).last() {
        return Ok(&list.expansion);
    }
    let mut expansion = Expansion::default();
    if let Some(batch) = &task.batch {
        let matches =
            |tree: &_| context.inputs.glob_matches(tree, since).map_err(|error| error.to_string());
        let leftovers = Leftovers::of(context, task);
        let expanded =
            load::expand(context.graph, task, batch, matches, |path| leftovers.holds(path));
        expansion = expanded.map_err(|cause| Failure::new(ErrorCode::BadItems, cause))?;
    }
    let index = context.item_lists.push(ItemList { batch: task.id, as_of: since, expansion });
    Ok(&context.item_lists[index].expansion)
}

/// The items of a batch whose list no task makes, unless that list cannot be read.
pub fn known_items_of<'c>(context: &'c Context, task: &Task) -> Option<&'c Expansion> {
    let is_source = |input: &Input| match input {
        Input::Path(path) => context.graph.owner(*path, None).is_none(),
        Input::Tree(tree) => tree.visible.is_empty(),
    };
    let mut lists = task.batch.as_ref()?.axes.iter().filter_map(|axis| axis.input.as_ref());
    if lists.all(is_source) { items_of(context, task, Moment::START).ok() } else { None }
}

/// Finds the items that a task or the items of a batch wait for, and makes them known for their keys.
/// The batches of those items have been expanded, and so has this one. `None` if there can be none.
pub fn link_to_items(context: &Context, task: &Task) -> Result<Option<Arc<Links>>, Failure> {
    let edges = &context.demand.edges;
    if !edges.has_edges_to(task) {
        return Ok(None);
    }
    let read: Vec<TaskId> = edges.partial_waits(task.id).iter().map(|&(batch, _)| batch).collect();
    let mut expansions = HashMap::new();
    for batch in edges.batches_to_list(task) {
        expansions.insert(batch, items_of(context, context.graph.task(batch), Moment::START)?);
    }
    let readers = match task.batch {
        Some(_) => &expansions[&task.id].items,
        None => std::slice::from_ref(task),
    };
    let links = load::link(context.graph, readers, &read, &expansions);
    let links = Arc::new(links.map_err(|cause| Failure::new(ErrorCode::BadItems, cause))?);
    context.finished.set_links(task.id, links.clone());
    Ok(Some(links))
}

/// For a batch whose dependencies have their outputs in place.
pub fn exclude_lists_from_keys(context: &Context, batch: &Task, since: Moment) -> io::Result<()> {
    let graph = context.graph;
    let mut lists = Vec::new();
    for axis in batch.batch.iter().flat_map(|batch| &batch.axes) {
        if let (AxisSource::File(..), Some(Input::Path(list))) = (&axis.source, &axis.input)
            && !is_named_in_command(batch, &graph.paths.text(*list))
        {
            lists.push(*list);
        }
    }
    for dep in lists.iter().filter_map(|&list| graph.owner(list, None)) {
        if batch.deps.contains(&dep)
            && let Some(rest) = rest_of(context, graph.task(dep), &lists, since)?
        {
            context.finished.set_without_list(batch.id, dep, rest);
        }
    }
    Ok(())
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
        None => cache::hash_outputs(&context.inputs, dep, since)?.files,
    };
    let mut rest = Hasher::of("all but the list");
    rest.list(context.finished.handoff(dep.id).iter().map(|handoff| handoff.json()));
    let counts = |path| !lists.contains(&path) && !cache::is_bytecode(&context.inputs, dep, path);
    for (path, state) in files.iter().filter(|(path, _)| counts(*path)) {
        let (kind, digest) = context.inputs.identity(*path, state);
        rest.field(context.graph.paths.bytes(*path)).field([kind]).digest(&digest);
    }
    Ok(Some(rest.finish()))
}
