//! Copies tasks' output from their logs to the terminal, each line behind its task's name. It reads
//! a bounded chunk at a time, so no log is ever held in memory.

use std::os::unix::fs::FileExt;
use std::sync::Arc;

use hashbrown::HashMap;

use super::github;
use super::output_buffer::{Destination, OutputBuffer};
use super::settings::{OutputMode, Settings};
use super::text::printable;
use crate::runs::{Log, LogExtent, Outcome};

/// A line longer than this is shown in several chunks.
const CHUNK: usize = 128 << 10;

pub struct Streams {
    mode: OutputMode,
    /// With `--json`, standard output belongs to the events, so this is standard error.
    destination: Destination,
    github: bool,
    /// By task.
    open: HashMap<Arc<str>, OpenLog>,
    /// The task whose last chunk did not end its line.
    mid_line: Option<Arc<str>>,
}

/// The log of a running attempt.
struct OpenLog {
    log: Arc<Log>,
    /// How many of its bytes have been shown.
    shown: u64,
}

impl Streams {
    pub fn new(settings: &Settings) -> Self {
        Self {
            mode: settings.output,
            destination: if settings.reserves_stdout {
                Destination::Stderr
            } else {
                Destination::Stdout
            },
            github: settings.github,
            open: HashMap::new(),
            mid_line: None,
        }
    }

    /// With `--output stream` this shows the new lines. The other modes wait for the attempt's end.
    pub fn log_grew(&mut self, log: &Arc<Log>, output: &mut OutputBuffer) {
        let mut shown = match self.open.get(&log.name) {
            Some(open) if Arc::ptr_eq(&open.log, log) => open.shown,
            _ => 0,
        };
        if self.mode == OutputMode::Stream {
            shown = self.copy(log, shown, output);
        }
        self.open.insert(log.name.clone(), OpenLog { log: log.clone(), shown });
    }

    /// Shows the rest of the attempt's log, if the mode wants it.
    pub fn attempt_ended(&mut self, name: &str, outcome: Outcome, output: &mut OutputBuffer) {
        let Some(OpenLog { log, shown }) = self.open.remove(name) else { return };
        if self.mode == OutputMode::Errors && outcome != Outcome::Failed {
            return;
        }
        if self.github && self.mode != OutputMode::Stream {
            let group = github::Group::new(name);
            self.write_own_lines(&group.start, output);
            self.copy(&log, shown, output);
            self.write_own_lines(&group.end, output);
        } else {
            self.copy(&log, shown, output);
        }
    }

    /// Writes whole lines of weaver's own among the tasks' output.
    pub fn write_own_lines(&mut self, lines: &str, output: &mut OutputBuffer) {
        self.end_line(output);
        output.to(self.destination).extend_from_slice(lines.as_bytes());
    }

    fn end_line(&mut self, output: &mut OutputBuffer) {
        if self.mid_line.take().is_some() {
            output.to(self.destination).push(b'\n');
        }
    }

    /// Shows the whole lines after `shown`, and returns how far that got.
    fn copy(&mut self, log: &Log, mut shown: u64, output: &mut OutputBuffer) -> u64 {
        let LogExtent { length, is_closed } = log.catch_up();
        if shown >= length || output.is_stdout_closed() {
            return length;
        }
        let Ok(file) = std::fs::File::open(&log.path) else { return length };
        let prefix = format!("[{}] ", printable(&log.name));
        let mut buffer = vec![0; (length - shown).min(CHUNK as u64) as usize];
        while shown < length && !output.is_stdout_closed() {
            let chunk = &mut buffer[..(length - shown).min(CHUNK as u64) as usize];
            if file.read_exact_at(chunk, shown).is_err() {
                return length;
            }
            let is_last = is_closed && shown + chunk.len() as u64 == length;
            let end = match memchr::memrchr(b'\n', chunk) {
                Some(newline) if !is_last => newline + 1,
                // The rest of this line is still to come.
                None if !is_last && chunk.len() < CHUNK => break,
                _ => chunk.len(),
            };
            if self.mid_line.as_ref() != Some(&log.name) {
                self.end_line(output);
            }
            let out = output.to(self.destination);
            for line in chunk[..end].split_inclusive(|&byte| byte == b'\n') {
                if self.mid_line.take().is_none() {
                    out.extend_from_slice(prefix.as_bytes());
                }
                out.extend_from_slice(line);
            }
            self.mid_line = (chunk[end - 1] != b'\n').then(|| log.name.clone());
            if is_last || output.progress.is_some() {
                self.end_line(output);
            }
            shown += end as u64;
        }
        shown
    }
}
