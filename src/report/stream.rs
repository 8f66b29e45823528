//! Copies tasks' output from their logs to the terminal, each line behind its task's name. It reads
//! a bounded chunk at a time, so no log is ever held in memory.

use std::io::Read;
use std::sync::Arc;
use std::time::Instant;

use console::{Term, measure_text_width};
use hashbrown::HashMap;

use super::fit::fit;
use super::github;
use super::open_line::{LONGEST_LINE, OpenLine};
use super::output_buffer::{Destination, OutputBuffer};
use super::settings::{OutputMode, Settings};
use super::text::printable;
use crate::runs::{Log, LogExtent, Outcome};

pub struct Streams {
    mode: OutputMode,
    is_on_terminal: bool,
    github: bool,
    /// By task.
    open: HashMap<Arc<str>, OpenLog>,
    writer: LineWriter,
}

/// The log of a running attempt.
struct OpenLog {
    log: Arc<Log>,
    /// How many of its bytes have been read.
    read: u64,
    line: OpenLine,
    /// The output's line count after its latest line.
    shown_at: Option<usize>,
}

/// The log of an attempt that has ended.
pub struct EndedLog {
    pub log: Arc<Log>,
    /// The output's line count after its last line; `None` if it was not shown, or in a folded group.
    pub shown_at: Option<usize>,
}

struct LineWriter {
    /// With `--json`, standard output belongs to the events, so this is standard error.
    destination: Destination,
    /// The task whose last piece did not end its line.
    mid_line: Option<Arc<str>>,
}

impl Streams {
    pub fn new(settings: &Settings) -> Self {
        let destination =
            if settings.reserves_stdout { Destination::Stderr } else { Destination::Stdout };
        Self {
            mode: settings.output,
            is_on_terminal: settings.shows_on_terminal(),
            github: settings.github,
            open: HashMap::new(),
            writer: LineWriter { destination, mid_line: None },
        }
    }

    /// With `--output stream` this shows the new lines. The other modes wait for the attempt's end.
    pub fn log_grew(&mut self, log: &Arc<Log>, output: &mut OutputBuffer) {
        let new = || OpenLog {
            log: log.clone(),
            read: 0,
            line: OpenLine::new(log.is_from_terminal, self.is_on_terminal),
            shown_at: None,
        };
        let open = self.open.entry(log.name.clone()).or_insert_with(new);
        if !Arc::ptr_eq(&open.log, log) {
            *open = new();
        }
        if self.mode == OutputMode::Stream {
            open.copy(&mut self.writer, output);
            if let Some(progress) = &mut output.progress {
                progress.set_latest_line(&log.name, open.line.latest());
            }
        }
    }

    /// Gives a line to each bar that is due and that the progress display does not show. Returns when
    /// the next is due.
    pub fn show_bars(&mut self, output: &mut OutputBuffer) -> Option<Instant> {
        let mut next = None;
        for (name, open) in &mut self.open {
            match open.line.bar_due() {
                _ if output.progress.as_ref().is_some_and(|progress| progress.is_running(name)) => {
                }
                Some(due) if due <= Instant::now() => {
                    self.writer.lines_of(name, open.log.is_from_terminal, output)(
                        open.line.take_bar(),
                        true,
                    );
                    open.shown_at = Some(output.line_count);
                }
                due => next = next.into_iter().chain(due).min(),
            }
        }
        next
    }

    /// Shows the rest of the attempt's log, if the mode wants it. `None` if it has printed nothing.
    pub fn attempt_ended(
        &mut self,
        name: &str,
        outcome: Outcome,
        output: &mut OutputBuffer,
    ) -> Option<EndedLog> {
        // A service that an earlier run has left goes on, whatever comes of it in this one.
        self.open.get(name).filter(|open| open.log.is_closed())?;
        let mut open = self.open.remove(name)?;
        let is_wanted = self.mode != OutputMode::Errors || outcome == Outcome::Failed;
        if is_wanted && self.github && self.mode != OutputMode::Stream {
            self.writer.in_group(name, output, |writer, output| open.copy(writer, output));
            open.shown_at = None;
        } else if is_wanted {
            open.copy(&mut self.writer, output);
        }
        Some(EndedLog { log: open.log, shown_at: open.shown_at })
    }

