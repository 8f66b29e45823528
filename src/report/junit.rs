//! A run as a JUnit XML report: one test case for each task and item. Attempts that were retried,
//! and batches themselves, are not cases.

use std::io;
use std::time::Duration;

use quick_junit::{NonSuccessKind, Report, TestCase, TestCaseStatus, TestRerun, TestSuite};

use super::summary::RunSummary;
use super::text::printable;
use crate::escapes::plain_line;
use crate::runs::{Outcome, RunDir, Workspace, tail};

pub fn render(summary: &RunSummary, dir: &RunDir) -> io::Result<String> {
    let mut suite = TestSuite::new(xml_text(&summary.run.graph));
    for activity in
        summary.activities.iter().filter(|activity| !activity.retried && !activity.is_batch)
    {
        let mut status = match activity.outcome {
            Some(outcome) if outcome.is_success() => TestCaseStatus::success(),
            Some(Outcome::Failed) => TestCaseStatus::non_success(NonSuccessKind::Failure),
            Some(Outcome::Skipped) => TestCaseStatus::skipped(),
            _ => TestCaseStatus::non_success(NonSuccessKind::Error),
        };
        status.set_message(xml_text(&activity.reason));
        if activity.outcome.is_none_or(|outcome| !outcome.is_success()) {
            status.set_description(log_text(activity.log(dir)));
        }
        for failed in &activity.failed_attempts {
            // On a success, this is written as Surefire's `flakyFailure`.
            let mut rerun = TestRerun::new(NonSuccessKind::Failure);
            rerun.set_message(xml_text(&failed.reason));
            rerun.set_description(log_text(failed.log_path(&Workspace::current())));
            status.add_rerun(rerun);
        }
        let mut case = TestCase::new(xml_text(activity.subject.name()), status);
        let millis = summary.interval(activity).map_or(0, |interval| interval.millis);
        case.set_classname(xml_text(&activity.subject.task))
            .set_time(Duration::from_millis(millis));
        case.add_property(("outcome", activity.outcome_text().as_str()));
        if !activity.withheld.is_empty() {
            case.add_property(("withheld", xml_text(&activity.withheld.join(" ")).as_str()));
        }
        suite.add_test_case(case);
    }
    let mut report = Report::new("weaver");
    report.set_time(Duration::from_millis(summary.duration_ms())).add_test_suite(suite);
    report.to_string().map_err(io::Error::other)
}

fn log_text(log: Option<std::path::PathBuf>) -> String {
    let lines = log.map(|log| tail(&log, 200)).unwrap_or_default();
    let lines = lines.iter().map(|line| xml_text(&plain_line(line.as_bytes())));
    lines.collect::<Vec<_>>().join("\n")
}

/// XML has no way at all to write a control character, U+FFFE or U+FFFF.
fn xml_text(text: &str) -> String {
    printable(&text.replace('\t', "    ")).replace(['\u{fffe}', '\u{ffff}'], "\u{fffd}")
}
