//! Cancels the jobs that earlier runs left on an executor, and that nobody will reattach to.

use super::journal::Journal;
use super::prepare::Prepared;
use crate::runner::{Cancelled, RunnerError, Stop, cancel_jobs, cancel_unrecorded_jobs};
use crate::runs::Submission;

/// Cancels jobs whose results nobody wants, and removes their records. Returns warnings.
pub fn discard_jobs(
    journal: &Journal,
    jobs: &[Submission],
    stop: &Stop,
) -> Result<Vec<String>, RunnerError> {
    let context = journal.context;
    let request = context.request;
    let outcomes =
        cancel_jobs(context.workspace(), jobs, &request.executor, &request.headers, stop)?;
    let mut warnings = Vec::new();
    for (job, cancelled) in jobs.iter().zip(outcomes) {
        warnings.extend(cancelled.warning(job));
        match cancelled {
            _ if stop.is_killing() => {}
            Cancelled::NeverStarted => journal.forget_job_and_start(job)?,
            Cancelled::MayHaveRun | Cancelled::GoesOn(_) => journal.forget_job(job)?,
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
) -> Result<Vec<String>, RunnerError> {
    let context = &prepared.context;
    let is_of_this_graph = |job: &Submission| matches!(context.history.run(job.run_id), Ok(Some(run)) if run.graph == context.graph.file);
    let mut jobs = context.records.jobs.all();
    jobs.retain(|job| context.graph.lookup(&job.task).is_none() && is_of_this_graph(job));
    if context.request.starts_afresh() {
        jobs.extend(prepared.jobs_left());
    }
    let mut warnings = discard_jobs(journal, &jobs, stop)?;
    let open = context.records.jobs.all();
    journal.forget_jobs_except(&open)?;
    warnings.extend(cancel_unrecorded_jobs(context.workspace(), &open, stop)?);
    Ok(warnings)
}
