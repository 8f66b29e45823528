//! Runs tasks through the Bazel Remote Execution API. Every attempt is an action of its own, so the
//! server's cache answers for one only when a later run asks what became of that very attempt.

mod action;
mod cas;
mod connection;
mod operation;
mod outputs;

use std::io;

use bazel_remote_apis::build::bazel::remote::execution::v2 as api;
use tonic::Code;

use self::connection::Connection;
use self::operation::Answer;
use super::{Cut, Ended, Header, Job, Runner, Stop};
use crate::fingerprint::Environment;
use crate::graph::{Graph, Input, Output, Task, is_outside};
use crate::runs::{Executor, Handle, LogWriter, Workspace};

pub struct Reapi {
    connection: Connection,
    environment: Environment,
    workspace: Workspace,
}

impl Runner for Reapi {
    fn run(&self, job: &Job, log: &mut LogWriter) -> io::Result<Ended> {
        let answer = match job.earlier {
            Some(handle) => {
                (job.record)(handle).and_then(|()| self.connection.reattach(job, handle))
            }
            None => self.submit(job),
        };
        let ended = answer.and_then(|answer| match answer {
            Answer::Refused(status) => {
                Ok(Ended::cut(Cut::NotStarted(self.connection.fault(&status).to_string())))
            }
            _ if answer.lacks_blobs() => Ok(Ended::cut(Cut::NotStarted(
                "the server does not keep the blobs that it was sent".into(),
            ))),
            Answer::Response(response) => self.conclude(job, *response, log),
            Answer::Cut(ended) => Ok(ended),
        });
        match ended {
            // Whatever has been recorded may be running, or may have ended well.
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {
                Ok(Ended { is_left: true, ..Ended::cut(Cut::Interrupted) })
            }
            ended => ended,
        }
    }

    fn objection(&self, graph: &Graph, task: &Task) -> Option<String> {
        let (paths, options) = (&graph.paths, &task.options);
        let is_foreign = |input: &&Input| is_outside(&input.declaration(paths));
        let is_at_top =
            |output: &Output| matches!(output, Output::Glob(glob) if glob.base() == ".");
        if let Some(input) = task.inputs.iter().find(is_foreign) {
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

    fn cancel(&self, handle: &Handle, _: &Stop) -> io::Result<()> {
        self.connection.cancel(handle)
    }
}

impl Reapi {
    pub fn new(workspace: &Workspace, executor: &Executor, headers: &[Header]) -> io::Result<Self> {
        let (connection, environment) =
            (Connection::new(executor, headers)?, Environment::of_caller());
        Ok(Self { connection, environment, workspace: workspace.clone() })
    }

    fn submit(&self, job: &Job) -> io::Result<Answer> {
        let (action, contents) = match action::build(job)? {
            Ok(built) => built,
            Err(objection) => return Ok(Answer::Cut(Ended::cut(Cut::Declined(objection)))),
        };
        let mut handle = Handle::from(operation::ticket_of(action)?);
        let mut is_first_try = true;
        loop {
            if let Err(cause) = self.connection.upload(&contents, job.stop)? {
                return Ok(Answer::Cut(Ended::cut(Cut::NotStarted(cause))));
            }
            handle.id = None;
            (job.record)(&handle)?;
            // The server may have evicted an input between the upload and the start.
            match self.connection.execute(job, &mut handle)? {
                answer if answer.lacks_blobs() && std::mem::take(&mut is_first_try) => {}
                answer => return Ok(answer),
            }
        }
    }

    /// The status comes first: some servers give a cancelled action the exit code 0.
    fn conclude(
        &self,
        job: &Job,
        response: api::ExecuteResponse,
        log: &mut LogWriter,
    ) -> io::Result<Ended> {
        let (code, result) = (code_of(&response), response.result.as_ref());
        let said = self.connection.redacted(response.status.as_ref().map_or("", |it| &it.message));
        let mut ended = match (code, result) {
            (Code::Ok, Some(result)) => {
                Ended { exit_code: Some(result.exit_code), ..Ended::default() }
            }
            (Code::DeadlineExceeded, _) if job.task.options.timeout.is_some() => {
                Ended::cut(Cut::TimedOut)
            }
            _ => Ended::cut(Cut::Broken(format!("the server ended it ({code:?}): {said}"))),
        };
        let Some(result) = result else { return Ok(ended) };
        let download =
            outputs::Download { connection: &self.connection, job, scratch: self.workspace.tmp() };
        let taken = match download.streams(result, &mut ended, log)? {
            Ok(()) if ended.succeeded() => download.outputs(result)?,
            taken => taken,
        };
        if let (Err(cause), true) = (taken, ended.succeeded()) {
            // The outputs of a job that ended long ago may have been evicted since.
            ended.cut = Some(if job.earlier.is_some() {
                Cut::Lost { cause, may_have_run: true }
            } else {
                Cut::Broken(cause)
            });
        }
        ended.duration = result.execution_metadata.as_ref().and_then(|times| {
            let (from, to) = (
                times.execution_start_timestamp.as_ref()?,
                times.execution_completed_timestamp.as_ref()?,
            );
            let seconds = (to.seconds as f64 - from.seconds as f64)
                + (f64::from(to.nanos) - f64::from(from.nanos)) / 1e9;
            std::time::Duration::try_from_secs_f64(seconds).ok()
        });
        Ok(ended)
    }
}

fn code_of(response: &api::ExecuteResponse) -> Code {
    response.status.as_ref().map_or(Code::Ok, |status| Code::from(status.code))
}
