//! Has the server execute a REAPI action, or reattaches to an earlier run's. For a task that is not
//! idempotent, `Execute` is repeated only if it has certainly started nothing.

use std::io;
use std::time::{Duration, Instant};

use bazel_remote_apis::build::bazel::remote::execution::v2 as api;
use tonic::Status;

use super::cas::digest_of;
use super::connection::{Connection, SHA256, TIMEOUTS, with_timeout};
use super::operation::{Finished, Operation, Updates, execution_client};
use super::status::{self, Class, Ending, class_of};
use crate::digest::Blob;
use crate::graph::OnInterrupt;
use crate::remote::Retries;
use crate::runner::error::RunnerError;
use crate::runner::invocation::Invocation;
use crate::runner::termination::{AbnormalEnd, Termination};
use crate::runs::{JobHandle, Ticket};

/// How long the server's cache is polled for a job that may or may not have been submitted.
const RESULT_TIMEOUT: Duration = Duration::from_secs(5);

/// The least time that the server has to accept an `Execute`. To repeat one may run the command twice.
const EXECUTE_TIMEOUT: Duration = Duration::from_secs(15);

/// The same for a task that is not idempotent, whose `Execute` cannot be repeated then.
const ONLY_EXECUTE_TIMEOUT: Duration = Duration::from_secs(60);

/// What came of executing a REAPI action, before anything is downloaded.
pub enum Outcome {
    Response(Box<api::ExecuteResponse>, Ending),
    /// The server rejected the request, and started no operation.
    Refused(Status),
    /// The server dropped the action, for this cause. It may have run.
    Lost(String),
    /// There is nothing to download, as when the job was interrupted.
    NoResponse(Termination),
}

impl Outcome {
    pub fn abnormal(end: AbnormalEnd) -> Self {
        Self::NoResponse(Termination::abnormal(end))
    }

    /// Whether the command did not start, and may once its blobs have been uploaded again.
    pub fn lacks_blobs(&self) -> bool {
        match self {
            Self::Refused(status) => status::may_lack_blobs(status),
            Self::Response(_, ending) => *ending == Ending::LacksBlobs,
            Self::Lost(_) | Self::NoResponse(_) => false,
        }
    }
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

fn operation_of<'a>(connection: &'a Connection, handle: &'a JobHandle) -> Operation<'a> {
    let name = handle.id.as_deref().unwrap_or_default();
    Operation { connection, action: action_digest_of(handle), name }
}

/// The execution of one invocation's REAPI action.
pub struct Execution<'a> {
    pub connection: &'a Connection,
    pub invocation: &'a Invocation<'a>,
}

/// How an `Execute` was answered.
enum Sent {
    Accepted(Box<Updates>),
    /// The answer has not come, but the action's result is in the server's cache already.
    Finished(Box<api::ExecuteResponse>),
    Failed(Status),
    /// The run is stopping, and no try was under way.
    Withdrawn,
}

