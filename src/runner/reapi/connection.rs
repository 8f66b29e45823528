//! The gRPC channel to a server, and blocking calls on it. A call has a timeout, is retried after a
//! transient error, and is dropped once the run stops. No error repeats the value of a header.

use std::sync::OnceLock;
use std::time::{Duration, Instant};

use bazel_remote_apis::build::bazel::remote::execution::v2 as api;
use parking_lot::Mutex;
use tokio::runtime::Runtime;
use tonic::metadata::{AsciiMetadataKey, AsciiMetadataValue};
use tonic::transport::{Channel, ClientTlsConfig, Endpoint};
use tonic::{Code, Request, Status};

use crate::graph::Span;
use crate::remote::runtime::runtime;
use crate::runner::error::RunnerError;
use crate::runner::header::Header;
use crate::runner::stop::Stop;

/// How long calls are retried on a server that has answered before, and on one that has not.
pub const MAX_OUTAGE: Duration = Duration::from_secs(60);
const MAX_OUTAGE_AT_START: Duration = Duration::from_secs(2);

/// How long a call, or the next message of a transfer, may take.
pub const CALL_TIMEOUT: Duration = Duration::from_secs(60);

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// How often a waiting call checks whether it has been cancelled.
const CANCEL_POLL: Duration = Duration::from_millis(20);

/// gRPC's usual limit on a message is 4 MiB, whatever limit a server announces for batch requests.
const MAX_BATCH_BYTES: u64 = 3 << 20;

pub const MAX_RESPONSE_BYTES: usize = 256 << 20;

/// Where a server is, and how it is called.
pub struct Server<'a> {
    /// Names it in messages.
    pub url: &'a str,
    pub tls: bool,
    /// With the port, if there is one.
    pub host: &'a str,
    pub instance: &'a str,
    pub headers: &'a [Header],
}

pub struct Connection {
    pub channel: Channel,
    pub instance: String,
    url: String,
    headers: Vec<(AsciiMetadataKey, AsciiMetadataValue)>,
    runtime: &'static Runtime,
    /// Set by the first call to `capabilities`. The error says why the server cannot be used.
    capabilities: OnceLock<Result<Capabilities, String>>,
    /// Held while the capabilities are fetched, so that only one thread asks.
    fetching_capabilities: Mutex<()>,
}

#[derive(Clone, Copy)]
pub struct Capabilities {
    /// The most that one batch request for blobs may hold.
    pub max_batch_bytes: u64,
}

/// Whether the same call may succeed later.
pub fn is_transient(status: &Status) -> bool {
    match status.code() {
        Code::Unavailable
        | Code::DeadlineExceeded
        | Code::Aborted
        | Code::ResourceExhausted
        | Code::Cancelled => true,
        // A broken connection shows as these too, and then has the transport's error as its source.
        Code::Unknown | Code::Internal => std::error::Error::source(status).is_some(),
        _ => false,
    }
}

pub async fn with_timeout<T>(
    limit: Duration,
    call: impl Future<Output = Result<T, Status>>,
) -> Result<T, Status> {
    let timed_out = |_| Status::deadline_exceeded(format!("no answer in {}", Span(limit)));
    tokio::time::timeout(limit, call).await.map_err(timed_out)?
}

impl Connection {
    /// Nothing is sent before the first call.
    pub fn new(server: &Server) -> Result<Self, RunnerError> {
        let invalid = |error: &dyn std::error::Error| {
            RunnerError::Executor(format!("the executor {}: {}", server.url, root_cause(error)))
        };
        let runtime = runtime()?;
        let _context = runtime.enter();
        let scheme = if server.tls { "https" } else { "http" };
        // Servers hang up on a client that sends HTTP/2 pings often, and do not mind TCP's.
        let mut endpoint = Endpoint::from_shared(format!("{scheme}://{}", server.host))
            .map_err(|error| invalid(&error))?
            .connect_timeout(CONNECT_TIMEOUT)
            .tcp_keepalive(Some(Duration::from_secs(30)))
            .tcp_keepalive_interval(Some(Duration::from_secs(10)))
            .http2_adaptive_window(true);
        if server.tls {
            endpoint = endpoint
                .tls_config(ClientTlsConfig::new().with_native_roots())
                .map_err(|error| invalid(&error))?;
        }
        let to_metadata = |Header { name, value }: &Header| {
            let mut value = AsciiMetadataValue::try_from(value).map_err(|error| invalid(&error))?;
            value.set_sensitive(true);
            Ok((name.parse().map_err(|error| invalid(&error))?, value))
        };
        Ok(Self {
            channel: endpoint.connect_lazy(),
            instance: server.instance.to_owned(),
            url: server.url.to_owned(),
            headers: server.headers.iter().map(to_metadata).collect::<Result<_, RunnerError>>()?,
            runtime,
            capabilities: OnceLock::new(),
            fetching_capabilities: Mutex::default(),
        })
    }

