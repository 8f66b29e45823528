//! Which runner serves an executor, and the headers that a server is given.

use std::io;
use std::str::FromStr;

use super::slurm::Slurm;
use super::{Runner, Stop};
use crate::durable;
use crate::runs::{Executor, Submission, Ticket, Workspace};

/// Sent with every call to a server. It may be a credential, so it is never printed.
#[derive(Clone)]
#[cfg_attr(not(feature = "reapi"), expect(dead_code))]
pub struct Header {
    pub(super) name: String,
    pub(super) value: String,
}

impl FromStr for Header {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (name, value) = text.split_once(['=', ':']).ok_or("it is not NAME=VALUE")?;
        let (name, value) = (name.trim().to_ascii_lowercase(), value.trim().to_owned());
        let is_name = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
        if name.is_empty() || name.ends_with("-bin") || !name.bytes().all(is_name) {
            return Err(
                "its name may hold letters, digits, `-`, `_` and `.`, and not end in `-bin`",
            );
        }
        match value.bytes().all(|byte| byte == b' ' || byte.is_ascii_graphic()) {
            true => Ok(Self { name, value }),
            false => Err("its value must be printable ASCII"),
        }
    }
}

/// `None` for this machine. Nothing is sent before the first job.
pub fn runner_of(
    executor: &Executor,
    workspace: &Workspace,
    #[cfg_attr(not(feature = "reapi"), expect(unused_variables))] headers: &[Header],
) -> io::Result<Option<Box<dyn Runner>>> {
    Ok(match executor {
        Executor::Local => None,
        Executor::Slurm => Some(Box::new(Slurm::new(workspace)?)),
        #[cfg(feature = "reapi")]
        Executor::Reapi { .. } => {
            Some(Box::new(super::reapi::Reapi::new(workspace, executor, headers)?))
        }
        #[cfg(not(feature = "reapi"))]
        Executor::Reapi { .. } => {
            return Err(crate::runs::RemoteFault::error(
                "this weaver was built without the feature `reapi`",
            ));
        }
    })
}

/// Removes the job folders that none of `recorded` names. The job of such a folder may be running,
/// if its record was damaged, and is cancelled first. Returns a warning if that cannot be done.
pub fn cancel_unrecorded_jobs(
    workspace: &Workspace,
    recorded: &[Submission],
    stop: &Stop,
) -> io::Result<Option<String>> {
    let recorded: hashbrown::HashSet<&str> =
        recorded.iter().map(|it| it.job.ticket.as_str()).collect();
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
