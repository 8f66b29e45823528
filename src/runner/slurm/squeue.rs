//! The state of the user's jobs, as `squeue` last reported it. One call serves every job, and calls
//! are spaced out, so that the load on Slurm's controller does not grow with the number of jobs.

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use parking_lot::Mutex;

use super::commands::{run, tool};
use super::folder::{Locator, SlurmJob};
use super::pacing::{MIN_SQUEUE_INTERVAL, SqueueBudget};
use crate::graph::Span;
use crate::runner::error::RunnerError;
use crate::runner::stop::Stop;

/// How long the controller may be unreachable before the run ends and leaves its jobs for the next.
pub const MAX_OUTAGE: Duration = Duration::from_secs(300);

#[derive(Clone, PartialEq)]
pub enum JobState {
    /// It has not got its nodes yet, or they are booting.
    Pending,
    /// Or in any other state that is not final.
    Running,
    Completed,
    Failed,
    Cancelled,
    TimedOut,
    /// Slurm ended it, for this cause.
    Aborted(&'static str),
    /// `squeue` does not list it.
    Unknown,
}

impl JobState {
    pub fn is_live(&self) -> bool {
        matches!(self, Self::Pending | Self::Running)
    }
}

/// One line of `squeue`.
pub struct ListedJob {
    pub job: SlurmJob,
    pub state: JobState,
    /// Why it is pending, unless it only waits for its turn.
    pub pending_reason: Option<String>,
}

/// Finds a job in a listing. Slurm reuses ids, and no two submissions have one name.
#[derive(PartialEq, Eq, Hash)]
pub struct JobKey {
    name: String,
    /// In a job array.
    index: Option<u32>,
}

impl From<&SlurmJob> for JobKey {
    fn from(job: &SlurmJob) -> Self {
        let index = job.id.split_once('_').and_then(|(_, index)| index.parse().ok());
        Self { name: job.name.clone(), index }
    }
}

impl From<Locator> for JobKey {
    fn from(Locator { name, index, .. }: Locator) -> Self {
        Self { name, index }
    }
}

/// What one `squeue` printed.
pub struct Listing {
    jobs: HashMap<JobKey, ListedJob>,
    /// When the call began. It says nothing of a job that was submitted after that.
    pub began: Instant,
}

impl Listing {
    pub fn get(&self, job: &JobKey) -> Option<&ListedJob> {
        self.jobs.get(job)
    }

    /// Whether it lists any job of the same submission.
    pub fn has_array_of(&self, job: &JobKey) -> bool {
        self.jobs.keys().any(|other| other.name == job.name)
    }

    pub fn has_live_jobs(&self) -> bool {
        self.jobs.values().any(|listed| listed.state.is_live())
    }
}

#[derive(Default)]
pub struct JobList {
    /// Held by the thread that runs `squeue`. No other waits for it.
    budget: Mutex<SqueueBudget>,
    known: Mutex<Known>,
}

#[derive(Default)]
struct Known {
    latest: Option<Arc<Listing>>,
    /// Only a controller that is known to exist is waited for.
    expects_controller: bool,
    failing_since: Option<Instant>,
    /// Why weaver has stopped waiting for it.
    given_up: Option<String>,
}

impl JobList {
    /// The latest listing, if it began after `since`.
    pub fn listing_since(&self, since: Instant) -> Option<Arc<Listing>> {
        self.known.lock().latest.clone().filter(|listing| listing.began >= since)
    }

    pub fn expect_controller(&self) {
        self.known.lock().expects_controller = true;
    }

    /// Whether the controller has stopped answering, and is being waited for.
    pub fn is_failing(&self) -> bool {
        self.known.lock().failing_since.is_some()
    }

