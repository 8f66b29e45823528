//! `Checker` is how the engine calls the check: it gathers the facts of one task or item from the
//! records, the caches and the workspace.

use parking_lot::Mutex;

use super::check::{Cached, Facts, Hit, Lookups, Need, Ruling, Source, TrackedChange, check};
use super::context::Context;
use super::keys;
use super::lookup::{Answer, Search};
use super::ninja::own_files::{check_side_files, out_of_place};
use super::ninja::ruling::ruling;
use super::observe::{Judge, Verdict};
use super::origin::origin;
use super::upstream::Upstream;
use crate::cache::{self, Lookup, OutputsOnDisk, StoredEntry};
use crate::digest::Digest;
use crate::fingerprint::{Memo, Moment, PartKind};
use crate::graph::Task;
use crate::resume::{DoubtFacts, PlannerFacts};
use crate::runs::{CollectFile, Failure, ItemId, Mode, OnceRecord, RunId, file_failure};

/// A cached result, and what lies at its task's outputs now.
pub struct Candidate {
    pub stored: Box<StoredEntry>,
    pub on_disk: OutputsOnDisk,
}

/// What the check may do with the remote cache.
#[derive(Clone, Copy, PartialEq)]
pub enum RemoteAccess {
    None,
    /// Read a result, and none of its blobs.
    Read,
    /// Copy a result into the local cache.
    Download,
}

/// The check of one task or item. The public fields may be set between `new` and `check`.
pub struct Checker<'c> {
    context: &'c Context<'c>,
    pub task: &'c Task,
    upstream: Upstream,
    pub judge: Judge<'c>,
    key: Option<Digest>,
    /// The digest of the item's line for that key.
    line: Option<Digest>,
    pub memo: Option<Memo>,
    /// An item's collect file, and whether a line of it may stand for a result.
    pub collect_file: Option<&'c Mutex<CollectFile>>,
    pub may_adopt_line: bool,
    /// The remote cache is asked once at most.
    pub remote: RemoteAccess,
    /// Nothing will be restored, so whether that would work must be judged beforehand.
    pub is_dry: bool,
    /// The job that an earlier run left is taken to have been cancelled.
    pub ignores_job: bool,
    /// The caller will not start the task, or knows what came of its last start, as in a retry.
    pub ignores_doubt: bool,
    /// Why the restore that the last check asked for has failed.
    pub failed_restore: Option<String>,
}

impl<'c> Checker<'c> {
    pub fn new(context: &'c Context<'c>, task: &'c Task, upstream: Upstream) -> Self {
        Self {
            context,
            task,
            upstream,
            judge: Judge::new(context, task, upstream.since),
            key: None,
            memo: context.memos.get(&task.name),
            line: None,
            collect_file: None,
            may_adopt_line: false,
            remote: RemoteAccess::None,
            is_dry: false,
            ignores_job: false,
            ignores_doubt: false,
            failed_restore: None,
        }
    }

    /// `key` is `None` if it depends on a result that a dry run cannot know.
    pub fn check(&mut self, key: Option<Digest>) -> Result<Need<Candidate>, Failure> {
        self.key = key;
        self.line = key
            .zip(self.collect_file)
            .and_then(|(key, file)| file.lock().digest_of(ItemId::of(key)));
        let Self { context, task, .. } = *self;
        let records = &context.records;
        let success = key.and_then(|key| records.once_record(task, key).intact());
        let job = records.jobs.get(&task.name).filter(|_| !self.ignores_job).map(Box::new);
        let facts = Facts {
            planner: PlannerFacts {
                key,
                clean: context.request.mode == Mode::Clean || records.awaits_clean_start(task),
                audited: context.request.audit.is_some() && task.options.may_be_observed(),
                cacheable: task.cacheable,
                invalidated: records.is_invalidated(task, success.as_ref().map(|it| it.run_id)),
                upstream_changed: self.upstream.changed,
                checkpoint: records.checkpoints.get(&task.name),
                success,
            },
            is_group: !task.has_result(),
            once: task.options.once,
            ruling: match (&task.edge, key) {
                (Some(edge), Some(_)) => ruling(context, task, edge, self.upstream.since),
                _ => Ruling::ByResults,
            },
            id_in_place: self.id_in_place(),
            memo: self.memo,
            job_is_invalidated: job
                .as_ref()
                .is_some_and(|job| records.is_job_invalidated(task, job)),
            job,
            line: self.line,
            may_adopt_line: self.may_adopt_line && self.judge.accepts_unobserved(),
            needs_every_result: context.mirror.needs_every_result(),
            asked_to_resume: context.request.asks_to_resume(),
        };
        let need = check(&facts, self)?;
        // Tasks downstream are in doubt if this one's success holds, but the edits that it made are gone.
        if let Some(success) = facts.planner.success
            && success.before_edits == key
            && !facts.planner.invalidated
        {
            context.missing_edits.lock().insert(task.id, success.run_id);
        }
        Ok(need)
    }

