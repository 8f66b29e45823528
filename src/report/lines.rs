//! Weaver's own words about a run, as plain lines.

use std::fmt::Write;

use hashbrown::HashMap;

use super::text::millis;
use super::{Settings, Verbosity, printable};
use crate::runs::{
    Choice, ErrorCode, Event, FailedAttempt, Failure, Outcome, RunId, Status, Workspace, tail,
};

pub struct Lines {
    settings: Settings,
    /// The progress display shows what is running, so a task gets one line, when it ends.
    has_progress: bool,
    /// Why the run is a fresh one. It is said once there is work, so that a no-op has one line.
    verdict: Option<String>,
    /// The batches, whose own line sums up their items'.
    batches: HashMap<std::sync::Arc<str>, usize>,
    /// A line for each task that is flaky.
    flaky: Vec<String>,
    /// By failed task.
    withheld: HashMap<std::sync::Arc<str>, Vec<String>>,
}

/// The first few of many, and how many more there are.
pub(super) fn some_of(all: &[String]) -> String {
    let shown: Vec<_> = all.iter().take(5).map(|text| printable(text)).collect();
    match all.len() - shown.len() {
        0 => shown.join(", "),
        more => format!("{}, and {more} more", shown.join(", ")),
    }
}

pub(super) fn flaky_text(name: &str, failed: &[FailedAttempt]) -> String {
    let mut text = format!("`{}` passed on attempt {}", printable(name), failed.len() + 1);
    if let Some(last) = failed.last() {
        let _ = write!(text, "; attempt {} {}", last.attempt, printable(&last.reason));
        if let Some(log) = last.log_path(&Workspace::here()) {
            let _ = write!(text, " (log: {})", log.display());
        }
    }
    text
}

/// Empty if nothing was withheld.
pub(super) fn withheld_text(names: &[String]) -> String {
    if names.is_empty() {
        return String::new();
    }
    let names = printable(&names.join(", ")).into_owned();
    format!("set here, but not passed to it: {names}; `env_inputs` or `pass_env` would pass them")
}

impl Lines {
    pub fn new(settings: Settings, has_progress: bool) -> Self {
        let (batches, flaky, withheld) = Default::default();
        Self { settings, has_progress, verdict: None, batches, flaky, withheld }
    }

    /// Keeps what is said only as the run ends.
    fn remember(&mut self, event: &Event) {
        let Event::TaskFinished { subject, failed_attempts, withheld, .. } = event else { return };
        if !failed_attempts.is_empty() {
            self.flaky.push(flaky_text(subject.name(), failed_attempts));
        }
        if !withheld.is_empty() {
            self.withheld.insert(subject.name().clone(), withheld.clone());
        }
    }

