//! Cancels the jobs that earlier runs left on an executor, and that nobody will reattach to.

use std::io;

use hashbrown::HashMap;

use super::context::Context;
use super::journal::Journal;
use super::prepare::Prepared;
use crate::remote::parallel_map;
use crate::runner::{Header, Stop, cancel_unrecorded_jobs, runner_for};
use crate::runs::{Executor, RemoteFault, Submission, Workspace};

/// Cancels jobs, and returns a warning for each that may go on. An error if that one could still
/// write to the workspace. Once `stop` is killing, their ends are not waited for. `headers` are for
/// `executor` alone.
pub fn cancel_jobs(
    workspace: &Workspace,
    jobs: &[Submission],
    executor: &Executor,
    headers: &[Header],
    stop: &Stop,
) -> io::Result<Vec<String>> {
    let mut runners = HashMap::new();
    for job in jobs {
        let headers = if job.executor == *executor { headers } else { &[] };
        runners
            .entry(&job.executor)
            .or_insert_with(|| runner_for(&job.executor, workspace, headers));
    }
    let warnings = parallel_map(jobs, |job| {
        let not_cancelled =
            |error: &io::Error| format!("the job of `{}` was not cancelled: {error}", job.node_id);
        let runner = match &runners[&job.executor] {
            Ok(Some(runner)) => runner,
            Ok(None) => return Ok(None),
            Err(error) => return Ok(Some(not_cancelled(error))),
        };
        match runner.cancel(&job.job, stop) {
            Ok(()) => Ok(None),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => Ok(None),
            Err(error) if runner.shares_workspace() => {
                let record = workspace.submission_path(&job.node_id);
                Err(RemoteFault::error(format!(
                    "{}; if it is over, remove {}",
                    not_cancelled(&error),
                    record.display()
                )))
            }
            Err(error) => Ok(Some(not_cancelled(&error))),
        }
    })?;
    Ok(warnings.into_iter().flatten().collect())
}

/// Cancels jobs whose results nobody wants, and removes their records. Returns warnings.
pub fn discard_jobs(
    context: &Context,
    journal: &Journal,
    jobs: &[Submission],
    stop: &Stop,
) -> io::Result<Vec<String>> {
    let request = context.request;
    let warnings =
        cancel_jobs(context.workspace(), jobs, &request.executor, &request.headers, stop)?;
    for job in jobs {
        if !stop.is_killing() {
            journal.forget_job(job)?;
        }
    }
    Ok(warnings)
}

/// What a run does before it opens: it discards the jobs of tasks that have left its graph, and with
/// a fresh start those of its own tasks. Returns warnings.
pub fn discard_unwanted_jobs(
    prepared: &Prepared,
    journal: &Journal,
    stop: &Stop,
) -> io::Result<Vec<String>> {
    let context = &prepared.context;
    let is_of_this_graph = |job: &Submission| matches!(context.history.run(job.run_id), Ok(Some(run)) if run.graph == context.graph.file);
    let mut jobs = context.records.jobs.all();
    jobs.retain(|job| context.graph.lookup(&job.task).is_none() && is_of_this_graph(job));
    if context.request.starts_afresh() {
        jobs.extend(prepared.jobs_left());
    }
    let mut warnings = discard_jobs(context, journal, &jobs, stop)?;
    let open = context.records.jobs.all();
    journal.forget_jobs_except(&open)?;
    warnings.extend(cancel_unrecorded_jobs(context.workspace(), &open, stop)?);
    Ok(warnings)
}
