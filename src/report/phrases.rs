//! Pieces of text that several reports share, so that a run and `weaver status` word them alike.
//! Each passes users' text through [`printable`].

use std::fmt::Write;

use super::text::{plain_log_line, printable, shell_word};
use crate::load::graph_file::Settings;
use crate::runs::{FailedAttempt, Failure, GivenArguments, Workspace};

/// The first five of a list, and how many more there are.
pub fn abbreviate(all: &[String]) -> String {
    let shown: Vec<_> = all.iter().take(5).map(|text| printable(text)).collect();
    match all.len() - shown.len() {
        0 => shown.join(", "),
        more => format!("{}, and {more} more", shown.join(", ")),
    }
}

/// What a run was asked for: the graph file, the targets, the settings and the arguments.
pub fn goal_text(
    graph: &str,
    targets: &[String],
    set: &Settings,
    args: Option<&GivenArguments>,
) -> String {
    let mut text = graph.to_owned();
    for target in targets {
        text.push(' ');
        text += target;
    }
    for (name, value) in set {
        text += &format!(" --set {}", shell_word(&format!("{name}={value}")));
    }
    if let Some(args) = args {
        text += " --";
        text.extend(args.words.iter().map(|word| format!(" {}", shell_word(word))));
    }
    printable(&text).into_owned()
}

/// A failure's message, behind its task's name if it has one.
pub fn failure_text(failure: &Failure) -> String {
    let message = printable(&failure.error_message);
    match &failure.node_id {
        Some(task) => format!("task `{}`: {message}", printable(task)),
        None => message.into_owned(),
    }
}

pub fn flaky_text(name: &str, failed: &[FailedAttempt]) -> String {
    let mut text = format!("`{}` passed on attempt {}", printable(name), failed.len() + 1);
    if let Some(last) = failed.last() {
        let _ = write!(text, "; attempt {} {}", last.attempt, printable(&last.reason));
        if let Some(log) = last.log_path(&Workspace::current()) {
            let _ = write!(text, " (log: {})", log.display());
        }
    }
    text
}

/// A hint about the variables that a failed task did not get. Empty if there are none.
pub fn withheld_text(names: &[String]) -> String {
    if names.is_empty() {
        return String::new();
    }
    let names = printable(&names.join(", ")).into_owned();
    format!("set here, but not passed to it: {names}; `env_inputs` or `pass_env` would pass them")
}

/// Lines of a log inside a message of weaver's own.
pub fn quoted_log(lines: &[String]) -> String {
    lines.iter().map(|line| format!("  | {}\n", plain_log_line(line))).collect()
}
