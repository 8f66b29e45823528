//! One attempt at a task or an item, in its slot: check it once more, clear its outputs, run its
//! command, and capture what it made or leave a receipt of how it failed.

use std::time::Duration;

use super::active_run::ActiveRun;
use super::capture::{Byproducts, capture, conclude};
use super::clear::{clear_outputs, keep_outputs, warn_of_source_among};
use super::command::{Attempt, Grant, run_command};
use super::edge::execute_edge;
use super::restore::{Checked, check_and_restore};
use super::skip::take_as_done;
use crate::cache;
use crate::engine::check::LeftJob;
use crate::engine::facts::Checker;
use crate::engine::finished::{Finished, Unfinished};
use crate::engine::journal::Topic;
use crate::engine::keys;
use crate::engine::observe::{Tracing, tracing};
use crate::engine::reason::reason;
use crate::engine::upstream::Upstream;
use crate::fingerprint::{Moment, undeclared_files_warning};
use crate::graph::Task;
use crate::resume::{Doubt, Why};
use crate::runner::{AbnormalEnd, Cancelled};
use crate::runs::{Choice, Event, Mode, Outcome};

/// A task may have waited long for its slot. A stat that is older than this is repeated, so that it
/// starts from the key of what it will really read. A very large glob is looked at less often.
const FRESH: Duration = Duration::from_secs(1);

/// What became of a job that an earlier run left.
enum EarlierJob<'c> {
    Finished(Box<Finished<'c>>),
    Gone { may_have_run: bool },
}

pub fn attempt<'c>(
    active: &ActiveRun<'c>,
    task: &'c Task,
    mut upstream: Upstream,
    grant: Grant,
    free_slot: &dyn Fn(),
) -> Result<Finished<'c>, Unfinished> {
    let context = active.context;
    // An earlier attempt has changed the outputs.
    let age = match context.inputs.recheck_interval() {
        _ if grant.attempt > 1 => Duration::ZERO,
        interval if interval > FRESH && context.inputs.reads_trees(task) => interval,
        _ => FRESH,
    };
    upstream.since = upstream.since.max(Moment::now().earlier_by(age));
    let fingerprint = keys::fingerprint(context, task, upstream.since)?;
    let key = fingerprint.key;
    let with_key = |unfinished| Unfinished { key: Some(key), ..unfinished };

    let start = |fingerprint, why: Why, reason| Attempt {
        tracing: match why {
            // No result of it will be used, so there is nothing to observe.
            Why::Dirty(_) => Tracing::Off,
            _ => tracing(context, task, why.is_forced()),
        },
        active,
        task,
        grant,
        free_slot,
        fingerprint,
        why,
        reason,
    };
    let mut ignores_doubt = grant.attempt > 1;
    loop {
        let mut checker = Checker::new(context, task, upstream);
        checker.ignores_doubt = ignores_doubt;
        match check_and_restore(active, checker, key)? {
            Checked::Finished(finished) => return Ok(finished),
            Checked::Capture(memo) => {
                let duration = Duration::from_millis(memo.millis.into());
                let mut byproducts = Byproducts { duration, ..Byproducts::default() };
                byproducts.seen.observations =
                    memo.observations.and_then(|id| context.inputs.observations.get(id));
                let finished = capture(active, task, fingerprint, byproducts)?;
                return Ok(finished.ending_as(Outcome::UpToDate, "its outputs are in place"));
            }
            Checked::Later(reason) => return Err(Unfinished::skipped(reason)),
            Checked::Execute(..) if active.stop.signal().is_some() => {
                return Err(Unfinished::skipped(Unfinished::STOPPED));
            }
            Checked::Execute(why, doubt) => {
                let reason = reason(context, task, &why, &fingerprint);
                return execute(start(fingerprint, why, reason), doubt, upstream.since)
                    .map_err(with_key);
            }
            Checked::Reattach(job) => {
                let id =
                    job.record.job.id.as_ref().map_or("its job".into(), |id| format!("job {id}"));
                let attempt =
                    start(fingerprint.clone(), job.why.clone(), format!("reattaching to {id}"));
                match reattach(attempt, &job).map_err(with_key)? {
                    EarlierJob::Finished(finished) => return Ok(*finished),
                    EarlierJob::Gone { may_have_run } => ignores_doubt |= !may_have_run,
                }
                // The job may have written the outputs until now.
                upstream.since = Moment::now();
            }
        }
    }
}

