//! Hands an attempt's command to a runner. What must be known after a crash is durable first: that a
//! task which must not run twice has started, and which job an executor has been given.

use std::cell::RefCell;
use std::io;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use jiff::Timestamp;

use super::{Attempt, Means, exchange};
use crate::digest::Hasher;
use crate::durable::Commit;
use crate::engine::once;
use crate::graph::Task;
use crate::runner::{Cut, Ended, Job};
use crate::runs::*;

/// A command that has ended.
pub struct Ran {
    pub ended: Ended,
    pub start_time: Timestamp,
    pub duration: Duration,
    pub handoff: Option<PathBuf>,
    /// Relative to the run's folder; `None` if it printed nothing.
    pub log: Option<String>,
    /// Its job, if one was recorded.
    pub submission: Option<Submission>,
}

impl Means<'_, '_> {
    pub(super) fn run_command(
        &self,
        attempt: &Attempt,
        earlier: Option<&Submission>,
    ) -> io::Result<Ran> {
        let (context, recorder, task) = (self.context, self.recorder, attempt.task);
        let submission = RefCell::new(None);
        let record = |handle: &Handle| {
            self.record_job(attempt, handle, earlier, &mut submission.borrow_mut())
        };
        let files = || context.files_of(task, &attempt.fingerprint);
        let is_worker = task.item.is_some() && task.options.persistent;
        let job = Job {
            task,
            inputs: &context.inputs,
            from_files: &attempt.fingerprint.from_files,
            memory: attempt.grant.memory,
            variables: self.variables(attempt, is_worker),
            handoff: (!is_worker).then(|| exchange::handoff_path(context, recorder)),
            upstream: exchange::upstream_path(context, recorder, task)?,
            collects: context.collects(task),
            stop: self.stop,
            grace: context.request.grace,
            files: &files,
            earlier: earlier.map(|earlier| &earlier.job),
            say: &|message| recorder.note_once(message),
            record: &record,
        };
        let log_name = RunDir::log_name(&FileStem::of(&task.name), attempt.number);
        let announce = |log: &_| recorder.observer.output(log);
        let log_path = context.dir().path().join(&log_name);
        let mut log = LogWriter::new(task.name.clone(), log_path, job.secrets(), &announce);
        let subject = context.subject(task, Some(attempt.fingerprint.key));
        recorder.emit(Event::TaskStarted {
            subject,
            attempt: attempt.number,
            reason: attempt.reason.clone(),
        })?;
        let (start_time, started) = (Timestamp::now(), Instant::now());
        let ended = self.place(attempt, &job, &mut log);
        if let Some(ended) =
            ended.as_ref().ok().filter(|ended| !(job.collects && ended.succeeded()))
        {
            log.write(&ended.stdout);
        }
        let (log, ended) = (log.close()?.then_some(log_name), ended?);
        let (duration, handoff) = (ended.duration.unwrap_or(started.elapsed()), job.handoff);
        Ok(Ran { ended, start_time, duration, handoff, log, submission: submission.into_inner() })
    }

    fn place(&self, attempt: &Attempt, job: &Job, log: &mut LogWriter) -> io::Result<Ended> {
        let (context, task) = (self.context, job.task);
        let reattaching = self.placement.away.filter(|_| job.earlier.is_some()).map(Ok);
        let objection = match reattaching.or_else(|| self.placement.of(context.graph, task)) {
            Some(Ok(away)) => match away.run(job, log)? {
                Ended { cut: Some(Cut::Declined(objection)), .. } => Some(objection),
                ended => return Ok(ended),
            },
            objection => objection.and_then(Result::err),
        };
        if let Some(objection) = objection {
            (job.say)(format!("`{}` runs on this machine: {objection}", context.family(task)));
        }
        if self.is_guarded(task) {
            self.record_start(attempt, None)?;
        }
        self.placement.here.run(job, log)
    }

