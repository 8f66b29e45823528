//! Whether a result that has the right key answers a task. Its observations must hold, and they must
//! cover as much as can be seen of the task here.

use std::sync::Arc;

use super::policy::{Tracing, declares_reads, tracing, wants_trace};
use crate::cache::{Entry, StoredEntry};
use crate::digest::{Blob, Digest, Hasher};
use crate::engine::context::Context;
use crate::engine::ninja::timed::history_behind;
use crate::fingerprint::{Coverage, Difference, Loaded, Memo, Moment, Recheck, View};
use crate::graph::{PathId, Task, TaskId};

pub struct Judge<'c> {
    context: &'c Context<'c>,
    task: &'c Task,
    pub(super) view: View<'c>,
    since: Moment,
    /// For a dry run, by task: its outputs are yet to be restored.
    pub restoring: &'c [bool],
    /// One of those, without whose outputs a result could not be judged.
    pub awaited: Option<TaskId>,
    /// The run of the newest result, in either cache, that has shown a change beyond the declaration.
    pub last_refuted: Option<ulid::Ulid>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verdict {
    Holds,
    /// Something that its command read has changed.
    Refuted,
    /// It was observed under other rules, or saw less than is wanted now. The text says which.
    Unfit(&'static str),
    /// Its observations cannot be read, for this reason.
    Unreadable(&'static str),
}

impl<'c> Judge<'c> {
    /// It sees the files as of `since` or later.
    pub fn new(context: &'c Context<'c>, task: &'c Task, since: Moment) -> Self {
        let view = View::new(&context.inputs, task);
        Self { context, task, view, since, restoring: &[], awaited: None, last_refuted: None }
    }

    /// The digest of all that decides what is observed. A dependency with no outputs passes on only its
    /// key, which says nothing of what it was seen to read, so that counts here too.
    pub(super) fn rules(&self) -> Digest {
        let own = self.view.rules();
        match self.context.finished.sources_behind(self.task) {
            Some(sources) => Hasher::of("rules").digest(&own).digest(&sources).finish(),
            None => own,
        }
    }

    /// The same for a result with this coverage.
    pub fn rules_for(&self, coverage: Coverage) -> Digest {
        match coverage {
            Coverage::Timed => history_behind(self.context, self.task),
            _ => self.rules(),
        }
    }

    /// Whether the task's results have observations even if it is not traced.
    pub(super) fn needs_observations(&self) -> bool {
        self.task.edge.is_some()
            || self.task.options.depfile.is_some()
            || self.context.finished.sources_behind(self.task).is_some()
    }

    pub fn makes_observations(&self) -> bool {
        wants_trace(self.context, self.task) || self.needs_observations()
    }

    /// Whether a result without observations could answer, such as an item's line in a collect file.
    pub fn accepts_unobserved(&self) -> bool {
        self.fitness(None, || self.task.cacheable) == Verdict::Holds
    }

    pub fn of_memo(&mut self, memo: &Memo) -> Verdict {
        let context = self.context;
        match memo.observations.map(|id| context.inputs.observations.get(id)) {
            Some(None) => Verdict::Unreadable("the index lacks its observations"),
            loaded => self.verdict(loaded.flatten().as_deref(), || context.is_cached(memo)),
        }
    }

    /// For an edge of a manifest, a memo's digest has only the declared outputs in the build folder.
    pub fn has_side_files_of(&self, memo: &Memo) -> bool {
        let table = &self.context.inputs.observations;
        let loaded = self.task.edge.as_ref().and_then(|_| table.get(memo.observations?));
        loaded.is_none_or(|loaded| {
            Recheck::with(&self.view).changed_leftovers(&loaded, self.since).next().is_none()
        })
    }

    /// For a result of such an edge that holds.
    pub fn appeared_by_chance(&self, entry: &Entry) -> Option<PathId> {
        Recheck::with(&self.view).appeared_by_chance(
            &*self.context.inputs.observations.get(entry.observed?.id())?,
            self.since,
        )
    }

    /// `read` gives a list of observations that is neither in the result nor in the local cache.
    pub fn of_result(
        &mut self,
        stored: &StoredEntry,
        read: impl Fn(Blob) -> Option<Vec<u8>>,
    ) -> Verdict {
        match self.load(stored, read) {
            Ok(loaded) => self.verdict(loaded.as_deref(), || stored.entry.is_filed_under_key()),
            Err(cause) => Verdict::Unreadable(cause),
        }
    }

    /// Whether a result's observations say what its command read. One whose do not is no answer once
    /// a later one has shown what the declaration lacks.
    pub fn has_seen_reads(&self, entry: &Entry) -> bool {
        entry.observed.is_some_and(|observed| observed.has_reads_of(self.task))
    }

    /// The observations of a result in the local cache that no longer hold.
    pub fn differences(&self, stored: &StoredEntry) -> Vec<Difference> {
        match self.load(stored, |_| None) {
            Ok(Some(loaded)) => Recheck::with(&self.view).differences(&loaded, self.since),
            Ok(None) | Err(_) => Vec::new(),
        }
    }

    fn load(
        &self,
        stored: &StoredEntry,
        read: impl Fn(Blob) -> Option<Vec<u8>>,
    ) -> Result<Option<Arc<Loaded>>, &'static str> {
        let Context { inputs, cache, .. } = self.context;
        let read = |list: Blob| cache.read_blob(stored, list.digest).or_else(|| read(list));
        stored.entry.observed.map(|observed| inputs.observations.load(observed, read)).transpose()
    }

    fn verdict(&mut self, loaded: Option<&Loaded>, is_cached: impl Fn() -> bool) -> Verdict {
        let fitness = self.fitness(loaded, is_cached);
        let Some(loaded) = loaded.filter(|_| fitness == Verdict::Holds) else { return fitness };
        if !self.restoring.is_empty() {
            self.awaited = self
                .awaited
                .or_else(|| Recheck::with(&self.view).pending_writer(loaded, self.restoring));
        }
        if Recheck::with(&self.view).holds(loaded, self.since) {
            Verdict::Holds
        } else {
            Verdict::Refuted
        }
    }

    fn fitness(&self, loaded: Option<&Loaded>, is_cached: impl Fn() -> bool) -> Verdict {
        const UNOBSERVED: Verdict = Verdict::Unfit("its last result was not observed");
        let Self { context, task, .. } = *self;
        let coverage = match loaded {
            Some(Loaded { observed, .. })
                if observed.rules == self.rules_for(observed.coverage) =>
            {
                observed.coverage
            }
            Some(Loaded { observed, .. }) if observed.coverage == Coverage::Timed => {
                return Verdict::Unfit("an edge upstream has another result");
            }
            Some(_) if context.finished.sources_behind(task).is_some() => {
                return Verdict::Unfit("what a dependency read has changed, or what is ignored");
            }
            Some(_) => return Verdict::Unfit("the way it is observed changed"),
            None if self.needs_observations() => return UNOBSERVED,
            None => Coverage::Untraced,
        };
        match coverage {
            Coverage::Traced | Coverage::Timed => Verdict::Holds,
            _ if !wants_trace(context, task) => Verdict::Holds,
            Coverage::Untraced if tracing(context, task, false) == Tracing::On => UNOBSERVED,
            _ if !declares_reads(task) && is_cached() => UNOBSERVED,
            Coverage::Untraced | Coverage::Untraceable => Verdict::Holds,
        }
    }
}
