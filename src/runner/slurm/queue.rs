//! Submits, polls and cancels jobs. Items that are ready together go as one job array, and one
//! `squeue` serves every job. A job is cancelled only under its name, which proves it to be weaver's.

use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::coalesce::Coalescer;
use super::commands::{resource_flags, run, tool};
use super::folder::{JobFolder, Locator, SlurmJob};
use super::script;
use super::squeue::{FAST_POLL, JobList, JobState, MAX_OUTAGE};
use crate::durable::Commit;
use crate::graph::{Size, Span, TaskId};
use crate::runner::error::RunnerError;
use crate::runner::invocation::Invocation;
use crate::runner::stop::Stop;
use crate::runs::{JobHandle, Ticket};

const SCANCEL_TIMEOUT: Duration = Duration::from_secs(10);

pub struct Queue {
    root: PathBuf,
    list: Mutex<JobList>,
    /// Takes jobs' folders, and replies to each with an id or with why there is none.
    to_submit: Coalescer<ArraySettings, JobFolder, Result<String, String>>,
    /// Takes jobs' ids, grouped by their name.
    to_cancel: Coalescer<String, String, ()>,
}

/// What items must have in common to go in one job array.
#[derive(Clone, PartialEq, Eq, Hash)]
struct ArraySettings {
    batch: TaskId,
    memory: Option<Size>,
    from_files: Vec<(String, String)>,
}

pub struct Cancellation {
    /// The command has not started, and now never will.
    pub never_started: bool,
    /// The job that Slurm was told to end, if its id is known.
    pub job: Option<SlurmJob>,
}

impl Queue {
    pub fn new(root: &Path) -> Self {
        Self {
            root: root.to_owned(),
            list: Mutex::default(),
            to_submit: Coalescer::default(),
            to_cancel: Coalescer::default(),
        }
    }

    /// Returns the job's id, or why there is none.
    pub fn submit(&self, invocation: &Invocation, folder: &JobFolder) -> Result<String, String> {
        if invocation.task.item.is_none() {
            return self.sbatch(invocation, std::slice::from_ref(folder));
        }
        let settings = ArraySettings {
            batch: invocation.task.id,
            memory: invocation.memory,
            from_files: invocation.from_files.to_vec(),
        };
        let reply = self.to_submit.call(settings, folder.clone(), |folders| {
            let array_id = self.sbatch(invocation, &folders);
            let id_of = |index| array_id.clone().map(|id| format!("{id}_{index}"));
            (0..folders.len()).map(id_of).collect()
        });
        reply.unwrap_or_else(|| Err("it was not submitted".into()))
    }

    /// Submits one job, or for items a job array, and returns its id.
    fn sbatch(&self, invocation: &Invocation, folders: &[JobFolder]) -> Result<String, String> {
        let options = &invocation.task.options;
        let name = unique_job_name(invocation);
        self.write_locators(invocation, &name, folders).map_err(|error| error.to_string())?;
        let mut sbatch = tool("sbatch");
        sbatch.envs(invocation.inputs.environment.passed_to_node(options));
        for (number, (_, value)) in invocation.from_files.iter().enumerate() {
            sbatch.env(script::carrier_variable(number), value);
        }
        sbatch.args(resource_flags(options, invocation.memory));
        sbatch.args(["--parsable", "--no-requeue", "--export=ALL"]);
        sbatch.args(["--output=/dev/null", "--error=/dev/null"]);
        sbatch.arg(format!("--job-name={name}")).arg("--chdir").arg(&self.root);
        if invocation.task.item.is_some() {
            sbatch.arg(format!("--array=0-{}", folders.len() - 1));
        }
        let launcher = script::launcher(&name, folders.iter().map(JobFolder::path));
        let output = run(&mut sbatch, &launcher, || invocation.stop.is_killing())?;
        match parse_job_id(&output) {
            Some(id) => Ok(id.to_string()),
            None => Err(format!("`sbatch` answered `{}`", output.trim())),
        }
    }

