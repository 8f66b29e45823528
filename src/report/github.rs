//! GitHub Actions: log groups, error annotations and the step summary. The runner obeys commands
//! that it finds in a step's output, so users' text is always escaped or fenced off.

use std::fmt::Write;

use super::summary::RunSummary;
use super::text::{escape_html, millis, printable};
use crate::escapes::plain_line;
use crate::load::LoadError;
use crate::runs::{Event, FailureClass, Outcome, RunDir, tail};

pub fn is_active() -> bool {
    std::env::var_os("GITHUB_ACTIONS").is_some_and(|value| value == "true")
}

fn escape_data(text: &str) -> String {
    printable(&text.replace('%', "%25").replace('\r', "%0D").replace('\n', "%0A")).into_owned()
}

fn escape_property(text: &str) -> String {
    escape_data(text).replace(':', "%3A").replace(',', "%2C")
}

/// The lines before and after a task's output. Between them the runner obeys no command, so the
/// output stays text whatever it holds.
pub(super) struct Group {
    pub start: String,
    pub end: String,
}

impl Group {
    pub fn new(name: &str) -> Self {
        let token = ulid::Ulid::generate();
        Self {
            start: format!("::group::{}\n::stop-commands::{token}\n", escape_data(name)),
            end: format!("::{token}::\n::endgroup::\n"),
        }
    }
}

pub fn annotation(event: &Event) -> Option<String> {
    let (title, message) = match event {
        Event::TaskFinished { subject, outcome: Outcome::Failed, reason, .. } => {
            (format!("{} failed", subject.name()), reason)
        }
        Event::RunFinished { failure: Some(failure), .. }
            if failure.failure_class != FailureClass::Execution =>
        {
            ("weaver".to_owned(), &failure.error_message)
        }
        _ => return None,
    };
    Some(format!("::error title={}::{}\n", escape_property(&title), escape_data(message)))
}

pub fn graph_annotation(error: &LoadError) -> String {
    let line = error.line().map_or(String::new(), |line| format!(",line={line}"));
    format!(
        "::error file={}{line}::{}\n",
        escape_property(&error.file),
        escape_data(&format!("{}\n{}", error.message, error.hint))
    )
}

/// Users' text appears only in HTML blocks without a blank line, where Markdown leaves it alone.
pub fn step_summary(summary: &RunSummary, dir: &RunDir) -> String {
    const SHOWN: usize = 20;
    let mut text = format!(
        "### weaver: {} in {}\n\n| outcome | tasks |\n|---|--:|\n",
        summary.status,
        millis(summary.duration_ms())
    );
    for (outcome, count) in summary.counts.each().into_iter().filter(|(_, count)| *count > 0) {
        let _ = writeln!(text, "| {outcome} | {count} |");
    }
    let flaky = summary.flaky().count();
    if flaky > 0 {
        let _ = writeln!(text, "| of all these, flaky | {flaky} |");
    }
    let _ = writeln!(
        text,
        "\nRun `{}`. Earlier results saved {}.\n",
        summary.run.run_id,
        millis(summary.saved_ms)
    );
    for activity in summary.failures().take(SHOWN) {
        let lines = activity.log(dir).map(|log| tail(&log, 20)).unwrap_or_default();
        let log: Vec<String> = lines
            .iter()
            .map(|line| escape_html(&printable(&plain_line(line.as_bytes()))))
            .collect();
        let name = escape_html(&printable(activity.subject.name()));
        let reason = escape_html(&printable(&activity.reason));
        let _ = writeln!(
            text,
            "<details open><summary><code>{name}</code>: {reason}</summary><pre>{}</pre></details>\n",
            log.join("&#10;")
        );
    }
    let more = summary.failures().count().saturating_sub(SHOWN);
    if more > 0 {
        let _ = writeln!(text, "And {more} more failed.\n");
    }
    text
}
