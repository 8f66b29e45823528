//! Has the server execute a REAPI action. `Execute` is repeated only for an idempotent task. Once
//! the operation has a name, it is waited for across broken connections and across runs.

use std::io;
use std::time::{Duration, Instant};

use bazel_remote_apis::build::bazel::remote::execution::v2 as api;
use bazel_remote_apis::build::bazel::remote::execution::v2::action_cache_client::ActionCacheClient;
use bazel_remote_apis::build::bazel::remote::execution::v2::execution_client::ExecutionClient;
use bazel_remote_apis::google::longrunning::operations_client::OperationsClient;
use bazel_remote_apis::google::longrunning::{CancelOperationRequest, Operation, operation};
use bazel_remote_apis::google::rpc;
use prost::Message;
use tonic::transport::Channel;
use tonic::{Code, Status, Streaming};

use super::cas::digest_of;
use super::connection::{
    CALL_TIMEOUT, Connection, MAX_OUTAGE, MAX_RESPONSE_BYTES, is_transient, with_timeout,
};
use crate::digest::Blob;
use crate::graph::{OnInterrupt, Span};
use crate::runner::error::RunnerError;
use crate::runner::invocation::Invocation;
use crate::runner::termination::{AbnormalEnd, Termination};
use crate::runs::{JobHandle, Ticket};

const CANCEL_TIMEOUT: Duration = Duration::from_secs(5);

/// How long the server's cache is polled for a job that an earlier run may or may not have submitted.
const RESULT_TIMEOUT: Duration = Duration::from_secs(5);

/// What came of executing a REAPI action, before anything is downloaded.
pub enum Outcome {
    Response(Box<api::ExecuteResponse>),
    /// The server rejected the request, and started no operation.
    Refused(Status),
    /// There is nothing to download, as when the job was interrupted or is lost.
    NoResponse(Termination),
}

impl Outcome {
    pub fn abnormal(end: AbnormalEnd) -> Self {
        Self::NoResponse(Termination::abnormal(end))
    }

    fn lost(cause: &str) -> Self {
        Self::abnormal(AbnormalEnd::Lost { cause: cause.into(), may_have_run: true })
    }

    fn failed(code: Code, message: String) -> Self {
        let status = Some(rpc::Status { code: code as i32, message, details: Vec::new() });
        Self::Response(Box::new(api::ExecuteResponse { status, ..Default::default() }))
    }

    fn of_finished(operation: Operation) -> Self {
        match operation.result {
            Some(operation::Result::Response(any)) => {
                match api::ExecuteResponse::decode(&any.value[..]) {
                    Ok(response) => Self::Response(Box::new(response)),
                    Err(error) => Self::failed(Code::Internal, error.to_string()),
                }
            }
            // The API forbids this, but servers use it for an operation that was cancelled.
            Some(operation::Result::Error(status)) => {
                Self::failed(status.code.into(), status.message)
            }
            None => Self::failed(Code::Internal, "the operation has no result".into()),
        }
    }

    /// Whether the command did not start because the server lacks one of its blobs. A response has
    /// `FailedPrecondition` also for errors after the command has run, so its details decide.
    pub fn lacks_blobs(&self) -> bool {
        let names_missing = |detail: &[u8]| memchr::memmem::find(detail, b"MISSING").is_some();
        match self {
            Self::Refused(status) => status.code() == Code::FailedPrecondition,
            Self::Response(response) => response.status.as_ref().is_some_and(|status| {
                Code::from(status.code) == Code::FailedPrecondition
                    && status.details.iter().any(|detail| names_missing(&detail.value))
            }),
            Self::NoResponse(_) => false,
        }
    }
}

pub fn status_code(response: &api::ExecuteResponse) -> Code {
    response.status.as_ref().map_or(Code::Ok, |status| Code::from(status.code))
}

/// A job's ticket is its REAPI action's digest. With that, the server's cache can be asked about a
/// job whose operation has no name yet.
pub fn ticket_of(action: Blob) -> io::Result<Ticket> {
    Ticket::try_from(format!("{}-{}", action.digest, action.size)).map_err(io::Error::other)
}

fn action_digest_of(handle: &JobHandle) -> Option<api::Digest> {
    let (digest, size) = handle.ticket.as_str().split_once('-')?;
    Some(digest_of(Blob { digest: digest.parse().ok()?, size: size.parse().ok()? }))
}

/// The execution of one invocation's REAPI action.
pub struct Execution<'a> {
    connection: &'a Connection,
    invocation: &'a Invocation<'a>,
}

