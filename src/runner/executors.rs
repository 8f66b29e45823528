//! Chooses the runner for an executor. This is the only file that knows which executors there are:
//! all other code reaches them through [`Runner`].

use std::io;

use hashbrown::{HashMap, HashSet};

use super::error::RunnerError;
use super::header::Header;
use super::interface::{Cancelled, Runner, not_cancelled};
#[cfg(feature = "reapi")]
use super::reapi::{Reapi, Server};
use super::slurm::Slurm;
use super::stop::Stop;
use crate::durable;
use crate::remote::parallel_map;
use crate::runs::{Executor, Submission, Ticket, Workspace};

/// `None` for the local machine. The executor is not contacted before the first job.
pub fn runner_for(
    executor: &Executor,
    workspace: &Workspace,
    #[cfg_attr(not(feature = "reapi"), expect(unused_variables))] headers: &[Header],
) -> Result<Option<Box<dyn Runner>>, RunnerError> {
    match executor {
        Executor::Local => Ok(None),
        Executor::Slurm => Ok(Some(Box::new(Slurm::new(workspace)?))),
        #[cfg(feature = "reapi")]
        Executor::Reapi { tls, host, instance } => {
            let server = Server { url: &executor.to_string(), tls: *tls, host, instance, headers };
            Ok(Some(Box::new(Reapi::new(workspace, &server)?)))
        }
        #[cfg(not(feature = "reapi"))]
        Executor::Reapi { .. } => {
            Err(RunnerError::Executor("this weaver was built without the feature `reapi`".into()))
        }
    }
}

/// Removes the job folders that none of `recorded` names. If its record was damaged, the job of
/// such a folder may still be running, so it is cancelled first. Returns a warning if that fails.
pub fn cancel_unrecorded_jobs(
    workspace: &Workspace,
    recorded: &[Submission],
    stop: &Stop,
) -> io::Result<Option<String>> {
    let recorded: HashSet<&str> =
        recorded.iter().map(|submission| submission.job.ticket.as_str()).collect();
    let mut unrecorded = Vec::new();
    for folder in durable::list(&workspace.job_folders())? {
        if let Ok(name) = folder.file_name().into_string()
            && !recorded.contains(&*name)
            && let Ok(ticket) = Ticket::try_from(name)
        {
            unrecorded.push(ticket);
        }
    }
    if unrecorded.is_empty() {
        return Ok(None);
    }
    // Only Slurm's jobs have folders.
    let slurm = Slurm::new(workspace)?;
    for ticket in unrecorded {
        if let Err(error) = slurm.cancel(&ticket.clone().into(), stop) {
            let warning = format!("a job that has lost its record may still be running: {error}");
            return Ok(Some(warning));
        }
        durable::remove_tree(&workspace.job_folder(&ticket))?;
    }
    Ok(None)
}

/// Cancels jobs, and returns what became of each. An error if one could still
/// write to the workspace. Once `stop` is killing, their ends are not waited for. `headers` are for
/// `executor` alone.
pub fn cancel_jobs(
    workspace: &Workspace,
    jobs: &[Submission],
    executor: &Executor,
    headers: &[Header],
    stop: &Stop,
) -> Result<Vec<Cancelled>, RunnerError> {
    let mut runners = HashMap::new();
    for job in jobs {
        let headers = if job.executor == *executor { headers } else { &[] };
        runners
            .entry(&job.executor)
            .or_insert_with(|| runner_for(&job.executor, workspace, headers));
    }
    parallel_map(jobs, |job| {
        let runner = match &runners[&job.executor] {
            Ok(Some(runner)) => runner,
            Ok(None) => return Ok(Cancelled::MayHaveRun),
            Err(error) => return Ok(Cancelled::GoesOn(error.to_string())),
        };
        match runner.cancel(&job.job, stop) {
            Ok(cancelled) => Ok(cancelled),
            Err(error) if error.is_interrupted() => Ok(Cancelled::MayHaveRun),
            Err(error) => {
                let record = workspace.submission_path(&job.node_id);
                Err(RunnerError::Executor(format!(
                    "{}; if it is over, remove {}",
                    not_cancelled(job, &error.to_string()),
                    record.display()
                )))
            }
        }
    })
}
