//! Expands a batch: lists its items, clears up after those that have left, and finds those that need
//! nothing. An item that waits for an unfinished one is checked later. The collect file is left with
//! the lines of those two kinds, and no others.

use hashbrown::HashSet;

use super::active_run::ActiveRun;
use super::item_check::{CheckedItem, FirstCheck, check_items};
use crate::engine::actions::ExpandedItem;
use crate::engine::batch::{
    OpenBatch, clear_departed_items, has_same_items, items_of, replaced_items,
};
use crate::engine::context::Context;
use crate::engine::jobs::discard_jobs;
use crate::engine::upstream::Upstream;
use crate::fingerprint::Moment;
use crate::graph::Task;
use crate::resume::Doubt;
use crate::runs::{CollectManifest, Event, Failure, ItemId, file_failure};

pub struct Expanded<'c> {
    pub batch: OpenBatch<'c>,
    /// In the order of the list.
    pub items: Vec<ExpandedItem<'c>>,
}

impl Expanded<'_> {
    pub fn event(&self) -> Event {
        let up_to_date = self.items.iter().filter(|item| item.is_done()).count();
        Event::BatchExpanded {
            task: self.batch.task.name.clone(),
            items: self.items.len(),
            up_to_date,
        }
    }
}

pub fn expand<'c>(
    active: &ActiveRun<'c>,
    task: &'c Task,
    upstream: Upstream,
) -> Result<Expanded<'c>, Failure> {
    let ActiveRun { context, journal, .. } = *active;
    let mut batch = OpenBatch::read(context, task, upstream)?;
    let expansion = batch.expansion;
    let had_jobs = cancel_departed(active, task, &expansion.items)?;
    journal.events.warn_all(
        expansion.warnings.iter().cloned().chain(CollectManifest::mismatch(context.graph, task)),
    )?;
    journal.events.warn_all(batch.file.as_ref().and_then(|file| file.lock().warning()))?;
    for note in &expansion.notes {
        journal.events.note_once(note.clone());
    }
    batch.has_written =
        clear_departed_items(journal, task, &expansion.items).map_err(file_failure)?;
    if had_jobs || batch.has_written {
        // Files of departed items have come or gone, which the globs of the others may match.
        batch.upstream.since = Moment::now();
    }

    let (items, ids) = first_checks(&mut batch)?;
    if let Some(file) = batch.file.clone() {
        if items.iter().any(|item| item.finished.is_none()) {
            let unchecked = batch.kept_lines(|position| batch.is_unchecked(position))?;
            let unchecked: HashSet<ItemId> = unchecked.into_iter().map(|(_, id)| id).collect();
            let mut kept = file.lock().ids();
            kept.retain(|id| {
                ids.finished.contains(id) || (unchecked.contains(id) && !ids.pending.contains(id))
            });
            batch.has_written |= batch.write_lines(journal, &kept)?;
            batch.write_manifest(&kept, 0)?;
        }
        active.collect_files.lock().insert(task.id, file);
    }
    Ok(Expanded { batch, items })
}

/// The same for a batch that has run before, if its expansion writes nothing and has nothing to say,
/// and so may come before the run is opened.
pub fn expand_if_unchanged<'c>(context: &'c Context<'c>, task: &'c Task) -> Option<Expanded<'c>> {
    let records = &context.records;
    let has_loose_ends = !records.markers.started.is_empty() || !records.jobs.all().is_empty();
    let is_share = context.demand.is_partial(task.id) || context.request.shard.is_some();
    if task.collect().is_some()
        || context.memos.get(&task.name).is_none()
        || has_loose_ends
        || is_share
    {
        return None;
    }
    let expansion = items_of(context, task, Moment::START).ok()?;
    let is_silent = expansion.warnings.is_empty() && expansion.notes.is_empty();
    if !is_silent || !has_same_items(context, task, &expansion.items) {
        return None;
    }
    let mut batch = OpenBatch::read(context, task, Upstream::default()).ok()?;
    let (items, _) = first_checks(&mut batch).ok()?;
    Some(Expanded { batch, items })
}

/// Those of the checked items of a batch with a collect file, by whether they need nothing.
#[derive(Default)]
struct ItemIds {
    finished: HashSet<ItemId>,
    pending: HashSet<ItemId>,
}

fn first_checks<'c>(
    batch: &mut OpenBatch<'c>,
) -> Result<(Vec<ExpandedItem<'c>>, ItemIds), Failure> {
    let OpenBatch { context, expansion, .. } = *batch;
    let mut items = Vec::with_capacity(expansion.items.len());
    let mut ids = ItemIds::default();
    let targets: HashSet<u32> = batch.targets.iter().copied().collect();
    for (task, first) in batch.items().zip(check_items(batch)?) {
        let position = task.item_ref().map_or(0, |item| item.position);
        let is_target = targets.contains(&position);
        let mut item = ExpandedItem { task, upstream: batch.upstream, is_target, finished: None };
        if let Some(FirstCheck { upstream, .. }) = first {
            item.upstream = upstream;
        } else {
            batch.is_unchecked.resize(expansion.items.len(), false);
            batch.is_unchecked[position as usize] = true;
        }
        match first.and_then(|first| first.checked) {
            Some(CheckedItem { key, finished }) => {
                if batch.file.is_some() {
                    let ids = if finished.is_some() { &mut ids.finished } else { &mut ids.pending };
                    ids.insert(ItemId::of(key));
                }
                item.finished = finished;
            }
            None if batch.may_adopt_lines && context.last_success(task).is_none() => {
                batch.keyless_items.insert(&task.name);
            }
            None => {}
        }
        items.push(item);
    }
    Ok((items, ids))
}

/// Cancels the jobs of items that have left the batch, which may write the outputs of others, and
/// refuses to go on while such an item is in doubt. Returns whether there were any jobs.
fn cancel_departed(active: &ActiveRun, batch: &Task, items: &[Task]) -> Result<bool, Failure> {
    let ActiveRun { context, journal, .. } = *active;
    let mut jobs = context.records.jobs.all();
    jobs.retain(|job| job.task == *batch.name);
    if !jobs.is_empty() {
        let current: HashSet<&str> = items.iter().map(|item| &*item.name).collect();
        jobs.retain(|job| !current.contains(&*job.node_id));
    }
    journal.events.warn_all(discard_jobs(journal, &jobs, active.stop)?)?;
    for job in jobs.iter().filter(|job| context.records.markers.start(&job.node_id).is_some()) {
        active.answers.require(&job.node_id, batch, Doubt::Started(job.run_id))?;
    }
    for (name, doubt) in replaced_items(context, batch, items) {
        active.answers.require(name, batch, doubt)?;
    }
    Ok(!jobs.is_empty())
}
