//! Writes the records of a run's tasks in the order that a crash must find them. A task is durable when
//! [`Journal::commit`] has returned: only then is it reported, and may its dependents start.

use std::io;
use std::path::{Path, PathBuf};

use hashbrown::HashSet;
use jiff::Timestamp;
use parking_lot::Mutex;

use super::checkpoint::{new_checkpoint, reused_checkpoint};
use super::events::{Events, Topic};
use super::markers::{MarkerWriter, remove_all};
use super::once::{self, Editors, SuccessRecords};
use super::redo::Redo;
use super::run_record::RunRecord;
use crate::digest::Digest;
use crate::durable::{self, Commit};
use crate::engine::context::Context;
use crate::engine::finished::Finished;
use crate::engine::listener::Listener;
use crate::graph::Task;
use crate::remote::RemoteError;
use crate::runs::{
    FileStem, Invalidation, JobHandle, Markers, Receipt, Record, Roster, Start, Submission, Ticket,
    TimedEvent, Version, Workspace,
};

pub struct Journal<'c> {
    pub events: Events<'c>,
    pub context: &'c Context<'c>,
    workspace: &'c Workspace,
    markers: MarkerWriter,
    once_editors: Mutex<Editors>,
    redo: Redo,
}

/// What a failed attempt leaves, and what it makes obsolete.
pub struct FailedAttemptRecords<'a> {
    pub receipt: Receipt,
    /// The attempt plainly had no effect, so the task is in no doubt.
    pub removes_start: bool,
    /// Its job is over, and has no result that a later run could take.
    pub removes_job: Option<&'a Ticket>,
}

impl<'c> Journal<'c> {
    pub fn new(context: &'c Context<'c>, listener: &'c dyn Listener) -> Self {
        Self {
            events: Events::new(context, listener),
            context,
            workspace: context.workspace(),
            markers: MarkerWriter::default(),
            once_editors: Mutex::default(),
            redo: Redo::default(),
        }
    }

    pub fn run_record(&self) -> RunRecord<'_, 'c> {
        RunRecord { context: self.context, events: &self.events }
    }

    /// Makes a group of finished tasks durable, and returns the event that reports each.
    pub fn commit(&self, tasks: &mut [Finished]) -> Result<Vec<TimedEvent>, RemoteError> {
        let context = self.context;
        let mut commit = Commit::default();
        let is_logged = self.redo.suits(context, tasks);
        let count = tasks.len();

        // 1. Blobs, and what has been learned of a manifest's edges.
        self.markers.save_learned(&context.ninja)?;
        let mut results: Vec<_> =
            tasks.iter_mut().filter_map(|it| it.to_commit.as_mut()?.new_result.as_mut()).collect();
        for result in &mut results {
            result.commit_blobs(&mut commit)?;
        }
        commit.barrier();
        if is_logged {
            std::mem::take(&mut commit).finish()?;
        }

        // 2. The results that name them, and the ledger's lines. A result that was a cache hit may be
        // one whose writer died before it synced the folder.
        if results.len() < count {
            commit.sync_folder(context.cache.results_dir());
        }
        for result in results {
            result.commit_result(&mut commit)?;
        }
        let events: Vec<TimedEvent> =
            tasks.iter().map(|finished| finished.event(context).into()).collect();
        let ledger = self.events.ledger()?;
        ledger.append(&events)?;
        commit.sync_log(ledger.file());
        commit.barrier();

        // 3. The records of `once`, before the checkpoint that lets a start record go.
        let mut once_records = Vec::new();
        for finished in &*tasks {
            self.add_once_records(finished, &mut commit, &mut once_records)?;
        }
        commit.barrier();

        // 4. Checkpoints. A task without a result in the cache has none.
        let mut records = Vec::new();
        for finished in &*tasks {
            let stem = FileStem::of(&finished.task.name);
            let path = context.run_dir().checkpoint(&stem);
            match reused_checkpoint(context, finished) {
                _ if finished.memo.outside_cache => {}
                Some((same, run)) => {
                    let existing = self.workspace.run(run).checkpoint(&stem);
                    commit.link(existing, path.clone(), same.encode());
                }
                None => commit.put(&path, &new_checkpoint(context, finished).encode())?,
            }
            records.push(path);
        }
        commit.barrier();
        if is_logged {
            self.redo.finish(context, std::mem::take(&mut commit), ledger)?;
        }

        // 5. The markers that the checkpoints make obsolete.
        let mut obsolete = Vec::new();
        for finished in &*tasks {
            let name = &finished.task.name;
            let is_marked = finished.to_commit.as_ref().is_some_and(|it| it.is_marked);
            if is_marked || context.records.markers.invalidation(name).is_some() {
                obsolete.push(self.workspace.invalidation_path(name));
            }
            if finished.job().is_some() {
                obsolete.push(self.workspace.submission_path(name));
            }
        }
        for marker in obsolete {
            commit.remove(marker.clone());
            records.push(marker);
        }
        commit.finish()?;

        // 6. The mirror, in the same order.
        let has_result =
            |it: &&Finished| it.is_valid() && it.task.batch.is_none() && !it.memo.outside_cache;
        let entries: Vec<Digest> =
            tasks.iter().filter(has_result).map(|it| it.memo.entry).collect();
        context.mirror.put(&once_records)?;
        context.mirror.put_with_results(context.cache, &entries, &records)?;

        for ticket in tasks.iter().filter_map(Finished::job) {
            // One that stays is removed by the next run.
            let _ = durable::remove_tree(&self.workspace.job_folder(ticket));
        }
        Ok(events)
    }

