//! Submits jobs. Items that are ready together go as one job array, which is split until the site takes it.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use parking_lot::Mutex;

use super::coalesce::Coalescer;
use super::commands::{resource_flags, run, tool};
use super::errors::{Class, Limit, ToolError};
use super::folder::{JobFolder, Locator, SlurmJob};
use super::script;
use super::throttle::Throttle;
use crate::durable::Commit;
use crate::graph::{Size, TaskId};
use crate::runner::invocation::Invocation;
use crate::runs::Ticket;

/// How long a group's limit is waited out while the user has no job in the queue. Others' jobs may fill it.
const GROUP_LIMIT_WAIT: Duration = Duration::from_secs(300);

pub struct Submitter {
    root: PathBuf,
    arrays: Coalescer<ArraySettings, JobFolder, Reply>,
    /// Lowered whenever the site refuses an array as too large. At 0, items go as plain jobs.
    max_array_size: AtomicUsize,
    /// By a task's `slurm` table, because each partition, account and QOS may have a limit of its own.
    throttles: Mutex<HashMap<BTreeMap<String, String>, Arc<Throttle>>>,
}

/// What items must have in common to go in one job array.
#[derive(Clone, PartialEq, Eq, Hash)]
struct ArraySettings {
    batch: TaskId,
    memory: Option<Size>,
    from_files: Vec<(String, String)>,
}

#[derive(Clone)]
pub enum Reply {
    Submitted(SlurmJob),
    /// It was not submitted, and is to be offered again after the throttle's pause.
    Later,
    /// The controller did not answer, and may have the job all the same.
    Unanswered {
        cause: String,
        outage: Duration,
    },
    Refused(String),
}

impl Submitter {
    pub fn new(root: &Path) -> Self {
        Self {
            root: root.to_owned(),
            arrays: Coalescer::default(),
            max_array_size: AtomicUsize::new(usize::MAX),
            throttles: Mutex::default(),
        }
    }

    pub fn throttle(&self, invocation: &Invocation) -> Arc<Throttle> {
        self.throttles.lock().entry(invocation.task.options.slurm.clone()).or_default().clone()
    }

    pub fn shorten_pauses(&self) {
        self.throttles.lock().values().for_each(|throttle| throttle.shorten_pause());
    }

    /// Submits the job, if the site takes it now.
    pub fn offer(
        &self,
        invocation: &Invocation,
        folder: &JobFolder,
        user_has_jobs: &dyn Fn() -> bool,
    ) -> Reply {
        let reply = if invocation.task.item.is_none() {
            self.submit_what_fits(invocation, std::slice::from_ref(folder), user_has_jobs).pop()
        } else {
            let settings = ArraySettings {
                batch: invocation.task.id,
                memory: invocation.memory,
                from_files: invocation.from_files.to_vec(),
            };
            let submit =
                |folders: Vec<_>| self.submit_what_fits(invocation, &folders, user_has_jobs);
            self.arrays.call(settings, folder.clone(), submit)
        };
        reply.unwrap_or_else(|| Reply::Refused("it was not submitted".into()))
    }

