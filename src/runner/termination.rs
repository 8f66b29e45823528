//! How a command ended, in the same terms for every runner. A command that fails, times out or
//! never starts is a `Termination`, and not an error.

use std::time::Duration;

use super::signals::signal_name;
use crate::graph::{Size, Span, Task};
use crate::runs::{ErrorCode, Failure};
use crate::tracer::Trace;

/// The most that is collected of one item's standard output.
pub const MAX_COLLECTED: Size = Size(64 << 20);

#[derive(Debug, Default)]
pub struct Termination {
    pub exit_code: Option<i32>,
    pub signal: Option<i32>,
    /// Why the command did not simply run to its end.
    pub abnormal: Option<AbnormalEnd>,
    /// Its standard output, if that is collected.
    pub stdout: Vec<u8>,
    /// How long the command ran, if an executor says so. The wait for a job also includes its time
    /// in a queue.
    pub duration: Option<Duration>,
    /// Its job may still be running on the executor, so the job's record must be kept.
    pub job_may_be_running: bool,
    /// `None` unless it was to be traced, and has started.
    pub trace: Option<Trace>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum AbnormalEnd {
    /// The command could not be started, for this reason.
    NotStarted(String),
    /// The executor takes no job at all, for this reason. The command did not start, and the run ends.
    #[cfg_attr(not(feature = "reapi"), expect(dead_code))]
    NotAccepted(String),
    TimedOut,
    Interrupted,
    /// The run was interrupted while the command waited in a queue, so it never started.
    Withdrawn,
    /// The command broke a rule, such as the limit on collected output, or its executor ended it.
    Broken(String),
    /// The earlier run's job is gone or its outputs cannot be used, so reattaching failed.
    Lost {
        cause: String,
        may_have_run: bool,
    },
    /// The executor cannot run the command, for a reason that showed only as the job was prepared.
    #[cfg_attr(not(feature = "reapi"), expect(dead_code))]
    Unsupported(String),
}

impl AbnormalEnd {
    /// A persistent worker's lines can no longer be matched with its items.
    pub(super) fn worker_out_of_sync() -> Self {
        let cause = "the worker printed more than one line for an item, or a line before it had read the item; all but its answers belong on standard error";
        Self::Broken(cause.into())
    }

    /// Why a task that the terminal has stopped fails.
    pub(super) fn terminal_hint(task: &Task) -> String {
        let remedy = match task.edge {
            Some(_) => "only a command in `pool = console` may",
            None if task.options.service => {
                "a service cannot have it; ask in a task with `interactive = true`"
            }
            None => "give it `interactive = true`",
        };
        format!("tried to read the terminal or to change its modes; {remedy}")
    }

    pub(super) fn too_much_output() -> Self {
        Self::Broken(format!("printed more than the {MAX_COLLECTED} that can be collected"))
    }
}

impl Termination {
    pub(super) fn abnormal(end: AbnormalEnd) -> Self {
        Self { abnormal: Some(end), ..Self::default() }
    }

    /// weaver stopped waiting for a job without knowing that it has ended.
    pub(super) fn detached(end: AbnormalEnd) -> Self {
        Self { job_may_be_running: true, ..Self::abnormal(end) }
    }

    pub fn succeeded(&self) -> bool {
        self.exit_code == Some(0) && self.abnormal.is_none()
    }

    /// For one that did not succeed.
    pub fn failure(&self, task: &Task) -> Failure {
        let message = match &self.abnormal {
            Some(AbnormalEnd::Interrupted | AbnormalEnd::Withdrawn) => {
                return Failure::new(ErrorCode::Signal, "interrupted");
            }
            Some(AbnormalEnd::NotAccepted(cause)) => return Failure::new(ErrorCode::Remote, cause),
            Some(AbnormalEnd::TimedOut) => {
                let limit = Span(task.options.timeout.unwrap_or_default());
                return Failure::new(ErrorCode::Timeout, format!("timed out after {limit}"));
            }
            Some(
                AbnormalEnd::NotStarted(cause)
                | AbnormalEnd::Broken(cause)
                | AbnormalEnd::Unsupported(cause)
                | AbnormalEnd::Lost { cause, .. },
            ) => cause.clone(),
            None => match self.exit_code {
                Some(code) => format!("exited with code {code}"),
                None => format!("killed by {}", signal_name(self.signal.unwrap_or(0))),
            },
        };
        Failure::new(ErrorCode::TaskFailed, message)
    }

    /// As a shell would report it. `None` if the command did not start.
    pub fn status(&self) -> Option<u8> {
        self.exit_code.or(self.signal.map(|signal| 128 + signal)).map(|status| status as u8)
    }

    pub fn never_started(&self) -> bool {
        matches!(
            self.abnormal,
            Some(AbnormalEnd::NotStarted(_) | AbnormalEnd::NotAccepted(_) | AbnormalEnd::Withdrawn)
        )
    }

    /// Whether the command itself reported a failure, or never started. A shell exits with 128 plus
    /// the signal when its child dies of SIGHUP, SIGINT, SIGKILL or SIGTERM, so those four codes
    /// are not the command's own.
    pub fn failed_by_itself(&self) -> bool {
        let is_own_code = |code| !matches!(code, 0 | 129 | 130 | 137 | 143);
        self.never_started() || (self.abnormal.is_none() && self.exit_code.is_some_and(is_own_code))
    }
}