    /// Adds to `paths` the files that the mirror is to have as they are afterwards.
    fn add_once_records(
        &self,
        finished: &Finished,
        commit: &mut Commit,
        paths: &mut Vec<PathBuf>,
    ) -> io::Result<()> {
        let context = self.context;
        let task = finished.task;
        if task.edits_files() {
            for (key, success) in
                once::follow_edits(context, &mut self.once_editors.lock(), finished)
            {
                let path = self.workspace.success_path(key);
                self.markers.put(&path, &success, commit)?;
                paths.push(path);
            }
        }
        let Some(SuccessRecords { success, missing, has_stale_start }) =
            once::success_records(context, finished)
        else {
            return Ok(());
        };
        if let Some(run) = context.missing_edits.lock().get(&task.id) {
            let name = context.declared_name(task);
            let message = format!(
                "`{name}` has `once` and edited its files in run {run}, but here they are as before that; bring the edits here, or repeat them with `weaver retry`"
            );
            self.events.warn_once(name, Topic::MissingEdits, message)?;
        }
        for key in missing {
            self.markers.put(&self.workspace.success_path(key), &success.copy_for(key), commit)?;
        }
        paths.extend(success.keys.iter().map(|&key| self.workspace.success_path(key)));
        if has_stale_start {
            commit.barrier();
            commit.remove(self.workspace.start_path(&task.name));
            paths.push(self.workspace.start_path(&task.name));
        }
        Ok(())
    }

    /// Before the command of a task that must not run twice.
    pub fn record_start(&self, task: &Task, key: Digest) -> Result<(), RemoteError> {
        self.record_start_after(task, key, Commit::default(), Vec::new())
    }

    /// `commit` has the `records` that must be durable first.
    fn record_start_after(
        &self,
        task: &Task,
        key: Digest,
        mut commit: Commit,
        mut records: Vec<PathBuf>,
    ) -> Result<(), RemoteError> {
        let context = self.context;
        if let Some((other_key, doubt)) = once::doubt_to_keep(context, task, key) {
            let path = self.workspace.success_path(other_key);
            self.markers.put(&path, &doubt, &mut commit)?;
            records.push(path);
        }
        commit.barrier();
        let run = &context.run;
        let start = Start::new(&task.name, context.declared_name(task), run.run_id, run.lineage);
        let path = self.workspace.start_path(&task.name);
        self.markers.put(&path, &start.with_key(task.options.once.then_some(key)), &mut commit)?;
        commit.finish()?;
        records.push(path.clone());
        let mirrored = context.mirror.put(&records);
        if mirrored.is_err() && context.records.markers.start(&task.name).is_none() {
            // It will not start now, so this workspace has nothing to doubt.
            durable::remove(&path)?;
        }
        mirrored
    }

    /// Before an executor is given a job, with the task's start record if it needs one; and again
    /// when the job has an id. `recorded` is the job that the attempt has recorded so far.
    pub fn record_job(
        &self,
        task: &Task,
        key: Digest,
        job: &JobHandle,
        recorded: &mut Option<Ticket>,
    ) -> Result<(), RemoteError> {
        let context = self.context;
        let submission = Submission {
            schema_version: Version,
            node_id: task.name.to_string(),
            task: context.declared_name(task).to_string(),
            key,
            run_id: context.run.run_id,
            timestamp: Timestamp::now(),
            executor: context.request.executor.clone(),
            job: job.clone(),
        };
        let path = self.workspace.submission_path(&task.name);
        let mut commit = Commit::default();
        self.markers.put(&path, &submission, &mut commit)?;
        let is_first = recorded.replace(job.ticket.clone()).is_none();
        if is_first && context.records.needs_start_record(task) {
            return self.record_start_after(task, key, commit, vec![path]);
        }
        commit.finish()?;
        context.mirror.put(&[path])
    }

    /// Removes the record of a job that is over.
    pub fn forget_job(&self, job: &Submission) -> Result<(), RemoteError> {
        self.remove_job(job, Vec::new())
    }

    /// The same for one that never ran, whose task is therefore in no doubt.
    pub fn forget_job_and_start(&self, job: &Submission) -> Result<(), RemoteError> {
        let start = self.workspace.start_path(&job.node_id);
        self.remove_job(job, if start.exists() { vec![start] } else { Vec::new() })
    }

