//! Standard output and standard error behind one buffer, so that their order is kept. The progress
//! display is cleared before each write, and so always stays at the foot of the terminal.

use std::io::{self, Write};

use super::progress::Progress;

/// A buffer that has grown beyond this is written before more is added.
const CAPACITY: usize = 128 << 10;

#[derive(Clone, Copy, PartialEq)]
pub enum Destination {
    Stdout,
    Stderr,
}

pub struct OutputBuffer {
    pub progress: Option<Progress>,
    /// How many lines have been added for people to read. Whoever adds one counts it.
    pub line_count: usize,
    buffer: Vec<u8>,
    /// Where the bytes in `buffer` go.
    destination: Destination,
    is_stdout_closed: bool,
}

impl OutputBuffer {
    pub fn new() -> Self {
        Self {
            progress: None,
            line_count: 0,
            buffer: Vec::new(),
            destination: Destination::Stdout,
            is_stdout_closed: false,
        }
    }

    /// The buffer to append to. What it held for the other destination is written first.
    pub fn to(&mut self, destination: Destination) -> &mut Vec<u8> {
        if self.destination != destination || self.buffer.len() > CAPACITY {
            self.write();
        }
        self.destination = destination;
        &mut self.buffer
    }

    /// Whether standard output's reader has gone away, as in `weaver run | head`.
    pub fn is_stdout_closed(&self) -> bool {
        self.is_stdout_closed
    }

    pub fn flush(&mut self) {
        self.write();
        if let Some(progress) = &mut self.progress {
            progress.draw();
        }
    }

    /// Writes all, and leaves the terminal without the progress display.
    pub fn hand_over(&mut self) {
        self.write();
        if let Some(progress) = &mut self.progress {
            progress.clear();
        }
    }

    /// Whole lines of weaver's own, for standard error.
    pub fn say(&mut self, text: &str) {
        if !text.is_empty() {
            self.line_count += text.lines().count();
            self.to(Destination::Stderr).extend_from_slice(text.as_bytes());
        }
    }

    fn write(&mut self) {
        if self.buffer.is_empty() {
            return;
        }
        if let Some(progress) = &mut self.progress {
            progress.clear();
        }
        match self.destination {
            Destination::Stderr => {
                let _ = write_all(io::stderr(), &self.buffer);
            }
            Destination::Stdout if self.is_stdout_closed => {}
            Destination::Stdout => {
                self.is_stdout_closed = write_all(io::stdout(), &self.buffer).is_err();
            }
        }
        self.buffer.clear();
    }
}

/// Waits where a write would block: some CI runners and Node.js hand down a non-blocking pipe.
fn write_all(target: impl std::os::fd::AsFd + Write, mut bytes: &[u8]) -> io::Result<()> {
    use rustix::event::{PollFd, PollFlags, poll};
    while !bytes.is_empty() {
        match rustix::io::write(&target, bytes) {
            Ok(written) => bytes = &bytes[written..],
            Err(rustix::io::Errno::INTR | rustix::io::Errno::AGAIN) => {
                let _ = poll(&mut [PollFd::new(&target, PollFlags::OUT)], None);
            }
            Err(errno) => return Err(errno.into()),
        }
    }
    Ok(())
}
