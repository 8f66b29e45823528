//! The state of the user's jobs, as `squeue` last reported it. One call serves every job, and calls
//! are spaced out, so that the load on Slurm's controller does not grow with the number of jobs.

use std::fmt;
use std::num::ParseIntError;
use std::time::{Duration, Instant};

use hashbrown::HashMap;

use super::commands::{run, tool};
use super::folder::{JobFolder, SlurmJob};
use crate::runner::error::RunnerError;
use crate::runner::stop::Stop;

/// The time between two calls: while a job is known to be ending, and otherwise.
pub const FAST_POLL: Duration = Duration::from_millis(250);
pub const SLOW_POLL: Duration = Duration::from_secs(5);

/// How long the controller may be unreachable before the run ends and leaves its jobs for the next.
pub const MAX_OUTAGE: Duration = Duration::from_secs(300);

#[derive(Clone, PartialEq)]
pub enum JobState {
    /// Pending, running, or in any other state that is not final.
    Live,
    Completed,
    Failed,
    Cancelled,
    TimedOut,
    /// Slurm ended it, for this cause.
    Aborted(&'static str),
    /// `squeue` does not list it.
    Unknown,
}

/// One line of `squeue`.
#[derive(Clone)]
pub struct ListedJob {
    pub job: SlurmJob,
    pub state: JobState,
    /// Why it is pending, unless it only waits for its turn.
    pub pending_reason: Option<String>,
}

#[derive(PartialEq, Eq, Hash)]
struct NameAndIndex {
    name: String,
    /// In a job array.
    index: Option<u32>,
}

#[derive(Default)]
pub struct JobList {
    jobs: HashMap<NameAndIndex, ListedJob>,
    /// When the `squeue` began that listed `jobs`.
    listed_at: Option<Instant>,
    /// When the last `squeue` ended, whether or not it succeeded.
    last_call: Option<Instant>,
    failing_since: Option<Instant>,
}

impl JobList {
    /// The job that has started in the folder, or else the one that was last submitted for it.
    pub fn job_of(&self, folder: &JobFolder) -> Option<ListedJob> {
        let wanted = if let Some(started) = folder.started()
            && let Ok(index) = array_index(&started.job.id)
        {
            NameAndIndex { name: started.job.name, index }
        } else {
            let locator = folder.locator()?;
            NameAndIndex { name: locator.name, index: locator.index }
        };
        self.jobs.get(&wanted).cloned()
    }

    pub fn is_live(&self, job: &SlurmJob) -> bool {
        let index = array_index(&job.id).unwrap_or(None);
        let listed = self.jobs.get(&NameAndIndex { name: job.name.clone(), index });
        listed.is_some_and(|listed| listed.state == JobState::Live)
    }

    /// Whether the controller has stopped answering, and is being waited for.
    pub fn is_failing(&self) -> bool {
        self.failing_since.is_some()
    }

    /// Runs `squeue`, unless the list is from after `since` already. Returns whether it is so now.
    /// It is not if the last call was too recent for another, or if the controller does not answer.
    pub fn refresh(&mut self, since: Instant, stop: &Stop) -> Result<bool, RunnerError> {
        if stop.is_killing() {
            return Err(RunnerError::Interrupted);
        }
        if self.listed_at.is_some_and(|at| at >= since) {
            return Ok(true);
        }
        let interval = if self.is_failing() { SLOW_POLL } else { FAST_POLL };
        if self.last_call.is_some_and(|at| at.elapsed() < interval) {
            return Ok(false);
        }
        let mut squeue = tool("squeue");
        squeue.args(["--me", "--all", "--array", "--states=all", "--noheader"]);
        squeue.arg("--format=%i|%T|%j|%r");
        let began = Instant::now();
        let output = run(&mut squeue, b"", || stop.is_killing());
        self.last_call = Some(Instant::now());
        match output {
            Ok(lines) => {
                self.listed_at = Some(began);
                self.failing_since = None;
                self.jobs = lines.lines().filter_map(parse_line).collect();
                Ok(true)
            }
            Err(cause) => {
                // Only a controller that has answered before is waited for.
                if self.listed_at.is_some()
                    && self.failing_since.get_or_insert(began).elapsed() <= MAX_OUTAGE
                {
                    return Ok(false);
                }
                self.last_call = None;
                Err(RunnerError::Executor(format!("Slurm cannot be reached: {cause}")))
            }
        }
    }
}

/// The 4 of the id `123_4`, and `None` for a job that is not in an array.
fn array_index(id: &str) -> Result<Option<u32>, ParseIntError> {
    let Some((_, index)) = id.split_once('_') else { return Ok(None) };
    index.parse().map(Some)
}

fn parse_line(line: &str) -> Option<(NameAndIndex, ListedJob)> {
    let [id, state, name, reason] = line.splitn(4, '|').collect::<Vec<_>>()[..] else {
        return None;
    };
    let waits_for_turn = ["None", "Priority", "Resources", "BeginTime"].contains(&reason)
        || reason.starts_with("Nodes required");
    let pending_reason = (state == "PENDING" && !waits_for_turn).then(|| reason.to_owned());
    let state = match state {
        "COMPLETED" => JobState::Completed,
        "FAILED" => JobState::Failed,
        "CANCELLED" => JobState::Cancelled,
        "TIMEOUT" => JobState::TimedOut,
        "NODE_FAIL" => JobState::Aborted("ended because its node failed"),
        "BOOT_FAIL" => JobState::Aborted("ended because its node did not boot"),
        "PREEMPTED" => JobState::Aborted("was preempted"),
        "OUT_OF_MEMORY" => JobState::Aborted("ran out of memory"),
        "DEADLINE" => JobState::Aborted("missed its deadline"),
        _ => JobState::Live,
    };
    let name_and_index = NameAndIndex { name: name.to_owned(), index: array_index(id).ok()? };
    let job = SlurmJob { name: name.to_owned(), id: id.to_owned() };
    Some((name_and_index, ListedJob { job, state, pending_reason }))
}

/// Follows "job 123" in the message about a job that left no exit code.
impl fmt::Display for JobState {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Live => "has not ended",
            Self::Completed | Self::Failed => "was killed, or could not write its result",
            Self::Cancelled => "was cancelled outside weaver",
            Self::TimedOut => "reached Slurm's time limit",
            Self::Aborted(cause) => cause,
            Self::Unknown => "is unknown to Slurm, and left no result",
        })
    }
}