    fn write_locators(
        &self,
        invocation: &Invocation,
        name: &str,
        folders: &[JobFolder],
    ) -> io::Result<()> {
        let is_array = invocation.task.item.is_some();
        let mut commit = Commit::default();
        for (folder, index) in folders.iter().zip(0..) {
            let index = is_array.then_some(index);
            let locator = Locator { name: name.to_owned(), index, root: self.root.clone() };
            folder.put_locator(&locator, &mut commit)?;
        }
        commit.finish()
    }

    /// The job's state, from an `squeue` that began after `since` and at most `max_age` ago. `None`
    /// if there has been no such call yet.
    pub fn poll_state(
        &self,
        invocation: &Invocation,
        folder: &JobFolder,
        since: Instant,
        max_age: Duration,
    ) -> Result<Option<JobState>, RunnerError> {
        let since = Instant::now().checked_sub(max_age).map_or(since, |oldest| oldest.max(since));
        let mut list = self.list.lock();
        let is_recent = list.refresh(since, invocation.stop)?;
        if list.is_failing() {
            let limit = Span(MAX_OUTAGE);
            (invocation.notify)(format!("Slurm does not answer; weaver waits up to {limit}"));
        }
        if !is_recent {
            return Ok(None);
        }
        let Some(listed) = list.job_of(folder) else { return Ok(Some(JobState::Unknown)) };
        if let Some(reason) = &listed.pending_reason {
            let task = declared_name(invocation);
            (invocation.notify)(format!(
                "`{task}` waits in Slurm's queue, for the reason {reason}"
            ));
        }
        Ok(Some(listed.state))
    }

    /// The folder's job, if Slurm lists it now.
    pub fn find(&self, folder: &JobFolder, stop: &Stop) -> Result<Option<SlurmJob>, RunnerError> {
        self.wait_for_new_list(stop)?;
        Ok(self.list.lock().job_of(folder).map(|listed| listed.job))
    }

    pub fn is_live(&self, job: &SlurmJob, stop: &Stop) -> Result<bool, RunnerError> {
        self.wait_for_new_list(stop)?;
        Ok(self.list.lock().is_live(job))
    }

    /// Waits for an `squeue` that begins after this call.
    fn wait_for_new_list(&self, stop: &Stop) -> Result<(), RunnerError> {
        let since = Instant::now();
        while !self.list.lock().refresh(since, stop)? {
            std::thread::sleep(FAST_POLL / 5);
        }
        Ok(())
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
        if let Some(job) = &job {
            self.scancel(job);
        }
        Ok(Cancellation { never_started, job })
    }

    fn scancel(&self, job: &SlurmJob) {
        self.to_cancel.call(job.name.clone(), job.id.clone(), |ids| {
            let mut scancel = tool("scancel");
            scancel.arg(format!("--name={}", job.name)).arg("--").args(&ids);
            let began = Instant::now();
            if let Err(cause) = run(&mut scancel, b"", || began.elapsed() > SCANCEL_TIMEOUT) {
                tracing::debug!("{cause}");
            }
            vec![(); ids.len()]
        });
    }
}

/// The task's name in the graph file: for an item, that of its batch.
fn declared_name<'a>(invocation: &'a Invocation) -> &'a str {
    &invocation.inputs.graph.task(invocation.task.id).name
}

fn unique_job_name(invocation: &Invocation) -> String {
    let sanitize = |c: char| if c.is_ascii_alphanumeric() || c == '-' { c } else { '_' };
    let prefix: String = declared_name(invocation).chars().take(40).map(sanitize).collect();
    format!("{prefix}.{}", Ticket::fresh().as_str())
}

/// The last line of `sbatch --parsable` is `ID` or `ID;CLUSTER`.
fn parse_job_id(output: &str) -> Option<u64> {
    output.lines().last()?.split(';').next()?.trim().parse().ok()
}
