//! Takes a task in doubt as done, without starting its command.

use super::active_run::ActiveRun;
use super::capture::{Byproducts, capture};
use super::restore::restore;
use crate::cache::{self, RestoreError};
use crate::engine::facts::Candidate;
use crate::engine::finished::Finished;
use crate::engine::reason::TAKEN_AS_DONE;
use crate::engine::recorded::recorded_result;
use crate::fingerprint::{Fingerprint, Moment};
use crate::graph::Task;
use crate::resume::Doubt;
use crate::runs::{Failure, Outcome, collected_output, file_failure};

/// Its result is the outputs as they are. A success that is on record gives it its handoff and its collected
/// output, and its files too if one is missing.
pub fn take_as_done<'c>(
    active: &ActiveRun<'c>,
    task: &'c Task,
    fingerprint: Fingerprint,
    doubt: Doubt,
) -> Result<Finished<'c>, Failure> {
    let context = active.context;
    let (mut line, mut handoff) = (None, None);
    if let Some(stored) = recorded_result(context, task, doubt) {
        line = stored.entry.collected.and_then(|it| context.cache.read_blob(&stored, it.digest));
        handoff = stored.entry.handoff.clone();
        let now = Moment::now();
        if cache::missing_output(&context.inputs, task, now)?.is_some() {
            let on_disk = cache::hash_outputs(&context.inputs, task, now).map_err(file_failure)?;
            // If the result is of no use, the capture below names the output that is missing.
            if let Err(RestoreError::Output(error)) =
                restore(active, task, &Candidate { stored, on_disk })
            {
                return Err(error.into());
            }
        }
    }
    active.journal.record_start(task, fingerprint.key)?;
    let byproducts = Byproducts {
        stdout: line.as_deref().and_then(collected_output).unwrap_or("null").as_bytes(),
        handoff,
        kept: cache::stat_outputs(&context.inputs, task)?,
        ..Byproducts::default()
    };
    let finished = capture(active, task, fingerprint, byproducts)?;
    Ok(finished.ending_as(Outcome::Reused, TAKEN_AS_DONE))
}
