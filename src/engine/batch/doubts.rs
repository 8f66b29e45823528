//! Items that are in doubt and cannot be checked, because they are not on their batch's list.

use std::collections::BTreeMap;

use super::lists::items_of;
use crate::engine::context::Context;
use crate::fingerprint::Moment;
use crate::graph::Task;
use crate::resume::Doubt;
use crate::runs::{Roster, StartRecord};

/// For a batch whose list is not known yet: all its items that were cut off and have no job.
pub fn started_items_in_doubt<'c>(context: &'c Context, batch: &Task) -> Vec<(&'c str, Doubt)> {
    let records = &context.records;
    let mut doubts = Vec::new();
    for start in records.markers.intact_starts().filter(|start| start.task == *batch.name) {
        let last = records.checkpoints.get(&start.node_id);
        let has_checkpoint = last.is_some_and(|last| last.made_in() == start.run_id);
        if !has_checkpoint && !start.run_id.0.is_nil() && records.jobs.get(&start.node_id).is_none()
        {
            doubts.push((&*start.node_id, Doubt::Started(start.run_id)));
        }
    }
    doubts
}

/// Items that were cut off and have left the batch, and those that may have been replaced. One that
/// is new may be the same, edited. The task need not be a batch any more.
pub fn departed_items_in_doubt<'c>(context: &'c Context, batch: &Task) -> Vec<(&'c str, Doubt)> {
    let mut cut_off = BTreeMap::new();
    for marker in context.records.markers.started.values() {
        if let Some(start) = marker.intact()
            && start.task == *batch.name
            && start.node_id != start.task
            && let StartRecord::Unfinished(run) =
                StartRecord::read(&context.history.workspace, marker)
        {
            cut_off.insert(&*start.node_id, Doubt::Started(run));
        }
    }
    let items =
        items_of(context, batch, Moment::START).map_or(&[][..], |expansion| &expansion.items);
    for item in items {
        cut_off.remove(&*item.name);
    }
    cut_off.into_iter().chain(replaced_items(context, batch, items)).collect()
}

/// Finished items that have left the batch since it last began, if an item may be one of them under
/// another name: a new one, or a repeat whose number has changed.
pub fn replaced_items<'c>(
    context: &'c Context,
    batch: &Task,
    items: &[Task],
) -> Vec<(&'c str, Doubt)> {
    let markers = &context.records.markers;
    if markers.started.is_empty() || items.is_empty() {
        return Vec::new();
    }
    let Ok(Some(Roster { items: mut departed, .. })) = Roster::last(context.workspace(), batch)
    else {
        return Vec::new();
    };
    let new_items = items.iter().filter(|item| departed.remove(&*item.name).is_none()).count();
    let mut doubts = Vec::new();
    for name in departed.keys().filter(|name| new_items > 0 || !name.ends_with(']')) {
        if let Some(marker) = markers.start(name)
            && let Some(start) = marker.intact()
            && let StartRecord::Finished(run) =
                StartRecord::read(&context.history.workspace, marker)
        {
            doubts.push((&*start.node_id, Doubt::Replaced(run)));
        }
    }
    doubts
}
