//! What happens in a run. One enum feeds the ledger, `--json`, the terminal and the reports.
//! Its names are a stored format: the ledgers of earlier versions must stay readable.

use std::fmt;
use std::sync::Arc;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::failure::Failure;
use super::flaky::FailedAttempt;
use super::id::RunId;
use super::job::Executor;
use super::record::Version;
use super::run::{Run, Status};
use crate::fingerprint::KeySchema;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TimedEvent {
    pub time: Timestamp,
    #[serde(flatten)]
    pub event: Event,
    pub schema_version: Version,
}

impl From<Event> for TimedEvent {
    fn from(event: Event) -> Self {
        Self { time: Timestamp::now(), event, schema_version: Version }
    }
}

impl TimedEvent {
    pub fn write_line(&self, out: &mut Vec<u8>) {
        // Writing to memory cannot fail, and an event has no map with other keys than strings.
        let _ = serde_json::to_writer(&mut *out, self);
        out.push(b'\n');
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "event", rename_all = "snake_case")]
pub enum Event {
    RunStarted {
        run_id: RunId,
        resumed: bool,
        /// Why the run resumes another, or does not.
        reason: String,
        /// An unfinished run was passed over or resumed, so the reason is always printed.
        notable: bool,
        /// The tasks with a command, not counting batches.
        tasks: usize,
        /// How many of them are already known to be up to date.
        up_to_date: usize,
        jobs: u32,
        /// The rules by which it makes keys. A ledger without this field has the first schema.
        #[serde(default = "first_key_schema")]
        key_schema: u32,
        /// A copy of `run.json`, from which a damaged one is rebuilt.
        run: Box<Run>,
    },
    /// The source inputs that differ from the resumed run's.
    Drift {
        changes: Vec<String>,
    },
    BatchExpanded {
        task: Arc<str>,
        items: usize,
        up_to_date: usize,
    },
    TaskStarted {
        #[serde(flatten)]
        subject: Subject,
        attempt: u32,
        reason: String,
    },
    /// An executor has accepted the attempt's job, under this id.
    TaskSubmitted {
        #[serde(flatten)]
        subject: Subject,
        executor: Executor,
        job: String,
    },
    /// A service has no `task_finished` unless it fails or is skipped, and no event at all unless it is
    /// needed.
    ServiceReady {
        task: Arc<str>,
        /// Since it was started.
        duration_ms: u64,
    },
    ServiceStopped {
        task: Arc<str>,
        duration_ms: u64,
    },
    /// An attempt failed, and another will follow.
    TaskRetrying {
        #[serde(flatten)]
        subject: Subject,
        attempt: u32,
        reason: String,
        delay_ms: u64,
    },
    TaskFinished {
        #[serde(flatten)]
        subject: Subject,
        outcome: Outcome,
        reason: String,
        /// How long the command took; for an earlier result, how long it took then.
        duration_ms: u64,
        /// Relative to the run's folder.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        log: Option<String>,
        /// Only for a task that succeeded. It is flaky if there are any.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        failed_attempts: Vec<FailedAttempt>,
        /// Only for a command that failed: the variables that it may have needed, and did not get.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        withheld: Vec<String>,
    },
    /// Files that weaver did not produce were moved out of a task's outputs.
    Displaced {
        #[serde(flatten)]
        subject: Subject,
        files: Vec<String>,
        to: String,
    },
    InDoubtDecided {
        #[serde(flatten)]
        subject: Subject,
        decision: Choice,
    },
    Stopping {
        reason: String,
        grace_ms: u64,
    },
    Note {
        message: String,
    },
    Warning {
        message: String,
    },
    Heartbeat {
        running: usize,
    },
    RunFinished {
        run_id: RunId,
        status: Status,
        exit_code: u8,
        duration_ms: u64,
        counts: Counts,
        /// How long the restored and reused results once took to make.
        saved_ms: u64,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        failure: Option<Box<Failure>>,
    },
}

fn first_key_schema() -> u32 {
    KeySchema::First as u32
}

impl Event {
    /// Whether its counts and milliseconds are small enough to be true. A damaged ledger may hold
    /// any number, and adding those up would overflow.
    pub(super) fn is_plausible(&self) -> bool {
        let largest = match self {
            Self::RunStarted { tasks: count, up_to_date, .. }
            | Self::BatchExpanded { items: count, up_to_date, .. } => *count.max(up_to_date) as u64,
            Self::TaskFinished { duration_ms, .. }
            | Self::ServiceReady { duration_ms, .. }
            | Self::ServiceStopped { duration_ms, .. } => *duration_ms,
            Self::RunFinished { counts, duration_ms, saved_ms, .. } => {
                let counts = counts.each().into_iter().map(|(_, count)| count as u64);
                counts.fold(*duration_ms.max(saved_ms), u64::max)
            }
            _ => 0,
        };
        largest < 1 << 44
    }
}

/// A task, or an item of the batch `task`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Subject {
    pub task: Arc<str>,
    /// The item's name.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub item: Option<Arc<str>>,
    /// Absent only for an item whose key was never computed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub item_id: Option<String>,
}

impl Subject {
    pub fn name(&self) -> &Arc<str> {
        self.item.as_ref().unwrap_or(&self.task)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    UpToDate,
    Restored,
    Reused,
    Executed,
    Failed,
    Interrupted,
    Skipped,
}

impl Outcome {
    pub fn is_success(self) -> bool {
        matches!(self, Self::UpToDate | Self::Restored | Self::Reused | Self::Executed)
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(match self {
            Self::UpToDate => "up to date",
            Self::Restored => "restored",
            Self::Reused => "reused",
            Self::Executed => "executed",
            Self::Failed => "failed",
            Self::Interrupted => "interrupted",
            Self::Skipped => "skipped",
        })
    }
}

/// What to do with a task that is in doubt.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Choice {
    /// Execute it again
    Retry,
    /// Take it as done; its outputs must exist, or its success be on record
    Skip,
    /// Close the unfinished run as aborted, and run nothing
    Abort,
}

/// Tasks with a command, by outcome. A batch counts as its items.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Counts {
    pub executed: usize,
    pub restored: usize,
    pub reused: usize,
    pub up_to_date: usize,
    pub failed: usize,
    pub interrupted: usize,
    pub skipped: usize,
}

impl Counts {
    pub fn add(&mut self, outcome: Outcome) {
        let count = match outcome {
            Outcome::Executed => &mut self.executed,
            Outcome::Restored => &mut self.restored,
            Outcome::Reused => &mut self.reused,
            Outcome::UpToDate => &mut self.up_to_date,
            Outcome::Failed => &mut self.failed,
            Outcome::Interrupted => &mut self.interrupted,
            Outcome::Skipped => &mut self.skipped,
        };
        *count += 1;
    }

    pub fn each(&self) -> [(Outcome, usize); 7] {
        [
            (Outcome::Executed, self.executed),
            (Outcome::Restored, self.restored),
            (Outcome::Reused, self.reused),
            (Outcome::UpToDate, self.up_to_date),
            (Outcome::Failed, self.failed),
            (Outcome::Interrupted, self.interrupted),
            (Outcome::Skipped, self.skipped),
        ]
    }

    pub fn total(&self) -> usize {
        self.each().iter().map(|(_, count)| count).sum()
    }
}

impl fmt::Display for Counts {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let nonzero = self.each().into_iter().filter(|(_, count)| *count > 0);
        let parts: Vec<String> =
            nonzero.map(|(outcome, count)| format!("{count} {outcome}")).collect();
        if parts.is_empty() { f.write_str("nothing to do") } else { f.write_str(&parts.join(", ")) }
    }
}
