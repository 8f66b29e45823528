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
    /// How long its buffered bytes may need if it has the link to itself.
    allowance: Duration,
}

impl Uplink {
    /// Sends the request unless another probe is recent. Any status in answer shows that the store is there.
    fn probe(self: &Arc<Self>, request: impl FnOnce() -> RequestBuilder) {
        let mut last_probe = self.last_probe.lock();
        if last_probe.is_some_and(|at| at.elapsed() < PROBE_INTERVAL) {
            return;
        }
        *last_probe = Some(Instant::now());
        let (uplink, answer) = (self.clone(), timeout(PROBE_TIMEOUT, request().send()));
        tokio::spawn(async move {
            if let Ok(Ok(_)) = answer.await {
                *uplink.last_answer.lock() = Some(Instant::now());
            }
        });
    }
}

impl<'a> Upload<'a> {
    pub fn begin(uplink: &'a Arc<Uplink>, length: usize, retries: &Retries) -> Self {
        uplink.uploads.fetch_add(1, Ordering::Relaxed);
        Self { uplink, allowance: retries.allowance_for(length.min(MAX_BUFFERED) as u64) }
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
        let mut allowance = self.allowance;
        while alive_at.elapsed() < limit {
            let next_check = (Instant::now() + PROBE_INTERVAL).min(*alive_at + limit);
            if timeout_at(next_check, handed_over.notified()).await.is_ok() {
                (allowance, *alive_at) = (self.allowance, Instant::now());
                continue;
            }
            if !allowance.is_zero()
                && let Some(answered_at) = *self.uplink.last_answer.lock()
            {
                *alive_at = answered_at.max(*alive_at);
            }
            let share = PROBE_INTERVAL / self.uplink.uploads.load(Ordering::Relaxed).max(1);
            allowance = allowance.saturating_sub(share);
            if !allowance.is_zero() {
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
