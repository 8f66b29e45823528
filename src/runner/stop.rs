//! The run's order to stop, which every running task sees. It has two stages, and neither is ever
//! taken back: first tasks are asked to exit, with a signal, and then they are killed.

use std::io::{self, PipeReader, PipeWriter};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::{AtomicBool, AtomicI32, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

pub struct Stop {
    /// The signal of the first request. No signal has the number 0, which stands for none.
    signal: AtomicI32,
    killing: AtomicBool,
    hurried: AtomicBool,
    abandoning: AtomicBool,
    requested: Latch,
    killed: Latch,
}

impl Stop {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            signal: AtomicI32::new(0),
            killing: AtomicBool::new(false),
            hurried: AtomicBool::new(false),
            abandoning: AtomicBool::new(false),
            requested: Latch::new()?,
            killed: Latch::new()?,
        })
    }

    /// Asks tasks to exit. Only the first request's signal is forwarded to them.
    pub fn request(&self, signal: i32) {
        let _ = self.signal.compare_exchange(0, signal, Ordering::SeqCst, Ordering::SeqCst);
        self.requested.set();
    }

    pub fn kill(&self) {
        self.killing.store(true, Ordering::SeqCst);
        self.request(libc::SIGTERM);
        self.killed.set();
    }

    /// Services stop after the tasks, and have a grace period of their own. This ends it.
    pub fn hurry(&self) {
        self.hurried.store(true, Ordering::SeqCst);
    }

    pub fn is_hurried(&self) -> bool {
        self.hurried.load(Ordering::SeqCst)
    }

    /// Asks local tasks to exit, and leaves an executor's jobs running for the next run.
    pub fn abandon(&self) {
        self.abandoning.store(true, Ordering::SeqCst);
        self.request(libc::SIGTERM);
    }

    /// Sends weaver itself a SIGINT, unless one is on its way, and waits for the run to have heard of it.
    pub fn interrupt_run(&self) {
        if !self.is_caused_by(libc::SIGINT) && !self.is_requested() {
            let _ = signal_hook::low_level::raise(libc::SIGINT);
            self.is_caused_by(libc::SIGINT);
        }
    }

    pub fn is_abandoning(&self) -> bool {
        self.abandoning.load(Ordering::SeqCst)
    }

    pub fn is_killing(&self) -> bool {
        self.killing.load(Ordering::SeqCst)
    }

    pub(super) fn is_requested(&self) -> bool {
        self.signal().is_some()
    }

    /// The signal to forward, once tasks have been asked to exit.
    pub fn signal(&self) -> Option<i32> {
        Some(self.signal.load(Ordering::SeqCst)).filter(|&signal| signal != 0)
    }

    /// Whether this is the signal that stops the run. A child may die of a Ctrl-C before weaver has
    /// handled its own, so this waits up to 200 ms for the request.
    pub(super) fn is_caused_by(&self, signal: i32) -> bool {
        if [libc::SIGINT, libc::SIGTERM, libc::SIGHUP].contains(&signal) {
            for _ in 0..200 {
                if self.is_requested() {
                    break;
                }
                std::thread::sleep(Duration::from_millis(1));
            }
        }
        self.signal() == Some(signal)
    }

    /// Sleeps for at most this long, and wakes when the order to stop reaches its next stage.
    pub(super) fn sleep(&self, time: Duration) {
        if self.is_killing() {
            return std::thread::sleep(time);
        }
        let next_stage = if self.is_requested() { self.kill_fd() } else { self.request_fd() };
        let timeout = Timespec::try_from(time).ok();
        let _ = poll(&mut [PollFd::new(&next_stage, PollFlags::IN)], timeout.as_ref());
    }

    /// Becomes readable when tasks are asked to exit.
    pub(super) fn request_fd(&self) -> BorrowedFd<'_> {
        self.requested.fd()
    }

    /// Becomes readable when tasks are to be killed.
    pub(super) fn kill_fd(&self) -> BorrowedFd<'_> {
        self.killed.fd()
    }
}

/// A flag that `poll` can wait for: a pipe, which is readable for every thread once its writing end
/// is closed.
pub(super) struct Latch {
    reader: PipeReader,
    writer: Mutex<Option<PipeWriter>>,
}

impl Latch {
    pub fn new() -> io::Result<Self> {
        let (reader, writer) = io::pipe()?;
        Ok(Self { reader, writer: Mutex::new(Some(writer)) })
    }

    pub fn fd(&self) -> BorrowedFd<'_> {
        self.reader.as_fd()
    }

    pub fn set(&self) {
        *self.writer.lock() = None;
    }
}
