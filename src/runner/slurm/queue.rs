//! Gets jobs into Slurm's queue and out of it, however long a full queue or an absent controller makes
//! that take. A job is cancelled only under its name, which proves it to be weaver's.

use std::io;
use std::path::Path;
use std::time::{Duration, Instant};

use super::coalesce::Coalescer;
use super::commands::{run, tool};
use super::errors::Class;
use super::folder::{JobFolder, SlurmJob};
use super::pacing::{JobCounts, MIN_SQUEUE_INTERVAL};
use super::sbatch::{Reply, Submitter};
use super::squeue::{JobKey, JobList, MAX_OUTAGE, unreachable_error, waiting_note};
use crate::runner::error::RunnerError;
use crate::runner::invocation::Invocation;
use crate::runner::stop::Stop;
use crate::runner::termination::AbnormalEnd;
use crate::runs::JobHandle;

const SCANCEL_TIMEOUT: Duration = Duration::from_secs(10);

pub struct Queue {
    pub list: JobList,
    pub watched: JobCounts,
    opened_at: Instant,
    submitter: Submitter,
    /// Takes jobs' ids, grouped by their name, and replies whether the controller answered.
    to_cancel: Coalescer<String, String, bool>,
}

pub struct Cancellation {
    /// The command has not started, and now never will.
    pub never_started: bool,
    /// The job that Slurm was told to end, if its id is known.
    pub job: Option<SlurmJob>,
    /// `false` if the controller did not answer, so that the job is still in its queue.
    pub was_heard: bool,
}

impl Queue {
    pub fn new(root: &Path) -> Self {
        Self {
            list: JobList::default(),
            watched: JobCounts::default(),
            opened_at: Instant::now(),
            submitter: Submitter::new(root),
            to_cancel: Coalescer::default(),
        }
    }

    /// Returns once Slurm has the job. The inner error is for a job that Slurm refuses, or a run that stops.
    pub fn submit(
        &self,
        invocation: &Invocation,
        folder: &JobFolder,
    ) -> Result<Result<SlurmJob, AbnormalEnd>, RunnerError> {
        let (stop, throttle) = (invocation.stop, self.submitter.throttle(invocation));
        while !stop.is_requested() {
            if let Some(pause) = throttle.wait() {
                stop.sleep(pause);
                continue;
            }
            match self.submitter.offer(invocation, folder, &|| self.user_has_jobs(stop)) {
                Reply::Submitted(job) => {
                    self.list.expect_controller();
                    return Ok(Ok(job));
                }
                Reply::Refused(cause) => return Ok(Err(AbnormalEnd::NotStarted(cause))),
                Reply::Later => {}
                Reply::Unanswered { cause, outage } if outage > MAX_OUTAGE => {
                    return Err(unreachable_error(&cause));
                }
                Reply::Unanswered { .. } => {
                    (invocation.notify)(waiting_note());
                    self.list.expect_controller();
                    // If the job shows up only after this, the start link lets just one of the two run.
                    match self.find_since(Instant::now(), folder, || stop.is_requested(), stop) {
                        Ok(Some(job)) => return Ok(Ok(job)),
                        Err(error) if !error.is_interrupted() => return Err(error),
                        _ => {}
                    }
                }
            }
        }
        Ok(Err(AbnormalEnd::Withdrawn))
    }

    /// Whether any job of the user's is live, weaver's or another. `true` if that cannot be found out.
    fn user_has_jobs(&self, stop: &Stop) -> bool {
        self.list.expect_controller();
        let listing = || self.list.wait_for(Instant::now(), || stop.is_requested(), stop).ok();
        self.watched.total() > 0 || listing().is_none_or(|listing| listing.has_live_jobs())
    }

    /// Lets the jobs that wait for room in the queue try again.
    pub fn note_job_ended(&self) {
        self.submitter.shorten_pauses();
    }

    /// The job that an earlier run may have submitted for the folder, if it has started or Slurm lists it.
    pub fn find(&self, folder: &JobFolder, stop: &Stop) -> Result<Option<SlurmJob>, RunnerError> {
        self.find_since(self.opened_at, folder, || stop.is_killing(), stop)
    }

    fn find_since(
        &self,
        since: Instant,
        folder: &JobFolder,
        is_cancelled: impl Fn() -> bool,
        stop: &Stop,
    ) -> Result<Option<SlurmJob>, RunnerError> {
        let listing = self.list.wait_for(since, is_cancelled, stop)?;
        let listed = || Some(listing.get(&JobKey::from(folder.locator()?))?.job.clone());
        Ok(folder.started().map(|started| started.job).or_else(listed))
    }

    /// Asks Slurm, after a pause of `delay`.
    pub fn is_live(
        &self,
        job: &SlurmJob,
        delay: Duration,
        stop: &Stop,
    ) -> Result<bool, RunnerError> {
        let since = Instant::now();
        stop.sleep(delay.saturating_sub(MIN_SQUEUE_INTERVAL));
        let listing = self.list.wait_for(since, || stop.is_killing(), stop)?;
        Ok(listing.get(&JobKey::from(job)).is_some_and(|listed| listed.state.is_live()))
    }

    /// Withdraws the job in its folder, and tells Slurm to end it. Whether Slurm did shows in the
    /// next `squeue`.
    pub fn cancel(&self, folder: &JobFolder, handle: &JobHandle) -> io::Result<Cancellation> {
        let never_started = folder.withdraw()?;
        let job = match (folder.started(), &handle.name, &handle.id) {
            (Some(started), ..) => Some(started.job),
            (None, Some(name), Some(id)) => Some(SlurmJob { name: name.clone(), id: id.clone() }),
            (None, ..) => None,
        };
        let was_heard = job.as_ref().is_none_or(|job| self.scancel(job));
        Ok(Cancellation { never_started, job, was_heard })
    }

    fn scancel(&self, job: &SlurmJob) -> bool {
        let was_heard = self.to_cancel.call(job.name.clone(), job.id.clone(), |ids| {
            let mut scancel = tool("scancel");
            scancel.arg(format!("--name={}", job.name)).arg("--").args(&ids);
            let began = Instant::now();
            let error = run(&mut scancel, b"", || began.elapsed() > SCANCEL_TIMEOUT).err();
            let error = error.inspect(|error| tracing::debug!("{error}"));
            vec![error.is_none_or(|error| error.class != Class::Unreachable); ids.len()]
        });
        was_heard.unwrap_or(false)
    }
}