    fn on_disk(&self) -> Result<OutputsOnDisk, Failure> {
        cache::hash_outputs(&self.context.inputs, self.task, self.upstream.since)
            .map_err(file_failure)
    }

    fn id_in_place(&self) -> Option<Digest> {
        let is_edge = self.task.edge.is_some() && self.task.command.is_some();
        is_edge.then(|| cache::id_in_place(self.task, &self.context.inputs.root))
    }

    /// For an edge of a manifest, the result that holds only in place comes first while it is there.
    fn local_result(&mut self, id: Digest) -> Answer {
        let Some(id_in_place) = self.id_in_place() else { return self.filed_result(id) };
        let in_place = match self.search().by_id(id_in_place) {
            Answer::Found(Lookup::Hit(stored)) if Some(stored.entry.key) == self.key => stored,
            _ if id == id_in_place => return Answer::Outdated,
            _ => return self.filed_result(id),
        };
        if id != id_in_place
            && out_of_place(self.context, self.task, &in_place.entry, self.upstream.since).is_some()
            && let cached @ Answer::Found(Lookup::Hit(_)) = self.filed_result(id)
        {
            return cached;
        }
        Answer::Found(Lookup::Hit(in_place))
    }

    /// Whether a result is in place, and if not, why it cannot be restored if that is plain already.
    fn state_of_edge(
        &self,
        source: Source,
        stored: &StoredEntry,
        on_disk: &OutputsOnDisk,
    ) -> (bool, Option<String>) {
        let Self { context, task, .. } = *self;
        let Some(path) = out_of_place(context, task, &stored.entry, self.upstream.since) else {
            return (true, None);
        };
        let unrestorable = match &stored.entry.not_cached {
            Some(cause) => Some(format!(
                "{} is missing or changed, and is not cached: {cause}",
                context.graph.paths.text(path)
            )),
            None => match self.judge.appeared_by_chance(&stored.entry) {
                Some(path) => Some(format!("{} appeared", context.graph.paths.text(path))),
                None if self.is_dry => check_side_files(context, task, &stored.entry)
                    .err()
                    .or_else(|| self.why_unrestorable(source, stored, on_disk)),
                None => self.why_unrestorable(source, stored, on_disk),
            },
        };
        (false, unrestorable)
    }

    fn why_unrestorable(
        &self,
        source: Source,
        stored: &StoredEntry,
        on_disk: &OutputsOnDisk,
    ) -> Option<String> {
        match source {
            _ if !self.is_dry => self.failed_restore.clone(),
            // The remote is taken to have the blobs of its results.
            Source::Remote if stored.entry.outputs_stored => None,
            Source::Local | Source::Remote => {
                cache::why_unrestorable(self.context.cache, &self.context.inputs, stored, on_disk)
            }
        }
    }

    fn search(&mut self) -> Search<'_, 'c> {
        Search { context: self.context, task: self.task, judge: &mut self.judge }
    }

    fn filed_result(&mut self, id: Digest) -> Answer {
        if self.key != Some(id) {
            return self.search().by_id(id);
        }
        let last = self.memo.filter(|memo| memo.key == id && memo.observations.is_some());
        self.search().local(id, last.map(|memo| memo.entry))
    }

    fn remote_result(&mut self, id: Digest) -> Result<Answer, Failure> {
        let Self { context, task, .. } = *self;
        let miss = Ok(Answer::Found(Lookup::Miss));
        let access = std::mem::replace(&mut self.remote, RemoteAccess::None);
        let (Some(remote), Some(key)) = (context.remote_cache, self.key) else { return miss };
        if access == RemoteAccess::None
            || !cache::is_filed_under_key(id, key, None, Some(&context.inputs.root))
        {
            return miss;
        }
        let stored = match self.search().remote(remote, key) {
            Answer::Found(Lookup::Hit(stored)) if access == RemoteAccess::Download => stored,
            answer => return Ok(answer),
        };
        if !remote.download(context.cache, task, &stored)? {
            return miss;
        }
        if stored.entry.parts.iter().any(|part| part.kind == PartKind::Tree) {
            context
                .cache
                .add_manifests(&stored, &keys::fingerprint(context, task, self.upstream.since)?)?;
        }
        self.failed_restore = None;
        Ok(self.local_result(id))
    }

