//! A run as a JUnit XML report: one test case for each task and item.

use std::io;
use std::time::Duration;

use quick_junit::{NonSuccessKind, Report, TestCase, TestCaseStatus, TestSuite};

use super::{Story, printable};
use crate::runs::{Outcome, RunDir, tail};

pub fn render(story: &Story, dir: &RunDir) -> io::Result<String> {
    let mut suite = TestSuite::new(xml_text(&story.run.graph));
    for entry in story.entries.iter().filter(|entry| !entry.retried && !entry.is_batch) {
        let mut status = match entry.outcome {
            Some(outcome) if outcome.is_success() => TestCaseStatus::success(),
            Some(Outcome::Failed) => TestCaseStatus::non_success(NonSuccessKind::Failure),
            Some(Outcome::Skipped) => TestCaseStatus::skipped(),
            _ => TestCaseStatus::non_success(NonSuccessKind::Error),
        };
        status.set_message(xml_text(&entry.reason));
        if entry.outcome.is_none_or(|outcome| !outcome.is_success()) {
            let lines = entry.log(dir).map(|log| tail(&log, 200)).unwrap_or_default();
            let lines: Vec<String> =
                lines.iter().map(|line| xml_text(&console::strip_ansi_codes(line))).collect();
            status.set_description(lines.join("\n"));
        }
        let mut case = TestCase::new(xml_text(entry.subject.name()), status);
        let millis = story.span_of(entry).map_or(0, |(_, millis)| millis);
        case.set_classname(xml_text(&entry.subject.task)).set_time(Duration::from_millis(millis));
        case.add_property(("outcome", entry.outcome_text().as_str()));
        suite.add_test_case(case);
    }
    let mut report = Report::new("weaver");
    report.set_time(Duration::from_millis(story.duration_ms())).add_test_suite(suite);
    report.to_string().map_err(io::Error::other)
}

/// XML has no way at all to write a control character or these two.
fn xml_text(text: &str) -> String {
    printable(&text.replace('\t', "    ")).replace(['\u{fffe}', '\u{ffff}'], "\u{fffd}")
}
