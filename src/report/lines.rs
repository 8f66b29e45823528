//! Weaver's own lines about a run, one event at a time. Each line has the least verbosity at which
//! it is printed, and a run with nothing to do prints just one.

use std::fmt::Write;
use std::sync::Arc;

use hashbrown::{HashMap, HashSet};

use super::phrases::{abbreviate, failure_text, flaky_text, quoted_log, withheld_text};
use super::settings::{Settings, Verbosity};
use super::text::{millis, printable};
use crate::runs::{
    Choice, Counts, ErrorCode, Event, Failure, Outcome, RunId, Status, Subject, Workspace, tail,
};

pub struct Lines {
    settings: Settings,
    /// The progress display shows what is running, so a task gets one line, when it ends.
    has_progress: bool,
    /// The line that says why the run resumes or not. It is held back until there is work, so that
    /// a no-op has one line.
    verdict: Option<String>,
    /// The batches, whose own line sums up their items'.
    batches: HashSet<Arc<str>>,
    /// A line for each task that is flaky.
    flaky: Vec<String>,
    /// For each failed task, the variables that it did not get.
    withheld: HashMap<Arc<str>, Vec<String>>,
}

/// A line without its line break, and the least verbosity at which it is printed.
struct Line {
    level: Verbosity,
    text: String,
}

impl Line {
    fn at(level: Verbosity, text: String) -> Self {
        Self { level, text }
    }
}

impl Lines {
    pub fn new(settings: Settings, has_progress: bool) -> Self {
        Self {
            settings,
            has_progress,
            verdict: None,
            batches: HashSet::new(),
            flaky: Vec::new(),
            withheld: HashMap::new(),
        }
    }

    /// The text to print for an event: whole lines, or nothing.
    pub fn render(&mut self, event: &Event) -> String {
        self.remember(event);
        let verbosity = self.settings.verbosity;
        match event {
            Event::RunStarted { notable, .. } if *notable || verbosity == Verbosity::Verbose => {
                return self.take_verdict();
            }
            Event::RunFinished { run_id, status, duration_ms, counts, failure, .. } => {
                return self.run_finished(
                    *run_id,
                    *status,
                    *duration_ms,
                    counts,
                    failure.as_deref(),
                );
            }
            _ => {}
        }
        let Some(line) = self.line(event) else { return String::new() };
        let is_shown = verbosity >= line.level;
        match event {
            Event::Warning { .. } if is_shown => line.text + "\n",
            _ if is_shown => self.take_verdict() + &line.text + "\n",
            Event::TaskStarted { .. } => self.take_verdict(),
            _ => String::new(),
        }
    }

    /// Keeps what later lines need of an event.
    fn remember(&mut self, event: &Event) {
        match event {
            Event::RunStarted { reason, .. } => {
                self.verdict = Some(format!("weaver: {}\n", printable(reason)));
            }
            Event::BatchExpanded { task, .. } => {
                self.batches.insert(task.clone());
            }
            Event::TaskFinished { subject, failed_attempts, withheld, .. } => {
                if !failed_attempts.is_empty() {
                    self.flaky.push(flaky_text(subject.name(), failed_attempts));
                }
                if !withheld.is_empty() {
                    self.withheld.insert(subject.name().clone(), withheld.clone());
                }
            }
            _ => {}
        }
    }

    fn take_verdict(&mut self) -> String {
        match self.verdict.take() {
            Some(verdict) if self.settings.verbosity > Verbosity::Quiet => verdict,
            _ => String::new(),
        }
    }

    /// The line for an event between the run's start and its end.
    fn line(&self, event: &Event) -> Option<Line> {
        use Verbosity::{Normal, Quiet, Verbose};
        let paint = self.settings.paint;
        Some(match event {
            Event::RunStarted { .. } | Event::RunFinished { .. } | Event::Heartbeat { .. } => {
                return None;
            }
            Event::BatchExpanded { task, items, .. } => {
                let task = printable(task);
                Line::at(Verbose, format!("{:>11} {task} into {items} items", "expanded"))
            }
            Event::Drift { changes } => {
                Line::at(Normal, format!("weaver: since that run, {}", abbreviate(changes)))
            }
            Event::TaskStarted { subject, attempt, reason } => {
                let label = paint.dim(format!("{:>11}", "start"));
                let name = printable(subject.name());
                let detail = if *attempt > 1 {
                    paint.dim(format!("(attempt {attempt})"))
                } else {
                    paint.dim(format!("({})", printable(reason)))
                };
                let level = if self.has_progress { Verbose } else { Normal };
                Line::at(level, format!("{label} {name} {detail}"))
            }
            Event::TaskSubmitted { subject, executor, job } => {
                let label = paint.dim(format!("{:>11}", "submitted"));
                let name = printable(subject.name());
                let detail = paint.dim(format!("(job {} on {executor})", printable(job)));
                Line::at(Verbose, format!("{label} {name} {detail}"))
            }
            Event::TaskRetrying { subject, attempt, reason, delay_ms } => {
                let label = paint.notice(format!("{:>11}", "retrying"));
                let name = printable(subject.name());
                let delay = millis(*delay_ms);
                let reason = printable(reason);
                Line::at(Normal, format!("{label} {name} in {delay}: attempt {attempt} {reason}"))
            }
            Event::TaskFinished { subject, outcome, reason, duration_ms, .. } => {
                self.task_finished(subject, *outcome, reason, *duration_ms)
            }
            Event::Displaced { subject, files, to } => {
                let label = paint.notice("warning:");
                let name = printable(subject.name());
                let files = abbreviate(files);
                let text = format!(
                    "{label} moved to {to}/, as no recorded result of `{name}` has it: {files}"
                );
                Line::at(Quiet, text)
            }
            Event::InDoubtDecided { subject, decision } => {
                let name = printable(subject.name());
                let what =
                    if *decision == Choice::Skip { "taken as done" } else { "executed again" };
                Line::at(Normal, format!("weaver: `{name}` was in doubt, and is {what} as asked"))
            }
            Event::Stopping { reason, grace_ms } => {
                let text = format!(
                    "weaver: stopping on {reason}; tasks have {} to end, or until the next signal",
                    millis(*grace_ms)
                );
                Line::at(Quiet, text)
            }
            Event::Note { message } => {
                Line::at(Normal, format!("{} {}", paint.calm("note:"), printable(message)))
            }
            Event::Warning { message } => {
                Line::at(Quiet, format!("{} {}", paint.notice("warning:"), printable(message)))
            }
        })
    }

