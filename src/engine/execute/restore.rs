//! Gives a task what the check says that it needs, where that is nothing or a restore.

use super::active_run::ActiveRun;
use super::edge_restore::restore_edge;
use super::item_check::check_with_line;
use crate::cache::{LINE_IS_LOST, Restore, RestoreError};
use crate::digest::Digest;
use crate::engine::batch::OpenBatch;
use crate::engine::check::{LeftJob, Need};
use crate::engine::facts::{Candidate, Checker, RemoteAccess};
use crate::engine::finished::{Finished, ToCommit};
use crate::engine::keys;
use crate::engine::ownership::{OutputOwnership, check_links};
use crate::engine::upstream::Upstream;
use crate::fingerprint::{Memo, Moment};
use crate::graph::Task;
use crate::resume::{Doubt, Why};
use crate::runs::{Failure, Outcome};

/// What is left to do for a task. All but `Finished` and `Later` need a slot.
#[allow(clippy::large_enum_variant, reason = "most are `Finished`, which a box would only slow")]
pub enum Checked<'c> {
    Finished(Finished<'c>),
    /// Its outputs are as this memo has them, and only have to be captured again.
    Capture(Memo),
    Reattach(LeftJob),
    /// It is left for a later run, for this reason.
    Later(&'static str),
    Execute(Why, Option<Doubt>),
}

/// The first step of every task whose dependencies are durable. `batch` is given for an item that could
/// not be checked against its collect file before.
pub fn finish_without_slot<'c>(
    active: &ActiveRun<'c>,
    task: &'c Task,
    upstream: Upstream,
    batch: Option<&OpenBatch<'c>>,
) -> Result<Checked<'c>, Failure> {
    if let Some(batch) = batch
        && let Some(finished) = check_with_line(batch, task, upstream)?.and_then(|it| it.finished)
    {
        return Ok(Checked::Finished(*finished));
    }
    let key = keys::key(active.context, task, upstream.since)?;
    let mut checker = Checker::new(active.context, task, upstream);
    checker.remote = RemoteAccess::Download;
    checker.ignores_doubt = true;
    check_and_restore(active, checker, key)
}

/// A restore that fails leads to another check, which tries the remote or says to execute.
pub fn check_and_restore<'c>(
    active: &ActiveRun<'c>,
    mut checker: Checker<'c>,
    key: Digest,
) -> Result<Checked<'c>, Failure> {
    let context = active.context;
    let task = checker.task;
    let mut has_asked_mirror = false;
    loop {
        let finished = match checker.check(Some(key))? {
            Need::Reattach(job) => return Ok(Checked::Reattach(job)),
            Need::Later(reason) => return Ok(Checked::Later(reason)),
            Need::Ask(doubt, why) => return Ok(Checked::Execute(why, Some(doubt))),
            Need::Execute(why) => return Ok(Checked::Execute(why, None)),
            // Only a check without a key says this.
            Need::Unknown(doubt) => return Ok(Checked::Execute(Why::NoCheckpoint, doubt)),
            Need::Capture(memo, _) => return Ok(Checked::Capture(memo)),
            Need::Nothing(found) => Finished::up_to_date(context, task, &found),
            Need::Restore(hit, basis) => {
                let _lease = Some(context.cache.lease()?);
                let restored = match task.edge {
                    None => restore(active, task, &hit.candidate).map(|line| (line, None)),
                    Some(_) => {
                        restore_edge(active, task, &hit.candidate.stored).map(|log| (None, log))
                    }
                };
                let (line, log) = match restored {
                    Ok(restored) => restored,
                    Err(RestoreError::Output(error)) => return Err(error.into()),
                    Err(RestoreError::Unusable(cause)) => {
                        // A run key's result is imported without its blobs.
                        let id = || Ok(vec![hit.memo.entry]);
                        if has_asked_mirror || !context.mirror.fetch(context.cache, id)? {
                            checker.failed_restore = Some(cause);
                        }
                        has_asked_mirror = true;
                        continue;
                    }
                };
                let mut finished = Finished::restored(context, task, &hit, basis);
                if finished.outcome == Outcome::Reused {
                    finished.reason += "; outputs restored";
                }
                finished.effect.since = Moment::now();
                finished.to_commit =
                    Some(Box::new(ToCommit { line, log, _lease, ..ToCommit::default() }));
                finished
            }
        };
        return Ok(Checked::Finished(finished));
    }
}

/// Returns an item's line for its collect file.
pub(super) fn restore(
    active: &ActiveRun,
    task: &Task,
    candidate: &Candidate,
) -> Result<Option<Vec<u8>>, RestoreError> {
    let context = active.context;
    let Candidate { stored, on_disk } = candidate;
    let line = stored.entry.collected.and_then(|line| context.cache.read_blob(stored, line.digest));
    if line.is_none() && stored.entry.collected.is_some() {
        return Err(RestoreError::Unusable(LINE_IS_LOST.into()));
    }
    check_links(context, task, Some(stored), Moment::START)?;
    let restore = Restore {
        cache: context.cache,
        inputs: &context.inputs,
        stored,
        is_last_success: context
            .memos
            .get(&task.name)
            .is_some_and(|memo| memo.entry == stored.entry.id),
        scratch: &context.workspace().tmp(),
    };
    let displaced = OutputOwnership::of(context, task, on_disk)
        .with_clearing(Some(&context.run_dir().displaced()), |it| restore.replace(on_disk, it))?;
    active.journal.events.displaced(task, &displaced)?;
    Ok(line)
}
