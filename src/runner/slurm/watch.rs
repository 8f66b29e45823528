//! Follows a submitted job until Slurm no longer runs it, and says how it ended. An exit code in
//! the job's folder counts only once Slurm confirms that the job is over.

use std::io;
use std::time::{Duration, Instant};

use super::folder::JobFolder;
use super::queue::Queue;
use super::squeue::{FAST_POLL, JobState, SLOW_POLL};
use crate::graph::{OnInterrupt, Output};
use crate::runner::error::RunnerError;
use crate::runner::invocation::Invocation;
use crate::runner::termination::{AbnormalEnd, Termination};
use crate::runs::{JobHandle, LogWriter};

/// How often a job's folder is read.
const FOLDER_POLL: Duration = Duration::from_millis(50);

/// How long a network file system may take to show the exit code of a job that completed.
const EXIT_CODE_DELAY: Duration = Duration::from_secs(30);

/// The same for a job that failed or that Slurm has forgotten, which may never have written one.
const EXIT_CODE_DELAY_IF_UNSURE: Duration = Duration::from_secs(2);

pub struct Watch<'a> {
    pub queue: &'a Queue,
    pub invocation: &'a Invocation<'a>,
    pub folder: &'a JobFolder,
    pub handle: &'a JobHandle,
    /// An earlier run submitted the job, and this run has not seen it live.
    pub is_unconfirmed: bool,
}

impl Watch<'_> {
    /// Copies the job's log as it grows, and cancels the job at its timeout or when the run stops.
    pub fn wait(mut self, log: &mut LogWriter) -> Result<Termination, RunnerError> {
        let stop = self.invocation.stop;
        // An `squeue` from before the last thing that happened to the job says nothing of it.
        let mut last_change = Instant::now();
        let mut logged = 0;
        let mut cancelled_for = None;
        let mut has_exit_code = false;
        let state = loop {
            logged += self.folder.copy_log(logged, log)?;
            if !has_exit_code && self.folder.exit().is_some() {
                has_exit_code = true;
                last_change = Instant::now();
            }
            if stop.is_abandoning() {
                return Ok(Termination::detached(AbnormalEnd::Interrupted));
            }
            if cancelled_for.is_none()
                && !has_exit_code
                && let Some(reason) = self.reason_to_cancel()
            {
                if self.queue.cancel(self.folder, self.handle)?.never_started {
                    return Ok(Termination::abnormal(AbnormalEnd::Withdrawn));
                }
                cancelled_for = Some(reason);
                last_change = Instant::now();
            }
            let is_ending = cancelled_for.is_some() || has_exit_code;
            let max_age = if is_ending { FAST_POLL } else { SLOW_POLL };
            match self.queue.poll_state(self.invocation, self.folder, last_change, max_age) {
                Ok(None) => {}
                Ok(Some(JobState::Live)) => self.is_unconfirmed = false,
                Ok(Some(state)) => break state,
                Err(error) if !stop.is_killing() => return Err(error),
                Err(_) if is_ending => {
                    return Ok(Termination::detached(
                        cancelled_for.unwrap_or(AbnormalEnd::Interrupted),
                    ));
                }
                // The run is being killed, and the next round cancels the job.
                Err(_) => {}
            }
            std::thread::sleep(FOLDER_POLL);
        };
        let termination = match cancelled_for {
            Some(reason) => Termination::abnormal(reason),
            None => self.termination(&state)?,
        };
        self.folder.copy_log(logged, log)?;
        Ok(termination)
    }

    /// Why the job is to be cancelled now, if it is.
    fn reason_to_cancel(&self) -> Option<AbnormalEnd> {
        let Invocation { task, stop, inputs, .. } = self.invocation;
        let started = self.folder.started();
        let may_finish = task.options.on_interrupt == OnInterrupt::Finish && started.is_some();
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
            std::thread::sleep(FOLDER_POLL);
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
        let outputs = self.invocation.task.outputs.iter().filter_map(Output::path);
        for folder in outputs.filter_map(|path| paths.parent(path)) {
            let _ = std::fs::File::open(paths.path(folder));
        }
    }
}
