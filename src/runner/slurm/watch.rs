//! Follows a submitted job until Slurm no longer runs it, and says how it ended. An exit code in
//! the job's folder counts only once Slurm confirms that the job is over.

use std::io;
use std::time::{Duration, Instant};

use super::folder::{JobFolder, Started};
use super::pacing::{self, CountedJob};
use super::queue::Queue;
use super::squeue::{JobKey, JobState, waiting_note};
use crate::graph::OnInterrupt;
use crate::runner::error::RunnerError;
use crate::runner::invocation::Invocation;
use crate::runner::termination::{AbnormalEnd, Termination};
use crate::runs::{JobHandle, LogWriter};

/// How long a network file system may take to show the exit code of a job that completed.
const EXIT_CODE_DELAY: Duration = Duration::from_secs(30);

/// The same for a job that failed or that Slurm has forgotten, which may never have written one.
const EXIT_CODE_DELAY_IF_UNSURE: Duration = Duration::from_secs(2);

pub struct Watch<'a> {
    queue: &'a Queue,
    invocation: &'a Invocation<'a>,
    folder: &'a JobFolder,
    handle: &'a JobHandle,
    counted: CountedJob<'a>,
    /// The job that has started in the folder, or else the one that was last submitted for it.
    job: Option<JobKey>,
    /// An `squeue` from before this says nothing of that job.
    known_since: Instant,
    /// An earlier run submitted the job, and this run has not seen it live.
    is_unconfirmed: bool,
    /// As Slurm last listed it.
    state: JobState,
    started: Option<Started>,
    has_exit_code: bool,
    /// How many bytes of its log have been copied.
    logged: u64,
    /// When it was submitted, started, left its exit code or was cancelled, whichever came last.
    changed_at: Instant,
    /// The same, or when its log last grew.
    active_at: Instant,
    /// When its folder was last read; `None` if that is due.
    looked_at: Option<Instant>,
}

impl<'a> Watch<'a> {
    /// `submitted` is the job that this run has just submitted, and `None` for an earlier run's.
    pub fn new(
        queue: &'a Queue,
        invocation: &'a Invocation<'a>,
        folder: &'a JobFolder,
        handle: &'a JobHandle,
        submitted: Option<JobKey>,
    ) -> Self {
        let now = Instant::now();
        let is_unconfirmed = submitted.is_none();
        Self {
            queue,
            invocation,
            folder,
            handle,
            counted: CountedJob::pending(&queue.watched),
            job: submitted.or_else(|| folder.locator().map(JobKey::from)),
            known_since: now,
            is_unconfirmed,
            state: JobState::Pending,
            started: None,
            has_exit_code: false,
            logged: 0,
            changed_at: now,
            active_at: now,
            looked_at: (!is_unconfirmed).then_some(now),
        }
    }

    /// Copies the job's log as it grows, and cancels the job at its timeout or when the run stops.
    ///
    /// If `may_resubmit`, returns `None` for a job that Slurm has forgotten before it started. A controller
    /// that crashes does that to the jobs which it has not saved yet.
    pub fn wait(
        mut self,
        log: &mut LogWriter,
        may_resubmit: bool,
    ) -> Result<Option<Termination>, RunnerError> {
        let stop = self.invocation.stop;
        let mut cancelled_for = None;
        loop {
            self.read_listing();
            let interval = self.counted.folder_interval(self.active_at.elapsed());
            // What is in the folder decides whether a job is cancelled.
            let is_stopping = stop.is_requested() && self.started.is_none();
            if is_stopping || self.looked_at.is_none_or(|at| at.elapsed() >= interval) {
                self.look_in_folder(log)?;
            }
            if !self.state.is_live() {
                break;
            }
            if stop.is_abandoning() {
                return Ok(Some(Termination::detached(AbnormalEnd::Interrupted)));
            }
            if cancelled_for.is_none()
                && let Some(reason) = self.reason_to_cancel()
                && self.folder.exit().is_none()
            {
                let cancellation = self.queue.cancel(self.folder, self.handle)?;
                if cancellation.never_started {
                    let withdrawn = Termination::abnormal(AbnormalEnd::Withdrawn);
                    let job_may_be_running = !cancellation.was_heard;
                    return Ok(Some(Termination { job_may_be_running, ..withdrawn }));
                }
                cancelled_for = Some(reason);
                self.note_change();
            }
            if stop.is_killing() {
                let reason = cancelled_for.unwrap_or(AbnormalEnd::Interrupted);
                return Ok(Some(Termination::detached(reason)));
            }
            self.ask_slurm(cancelled_for.is_some() || self.has_exit_code)?;
            stop.sleep(self.counted.tick());
        }
        let mut is_forgotten = self.state == JobState::Unknown && self.started.is_none();
        // A pending job of an array has no record of its own, so when it is cancelled it just goes.
        if is_forgotten && self.is_array_listed() {
            (self.state, is_forgotten) = (JobState::Cancelled, false);
        }
        let termination = match cancelled_for {
            Some(reason) => Termination::abnormal(reason),
            None if is_forgotten && may_resubmit && !self.is_unconfirmed => return Ok(None),
            None => self.termination(&self.state)?,
        };
        self.folder.copy_log(self.logged, log)?;
        Ok(Some(termination))
    }

    fn is_array_listed(&self) -> bool {
        let listing = self.queue.list.listing_since(self.known_since);
        listing.zip(self.job.as_ref()).is_some_and(|(listing, job)| listing.has_array_of(job))
    }

    fn note_change(&mut self) {
        self.changed_at = Instant::now();
        self.active_at = self.changed_at;
    }