/// An open stream of an operation's states.
struct Updates {
    latest: Operation,
    stream: Streaming<Operation>,
}

/// What is known of an operation across the streams that are opened for it.
struct Progress {
    last_heard: Instant,
    /// An earlier run started the operation, and this run has not seen it unfinished.
    is_unconfirmed: bool,
}

impl Updates {
    /// Waits for the first state. That has no timeout, because some servers say nothing until one
    /// of their workers is free.
    async fn start(mut stream: Streaming<Operation>) -> Result<Self, Status> {
        let latest = stream.message().await?.ok_or_else(stream_closed)?;
        Ok(Self { latest, stream })
    }

    async fn until_done(mut self, progress: &mut Progress) -> Result<Operation, Status> {
        while !self.latest.done {
            let next = self.stream.message().await;
            progress.last_heard = Instant::now();
            progress.is_unconfirmed = false;
            self.latest = next?.ok_or_else(stream_closed)?;
        }
        Ok(self.latest)
    }
}

fn stream_closed() -> Status {
    Status::unavailable("it closed the stream")
}

/// Whether the server says that it has no operation of that name.
fn is_unknown_operation(status: &Status) -> bool {
    matches!(status.code(), Code::NotFound | Code::InvalidArgument)
}

impl<'a> Execution<'a> {
    pub fn new(connection: &'a Connection, invocation: &'a Invocation<'a>) -> Self {
        Self { connection, invocation }
    }

    fn client(&self) -> ExecutionClient<Channel> {
        ExecutionClient::new(self.connection.channel.clone())
            .max_decoding_message_size(MAX_RESPONSE_BYTES)
    }

    /// Starts the operation, records its name in `handle`, and waits for it.
    pub fn execute(&self, handle: &mut JobHandle) -> Result<Outcome, RunnerError> {
        let Self { connection, invocation } = *self;
        let request = api::ExecuteRequest {
            instance_name: connection.instance.clone(),
            action_digest: action_digest_of(handle),
            ..Default::default()
        };
        let send = async || {
            let request = connection.request(request.clone());
            let response = with_timeout(CALL_TIMEOUT, self.client().execute(request)).await?;
            Updates::start(response.into_inner()).await
        };
        // A mere request to stop does not end this call: cancelling the job takes its name.
        let is_cancelled = || invocation.stop.is_killing() || invocation.stop.is_abandoning();
        let sent = if invocation.task.options.idempotent {
            connection.retry(is_cancelled, send)?
        } else {
            connection.block_on(is_cancelled, send()).ok_or(RunnerError::Interrupted)?
        };
        match sent {
            Ok(updates) => {
                handle.id = Some(updates.latest.name.clone()).filter(|name| !name.is_empty());
                (invocation.record_job)(handle)?;
                self.wait(handle, Some(updates))
            }
            Err(status) => match status.code() {
                Code::InvalidArgument
                | Code::FailedPrecondition
                | Code::PermissionDenied
                | Code::Unauthenticated => Ok(Outcome::Refused(status)),
                _ => Err(connection.error(&status)),
            },
        }
    }

    /// Waits for an earlier run's job.
    pub fn reattach(&self, handle: &JobHandle) -> Result<Outcome, RunnerError> {
        self.connection.capabilities(self.invocation.stop)?;
        if handle.id.is_some() {
            return self.wait(handle, None);
        }
        // The earlier run died before it knew the operation's name. The API has no way to find an
        // operation by its REAPI action, so only the result can be asked for.
        let began = Instant::now();
        while began.elapsed() < RESULT_TIMEOUT {
            if let Some(outcome) = self.cached_outcome(handle)? {
                return Ok(outcome);
            }
            std::thread::sleep(RESULT_TIMEOUT / 25);
        }
        if !self.invocation.task.options.idempotent {
            let cause = "the server has no result of its action, and cannot say whether it ran";
            return Ok(Outcome::lost(cause));
        }
        // If the same REAPI action is still executing, most servers join that execution.
        let outcome = self.execute(&mut handle.clone())?;
        if outcome.lacks_blobs() {
            return Ok(Outcome::lost("the server no longer has its action"));
        }
        Ok(outcome)
    }

