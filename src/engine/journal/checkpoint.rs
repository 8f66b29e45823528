//! The checkpoint of a finished task: a new one, or the very one that it was reused by.

use jiff::Timestamp;

use crate::engine::context::Context;
use crate::engine::finished::Finished;
use crate::runs::{Checkpoint, Outcome, RunId, Version};

/// The earlier checkpoint that still says all there is to say, and the run in whose folder it lies.
pub fn reused_checkpoint<'c>(
    context: &'c Context,
    finished: &Finished,
) -> Option<(&'c Checkpoint, RunId)> {
    let last = context.records.checkpoints.get(&finished.task.name)?;
    let checkpoint = last.checkpoint()?;
    let is_same = finished.outcome == Outcome::Reused
        && finished.to_commit.as_ref().is_none_or(|it| it.new_result.is_none())
        && finished.is_valid()
        && (finished.task.batch.is_some() || checkpoint.entry() == Some(finished.memo.entry))
        && checkpoint.output_hash == finished.memo.output_hash;
    is_same.then_some((checkpoint, last.run))
}

pub fn new_checkpoint(context: &Context, finished: &Finished) -> Checkpoint {
    let mut cache_keys = vec![finished.memo.key];
    if finished.is_valid() && finished.memo.entry != finished.memo.key {
        cache_keys.push(finished.memo.entry);
    }
    let checkpoint = Checkpoint {
        schema_version: Version,
        node_id: finished.task.name.to_string(),
        timestamp: Timestamp::now(),
        cache_keys,
        output_hash: finished.passed_on.output_hash,
        valid: finished.is_valid(),
        run_id: context.run.run_id,
        batch: finished.task.batch.is_some(),
        forced: finished.to_commit.as_ref().is_some_and(|it| it.forced),
        checksum: String::new(),
    };
    checkpoint.with_checksum()
}
