//! How an action ends: finished, and on its way to being durable, or not.

use std::borrow::Cow;
use std::time::Duration;

use super::check::{Basis, Hit, Proof, Source, TrackedChange, UpToDate};
use super::context::Context;
use super::facts::Candidate;
use super::keys;
use super::upstream::{PassedOn, Upstream};
use crate::cache::{Capture, Lease};
use crate::digest::Digest;
use crate::fingerprint::{InputState, Memo, Moment};
use crate::graph::Task;
use crate::runs::{
    ErrorCode, Event, FailedAttempt, Failure, FailureClass, Origin, Outcome, Ticket,
};

const GROUP: &str = "it only groups its dependencies";
const ADOPTED: &str = "its line is in the collect file";

pub struct Finished<'c> {
    pub task: &'c Task,
    pub outcome: Outcome,
    pub reason: Cow<'static, str>,
    pub memo: Memo,
    pub passed_on: PassedOn,
    /// Of a task that declares no files and is reused.
    pub tracked_files: TrackedChange,
    /// What it adds to the `Upstream` of its dependents.
    pub effect: Upstream,
    /// `None` if nothing needs recording. An empty one still gets a checkpoint.
    pub to_commit: Option<Box<ToCommit<'c>>>,
}

#[derive(Default)]
pub struct ToCommit<'c> {
    pub new_result: Option<Capture<'c>>,
    /// The inputs that must still be as they were for the new result to be cached.
    pub reads: Vec<InputState>,
    /// The warning, if the result belongs to no key: an input changed while the command ran, or the
    /// command used another task's outputs.
    pub invalid_because: Option<String>,
    /// An item's line for its collect file.
    pub line: Option<Vec<u8>>,
    /// Relative to the run's folder.
    pub log: Option<String>,
    /// Set for a new result. It differs from the result's key if the task has `modifies`.
    pub key_at_start: Option<Digest>,
    /// For a new result of a task with `once`: its origin, before and after the command.
    pub origins: Vec<Origin>,
    /// It executed because a person asked for that.
    pub forced: bool,
    /// It was marked as invalidated while it ran.
    pub is_marked: bool,
    /// The job that it ran as, whose record is now to go.
    pub job: Option<Ticket>,
    /// Keeps an existing result from being evicted before its checkpoint protects it.
    pub _lease: Option<Lease>,
}

impl<'c> Finished<'c> {
    pub fn new(
        task: &'c Task,
        outcome: Outcome,
        reason: impl Into<Cow<'static, str>>,
        memo: Memo,
    ) -> Self {
        Self {
            task,
            outcome,
            reason: reason.into(),
            memo,
            passed_on: PassedOn {
                // An edge's dependents have its files in their keys. This is for those that go by times.
                output_hash: if task.edge.is_some() { memo.key } else { memo.output_hash },
                handoff: None,
                observations: memo.observations,
            },
            tracked_files: TrackedChange::Same,
            effect: Upstream::default(),
            to_commit: None,
        }
    }

    /// A task that the check has found to need nothing.
    pub fn up_to_date(context: &Context, task: &'c Task, found: &UpToDate<Candidate>) -> Self {
        let UpToDate { memo, basis, .. } = *found;
        let mut finished = Self::in_place(context, task, memo, basis);
        match &found.proof {
            Proof::Group => {
                if task.edge.is_none() {
                    context.group_reads.add(context.graph, task, own_reads(context, task));
                }
                return Self::new(task, Outcome::UpToDate, GROUP, memo);
            }
            Proof::CollectedLine if !task.cacheable => {
                return Self::new(task, Outcome::Reused, ADOPTED, memo);
            }
            Proof::Result(hit) => finished.take_from(context, hit),
            Proof::CollectedLine | Proof::Memo => {}
        }
        finished
    }

    /// A task whose outputs have been restored, or in a dry run would be.
    pub fn restored(context: &Context, task: &'c Task, hit: &Hit<Candidate>, basis: Basis) -> Self {
        let mut finished = Self::in_place(context, task, hit.memo, basis);
        finished.take_from(context, hit);
        match hit.source {
            _ if basis == Basis::Checkpoint && task.edge.is_none() => finished,
            Source::Local => finished.ending_as(Outcome::Restored, "the cache has its result"),
            Source::Remote => {
                finished.ending_as(Outcome::Restored, "the remote cache has its result")
            }
        }
    }

    pub fn ending_as(self, outcome: Outcome, reason: &'static str) -> Self {
        Self { outcome, reason: reason.into(), ..self }
    }

    /// What only the cached result tells, and no memo.
    fn take_from(&mut self, context: &Context, hit: &Hit<Candidate>) {
        context.publish_masks(&hit.candidate.stored.entry);
        self.passed_on.handoff = hit.candidate.stored.entry.handoff.clone();
        if self.task.declares_no_files() {
            self.tracked_files = hit.tracked_files;
        }
    }

