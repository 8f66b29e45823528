//! Tells a slow upload from one that has stalled. The client and the kernel take megabytes of a body
//! at once, and nothing shows when those have left. So an upload may be silent for as long as they could
//! need on a slow link, provided that the store answers probes meanwhile.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use reqwest::RequestBuilder;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout, timeout_at};

use super::status::{Class, ErrorResponse, Purpose};
use crate::remote::retries::Retries;

/// The most of a body that is taken to be in buffers. Linux lets a socket's grow to this.
const MAX_BUFFERED: usize = 4 << 20;

const PROBE_INTERVAL: Duration = Duration::from_secs(1);
const PROBE_TIMEOUT: Duration = Duration::from_secs(10);

/// What the requests to one store share.
#[derive(Debug, Default)]
pub struct Uplink {
    /// The uploads that are under way, and share the link.
    uploads: AtomicU32,
    last_probe: Mutex<Option<Instant>>,
    last_answer: Mutex<Option<Instant>>,
}

/// A request with a body, while it is under way.
pub struct Upload<'a> {
    uplink: &'a Arc<Uplink>,
    /// How much of its body may be in buffers.
    buffered: u64,
    retries: &'a Retries,
}

impl Uplink {
    /// Sends the request unless another probe is recent. A refusal shows that the store is there as well as
    /// a success does. An error that would be retried may be a gateway's, and does not.
    fn probe(self: &Arc<Self>, request: impl FnOnce() -> RequestBuilder) {
        let mut last_probe = self.last_probe.lock();
        if last_probe.is_some_and(|at| at.elapsed() < PROBE_INTERVAL) {
            return;
        }
        *last_probe = Some(Instant::now());
        let (uplink, answer) = (self.clone(), timeout(PROBE_TIMEOUT, request().send()));
        tokio::spawn(async move {
            if let Ok(Ok(answer)) = answer.await
                && ErrorResponse::new(answer.status(), answer.headers(), b"").class(Purpose::Read)
                    != Class::Retry
            {
                *uplink.last_answer.lock() = Some(Instant::now());
            }
        });
    }
}

impl<'a> Upload<'a> {
    pub fn begin(uplink: &'a Arc<Uplink>, length: usize, retries: &'a Retries) -> Self {
        uplink.uploads.fetch_add(1, Ordering::Relaxed);
        Self { uplink, buffered: length.min(MAX_BUFFERED) as u64, retries }
    }

    /// Returns once there has been no sign of life for `limit`, and keeps the time of the last one in
    /// `alive_at`. `handed_over` is notified whenever the client takes more of the body.
    pub async fn stalled(
        &self,
        limit: Duration,
        alive_at: &mut Instant,
        handed_over: &Notify,
        probe: impl Fn() -> RequestBuilder,
    ) {
        let (mut handed_over_at, mut sharers) = (Instant::now(), 1);
        while alive_at.elapsed() < limit {
            sharers = self.uplink.uploads.load(Ordering::Relaxed).max(sharers);
            let next_check = (Instant::now() + PROBE_INTERVAL).min(*alive_at + limit);
            if timeout_at(next_check, handed_over.notified()).await.is_ok() {
                handed_over_at = Instant::now();
                *alive_at = handed_over_at;
                continue;
            }
            let allowance = self.retries.allowance_for(self.buffered * u64::from(sharers));
            if handed_over_at.elapsed() < allowance {
                *alive_at = self.uplink.last_answer.lock().unwrap_or(*alive_at).max(*alive_at);
                self.uplink.probe(&probe);
            }
        }
    }
}

impl Drop for Upload<'_> {
    fn drop(&mut self) {
        self.uplink.uploads.fetch_sub(1, Ordering::Relaxed);
    }
}