    fn variables(
        &self,
        attempt: &Attempt,
        is_worker: bool,
    ) -> Vec<(&'static str, std::ffi::OsString)> {
        let (run, task, key) = (&self.context.run, attempt.task, attempt.fingerprint.key);
        let name = if is_worker { self.context.family(task) } else { &task.name };
        let idempotency =
            Hasher::of("idempotency").field(run.lineage.0.to_bytes()).field(&**name).finish();
        let mut variables = vec![
            ("WEAVER_TASK", (&**name).into()),
            ("WEAVER_RUN_ID", run.run_id.to_string().into()),
            ("WEAVER_ATTEMPT", attempt.number.to_string().into()),
            ("WEAVER_RESUMED", if run.previous_run_id.is_some() { "1" } else { "0" }.into()),
            ("WEAVER_IDEMPOTENCY_KEY", format!("{idempotency:.32}").into()),
            ("WEAVER_CPUS", attempt.grant.cpus.to_string().into()),
        ];
        if let Some(memory) = attempt.grant.memory {
            variables.push(("WEAVER_MEMORY", memory.0.to_string().into()));
        }
        if !is_worker {
            variables.push(("WEAVER_TASK_KEY", key.to_string().into()));
            variables.extend(
                task.item.as_ref().map(|_| ("WEAVER_ITEM_ID", format!("{key:.16}").into())),
            );
        }
        variables
    }

    /// Whether it needs a start record.
    pub(super) fn is_guarded(&self, task: &Task) -> bool {
        !task.options.idempotent || self.context.markers.start(&task.name).is_some()
    }

    /// `after` holds a record that has to be durable first.
    pub(super) fn record_start(
        &self,
        attempt: &Attempt,
        after: Option<(Commit, PathBuf)>,
    ) -> io::Result<()> {
        let (task, key) = (attempt.task, attempt.fingerprint.key);
        let (context, run) = (self.context, &self.context.run);
        let (mut commit, earlier) =
            after.map_or_else(Default::default, |(commit, path)| (commit, Some(path)));
        let (path, workspace) = (context.workspace().start_path(&task.name), context.workspace());
        self.recorder.prepare_markers(&workspace.started())?;
        let doubt = once::keep_doubt(context, self.recorder, (task, key), &mut commit)?;
        commit.barrier();
        let start = Start::new(&task.name, context.family(task), run.run_id, run.lineage);
        commit.put(&path, &start.with_key(task.options.once.then_some(key)).encode())?;
        commit.finish()?;
        let written = earlier.into_iter().chain(doubt).chain([path.clone()]);
        let mirrored = context.mirror(&Vec::from_iter(written));
        if mirrored.is_err() && context.markers.start(&task.name).is_none() {
            // It will not start now, so this workspace has nothing to doubt.
            crate::durable::remove(&path)?;
        }
        mirrored
    }

    /// `recorded` is what this attempt has written so far.
    fn record_job(
        &self,
        attempt: &Attempt,
        handle: &Handle,
        earlier: Option<&Submission>,
        recorded: &mut Option<Submission>,
    ) -> io::Result<()> {
        let (context, task) = (self.context, attempt.task);
        let submission = Submission {
            schema_version: Version,
            node_id: task.name.to_string(),
            task: context.family(task).to_string(),
            key: attempt.fingerprint.key,
            run_id: context.run.run_id,
            timestamp: Timestamp::now(),
            executor: context.request.executor.clone(),
            job: handle.clone(),
        };
        let (path, mut commit) =
            (context.workspace().submission_path(&task.name), Commit::default());
        self.recorder.prepare_markers(&context.workspace().submissions())?;
        commit.put(&path, &submission.encode())?;
        match recorded.replace(submission).is_none() && self.is_guarded(task) {
            true => self.record_start(attempt, Some((commit, path)))?,
            false => commit.finish().and_then(|()| context.mirror(&[path]))?,
        }
        let is_new =
            |id: &String| earlier.is_none_or(|earlier| earlier.job.id.as_ref() != Some(id));
        let Some(job) = handle.id.clone().filter(is_new) else { return Ok(()) };
        let (subject, executor) = (
            context.subject(task, Some(attempt.fingerprint.key)),
            context.request.executor.clone(),
        );
        self.recorder.emit(Event::TaskSubmitted { subject, executor, job })
    }
}
