//! Weaver's own lines during a run, one event at a time. Each line has the least verbosity at which
//! it is printed, and what is routine is printed only with `-v`.

use std::sync::Arc;

use hashbrown::HashMap;

use super::phrases::abbreviate;
use super::settings::{Settings, Verbosity};
use super::text::{millis, printable};
use crate::runs::{Choice, Event, Outcome, Subject};

pub struct Lines {
    settings: Settings,
    /// The progress display shows what is running, so a task gets one line, when it ends.
    has_progress: bool,
    /// The batches, whose own line sums up their items', each with whether an item has been restored.
    batches: HashMap<Arc<str>, bool>,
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
        Self { settings, has_progress, batches: HashMap::new() }
    }

    /// The text to print for an event: a whole line, or nothing.
    pub fn render(&mut self, event: &Event) -> String {
        match event {
            Event::RunStarted { .. } => self.batches.clear(),
            Event::BatchExpanded { task, .. } => _ = self.batches.entry(task.clone()).or_default(),
            Event::TaskFinished { subject, outcome: Outcome::Restored, .. }
                if subject.item.is_some() =>
            {
                self.batches.insert(subject.task.clone(), true);
            }
            _ => {}
        }
        let line = self.line(event).filter(|line| self.settings.verbosity >= line.level);
        line.map_or(String::new(), |line| line.text + "\n")
    }

    /// Says whose the terminal is now, unless the task has had its `start` line.
    pub fn interactive_start(&self, task: &str) -> String {
        let label = self.settings.paint.dim(format!("{:>11}", "start"));
        if self.has_progress { format!("{label} {}\n", printable(task)) } else { String::new() }
    }

    fn line(&self, event: &Event) -> Option<Line> {
        use Verbosity::{Normal, Quiet, Verbose};
        let paint = self.settings.paint;
        Some(match event {
            Event::RunFinished { .. } | Event::Heartbeat { .. } => return None,
            Event::RunStarted { reason, notable, .. } => Line::at(
                if *notable { Normal } else { Verbose },
                format!("weaver: {}", printable(reason)),
            ),
            Event::ServiceReady { task, duration_ms } => {
                let label = paint.good(format!("{:>11}", "ready"));
                let detail = paint.dim(format!("in {}", millis(*duration_ms)));
                Line::at(Normal, format!("{label} {} {detail}", printable(task)))
            }
            Event::ServiceStopped { task, .. } => Line::at(
                Verbose,
                format!("{} {}", paint.dim(format!("{:>11}", "stopped")), printable(task)),
            ),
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
                let text =
                    format!("{label} displaced to {to}/, as no result of `{name}` has it: {files}");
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
        let batch = self.batches.get(&subject.task).filter(|_| !is_item);
        let is_batch = batch.is_some();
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
        let label = match (outcome, batch) {
            // Only its collect file had to be written.
            (Outcome::Restored, Some(false)) => paint.calm(format!("{:>11}", "collected")),
            _ => paint.outcome(outcome, format!("{outcome:>11}")),
        };
        Line::at(level, format!("{label} {}{detail}", printable(subject.name())))
    }
}