    /// Returns a reply for each folder.
    fn submit_what_fits(
        &self,
        invocation: &Invocation,
        folders: &[JobFolder],
        user_has_jobs: &dyn Fn() -> bool,
    ) -> Vec<Reply> {
        let throttle = self.throttle(invocation);
        let _turn = throttle.take_turn();
        let mut replies = Vec::new();
        while replies.len() < folders.len()
            && throttle.wait().is_none()
            && !invocation.stop.is_requested()
        {
            let rest = &folders[replies.len()..];
            let max_array_size = self.max_array_size.load(Ordering::Relaxed);
            let is_array = invocation.task.item.is_some() && max_array_size > 0;
            let size = rest.len().min(throttle.size()).min(max_array_size).max(1);
            let began = Instant::now();
            let ToolError { class, message } =
                match self.sbatch(invocation, &rest[..size], is_array) {
                    Ok(jobs) => {
                        throttle.note_accepted();
                        replies.extend(jobs.into_iter().map(Reply::Submitted));
                        continue;
                    }
                    Err(error) => error,
                };
            let is_shut_for = |time| {
                let since = (size == 1).then(|| throttle.shut_since(user_has_jobs())).flatten();
                since.is_some_and(|since| began >= since + time)
            };
            match class {
                Class::ArrayTooLarge if is_array => {
                    self.max_array_size.fetch_min(size / 2, Ordering::Relaxed);
                }
                Class::QueueFull(limit @ (Limit::User | Limit::Group))
                    if is_shut_for(if limit == Limit::User {
                        Duration::ZERO
                    } else {
                        GROUP_LIMIT_WAIT
                    }) =>
                {
                    let cause = format!(
                        "{message}; you have no job in the queue, so check `account`, `qos` and `partition` in the task's `slurm`"
                    );
                    replies.resize(folders.len(), Reply::Refused(cause));
                }
                Class::QueueFull(_) => {
                    throttle.note_full(size);
                    (invocation.notify)(format!(
                        "Slurm takes no more jobs for now, and the rest are submitted as it has room: {message}"
                    ));
                }
                Class::Unreachable => {
                    let outage = throttle.note_unanswered();
                    replies.extend(vec![Reply::Unanswered { cause: message, outage }; size]);
                }
                Class::ArrayTooLarge | Class::Refused => {
                    replies.resize(folders.len(), Reply::Refused(message));
                }
            }
        }
        replies.resize(folders.len(), Reply::Later);
        replies
    }

    /// Submits one job, or a job array with a job for each folder.
    fn sbatch(
        &self,
        invocation: &Invocation,
        folders: &[JobFolder],
        is_array: bool,
    ) -> Result<Vec<SlurmJob>, ToolError> {
        let options = &invocation.task.options;
        let name = unique_job_name(invocation.declared_name());
        self.write_locators(&name, folders, is_array).map_err(ToolError::refused)?;
        let mut sbatch = tool("sbatch");
        sbatch.envs(invocation.inputs.environment.passed_to_node(options));
        for (number, (_, value)) in invocation.from_files.iter().enumerate() {
            sbatch.env(script::carrier_variable(number), value);
        }
        sbatch.args(resource_flags(options, invocation.memory));
        sbatch.args(["--parsable", "--no-requeue", "--export=ALL"]);
        sbatch.args(["--output=/dev/null", "--error=/dev/null"]);
        sbatch.arg(format!("--job-name={name}")).arg("--chdir").arg(&self.root);
        if is_array {
            sbatch.arg(format!("--array=0-{}", folders.len() - 1));
        }
        let launcher = script::launcher(&name, folders.iter().map(JobFolder::path));
        let output = run(&mut sbatch, &launcher, || invocation.stop.is_killing())?;
        let id = parse_job_id(&output)
            .ok_or_else(|| ToolError::refused(format!("`sbatch` answered `{}`", output.trim())))?;
        let id_at = |index| if is_array { format!("{id}_{index}") } else { id.to_string() };
        Ok((0..folders.len())
            .map(|index| SlurmJob { name: name.clone(), id: id_at(index) })
            .collect())
    }

    fn write_locators(&self, name: &str, folders: &[JobFolder], is_array: bool) -> io::Result<()> {
        let mut commit = Commit::default();
        for (folder, index) in folders.iter().zip(0..) {
            let index = is_array.then_some(index);
            let locator = Locator { name: name.to_owned(), index, root: self.root.clone() };
            folder.put_locator(&locator, &mut commit)?;
        }
        commit.finish()
    }
}

fn unique_job_name(task: &str) -> String {
    let sanitize = |c: char| if c.is_ascii_alphanumeric() || c == '-' { c } else { '_' };
    let prefix: String = task.chars().take(40).map(sanitize).collect();
    format!("{prefix}.{}", Ticket::fresh().as_str())
}

/// The last line of `sbatch --parsable` is `ID` or `ID;CLUSTER`.
fn parse_job_id(output: &str) -> Option<u64> {
    output.lines().last()?.split(';').next()?.trim().parse().ok()
}
