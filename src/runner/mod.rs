//! Runs one attempt of a task's command, and says how it ended. When `run`
//! returns, nothing of the attempt is left running.

mod direct;
mod environment;
mod group;
pub mod guardian;
mod local;
mod processes;
mod stop;
mod supervise;

use std::io;
use std::time::Duration;

pub use environment::Environment;
pub use local::Local;
pub use stop::Stop;

use crate::graph::{Size, Task, TaskId};
use crate::runs::LogWriter;

/// The most that is collected of one item's standard output.
pub const MAX_COLLECTED: Size = Size(64 << 20);

pub trait Runner: Sync {
    /// An error is a fault of weaver's own. Whatever goes wrong with the task is an `Ended`.
    fn run(&self, job: &Job, log: &mut LogWriter) -> io::Result<Ended>;

    /// No further item of this batch will come.
    fn release(&self, _batch: TaskId) {}
}

pub struct Job<'a> {
    pub task: &'a Task,
    /// The `WEAVER_*` variables.
    pub variables: Vec<(&'static str, std::ffi::OsString)>,
    /// Standard output is the item's result, and no part of the log.
    pub collects: bool,
    pub stop: &'a Stop,
    pub grace: Duration,
}

#[derive(Debug, Default)]
pub struct Ended {
    pub exit_code: Option<i32>,
    pub signal: Option<i32>,
    /// Why it did not simply run to its end.
    pub cut: Option<Cut>,
    pub stdout: Vec<u8>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Cut {
    /// The command never started.
    NotStarted(String),
    TimedOut,
    Interrupted,
    /// It broke the rules of its kind.
    Broken(String),
}

impl Ended {
    pub fn cut(cut: Cut) -> Self {
        Self { cut: Some(cut), ..Self::default() }
    }

    pub fn succeeded(&self) -> bool {
        self.exit_code == Some(0) && self.cut.is_none()
    }

    /// Whether the command itself said that it failed, or never began. A shell reports a child that
    /// was hung up on, interrupted, killed or terminated as 128 plus the signal.
    pub fn failed_by_itself(&self) -> bool {
        match (&self.cut, self.exit_code) {
            (Some(Cut::NotStarted(_)), _) => true,
            (None, Some(code)) => !matches!(code, 0 | 129 | 130 | 137 | 143),
            _ => false,
        }
    }
}
