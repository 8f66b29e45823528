//! Runs tasks as Slurm jobs, on a file system that the nodes share. The controller soon forgets a
//! job, so a job reports through its folder, and Slurm is asked only whether it is still there.

mod coalesce;
mod commands;
mod errors;
mod folder;
mod pacing;
mod queue;
mod sbatch;
mod script;
mod squeue;
mod throttle;
mod watch;

use std::io;
use std::path::PathBuf;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use jiff::Timestamp;

use self::folder::{Exit, JobFolder};
use self::queue::{Cancellation, Queue};
use self::squeue::JobKey;
use self::watch::Watch;
use super::error::RunnerError;
use super::interface::{Cancelled, Runner};
use super::invocation::Invocation;
use super::stop::Stop;
use super::termination::{AbnormalEnd, Termination};
use crate::cache;
use crate::fingerprint::{Moment, PathState, changed_after};
use crate::graph::PathId;
use crate::runs::{JobHandle, LogWriter, Ticket, Workspace};

/// How long a job that has been cancelled is waited for.
const CANCEL_TIMEOUT: Duration = Duration::from_secs(300);

/// How often a job is submitted again that Slurm has forgotten before it started.
const MAX_RESUBMISSIONS: u32 = 2;

pub struct Slurm {
    workspace: Workspace,
    root: PathBuf,
    queue: Queue,
    /// Set before the first job. The error says why no job can be submitted.
    cluster_check: OnceLock<Result<(), String>>,
}

impl Runner for Slurm {
    fn run(
        &self,
        invocation: &Invocation,
        log: &mut LogWriter,
    ) -> Result<Termination, RunnerError> {
        let cluster_check = self
            .cluster_check
            .get_or_init(|| commands::check_cluster_variables(|| invocation.stop.is_killing()));
        cluster_check.clone().map_err(RunnerError::Executor)?;
        let mut handle = invocation.reattach_to.cloned().unwrap_or_else(|| Ticket::fresh().into());
        let folder = self.folder(&handle);
        if invocation.reattach_to.is_none() || (folder.awaits_submission() && handle.id.is_none()) {
            let script = script::task_script(invocation, &self.root, folder.path());
            folder.create(&script, invocation)?;
        } else if let Some(cause) = self.why_not_reattach(invocation, &folder)? {
            let is_own = self.owns(&folder);
            self.cancel(&handle, invocation.stop)?;
            let never_started = is_own && folder.withdraw()?;
            return Ok(Termination::abnormal(AbnormalEnd::Lost {
                cause,
                may_have_run: !never_started,
            }));
        } else if handle.id.is_none() {
            // The earlier run died during `sbatch`. If its job is not found, it is submitted again.
            // Should the first reach Slurm after all, the start link lets only one of the two run.
            let job = self.queue.find(&folder, invocation.stop)?;
            handle.name = job.as_ref().map(|job| job.name.clone());
            handle.id = job.map(|job| job.id);
        }
        let mut resubmissions = 0;
        loop {
            (invocation.record_job)(&handle)?;
            let mut submitted = None;
            if handle.id.is_none() {
                let job = match self.queue.submit(invocation, &folder)? {
                    Ok(job) => job,
                    Err(end) if folder.withdraw()? => return Ok(Termination::abnormal(end)),
                    // A submission that seemed to fail has started all the same.
                    Err(_) => {
                        let gone =
                            || io::Error::other(format!("`{}` is gone", folder.path().display()));
                        folder.started().ok_or_else(gone)?.job
                    }
                };
                submitted = Some(JobKey::from(&job));
                (handle.name, handle.id) = (Some(job.name), Some(job.id));
                (invocation.record_job)(&handle)?;
            }
            let watch = Watch::new(&self.queue, invocation, &folder, &handle, submitted);
            if let Some(termination) = watch.wait(log, resubmissions < MAX_RESUBMISSIONS)? {
                self.queue.note_job_ended();
                return Ok(termination);
            }
            (invocation.notify)(
                "Slurm has lost jobs that had not started; they are submitted again".into(),
            );
            handle = handle.ticket.into();
            resubmissions += 1;
        }
    }

    fn cancel(&self, handle: &JobHandle, stop: &Stop) -> Result<Cancelled, RunnerError> {
        let folder = self.folder(handle);
        let began = Instant::now();
        // A copy of a workspace leaves the original's jobs alone.
        let is_foreign = folder.locator().is_some_and(|locator| locator.root != self.root);
        if is_foreign || folder.exit().is_some() {
            return Ok(Cancelled::MayHaveRun);
        }
        loop {
            let Cancellation { never_started, job, .. } = self.queue.cancel(&folder, handle)?;
            if never_started {
                return Ok(Cancelled::NeverStarted);
            }
            let Some(job) = job else { return Ok(Cancelled::MayHaveRun) };
            if !self.queue.is_live(&job, pacing::squeue_interval(began.elapsed(), true), stop)? {
                return Ok(Cancelled::MayHaveRun);
            }
            if began.elapsed() > CANCEL_TIMEOUT {
                return Err(RunnerError::Executor(format!("Slurm has not ended job {}", job.id)));
            }
        }
    }
}

impl Slurm {
    pub fn new(workspace: &Workspace) -> io::Result<Self> {
        let root = std::env::current_dir()?;
        Ok(Self {
            workspace: workspace.clone(),
            queue: Queue::new(&root),
            root,
            cluster_check: OnceLock::new(),
        })
    }

    fn folder(&self, handle: &JobHandle) -> JobFolder {
        JobFolder::at(self.root.join(self.workspace.job_folder(&handle.ticket)))
    }

    /// Whether the folder's job was submitted from this workspace, and not from one that this is a
    /// copy of.
    fn owns(&self, folder: &JobFolder) -> bool {
        folder.locator().is_some_and(|locator| locator.root == self.root)
    }

    /// Why an earlier run's job cannot be used, if it cannot. No run has watched its inputs and
    /// outputs in the meantime, so their change times must show that nothing has touched them.
    fn why_not_reattach(
        &self,
        invocation: &Invocation,
        folder: &JobFolder,
    ) -> io::Result<Option<String>> {
        let Invocation { inputs, task, .. } = *invocation;
        let paths = &inputs.graph.paths;
        let first_changed = |files: Vec<PathId>, since: Timestamp| {
            let is_newer = |&file: &PathId| changed_after(paths.path(file), since);
            files.into_iter().find(is_newer).map(|file| paths.text(file))
        };
        if folder.is_cancelled() {
            return Ok(Some("its job was cancelled".into()));
        }
        if !self.owns(folder) {
            return Ok(Some("its job is another workspace's".into()));
        }
        let Some(started) = folder.started() else { return Ok(None) };
        let files = (invocation.input_files)()?;
        let files = files.all().filter(|(_, found)| *found != PathState::Folder);
        if let Some(input) = first_changed(files.map(|(path, _)| path).collect(), started.time) {
            return Ok(Some(format!("`{input}` has been written since its job started")));
        }
        let Some(Exit { code: 0, time: exited }) = folder.exit() else { return Ok(None) };
        let output = match cache::missing_output(inputs, task, Moment::now())? {
            Some(missing) => Some(missing.into()),
            None => first_changed(cache::stat_outputs(inputs, task)?.into_keys().collect(), exited),
        };
        Ok(output.map(|output| format!("`{output}` is not as its job left it")))
    }
}