    fn tracked_files(&self, stored: &StoredEntry) -> TrackedChange {
        let Some(then) = stored.entry.tracked else { return TrackedChange::Unknown };
        match self.context.inputs.tracked_files(self.upstream.since) {
            Some(now) if now == then => TrackedChange::Same,
            Some(_) => TrackedChange::Changed,
            None => TrackedChange::Unknown,
        }
    }

    /// The record of `once` for a key or an origin, unless the task has been invalidated since.
    fn valid_once_record(&self, key: Option<Digest>) -> OnceRecord {
        let records = &self.context.records;
        let Some(key) = key else { return OnceRecord::Absent };
        match records.once_record(self.task, key) {
            OnceRecord::Absent => OnceRecord::Absent,
            record if records.is_invalidated(self.task, record.run()) => OnceRecord::Absent,
            record => record,
        }
    }

    fn once_record_for_origin(&self) -> OnceRecord {
        if !self.task.options.once || self.key.is_none() {
            return OnceRecord::Absent;
        }
        let fingerprint = keys::fingerprint(self.context, self.task, Moment::START).ok();
        let origin = fingerprint.and_then(|it| origin(self.context, self.task, &it));
        origin.map_or(OnceRecord::Absent, |it| it.record(|key| self.valid_once_record(Some(key))))
    }

    fn edits_missing_from(&self) -> Option<RunId> {
        let missing = self.context.missing_edits.lock();
        if missing.is_empty() || self.key.is_none() || self.task.options.idempotent {
            return None;
        }
        let is_upstream = self.context.graph.dag.upstream_of(&[self.task.id]);
        let upstream =
            missing.iter().filter(|(id, _)| is_upstream[id.index()] && **id != self.task.id);
        upstream.map(|(_, &run)| run).max()
    }
}

impl Lookups for Checker<'_> {
    type Candidate = Candidate;

    fn outputs(&mut self) -> Result<Digest, Failure> {
        Ok(self.on_disk()?.digest(&self.context.inputs, self.line))
    }

    fn holds(&mut self, memo: &Memo) -> bool {
        self.judge.of_memo(memo) == Verdict::Holds && self.judge.has_side_files_of(memo)
    }

    fn result(&mut self, source: Source, id: Digest) -> Result<Cached<Candidate>, Failure> {
        let answer = match source {
            Source::Local => self.local_result(id),
            Source::Remote => self.remote_result(id)?,
        };
        let stored = match answer {
            Answer::Found(Lookup::Hit(stored)) => stored,
            Answer::Found(Lookup::Miss) => return Ok(Cached::Miss),
            Answer::Found(Lookup::Damaged(cause)) => return Ok(Cached::Damaged(cause)),
            Answer::Outdated => return Ok(Cached::Outdated),
        };
        let Self { context, task, .. } = *self;
        let entry = &stored.entry;
        let on_disk = self.on_disk()?;
        let (is_in_place, unrestorable) = match task.edge {
            Some(_) => self.state_of_edge(source, &stored, &on_disk),
            None if on_disk.matches(&context.inputs, task, entry, self.line) => (true, None),
            None => (false, self.why_unrestorable(source, &stored, &on_disk)),
        };
        Ok(Cached::Hit(Hit {
            source,
            memo: entry.memo(),
            is_in_place,
            unrestorable,
            other_workspace: entry.foreign_workspace(&context.inputs),
            is_of_unknown_workspace: !is_in_place && entry.is_of_unknown_workspace(task),
            tracked_files: self.tracked_files(&stored),
            candidate: Candidate { stored, on_disk },
        }))
    }

    fn doubt_facts(&mut self) -> DoubtFacts {
        if self.ignores_doubt {
            return DoubtFacts::default();
        }
        let task = self.task;
        let records = &self.context.records;
        // A checkpoint that only repeats an earlier lineage's `once` success says nothing of this one.
        let checkpoint_key = records.checkpoint(task).and_then(|checkpoint| checkpoint.key());
        let repeats_success =
            checkpoint_key.is_some_and(|key| records.once_record(task, key).intact().is_some());
        let checkpoint = records.checkpoints.get(&task.name).filter(|_| !repeats_success);
        DoubtFacts {
            idempotent: task.options.idempotent,
            start: records.start_record(&task.name),
            finished_in: checkpoint.map(|last| last.made_in()),
            once_for_key: self.valid_once_record(self.key),
            once_for_origin: self.once_record_for_origin(),
            edits_missing_from: self.edits_missing_from(),
        }
    }
}
