//! Tasks' output on its way from their logs to the terminal, a bounded piece at a time.

use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use hashbrown::HashMap;

use super::progress::Progress;
use super::{OutputMode, Settings, github, printable};
use crate::runs::{Log, LogExtent};

/// A line longer than this is shown in pieces.
const PIECE: usize = 128 << 10;

/// Standard output and standard error behind one buffer, so that their order is kept.
pub struct Outlet {
    pub progress: Option<Progress>,
    buffer: Vec<u8>,
    is_stderr: bool,
    /// Standard output's reader has gone away.
    closed: bool,
}

impl Outlet {
    pub fn new(progress: Option<Progress>) -> Self {
        Self { progress, buffer: Vec::new(), is_stderr: false, closed: false }
    }

    pub fn stdout(&mut self) -> &mut Vec<u8> {
        self.to(false)
    }

    pub fn stderr(&mut self) -> &mut Vec<u8> {
        self.to(true)
    }

    fn to(&mut self, is_stderr: bool) -> &mut Vec<u8> {
        if self.is_stderr != is_stderr || self.buffer.len() > PIECE {
            self.write();
        }
        self.is_stderr = is_stderr;
        &mut self.buffer
    }

    pub fn flush(&mut self) {
        self.write();
        self.progress.iter_mut().for_each(Progress::draw);
    }

    fn write(&mut self) {
        if self.buffer.is_empty() {
            return;
        }
        self.progress.iter_mut().for_each(Progress::clear);
        match self.is_stderr {
            true => drop(write_all(io::stderr(), &self.buffer)),
            false => self.closed = self.closed || write_all(io::stdout(), &self.buffer).is_err(),
        }
        self.buffer.clear();
    }
}

/// Some CI runners and Node.js hand down a pipe that is set not to block.
fn write_all(target: impl std::os::fd::AsFd + Write, mut bytes: &[u8]) -> io::Result<()> {
    use rustix::event::{PollFd, PollFlags, poll};
    while !bytes.is_empty() {
        match rustix::io::write(&target, bytes) {
            Ok(written) => bytes = &bytes[written..],
            Err(rustix::io::Errno::INTR | rustix::io::Errno::AGAIN) => {
                _ = poll(&mut [PollFd::new(&target, PollFlags::OUT)], None)
            }
            Err(errno) => return Err(errno.into()),
        }
    }
    Ok(())
}

pub struct Streams {
    mode: OutputMode,
    /// With `--json`, standard output belongs to the events.
    to_stderr: bool,
    github: bool,
    /// By task: its log, and how much of that has been shown.
    open: HashMap<Arc<str>, (Arc<Log>, u64)>,
    /// The task whose last piece did not end its line.
    mid_line: Option<Arc<str>>,
}

impl Streams {
    pub fn new(settings: &Settings) -> Self {
        Self {
            mode: settings.output,
            to_stderr: settings.json,
            github: settings.github,
            open: HashMap::new(),
            mid_line: None,
        }
    }

    pub fn show_news(&mut self, log: &Arc<Log>, outlet: &mut Outlet) {
        let shown = self
            .open
            .get(&log.name)
            .filter(|(known, _)| Arc::ptr_eq(known, log))
            .map_or(0, |(_, shown)| *shown);
        let shown =
            if self.mode == OutputMode::Stream { self.copy(log, shown, outlet) } else { shown };
        self.open.insert(log.name.clone(), (log.clone(), shown));
    }

    pub fn attempt_ended(&mut self, name: &str, failed: bool, outlet: &mut Outlet) {
        let Some((log, shown)) =
            self.open.remove(name).filter(|_| failed || self.mode != OutputMode::Errors)
        else {
            return;
        };
        let (open, close) = if self.github && self.mode != OutputMode::Stream {
            github::group(name)
        } else {
            Default::default()
        };
        self.say(&open, outlet);
        self.copy(&log, shown, outlet);
        self.say(&close, outlet);
    }

    /// Whole lines of weaver's own, among the tasks' output.
    pub fn say(&mut self, lines: &str, outlet: &mut Outlet) {
        if !lines.is_empty() {
            self.end_line(outlet);
            outlet.to(self.to_stderr).extend_from_slice(lines.as_bytes());
        }
    }

    fn end_line(&mut self, outlet: &mut Outlet) {
        if self.mid_line.take().is_some() {
            outlet.to(self.to_stderr).push(b'\n');
        }
    }

    /// Shows the whole lines after `shown`, and returns how far that got.
    fn copy(&mut self, log: &Log, mut shown: u64, outlet: &mut Outlet) -> u64 {
        let LogExtent { length, is_closed: is_complete } = log.catch_up();
        let Some(Ok(file)) =
            (shown < length && !outlet.closed).then(|| std::fs::File::open(&log.path))
        else {
            return length;
        };
        let prefix = format!("[{}] ", printable(&log.name));
        let mut piece = vec![0; (length - shown).min(PIECE as u64) as usize];
        while shown < length && !outlet.closed {
            let piece = &mut piece[..(length - shown).min(PIECE as u64) as usize];
            if file.read_exact_at(piece, shown).is_err() {
                return length;
            }
            let is_last = is_complete && shown + piece.len() as u64 == length;
            let end = match memchr::memrchr(b'\n', piece) {
                Some(newline) if !is_last => newline + 1,
                None if !is_last && piece.len() < PIECE => break,
                _ => piece.len(),
            };
            if self.mid_line.as_ref() != Some(&log.name) {
                self.end_line(outlet);
            }
            let out = outlet.to(self.to_stderr);
            for line in piece[..end].split_inclusive(|&byte| byte == b'\n') {
                if self.mid_line.take().is_none() {
                    out.extend_from_slice(prefix.as_bytes());
                }
                out.extend_from_slice(line);
            }
            self.mid_line = (piece[end - 1] != b'\n').then(|| log.name.clone());
            if is_last || outlet.progress.is_some() {
                self.end_line(outlet);
            }
            shown += end as u64;
        }
        shown
    }
}
