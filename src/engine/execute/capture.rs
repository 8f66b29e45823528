//! What an attempt leaves once its command has ended: a result, or a receipt.

use std::cell::LazyCell;
use std::io;
use std::path::PathBuf;
use std::time::Duration;

use jiff::Timestamp;

use super::active_run::ActiveRun;
use super::clear::Kept;
use super::command::{Attempt, EndedCommand};
use super::observed::{assess_and_tell, not_cached_warning, tell_of_missing_edges};
use crate::cache::{self, Capture, Handoff};
use crate::digest::{Digest, Hasher};
use crate::engine::audit::{audit_failure, audit_success};
use crate::engine::context::Context;
use crate::engine::finished::{FailedCommand, Finished, ToCommit, Unfinished};
use crate::engine::journal::FailedAttemptRecords;
use crate::engine::keys;
use crate::engine::observe::{Assessment, Evidence, reads_of_failure};
use crate::engine::origin::origin;
use crate::fingerprint::{Fingerprint, Moment, PathState, first_change};
use crate::graph::{Output, Task};
use crate::runner::take_handoff;
use crate::runs::{
    AttemptStatus, ErrorCode, Failure, FailureClass, Outcome, Receipt, Ticket, Version,
    collect_line,
};

/// What goes into a result besides the outputs.
#[derive(Default)]
pub struct Byproducts<'a> {
    pub stdout: &'a [u8],
    pub handoff: Option<Handoff>,
    pub log: Option<PathBuf>,
    pub duration: Duration,
    pub kept: Kept,
    /// The digest of the files that git tracks, for a task that declares none.
    pub tracked: Option<Digest>,
    pub seen: Assessment,
}

/// `byproducts` has what was known before the command started.
pub fn conclude<'c>(
    attempt: Attempt<'_, 'c>,
    ended: EndedCommand,
    byproducts: Byproducts,
) -> Result<Finished<'c>, Unfinished> {
    let Attempt { active, task, grant, free_slot, fingerprint, why, reason, tracing } = attempt;
    let context = active.context;
    let termination = &ended.termination;
    let fail = |failure| leave_receipt(active, task, grant.attempt, &ended, failure);
    if !termination.succeeded() {
        let mut unfinished = fail(termination.failure(task));
        if let Some(watch) = &context.request.watch {
            let is_edited = |path| task.modifies(context.graph.paths.bytes(path));
            let changed =
                first_change(&context.inputs, &fingerprint.reads, Moment::now(), is_edited);
            let reads =
                reads_of_failure(context, task, termination.trace.as_ref(), ended.start_time);
            let mut noted = watch.noted.lock();
            noted.has_unstable_result |= changed.is_some();
            noted.failed_reads.extend(reads.map(|reads| (task.name.clone(), reads)));
        }
        if let Some(command) = &mut unfinished.attempt
            && termination.abnormal.is_none()
        {
            command.withheld = context.inputs.environment.withheld(task, &fingerprint.from_files);
            let problems = tell_of_missing_edges(active, task, termination.trace.as_ref())?;
            audit_failure(context, task, &problems);
        }
        return Err(unfinished);
    }
    if (ended.job.is_some() || !is_quick_to_capture(context, task))
        && let Ok(None) = cache::missing_output(&context.inputs, task, Moment::now())
    {
        free_slot();
    }
    let evidence = Evidence {
        tracing: &tracing,
        trace: termination.trace.as_ref(),
        started: ended.job.as_ref().and_then(Ticket::issued_at).unwrap_or(ended.start_time),
        shares_files: ended.job.is_none()
            || active.executor.as_ref().is_some_and(|it| it.shares_workspace()),
    };
    let seen = assess_and_tell(active, task, &evidence).map_err(fail)?;
    audit_success(context, task, &fingerprint, &tracing, &seen);
    let byproducts = Byproducts {
        stdout: &termination.stdout,
        seen,
        handoff: ended.handoff.as_deref().map_or(Ok(None), take_handoff).map_err(fail)?,
        log: ended.log.as_ref().map(|log| context.run_dir().path().join(log)),
        duration: ended.duration,
        ..byproducts
    };
    let mut finished = capture(active, task, fingerprint, byproducts).map_err(fail)?;
    finished.reason = reason.into();
    finished.effect.changed = why.outdates_downstream();
    let to_commit = finished.to_commit.get_or_insert_default();
    to_commit.forced = why.is_forced();
    to_commit.log = ended.log;
    to_commit.job = ended.job;
    Ok(finished)
}

/// A few small files are captured sooner than another thread could be woken for the slot.
fn is_quick_to_capture(context: &Context, task: &Task) -> bool {
    let is_small = |output: &Output| {
        let state = output.path().map(|path| context.inputs.files.stat(path, Moment::now()));
        matches!(state, Some(Ok(PathState::File(file))) if file.size() <= 16 << 10)
    };
    task.options.store_outputs && task.outputs.len() <= 4 && task.outputs.iter().all(is_small)
}

/// An empty result for the key. One that a fresh run may not use is filed under its lineage, so that
/// no other run or workspace can find it or replace it.
pub fn new_result<'c>(
    context: &Context<'c>,
    task: &Task,
    key: Digest,
    is_cached: bool,
) -> io::Result<Capture<'c>> {
    let id = if is_cached {
        key
    } else {
        Hasher::of("lineage").digest(&key).field(context.run.lineage.0.to_bytes()).finish()
    };
    Capture::new(context.cache, task, id, key, context.run.run_id.0)
}

