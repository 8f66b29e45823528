//! A task whose work is done, on its way to being durable; and the two ways of getting there
//! without an execution, which are to find the outputs in place and to restore them.

use std::borrow::Cow;
use std::cell::LazyCell;

use hashbrown::HashMap;

use super::assess::{Assessment, Need};
use super::context::{Context, Passed, Upstream, file_failure};
use super::recorder::Recorder;
use crate::cache::{self, Clearing, Harvest, InPlace, Lease, OutputError, RestoreError, Stored};
use crate::digest::Digest;
use crate::fingerprint::{Found, Memo, Moment, PartKind, Read};
use crate::graph::{PathId, Task};
use crate::remote::SharedCache;
use crate::resume::Why;
use crate::runs::{Event, FailedAttempt, Failure, Kept, Outcome, Ticket};

pub const FROM_REMOTE: &str = "the remote cache has its result";

pub struct Finished<'c> {
    pub task: &'c Task,
    pub outcome: Outcome,
    pub reason: Cow<'static, str>,
    pub memo: Memo,
    pub passed: Passed,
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
            (finished.outcome, finished.reason) = (Outcome::Reused, "its checkpoint holds".into());
        }
        finished.effect.marked = outdated;
        finished.to_commit =
            (reused || outdated || (self.checkpoints_all() && !memo.adopted)).then(Box::default);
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
        let restored = self.with_clearing(task, &current, true, |clearing| {
            cache::restore(
                (self.cache, &self.inputs),
                task,
                &stored,
                &current,
                clearing,
                &self.workspace().tmp(),
            )
        });
        match restored {
            Ok(displaced) => self.report_displaced(recorder, task, &displaced)?,
            Err(RestoreError::Unusable(cause)) => {
                return Ok(Settled::MustExecute(Why::Lost(cause)));
            }
            Err(RestoreError::Output(error)) => return Err(error.into()),
        }
        let mut finished = self.found(task, standing, stored.entry.memo(), Some(&stored));
        (finished.outcome, finished.reason) = match assessment.reused {
            true => (Outcome::Reused, "its checkpoint holds; outputs restored".into()),
            false => (Outcome::Restored, "the cache has its result".into()),
        };
        finished.effect.since = Moment::now();
        finished.to_commit =
            Some(Box::new(ToCommit { line, _lease: Some(lease), ..ToCommit::default() }));
        Ok(Settled::Finished(finished))
    }

    /// Calls `clear` with the means to tell the task's own files among `current` from others.
    pub(super) fn with_clearing<T>(
        &self,
        task: &Task,
        current: &InPlace,
        displace: bool,
        clear: impl FnOnce(&Clearing) -> T,
    ) -> T {
        let memo = self.memos.get(&task.name);
        let read = |id: Option<Digest>| id.and_then(|id| self.cache.lookup(id).hit());
        // From the cheapest to the dearest, and each only if those before it do not know the file.
        let all_match = LazyCell::new(|| {
            memo.is_some_and(|memo| {
                !memo.needs_entry && memo.outputs == current.digest(&self.inputs, None)
            })
        });
        let remembered = LazyCell::new(|| read(memo.map(|memo| memo.entry)));
        let checkpointed = LazyCell::new(|| {
            read(self.history.last_checkpoint(&task.name).and_then(|c| c.entry()))
        });
        let is_recorded = |path: &[u8], found: &Found| {
            let has = |stored: &Option<Box<Stored>>| {
                stored.as_ref().is_some_and(|stored| stored.entry.made(path, found))
            };
            *all_match || has(&remembered) || has(&checkpointed)
        };
        let folder = displace.then(|| self.dir().displaced());
        clear(&Clearing { is_recorded: &is_recorded, displace_to: folder.as_deref() })
    }

    /// Empties a task's outputs and makes their folders, for an execution. Returns what
    /// `keep_outputs` has left there.
    pub(super) fn clear_outputs(
        &self,
        recorder: &Recorder,
        task: &Task,
    ) -> Result<HashMap<PathId, Found>, Failure> {
        cache::make_room(&self.inputs, task, true)?;
        if task.options.keep_outputs {
            return cache::glance(&self.inputs, task).map_err(file_failure);
        }
        let current = cache::in_place(&self.inputs, task, Moment::now()).map_err(file_failure)?;
        if current.files.is_empty() {
            return Ok(HashMap::new());
        }
        let paths = current.files.iter().map(|&(path, _)| path);
        self.graph.check_own(task, paths).map_err(OutputError::Shared)?;
        let displaced = self.with_clearing(task, &current, true, |clearing| {
            clearing.clear(&self.inputs, &current.files)
        });
        self.report_displaced(recorder, task, &displaced.map_err(file_failure)?)?;
        // One output's folder may have been another output.
        cache::make_room(&self.inputs, task, true)?;
        Ok(HashMap::new())
    }

    pub(super) fn report_displaced(
        &self,
        recorder: &Recorder,
        task: &Task,
        files: &[PathId],
    ) -> std::io::Result<()> {
        if files.is_empty() {
            return Ok(());
        }
        recorder.emit(Event::Displaced {
            subject: self.subject(task, None),
            files: files.iter().map(|&file| self.graph.paths.text(file).into_owned()).collect(),
            to: self.dir().displaced().display().to_string(),
        })
    }
}
