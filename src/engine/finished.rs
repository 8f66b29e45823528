//! A task whose work is done, on its way to being durable; and the two ways of getting there
//! without an execution, which are to find the outputs in place and to restore them.

use std::borrow::Cow;

use super::assess::{Assessment, Edits, Need};
use super::context::{Context, Passed, Upstream};
use super::recorder::Recorder;
use crate::cache::{Harvest, Lease, Restore, RestoreError, Stored};
use crate::digest::Digest;
use crate::fingerprint::{Changed, Memo, Moment, PartKind, Read};
use crate::graph::Task;
use crate::remote::SharedCache;
use crate::resume::Why;
use crate::runs::{Event, FailedAttempt, Failure, Kept, Outcome, Ticket};

pub const FROM_REMOTE: &str = "the remote cache has its result";

const SUCCEEDED_ONCE: &str = "it has `once`, and has succeeded for this key";

pub struct Finished<'c> {
    pub task: &'c Task,
    pub outcome: Outcome,
    pub reason: Cow<'static, str>,
    pub memo: Memo,
    pub passed: Passed,
    /// For a task that declares no files and is reused.
    pub unseen_edits: Edits,
    /// What it adds to the `Upstream` of its dependents.
    pub effect: Upstream,
    /// `None` for a task that is up to date, which needs no file.
    pub to_commit: Option<Box<ToCommit<'c>>>,
}

#[derive(Default)]
pub struct ToCommit<'c> {
    /// A new result, and the inputs that must still be as they were for it to be cached.
    pub harvest: Option<(Harvest<'c>, Vec<Read>)>,
    /// An item's line for its collect file.
    pub line: Option<Vec<u8>>,
    /// Relative to the run's folder.
    pub log: Option<String>,
    /// Set for a new result. It differs from the result's key if the task has `modifies`.
    pub key_at_start: Option<Digest>,
    /// For a new result of a task with `once`: its origin, before and after the command.
    pub origins: Vec<Digest>,
    /// An input that is known to have changed while the command ran.
    pub changed: Option<Changed>,
    /// It executed because a person asked for that.
    pub forced: bool,
    /// The job that it ran as, whose record is now to go.
    pub job: Option<Ticket>,
    /// Keeps an existing result from being evicted before its checkpoint protects it.
    pub _lease: Option<Lease>,
}

#[allow(clippy::large_enum_variant, reason = "it is only ever returned, and taken apart at once")]
pub enum Settled<'c> {
    Finished(Finished<'c>),
    MustExecute(Why),
}

impl<'c> Finished<'c> {
    pub fn up_to_date(task: &'c Task, memo: Memo, reason: &'static str) -> Self {
        let passed = Passed { output_hash: memo.output_hash, handoff: None };
        Self {
            task,
            outcome: Outcome::UpToDate,
            reason: reason.into(),
            memo,
            passed,
            unseen_edits: Edits::None,
            effect: Upstream::default(),
            to_commit: None,
        }
    }

    /// A task with no command passes on its key.
    pub fn group(task: &'c Task, key: Digest) -> Self {
        Self::up_to_date(task, Memo::of_hash(key), "it only groups its dependencies")
    }

    pub fn event(&self, context: &Context) -> Event {
        Event::TaskFinished {
            subject: context.subject(self.task, Some(self.memo.key)),
            outcome: self.outcome,
            reason: self.reason.to_string(),
            duration_ms: self.memo.millis.into(),
            log: self.to_commit.as_ref().and_then(|to_commit| to_commit.log.clone()),
            failed_attempts: self.failed_attempts(context),
            withheld: Vec::new(),
        }
    }

    /// Those of the run that executed the task, which for one that is reused is an earlier run.
    fn failed_attempts(&self, context: &Context) -> Vec<FailedAttempt> {
        let name = &self.task.name;
        let executed_in = match self.outcome {
            _ if self.task.options.retries == 0 => None,
            Outcome::Executed => Some(context.run.run_id),
            Outcome::Reused => context.checkpoints.get(name).map(Kept::made_in),
            _ => None,
        };
        executed_in.map_or(Vec::new(), |run| context.workspace().failed_attempts(name, run))
    }
}