    /// Waits for a listing that began after `since`.
    pub fn wait_for(
        &self,
        since: Instant,
        is_cancelled: impl Fn() -> bool,
        stop: &Stop,
    ) -> Result<Arc<Listing>, RunnerError> {
        while !is_cancelled() {
            self.refresh(since, !self.is_failing(), stop)?;
            if let Some(listing) = self.listing_since(since) {
                return Ok(listing);
            }
            stop.sleep(MIN_SQUEUE_INTERVAL / 2);
        }
        Err(RunnerError::Interrupted)
    }

    /// Runs `squeue` if there is no listing since `since`, no other call is under way, and the budget
    /// allows one.
    pub fn refresh(&self, since: Instant, is_urgent: bool, stop: &Stop) -> Result<(), RunnerError> {
        if let Some(mut budget) = self.budget.try_lock()
            && budget.allows_call(is_urgent)
            && self.listing_since(since).is_none()
            && self.known.lock().given_up.is_none()
        {
            self.call_squeue(stop);
            budget.note_call();
        }
        self.known.lock().given_up.as_deref().map_or(Ok(()), |cause| Err(unreachable_error(cause)))
    }

    fn call_squeue(&self, stop: &Stop) {
        let mut squeue = tool("squeue");
        squeue.args(["--me", "--all", "--array", "--states=all", "--noheader"]);
        squeue.arg("--format=%i|%T|%j|%r");
        let began = Instant::now();
        let output = run(&mut squeue, b"", || stop.is_killing());
        let jobs = output.map(|lines| lines.lines().filter_map(parse_line).collect());
        let mut known = self.known.lock();
        match jobs {
            Ok(jobs) => {
                let latest = Some(Arc::new(Listing { jobs, began }));
                *known = Known { latest, expects_controller: true, ..Known::default() };
            }
            Err(_) if stop.is_killing() => {}
            // Any error is waited out: to give up a run that has jobs would not mend it either.
            Err(error) => {
                let outage = known.failing_since.get_or_insert(began).elapsed();
                if !known.expects_controller || outage > MAX_OUTAGE {
                    known.given_up = Some(error.message);
                }
            }
        }
    }
}

pub fn waiting_note() -> String {
    format!("Slurm does not answer; weaver waits up to {}", Span(MAX_OUTAGE))
}

pub fn unreachable_error(cause: &str) -> RunnerError {
    RunnerError::Executor(format!("Slurm cannot be reached: {cause}"))
}

fn parse_line(line: &str) -> Option<(JobKey, ListedJob)> {
    let [id, state, name, reason] = line.splitn(4, '|').collect::<Vec<_>>()[..] else {
        return None;
    };
    let waits_for_turn = ["None", "Priority", "Resources", "BeginTime"].contains(&reason)
        || reason.starts_with("Nodes required");
    let pending_reason = (state == "PENDING" && !waits_for_turn).then(|| reason.to_owned());
    let state = match state {
        "PENDING" | "CONFIGURING" => JobState::Pending,
        "COMPLETED" => JobState::Completed,
        "FAILED" => JobState::Failed,
        "CANCELLED" => JobState::Cancelled,
        "TIMEOUT" => JobState::TimedOut,
        "NODE_FAIL" => JobState::Aborted("ended because its node failed"),
        "BOOT_FAIL" => JobState::Aborted("ended because its node did not boot"),
        "PREEMPTED" => JobState::Aborted("was preempted"),
        "OUT_OF_MEMORY" => JobState::Aborted("ran out of memory"),
        "DEADLINE" => JobState::Aborted("missed its deadline"),
        _ => JobState::Running,
    };
    let job = SlurmJob { name: name.to_owned(), id: id.to_owned() };
    Some((JobKey::from(&job), ListedJob { job, state, pending_reason }))
}

/// Follows "job 123" in the message about a job that left no exit code.
impl fmt::Display for JobState {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Pending | Self::Running => "has not ended",
            Self::Completed | Self::Failed => "was killed, or could not write its result",
            Self::Cancelled => "was cancelled outside weaver",
            Self::TimedOut => "reached Slurm's time limit",
            Self::Aborted(cause) => cause,
            Self::Unknown => "is unknown to Slurm, and left no result",
        })
    }
}
