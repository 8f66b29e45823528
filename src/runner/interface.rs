//! The one trait through which the engine runs commands. A runner either starts local processes or
//! submits jobs to an executor, and nothing here depends on which executor that is.

use super::error::RunnerError;
use super::invocation::Invocation;
use super::stop::Stop;
use super::termination::Termination;
use crate::graph::{Graph, Task};
use crate::runs::{JobHandle, LogWriter, Submission};

pub trait Runner: Sync {
    /// Runs the command and waits for it. An error means that weaver itself failed, or that the
    /// executor cannot be reached. Whatever goes wrong with the command is a `Termination`.
    fn run(&self, invocation: &Invocation, log: &mut LogWriter)
    -> Result<Termination, RunnerError>;

    /// Stops the persistent workers of a batch that has no items left. Returns warnings about them.
    fn stop_workers(&self, _batch: &Task) -> Vec<String> {
        Vec::new()
    }

    /// Why this runner cannot run the task, or `None` if it can.
    fn unsupported(&self, _graph: &Graph, _task: &Task) -> Option<String> {
        None
    }

    /// Whether its commands write their outputs straight into the workspace. If not, the outputs
    /// are downloaded once a command has ended, so a job that is left running cannot harm the
    /// workspace.
    fn shares_workspace(&self) -> bool {
        true
    }

    /// Cancels a job that an earlier run left. Afterwards that job cannot write to the workspace.
    fn cancel(&self, _job: &JobHandle, _stop: &Stop) -> Result<Cancelled, RunnerError> {
        Ok(Cancelled::MayHaveRun)
    }
}

/// What became of a job that was to be cancelled.
#[derive(PartialEq)]
pub enum Cancelled {
    /// Its command has not started, and now never will. So its task is in no doubt.
    NeverStarted,
    MayHaveRun,
    /// It could not be cancelled, for this cause, and may go on where it does no harm to the workspace.
    GoesOn(String),
}

impl Cancelled {
    pub fn warning(&self, job: &Submission) -> Option<String> {
        let Self::GoesOn(cause) = self else { return None };
        Some(not_cancelled(job, cause))
    }
}

pub(super) fn not_cancelled(job: &Submission, cause: &str) -> String {
    format!("the job of `{}` was not cancelled: {cause}", job.node_id)
}
