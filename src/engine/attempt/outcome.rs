//! What an attempt leaves once its command has ended: a harvest, or a receipt.

use std::cell::LazyCell;
use std::io;
use std::path::PathBuf;
use std::time::Duration;

use hashbrown::HashMap;
use jiff::Timestamp;

use super::command::Ran;
use super::{Attempt, Means, Setback, exchange};
use crate::cache::{self, Handoff};
use crate::digest::Digest;
use crate::durable::{self, Commit};
use crate::engine::assess::Edits;
use crate::engine::batch::collect_line;
use crate::engine::context::{Passed, Upstream};
use crate::engine::finished::{Finished, ToCommit};
use crate::engine::signals;
use crate::fingerprint::{Fingerprint, Found, Moment};
use crate::graph::{Output, PathId, Span, Task};
use crate::resume::Why;
use crate::runner::{Cut, Ended};
use crate::runs::*;

/// What a command left besides its outputs.
#[derive(Default)]
pub struct Made<'a> {
    pub stdout: &'a [u8],
    pub handoff: Option<Handoff>,
    pub log: Option<PathBuf>,
    pub duration: Duration,
    /// What lay at the outputs when it started.
    pub kept: HashMap<PathId, Found>,
    pub tracked: Option<Digest>,
}

impl<'c> Means<'_, 'c> {
    pub(super) fn conclude(
        &self,
        Attempt { task, number, fingerprint, why, reason, tracked, .. }: Attempt<'c>,
        ran: Ran,
        kept: HashMap<PathId, Found>,
        exited: &dyn Fn(),
    ) -> Result<Finished<'c>, Setback> {
        let (context, ended, duration) = (self.context, &ran.ended, ran.duration);
        let withheld = match ended.succeeded() || ended.cut.is_some() {
            true => Vec::new(),
            false => context.inputs.environment.withheld(task, &fingerprint.from_files),
        };
        let harvest = || {
            if !ended.succeeded() {
                return Err(failure_of(task, ended));
            }
            if ran.submission.is_some() || !self.is_quick_to_harvest(task) {
                matches!(cache::missing_output(&context.inputs, task, Moment::now()), Ok(None))
                    .then(exited);
            }
            let handoff = ran.handoff.as_deref().map(exchange::take_handoff).transpose()?.flatten();
            let log = ran.log.as_ref().map(|log| context.dir().path().join(log));
            self.harvest(
                task,
                fingerprint,
                Made { stdout: &ended.stdout, handoff, log, duration, kept, tracked },
            )
        };
        match harvest() {
            Ok(mut finished) => {
                (finished.reason, finished.effect.marked) = (reason.into(), why.marks_downstream());
                if let Some(to_commit) = &mut finished.to_commit {
                    to_commit.forced = matches!(why, Why::Clean | Why::Invalidated);
                    (to_commit.log, to_commit.job) =
                        (ran.log, ran.submission.map(|it| it.job.ticket));
                }
                Ok(finished)
            }
            Err(failure) => {
                let failure = Failure { log: ran.log.clone(), ..failure };
                self.leave_receipt(task, number, &failure, &ran)?;
                if ended.is_left && ran.submission.is_some() && !self.stop.is_abandoning() {
                    self.recorder.note_once("some jobs may still be running; `weaver status` lists them, and `weaver abort` cancels them".into());
                }
                if task.options.once && leaves_doubt(task, ended) {
                    self.recorder.note_once(format!("`{}` has `once`, and may have taken effect; the next run asks before it starts that again", context.family(task)));
                }
                let may_retry = failure.failure_class == FailureClass::Execution
                    && (task.options.idempotent || ended.failed_by_itself());
                Err(Setback {
                    failure: Box::new(failure),
                    key: None,
                    may_retry,
                    duration,
                    withheld,
                })
            }
        }
    }

    /// A few small files are harvested sooner than another thread could be woken for the slot.
    fn is_quick_to_harvest(&self, task: &Task) -> bool {
        let is_small = |output: &Output| {
            let found =
                output.path().map(|path| self.context.inputs.files.glance(path, Moment::now()));
            matches!(found, Some(Ok(Found::File(file))) if file.size() <= 16 << 10)
        };
        task.options.store_outputs && task.outputs.len() <= 4 && task.outputs.iter().all(is_small)
    }

    pub(super) fn harvest(
        &self,
        task: &'c Task,
        mut fingerprint: Fingerprint,
        made: Made,
    ) -> Result<Finished<'c>, Failure> {
        let Made { stdout, handoff, log, duration, kept, tracked } = made;
        let (context, since, mut changed) = (self.context, Moment::now(), None);
        let key_at_start = Some(fingerprint.key);
        let mut origins = Vec::from_iter(context.origin(task, &fingerprint));
        if task.edits_files() {
            // The result is filed under what the command has made of those files.
            let before = std::mem::replace(&mut fingerprint, context.fingerprint(task, since)?);
            let is_own_edit = |path| task.modifies(context.graph.paths.bytes(path));
            changed = context.inputs.first_change(&before.reads, since, is_own_edit);
            origins.extend(context.origin(task, &fingerprint));
            origins.dedup();
        }
        let key = fingerprint.key;
        let mut harvest = context.harvest(task, key)?;
        harvest.entry.tracked = tracked;
        harvest.entry.duration_ms = duration.as_millis() as u64;
        let last = LazyCell::new(|| context.last_success(task));
        harvest.take_outputs(&context.inputs, task, |path, found| {
            kept.get(&path).is_some_and(|before| found.has_stamp_of(before))
                && !last
                    .as_ref()
                    .is_some_and(|last| last.entry.made(context.graph.paths.bytes(path), found))
        })?;
        harvest.take_parts(&mut fingerprint)?;
        log.map(|log| harvest.take_log(&context.inputs.files, &log)).transpose()?;
        let line = task
            .item
            .as_ref()
            .filter(|_| context.collects(task))
            .map(|item| collect_line(key, item, stdout));
        if line.is_some() && str::from_utf8(stdout).is_err() {
            self.recorder.warn(format!(
                "the output of `{}` is not UTF-8; its bad bytes are collected as U+FFFD",
                task.name
            ))?;
        }
        harvest.seal(handoff.clone(), line.as_deref())?;
        context.publish_masks(&harvest.entry);
        let memo = harvest.entry.memo();
        Ok(Finished {
            task,
            outcome: Outcome::Executed,
            reason: "".into(),
            memo,
            passed: Passed { output_hash: memo.output_hash, handoff },
            unseen_edits: Edits::None,
            effect: Upstream { since, marked: false },
            to_commit: Some(Box::new(ToCommit {
                harvest: Some((harvest, fingerprint.reads)),
                line,
                changed,
                key_at_start,
                origins,
                ..ToCommit::default()
            })),
        })
    }

    fn leave_receipt(
        &self,
        task: &Task,
        attempt: u32,
        failure: &Failure,
        ran: &Ran,
    ) -> io::Result<()> {
        let is_interrupted = failure.error_code == ErrorCode::Signal;
        let receipt = Receipt {
            schema_version: Version,
            node_id: task.name.to_string(),
            attempt,
            status: if is_interrupted { AttemptStatus::Interrupted } else { AttemptStatus::Failed },
            exit_code: ran.ended.exit_code,
            signal: ran.ended.signal,
            start_time: ran.start_time,
            end_time: Timestamp::now(),
            log: failure.log.clone(),
            error_code: failure.error_code,
            error_message: failure.error_message.clone(),
        };
        let (dir, workspace) = (self.context.dir(), self.context.workspace());
        let (mut commit, mut changed) = (Commit::default(), Vec::new());
        if let Some(log) = failure.log.as_ref().map(|log| dir.path().join(log)) {
            durable::sync_path(&log)?;
            commit.sync_folder(&dir.logs());
            changed.push(log);
        }
        let path = dir.receipts().join(FileStem::of(&task.name).of_attempt(attempt, "json"));
        commit.put(&path, &receipt.encode())?;
        // After a fault of weaver's own, such as a full disk, a job that ended well can still be had.
        let is_spent = !ran.ended.is_left
            && (failure.failure_class == FailureClass::Execution || !ran.ended.succeeded());
        let job = ran.submission.as_ref().filter(|_| is_spent);
        let start = (self.is_guarded(task) && !leaves_doubt(task, &ran.ended))
            .then(|| workspace.start_path(&task.name));
        let settled = Vec::from_iter(
            start.into_iter().chain(job.map(|_| workspace.submission_path(&task.name))),
        );
        settled.iter().filter(|path| path.exists()).for_each(|path| commit.remove(path.clone()));
        commit.finish()?;
        job.map(|job| durable::remove_tree(&workspace.job_folder(&job.job.ticket))).transpose()?;
        self.context.mirror(&[changed, vec![path], settled].concat())
    }
}

/// Whether an attempt that did not succeed may have had its effect all the same.
fn leaves_doubt(task: &Task, ended: &Ended) -> bool {
    if task.options.once { !ended.never_started() } else { !ended.failed_by_itself() }
}

fn failure_of(task: &Task, ended: &Ended) -> Failure {
    let failed = |message| Failure::new(ErrorCode::TaskFailed, message);
    match (&ended.cut, ended.exit_code, ended.signal) {
        (Some(Cut::Interrupted | Cut::Withdrawn), ..) => {
            Failure::new(ErrorCode::Signal, "interrupted")
        }
        (Some(Cut::TimedOut), ..) => Failure::new(
            ErrorCode::Timeout,
            format!("timed out after {}", Span(task.options.timeout.unwrap_or_default())),
        ),
        (
            Some(
                Cut::NotStarted(cause)
                | Cut::Broken(cause)
                | Cut::Declined(cause)
                | Cut::Lost { cause, .. },
            ),
            ..,
        ) => failed(cause.clone()),
        (None, Some(code), _) => failed(format!("exited with code {code}")),
        (None, None, signal) => failed(format!("killed by {}", signals::name(signal.unwrap_or(0)))),
    }
}
