//! The gRPC channel to a server, and blocking calls on it. A call has a timeout, is retried after a
//! transient error, and is dropped once the run stops. No error repeats the value of a header.

use std::error::Error;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use bazel_remote_apis::build::bazel::remote::execution::v2 as api;
use parking_lot::Mutex;
use tokio::runtime::Runtime;
use tonic::metadata::{AsciiMetadataKey, AsciiMetadataValue};
use tonic::transport::{Channel, ClientTlsConfig, Endpoint};
use tonic::{Request, Status};

use super::status::{Class, class_of, retry_delay};
use crate::graph::Span;
use crate::remote::runtime::runtime;
use crate::remote::{Retries, Timeouts};
use crate::runner::error::RunnerError;
use crate::runner::header::Header;
use crate::runner::stop::Stop;

/// For a server that has answered before. The last try of a call that stalls has a minute.
pub const TIMEOUTS: Timeouts = Timeouts {
    retry: Duration::from_secs(60),
    first_stall: Duration::from_secs(5),
    silence: Duration::from_secs(135),
};

/// For the first call, whose address may simply be wrong.
const FIRST_TIMEOUTS: Timeouts =
    Timeouts { retry: Duration::from_secs(2), silence: Duration::from_secs(20), ..TIMEOUTS };

/// Every request names it, because a server's default may be another.
pub const SHA256: i32 = api::digest_function::Value::Sha256 as i32;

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
    endpoint: Endpoint,
    /// With the time at which it was made.
    channel: Mutex<(Channel, Instant)>,
    pub instance: String,
    pub url: String,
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

/// The source of a status that weaver's own timeout has made.
#[derive(Debug, thiserror::Error)]
#[error("no answer in {}", Span(*.0))]
struct Stalled(Duration);

/// How long the call was silent, if that is why it failed.
fn stall_of(status: &Status) -> Option<Duration> {
    status.source()?.downcast_ref().map(|&Stalled(limit)| limit)
}

pub async fn with_timeout<T>(
    limit: Duration,
    call: impl Future<Output = Result<T, Status>>,
) -> Result<T, Status> {
    let timed_out = |_| {
        let mut status = Status::deadline_exceeded("");
        status.set_source(Arc::new(Stalled(limit)));
        status
    };
    tokio::time::timeout(limit, call).await.map_err(timed_out)?
}

impl Connection {
    /// Nothing is sent before the first call.
    pub fn new(server: &Server) -> Result<Self, RunnerError> {
        let invalid = |error: &dyn Error| {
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
            channel: Mutex::new((endpoint.connect_lazy(), Instant::now())),
            endpoint,
            instance: server.instance.to_owned(),
            url: server.url.to_owned(),
            headers: server.headers.iter().map(to_metadata).collect::<Result<_, RunnerError>>()?,
            runtime,
            capabilities: OnceLock::new(),
            fetching_capabilities: Mutex::default(),
        })
    }

    pub fn channel(&self) -> Channel {
        self.channel.lock().0.clone()
    }

    /// A call that has stalled may be on a connection that is dead, so later calls get a new one. Those
    /// under way keep theirs.
    pub fn reconnect_after(&self, status: &Status) {
        let mut channel = self.channel.lock();
        if stall_of(status).is_some_and(|limit| channel.1.elapsed() >= limit) {
            *channel = (self.endpoint.connect_lazy(), Instant::now());
        }
    }

    /// A request with the user's headers.
    pub fn request<T>(&self, message: T) -> Request<T> {
        let mut request = Request::new(message);
        for (name, value) in &self.headers {
            request.metadata_mut().append(name.clone(), value.clone());
        }
        request
    }

    /// Waits for `work`, or drops it and returns `Interrupted` once `is_cancelled` holds.
    pub fn block_on<T>(
        &self,
        is_cancelled: impl Fn() -> bool,
        work: impl Future<Output = T>,
    ) -> Result<T, RunnerError> {
        let cancelled = async {
            while !is_cancelled() {
                tokio::time::sleep(CANCEL_POLL).await;
            }
        };
        self.runtime.block_on(async {
            tokio::select! {
                biased;
                () = cancelled => Err(RunnerError::Interrupted),
                done = work => Ok(done),
            }
        })
    }

    /// Makes a call that is safe to repeat, which takes its time limit from the `Retries` that it is
    /// given. The error is the status of the last try.
    pub async fn retry<T>(
        &self,
        timeouts: Timeouts,
        mut call: impl AsyncFnMut(&mut Retries) -> Result<T, Status>,
    ) -> Result<T, Status> {
        let mut retries = Retries::new(timeouts);
        loop {
            let began = Instant::now();
            let status = match call(&mut retries).await {
                Err(status) if class_of(status.code()) == Class::Retry => status,
                result => return result,
            };
            self.reconnect_after(&status);
            if let Some(limit) = stall_of(&status) {
                retries.note_longer_stall(limit);
            }
            let Some(pause) = retries.next_pause(began.elapsed(), retry_delay(&status)) else {
                return Err(status);
            };
            tracing::debug!("the executor is tried again: {}", status.code());
            tokio::time::sleep(pause).await;
        }
    }

    /// `retry` for code that blocks. The outer error is `Interrupted`.
    pub fn call<T>(
        &self,
        is_cancelled: impl Fn() -> bool,
        call: impl AsyncFnMut(&mut Retries) -> Result<T, Status>,
    ) -> Result<Result<T, Status>, RunnerError> {
        self.block_on(is_cancelled, self.retry(TIMEOUTS, call))
    }

    /// The error that the user sees for a failed call.
    pub fn error(&self, status: &Status) -> RunnerError {
        let cause = status.source().map_or(status.message().to_owned(), root_cause);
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
            let get_capabilities = async |retries: &mut Retries| {
                let request = api::GetCapabilitiesRequest { instance_name: self.instance.clone() };
                let mut client = api::capabilities_client::CapabilitiesClient::new(self.channel());
                let call = client.get_capabilities(self.request(request));
                with_timeout(retries.stall_limit(), call).await
            };
            let answer = self.retry(FIRST_TIMEOUTS, get_capabilities);
            let capabilities = match self.block_on(|| stop.is_requested(), answer)? {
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
        if execution.digest_function != SHA256 && !execution.digest_functions.contains(&SHA256) {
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

fn root_cause(error: &dyn Error) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}
