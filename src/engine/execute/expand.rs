//! Expands a batch: lists its items, clears up after those that have left, and finds those that need
//! nothing. The collect file is left with their lines and no others, so that no id is appended twice.

use hashbrown::HashSet;

use super::active_run::ActiveRun;
use super::capture::new_result;
use crate::engine::batch::{OpenBatch, clear_departed_items, replaced_items};
use crate::engine::check::{Need, Proof};
use crate::engine::finished::{Finished, ToCommit};
use crate::engine::jobs::discard_jobs;
use crate::engine::keys;
use crate::engine::upstream::Upstream;
use crate::fingerprint::Moment;
use crate::graph::Task;
use crate::resume::Doubt;
use crate::runs::{CollectManifest, Failure, ItemId, file_failure};

pub struct Expanded<'c> {
    pub batch: OpenBatch<'c>,
    /// Each item, and how it has finished if it needs nothing.
    pub items: Vec<(&'c Task, Option<Finished<'c>>)>,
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

    let mut items = Vec::new();
    let mut finished_ids = HashSet::new();
    let mut pending_ids = HashSet::new();
    for item in batch.items() {
        let mut checker = batch.checker(item);
        checker.ignores_doubt = true;
        let key = keys::key(context, item, batch.upstream.since);
        let checked = key.and_then(|key| Ok((key, checker.check(Some(key))?)));
        // An error comes up again when the item is scheduled, and fails it then.
        let Ok((key, need)) = checked else {
            if batch.may_adopt_lines && context.last_success(item).is_none() {
                batch.keyless_items.insert(&item.name);
            }
            items.push((item, None));
            continue;
        };
        let finished = match need {
            Need::Nothing(found) if !matches!(found.proof, Proof::MemoWithoutResult) => {
                let mut finished = Finished::up_to_date(context, item, &found);
                if matches!(found.proof, Proof::CollectedLine) && !item.cacheable {
                    make_result_of_line(&batch, &mut finished)?;
                }
                batch.has_foreign_line |= finished.memo.outside_cache;
                Some(finished)
            }
            _ => None,
        };
        if batch.file.is_some() {
            let ids = if finished.is_some() { &mut finished_ids } else { &mut pending_ids };
            ids.insert(ItemId::of(key));
        }
        items.push((item, finished));
    }

    if let Some(file) = batch.file.clone() {
        if items.iter().any(|(_, finished)| finished.is_none()) {
            let spared: HashSet<ItemId> =
                batch.spared_lines()?.into_iter().map(|(_, id)| id).collect();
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
