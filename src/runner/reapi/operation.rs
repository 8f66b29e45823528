//! An action's execution on the server. `Execute` is sent again only where that is harmless; once the
//! operation has a name it is waited for, across broken connections and across runs.

use std::io;
use std::time::{Duration, Instant};

use bazel_remote_apis::google::longrunning::operations_client::OperationsClient;
use bazel_remote_apis::google::longrunning::{CancelOperationRequest, Operation, operation};
use prost::Message;
use tonic::transport::Channel;
use tonic::{Code, Status, Streaming};

use super::api::{self, execution_client::ExecutionClient};
use super::cas::digest_of;
use super::connection::{
    Connection, LARGEST_ANSWER, OUTAGE, SILENCE, in_time, interrupted, may_pass,
};
use crate::cache::Blob;
use crate::graph::{OnInterrupt, Span};
use crate::runner::{Cut, Ended, Job};
use crate::runs::{Handle, Ticket};

const TIME_TO_CANCEL: Duration = Duration::from_secs(5);

/// How long the result of an action is waited for, if it may or may not have been submitted.
const TIME_FOR_A_RESULT: Duration = Duration::from_secs(5);

pub enum Answer {
    Response(Box<api::ExecuteResponse>),
    /// No operation came of the request.
    Refused(Status),
    Cut(Ended),
}

impl Answer {
    /// Whether the command did not start, because the server lacks one of its blobs. The same code is
    /// also given for faults that are found after the command has run.
    pub fn lacks_blobs(&self) -> bool {
        let names_one = |details: &[u8]| memchr::memmem::find(details, b"MISSING").is_some();
        match self {
            Self::Refused(status) => status.code() == Code::FailedPrecondition,
            Self::Response(response) => response.status.as_ref().is_some_and(|status| {
                Code::from(status.code) == Code::FailedPrecondition
                    && status.details.iter().any(|it| names_one(&it.value))
            }),
            Self::Cut(_) => false,
        }
    }
}

/// The action's digest, by which the server's cache can be asked about a job that has no name yet.
pub fn ticket_of(action: Blob) -> io::Result<Ticket> {
    Ticket::try_from(format!("{}-{}", action.digest, action.size)).map_err(io::Error::other)
}

fn action_of(handle: &Handle) -> Option<api::Digest> {
    let (digest, size) = handle.ticket.as_str().split_once('-')?;
    Some(digest_of(Blob { digest: digest.parse().ok()?, size: size.parse().ok()? }))
}

fn failure(status: &Status) -> Answer {
    let (code, message) = (status.code() as i32, status.message().to_owned());
    let status =
        Some(bazel_remote_apis::google::rpc::Status { code, message, details: Vec::new() });
    Answer::Response(Box::new(api::ExecuteResponse { status, ..Default::default() }))
}

impl Connection {
    fn execution(&self) -> ExecutionClient<Channel> {
        ExecutionClient::new(self.channel.clone()).max_decoding_message_size(LARGEST_ANSWER)
    }

    pub fn execute(&self, job: &Job, handle: &mut Handle) -> io::Result<Answer> {
        let (instance_name, action_digest) = (self.instance.clone(), action_of(handle));
        let request = api::ExecuteRequest { instance_name, action_digest, ..Default::default() };
        let send = async || {
            let mut updates =
                in_time(SILENCE, self.execution().execute(self.request(request.clone())))
                    .await?
                    .into_inner();
            // Some servers say nothing until a worker is free.
            let first =
                updates.message().await?.ok_or(Status::unavailable("it closed the stream"))?;
            Ok((first, updates))
        };
        // A task that is told to stop now still needs its name, to be cancelled by.
        let is_called_off = || job.stop.is_killing() || job.stop.is_abandoning();
        let sent = match job.task.options.idempotent {
            true => self.call(is_called_off, send)?,
            false => self.until(is_called_off, send()).ok_or_else(interrupted)?,
        };
        match sent {
            Ok((first, updates)) => {
                handle.id = Some(first.name.clone()).filter(|name| !name.is_empty());
                (job.record)(handle)?;
                self.follow(job, handle, Some((first, updates)))
            }
            Err(status)
                if matches!(
                    status.code(),
                    Code::InvalidArgument
                        | Code::FailedPrecondition
                        | Code::PermissionDenied
                        | Code::Unauthenticated
                ) =>
            {
                Ok(Answer::Refused(status))
            }
            Err(status) => Err(self.fault(&status)),
        }
    }

    pub fn reattach(&self, job: &Job, handle: &Handle) -> io::Result<Answer> {
        self.greet(job.stop)?;
        if handle.id.is_some() {
            return self.follow(job, handle, None);
        }
        // The API has no way to find an operation by its action. Only its result can be asked for.
        let began = Instant::now();
        while began.elapsed() < TIME_FOR_A_RESULT {
            if let Some(answer) = self.look_up(job, handle)? {
                return Ok(answer);
            }
            std::thread::sleep(TIME_FOR_A_RESULT / 25);
        }
        if !job.task.options.idempotent {
            return Ok(lost(
                "the server has no result of its action, and cannot say whether it ran",
            ));
        }
        // Most servers join an execution of the same action that is under way.
        Ok(match self.execute(job, &mut handle.clone())? {
            answer if answer.lacks_blobs() => lost("the server no longer has its action"),
            answer => answer,
        })
    }

