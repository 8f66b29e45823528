//! Runs tasks as Slurm jobs, on a file system that the nodes share. A job speaks through its folder,
//! because the controller soon forgets it, and Slurm is asked only whether the job is still there.

mod commands;
mod folder;
mod gather;
mod queue;
mod script;

use std::io;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use self::folder::Folder;
use self::queue::{Queue, State};
use super::{Cut, Ended, Environment, Job, Runner, Stop};
use crate::graph::{OnInterrupt, Output};
use crate::runs::{Handle, LogWriter, Ticket, Workspace};

/// How often a job's folder is looked at.
const TICK: Duration = Duration::from_millis(50);

/// How long a network file system may take to show what a job wrote as it ended.
const TIME_TO_APPEAR: Duration = Duration::from_secs(30);

pub struct Slurm {
    workspace: Workspace,
    root: PathBuf,
    environment: Environment,
    queue: Queue,
}

/// How a job ended that Slurm no longer runs.
struct Gone {
    state: State,
    /// It was over when it was first looked for.
    at_once: bool,
}

impl Runner for Slurm {
    fn run(&self, job: &Job, log: &mut LogWriter) -> io::Result<Ended> {
        let mut handle =
            job.earlier.cloned().unwrap_or(Handle { ticket: Ticket::fresh(), id: None });
        let folder = self.folder(&handle);
        // The seat is durable before `sbatch` starts.
        let is_unsent = handle.id.is_none() && folder.path().is_dir() && folder.seat().is_none();
        let mut is_out = job.earlier.is_some() && (!is_unsent || folder.is_cancelled());
        if !is_out {
            folder
                .create(&script::of_task(job, &self.root, folder.path(), &self.environment), job)?;
        } else if folder.seat().is_none_or(|seat| seat.root != self.root) || folder.is_cancelled() {
            let is_own = folder.is_cancelled();
            self.cancel(&handle, job.stop)?;
            let cause =
                if is_own { "its job was cancelled" } else { "its job is another workspace's" };
            let may_have_run = !(is_own && folder.withdraw()?);
            return Ok(Ended::cut(Cut::Lost { cause: cause.into(), may_have_run }));
        } else if handle.id.is_none() {
            // It may never have reached Slurm. If it does after all, only one of the two will run.
            let listed = self.queue.find(&folder, job.stop)?.map(|listed| listed.id);
            handle.id = folder.claim().map(|claim| claim.id).or(listed);
            is_out = handle.id.is_some();
        }
        (job.record)(&handle)?;
        if !is_out {
            match self.queue.submit(job, &folder, &self.environment) {
                Ok(id) => handle.id = Some(id),
                // An `sbatch` that timed out may have been heard all the same.
                Err(cause) if folder.withdraw()? => return Ok(Ended::cut(Cut::NotStarted(cause))),
                Err(_) => {}
            }
            (job.record)(&handle)?;
        }
        self.watch(job, &folder, (&handle, job.earlier.is_some() && is_out), log)
    }

    fn cancel(&self, handle: &Handle, stop: &Stop) -> io::Result<()> {
        let folder = self.folder(handle);
        let Some(seat) = folder.seat() else {
            folder.withdraw()?;
            let find = |id| self.queue.find_by_id(id, stop);
            while let Some(listed) = handle.id.as_deref().map(find).transpose()?.flatten() {
                self.queue.cancel(listed.name, listed.id);
            }
            return Ok(());
        };
        if seat.root != self.root || folder.result().is_some() || self.withdraw(&folder, handle)? {
            return Ok(());
        }
        while self.queue.find(&folder, stop)?.is_some_and(|listed| listed.state == State::Live) {}
        Ok(())
    }
}

impl Slurm {
    pub fn new(workspace: &Workspace) -> io::Result<Self> {
        let (root, environment) = (std::env::current_dir()?, Environment::of_caller());
        Ok(Self { workspace: workspace.clone(), queue: Queue::new(&root), root, environment })
    }

    fn folder(&self, handle: &Handle) -> Folder {
        Folder::at(self.root.join(self.workspace.job_folder(&handle.ticket)))
    }

    /// Has Slurm end the job. Returns whether it has not started, and now never will.
    fn withdraw(&self, folder: &Folder, handle: &Handle) -> io::Result<bool> {
        let never_ran = folder.withdraw()?;
        let running = folder.claim().map(|claim| (claim.name, claim.id));
        if let Some((name, id)) =
            running.or(folder.seat().map(|seat| seat.name).zip(handle.id.clone()))
        {
            self.queue.cancel(name, id);
        }
        Ok(never_ran)
    }