impl<'c> Context<'c> {
    /// A task whose outputs are in place.
    pub(super) fn found(
        &self,
        task: &'c Task,
        (reused, outdated): (bool, bool),
        memo: Memo,
        stored: Option<&Stored>,
    ) -> Finished<'c> {
        let mut finished = Finished::up_to_date(task, memo, "its outputs are in place");
        if task.outputs.is_empty() {
            finished.reason = "nothing that it depends on changed".into();
        }
        if let Some(stored) = stored {
            self.publish_masks(&stored.entry);
            finished.passed.handoff = stored.entry.handoff.clone();
        }
        if reused {
            let reason = if task.options.once { SUCCEEDED_ONCE } else { "its checkpoint holds" };
            (finished.outcome, finished.reason) = (Outcome::Reused, reason.into());
        }
        if reused && task.declares_no_files() {
            finished.unseen_edits =
                stored.map_or(Edits::Unknown, |it| self.edits_since(it, Moment::START));
        }
        finished.effect.marked = outdated;
        let needs_record = task.options.once || (self.checkpoints_all() && !memo.adopted);
        finished.to_commit = (reused || outdated || needs_record).then(Box::default);
        finished
    }

    /// Does all that a task needs short of executing it, with the shared cache's help if need be.
    pub(super) fn settle_or_fetch(
        &self,
        recorder: &Recorder,
        task: &'c Task,
        upstream: Upstream,
    ) -> Result<Option<Finished<'c>>, Failure> {
        let key = self.key(task, upstream.since)?;
        if task.command.is_none() {
            return Ok(Some(Finished::group(task, key)));
        }
        let settle =
            || match self.settle(recorder, task, self.assess(task, key, upstream, None)?)? {
                Settled::Finished(finished) => Ok::<_, Failure>(Some(finished)),
                Settled::MustExecute(_) => Ok(None),
            };
        let shared = match settle()? {
            None => self.shared_cache_for(task, key, upstream),
            finished => return Ok(finished),
        };
        let fetch = |shared: &SharedCache| shared.fetch((self.cache, &self.inputs), task, key);
        let Some(stored) = shared.map(fetch).transpose()?.flatten() else { return Ok(None) };
        if stored.entry.parts.iter().any(|part| part.kind == PartKind::Tree) {
            self.cache.add_manifests(&stored, &self.fingerprint(task, upstream.since)?)?;
        }
        let mut finished = settle()?;
        if let Some(finished) = finished.as_mut().filter(|it| it.outcome == Outcome::Restored) {
            finished.reason = FROM_REMOTE.into();
        }
        Ok(finished)
    }

    /// The same with what is on this machine.
    pub(super) fn settle(
        &self,
        recorder: &Recorder,
        task: &'c Task,
        assessment: Assessment,
    ) -> Result<Settled<'c>, Failure> {
        let standing = (assessment.reused, assessment.outdated);
        let (stored, current) = match assessment.need {
            Need::Execute { why, .. } => return Ok(Settled::MustExecute(why)),
            Need::Nothing { memo, stored } => {
                return Ok(Settled::Finished(self.found(task, standing, memo, stored.as_deref())));
            }
            Need::Restore { stored, current } => (stored, current),
        };
        let lease = self.cache.lease()?;
        let line =
            match stored.entry.collected.map(|blob| self.cache.read_blob(&stored, blob.digest)) {
                Some(None) => {
                    return Ok(Settled::MustExecute(Why::Lost(
                        "its cached line is missing or damaged".into(),
                    )));
                }
                line => line.flatten(),
            };
        self.check_links(task, Some(&stored), Moment::START)?;
        let restore = Restore {
            cache: self.cache,
            inputs: &self.inputs,
            stored: &stored,
            was_last_in_place: self
                .memos
                .get(&task.name)
                .is_some_and(|it| it.entry == stored.entry.id),
            scratch: &self.workspace().tmp(),
        };
        let restored = self.with_clearing(task, &current, true, |it| restore.over(&current, it));
        match restored {
            Ok(displaced) => self.report_displaced(recorder, task, &displaced)?,
            Err(RestoreError::Unusable(cause)) => {
                return Ok(Settled::MustExecute(Why::Lost(cause)));
            }
            Err(RestoreError::Output(error)) => return Err(error.into()),
        }
        let mut finished = self.found(task, standing, stored.entry.memo(), Some(&stored));
        (finished.outcome, finished.reason) = match assessment.reused {
            true => (Outcome::Reused, format!("{}; outputs restored", finished.reason).into()),
            false => (Outcome::Restored, "the cache has its result".into()),
        };
        finished.effect.since = Moment::now();
        finished.to_commit =
            Some(Box::new(ToCommit { line, _lease: Some(lease), ..ToCommit::default() }));
        Ok(Settled::Finished(finished))
    }
}
