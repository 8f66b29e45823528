//! Collects a batch whose items have all ended, well or not: puts its collect file in order, and
//! gives the batch its outcome.

use std::sync::atomic::Ordering;

use super::active_run::ActiveRun;
use crate::digest::Digest;
use crate::engine::actions::ItemResults;
use crate::engine::batch::{OpenBatch, batch_output_hash};
use crate::engine::finished::{Finished, Unfinished};
use crate::fingerprint::{Memo, Moment};
use crate::graph::Task;
use crate::runs::{Counts, Outcome};

/// `is_halted`: the run starts no further task.
pub fn collect<'c>(
    active: &ActiveRun<'c>,
    batch: &OpenBatch<'c>,
    results: ItemResults,
    is_halted: bool,
) -> Result<Finished<'c>, Unfinished> {
    let context = active.context;
    let task = batch.task;
    let ItemResults { successes, failed, counts, first_failure, lacks_dependency } = results;
    active.journal.events.warn_all(active.local.stop_workers(task))?;

    let hashes: Vec<Digest> = successes.iter().flatten().map(|it| it.output_hash).collect();
    let needed = if batch.is_partial { counts.total() } else { successes.len() };
    let is_complete = hashes.len() == needed && !lacks_dependency;
    let is_share = context.request.shard.is_some() || needed < successes.len();
    let mut memo = Memo::of_hash(batch_output_hash(&hashes));
    let mut has_written = batch.has_written;
    if let Some(file) = &batch.file {
        // An item that never got its turn keeps the line that it had.
        let mut keeps_line = vec![false; batch.expansion.items.len()];
        for (index, item) in batch.items().filter_map(Task::item_ref).enumerate() {
            let position = item.position as usize;
            keeps_line[position] = batch.is_unchecked(position)
                && successes[index].is_none()
                && !failed.contains(&index);
        }
        let keys = successes.iter().map(|it| it.map(|it| it.key));
        let ids = batch.final_lines(keys, |position| keeps_line[position])?;
        has_written |= batch.write_lines(active.journal, &ids)?;
        has_written |= batch.write_manifest(&ids, counts.failed)?;
        // Only a file whose every line was made here may later be deleted.
        if !batch.has_foreign_line.load(Ordering::Relaxed)
            && (ids.len() == hashes.len() || batch.was_recorded)
            && let Some(digest) = file.lock().digest()
        {
            memo.outputs = digest;
        }
    }
    if !is_complete || is_share {
        // Lines that it had when it completed may still be there, and must not pass for new ones.
        let before = context.memos.get(&task.name).filter(|_| !batch.is_unchecked.is_empty());
        memo = before.map_or(memo.without_key(), |before| Memo { key: before.key, ..memo });
    }
    context.memos.set(&task.name, &task.name, memo);

    let summary = summary(counts);
    if let Some(mut failure) = first_failure {
        if counts.failed > 1 {
            failure.error_message += &format!(" (and {} more items failed)", counts.failed - 1);
        }
        let outcome = if counts.failed > 0 { Outcome::Failed } else { Outcome::Skipped };
        return Err(Unfinished { failure: Some(failure), ..Unfinished::new(outcome, summary) });
    }
    if !is_complete {
        let was_cut_short = is_halted && counts.executed + counts.interrupted > 0;
        return Err(Unfinished::new(
            if was_cut_short { Outcome::Interrupted } else { Outcome::Skipped },
            summary,
        ));
    }
    let outcome = match counts {
        Counts { executed: 1.., .. } => Outcome::Executed,
        Counts { restored: 1.., .. } => Outcome::Restored,
        Counts { reused: 1.., .. } => Outcome::Reused,
        _ if has_written => Outcome::Restored,
        _ => Outcome::UpToDate,
    };
    let mut finished = Finished::new(task, outcome, summary, memo);
    if outcome != Outcome::UpToDate {
        finished.effect.since = Moment::now();
        finished.to_commit = (!is_share).then(Box::default);
    }
    Ok(finished)
}

/// The same for a whole batch that has no collect file, and whose items were all up to date.
pub fn collect_up_to_date<'c>(batch: &OpenBatch<'c>, results: &ItemResults) -> Finished<'c> {
    let OpenBatch { context, task, .. } = *batch;
    let hashes = Vec::from_iter(results.successes.iter().flatten().map(|it| it.output_hash));
    let memo = Memo::of_hash(batch_output_hash(&hashes));
    context.memos.set(&task.name, &task.name, memo);
    Finished::new(task, Outcome::UpToDate, summary(results.counts), memo)
}

fn summary(counts: Counts) -> String {
    let total = counts.total();
    format!("{total} item{}: {counts}", if total == 1 { "" } else { "s" })
}
