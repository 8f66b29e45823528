//! Follows the operation that executes a REAPI action, across connections that break or fall silent,
//! and cancels it.

use std::time::Duration;

use bazel_remote_apis::build::bazel::remote::execution::v2 as api;
use bazel_remote_apis::build::bazel::remote::execution::v2::action_cache_client::ActionCacheClient;
use bazel_remote_apis::build::bazel::remote::execution::v2::execution_client::ExecutionClient;
use bazel_remote_apis::google::longrunning::operations_client::OperationsClient;
use bazel_remote_apis::google::longrunning::{self, CancelOperationRequest, operation};
use bazel_remote_apis::google::rpc;
use prost::Message;
use tonic::transport::Channel;
use tonic::{Code, Status, Streaming};

use super::connection::{Connection, MAX_RESPONSE_BYTES, SHA256, TIMEOUTS, with_timeout};
use super::status::{Class, class_of, is_unimplemented, is_unknown_operation};
use crate::graph::Span;
use crate::remote::{Backoff, Retries, Timeouts};

/// A stream is silent while its command runs, and also once it has been cut off unnoticed. So after
/// each of these pauses the server is asked in a call of its own.
const SECOND_OPINIONS: Backoff = Backoff::new(Duration::from_secs(10), Duration::from_secs(60));

/// A stream that ends is not opened again at once, in case each one does.
const REOPEN_PAUSES: Backoff = Backoff::new(Duration::from_millis(250), Duration::from_secs(5));

const CANCEL_TIMEOUTS: Timeouts = Timeouts {
    retry: Duration::from_secs(1),
    first_stall: Duration::from_secs(2),
    silence: Duration::from_secs(5),
};

pub struct Operation<'a> {
    pub connection: &'a Connection,
    pub action: Option<api::Digest>,
    /// Empty until the server has named it.
    pub name: &'a str,
}

/// An open stream of an operation's states.
pub struct Updates {
    latest: longrunning::Operation,
    stream: Streaming<longrunning::Operation>,
}

pub struct Finished {
    pub response: api::ExecuteResponse,
    /// It ended while weaver was waiting for it, and not while nobody was.
    pub was_watched: bool,
}

impl Updates {
    /// Waits for the first state. That has no timeout, because some servers say nothing until one
    /// of their workers is free.
    pub async fn start(mut stream: Streaming<longrunning::Operation>) -> Result<Self, Status> {
        let latest = stream.message().await?.ok_or_else(stream_closed)?;
        Ok(Self { latest, stream })
    }

    pub fn name(&self) -> Option<String> {
        Some(self.latest.name.clone()).filter(|name| !name.is_empty())
    }

    async fn until_done(mut self) -> Result<api::ExecuteResponse, Status> {
        while !self.latest.done {
            self.latest = self.stream.message().await?.ok_or_else(stream_closed)?;
        }
        Ok(response_of(self.latest))
    }
}

fn stream_closed() -> Status {
    Status::unavailable("it closed the stream")
}

fn response_of(finished: longrunning::Operation) -> api::ExecuteResponse {
    let failed = |code, message| api::ExecuteResponse {
        status: Some(rpc::Status { code, message, details: Vec::new() }),
        ..Default::default()
    };
    match finished.result {
        Some(operation::Result::Response(any)) => api::ExecuteResponse::decode(&any.value[..])
            .unwrap_or_else(|error| failed(Code::Internal as i32, error.to_string())),
        // The API forbids this, but servers use it for an operation that was cancelled.
        Some(operation::Result::Error(status)) => failed(status.code, status.message),
        None => failed(Code::Internal as i32, "the operation has no result".into()),
    }
}

pub fn execution_client(connection: &Connection) -> ExecutionClient<Channel> {
    ExecutionClient::new(connection.channel()).max_decoding_message_size(MAX_RESPONSE_BYTES)
}

