//! GitHub Actions: log groups, error annotations and the step summary.

use std::fmt::Write;

use super::html::escape;
use super::text::millis;
use super::{RunSummary, printable};
use crate::load::LoadError;
use crate::runs::{Event, FailureClass, Outcome, RunDir, tail};

pub fn is_active() -> bool {
    std::env::var_os("GITHUB_ACTIONS").is_some_and(|value| value == "true")
}

fn data(text: &str) -> String {
    printable(&text.replace('%', "%25").replace('\r', "%0D").replace('\n', "%0A")).into_owned()
}

fn property(text: &str) -> String {
    data(text).replace(':', "%3A").replace(',', "%2C")
}

/// The lines before and after a task's output. Between them the runner obeys no command, so the
/// output stays text whatever it holds.
pub fn group(name: &str) -> (String, String) {
    let token = ulid::Ulid::generate();
    (
        format!("::group::{}\n::stop-commands::{token}\n", data(name)),
        format!("::{token}::\n::endgroup::\n"),
    )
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
    Some(format!("::error title={}::{}\n", property(&title), data(message)))
}

pub fn graph_annotation(error: &LoadError) -> String {
    let line = error.line().map_or(String::new(), |line| format!(",line={line}"));
    format!(
        "::error file={}{line}::{}\n",
        property(&error.file),
        data(&format!("{}\n{}", error.message, error.hint))
    )
}

/// Users' text appears only in HTML blocks without a blank line, where Markdown leaves it alone.
pub fn summary(story: &RunSummary, dir: &RunDir) -> String {
    const SHOWN: usize = 20;
    let mut text = format!(
        "### weaver: {} in {}\n\n| outcome | tasks |\n|---|--:|\n",
        story.state,
        millis(story.duration_ms())
    );
    for (outcome, count) in story.counts.each().into_iter().filter(|(_, count)| *count > 0) {
        let _ = writeln!(text, "| {outcome} | {count} |");
    }
    if let flaky @ 1.. = story.flaky().count() {
        let _ = writeln!(text, "| of all these, flaky | {flaky} |");
    }
    let _ = writeln!(
        text,
        "\nRun `{}`. Earlier results saved {}.\n",
        story.run.run_id,
        millis(story.saved_ms)
    );
    for entry in story.failures().take(SHOWN) {
        let lines = entry.log(dir).map(|log| tail(&log, 20)).unwrap_or_default();
        let log: Vec<String> =
            lines.iter().map(|line| escape(&printable(&console::strip_ansi_codes(line)))).collect();
        let (name, reason) =
            (escape(&printable(entry.subject.name())), escape(&printable(&entry.reason)));
        let _ = writeln!(
            text,
            "<details open><summary><code>{name}</code>: {reason}</summary><pre>{}</pre></details>\n",
            log.join("&#10;")
        );
    }
    if let more @ 1.. = story.failures().count().saturating_sub(SHOWN) {
        let _ = writeln!(text, "And {more} more failed.\n");
    }
    text
}