/// Makes a result of the outputs as they are on disk.
pub fn capture<'c>(
    active: &ActiveRun<'c>,
    task: &'c Task,
    mut fingerprint: Fingerprint,
    byproducts: Byproducts,
) -> Result<Finished<'c>, Failure> {
    let context = active.context;
    let paths = &context.graph.paths;
    let since = Moment::now();
    let mut to_commit =
        Box::new(ToCommit { key_at_start: Some(fingerprint.key), ..ToCommit::default() });
    to_commit.origins.extend(origin(context, task, &fingerprint));
    if task.edits_files() {
        // The result is filed under what the command has made of those files.
        let before = std::mem::replace(&mut fingerprint, keys::fingerprint(context, task, since)?);
        let changed = first_change(&context.inputs, &before.reads, since, |path| {
            task.modifies(paths.bytes(path))
        });
        to_commit.invalid_because = changed.map(|it| it.warning(paths, &task.name));
        to_commit.origins.extend(origin(context, task, &fingerprint));
        to_commit.origins.dedup_by_key(|origin| origin.declared);
    }
    let seen = &byproducts.seen;
    to_commit.invalid_because = to_commit
        .invalid_because
        .or_else(|| not_cached_warning(active, task, &seen.survey.problems));

    let mut result = new_result(context, task, fingerprint.key, task.cacheable && !seen.is_blind)?;
    result.entry.tracked = byproducts.tracked;
    result.entry.duration_ms = byproducts.duration.as_millis() as u64;
    let last = LazyCell::new(|| context.last_success(task));
    // A file that the command did not touch, and that no result of the task has.
    let is_inherited = |path, state: &PathState| {
        byproducts.kept.get(&path).is_some_and(|before| state.has_stamp_of(before))
            && !last.as_ref().is_some_and(|last| last.entry.made(paths.bytes(path), state))
    };
    result.take_outputs(&context.inputs, task, is_inherited)?;
    result.take_parts(&mut fingerprint)?;
    if let Some(loaded) = &seen.observations {
        result.take_observations(&context.inputs, loaded)?;
    }
    if let Some(log) = &byproducts.log {
        result.take_log(&context.inputs.files, log)?;
    }
    if let Some(item) = &task.item
        && context.is_collected(task)
    {
        to_commit.line = Some(collect_line(fingerprint.key, item, byproducts.stdout));
        if str::from_utf8(byproducts.stdout).is_err() {
            let message = format!(
                "the output of `{}` is not UTF-8; its bad bytes are collected as U+FFFD",
                task.name
            );
            active.journal.events.warn(message)?;
        }
    }
    result.complete(byproducts.handoff.clone(), to_commit.line.as_deref())?;
    context.publish_masks(&result.entry);

    let mut finished = Finished::new(task, Outcome::Executed, "", result.entry.memo());
    finished.passed_on.handoff = byproducts.handoff;
    finished.effect.since = since;
    to_commit.new_result = Some(result);
    to_commit.reads = fingerprint.reads;
    finished.to_commit = Some(to_commit);
    Ok(finished)
}

pub(super) fn leave_receipt(
    active: &ActiveRun,
    task: &Task,
    attempt: u32,
    ended: &EndedCommand,
    failure: Failure,
) -> Unfinished {
    let ActiveRun { context, journal, .. } = *active;
    let termination = &ended.termination;
    let is_interrupted = failure.error_code == ErrorCode::Signal;
    let is_tasks_fault = failure.failure_class == FailureClass::Execution;
    let may_have_had_effect = if task.options.once {
        !termination.never_started()
    } else {
        !termination.failed_by_itself()
    };
    // After a fault of weaver's own, such as a full disk, a job that ended well can still be had.
    let is_job_spent =
        !termination.job_may_be_running && (is_tasks_fault || !termination.succeeded());
    let recorded = journal.record_failed_attempt(FailedAttemptRecords {
        receipt: Receipt {
            schema_version: Version,
            node_id: task.name.to_string(),
            attempt,
            status: if is_interrupted { AttemptStatus::Interrupted } else { AttemptStatus::Failed },
            exit_code: termination.exit_code,
            signal: termination.signal,
            start_time: ended.start_time,
            end_time: Timestamp::now(),
            log: ended.log.clone(),
            error_code: failure.error_code,
            error_message: failure.error_message.clone(),
        },
        removes_start: context.records.needs_start_record(task) && !may_have_had_effect,
        removes_job: ended.job.as_ref().filter(|_| is_job_spent),
    });
    if let Err(error) = recorded {
        return error.into();
    }
    if termination.job_may_be_running && ended.job.is_some() && !active.stop.is_abandoning() {
        let note = "some jobs may still be running; `weaver status` lists them, and `weaver abort` cancels them";
        journal.events.note_once(note.into());
    }
    if task.options.once && may_have_had_effect {
        journal.events.note_once(format!(
            "`{}` has `once`, and may have taken effect; the next run asks before it starts that again",
            context.declared_name(task)
        ));
    }
    let command = FailedCommand {
        may_retry: is_tasks_fault && (task.options.idempotent || termination.failed_by_itself()),
        duration: ended.duration,
        log: ended.log.clone(),
        withheld: Vec::new(),
    };
    let failure = Failure { log: ended.log.clone(), ..failure };
    Unfinished { attempt: Some(Box::new(command)), ..failure.into() }
}
