//! One started service, as the threads that depend on it see it.

use std::io;
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::stop::{Latch, Stop};
use super::terminal::awake_now;
use crate::fingerprint::Fingerprint;
use crate::graph::TaskName;
use crate::runs::Log;

/// How often a wait for its end asks whether to kill it.
const POLL_INTERVAL: Duration = Duration::from_millis(10);

pub struct Service {
    pub name: TaskName,
    /// It is started anew when this changes.
    /// As it was when the service started.
    pub fingerprint: Fingerprint,
    pub log: Arc<Log>,
    /// The services that it needs.
    pub(super) needs: Vec<TaskName>,
    /// The order to stop, for this service alone.
    pub(super) stop: Stop,
    started: Instant,
    has_printed_ready_line: AtomicBool,
    end: Mutex<Option<End>>,
    changed: Condvar,
    ended: Latch,
}

pub enum End {
    /// It was asked to, or its death has been reported.
    Stopped,
    /// With how.
    Died(String),
}

impl Service {
    pub(super) fn new(
        fingerprint: Fingerprint,
        log: Arc<Log>,
        needs: Vec<TaskName>,
    ) -> io::Result<Self> {
        Ok(Self {
            name: log.name.clone(),
            fingerprint,
            log,
            needs,
            stop: Stop::new()?,
            started: awake_now(),
            has_printed_ready_line: AtomicBool::new(false),
            end: Mutex::new(None),
            changed: Condvar::new(),
            ended: Latch::new()?,
        })
    }

    pub fn uptime(&self) -> Duration {
        awake_now() - self.started
    }

    pub fn has_ended(&self) -> bool {
        self.end.lock().is_some()
    }

    /// How it ended, if it has and was not asked to. Only the first caller is told, who reports it.
    pub fn take_cause_of_death(&self) -> Option<String> {
        match std::mem::replace(self.end.lock().as_mut()?, End::Stopped) {
            End::Died(cause) => Some(cause),
            End::Stopped => None,
        }
    }

    /// Becomes readable when it has ended.
    pub(super) fn end_fd(&self) -> BorrowedFd<'_> {
        self.ended.fd()
    }

    /// For when nothing of it is left running, and its log is complete.
    pub(super) fn set_end(&self, end: End) {
        *self.end.lock() = Some(end);
        self.ended.set();
        self.changed.notify_all();
    }

    pub(super) fn has_printed_ready_line(&self) -> bool {
        self.has_printed_ready_line.load(Ordering::SeqCst)
    }

    pub(super) fn set_printed_ready_line(&self) {
        self.has_printed_ready_line.store(true, Ordering::SeqCst);
        self.changed.notify_all();
    }

    /// Returns sooner if it ends, or prints the line of its `ready`.
    pub(super) fn pause(&self, longest: Duration) {
        let mut end = self.end.lock();
        if end.is_none() {
            self.changed.wait_for(&mut end, longest);
        }
    }

    /// Sends it SIGTERM, and returns when it has ended. It is killed after `grace`, or once `must_kill`.
    pub(super) fn stop(&self, grace: Duration, must_kill: &dyn Fn() -> bool) {
        self.stop.request(libc::SIGTERM);
        let kill_at = awake_now() + grace;
        while !self.has_ended() {
            if awake_now() >= kill_at || must_kill() {
                self.stop.kill();
            }
            self.pause(POLL_INTERVAL);
        }
    }
}