    /// Waits for the operation, and cancels it if the run stops. `updates` is the stream that
    /// `Execute` opened, and `None` for an earlier run's job.
    fn wait(&self, handle: &JobHandle, updates: Option<Updates>) -> Result<Outcome, RunnerError> {
        let stop = self.invocation.stop;
        let may_finish = self.invocation.task.options.on_interrupt == OnInterrupt::Finish;
        let is_cancelled =
            || stop.is_killing() || stop.is_abandoning() || (stop.is_requested() && !may_finish);
        let mut progress =
            Progress { last_heard: Instant::now(), is_unconfirmed: updates.is_none() };
        let finished = self.wait_across_outages(handle, updates, &mut progress);
        let Some(finished) = self.connection.block_on(is_cancelled, finished) else {
            if stop.is_abandoning() || cancel(self.connection, handle).is_err() {
                return Ok(Outcome::NoResponse(Termination::detached(AbnormalEnd::Interrupted)));
            }
            return Ok(Outcome::abnormal(AbnormalEnd::Interrupted));
        };
        match finished {
            Ok(operation) => {
                let outcome = Outcome::of_finished(operation);
                if let Outcome::Response(response) = &outcome
                    && progress.is_unconfirmed
                    && status_code(response) == Code::Cancelled
                {
                    return Ok(Outcome::lost("its operation was cancelled"));
                }
                Ok(outcome)
            }
            Err(status) if is_unknown_operation(&status) => {
                let cause = "the server no longer knows its operation";
                Ok(match self.cached_outcome(handle)? {
                    Some(outcome) => outcome,
                    None if progress.is_unconfirmed => Outcome::lost(cause),
                    None => Outcome::abnormal(AbnormalEnd::Broken(cause.into())),
                })
            }
            Err(status) => Err(self.connection.error(&status)),
        }
    }

    /// Returns the finished operation. Whenever its stream breaks, a new one is opened.
    async fn wait_across_outages(
        &self,
        handle: &JobHandle,
        mut open: Option<Updates>,
        progress: &mut Progress,
    ) -> Result<Operation, Status> {
        loop {
            let updates = match open.take() {
                Some(updates) => Ok(updates),
                None => self.reopen(handle).await,
            };
            let status = match updates {
                Ok(updates) => match updates.until_done(progress).await {
                    Ok(operation) => return Ok(operation),
                    Err(status) => status,
                },
                Err(status) => status,
            };
            if !is_transient(&status) || progress.last_heard.elapsed() >= MAX_OUTAGE {
                return Err(status);
            }
            let limit = Span(MAX_OUTAGE);
            (self.invocation.notify)(format!(
                "the executor does not answer; weaver waits up to {limit}"
            ));
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    }

    async fn reopen(&self, handle: &JobHandle) -> Result<Updates, Status> {
        let name = handle.id.clone().unwrap_or_default();
        let request = self.connection.request(api::WaitExecutionRequest { name });
        let response = self.client().wait_execution(request).await?;
        Updates::start(response.into_inner()).await
    }

    /// Asks the server's cache for the REAPI action's result; `None` on a cache miss.
    fn cached_outcome(&self, handle: &JobHandle) -> Result<Option<Outcome>, RunnerError> {
        let connection = self.connection;
        let get_result = async || {
            let request = connection.request(api::GetActionResultRequest {
                instance_name: connection.instance.clone(),
                action_digest: action_digest_of(handle),
                ..Default::default()
            });
            let mut client = ActionCacheClient::new(connection.channel.clone())
                .max_decoding_message_size(MAX_RESPONSE_BYTES);
            with_timeout(CALL_TIMEOUT, client.get_action_result(request)).await
        };
        match connection.retry(|| self.invocation.stop.is_requested(), get_result)? {
            Ok(result) => {
                let result = Some(result.into_inner());
                let response = api::ExecuteResponse { result, ..Default::default() };
                Ok(Some(Outcome::Response(Box::new(response))))
            }
            Err(status) if matches!(status.code(), Code::NotFound | Code::Unimplemented) => {
                Ok(None)
            }
            Err(status) => Err(connection.error(&status)),
        }
    }
}

/// Cancels the job's operation, if it has a name and the server still knows it.
pub fn cancel(connection: &Connection, handle: &JobHandle) -> Result<(), RunnerError> {
    let Some(name) = handle.id.clone() else { return Ok(()) };
    let mut client = OperationsClient::new(connection.channel.clone());
    let request = connection.request(CancelOperationRequest { name });
    let call = with_timeout(CANCEL_TIMEOUT, client.cancel_operation(request));
    match connection.block_on(|| false, call) {
        Some(Err(status)) if !is_unknown_operation(&status) => Err(connection.error(&status)),
        _ => Ok(()),
    }
}
