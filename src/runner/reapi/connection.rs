//! The channel to a server, and how a call on it is waited for: in bounded time, again after a fault
//! that passes, and no longer once the run has been told to end.

use std::io;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::runtime::Runtime;
use tonic::metadata::{AsciiMetadataKey, AsciiMetadataValue};
use tonic::transport::{Channel, ClientTlsConfig, Endpoint};
use tonic::{Code, Request, Status};

use super::api;
use super::cas::Transfers;
use crate::graph::Span;
use crate::remote::runtime::runtime;
use crate::runner::{Header, Stop};
use crate::runs::{Executor, RemoteFault};

/// How long a server that has answered before may be away.
pub const OUTAGE: Duration = Duration::from_secs(60);

/// How long a call, or the next message of a transfer, may take.
pub const SILENCE: Duration = Duration::from_secs(60);

const CONNECTING: Duration = Duration::from_secs(10);
const TICK: Duration = Duration::from_millis(20);

/// gRPC's usual limit on a message is 4 MiB, whatever a server says of batches.
const LARGEST_BATCH: u64 = 3 << 20;
pub const LARGEST_ANSWER: usize = 256 << 20;

pub struct Connection {
    pub channel: Channel,
    pub instance: String,
    pub transfers: Transfers,
    name: String,
    headers: Vec<(AsciiMetadataKey, AsciiMetadataValue)>,
    runtime: &'static Runtime,
    /// The most that one batch may hold, or why the server cannot be used.
    greeting: OnceLock<Result<u64, String>>,
    greeter: Mutex<()>,
}

pub fn interrupted() -> io::Error {
    io::Error::new(io::ErrorKind::Interrupted, "interrupted")
}

/// Whether the same call may succeed later. A broken connection shows as several codes.
pub fn may_pass(status: &Status) -> bool {
    use Code::*;
    matches!(
        status.code(),
        Unavailable | DeadlineExceeded | Aborted | ResourceExhausted | Cancelled
    ) || (matches!(status.code(), Unknown | Internal)
        && std::error::Error::source(status).is_some())
}

pub async fn in_time<T>(
    limit: Duration,
    call: impl Future<Output = Result<T, Status>>,
) -> Result<T, Status> {
    let silent = |_| Status::deadline_exceeded(format!("no answer in {}", Span(limit)));
    tokio::time::timeout(limit, call).await.map_err(silent)?
}

impl Connection {
    /// Nothing is sent before the first call.
    pub fn new(executor: &Executor, headers: &[Header]) -> io::Result<Self> {
        let bad = |error: &dyn std::error::Error| {
            RemoteFault::error(format!("the executor {executor}: {}", innermost(error)))
        };
        let Executor::Reapi { tls, host, instance } = executor else {
            return Err(RemoteFault::error(format!("{executor} is not a server")));
        };
        let runtime = runtime()?;
        let _context = runtime.enter();
        let endpoint =
            Endpoint::from_shared(format!("http{}://{host}", if *tls { "s" } else { "" }));
        // Servers hang up on a client that sends HTTP/2 pings often, and do not mind TCP's.
        let mut endpoint = (endpoint.map_err(|error| bad(&error))?)
            .connect_timeout(CONNECTING)
            .tcp_keepalive(Some(Duration::from_secs(30)))
            .tcp_keepalive_interval(Some(Duration::from_secs(10)))
            .http2_adaptive_window(true);
        if *tls {
            endpoint = endpoint
                .tls_config(ClientTlsConfig::new().with_native_roots())
                .map_err(|error| bad(&error))?;
        }
        let header = |Header { name, value }: &Header| {
            let mut value = AsciiMetadataValue::try_from(value).map_err(|error| bad(&error))?;
            value.set_sensitive(true);
            Ok((name.parse().map_err(|error| bad(&error))?, value))
        };
        Ok(Self {
            channel: endpoint.connect_lazy(),
            instance: instance.clone(),
            transfers: Transfers::default(),
            name: executor.to_string(),
            headers: headers.iter().map(header).collect::<io::Result<_>>()?,
            runtime,
            greeting: OnceLock::new(),
            greeter: Mutex::default(),
        })
    }

