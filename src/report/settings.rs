//! How the command line asked for a run to be shown. The settings are fixed before the run starts.

use std::io::{self, IsTerminal};
use std::path::PathBuf;

use super::text::Paint;

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum OutputMode {
    /// Each line as it is printed, behind its task's name
    Stream,
    /// All of a task's output together, when the task ends
    Grouped,
    /// The output of failed tasks only
    Errors,
}

#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Verbosity {
    Quiet,
    Normal,
    Verbose,
}

#[derive(Clone)]
pub struct Settings {
    pub json: bool,
    /// Standard output is kept for JSON or a report, so what tasks print goes to standard error.
    pub reserves_stdout: bool,
    pub output: OutputMode,
    pub verbosity: Verbosity,
    pub paint: Paint,
    pub junit: Option<PathBuf>,
    pub github: bool,
    /// With `--replay`: the cache that has the logs.
    pub replay_from: Option<PathBuf>,
    /// The next run starts by itself, so none says how to go on.
    pub is_watch: bool,
    /// How to call weaver in this workspace, as in `weaver -C project`.
    pub command: String,
    /// What a resume must be given, each flag behind a space.
    pub resume_flags: String,
}

impl Settings {
    /// Whether what tasks print is shown on a terminal.
    pub fn shows_on_terminal(&self) -> bool {
        if self.reserves_stdout { io::stderr().is_terminal() } else { io::stdout().is_terminal() }
    }
}