fn execute<'c>(
    attempt: Attempt<'_, 'c>,
    doubt: Option<Doubt>,
    since: Moment,
) -> Result<Finished<'c>, Unfinished> {
    let Attempt { active, task, grant, .. } = attempt;
    if let Some(edge) = &task.edge {
        return execute_edge(attempt, edge, since);
    }
    let ActiveRun { context, journal, .. } = *active;
    let mut byproducts = Byproducts::default();
    let key = attempt.fingerprint.key;
    if let Some(doubt) = doubt {
        let decision = active.answers.require(&task.name, task, doubt)?;
        let subject = context.subject(task, Some(key));
        journal.events.emit(Event::InDoubtDecided { subject, decision })?;
        if decision == Choice::Skip {
            return Ok(take_as_done(active, task, attempt.fingerprint, doubt)?);
        }
    }
    let is_traced = attempt.tracing == Tracing::On;
    if task.declares_no_files() && !is_traced {
        byproducts.tracked = context.inputs.tracked_files(since);
    }
    // A retry in a clean run continues from what the first attempt left.
    let is_clean =
        context.request.mode == Mode::Clean || context.records.has_outputs_from_before_clean(task);
    if task.options.keep_outputs && !(is_clean && grant.attempt == 1) {
        byproducts.kept = keep_outputs(active, task)?;
        warn_of_source_among(active, task, &byproducts.kept)?;
    } else {
        byproducts.kept = clear_outputs(active, task)?;
    }
    let name = context.declared_name(task);
    if task.cacheable
        && matches!(attempt.tracing, Tracing::Off | Tracing::Elsewhere)
        && task.options.depfile.is_none()
        && grant.attempt == 1
        && let Some(warning) =
            undeclared_files_warning(&context.inputs, task, name, &attempt.fingerprint)
    {
        journal.events.warn_once(name, Topic::UndeclaredFile, warning)?;
    }
    let ended = run_command(&attempt, None)?;
    conclude(attempt, ended, byproducts)
}

/// Waits for the job, or if its result would not do, cancels it.
fn reattach<'c>(attempt: Attempt<'_, 'c>, left: &LeftJob) -> Result<EarlierJob<'c>, Unfinished> {
    let Attempt { active, task, .. } = attempt;
    let ActiveRun { context, journal, .. } = *active;
    let job = &left.record;
    context.records.jobs.remove(&task.name);
    let forget = |cause: &str, may_have_run: bool| {
        if may_have_run { journal.forget_job(job) } else { journal.forget_job_and_start(job) }?;
        let message = format!("`{}` is not reattached: {cause}", task.name);
        journal.events.emit(Event::Note { message })?;
        Ok(EarlierJob::Gone { may_have_run })
    };
    if let Some(cause) = left.outdated {
        let cancelled = match &active.executor {
            Some(executor) => executor.cancel(&job.job, active.stop)?,
            None => Cancelled::MayHaveRun,
        };
        if let Some(message) = cancelled.warning(job) {
            journal.events.emit(Event::Warning { message })?;
            return forget(cause, true);
        }
        let may_have_run = cancelled != Cancelled::NeverStarted;
        return forget(&format!("its earlier job is cancelled, because {cause}"), may_have_run);
    }
    // Outputs that are downloaded may be half there. A job that shares the workspace owns them.
    if !active.executor.as_ref().is_some_and(|executor| executor.shares_workspace()) {
        if task.options.keep_outputs {
            keep_outputs(active, task)?
        } else {
            clear_outputs(active, task)?
        };
    }
    let ended = run_command(&attempt, Some(&job.job))?;
    if let Some(AbnormalEnd::Lost { cause, may_have_run }) = &ended.termination.abnormal {
        return forget(cause, *may_have_run);
    }
    let mut byproducts = Byproducts::default();
    if task.options.keep_outputs {
        byproducts.kept = cache::stat_outputs(&context.inputs, task)?;
    }
    Ok(EarlierJob::Finished(Box::new(conclude(attempt, ended, byproducts)?)))
}