    pub fn request<T>(&self, message: T) -> Request<T> {
        let mut request = Request::new(message);
        for (name, value) in &self.headers {
            request.metadata_mut().append(name.clone(), value.clone());
        }
        request
    }

    /// `None` if `is_called_off` held first.
    pub fn until<T>(
        &self,
        is_called_off: impl Fn() -> bool,
        work: impl Future<Output = T>,
    ) -> Option<T> {
        let called_off = async {
            while !is_called_off() {
                tokio::time::sleep(TICK).await;
            }
        };
        self.runtime.block_on(async {
            tokio::select! {
                biased;
                () = called_off => None,
                done = work => Some(done),
            }
        })
    }

    /// For a call that is safe to repeat. The inner error is the server's final answer.
    pub fn call<T>(
        &self,
        is_called_off: impl Fn() -> bool,
        mut call: impl AsyncFnMut() -> Result<T, Status>,
    ) -> io::Result<Result<T, Status>> {
        let patience = if self.greeting.get().is_some() { OUTAGE } else { Duration::from_secs(2) };
        let tries = async {
            let (mut failing_since, mut pause) = (None, Duration::from_millis(100));
            loop {
                match call().await {
                    Err(status)
                        if may_pass(&status)
                            && failing_since.get_or_insert_with(Instant::now).elapsed()
                                < patience =>
                    {
                        tracing::debug!("the executor is tried again: {}", status.code());
                        tokio::time::sleep(pause).await;
                        pause = (pause * 2).min(Duration::from_secs(5));
                    }
                    result => return result,
                }
            }
        };
        self.until(is_called_off, tries).ok_or_else(interrupted)
    }

    pub fn fault(&self, status: &Status) -> io::Error {
        let cause =
            std::error::Error::source(status).map_or(status.message().to_owned(), innermost);
        let (code, cause) = (status.code(), self.redacted(&cause));
        RemoteFault::error(format!("the executor {} failed ({code:?}): {cause}", self.name))
    }

    /// A server's words may repeat a header.
    pub fn redacted(&self, text: &str) -> String {
        let secrets = self
            .headers
            .iter()
            .filter_map(|(_, value)| value.to_str().ok()?.split(' ').next_back());
        secrets
            .filter(|secret| secret.len() >= 4)
            .fold(text.into(), |text, it| text.replace(it, "…"))
    }

    /// Checks, once, that the server can be used. Returns the most that one batch may hold.
    pub fn greet(&self, stop: &Stop) -> io::Result<u64> {
        let _alone = self.greeter.lock();
        if self.greeting.get().is_none() {
            let ask = async || {
                let request = api::GetCapabilitiesRequest { instance_name: self.instance.clone() };
                let mut client =
                    api::capabilities_client::CapabilitiesClient::new(self.channel.clone());
                in_time(CONNECTING, client.get_capabilities(self.request(request))).await
            };
            let answer = self.call(|| stop.signal().is_some(), ask)?.map_err(|status| {
                format!(
                    "{}; check its address, and whether it takes grpc:// or grpcs://",
                    self.fault(&status)
                )
            });
            let _ =
                self.greeting.set(answer.and_then(|answer| self.batch_limit(answer.into_inner())));
        }
        self.greeting.wait().clone().map_err(RemoteFault::error)
    }

    fn batch_limit(&self, server: api::ServerCapabilities) -> Result<u64, String> {
        let (cache, execution) = (
            server.cache_capabilities.unwrap_or_default(),
            server.execution_capabilities.unwrap_or_default(),
        );
        let sha256 = api::digest_function::Value::Sha256 as i32;
        let lack = if !execution.exec_enabled {
            "does not execute actions"
        } else if execution.digest_function != sha256
            && !execution.digest_functions.contains(&sha256)
        {
            "does not use SHA-256"
        } else {
            let limit =
                u64::try_from(cache.max_batch_total_size_bytes).ok().filter(|&limit| limit > 0);
            return Ok(limit.unwrap_or(u64::MAX).min(LARGEST_BATCH));
        };
        Err(format!("the executor {} {lack}", self.name))
    }
}

fn innermost(error: &dyn std::error::Error) -> String {
    error.source().map_or_else(|| error.to_string(), innermost)
}
