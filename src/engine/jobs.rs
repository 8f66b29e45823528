//! Jobs on an executor, as the engine sees them: what one may read, and what becomes of those that a
//! killed run left. Such a job is reattached to if its result would do, and else cancelled.

use std::io;

use hashbrown::{HashMap, HashSet};

use super::context::Context;
use super::{Error, Exit, Prepared};
use crate::cache;
use crate::digest::Digest;
use crate::durable::{self, Commit};
use crate::fingerprint::{Fingerprint, Found, Moment};
use crate::graph::{PathId, Task};
use crate::remote::at_once;
use crate::resume::is_invalidated;
use crate::runner::{Header, Stop, cancel_unrecorded_jobs, runner_of};
use crate::runs::*;

pub fn reattaching(earlier: &Submission) -> String {
    earlier
        .job
        .id
        .as_ref()
        .map_or("reattaching to its job".into(), |id| format!("reattaching to job {id}"))
}

impl Context<'_> {
    /// A task's inputs and its dependencies' outputs. A group stands for the tasks that it groups.
    pub(super) fn files_of(
        &self,
        task: &Task,
        own: &Fingerprint,
    ) -> io::Result<Vec<(PathId, Found)>> {
        let (mut files, since) = (Vec::new(), Moment::now());
        let (mut pending, mut seen) = (task.deps.to_vec(), HashSet::new());
        let outputs_of = |task: &Task, since| {
            let mut outputs = cache::in_place(&self.inputs, task, since)?.files;
            outputs.retain(|&(path, _)| !cache::is_bytecode(&self.inputs, task, path));
            io::Result::Ok(outputs)
        };
        while let Some(dep) = pending.pop().map(|id| self.graph.task(id)) {
            match (&dep.command, &dep.batch) {
                _ if !seen.insert(dep.id) => {}
                (None, _) => pending.extend(&dep.deps),
                (_, None) => files.extend(outputs_of(dep, since)?),
                (_, Some(batch)) => {
                    let expansion = self.expand(dep, Moment::START);
                    for item in &expansion.map_err(|it| io::Error::other(it.error_message))?.items {
                        // What was restored at a named output is known, but not a glob's matches.
                        let is_named = item.outputs.iter().all(|output| output.path().is_some());
                        let since = if is_named { Moment::START } else { since };
                        files.extend(outputs_of(item, since)?);
                    }
                    for path in batch.collect.iter().flat_map(|it| [it.file, it.manifest]) {
                        files.push((path, self.inputs.files.look(path, since)?));
                    }
                }
            }
        }
        files.extend(own.files());
        Ok(files)
    }

    /// Why the result of a task's earlier job would not do.
    pub(super) fn outdates(
        &self,
        task: &Task,
        key: Digest,
        earlier: &Submission,
    ) -> Option<&'static str> {
        let is_marked =
            |name: &str| is_invalidated(self.markers.invalidation(name), || Some(earlier.run_id));
        if earlier.key != key {
            Some("what it depends on has changed")
        } else {
            (is_marked(&task.name) || is_marked(self.family(task))).then_some("it was invalidated")
        }
    }
}

impl Prepared<'_> {
    /// The jobs of this run's tasks that it has not dealt with yet.
    pub(super) fn jobs_left(&self) -> Vec<Submission> {
        let (context, mut all) = (&self.context, self.context.submissions.all());
        all.retain(|job| {
            context.graph.lookup(&job.task).is_some_and(|id| self.selection.contains(id))
        });
        all
    }

    /// A forgotten flag should not cost a job that has run for hours.
    pub(super) fn check_jobs(&self) -> Result<(), Error> {
        let request = self.context.request;
        let is_elsewhere =
            |job: &Submission| job.executor != request.executor && !request.starts_afresh();
        let Some(Submission { node_id, executor, .. }) =
            self.jobs_left().into_iter().find(is_elsewhere)
        else {
            return Ok(());
        };
        let error =
            Error::new(Exit::Refused, format!("`{node_id}` may still be running on {executor}"));
        let abort = if request.run_key.is_some() { "" } else { "`weaver abort` or " };
        Err(error.hint(format!(
            "go on with --executor {executor}, or cancel it with {abort}--no-resume"
        )))
    }

    /// The jobs that no task of this run will reattach to, and that no other run will want.
    pub(super) fn unwanted_jobs(&self) -> Vec<Submission> {
        let context = &self.context;
        let is_of_this_graph = |job: &Submission| matches!(context.history.run(job.run_id), Ok(Some(run)) if run.graph == context.graph.file);
        let mut jobs = context.submissions.all();
        jobs.retain(|job| context.graph.lookup(&job.task).is_none() && is_of_this_graph(job));
        jobs.extend(if context.request.starts_afresh() { self.jobs_left() } else { Vec::new() });
        jobs
    }
}