    /// Takes the job's state from the latest `squeue`. That costs no call of any kind.
    fn read_listing(&mut self) {
        let Some(listing) = self.queue.list.listing_since(self.known_since) else { return };
        let listed = self.job.as_ref().and_then(|job| listing.get(job));
        if let Some(reason) = listed.and_then(|listed| listed.pending_reason.as_ref()) {
            let task = self.invocation.declared_name();
            let note = format!("`{task}` waits in Slurm's queue, for the reason {reason}");
            (self.invocation.notify)(note);
        }
        let state = listed.map_or(JobState::Unknown, |listed| listed.state.clone());
        self.is_unconfirmed &= !state.is_live();
        if state == JobState::Running {
            self.counted.set_running();
        }
        if state != self.state {
            self.state = state;
            self.looked_at = None;
        }
    }

    fn look_in_folder(&mut self, log: &mut LogWriter) -> io::Result<()> {
        self.looked_at = Some(Instant::now());
        if self.started.is_none() {
            let Some(started) = self.folder.started() else { return Ok(()) };
            let job = Some(JobKey::from(&started.job));
            // A submission that was taken to have failed has got there first.
            if job != self.job {
                (self.job, self.known_since, self.state) = (job, Instant::now(), JobState::Running);
            }
            self.started = Some(started);
            self.counted.set_running();
            self.note_change();
        }
        if let length @ 1.. = self.folder.copy_log(self.logged, log)? {
            self.logged += length;
            self.active_at = Instant::now();
        }
        if !self.has_exit_code && self.folder.exit().is_some() {
            self.has_exit_code = true;
            self.note_change();
        }
        Ok(())
    }

    /// Has `squeue` run, if this job has waited long enough for one.
    fn ask_slurm(&self, is_ending: bool) -> Result<(), RunnerError> {
        let list = &self.queue.list;
        let interval = pacing::squeue_interval(self.changed_at.elapsed(), is_ending);
        if self.is_unconfirmed {
            list.refresh(self.known_since, false, self.invocation.stop)?;
        } else if self.changed_at.elapsed() >= interval {
            list.refresh(Instant::now() - interval, false, self.invocation.stop)?;
        }
        if list.is_failing() {
            (self.invocation.notify)(waiting_note());
        }
        Ok(())
    }

    /// Why the job is to be cancelled now, if it is and has not ended.
    fn reason_to_cancel(&self) -> Option<AbnormalEnd> {
        let Invocation { task, stop, inputs, .. } = self.invocation;
        let started = self.started.as_ref();
        let may_finish = task.options.on_interrupt == OnInterrupt::Finish && started.is_some();
        if self.has_exit_code {
            return None;
        }
        if stop.is_killing() || (stop.is_requested() && !may_finish) {
            return Some(AbnormalEnd::Interrupted);
        }
        let running_for = inputs.files.clock.timestamp().duration_since(started?.time);
        (running_for.as_secs_f64() > task.options.timeout?.as_secs_f64())
            .then_some(AbnormalEnd::TimedOut)
    }

    /// How a job ended that weaver did not cancel, given its final state in Slurm.
    fn termination(&self, state: &JobState) -> io::Result<Termination> {
        if matches!(state, JobState::Completed | JobState::Failed | JobState::Unknown) {
            self.wait_for_exit_code(state);
            if let Some(exit) = self.folder.exit() {
                self.refresh_output_folders();
                let started = self.folder.started();
                let duration = started
                    .and_then(|started| exit.time.duration_since(started.time).try_into().ok());
                let mut termination =
                    Termination { exit_code: Some(exit.code), duration, ..Termination::default() };
                self.folder.copy_handoff_and_stdout(self.invocation, &mut termination)?;
                return Ok(termination);
            }
        }
        self.end_without_exit_code(state).map(Termination::abnormal)
    }

    fn wait_for_exit_code(&self, state: &JobState) {
        let timeout = match state {
            JobState::Completed => EXIT_CODE_DELAY,
            _ => EXIT_CODE_DELAY_IF_UNSURE,
        };
        let began = Instant::now();
        while self.folder.exit().is_none()
            && began.elapsed() < timeout
            && !self.invocation.stop.is_killing()
        {
            std::thread::sleep(pacing::folder_interval(began.elapsed()));
        }
    }

    fn end_without_exit_code(&self, state: &JobState) -> io::Result<AbnormalEnd> {
        let never_started = self.folder.withdraw()?;
        let job = self.handle.id.as_ref().map_or("its job".into(), |id| format!("job {id}"));
        let cause = if never_started && matches!(state, JobState::Completed | JobState::Failed) {
            format!(
                "{job} could not write to the workspace; is that on a file system that the nodes share?"
            )
        } else {
            format!("{job} {state}")
        };
        Ok(if self.is_unconfirmed {
            AbnormalEnd::Lost { cause, may_have_run: !never_started }
        } else if never_started {
            AbnormalEnd::NotStarted(cause)
        } else if *state == JobState::TimedOut && self.invocation.task.options.timeout.is_some() {
            AbnormalEnd::TimedOut
        } else {
            AbnormalEnd::Broken(cause)
        })
    }

    /// NFS remembers that a file was absent until its folder is opened again.
    fn refresh_output_folders(&self) {
        let paths = &self.invocation.inputs.graph.paths;
        let outputs = self.invocation.task.output_paths();
        for folder in outputs.filter_map(|path| paths.parent(path)) {
            let _ = std::fs::File::open(paths.path(folder));
        }
    }
}
