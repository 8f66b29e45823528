//! The thread that shows other machines that this run is alive. It also notices that the run key has
//! been taken over, or that it soon may be because the store cannot be reached.

use std::io;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::ownership::Ownership;
use crate::remote::error::RemoteError;
use crate::runs::{Record, Version};

const MAX_INTERVAL: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct HeartbeatRecord {
    schema_version: Version,
    /// Makes each heartbeat differ from the one before.
    count: u64,
    /// The run is over, and the next need not wait.
    pub ended: bool,
}

impl Record for HeartbeatRecord {}

/// Sends heartbeats until it is dropped, and then a last one which says that the run is over.
pub struct Heartbeat {
    /// Dropping it wakes the thread for the last heartbeat.
    running: Option<Sender<()>>,
    thread: Option<JoinHandle<()>>,
}

impl Heartbeat {
    /// Other runs may take the key over after `stale_after` without a heartbeat.
    pub fn start(ownership: Arc<Ownership>, stale_after: Duration) -> io::Result<Self> {
        let (sender, receiver) = channel();
        let thread = std::thread::Builder::new()
            .spawn(move || send_heartbeats(&ownership, stale_after, &receiver))?;
        Ok(Self { running: Some(sender), thread: Some(thread) })
    }
}

impl Drop for Heartbeat {
    fn drop(&mut self) {
        self.running = None;
        if let Some(thread) = self.thread.take() {
            let _ = thread.join();
        }
    }
}

fn send_heartbeats(ownership: &Ownership, stale_after: Duration, running: &Receiver<()>) {
    let interval = MAX_INTERVAL.min(stale_after / 6);
    let mut last_success = Instant::now();
    for count in 0.. {
        let ended = running.recv_timeout(interval) != Err(RecvTimeoutError::Timeout);
        match send(ownership, HeartbeatRecord { schema_version: Version, count, ended }) {
            Ok(()) => last_success = Instant::now(),
            // The key is given up at half the time, because the next try may take the other half.
            Err(error) if last_success.elapsed() > stale_after / 2 => {
                ownership.mark_lost(ownership.key_store.give_up(error).to_string());
            }
            Err(error) => tracing::debug!("a heartbeat was not sent: {error}"),
        }
        if ended || ownership.ensure_held().is_err() {
            return;
        }
    }
}

fn send(ownership: &Ownership, heartbeat: HeartbeatRecord) -> Result<(), RemoteError> {
    let key_store = &ownership.key_store;
    key_store.store.put(&key_store.heartbeat_name(ownership.number), heartbeat.encode())?;
    if heartbeat.ended { Ok(()) } else { ownership.check_for_successor() }
}
