//! Chooses the runner for an executor. This is the only file that knows which executors there are:
//! all other code reaches them through [`Runner`].

use std::io;

use hashbrown::HashSet;

use super::header::Header;
use super::interface::Runner;
#[cfg(feature = "reapi")]
use super::reapi::{Reapi, Server};
use super::slurm::Slurm;
use super::stop::Stop;
use crate::durable;
use crate::runs::{Executor, Submission, Ticket, Workspace};

/// `None` for the local machine. The executor is not contacted before the first job.
pub fn runner_for(
    executor: &Executor,
    workspace: &Workspace,
    #[cfg_attr(not(feature = "reapi"), expect(unused_variables))] headers: &[Header],
) -> io::Result<Option<Box<dyn Runner>>> {
    match executor {
        Executor::Local => Ok(None),
        Executor::Slurm => Ok(Some(Box::new(Slurm::new(workspace)?))),
        #[cfg(feature = "reapi")]
        Executor::Reapi { tls, host, instance } => {
            let server = Server { url: &executor.to_string(), tls: *tls, host, instance, headers };
            Ok(Some(Box::new(Reapi::new(workspace, &server)?)))
        }
        #[cfg(not(feature = "reapi"))]
        Executor::Reapi { .. } => Err(crate::runs::RemoteFault::error(
            "this weaver was built without the feature `reapi`",
        )),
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