    pub fn render(&mut self, event: &Event) -> String {
        let paint = self.settings.paint;
        self.remember(event);
        let (needs, line) = match event {
            Event::RunStarted { reason, notable, .. } => {
                self.verdict = Some(format!("weaver: {}\n", printable(reason)));
                return if *notable || self.settings.verbosity == Verbosity::Verbose {
                    self.take_verdict()
                } else {
                    String::new()
                };
            }
            Event::RunFinished { run_id, status, duration_ms, counts, failure, .. } => {
                let mut text = String::new();
                for line in self.flaky.iter().take(10) {
                    let _ = writeln!(text, "{} {line}", paint.notice("flaky:"));
                }
                if let Some(failure) = failure {
                    text += &self.failure(*run_id, failure);
                }
                if *status != Status::Completed || self.settings.verbosity > Verbosity::Quiet {
                    let status = match (status, failure.as_ref().map(|failure| failure.error_code))
                    {
                        (Status::Completed, _) => paint.good(status),
                        (_, Some(ErrorCode::Incomplete)) => paint.notice("stopped as asked"),
                        _ => paint.bad(status),
                    };
                    let flaky = match self.flaky.len() {
                        0 => String::new(),
                        count => format!(" ({count} flaky)"),
                    };
                    let took = millis(*duration_ms);
                    let _ = writeln!(text, "weaver: {status} in {took}: {counts}{flaky}");
                }
                return text;
            }
            Event::BatchExpanded { task, items, .. } => {
                self.batches.insert(task.clone(), *items);
                (
                    Verbosity::Verbose,
                    format!("{:>11} {} into {items} items", "expanded", printable(task)),
                )
            }
            Event::Drift { changes } => {
                (Verbosity::Normal, format!("weaver: since that run, {}", some_of(changes)))
            }
            Event::TaskStarted { subject, attempt, reason } => {
                let detail = if *attempt > 1 {
                    format!("attempt {attempt}")
                } else {
                    printable(reason).into_owned()
                };
                let line = format!(
                    "{} {} {}",
                    paint.dim(format!("{:>11}", "start")),
                    printable(subject.name()),
                    paint.dim(format!("({detail})"))
                );
                (if self.has_progress { Verbosity::Verbose } else { Verbosity::Normal }, line)
            }
            Event::TaskSubmitted { subject, executor, job } => {
                let (word, name) =
                    (paint.dim(format!("{:>11}", "submitted")), printable(subject.name()));
                let detail = paint.dim(format!("(job {} on {executor})", printable(job)));
                (Verbosity::Verbose, format!("{word} {name} {detail}"))
            }
            Event::TaskRetrying { subject, attempt, reason, delay_ms } => {
                let (word, name) =
                    (paint.notice(format!("{:>11}", "retrying")), printable(subject.name()));
                (
                    Verbosity::Normal,
                    format!(
                        "{word} {name} in {}: attempt {attempt} {}",
                        millis(*delay_ms),
                        printable(reason)
                    ),
                )
            }
            Event::TaskFinished { subject, outcome, reason, duration_ms, .. } => {
                let (took, reason) = (millis(*duration_ms), printable(reason));
                let is_batch = subject.item.is_none() && self.batches.contains_key(&subject.task);
                let (needs, detail) = match outcome {
                    Outcome::Failed | Outcome::Interrupted => {
                        (Verbosity::Quiet, format!(": {reason}"))
                    }
                    Outcome::Executed if is_batch => {
                        (Verbosity::Normal, paint.dim(format!(" ({reason})")))
                    }
                    Outcome::Executed if self.has_progress => (
                        if subject.item.is_some() { Verbosity::Verbose } else { Verbosity::Normal },
                        paint.dim(format!(" in {took} ({reason})")),
                    ),
                    Outcome::Executed => (Verbosity::Normal, paint.dim(format!(" in {took}"))),
                    Outcome::Restored if subject.item.is_none() => {
                        (Verbosity::Normal, paint.dim(format!(" ({reason})")))
                    }
                    _ => (Verbosity::Verbose, paint.dim(format!(" ({reason})"))),
                };
                (
                    needs,
                    format!(
                        "{} {}{detail}",
                        paint.outcome(*outcome, format!("{outcome:>11}")),
                        printable(subject.name())
                    ),
                )
            }
            Event::Displaced { subject, files, to } => {
                let (files, name) = (some_of(files), printable(subject.name()));
                (
                    Verbosity::Quiet,
                    format!(
                        "{} moved to {to}/, as no recorded result of `{name}` has it: {files}",
                        paint.notice("warning:")
                    ),
                )
            }
            Event::InDoubtDecided { subject, decision } => {
                let what =
                    if *decision == Choice::Skip { "taken as done" } else { "executed again" };
                (
                    Verbosity::Normal,
                    format!(
                        "weaver: `{}` was in doubt, and is {what} as asked",
                        printable(subject.name())
                    ),
                )
            }
            Event::Stopping { reason, grace_ms } => (
                Verbosity::Quiet,
                format!(
                    "weaver: stopping on {reason}; tasks have {} to end, or until the next signal",
                    millis(*grace_ms)
                ),
            ),
            Event::Note { message } => {
                (Verbosity::Normal, format!("{} {}", paint.calm("note:"), printable(message)))
            }
            Event::Warning { message } => {
                (Verbosity::Quiet, format!("{} {}", paint.notice("warning:"), printable(message)))
            }
            Event::Heartbeat { .. } => return String::new(),
        };
        match (self.settings.verbosity >= needs, event) {
            (true, Event::Warning { .. }) => line + "\n",
            (true, _) => self.take_verdict() + &line + "\n",
            (false, Event::TaskStarted { .. }) => self.take_verdict(),
            (false, _) => String::new(),
        }
    }

    fn take_verdict(&mut self) -> String {
        self.verdict
            .take()
            .filter(|_| self.settings.verbosity > Verbosity::Quiet)
            .unwrap_or_default()
    }

    fn failure(&self, run: RunId, failure: &Failure) -> String {
        let (paint, mut text) = (self.settings.paint, String::new());
        if !matches!(
            failure.error_code,
            ErrorCode::Incomplete | ErrorCode::Signal | ErrorCode::Aborted
        ) {
            let task = failure
                .node_id
                .as_ref()
                .map_or(String::new(), |task| format!("task `{}`: ", printable(task)));
            let _ = writeln!(
                text,
                "{} {task}{}",
                paint.bad("error:"),
                printable(&failure.error_message)
            );
        }
        if let Some(log) =
            failure.log.as_ref().map(|log| Workspace::here().run(run).path().join(log))
        {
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

/// Lines of a log inside a message of weaver's own.
pub(super) fn quoted_log(lines: &[String]) -> String {
    let plain = |line: &String| {
        printable(&console::strip_ansi_codes(line).replace('\t', "    ")).into_owned()
    };
    lines.iter().map(|line| format!("  | {}\n", plain(line))).collect()
}
