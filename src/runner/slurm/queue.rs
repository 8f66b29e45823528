//! All talk with Slurm's controller. Items that are ready together go as one job array, and one
//! `squeue` serves every job. A job is cancelled only under its name, which proves it to be weaver's.

use std::fmt;
use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use parking_lot::Mutex;

use super::commands::{resources, run, tool};
use super::folder::{Folder, Seat};
use super::gather::Gather;
use super::script;
use crate::durable::Commit;
use crate::graph::{Size, Span, TaskId};
use crate::runner::{Job, Stop};
use crate::runs::{RemoteFault, Ticket};

/// The time between two polls: while a job is known to be ending, and otherwise.
const SOON: Duration = Duration::from_millis(250);
const IN_A_WHILE: Duration = Duration::from_secs(5);

/// How long the controller may be away before the run ends and leaves its jobs for the next.
const OUTAGE: Duration = Duration::from_secs(300);

const TIME_TO_CANCEL: Duration = Duration::from_secs(10);

#[derive(Clone, PartialEq)]
pub enum State {
    Live,
    Completed,
    Failed,
    Cancelled,
    TimedOut,
    /// Slurm ended it, for this cause.
    Ended(&'static str),
    Forgotten,
}

#[derive(Clone)]
pub struct Listed {
    pub id: String,
    pub state: State,
    /// Why it waits, unless that is only for its turn.
    pub obstacle: Option<String>,
    pub name: String,
}

#[derive(Default)]
struct Listing {
    /// When the `squeue` began that gave it.
    taken: Option<Instant>,
    jobs: HashMap<(String, Option<u32>), Listed>,
    /// When the last `squeue` ended.
    asked: Option<Instant>,
    failing_since: Option<Instant>,
}

/// What the items of one job array have in common.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Array {
    batch: TaskId,
    memory: Option<Size>,
    from_files: Vec<(String, String)>,
}

pub struct Queue {
    root: PathBuf,
    listing: Mutex<Listing>,
    to_submit: Gather<Array, Folder, Result<String, String>>,
    /// Jobs' ids, by the submission's name.
    to_cancel: Gather<String, String, ()>,
}

impl Queue {
    pub fn new(root: &Path) -> Self {
        let (listing, to_submit, to_cancel) = Default::default();
        Self { root: root.to_owned(), listing, to_submit, to_cancel }
    }

    /// Returns the job's id, or why there is none.
    pub fn submit(&self, job: &Job, folder: &Folder) -> Result<String, String> {
        let submit = |folders: Vec<Folder>| {
            let id = self.sbatch(job, &folders);
            let of_index = |index| match job.task.item {
                Some(_) => id.clone().map(|id| format!("{id}_{index}")),
                None => id.clone(),
            };
            (0..folders.len()).map(of_index).collect::<Vec<_>>()
        };
        let answer = match job.task.item {
            Some(_) => {
                let from_files = job.from_files.to_vec();
                let array = Array { batch: job.task.id, memory: job.memory, from_files };
                self.to_submit.join(array, folder.clone(), submit)
            }
            None => submit(vec![folder.clone()]).pop(),
        };
        answer.unwrap_or(Err("it was not submitted".into()))
    }

    fn sbatch(&self, job: &Job, folders: &[Folder]) -> Result<String, String> {
        let (is_array, options) = (job.task.item.is_some(), &job.task.options);
        let family = job.inputs.graph.task(job.task.id).name.chars().take(40);
        let family = family.map(|c| if c.is_ascii_alphanumeric() || c == '-' { c } else { '_' });
        let name = format!("{}.{}", family.collect::<String>(), Ticket::fresh().as_str());
        let mut commit = Commit::default();
        let seated = folders.iter().zip(0..).try_for_each(|(folder, index)| {
            let index = is_array.then_some(index);
            folder
                .add_seat(&Seat { name: name.clone(), index, root: self.root.clone() }, &mut commit)
        });
        seated.and_then(|()| commit.finish()).map_err(|error| error.to_string())?;
        let mut sbatch = tool("sbatch");
        sbatch.envs(job.inputs.environment.passed_to_node(options));
        for (number, (_, value)) in job.from_files.iter().enumerate() {
            sbatch.env(script::carrier(number), value);
        }
        sbatch.args(resources(options, job.memory));
        sbatch.args([
            "--parsable",
            "--no-requeue",
            "--export=ALL",
            "--output=/dev/null",
            "--error=/dev/null",
        ]);
        sbatch.arg(format!("--job-name={name}")).arg("--chdir").arg(&self.root);
        sbatch.args(is_array.then(|| format!("--array=0-{}", folders.len() - 1)));
        let script = script::of_submission(&name, folders.iter().map(Folder::path));
        let answer = run(&mut sbatch, &script, || job.stop.is_killing())?;
        let id = answer
            .lines()
            .last()
            .and_then(|line| line.split(';').next()?.trim().parse::<u64>().ok());
        id.map(|id| id.to_string()).ok_or(format!("`sbatch` answered `{}`", answer.trim()))
    }