    /// Shows the log of an earlier result, whatever the mode.
    pub fn replay(
        &mut self,
        name: &Arc<str>,
        has_tty: bool,
        mut log: impl Read,
        output: &mut OutputBuffer,
    ) {
        let mut line = OpenLine::new(has_tty, self.is_on_terminal);
        let mut copy = |writer: &mut LineWriter, output: &mut OutputBuffer| {
            let mut chunk = Vec::new();
            while !output.is_stdout_closed()
                && log
                    .by_ref()
                    .take(LONGEST_LINE as u64)
                    .read_to_end(&mut chunk)
                    .is_ok_and(|it| it > 0)
            {
                line.add(&chunk, writer.lines_of(name, has_tty, output));
                chunk.clear();
            }
            line.end(writer.lines_of(name, has_tty, output));
            writer.end_line(output);
        };
        if self.github {
            self.writer.in_group(name, output, copy)
        } else {
            copy(&mut self.writer, output)
        }
    }

    /// Writes whole lines of weaver's own among the tasks' output.
    pub fn write_own_lines(&mut self, lines: &str, output: &mut OutputBuffer) {
        self.writer.write_own(lines, output);
    }
}

impl OpenLog {
    /// Shows the lines that are new and complete.
    fn copy(&mut self, writer: &mut LineWriter, output: &mut OutputBuffer) {
        let LogExtent { length, is_closed } = self.log.catch_up();
        let count_before = output.line_count;
        while self.read < length && !output.is_stdout_closed() {
            let Ok((start, chunk)) = self.log.read(self.read, length, LONGEST_LINE) else { break };
            self.read = start + chunk.len() as u64;
            self.line
                .add(&chunk, writer.lines_of(&self.log.name, self.log.is_from_terminal, output));
        }
        self.read = self.read.max(length);
        if is_closed {
            self.line.end(writer.lines_of(&self.log.name, self.log.is_from_terminal, output));
        }
        if (is_closed && writer.mid_line.as_ref() == Some(&self.log.name))
            || output.progress.is_some()
        {
            writer.end_line(output);
        }
        if output.line_count > count_before {
            self.shown_at = Some(output.line_count);
        }
    }
}

impl LineWriter {
    /// What takes the lines of one task from an [`OpenLine`].
    fn lines_of(
        &mut self,
        name: &Arc<str>,
        has_tty: bool,
        output: &mut OutputBuffer,
    ) -> impl FnMut(&[u8], bool) {
        let prefix = format!("[{}] ", printable(name));
        let terminal = || {
            if self.destination == Destination::Stdout { Term::stdout() } else { Term::stderr() }
        };
        let size = has_tty.then(terminal).and_then(|terminal| terminal.size_checked());
        let widths = size.map(|(_, columns)| (measure_text_width(&prefix), usize::from(columns)));
        move |text, ends_line| {
            if self.mid_line.as_ref().is_some_and(|other| other != name) {
                self.end_line(output);
            }
            output.line_count += usize::from(ends_line);
            let out = output.to(self.destination);
            if self.mid_line.take().is_none() {
                out.extend_from_slice(prefix.as_bytes());
            }
            out.extend_from_slice(
                &widths.map_or(text.into(), |(prefix, columns)| fit(text, prefix, columns)),
            );
            if ends_line { out.push(b'\n') } else { self.mid_line = Some(name.clone()) }
        }
    }

    fn in_group(
        &mut self,
        name: &str,
        output: &mut OutputBuffer,
        show: impl FnOnce(&mut Self, &mut OutputBuffer),
    ) {
        let group = github::Group::new(name);
        self.write_own(&group.start, output);
        show(self, output);
        self.write_own(&group.end, output);
    }

    fn write_own(&mut self, lines: &str, output: &mut OutputBuffer) {
        self.end_line(output);
        output.to(self.destination).extend_from_slice(lines.as_bytes());
    }

    fn end_line(&mut self, output: &mut OutputBuffer) {
        if self.mid_line.take().is_some() {
            output.line_count += 1;
            output.to(self.destination).push(b'\n');
        }
    }
}
