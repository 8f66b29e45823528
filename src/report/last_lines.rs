//! The lines that end a run: what was flaky, what failed, the counts, and last how to go on. Of a
//! failure, only what is no longer on the screen is repeated.

use std::fmt::Write;
use std::io;
use std::sync::Arc;

use hashbrown::HashMap;

use super::phrases::{failure_text, flaky_text, quoted_log, withheld_text};
use super::settings::{Settings, Verbosity};
use super::stream::EndedLog;
use super::text::{millis, printable};
use crate::runs::{ErrorCode, Event, Failure, Outcome, RunId, Status, Workspace, tail};

/// After this many further lines, what was printed is taken to have left the screen.
const SCROLLED_AFTER: usize = 10;

const QUOTED_LINES: usize = 15;

pub struct LastLines {
    settings: Settings,
    /// Tasks' output goes where weaver's own lines do.
    has_one_stream: bool,
    /// A line for each task that is flaky.
    flaky: Vec<String>,
    failed: HashMap<Arc<str>, FailedTask>,
    has_started_service: bool,
}

struct FailedTask {
    /// The output's line count after its `failed` line, and after the last line of its log.
    line_at: usize,
    log_at: Option<usize>,
    /// The variables that it did not get.
    withheld: Vec<String>,
}

impl LastLines {
    pub fn new(settings: Settings) -> Self {
        let file =
            |stat: rustix::io::Result<rustix::fs::Stat>| stat.map(|it| (it.st_dev, it.st_ino));
        let has_one_stream = settings.reserves_stdout
            || file(rustix::fs::fstat(io::stdout())) == file(rustix::fs::fstat(io::stderr()));
        Self {
            settings,
            has_one_stream,
            flaky: Vec::new(),
            failed: HashMap::new(),
            has_started_service: false,
        }
    }

    /// For an event whose own line has been shown. Returns what follows that line.
    pub fn add_event(
        &mut self,
        event: &Event,
        log: Option<&EndedLog>,
        line_count: usize,
    ) -> String {
        if let Event::TaskFinished { subject, outcome, failed_attempts, withheld, .. } = event {
            if !failed_attempts.is_empty() {
                self.flaky.push(flaky_text(subject.name(), failed_attempts));
            }
            if *outcome == Outcome::Failed {
                let log_at = log.and_then(|log| log.shown_at);
                let failed = FailedTask { line_at: line_count, log_at, withheld: withheld.clone() };
                self.failed.insert(subject.name().clone(), failed);
            }
        }
        self.has_started_service |= matches!(event, Event::ServiceReady { .. });
        let Event::RunFinished { run_id, status, duration_ms, counts, failure, .. } = event else {
            return String::new();
        };
        let (paint, failure) = (self.settings.paint, failure.as_deref());
        let mut text = String::new();
        for line in self.flaky.iter().take(10) {
            let _ = writeln!(text, "{} {line}", paint.notice("flaky:"));
        }
        text.extend(failure.map(|failure| self.failure(*run_id, failure, line_count)));
        if *status != Status::Completed || self.settings.verbosity > Verbosity::Quiet {
            let flaky = match self.flaky.len() {
                0 => String::new(),
                count => format!(" ({count} flaky)"),
            };
            let status = self.status(*status, failure);
            // A service is in no count, and starting one is not nothing.
            let is_of_services = counts.total() == 0 && self.has_started_service;
            let counts = if is_of_services { String::new() } else { format!(": {counts}") };
            let _ = writeln!(text, "weaver: {status} in {}{counts}{flaky}", millis(*duration_ms));
        }
        if failure.is_some_and(|failure| failure.resumable) && !self.settings.is_watch {
            let Settings { command, resume_flags, .. } = &self.settings;
            let _ =
                writeln!(text, "weaver: to go on, run: {command} resume {run_id}{resume_flags}");
        }
        self.flaky.clear();
        self.failed.clear();
        self.has_started_service = false;
        text
    }

    /// For a service that has died after its run had ended.
    pub fn tail_unless_shown(&self, ended: &EndedLog, line_count: usize) -> String {
        if self.is_on_screen(ended.shown_at, line_count) {
            String::new()
        } else {
            quoted_log(&ended.log.tail(QUOTED_LINES))
        }
    }

    fn is_on_screen(&self, log_at: Option<usize>, line_count: usize) -> bool {
        self.has_one_stream && log_at.is_some_and(|at| line_count - at <= SCROLLED_AFTER)
    }

    fn status(&self, status: Status, failure: Option<&Failure>) -> String {
        let paint = self.settings.paint;
        match failure {
            _ if status == Status::Completed => paint.good(status),
            Some(failure) if failure.error_code == ErrorCode::Incomplete => {
                paint.notice(if self.settings.is_watch { "ended" } else { "stopped as asked" })
            }
            _ => paint.bad(status),
        }
    }

    fn failure(&self, run: RunId, failure: &Failure, line_count: usize) -> String {
        let paint = self.settings.paint;
        let mut text = String::new();
        let task = failure.node_id.as_deref().and_then(|task| self.failed.get(task));
        let quotes_log =
            failure.log.is_some() && !self.is_on_screen(task.and_then(|it| it.log_at), line_count);
        // A quote belongs to the line above it.
        let lines_allowed = if quotes_log { 0 } else { SCROLLED_AFTER };
        let has_been_said = task.is_some_and(|task| line_count - task.line_at <= lines_allowed);
        let was_asked_to_stop = matches!(
            failure.error_code,
            ErrorCode::Incomplete | ErrorCode::Signal | ErrorCode::Aborted
        );
        if !was_asked_to_stop && !has_been_said {
            let _ = writeln!(text, "{} {}", paint.bad("error:"), failure_text(failure));
        }
        if let Some(log) = &failure.log {
            let log = Workspace::current().run(run).path().join(log);
            if quotes_log {
                text += &quoted_log(&tail(&log, QUOTED_LINES));
            }
            let is_apart = text.is_empty() && task.is_some_and(|task| task.line_at < line_count);
            let owner = failure.node_id.as_deref().filter(|_| is_apart);
            let of = owner.map_or(String::new(), |name| format!(" of `{}`", printable(name)));
            let _ = writeln!(text, "  {}", paint.dim(format!("full log{of}: {}", log.display())));
        }
        let lacking = self.failed.iter().filter(|(_, task)| !task.withheld.is_empty());
        let is_other = |name: &str| failure.node_id.as_deref() != Some(name);
        if let Some((name, task)) =
            lacking.min_by_key(|(name, task)| (is_other(name), task.line_at))
        {
            let of =
                if is_other(name) { format!("`{}`: ", printable(name)) } else { String::new() };
            let _ =
                writeln!(text, "  {} {of}{}", paint.calm("note:"), withheld_text(&task.withheld));
        }
        text
    }
}