    fn task_finished(
        &self,
        subject: &Subject,
        outcome: Outcome,
        reason: &str,
        duration_ms: u64,
    ) -> Line {
        let paint = self.settings.paint;
        let is_item = subject.item.is_some();
        let is_batch = !is_item && self.batches.contains(&subject.task);
        let level = match outcome {
            Outcome::Failed | Outcome::Interrupted => Verbosity::Quiet,
            // The progress display counts a batch's items.
            Outcome::Executed if is_item && self.has_progress => Verbosity::Verbose,
            Outcome::Executed => Verbosity::Normal,
            Outcome::Restored if !is_item => Verbosity::Normal,
            _ => Verbosity::Verbose,
        };
        let took = millis(duration_ms);
        let reason = printable(reason);
        let detail = match outcome {
            Outcome::Failed | Outcome::Interrupted => format!(": {reason}"),
            Outcome::Executed if is_batch => paint.dim(format!(" ({reason})")),
            // There was no `start` line to give the reason.
            Outcome::Executed if self.has_progress => paint.dim(format!(" in {took} ({reason})")),
            Outcome::Executed => paint.dim(format!(" in {took}")),
            _ => paint.dim(format!(" ({reason})")),
        };
        let label = paint.outcome(outcome, format!("{outcome:>11}"));
        Line::at(level, format!("{label} {}{detail}", printable(subject.name())))
    }

    fn run_finished(
        &self,
        run: RunId,
        status: Status,
        duration_ms: u64,
        counts: &Counts,
        failure: Option<&Failure>,
    ) -> String {
        let paint = self.settings.paint;
        let mut text = String::new();
        for line in self.flaky.iter().take(10) {
            let _ = writeln!(text, "{} {line}", paint.notice("flaky:"));
        }
        if let Some(failure) = failure {
            text += &self.failure(run, failure);
        }
        if status == Status::Completed && self.settings.verbosity == Verbosity::Quiet {
            return text;
        }
        let status = if status == Status::Completed {
            paint.good(status)
        } else if failure.is_some_and(|failure| failure.error_code == ErrorCode::Incomplete) {
            paint.notice("stopped as asked")
        } else {
            paint.bad(status)
        };
        let flaky = match self.flaky.len() {
            0 => String::new(),
            count => format!(" ({count} flaky)"),
        };
        let _ = writeln!(text, "weaver: {status} in {}: {counts}{flaky}", millis(duration_ms));
        text
    }

    fn failure(&self, run: RunId, failure: &Failure) -> String {
        let paint = self.settings.paint;
        let mut text = String::new();
        let was_asked_to_stop = matches!(
            failure.error_code,
            ErrorCode::Incomplete | ErrorCode::Signal | ErrorCode::Aborted
        );
        if !was_asked_to_stop {
            let _ = writeln!(text, "{} {}", paint.bad("error:"), failure_text(failure));
        }
        if let Some(log) = &failure.log {
            let log = Workspace::current().run(run).path().join(log);
            text += &quoted_log(&tail(&log, 15));
            let _ = writeln!(text, "  {}", paint.dim(format!("full log: {}", log.display())));
        }
        if let Some(names) = failure.node_id.as_deref().and_then(|task| self.withheld.get(task)) {
            let _ = writeln!(text, "  {} {}", paint.calm("note:"), withheld_text(names));
        }
        if failure.resumable {
            let Settings { command, resume_flags, .. } = &self.settings;
            let _ = writeln!(text, "weaver: to go on, run: {command} resume {run}{resume_flags}");
        }
        text
    }
}