    fn follow(
        &self,
        job: &Job,
        handle: &Handle,
        mut open: Option<(Operation, Streaming<Operation>)>,
    ) -> io::Result<Answer> {
        let (stop, may_finish) = (job.stop, job.task.options.on_interrupt == OnInterrupt::Finish);
        let is_called_off = || {
            stop.is_killing() || stop.is_abandoning() || (stop.signal().is_some() && !may_finish)
        };
        // It may have ended before anyone was waiting for it.
        let mut at_once = open.is_none();
        let wait = async {
            let mut heard = Instant::now();
            loop {
                let mut updates = async || {
                    let (mut latest, mut updates) = match open.take() {
                        Some((first, updates)) => (Some(first), updates),
                        None => {
                            let request = api::WaitExecutionRequest {
                                name: handle.id.clone().unwrap_or_default(),
                            };
                            let mut updates = self
                                .execution()
                                .wait_execution(self.request(request))
                                .await?
                                .into_inner();
                            (updates.message().await?, updates)
                        }
                    };
                    while latest.as_ref().is_some_and(|operation| !operation.done) {
                        let next = updates.message().await;
                        (heard, at_once) = (Instant::now(), false);
                        latest = next?;
                    }
                    latest.ok_or(Status::unavailable("it closed the stream"))
                };
                match updates().await {
                    Err(status) if may_pass(&status) && heard.elapsed() < OUTAGE => {
                        (job.say)(format!(
                            "the executor does not answer; weaver waits up to {}",
                            Span(OUTAGE)
                        ));
                        tokio::time::sleep(Duration::from_secs(1)).await
                    }
                    result => return result,
                }
            }
        };
        let gone = |cause: &str, at_once| {
            if at_once { lost(cause) } else { Answer::Cut(Ended::cut(Cut::Broken(cause.into()))) }
        };
        match self.until(is_called_off, wait) {
            None => {
                let is_left = stop.is_abandoning() || self.cancel(handle).is_err();
                Ok(Answer::Cut(Ended { is_left, ..Ended::cut(Cut::Interrupted) }))
            }
            Some(Ok(operation)) => Ok(match answer_of(operation) {
                Answer::Response(it) if at_once && super::code_of(&it) == Code::Cancelled => {
                    lost("its operation was cancelled")
                }
                answer => answer,
            }),
            Some(Err(status))
                if matches!(status.code(), Code::NotFound | Code::InvalidArgument) =>
            {
                Ok(self
                    .look_up(job, handle)?
                    .unwrap_or(gone("the server no longer knows its operation", at_once)))
            }
            Some(Err(status)) => Err(self.fault(&status)),
        }
    }

    /// Asks the server's cache for the action's result.
    fn look_up(&self, job: &Job, handle: &Handle) -> io::Result<Option<Answer>> {
        let ask = async || {
            let (instance_name, action_digest) = (self.instance.clone(), action_of(handle));
            let request =
                api::GetActionResultRequest { instance_name, action_digest, ..Default::default() };
            let client = api::action_cache_client::ActionCacheClient::new(self.channel.clone());
            in_time(
                SILENCE,
                client
                    .max_decoding_message_size(LARGEST_ANSWER)
                    .get_action_result(self.request(request)),
            )
            .await
        };
        match self.call(|| job.stop.signal().is_some(), ask)? {
            Ok(result) => Ok(Some(Answer::Response(Box::new(api::ExecuteResponse {
                result: Some(result.into_inner()),
                ..Default::default()
            })))),
            Err(status) if matches!(status.code(), Code::NotFound | Code::Unimplemented) => {
                Ok(None)
            }
            Err(status) => Err(self.fault(&status)),
        }
    }

    pub fn cancel(&self, handle: &Handle) -> io::Result<()> {
        let Some(name) = handle.id.clone() else { return Ok(()) };
        let mut client = OperationsClient::new(self.channel.clone());
        let cancel = in_time(
            TIME_TO_CANCEL,
            client.cancel_operation(self.request(CancelOperationRequest { name })),
        );
        match self.until(|| false, cancel) {
            Some(Err(status))
                if !matches!(status.code(), Code::NotFound | Code::InvalidArgument) =>
            {
                Err(self.fault(&status))
            }
            _ => Ok(()),
        }
    }
}

fn lost(cause: &str) -> Answer {
    Answer::Cut(Ended::cut(Cut::Lost { cause: cause.into(), may_have_run: true }))
}

fn answer_of(operation: Operation) -> Answer {
    match operation.result {
        Some(operation::Result::Response(any)) => {
            match api::ExecuteResponse::decode(&any.value[..]) {
                Ok(response) => Answer::Response(Box::new(response)),
                Err(error) => failure(&Status::internal(error.to_string())),
            }
        }
        // The API forbids this, and servers use it for an operation that was cancelled.
        Some(operation::Result::Error(status)) => {
            failure(&Status::new(status.code.into(), status.message))
        }
        None => failure(&Status::internal("the operation has no result")),
    }
}