    /// A request with the user's headers.
    pub fn request<T>(&self, message: T) -> Request<T> {
        let mut request = Request::new(message);
        for (name, value) in &self.headers {
            request.metadata_mut().append(name.clone(), value.clone());
        }
        request
    }

    /// Waits for `work`, or drops it and returns `None` once `is_cancelled` holds.
    pub fn block_on<T>(
        &self,
        is_cancelled: impl Fn() -> bool,
        work: impl Future<Output = T>,
    ) -> Option<T> {
        let cancelled = async {
            while !is_cancelled() {
                tokio::time::sleep(CANCEL_POLL).await;
            }
        };
        self.runtime.block_on(async {
            tokio::select! {
                biased;
                () = cancelled => None,
                done = work => Some(done),
            }
        })
    }

    /// Makes a call that is safe to repeat, with exponential backoff. The outer error is
    /// `Interrupted`, and the inner one is the status of the last try.
    pub fn retry<T>(
        &self,
        is_cancelled: impl Fn() -> bool,
        mut call: impl AsyncFnMut() -> Result<T, Status>,
    ) -> Result<Result<T, Status>, RunnerError> {
        let max_outage =
            if self.capabilities.get().is_some() { MAX_OUTAGE } else { MAX_OUTAGE_AT_START };
        let tries = async {
            let mut failing_since = None;
            let mut backoff = Duration::from_millis(100);
            loop {
                let status = match call().await {
                    Err(status) if is_transient(&status) => status,
                    result => return result,
                };
                if failing_since.get_or_insert_with(Instant::now).elapsed() >= max_outage {
                    return Err(status);
                }
                tracing::debug!("the executor is tried again: {}", status.code());
                tokio::time::sleep(backoff).await;
                backoff = (backoff * 2).min(Duration::from_secs(5));
            }
        };
        self.block_on(is_cancelled, tries).ok_or(RunnerError::Interrupted)
    }

    /// The error that the user sees for a failed call.
    pub fn error(&self, status: &Status) -> RunnerError {
        let cause =
            std::error::Error::source(status).map_or(status.message().to_owned(), root_cause);
        let cause = self.redacted(&cause);
        let code = status.code();
        RunnerError::Executor(format!("the executor {} failed ({code:?}): {cause}", self.url))
    }

    /// A server's message may repeat a header, so this masks the last word of each header's value,
    /// such as the token of `Bearer TOKEN`.
    pub fn redacted(&self, text: &str) -> String {
        let mut text = text.to_owned();
        for (_, value) in &self.headers {
            if let Ok(value) = value.to_str()
                && let Some(secret) = value.split(' ').next_back()
                && secret.len() >= 4
            {
                text = text.replace(secret, "…");
            }
        }
        text
    }

    /// Asks the server once, and fails if weaver cannot use it.
    pub fn capabilities(&self, stop: &Stop) -> Result<Capabilities, RunnerError> {
        let _fetching = self.fetching_capabilities.lock();
        if self.capabilities.get().is_none() {
            let get_capabilities = async || {
                let request = api::GetCapabilitiesRequest { instance_name: self.instance.clone() };
                let mut client =
                    api::capabilities_client::CapabilitiesClient::new(self.channel.clone());
                with_timeout(CONNECT_TIMEOUT, client.get_capabilities(self.request(request))).await
            };
            let capabilities = match self.retry(|| stop.is_requested(), get_capabilities)? {
                Ok(response) => self.validate_capabilities(response.into_inner()),
                Err(status) => Err(format!(
                    "{}; check its address, and whether it takes grpc:// or grpcs://",
                    self.error(&status)
                )),
            };
            let _ = self.capabilities.set(capabilities);
        }
        self.capabilities.wait().clone().map_err(RunnerError::Executor)
    }

    fn validate_capabilities(
        &self,
        server: api::ServerCapabilities,
    ) -> Result<Capabilities, String> {
        let execution = server.execution_capabilities.unwrap_or_default();
        if !execution.exec_enabled {
            return Err(format!("the executor {} does not execute actions", self.url));
        }
        let sha256 = api::digest_function::Value::Sha256 as i32;
        if execution.digest_function != sha256 && !execution.digest_functions.contains(&sha256) {
            return Err(format!("the executor {} does not use SHA-256", self.url));
        }
        let cache = server.cache_capabilities.unwrap_or_default();
        let max_batch_bytes = match u64::try_from(cache.max_batch_total_size_bytes) {
            Ok(limit @ 1..) => limit.min(MAX_BATCH_BYTES),
            // The server sets no limit.
            _ => MAX_BATCH_BYTES,
        };
        Ok(Capabilities { max_batch_bytes })
    }
}

fn root_cause(error: &dyn std::error::Error) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}
