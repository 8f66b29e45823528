//! Follows a page as a reader would, and compares what weaver prints with the page's `console` blocks.

use std::collections::HashMap;

use regex::Regex;

use super::{section, text_of};
use crate::harness::*;

/// Each `toml` block is added to `weaver.toml`, and each command of a `console` block is typed.
#[track_caller]
pub fn follow(project: &Project, text: &str) {
    let mut commands = 0;
    for block in text.split("```").skip(1).step_by(2) {
        match block.split_once('\n').unwrap() {
            ("toml", tasks) => {
                _ = project.write("weaver.toml", project.peek("weaver.toml") + tasks)
            }
            ("console", session) => {
                for step in format!("\n{session}").split("\n$ ").skip(1) {
                    let (command, expected) = step.split_once('\n').unwrap_or((step, ""));
                    type_in(project, command, expected);
                    commands += 1;
                }
            }
            _ => {}
        }
    }
    assert!(commands > 0, "nothing to type in:\n{text}");
}

#[track_caller]
fn type_in(project: &Project, command: &str, expected: &str) {
    let ran = Ran::of(project.program("sh").args(["-c", &format!("exec 2>&1\n{command}")]));
    let printed = as_on_a_terminal(&ran.stdout);
    assert!(
        pattern_of(expected).is_match(&printed),
        "$ {command}\nprinted:\n{printed}\nbut the manual has:\n{expected}"
    );
}

/// There a task has no line for its start, and the reason from that line follows its success.
fn as_on_a_terminal(printed: &str) -> String {
    let (mut text, mut reasons) = (String::new(), HashMap::new());
    for line in printed.lines() {
        if let Some(start) = line.strip_prefix("      start ") {
            reasons.extend(start.split_once(' '));
            continue;
        }
        let task = line.strip_prefix("   executed ").and_then(|rest| rest.split(' ').next());
        match task.and_then(|task| reasons.remove(task)) {
            Some(reason) => text += &format!("{line} {reason}\n"),
            None => text += &format!("{line}\n"),
        }
    }
    text
}

/// `…` stands for any text, and on a line of its own for any lines. Durations and run ids may differ.
fn pattern_of(expected: &str) -> Regex {
    const DURATION: &str = r" in [0-9][0-9ms.\\]*";
    const RUN_ID: &str = "[0-9A-Z]{26}";
    let (duration, run_id) = (Regex::new(DURATION).unwrap(), Regex::new(RUN_ID).unwrap());
    let line = |line: &str| match line {
        "…" => r"(?:.*\n)*".to_owned(),
        _ => {
            let line = regex::escape(line).replace('…', ".*");
            format!(r"{}\n", run_id.replace_all(&duration.replace(&line, DURATION), RUN_ID))
        }
    };
    Regex::new(&format!("^{}$", String::from_iter(expected.lines().map(line)))).unwrap()
}

#[test]
fn a_transcript_allows_for_times_and_ids_alone() {
    let pattern = pattern_of("…\nrun 01MBAXCQ4F0Z3V6T2Y8D1N5KWE in 1.5s: 2 executed\n");
    assert!(pattern.is_match("a\nb\nrun 01MBAXD2H7Q9R4C6M0B3X8T1VA in 30ms: 2 executed\n"));
    assert!(!pattern.is_match("run 01MBAXD2H7Q9R4C6M0B3X8T1VA in 30ms: 1 executed\n"));
    assert!(!pattern.is_match("run 01MBAXD2H7Q9R4C6M0B3X8T1VA in 30ms: 2 executed\nwarning\n"));
}

#[test]
fn the_tutorial() {
    follow(&Project::empty(), &text_of("docs/tutorial.md"));
}

#[test]
fn the_openings_of_the_pages() {
    for page in ["caching", "durability", "environment", "files", "resume"] {
        follow(&Project::empty(), &section(&format!("docs/{page}.md"), ""));
    }
}

#[test]
fn the_failure_and_its_resume_in_the_readme() {
    let project = Project::empty();
    project.sh(&format!("mkdir graphs; cp '{REPOSITORY}'/graphs/*.toml graphs"));
    follow(&project, &section("README.md", "After a failure"));
}
