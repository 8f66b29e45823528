//! One attempt at a task or an item, in its slot: check it once more, clear its outputs, run its
//! command, and capture what it made or leave a receipt of how it failed.

use std::time::Duration;

use super::active_run::ActiveRun;
use super::capture::{Byproducts, capture, conclude};
use super::clear::{Kept, clear_outputs, keep_outputs, warn_of_source_among};
use super::command::{Attempt, Grant, run_command};
use super::restore::{Checked, check_and_restore};
use crate::cache;
use crate::engine::facts::Checker;
use crate::engine::finished::{Finished, Unfinished};
use crate::engine::journal::Topic;
use crate::engine::keys;
use crate::engine::reason::reason;
use crate::engine::upstream::Upstream;
use crate::fingerprint::{Moment, undeclared_files_warning};
use crate::graph::Task;
use crate::resume::Doubt;
use crate::runner::AbnormalEnd;
use crate::runs::{Choice, Event, Mode, Outcome, Submission};

/// A task may have waited long for its slot. A stat that is older than this is repeated, so that it
/// starts from the key of what it will really read.
const FRESH: Duration = Duration::from_secs(1);

/// What became of a job that an earlier run left.
enum EarlierJob<'c> {
    Finished(Box<Finished<'c>>),
    Gone { may_have_run: bool },
}

/// `free_slot` is called before a capture that will take a while. An attempt that fails keeps its
/// slot, so that no other task starts before the failure is known.
pub fn attempt<'c>(
    active: &ActiveRun<'c>,
    task: &'c Task,
    mut upstream: Upstream,
    number: u32,
    grant: Grant,
    free_slot: &dyn Fn(),
) -> Result<Finished<'c>, Unfinished> {
    let context = active.context;
    // An earlier attempt has changed the outputs.
    let age = if number == 1 { FRESH } else { Duration::ZERO };
    upstream.since = upstream.since.max(Moment::now().earlier_by(age));
    let fingerprint = keys::fingerprint(context, task, upstream.since)?;
    let key = fingerprint.key;
    let with_key = |unfinished| Unfinished { key: Some(key), ..unfinished };

    let mut is_beyond_doubt = number > 1;
    loop {
        let mut checker = Checker::new(context, task, upstream);
        checker.is_beyond_doubt = is_beyond_doubt;
        match check_and_restore(active, checker, key)? {
            Checked::Finished(finished) => return Ok(finished),
            Checked::Execute { .. } if active.stop.signal().is_some() => {
                return Err(Unfinished::skipped(Unfinished::STOPPED));
            }
            Checked::Execute { why, doubt } => {
                let reason = reason(context, task, &why, &fingerprint);
                let tracked = if task.declares_no_files() {
                    context.inputs.tracked_files(upstream.since)
                } else {
                    None
                };
                let attempt = Attempt { task, number, grant, fingerprint, why, reason, tracked };
                return execute(active, attempt, doubt, free_slot).map_err(with_key);
            }
            Checked::Reattach { job, outdated, why } => {
                let reason = job.job.id.as_ref().map_or("reattaching to its job".into(), |id| {
                    format!("reattaching to job {id}")
                });
                let attempt = Attempt {
                    task,
                    number,
                    grant,
                    fingerprint: fingerprint.clone(),
                    why,
                    reason,
                    tracked: None,
                };
                match reattach(active, attempt, &job, outdated, free_slot).map_err(with_key)? {
                    EarlierJob::Finished(finished) => return Ok(*finished),
                    EarlierJob::Gone { may_have_run } => is_beyond_doubt |= !may_have_run,
                }
                // The job may have written the outputs until now.
                upstream.since = Moment::now();
            }
        }
    }
}

fn execute<'c>(
    active: &ActiveRun<'c>,
    attempt: Attempt<'c>,
    doubt: Option<Doubt>,
    free_slot: &dyn Fn(),
) -> Result<Finished<'c>, Unfinished> {
    let context = active.context;
    let task = attempt.task;
    let key = attempt.fingerprint.key;
    if let Some(doubt) = doubt {
        let decision = active.answers.require(&task.name, task, doubt)?;
        active
            .journal
            .events
            .emit(Event::InDoubtDecided { subject: context.subject(task, Some(key)), decision })?;
        if decision == Choice::Skip {
            active.journal.record_start(task, key)?;
            let byproducts = Byproducts {
                kept: cache::stat_outputs(&context.inputs, task)?,
                stdout: b"null",
                ..Byproducts::default()
            };
            let finished = capture(active, task, attempt.fingerprint, byproducts)?;
            return Ok(Finished {
                outcome: Outcome::Reused,
                reason: "in doubt, and taken as done on request".into(),
                ..finished
            });
        }
    }
    // A retry in a clean run continues from what the first attempt left.
    let is_clean =
        context.request.mode == Mode::Clean || context.records.has_outputs_from_before_clean(task);
    let kept = if task.options.keep_outputs && !(is_clean && attempt.number == 1) {
        let kept = keep_outputs(active, task)?;
        warn_of_source_among(active, task, &kept)?;
        kept
    } else {
        clear_outputs(active, task)?
    };
    let name = context.declared_name(task);
    if task.cacheable
        && attempt.number == 1
        && let Some(warning) =
            undeclared_files_warning(&context.inputs, task, name, &attempt.fingerprint)
    {
        active.journal.events.warn_once(name, Topic::UndeclaredFile, warning)?;
    }
    let ended = run_command(active, &attempt, None)?;
    conclude(active, attempt, ended, kept, free_slot)
}

/// Waits for the job, or if its result would be `outdated`, cancels it.
fn reattach<'c>(
    active: &ActiveRun<'c>,
    attempt: Attempt<'c>,
    job: &Submission,
    outdated: Option<&str>,
    free_slot: &dyn Fn(),
) -> Result<EarlierJob<'c>, Unfinished> {
    let context = active.context;
    let task = attempt.task;
    context.records.jobs.remove(&task.name);
    let forget = |cause: &str, may_have_run: bool| {
        if may_have_run {
            active.journal.forget_job(job)?
        } else {
            active.journal.forget_job_and_start(job)?
        }
        active
            .journal
            .events
            .emit(Event::Note { message: format!("`{}` is not reattached: {cause}", task.name) })?;
        Ok(EarlierJob::Gone { may_have_run })
    };
    if let Some(cause) = outdated {
        if let Some(executor) = &active.executor {
            executor.cancel(&job.job, active.stop)?;
        }
        return forget(&format!("its earlier job is cancelled, because {cause}"), true);
    }
    // Outputs that are downloaded may be half there. A job that shares the workspace owns them.
    if !active.executor.as_ref().is_some_and(|executor| executor.shares_workspace()) {
        if task.options.keep_outputs {
            keep_outputs(active, task)?
        } else {
            clear_outputs(active, task)?
        };
    }
    let ended = run_command(active, &attempt, Some(&job.job))?;
    if let Some(AbnormalEnd::Lost { cause, may_have_run }) = &ended.termination.abnormal {
        return forget(cause, *may_have_run);
    }
    let kept = if task.options.keep_outputs {
        cache::stat_outputs(&context.inputs, task)?
    } else {
        Kept::new()
    };
    Ok(EarlierJob::Finished(Box::new(conclude(active, attempt, ended, kept, free_slot)?)))
}