    /// The job's state, from a poll that began after `since` and is recent enough, if there is one.
    pub fn look(
        &self,
        job: &Job,
        folder: &Folder,
        since: Instant,
        is_ending: bool,
    ) -> io::Result<Option<State>> {
        let recent = Instant::now().checked_sub(if is_ending { SOON } else { IN_A_WHILE });
        let mut listing = self.listing.lock();
        let is_recent = listing.renew(since.max(recent.unwrap_or(since)), job.stop)?;
        let listed = is_recent.then(|| listing.of(folder));
        if listing.failing_since.is_some() {
            (job.say)(format!("Slurm does not answer; weaver waits up to {}", Span(OUTAGE)));
        }
        if let Some(Some(Listed { obstacle: Some(obstacle), .. })) = &listed {
            let family = &job.inputs.graph.task(job.task.id).name;
            (job.say)(format!("`{family}` waits in Slurm's queue, for the reason {obstacle}"));
        }
        Ok(listed.map(|listed| listed.map_or(State::Forgotten, |listed| listed.state)))
    }

    pub fn find(&self, folder: &Folder, stop: &Stop) -> io::Result<Option<Listed>> {
        self.poll(stop, |listing| listing.of(folder))
    }

    pub fn is_live(&self, name: &str, id: &str, stop: &Stop) -> io::Result<bool> {
        let seat = (name.to_owned(), index_of(id).flatten());
        self.poll(stop, |listing| listing.jobs.get(&seat).is_some_and(|it| it.state == State::Live))
    }

    /// Waits for a poll that begins after this call.
    fn poll<T>(&self, stop: &Stop, read: impl Fn(&Listing) -> T) -> io::Result<T> {
        let since = Instant::now();
        while !self.listing.lock().renew(since, stop)? {
            std::thread::sleep(SOON / 5);
        }
        Ok(read(&self.listing.lock()))
    }

    /// Whether it worked shows in the next poll.
    pub fn cancel(&self, name: String, id: String) {
        self.to_cancel.join(name.clone(), id, |ids| {
            let (mut scancel, began) = (tool("scancel"), Instant::now());
            scancel.arg(format!("--name={name}")).arg("--").args(&ids);
            if let Err(cause) = run(&mut scancel, b"", || began.elapsed() > TIME_TO_CANCEL) {
                tracing::debug!("{cause}");
            }
            vec![(); ids.len()]
        });
    }
}

impl Listing {
    fn of(&self, folder: &Folder) -> Option<Listed> {
        let running = folder.claim().and_then(|claim| Some((claim.name, index_of(&claim.id)?)));
        self.jobs.get(&running.or(folder.seat().map(|seat| (seat.name, seat.index)))?).cloned()
    }

    /// Whether it is now from after `since`. It is not if it is too soon to ask, or Slurm is away.
    fn renew(&mut self, since: Instant, stop: &Stop) -> io::Result<bool> {
        if stop.is_killing() {
            return Err(io::Error::new(io::ErrorKind::Interrupted, "interrupted"));
        }
        let pause = if self.failing_since.is_some() { IN_A_WHILE } else { SOON };
        if self.taken >= Some(since) || self.asked.is_some_and(|at| at.elapsed() < pause) {
            return Ok(self.taken >= Some(since));
        }
        let (mut squeue, began) = (tool("squeue"), Instant::now());
        squeue.args([
            "--me",
            "--all",
            "--array",
            "--states=all",
            "--noheader",
            "--format=%i|%T|%j|%r",
        ]);
        let answer = run(&mut squeue, b"", || stop.is_killing());
        self.asked = Some(Instant::now());
        match answer {
            Ok(lines) => {
                (self.taken, self.failing_since) = (Some(began), None);
                self.jobs = lines.lines().filter_map(parse).collect();
                Ok(true)
            }
            // Only a controller that has answered before is waited for.
            Err(cause)
                if self.taken.is_none()
                    || self.failing_since.get_or_insert(began).elapsed() > OUTAGE =>
            {
                self.asked = None;
                Err(RemoteFault::error(format!("Slurm cannot be reached: {cause}")))
            }
            Err(_) => Ok(false),
        }
    }
}

fn index_of(id: &str) -> Option<Option<u32>> {
    id.split_once('_').map(|(_, index)| index.parse()).transpose().ok()
}

fn parse(line: &str) -> Option<((String, Option<u32>), Listed)> {
    let [id, state, name, reason] = line.splitn(4, '|').collect::<Vec<_>>()[..] else {
        return None;
    };
    let is_usual = ["None", "Priority", "Resources", "BeginTime"].contains(&reason)
        || reason.starts_with("Nodes required");
    let obstacle = (state == "PENDING" && !is_usual).then(|| reason.to_owned());
    let state = match state {
        "COMPLETED" => State::Completed,
        "FAILED" => State::Failed,
        "CANCELLED" => State::Cancelled,
        "TIMEOUT" => State::TimedOut,
        "NODE_FAIL" => State::Ended("ended because its node failed"),
        "BOOT_FAIL" => State::Ended("ended because its node did not boot"),
        "PREEMPTED" => State::Ended("was preempted"),
        "OUT_OF_MEMORY" => State::Ended("ran out of memory"),
        "DEADLINE" => State::Ended("missed its deadline"),
        _ => State::Live,
    };
    let listed = Listed { id: id.to_owned(), state, obstacle, name: name.to_owned() };
    Some(((name.to_owned(), index_of(id)?), listed))
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Live => "has not ended",
            Self::Completed | Self::Failed => "was killed, or could not write its result",
            Self::Cancelled => "was cancelled outside weaver",
            Self::TimedOut => "reached Slurm's time limit",
            Self::Ended(cause) => cause,
            Self::Forgotten => "is unknown to Slurm, and left no result",
        })
    }
}
