//! The order to stop, given once and seen by every running task: first to end, then to die.

use std::io::{self, PipeReader, PipeWriter};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::{AtomicBool, AtomicI32, Ordering};
use std::time::Duration;

use parking_lot::Mutex;

pub struct Stop {
    signal: AtomicI32,
    killing: AtomicBool,
    abandoning: AtomicBool,
    /// Each becomes readable, for all who poll it, when its writing end is closed.
    asked: (PipeReader, Mutex<Option<PipeWriter>>),
    killed: (PipeReader, Mutex<Option<PipeWriter>>),
}

impl Stop {
    pub fn new() -> io::Result<Self> {
        let latch = || io::pipe().map(|(reader, writer)| (reader, Mutex::new(Some(writer))));
        Ok(Self {
            signal: AtomicI32::new(0),
            killing: AtomicBool::new(false),
            abandoning: AtomicBool::new(false),
            asked: latch()?,
            killed: latch()?,
        })
    }

    pub fn ask(&self, signal: i32) {
        let _ = self.signal.compare_exchange(0, signal, Ordering::SeqCst, Ordering::SeqCst);
        self.asked.1.lock().take();
    }

    pub fn kill(&self) {
        self.killing.store(true, Ordering::SeqCst);
        self.ask(libc::SIGTERM);
        self.killed.1.lock().take();
    }

    /// Ends local tasks, and leaves an executor's jobs to the run that comes next.
    pub fn abandon(&self) {
        self.abandoning.store(true, Ordering::SeqCst);
        self.ask(libc::SIGTERM);
    }

    pub fn is_abandoning(&self) -> bool {
        self.abandoning.load(Ordering::SeqCst)
    }

    /// The signal to pass on, once tasks have been asked to end.
    pub fn signal(&self) -> Option<i32> {
        Some(self.signal.load(Ordering::SeqCst)).filter(|&signal| signal != 0)
    }

    /// Whether this signal is passed on already, or will be in a moment.
    pub fn is_coming(&self, signal: i32) -> bool {
        let stops_weaver = [libc::SIGINT, libc::SIGTERM, libc::SIGHUP].contains(&signal);
        for _ in (0..200).take_while(|_| stops_weaver && self.signal().is_none()) {
            std::thread::sleep(Duration::from_millis(1));
        }
        self.signal() == Some(signal)
    }

    pub fn is_killing(&self) -> bool {
        self.killing.load(Ordering::SeqCst)
    }

    /// Becomes readable at the next step: the request, or for one who has seen that, the kill.
    pub fn next_step(&self, seen_request: bool) -> BorrowedFd<'_> {
        if seen_request { self.killed.0.as_fd() } else { self.asked.0.as_fd() }
    }
}
