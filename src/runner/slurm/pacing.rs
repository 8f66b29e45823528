//! How often weaver asks the controller and the shared file system about its jobs. Both serve the whole
//! site, so it asks less the longer nothing has happened, and no more in all for more jobs.

use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

/// The least time between two calls of `squeue`.
pub const MIN_SQUEUE_INTERVAL: Duration = Duration::from_millis(250);

/// The time between two calls on average, at the least. Calls that are not made are saved up, to
/// `MAX_SAVED`, so that the ends of a few jobs are still seen at once.
const MEAN_SQUEUE_INTERVAL: Duration = Duration::from_secs(3);
const MAX_SAVED: Duration = Duration::from_secs(24);

const MAX_SQUEUE_INTERVAL: Duration = Duration::from_secs(10);

const MIN_FOLDER_INTERVAL: Duration = Duration::from_millis(50);
const MAX_FOLDER_INTERVAL: Duration = Duration::from_secs(2);

/// Each other job in the same state adds this to the time between two looks at a job's folder. A look is
/// one file call for a job that is pending, and about four for one that runs.
const PER_PENDING_JOB: Duration = Duration::from_millis(250);
const PER_RUNNING_JOB: Duration = Duration::from_millis(20);

/// Spaces out the calls of `squeue`: a token bucket.
#[derive(Default)]
pub struct SqueueBudget {
    /// When the last call ended, and what was saved then.
    last_call: Option<(Instant, Duration)>,
}

impl SqueueBudget {
    fn saved(&self) -> Duration {
        self.last_call.map_or(MAX_SAVED, |(at, saved)| MAX_SAVED.min(saved + at.elapsed()))
    }

    /// A call that `is_urgent` is made even if nothing is saved.
    pub fn allows_call(&self, is_urgent: bool) -> bool {
        self.last_call.is_none_or(|(at, _)| at.elapsed() >= MIN_SQUEUE_INTERVAL)
            && (is_urgent || self.saved() >= MEAN_SQUEUE_INTERVAL)
    }

    pub fn note_call(&mut self) {
        self.last_call = Some((Instant::now(), self.saved().saturating_sub(MEAN_SQUEUE_INTERVAL)));
    }
}

/// How old the list of jobs may grow, for a job whose state has not changed for `quiet`.
pub fn squeue_interval(quiet: Duration, is_ending: bool) -> Duration {
    let least = if is_ending { MIN_SQUEUE_INTERVAL } else { MEAN_SQUEUE_INTERVAL };
    (quiet / 4).clamp(least, MAX_SQUEUE_INTERVAL)
}

/// The time between two looks at a folder in which nothing has changed for `quiet`.
pub fn folder_interval(quiet: Duration) -> Duration {
    (quiet / 4).clamp(MIN_FOLDER_INTERVAL, MAX_FOLDER_INTERVAL)
}

/// Counts the jobs that are being watched.
#[derive(Default)]
pub struct JobCounts {
    pending: AtomicU32,
    running: AtomicU32,
}

impl JobCounts {
    pub fn total(&self) -> u32 {
        self.pending.load(Ordering::Relaxed) + self.running.load(Ordering::Relaxed)
    }
}

/// One job's place in the counts.
pub struct CountedJob<'a> {
    counts: &'a JobCounts,
    is_running: bool,
}

impl<'a> CountedJob<'a> {
    pub fn pending(counts: &'a JobCounts) -> Self {
        counts.pending.fetch_add(1, Ordering::Relaxed);
        Self { counts, is_running: false }
    }

    fn count(&self) -> &AtomicU32 {
        if self.is_running { &self.counts.running } else { &self.counts.pending }
    }

    pub fn set_running(&mut self) {
        self.count().fetch_sub(1, Ordering::Relaxed);
        self.is_running = true;
        self.count().fetch_add(1, Ordering::Relaxed);
    }

    /// Like `folder_interval`, and longer the more jobs there are like it.
    pub fn folder_interval(&self, quiet: Duration) -> Duration {
        let per_job = if self.is_running { PER_RUNNING_JOB } else { PER_PENDING_JOB };
        folder_interval(quiet).max(per_job * (self.count().load(Ordering::Relaxed) - 1))
    }

    /// How long its thread sleeps before it sees whether anything is due.
    pub fn tick(&self) -> Duration {
        Duration::from_millis(self.counts.total().into())
            .clamp(MIN_FOLDER_INTERVAL, Duration::from_secs(1))
    }
}

impl Drop for CountedJob<'_> {
    fn drop(&mut self) {
        self.count().fetch_sub(1, Ordering::Relaxed);
    }
}