    /// Follows a job until it is over, and cancels it when it is due.
    fn watch(
        &self,
        job: &Job,
        folder: &Folder,
        (handle, reattached): (&Handle, bool),
        log: &mut LogWriter,
    ) -> io::Result<Ended> {
        let (mut since, mut logged, mut at_once) = (Instant::now(), 0, reattached);
        let (mut cut, mut has_result) = (None, false);
        let state = loop {
            logged += folder.copy_log(logged, log)?;
            if !has_result && folder.result().is_some() {
                (has_result, since) = (true, Instant::now());
            }
            if job.stop.is_abandoning() {
                return Ok(Ended { is_left: true, ..Ended::cut(Cut::Interrupted) });
            }
            if let Some(due) = (cut.is_none() && !has_result).then(|| due(job, folder)).flatten() {
                if self.withdraw(folder, handle)? {
                    return Ok(Ended::cut(Cut::Withdrawn));
                }
                cut = Some(due);
                since = Instant::now();
            }
            let is_ending = cut.is_some() || has_result;
            match self.queue.look(folder, (since, is_ending), job.stop) {
                Err(_) if job.stop.is_killing() && is_ending => {
                    return Ok(Ended {
                        is_left: true,
                        ..Ended::cut(cut.unwrap_or(Cut::Interrupted))
                    });
                }
                Err(_) if job.stop.is_killing() => {}
                Ok(Some(State::Live)) => at_once = false,
                Ok(state) => break state.unwrap_or(State::Forgotten),
                Err(error) => return Err(error),
            }
            std::thread::sleep(TICK);
        };
        let ended = match cut {
            Some(cut) => Ended::cut(cut),
            None => conclude(job, folder, handle, Gone { state, at_once })?,
        };
        folder.copy_log(logged, log)?;
        Ok(ended)
    }
}

/// Why the job is to be cancelled now, if it is.
fn due(job: &Job, folder: &Folder) -> Option<Cut> {
    let (options, started) = (&job.task.options, folder.claim().map(|claim| claim.time));
    let may_finish = options.on_interrupt == OnInterrupt::Finish && started.is_some();
    if job.stop.is_killing() || (job.stop.signal().is_some() && !may_finish) {
        return Some(Cut::Interrupted);
    }
    let ran = job.inputs.files.clock.timestamp().duration_since(started?);
    (ran.as_secs_f64() > options.timeout?.as_secs_f64()).then_some(Cut::TimedOut)
}

fn conclude(job: &Job, folder: &Folder, handle: &Handle, gone: Gone) -> io::Result<Ended> {
    let (name, began) =
        (handle.id.as_ref().map_or("its job".into(), |id| format!("job {id}")), Instant::now());
    let has_exited = matches!(gone.state, State::Completed | State::Failed | State::Forgotten);
    let patience =
        if gone.state == State::Completed { TIME_TO_APPEAR } else { TIME_TO_APPEAR / 15 };
    while has_exited
        && folder.result().is_none()
        && began.elapsed() < patience
        && !job.stop.is_killing()
    {
        std::thread::sleep(TICK);
    }
    if let Some((code, at)) = folder.result().filter(|_| has_exited) {
        refresh_outputs(job);
        let duration =
            folder.claim().and_then(|claim| at.duration_since(claim.time).try_into().ok());
        return folder
            .take_results(job, Ended { exit_code: Some(code), duration, ..Ended::default() });
    }
    let never_ran = folder.withdraw()?;
    let cause = match gone.state {
        State::Completed | State::Failed if never_ran => {
            format!(
                "{name} could not write to the workspace; is that on a file system that the nodes share?"
            )
        }
        ref state => format!("{name} {state}"),
    };
    Ok(Ended::cut(match gone.state {
        _ if gone.at_once => Cut::Lost { cause, may_have_run: !never_ran },
        _ if never_ran => Cut::NotStarted(cause),
        State::TimedOut if job.task.options.timeout.is_some() => Cut::TimedOut,
        _ => Cut::Broken(cause),
    }))
}

/// NFS remembers that a file was absent until its folder is opened again.
fn refresh_outputs(job: &Job) {
    let (task, paths) = (job.task, &job.inputs.graph.paths);
    for folder in task.outputs.iter().filter_map(Output::path).filter_map(|path| paths.parent(path))
    {
        let _ = std::fs::File::open(paths.path(folder));
    }
}