    /// A task whose outputs are as this memo has them.
    pub fn in_place(context: &Context, task: &'c Task, memo: Memo, basis: Basis) -> Self {
        let (outcome, reason) = match basis {
            Basis::Checkpoint if task.options.once => {
                (Outcome::Reused, "it has `once`, and has succeeded for this key")
            }
            Basis::Checkpoint => (Outcome::Reused, "its checkpoint holds"),
            _ if task.outputs.is_empty() => {
                (Outcome::UpToDate, "nothing that it depends on changed")
            }
            _ => (Outcome::UpToDate, "its outputs are in place"),
        };
        let mut finished = Self::new(task, outcome, reason, memo);
        finished.effect.changed = basis == Basis::OutdatedCheckpoint;
        if task.declares_no_files() {
            finished.tracked_files = TrackedChange::Unknown;
        }
        if basis != Basis::NoCheckpoint
            || task.options.once
            || (context.mirror.needs_every_result() && !memo.outside_cache)
        {
            finished.to_commit = Some(Box::default());
        }
        finished
    }

    /// Whether its inputs stayed as they were while its command ran.
    pub fn is_valid(&self) -> bool {
        self.to_commit.as_ref().is_none_or(|it| it.invalid_because.is_none())
    }

    pub fn job(&self) -> Option<&Ticket> {
        self.to_commit.as_ref()?.job.as_ref()
    }

    pub fn event(&self, context: &Context) -> Event {
        let name = &self.task.name;
        let executed_in = match self.outcome {
            _ if self.task.options.retries == 0 => None,
            Outcome::Executed => Some(context.run.run_id),
            Outcome::Reused => context.records.checkpoints.get(name).map(|last| last.made_in()),
            _ => None,
        };
        Event::TaskFinished {
            subject: context.subject(self.task, Some(self.memo.key)),
            outcome: self.outcome,
            reason: self.reason.to_string(),
            duration_ms: self.memo.millis.into(),
            log: self.to_commit.as_ref().and_then(|to_commit| to_commit.log.clone()),
            failed_attempts: executed_in
                .map_or(Vec::new(), |run| FailedAttempt::read_all(context.workspace(), name, run)),
            withheld: Vec::new(),
        }
    }
}

/// Of a service or a group whose key has just been made, so that its files have been looked at.
fn own_reads(context: &Context, task: &Task) -> Vec<InputState> {
    if task.inputs.is_empty() {
        return Vec::new();
    }
    keys::fingerprint(context, task, Moment::START).map_or(Vec::new(), |it| it.reads)
}

/// An action, or one attempt at it, that did not succeed.
pub struct Unfinished {
    pub outcome: Outcome,
    pub reason: Cow<'static, str>,
    /// `None` if it was only skipped or stopped. A batch has that of its first item to fail.
    pub failure: Option<Box<Failure>>,
    pub key: Option<Digest>,
    pub attempt: Option<Box<FailedCommand>>,
}

pub struct FailedCommand {
    pub may_retry: bool,
    pub duration: Duration,
    /// Relative to the run's folder.
    pub log: Option<String>,
    /// The names of variables that the command may have needed, and did not get.
    pub withheld: Vec<String>,
}

impl Unfinished {
    pub const STOPPED: &'static str = "the run was stopped";

    pub fn new(outcome: Outcome, reason: impl Into<Cow<'static, str>>) -> Self {
        Self { outcome, reason: reason.into(), failure: None, key: None, attempt: None }
    }

    pub fn skipped(reason: &'static str) -> Self {
        Self::new(Outcome::Skipped, reason)
    }

    pub fn interrupted(reason: &'static str) -> Self {
        Self::new(Outcome::Interrupted, reason)
    }

    pub fn event(&self, context: &Context, task: &Task) -> Event {
        let command = self.attempt.as_deref();
        Event::TaskFinished {
            subject: context.subject(task, self.key),
            outcome: self.outcome,
            reason: self.reason.to_string(),
            duration_ms: command.map_or(0, |it| it.duration.as_millis() as u64),
            log: command.and_then(|it| it.log.clone()),
            failed_attempts: Vec::new(),
            withheld: command.map_or(Vec::new(), |it| it.withheld.clone()),
        }
    }
}

impl<E: Into<Failure>> From<E> for Unfinished {
    fn from(failure: E) -> Self {
        let failure: Failure = failure.into();
        let outcome = match failure.error_code {
            ErrorCode::InDoubt => Outcome::Skipped,
            _ if failure.failure_class == FailureClass::Execution => Outcome::Failed,
            _ => Outcome::Interrupted,
        };
        let reason = failure.error_message.clone();
        Self { failure: Some(Box::new(failure)), ..Self::new(outcome, reason) }
    }
}