impl Execution<'_> {
    /// Starts the operation, records its name in `handle`, and waits for it.
    pub fn execute(&self, handle: &mut JobHandle) -> Result<Outcome, RunnerError> {
        let Self { connection, invocation } = *self;
        // A mere request to stop does not end a try: cancelling the job takes its name.
        let is_cancelled = || invocation.stop.is_killing() || invocation.stop.is_abandoning();
        let status = match connection.block_on(is_cancelled, self.send(handle))?? {
            Sent::Accepted(updates) => {
                handle.id = updates.name();
                (invocation.record_job)(handle)?;
                return self.wait(handle, Some(*updates));
            }
            Sent::Finished(response) => return Ok(self.outcome_of_cached(*response)),
            Sent::Withdrawn => return Ok(Outcome::abnormal(AbnormalEnd::Withdrawn)),
            Sent::Failed(status) => status,
        };
        let error = connection.error(&status);
        let started_nothing = status::started_nothing(&status);
        if !started_nothing && !invocation.task.options.idempotent {
            return self.poll_cache(handle)?.ok_or_else(|| {
                RunnerError::Executor(format!(
                    "{error}; it may have started `{}` all the same, which is not idempotent and so is not sent again",
                    invocation.task.name
                ))
            });
        }
        if class_of(status.code()) != Class::Retry && !status::is_unimplemented(&status) {
            Ok(Outcome::Refused(status))
        } else if started_nothing {
            Ok(Outcome::abnormal(AbnormalEnd::NotAccepted(error.to_string())))
        } else {
            Err(error)
        }
    }

    /// The error is for a server that has gone away while a try was under way.
    async fn send(&self, handle: &JobHandle) -> Result<Sent, RunnerError> {
        let connection = self.connection;
        let is_idempotent = self.invocation.task.options.idempotent;
        let request = api::ExecuteRequest {
            instance_name: connection.instance.clone(),
            action_digest: action_digest_of(handle),
            digest_function: SHA256,
            ..Default::default()
        };
        // Only an `Err` may be retried.
        let try_once = async |retries: &mut Retries| {
            if self.invocation.stop.is_requested() {
                return Ok(Sent::Withdrawn);
            }
            let least = if is_idempotent { EXECUTE_TIMEOUT } else { ONLY_EXECUTE_TIMEOUT };
            let mut client = execution_client(connection);
            let call = client.execute(connection.request(request.clone()));
            let started = match with_timeout(retries.stall_limit().max(least), call).await {
                Ok(response) => Updates::start(response.into_inner()).await,
                Err(status) => Err(status),
            };
            match started {
                Err(status) if is_idempotent || status::started_nothing(&status) => Err(status),
                Err(status) => Ok(Sent::Failed(status)),
                Ok(updates) => Ok(Sent::Accepted(Box::new(updates))),
            }
        };
        let operation = operation_of(connection, handle);
        tokio::select! {
            biased;
            sent = connection.retry(TIMEOUTS, try_once) => Ok(sent.unwrap_or_else(Sent::Failed)),
            response = operation.ask_until_finished() => match response {
                Ok(response) => Ok(Sent::Finished(Box::new(response))),
                Err(status) => Err(connection.error(&status)),
            },
        }
    }

    /// Waits for an earlier run's job.
    pub fn reattach(&self, handle: &JobHandle) -> Result<Outcome, RunnerError> {
        self.connection.capabilities(self.invocation.stop)?;
        if handle.id.is_some() {
            return self.wait(handle, None);
        }
        // The earlier run died before it knew the operation's name.
        if let Some(outcome) = self.poll_cache(handle)? {
            return Ok(outcome);
        }
        if !self.invocation.task.options.idempotent {
            let cause = "the server has no result of its action, and cannot say whether it ran";
            return Ok(Outcome::Lost(cause.into()));
        }
        // If the same REAPI action is still executing, most servers join that execution.
        let outcome = self.execute(&mut handle.clone())?;
        if outcome.lacks_blobs() {
            return Ok(Outcome::Lost("the server no longer has its action".into()));
        }
        Ok(outcome)
    }

    /// The API has no way to find an operation by its REAPI action, so without the operation's name only
    /// the result can be asked for.
    fn poll_cache(&self, handle: &JobHandle) -> Result<Option<Outcome>, RunnerError> {
        let operation = operation_of(self.connection, handle);
        let poll = async {
            let began = Instant::now();
            loop {
                match operation.cached_response().await {
                    Ok(None) if began.elapsed() < RESULT_TIMEOUT => {}
                    answer => return answer,
                }
                tokio::time::sleep(RESULT_TIMEOUT / 25).await;
            }
        };
        let response = self.connection.block_on(|| self.invocation.stop.is_requested(), poll)?;
        let response = response.map_err(|status| self.connection.error(&status))?;
        Ok(response.map(|response| self.outcome_of_cached(response)))
    }

    /// Waits for the operation, and cancels it if the run stops. `updates` is the stream that
    /// `Execute` opened, and `None` for an earlier run's job.
    fn wait(&self, handle: &JobHandle, updates: Option<Updates>) -> Result<Outcome, RunnerError> {
        let Self { connection, invocation } = *self;
        let stop = invocation.stop;
        let may_finish = invocation.task.options.on_interrupt == OnInterrupt::Finish;
        let is_cancelled =
            || stop.is_killing() || stop.is_abandoning() || (stop.is_requested() && !may_finish);
        let operation = operation_of(connection, handle);
        match connection.block_on(is_cancelled, operation.follow(updates, invocation.notify)) {
            Ok(Ok(Some(finished))) => Ok(self.outcome_of(finished)),
            Ok(Ok(None)) => Ok(Outcome::Lost("the server no longer knows its operation".into())),
            Ok(Err(status)) => Err(connection.error(&status)),
            Err(_) => Ok(Outcome::NoResponse(self.interrupt(&operation))),
        }
    }

    fn interrupt(&self, operation: &Operation) -> Termination {
        if self.invocation.stop.is_abandoning() {
            return Termination::detached(AbnormalEnd::Interrupted);
        }
        match operation.cancel() {
            Ok(()) => {}
            // No later run could cancel it either, so the job is forgotten.
            Err(status) if status::is_unimplemented(&status) => {
                (self.invocation.notify)(why_not_cancelled(self.connection, &status));
            }
            Err(_) => return Termination::detached(AbnormalEnd::Interrupted),
        }
        Termination::abnormal(AbnormalEnd::Interrupted)
    }

    fn outcome_of_cached(&self, response: api::ExecuteResponse) -> Outcome {
        self.outcome_of(Finished { response, was_watched: false })
    }

    fn outcome_of(&self, Finished { response, was_watched }: Finished) -> Outcome {
        match status::ending_of(&response, was_watched, self.invocation.task.options.timeout) {
            Ending::Lost => Outcome::Lost(format!(
                "the server dropped its operation ({:?}): {}",
                status::code_of(&response),
                self.connection.redacted(status::message_of(&response))
            )),
            ending => Outcome::Response(Box::new(response), ending),
        }
    }
}

/// Cancels an earlier run's job. The error says why that failed.
pub fn cancel(connection: &Connection, handle: &JobHandle) -> Result<(), String> {
    let cancelled = operation_of(connection, handle).cancel();
    cancelled.map_err(|status| why_not_cancelled(connection, &status))
}

fn why_not_cancelled(connection: &Connection, status: &Status) -> String {
    if !status::is_unimplemented(status) {
        return connection.error(status).to_string();
    }
    format!(
        "the executor {} cannot cancel jobs; they go on until it drops them, and their results are not used",
        connection.url
    )
}