/// Cancels jobs, and returns a warning for each that may go on. An error if that one could still
/// write to the workspace. Once `stop` is killing, their ends are not waited for. `headers` are for
/// the executor `known` alone.
pub fn cancel(
    workspace: &Workspace,
    jobs: &[Submission],
    (known, headers): (&Executor, &[Header]),
    stop: &Stop,
) -> io::Result<Vec<String>> {
    let mut runners = HashMap::new();
    for Submission { executor, .. } in jobs {
        let headers = if executor == known { headers } else { &[] };
        runners.entry(executor).or_insert_with(|| runner_of(executor, workspace, headers));
    }
    let warnings = at_once(jobs, |job| {
        let runner = &runners[&job.executor];
        let shares_workspace = matches!(runner, Ok(Some(runner)) if runner.shares_workspace());
        let cancelled = match runner {
            Ok(runner) => runner.as_ref().map_or(Ok(()), |runner| runner.cancel(&job.job, stop)),
            Err(error) => Err(RemoteFault::error(error.to_string())),
        };
        match cancelled {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => Ok(None),
            Err(error) if shares_workspace => Err(RemoteFault::error(format!(
                "the job of `{}` was not cancelled: {error}; if it is over, remove {}",
                job.node_id,
                workspace.submission_path(&job.node_id).display()
            ))),
            Err(error) => {
                Ok(Some(format!("the job of `{}` was not cancelled: {error}", job.node_id)))
            }
            Ok(()) => Ok(None),
        }
    })?;
    Ok(warnings.into_iter().flatten().collect())
}

/// Cancels jobs whose results nobody wants, and removes their records. Returns warnings.
pub(super) fn discard(
    context: &Context,
    jobs: &[Submission],
    stop: &Stop,
) -> io::Result<Vec<String>> {
    let request = context.request;
    let warnings = cancel(context.workspace(), jobs, (&request.executor, &request.headers), stop)?;
    jobs.iter().filter(|_| !stop.is_killing()).try_for_each(|job| forget(context, job, false))?;
    Ok(warnings)
}

/// Removes the record of a job that is over; with `never_ran`, also its task's start record.
pub(super) fn forget(context: &Context, job: &Submission, never_ran: bool) -> io::Result<()> {
    let (workspace, name) = (context.workspace(), &job.node_id);
    let start = Some(workspace.start_path(name)).filter(|path| never_ran && path.exists());
    let records = Vec::from_iter(start.into_iter().chain([workspace.submission_path(name)]));
    let mut commit = Commit::default();
    records.iter().for_each(|path| commit.remove(path.clone()));
    commit.finish()?;
    context.submissions.remove(name);
    durable::remove_tree(&workspace.job_folder(&job.job.ticket))?;
    context.mirror(&records)
}

/// Removes the records of jobs whose tasks have finished, and the folders that no record names. The
/// job of such a folder may be running, if its record was damaged, and is cancelled first.
/// Returns a warning if that cannot be done.
pub(super) fn sweep(context: &Context, stop: &Stop) -> io::Result<Option<String>> {
    let (workspace, open) = (context.workspace(), context.submissions.all());
    let records: HashSet<_> =
        open.iter().map(|job| workspace.submission_path(&job.node_id)).collect();
    for entry in durable::list(&workspace.submissions())? {
        if !records.contains(&entry.path()) {
            durable::remove(&entry.path())?;
        }
    }
    cancel_unrecorded_jobs(workspace, &open, stop)
}
