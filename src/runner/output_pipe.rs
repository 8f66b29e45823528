//! weaver's end of what a command prints to: a pipe, or a pseudo-terminal.

use std::io::{self, PipeReader, PipeWriter};
use std::os::fd::{AsFd, BorrowedFd};

use rustix::io::{Errno, ioctl_fionread};
use rustix::process::Pid;

use super::terminal::Pty;

/// More than the kernel holds for a pseudo-terminal.
const PTY_CAPACITY: usize = 1 << 20;

pub enum OutputPipe {
    Pipe(PipeReader),
    Pty(Pty),
    /// It has been read to its end, or there is none.
    Closed,
}

impl OutputPipe {
    /// Also returns the command's end.
    pub fn open(is_terminal: bool) -> io::Result<(Self, PipeWriter)> {
        if is_terminal {
            Pty::open().map(|(pty, writer)| (Self::Pty(pty), writer))
        } else {
            io::pipe().map(|(reader, writer)| (Self::Pipe(reader), writer))
        }
    }

    pub fn follow_size(&self, group: Pid) {
        if let Self::Pty(pty) = self {
            pty.follow_size(group);
        }
    }

    pub fn reader(&self) -> Option<&PipeReader> {
        match self {
            Self::Pipe(reader) => Some(reader),
            Self::Pty(pty) => Some(&pty.master),
            Self::Closed => None,
        }
    }

    pub fn fd(&self) -> Option<BorrowedFd<'_>> {
        self.reader().map(AsFd::as_fd)
    }

    pub fn is_open(&self) -> bool {
        self.reader().is_some()
    }

    pub fn has_unread(&self) -> bool {
        self.reader().is_some_and(|pipe| ioctl_fionread(pipe) != Ok(0))
    }

    /// Reads the bytes that are there now, and so never blocks. It does not wait for the end, because a
    /// process that has left the group may hold the other end open.
    pub fn read_available(&mut self, mut sink: impl FnMut(&[u8])) -> io::Result<()> {
        let mut remaining = match &*self {
            Self::Pipe(reader) => ioctl_fionread(reader)? as usize,
            // It does not count what is still on its way to the reader.
            Self::Pty(_) => PTY_CAPACITY,
            Self::Closed => 0,
        };
        while remaining > 0 {
            match self.read_once(&mut sink)? {
                0 => break,
                count => remaining = remaining.saturating_sub(count),
            }
        }
        Ok(())
    }

    /// For one that is ready. Returns the number of bytes.
    pub fn read_once(&mut self, sink: impl FnOnce(&[u8])) -> io::Result<usize> {
        let Some(reader) = self.reader() else { return Ok(0) };
        let mut buffer = [std::mem::MaybeUninit::uninit(); 64 << 10];
        let read = loop {
            match rustix::io::read(reader, &mut buffer) {
                Err(Errno::INTR) => {}
                read => break read,
            }
        };
        match read {
            // That error is how a pseudo-terminal ends.
            Ok(([], _)) | Err(Errno::IO) => *self = Self::Closed,
            Ok((bytes, _)) => {
                sink(bytes);
                return Ok(bytes.len());
            }
            Err(Errno::AGAIN) => {}
            Err(errno) => return Err(errno.into()),
        }
        Ok(0)
    }
}