impl Operation<'_> {
    /// Waits for its end. `open` is the stream of `Execute`, and `None` for an earlier run's job. The
    /// result is `None` if the server knows neither the operation nor a result of its action.
    pub async fn follow(
        &self,
        mut open: Option<Updates>,
        notify: &dyn Fn(String),
    ) -> Result<Option<Finished>, Status> {
        let mut pauses = REOPEN_PAUSES;
        loop {
            let is_reopened = open.is_none();
            let watch = async {
                let updates = match open.take() {
                    Some(updates) => updates,
                    None => self.reopen_across_outage(notify).await?,
                };
                let was_watched = !(is_reopened && updates.latest.done);
                Ok(updates.until_done().await.map(|response| Finished { response, was_watched }))
            };
            let watched = tokio::select! {
                biased;
                watched = watch => watched,
                response = self.ask_until_finished() => {
                    response.map(|response| Ok(Finished { response, was_watched: !is_reopened }))
                }
            };
            match watched {
                Ok(Ok(finished)) => return Ok(Some(finished)),
                Ok(Err(status)) if class_of(status.code()) == Class::Retry => {
                    tokio::time::sleep(pauses.pause()).await;
                }
                Ok(Err(status)) | Err(status) if is_unknown_operation(&status) => {
                    let response = self.cached_response().await?;
                    return Ok(response.map(|response| Finished { response, was_watched: false }));
                }
                Ok(Err(status)) | Err(status) => return Err(status),
            }
        }
    }

    async fn reopen_across_outage(&self, notify: &dyn Fn(String)) -> Result<Updates, Status> {
        let reopen = async |retries: &mut Retries| {
            self.reopen(retries.stall_limit()).await.inspect_err(|status| {
                if class_of(status.code()) == Class::Retry {
                    let limit = Span(TIMEOUTS.retry);
                    notify(format!("the executor does not answer; weaver waits up to {limit}"));
                }
            })
        };
        self.connection.retry(TIMEOUTS, reopen).await
    }

    async fn reopen(&self, limit: Duration) -> Result<Updates, Status> {
        let request = self.connection.request(api::WaitExecutionRequest { name: self.name.into() });
        let mut client = execution_client(self.connection);
        Updates::start(with_timeout(limit, client.wait_execution(request)).await?.into_inner())
            .await
    }

    /// Returns once a call of its own shows that the operation has ended, or that the server is away. No
    /// refusal counts here: behind a load balancer, a call may reach a server that never had the operation.
    pub async fn ask_until_finished(&self) -> Result<api::ExecuteResponse, Status> {
        let mut pauses = SECOND_OPINIONS;
        loop {
            tokio::time::sleep(pauses.pause()).await;
            if !self.name.is_empty() {
                let limit = TIMEOUTS.first_stall;
                match with_timeout(limit, self.reopen(limit)).await {
                    Ok(updates) if updates.latest.done => return Ok(response_of(updates.latest)),
                    Ok(_) => continue,
                    Err(status) => self.connection.reconnect_after(&status),
                }
            }
            match self.cached_response().await {
                Ok(Some(response)) => return Ok(response),
                Err(status) if class_of(status.code()) == Class::Retry => return Err(status),
                _ => {}
            }
        }
    }

    /// Asks the server's cache for the action's result; `None` on a cache miss.
    pub async fn cached_response(&self) -> Result<Option<api::ExecuteResponse>, Status> {
        let connection = self.connection;
        let get_result = async |retries: &mut Retries| {
            let request = connection.request(api::GetActionResultRequest {
                instance_name: connection.instance.clone(),
                action_digest: self.action.clone(),
                digest_function: SHA256,
                ..Default::default()
            });
            let mut client = ActionCacheClient::new(connection.channel())
                .max_decoding_message_size(MAX_RESPONSE_BYTES);
            with_timeout(retries.stall_limit(), client.get_action_result(request)).await
        };
        match connection.retry(TIMEOUTS, get_result).await {
            Ok(result) => {
                let result = Some(result.into_inner());
                Ok(Some(api::ExecuteResponse { result, ..Default::default() }))
            }
            Err(status) if class_of(status.code()) == Class::Miss || is_unimplemented(&status) => {
                Ok(None)
            }
            Err(status) => Err(status),
        }
    }

    /// Cancels it, if it has a name and the server still knows it.
    pub fn cancel(&self) -> Result<(), Status> {
        if self.name.is_empty() {
            return Ok(());
        }
        let connection = self.connection;
        let cancel = async |retries: &mut Retries| {
            let request = connection.request(CancelOperationRequest { name: self.name.into() });
            let mut client = OperationsClient::new(connection.channel());
            with_timeout(retries.stall_limit(), client.cancel_operation(request)).await
        };
        match connection.block_on(|| false, connection.retry(CANCEL_TIMEOUTS, cancel)) {
            Ok(Err(status)) if !is_unknown_operation(&status) => Err(status),
            _ => Ok(()),
        }
    }
}
