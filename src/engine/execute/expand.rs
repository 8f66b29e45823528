//! Expands a batch: lists its items, clears up after those that have left, and finds those that need
//! nothing. An item that waits for an unfinished one is checked later. The collect file is left with
//! the lines of those two kinds, and no others.

use std::sync::atomic::Ordering;

use hashbrown::{HashMap, HashSet};

use super::active_run::ActiveRun;
use super::capture::new_result;
use crate::digest::Digest;
use crate::engine::actions::ExpandedItem;
use crate::engine::batch::{OpenBatch, clear_departed_items, replaced_items};
use crate::engine::check::{Need, Proof};
use crate::engine::context::Context;
use crate::engine::finished::{Finished, ToCommit};
use crate::engine::jobs::discard_jobs;
use crate::engine::keys;
use crate::engine::upstream::Upstream;
use crate::fingerprint::Moment;
use crate::graph::Task;
use crate::load::{Link, Links};
use crate::resume::Doubt;
use crate::runs::{CollectManifest, Failure, ItemId, file_failure};

pub struct Expanded<'c> {
    pub batch: OpenBatch<'c>,
    /// In the order of the list.
    pub items: Vec<ExpandedItem<'c>>,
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

    let targets: HashSet<u32> = batch.targets.iter().copied().collect();
    let unfinished = |task: &'c Task| {
        let is_target = task.item_ref().is_some_and(|item| targets.contains(&item.position));
        ExpandedItem { task, upstream: batch.upstream, is_target, finished: None }
    };
    let mut items: Vec<ExpandedItem> = batch.items().map(unfinished).collect();
    // Of a shard, whose items do not wait for each other, fewer are here than in the list.
    let order = expansion.order().into_iter().filter(|&index| index < items.len());
    let order: Vec<usize> = order.collect();
    let mut finished_ids = HashSet::new();
    let mut pending_ids = HashSet::new();
    let mut groups = HashMap::new();
    for index in order {
        let item = items[index].task;
        let position = item.item.as_ref().map_or(index, |item| item.position as usize);
        let awaited = match &batch.links {
            _ if batch.is_partial => None,
            Some(links) => upstream_of(context, links, position, &mut groups),
            None => Some(Upstream::default()),
        };
        let mut checked = None;
        if let Some(awaited) = awaited {
            items[index].upstream.merge(awaited);
            checked = check_with_line(&batch, item, items[index].upstream)?;
        } else {
            batch.is_unchecked.resize(expansion.items.len(), false);
            batch.is_unchecked[position] = true;
        }
        let Some((key, finished)) = checked else {
            if batch.may_adopt_lines && context.last_success(item).is_none() {
                batch.keyless_items.insert(&item.name);
            }
            continue;
        };
        if batch.file.is_some() {
            let ids = if finished.is_some() { &mut finished_ids } else { &mut pending_ids };
            ids.insert(ItemId::of(key));
        }
        // So that the items which wait for it can be checked in this pass too.
        if let Some(done) =
            finished.as_ref().filter(|it| it.to_commit.is_none() && expansion.edges.is_some())
        {
            let mut upstream = items[index].upstream;
            upstream.merge(done.effect);
            context.pass_on(item, done.passed_on.clone());
            context.finished.mark_durable(item, upstream);
        }
        items[index].finished = finished;
    }

    if let Some(file) = batch.file.clone() {
        if items.iter().any(|item| item.finished.is_none()) {
            let spared = batch.spared_lines(|item| batch.is_unchecked(item))?;
            let spared: HashSet<ItemId> = spared.into_iter().map(|(_, id)| id).collect();
            let mut kept = file.lock().ids();
            kept.retain(|id| {
                finished_ids.contains(id) || (spared.contains(id) && !pending_ids.contains(id))
            });
            batch.has_written |= batch.write_lines(journal, &kept)?;
            batch.write_manifest(&kept, 0)?;
        }
        active.collect_files.lock().insert(task.id, file);
    }
    Ok(Expanded { batch, items })
}

/// What the items that one waits for pass on to it; `None` unless all are durable. `groups` remembers
/// the answer for each group.
fn upstream_of(
    context: &Context,
    links: &Links,
    position: usize,
    groups: &mut HashMap<u32, Option<Upstream>>,
) -> Option<Upstream> {
    let mut all = Upstream::default();
    for link in &links.waits[position] {
        all.merge(match *link {
            Link::Item(item) => context.finished.upstream_after(&[item])?,
            Link::Group(group) => {
                (*groups.entry(group).or_insert_with(|| {
                    context.finished.upstream_after(&links.groups[group as usize])
                }))?
            }
        });
    }
    Some(all)
}

/// An item's key, and how it has finished if it needs nothing, its line in the collect file included.
/// `None` after an error, which comes up again when the item is checked like any task, and fails it then.
pub fn check_with_line<'c>(
    batch: &OpenBatch<'c>,
    item: &'c Task,
    upstream: Upstream,
) -> Result<Option<(Digest, Option<Finished<'c>>)>, Failure> {
    let context = batch.context;
    let mut checker = batch.checker(item, upstream);
    checker.ignores_doubt = true;
    let Ok(key) = keys::key(context, item, upstream.since) else { return Ok(None) };
    let found = match checker.check(Some(key)) {
        Ok(Need::Nothing(found)) if !matches!(found.proof, Proof::MemoWithoutResult) => found,
        checked => return Ok(checked.ok().map(|_| (key, None))),
    };
    let mut finished = Finished::up_to_date(context, item, &found);
    if matches!(found.proof, Proof::CollectedLine) && !item.cacheable {
        make_result_of_line(batch, &mut finished)?;
    }
    batch.has_foreign_line.fetch_or(finished.memo.outside_cache, Ordering::Relaxed);
    Ok(Some((key, Some(finished))))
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

/// An item that is not cached is remembered only by a checkpoint, which needs a result.
fn make_result_of_line<'c>(batch: &OpenBatch<'c>, item: &mut Finished<'c>) -> Result<(), Failure> {
    let Some(file) = &batch.file else { return Ok(()) };
    let line = file.lock().line(ItemId::of(item.memo.key))?;
    let mut result = new_result(batch.context, item.task, item.memo.key, item.task.cacheable)?;
    result.complete(None, Some(&line))?;
    item.memo = result.entry.memo();
    item.to_commit = Some(Box::new(ToCommit { new_result: Some(result), ..ToCommit::default() }));
    Ok(())
}
