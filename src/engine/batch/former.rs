//! The outputs of items that have left their batch's list. A clean run would not have them, and a
//! glob downstream would read them, so those that are unchanged and can be restored are removed.

use std::io;

use hashbrown::HashSet;

use crate::cache::Clearing;
use crate::digest::Digest;
use crate::engine::Context;
use crate::engine::recorder::Recorder;
use crate::fingerprint::{Found, Moment};
use crate::graph::Task;
use crate::runs::{FileStem, Run};

/// Returns whether anything was removed.
pub fn remove_outputs(
    context: &Context,
    recorder: &Recorder,
    batch: &Task,
    items: &[Task],
) -> io::Result<bool> {
    let (graph, mut removed) = (context.graph, false);
    for stored in former_results(context, batch, items)
        .into_iter()
        .filter_map(|id| context.cache.lookup(id).hit())
    {
        let mut files = Vec::new();
        for path in stored.entry.outputs.iter().map(|file| graph.paths.intern(&file.path.0)) {
            let is_orphan = graph.owner(path, Some(batch.id)).is_none()
                && graph.owner(path, None) == Some(batch.id);
            let found = if is_orphan {
                context.inputs.files.look(path, Moment::now())?
            } else {
                Found::Missing
            };
            files.extend((found != Found::Missing).then_some((path, found)));
        }
        let is_recorded = |path: &[u8], found: &Found| {
            stored.entry.outputs_stored && stored.entry.made(path, found)
        };
        let left = Clearing { is_recorded: &is_recorded, displace_to: None }
            .clear(&context.inputs, &files)?;
        removed |= left.len() < files.len();
        if let Some(&path) = left.first() {
            let (path, item) = (graph.paths.text(path), &stored.entry.task);
            recorder.warn(format!("`{item}` has left its batch, but its output {path} stays, because the cache has no copy of it"))?;
        }
    }
    Ok(removed)
}

fn former_results(context: &Context, batch: &Task, items: &[Task]) -> HashSet<Digest> {
    let history = context.history;
    let is_remembered = context.memos.get(&batch.name).is_some();
    let former = context.memos.take_former_items(&batch.name, items.iter().map(|item| &*item.name));
    if !batch.batch.as_ref().is_some_and(|batch| batch.has_outputs()) {
        return HashSet::new();
    }
    let mut results: HashSet<Digest> = former.iter().map(|memo| memo.entry).collect();
    // The index knows nothing of what a run that crashed has done.
    if !is_remembered || history.readable().find(Run::counts).is_some_and(|run| run.is_unfinished())
    {
        let current: HashSet<FileStem> =
            items.iter().map(|item| FileStem::of(&item.name)).collect();
        let prefix = format!("{}[", batch.name);
        let others = history
            .last_checkpoints(|stem| stem.may_begin_with(&prefix) && !current.contains(stem));
        results.extend(
            others
                .filter(|other| other.node_id.starts_with(&prefix))
                .filter_map(|other| other.entry()),
        );
    }
    results
}
