//! Runs tasks through the Bazel Remote Execution API. Every attempt is a salted REAPI action of its
//! own, so the server's cache has a hit only when a later run asks what became of that very attempt.

mod action;
mod cas;
mod connection;
mod execution;
mod output_list;
mod outputs;

use std::sync::Arc;
use std::time::Duration;

use bazel_remote_apis::build::bazel::remote::execution::v2 as api;
use tonic::Code;

use self::cas::Cas;
use self::connection::Connection;
pub use self::connection::Server;
use self::execution::{Execution, Outcome, status_code};
use self::outputs::Download;
use super::error::RunnerError;
use super::interface::Runner;
use super::invocation::Invocation;
use super::stop::Stop;
use super::termination::{AbnormalEnd, Termination};
use crate::fingerprint::Environment;
use crate::graph::{Graph, Input, Output, Task, is_outside};
use crate::runs::{JobHandle, LogWriter, Workspace};

pub struct Reapi {
    connection: Arc<Connection>,
    cas: Cas,
    environment: Environment,
    workspace: Workspace,
}

impl Runner for Reapi {
    fn run(
        &self,
        invocation: &Invocation,
        log: &mut LogWriter,
    ) -> Result<Termination, RunnerError> {
        match self.run_job(invocation, log) {
            // A job that has been recorded may be running, or may have succeeded.
            Err(error) if error.is_interrupted() => {
                Ok(Termination::detached(AbnormalEnd::Interrupted))
            }
            result => result,
        }
    }

    fn unsupported(&self, graph: &Graph, task: &Task) -> Option<String> {
        let paths = &graph.paths;
        let options = &task.options;
        let is_outside_input = |input: &&Input| is_outside(&input.declaration(paths));
        let is_at_top =
            |output: &Output| matches!(output, Output::Glob(glob) if glob.base() == ".");
        if let Some(input) = task.inputs.iter().find(is_outside_input) {
            let input = String::from_utf8_lossy(&input.declaration(paths)).into_owned();
            Some(format!("its input `{input}` is outside the workspace"))
        } else if options.dir.as_ref().is_some_and(|dir| is_outside(dir.as_bytes())) {
            Some("its `dir` is outside the workspace".into())
        } else if let Some(name) = self.environment.never_stored(options).next() {
            Some(format!("the server would store {}, which is in its `pass_env`", name.display()))
        } else if options.once {
            Some("the API lets a server execute an action more than once, and it has `once`".into())
        } else if options.relocatable == Some(false) {
            Some("it is not `relocatable`, and a worker has another path".into())
        } else if options.keep_outputs {
            Some("with `keep_outputs` it continues from files that are here".into())
        } else if task.outputs.iter().any(is_at_top) {
            Some("an output's glob begins at the top of the workspace, which an action cannot return".into())
        } else {
            None
        }
    }

    fn shares_workspace(&self) -> bool {
        false
    }

    fn cancel(&self, handle: &JobHandle, _: &Stop) -> Result<(), RunnerError> {
        execution::cancel(&self.connection, handle)
    }
}

impl Reapi {
    pub fn new(workspace: &Workspace, server: &Server) -> Result<Self, RunnerError> {
        let connection = Arc::new(Connection::new(server)?);
        Ok(Self {
            cas: Cas::new(connection.clone()),
            connection,
            environment: Environment::of_caller(),
            workspace: workspace.clone(),
        })
    }

    fn run_job(
        &self,
        invocation: &Invocation,
        log: &mut LogWriter,
    ) -> Result<Termination, RunnerError> {
        let outcome = match invocation.reattach_to {
            Some(handle) => {
                (invocation.record_job)(handle)?;
                Execution::new(&self.connection, invocation).reattach(handle)?
            }
            None => self.submit(invocation)?,
        };
        let not_started = |cause: String| Ok(Termination::abnormal(AbnormalEnd::NotStarted(cause)));
        match outcome {
            Outcome::Refused(status) => not_started(self.connection.error(&status).to_string()),
            _ if outcome.lacks_blobs() => {
                not_started("the server does not keep the blobs that it was sent".into())
            }
            Outcome::Response(response) => self.download(invocation, *response, log),
            Outcome::NoResponse(termination) => Ok(termination),
        }
    }

    /// Uploads the REAPI action, has the server execute it, and waits.
    fn submit(&self, invocation: &Invocation) -> Result<Outcome, RunnerError> {
        let action = match action::build(invocation)? {
            Ok(action) => action,
            Err(reason) => return Ok(Outcome::abnormal(AbnormalEnd::Unsupported(reason))),
        };
        let mut handle = JobHandle::from(execution::ticket_of(action.blob)?);
        let mut upload_and_execute = || -> Result<Outcome, RunnerError> {
            if let Err(cause) = self.cas.upload(&action.sources, invocation.stop)? {
                return Ok(Outcome::abnormal(AbnormalEnd::NotStarted(cause)));
            }
            handle.id = None;
            (invocation.record_job)(&handle)?;
            Execution::new(&self.connection, invocation).execute(&mut handle)
        };
        let outcome = upload_and_execute()?;
        // The server may have evicted an input between the upload and the start.
        if outcome.lacks_blobs() { upload_and_execute() } else { Ok(outcome) }
    }

    /// Downloads what the command printed and, if it succeeded, its outputs.
    fn download(
        &self,
        invocation: &Invocation,
        response: api::ExecuteResponse,
        log: &mut LogWriter,
    ) -> Result<Termination, RunnerError> {
        let mut termination = self.termination_of(invocation, &response);
        let Some(result) = &response.result else { return Ok(termination) };
        let download = Download { cas: &self.cas, invocation, scratch: self.workspace.tmp() };
        let mut downloaded = download.stdout_and_stderr(result, &mut termination, log)?;
        if termination.succeeded() {
            if downloaded.is_ok() {
                downloaded = download.outputs(result)?;
            }
            if let Err(cause) = downloaded {
                termination.abnormal = Some(match invocation.reattach_to {
                    // The outputs of a job that ended long ago may have been evicted since.
                    Some(_) => AbnormalEnd::Lost { cause, may_have_run: true },
                    None => AbnormalEnd::Broken(cause),
                });
            }
        }
        termination.duration = execution_time(result);
        Ok(termination)
    }

    /// The status is checked before the exit code: some servers give a cancelled job the code 0.
    fn termination_of(
        &self,
        invocation: &Invocation,
        response: &api::ExecuteResponse,
    ) -> Termination {
        match (status_code(response), &response.result) {
            (Code::Ok, Some(result)) => {
                Termination { exit_code: Some(result.exit_code), ..Termination::default() }
            }
            (Code::DeadlineExceeded, _) if invocation.task.options.timeout.is_some() => {
                Termination::abnormal(AbnormalEnd::TimedOut)
            }
            (code, _) => {
                let message = response.status.as_ref().map_or("", |status| &status.message);
                let message = self.connection.redacted(message);
                Termination::abnormal(AbnormalEnd::Broken(format!(
                    "the server ended it ({code:?}): {message}"
                )))
            }
        }
    }
}

fn execution_time(result: &api::ActionResult) -> Option<Duration> {
    let metadata = result.execution_metadata.as_ref()?;
    let start = metadata.execution_start_timestamp.as_ref()?;
    let end = metadata.execution_completed_timestamp.as_ref()?;
    let seconds = end.seconds as f64 - start.seconds as f64;
    let nanos = f64::from(end.nanos) - f64::from(start.nanos);
    Duration::try_from_secs_f64(seconds + nanos / 1e9).ok()
}