    fn remove_job(&self, job: &Submission, mut records: Vec<PathBuf>) -> Result<(), RemoteError> {
        records.push(self.workspace.submission_path(&job.node_id));
        remove_all(&records)?;
        self.context.records.jobs.remove(&job.node_id);
        durable::remove_tree(&self.workspace.job_folder(&job.job.ticket))?;
        self.context.mirror.put(&records)
    }

    /// Removes the record of every job that is not `open`: it is damaged, or its task has finished.
    pub fn forget_jobs_except(&self, open: &[Submission]) -> io::Result<()> {
        let kept: HashSet<PathBuf> =
            open.iter().map(|job| self.workspace.submission_path(&job.node_id)).collect();
        for entry in durable::list(&self.workspace.submissions())? {
            if !kept.contains(&entry.path()) {
                durable::remove(&entry.path())?;
            }
        }
        Ok(())
    }

    pub fn record_failed_attempt(&self, attempt: FailedAttemptRecords) -> Result<(), RemoteError> {
        let FailedAttemptRecords { receipt, removes_start, removes_job } = attempt;
        let dir = self.context.run_dir();
        let name = &receipt.node_id;
        let mut commit = Commit::default();
        let mut records = Vec::new();
        if let Some(log) = &receipt.log {
            let log = dir.path().join(log);
            durable::sync_path(&log)?;
            commit.sync_folder(&dir.logs());
            records.push(log);
        }
        let path = dir.receipts().join(FileStem::of(name).of_attempt(receipt.attempt, "json"));
        commit.put(&path, &receipt.encode())?;
        records.push(path);
        let start = removes_start.then(|| self.workspace.start_path(name));
        for marker in
            start.into_iter().chain(removes_job.map(|_| self.workspace.submission_path(name)))
        {
            if marker.exists() {
                commit.remove(marker.clone());
            }
            records.push(marker);
        }
        commit.finish()?;
        if let Some(ticket) = removes_job {
            durable::remove_tree(&self.workspace.job_folder(ticket))?;
        }
        self.context.mirror.put(&records)
    }

    /// Before any item of a batch starts. The outputs of departed items have gone from `cleared`,
    /// and a crash must not bring them back once the roster has forgotten them.
    pub fn record_roster<'p>(
        &self,
        roster: &Roster,
        cleared: impl Iterator<Item = &'p Path>,
    ) -> io::Result<()> {
        let mut commit = Commit::default();
        for folder in cleared.filter(|folder| folder.is_dir()) {
            commit.sync_folder(folder);
        }
        commit.barrier();
        self.markers.put(&self.workspace.roster_path(&roster.node_id), roster, &mut commit)?;
        commit.finish()
    }

    /// Before a retry opens, so that it is still obeyed if that run is killed.
    pub fn record_invalidations(&self, names: &[String]) -> io::Result<()> {
        let mut commit = Commit::default();
        for start in &self.context.records.unwritten_starts {
            self.markers.put(&self.workspace.start_path(&start.node_id), start, &mut commit)?;
        }
        commit.finish()?;
        Invalidation::write_all(self.workspace, names, self.context.history.newest())
    }

    pub fn forget_invalidation(&self, name: &str) -> io::Result<()> {
        remove_all(&[self.workspace.invalidation_path(name)])
    }

    /// After the last commit.
    pub fn close_redo_log(&self) -> io::Result<()> {
        self.redo.close(self.events.ledger()?)
    }

    /// Removes the start records that were obsolete when the run began, unless it has replaced them.
    pub fn forget_obsolete_starts(&self) -> io::Result<()> {
        for stem in &self.context.records.obsolete_starts {
            let path = self.workspace.started().join(stem.json());
            if !matches!(Start::read(&path), Ok(Some(start)) if start.run_id == self.context.run.run_id)
            {
                durable::remove(&path)?;
            }
        }
        Ok(())
    }

    /// Once a lineage has completed, the tasks that it finished may run again in another. So may
    /// those whose doubt has been answered, but for a key of `once` that this run did not reach.
    pub fn forget_starts(&self, is_answered: impl Fn(&str) -> bool) -> Result<(), RemoteError> {
        let mut commit = Commit::default();
        let mut doubts = Vec::new();
        let mut records = Vec::new();
        for (stem, marker) in Markers::read(self.workspace).unwrap_or_default().started {
            let Some(start) = marker.intact() else { continue };
            let is_finished = start.lineage == self.context.run.lineage
                && self.workspace.has_checkpoint(&stem, start.run_id);
            if is_finished || is_answered(&start.node_id) {
                records.push(self.workspace.started().join(stem.json()));
                if let Some((key, doubt)) = once::open_doubt(self.workspace, start) {
                    let path = self.workspace.success_path(key);
                    self.markers.put(&path, &doubt, &mut commit)?;
                    doubts.push(path);
                }
            }
        }
        commit.finish()?;
        self.context.mirror.put(&doubts)?;
        remove_all(&records)?;
        self.context.mirror.put(&records)
    }
}
