//! Pieces of text that several reports share, so that a run and `weaver status` word them alike.
//! Each passes users' text through [`printable`].

use std::fmt::Write;

use super::text::{plain_log_line, printable, shell_word};
use crate::load::graph_file::Settings;
use crate::runs::{FailedAttempt, Failure, Run, Workspace};

/// The first five of a list, and how many more there are.
pub fn abbreviate(all: &[String]) -> String {
    let shown: Vec<_> = all.iter().take(5).map(|text| printable(text)).collect();
    match all.len() - shown.len() {
        0 => shown.join(", "),
        more => format!("{}, and {more} more", shown.join(", ")),
    }
}

/// What a run was asked for: the graph file, and the words of [`request_text`].
pub fn goal_text(run: &Run) -> String {
    format!("{}{}", printable(&run.graph), request_text(run))
}

/// A run's targets, shard, settings and arguments as on a command line, each word behind a space.
pub fn request_text(run: &Run) -> String {
    let mut text = String::from_iter(run.targets.iter().map(|it| format!(" {}", shell_word(it))));
    text.extend(run.shard.map(|shard| format!(" --shard {}", String::from(shard))));
    text += &settings_text(&run.set);
    if let Some(args) = &run.args {
        text += " --";
        text.extend(args.words.iter().map(|word| format!(" {}", shell_word(word))));
    }
    printable(&text).into_owned()
}

/// Each `--set`, behind a space.
pub fn settings_text(set: &Settings) -> String {
    let option = |(name, value)| format!(" --set {}", shell_word(&format!("{name}={value}")));
    set.iter().map(option).collect()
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
