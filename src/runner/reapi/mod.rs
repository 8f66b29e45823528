//! Runs tasks through the Bazel Remote Execution API. Every attempt is a salted REAPI action of its
//! own, so the server's cache has a hit only when a later run asks what became of that very attempt.

mod action;
mod cas;
mod connection;
mod execution;
mod merkle;
mod operation;
mod output_list;
mod outputs;
mod shared_inputs;
mod status;

use std::sync::Arc;
use std::time::{Duration, Instant};

use bazel_remote_apis::build::bazel::remote::execution::v2 as api;

use self::cas::Cas;
pub use self::connection::Server;
use self::connection::{Connection, TIMEOUTS};
use self::execution::{Execution, Outcome};
use self::outputs::Download;
use self::shared_inputs::SharedInputsCache;
use self::status::Ending;
use super::error::RunnerError;
use super::interface::{Cancelled, Runner};
use super::invocation::Invocation;
use super::stop::Stop;
use super::termination::{AbnormalEnd, Termination};
use crate::fingerprint::Environment;
use crate::graph::{Graph, Input, Output, Span, Task, is_outside};
use crate::remote::Backoff;
use crate::runs::{JobHandle, LogWriter, Workspace};

/// An action that the server keeps dropping is sent again for as long as a call is retried, and at least
/// so many times.
const MIN_RESENDS: u32 = 2;

const RESEND_PAUSES: Backoff = Backoff::new(Duration::from_millis(500), Duration::from_secs(15));

pub struct Reapi {
    connection: Arc<Connection>,
    cas: Cas,
    shared_inputs: SharedInputsCache,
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

    fn cancel(&self, handle: &JobHandle, _: &Stop) -> Result<Cancelled, RunnerError> {
        let failure = execution::cancel(&self.connection, handle).err();
        Ok(failure.map_or(Cancelled::MayHaveRun, Cancelled::GoesOn))
    }
}

impl Reapi {
    pub fn new(workspace: &Workspace, server: &Server) -> Result<Self, RunnerError> {
        let connection = Arc::new(Connection::new(server)?);
        Ok(Self {
            cas: Cas::new(connection.clone()),
            connection,
            shared_inputs: SharedInputsCache::default(),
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
                Execution { connection: &self.connection, invocation }.reattach(handle)?
            }
            None => self.submit(invocation)?,
        };
        let end = match outcome {
            Outcome::Refused(status) => {
                let cause = refused_timeout(invocation.task, status.message());
                let cause = cause.unwrap_or_else(|| self.connection.error(&status).to_string());
                AbnormalEnd::NotStarted(self.connection.redacted(&cause))
            }
            Outcome::Lost(cause) if invocation.reattach_to.is_some() => {
                AbnormalEnd::Lost { cause, may_have_run: true }
            }
            Outcome::Lost(cause) => AbnormalEnd::Broken(cause),
            Outcome::Response(response, ending) => {
                return self.download(invocation, &response, ending, log);
            }
            Outcome::NoResponse(termination) => return Ok(termination),
        };
        Ok(Termination::abnormal(end))
    }

    /// Uploads the REAPI action, has the server execute it, and waits. If the server drops it and the task
    /// is idempotent, it is sent again within the same attempt.
    fn submit(&self, invocation: &Invocation) -> Result<Outcome, RunnerError> {
        let action = match action::build(invocation, &self.shared_inputs)? {
            Ok(action) => action,
            Err(reason) => return Ok(Outcome::abnormal(AbnormalEnd::Unsupported(reason))),
        };
        let mut handle = JobHandle::from(execution::ticket_of(action.blob)?);
        let mut upload_and_execute = || -> Result<Outcome, RunnerError> {
            let uploaded = match action.shared.upload(&self.cas, invocation.stop)? {
                Ok(()) => self.cas.upload(&action.sources, invocation.stop)?,
                refused => refused,
            };
            if let Err(cause) = uploaded {
                return Ok(Outcome::abnormal(AbnormalEnd::NotStarted(cause)));
            }
            handle.id = None;
            (invocation.record_job)(&handle)?;
            let outcome =
                Execution { connection: &self.connection, invocation }.execute(&mut handle)?;
            if !matches!(outcome, Outcome::Response(_, Ending::Exited)) {
                action.shared.forget_upload();
            }
            Ok(outcome)
        };
        let (mut pauses, mut resends, mut first_lost) = (RESEND_PAUSES, 0, None);
        loop {
            let mut outcome = upload_and_execute()?;
            // The server may have evicted an input between the upload and the start.
            if outcome.lacks_blobs() {
                outcome = upload_and_execute()?;
            }
            let Outcome::Lost(cause) = &outcome else { return Ok(outcome) };
            let is_in_time = first_lost.get_or_insert_with(Instant::now).elapsed() < TIMEOUTS.retry;
            if !invocation.task.options.idempotent || !(is_in_time || resends < MIN_RESENDS) {
                return Ok(outcome);
            }
            (invocation.notify)(format!("`{}` is sent again: {cause}", invocation.declared_name()));
            resends += 1;
            let pause = async { tokio::time::sleep(pauses.pause()).await };
            if self.connection.block_on(|| invocation.stop.is_requested(), pause).is_err() {
                return Ok(Outcome::abnormal(AbnormalEnd::Interrupted));
            }
        }
    }

    /// Downloads what the command printed and, if it succeeded, its outputs.
    fn download(
        &self,
        invocation: &Invocation,
        response: &api::ExecuteResponse,
        ending: Ending,
        log: &mut LogWriter,
    ) -> Result<Termination, RunnerError> {
        let mut termination = self.termination_of(invocation.task, response, ending);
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
        termination.duration = status::execution_time(result);
        Ok(termination)
    }

    fn termination_of(
        &self,
        task: &Task,
        response: &api::ExecuteResponse,
        ending: Ending,
    ) -> Termination {
        let message = self.connection.redacted(status::message_of(response));
        let ended = format!("the server ended it ({:?}): {message}", status::code_of(response));
        Termination::abnormal(match ending {
            Ending::Exited => {
                let exit_code = response.result.as_ref().map(|result| result.exit_code);
                return Termination { exit_code, ..Termination::default() };
            }
            Ending::TimedOut if task.options.timeout.is_some() => AbnormalEnd::TimedOut,
            Ending::TimedOut => AbnormalEnd::Broken(format!(
                "{ended}; a task without a `timeout` has the server's default"
            )),
            Ending::LacksBlobs => AbnormalEnd::NotStarted(
                "the server does not keep the blobs that it was sent".into(),
            ),
            Ending::Lost | Ending::Failed => {
                AbnormalEnd::Broken(refused_timeout(task, &message).unwrap_or(ended))
            }
        })
    }
}

/// The failure to report, if the server's `message` is about the task's `timeout`.
fn refused_timeout(task: &Task, message: &str) -> Option<String> {
    let timeout = Span(task.options.timeout.filter(|_| status::refuses_timeout(message))?);
    Some(format!(
        "the server refuses its `timeout` of {timeout}: {message}; lower that, or give the task `local = true`"
    ))
}
