//! Gives a task what the check says that it needs, where that is nothing or a restore.

use std::time::Duration;

use super::active_run::ActiveRun;
use super::capture::{Byproducts, capture};
use crate::cache::{LINE_IS_LOST, Restore, RestoreError};
use crate::digest::Digest;
use crate::engine::check::{Basis, Need, Proof};
use crate::engine::facts::{Candidate, Checker, RemoteAccess};
use crate::engine::finished::{Finished, ToCommit};
use crate::engine::keys;
use crate::engine::ownership::{Ownership, check_links};
use crate::engine::upstream::Upstream;
use crate::fingerprint::Moment;
use crate::graph::Task;
use crate::resume::{Doubt, Why};
use crate::runs::{Failure, Outcome, Submission};

/// What is left to do for a task.
#[allow(clippy::large_enum_variant, reason = "it is only ever returned, and taken apart at once")]
pub enum Checked<'c> {
    Finished(Finished<'c>),
    Reattach { job: Box<Submission>, outdated: Option<&'static str>, why: Why },
    Execute { why: Why, doubt: Option<Doubt> },
}

/// The first step of every task whose dependencies are durable. `None` if it needs a slot.
pub fn finish_without_slot<'c>(
    active: &ActiveRun<'c>,
    task: &'c Task,
    upstream: Upstream,
) -> Result<Option<Finished<'c>>, Failure> {
    let key = keys::key(active.context, task, upstream.since)?;
    let mut checker = Checker::new(active.context, task, upstream);
    checker.remote = RemoteAccess::Download;
    match check_and_restore(active, checker, key)? {
        Checked::Finished(finished) => Ok(Some(finished)),
        Checked::Reattach { .. } | Checked::Execute { .. } => Ok(None),
    }
}

/// A restore that fails leads to another check, which tries the shared cache or says to execute.
pub fn check_and_restore<'c>(
    active: &ActiveRun<'c>,
    mut checker: Checker<'c>,
    key: Digest,
) -> Result<Checked<'c>, Failure> {
    let context = active.context;
    let task = checker.task;
    loop {
        let finished = match checker.check(Some(key))? {
            Need::Reattach { job, outdated, why } => {
                return Ok(Checked::Reattach { job, outdated, why });
            }
            Need::Ask { doubt, why } => return Ok(Checked::Execute { why, doubt: Some(doubt) }),
            Need::Execute { why } => return Ok(Checked::Execute { why, doubt: None }),
            // Only a check without a key says this.
            Need::Unknown { doubt } => {
                return Ok(Checked::Execute { why: Why::NoCheckpoint, doubt });
            }
            Need::Nothing { memo, proof: Proof::MemoWithoutResult, .. } => {
                let fingerprint = keys::fingerprint(context, task, checker.upstream.since)?;
                let byproducts = Byproducts {
                    duration: Duration::from_millis(memo.millis.into()),
                    ..Byproducts::default()
                };
                let finished = capture(active, task, fingerprint, byproducts)?;
                Finished {
                    outcome: Outcome::UpToDate,
                    reason: "its outputs are in place".into(),
                    ..finished
                }
            }
            Need::Nothing { memo, proof, basis } => {
                Finished::up_to_date(context, task, memo, &proof, basis)
            }
            Need::Restore { hit, source, basis } => {
                let to_commit = match restore(active, task, &hit.entry)? {
                    Restored::Done(to_commit) => to_commit,
                    Restored::Unusable(cause) => {
                        checker.failed_restore = Some(cause);
                        continue;
                    }
                };
                let mut finished = Finished::restored(context, task, &hit, source, basis);
                if basis == Basis::Checkpoint {
                    finished.reason += "; outputs restored";
                }
                finished.effect.since = Moment::now();
                Finished { to_commit: Some(to_commit), ..finished }
            }
        };
        return Ok(Checked::Finished(finished));
    }
}

enum Restored<'c> {
    Done(Box<ToCommit<'c>>),
    /// Nothing in the workspace has changed.
    Unusable(String),
}

fn restore<'c>(
    active: &ActiveRun<'c>,
    task: &Task,
    candidate: &Candidate,
) -> Result<Restored<'c>, Failure> {
    let context = active.context;
    let Candidate { stored, on_disk } = candidate;
    let mut to_commit =
        Box::new(ToCommit { _lease: Some(context.cache.lease()?), ..ToCommit::default() });
    if let Some(line) = stored.entry.collected {
        to_commit.line = context.cache.read_blob(stored, line.digest);
        if to_commit.line.is_none() {
            return Ok(Restored::Unusable(LINE_IS_LOST.into()));
        }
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
    let ownership = Ownership::of(context, task, on_disk);
    match ownership
        .with_clearing(Some(&context.run_dir().displaced()), |it| restore.replace(on_disk, it))
    {
        Ok(displaced) => active.journal.events.displaced(context, task, &displaced)?,
        Err(RestoreError::Unusable(cause)) => return Ok(Restored::Unusable(cause)),
        Err(RestoreError::Output(error)) => return Err(error.into()),
    }
    Ok(Restored::Done(to_commit))
}
