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

use jiff::Timestamp;

use self::folder::Folder;
use self::queue::{Queue, State};
use super::{Cut, Ended, Job, Runner, Stop};
use crate::cache;
use crate::fingerprint::{Found, Moment, changed_after};
use crate::graph::{OnInterrupt, Output, PathId};
use crate::runs::{Handle, LogWriter, RemoteFault, Ticket, Workspace};

/// How often a job's folder is looked at.
const TICK: Duration = Duration::from_millis(50);

/// How long a network file system may take to show what a job wrote as it ended.
const TIME_TO_APPEAR: Duration = Duration::from_secs(30);

/// How long a job that has been cancelled is waited for.
const TIME_TO_END: Duration = Duration::from_secs(300);

pub struct Slurm {
    workspace: Workspace,
    root: PathBuf,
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
        let mut handle = job.earlier.cloned().unwrap_or_else(|| Ticket::fresh().into());
        let folder = self.folder(&handle);
        // The seat is durable before `sbatch` starts.
        let is_unsent = folder.path().is_dir() && folder.seat().is_none() && !folder.is_cancelled();
        if job.earlier.is_none() || (is_unsent && handle.id.is_none()) {
            let script = script::of_task(job, &self.root, folder.path());
            folder.create(&script, job)?;
        } else if let Some(cause) = self.flaw(job, &folder)? {
            let is_own = folder.seat().is_some_and(|seat| seat.root == self.root);
            self.cancel(&handle, job.stop)?;
            let may_have_run = !(is_own && folder.withdraw()?);
            return Ok(Ended::cut(Cut::Lost { cause, may_have_run }));
        } else if handle.id.is_none() {
            // It may never have reached Slurm. If it does after all, only one of the two will run.
            let listed = self.queue.find(&folder, job.stop)?.map(|listed| (listed.name, listed.id));
            (handle.name, handle.id) = folder.claim().map(|it| (it.name, it.id)).or(listed).unzip();
        }
        (job.record)(&handle)?;
        let reattached = handle.id.is_some();
        if !reattached {
            match self.queue.submit(job, &folder) {
                Ok(id) => (handle.id, handle.name) = (Some(id), folder.seat().map(|it| it.name)),
                // An `sbatch` that timed out may have been heard all the same.
                Err(cause) if folder.withdraw()? => return Ok(Ended::cut(Cut::NotStarted(cause))),
                Err(_) => {}
            }
            (job.record)(&handle)?;
        }
        self.watch(job, &folder, (&handle, reattached), log)
    }

    fn cancel(&self, handle: &Handle, stop: &Stop) -> io::Result<()> {
        let (folder, began) = (self.folder(handle), Instant::now());
        // A copy of a workspace leaves the original's jobs alone.
        if folder.seat().is_some_and(|seat| seat.root != self.root) || folder.result().is_some() {
            return Ok(());
        }
        while let (false, Some((name, id))) = self.withdraw(&folder, handle)? {
            if !self.queue.is_live(&name, &id, stop)? {
                break;
            }
            if began.elapsed() > TIME_TO_END {
                return Err(RemoteFault::error(format!("Slurm has not ended job {id}")));
            }
        }
        Ok(())
    }
}

impl Slurm {
    pub fn new(workspace: &Workspace) -> io::Result<Self> {
        let root = std::env::current_dir()?;
        Ok(Self { workspace: workspace.clone(), queue: Queue::new(&root), root })
    }

    fn folder(&self, handle: &Handle) -> Folder {
        Folder::at(self.root.join(self.workspace.job_folder(&handle.ticket)))
    }

    /// Why the result of an earlier run's job would not do. Nobody has watched its files meanwhile,
    /// so their change times have to vouch for them.
    fn flaw(&self, job: &Job, folder: &Folder) -> io::Result<Option<String>> {
        let paths = &job.inputs.graph.paths;
        let changed = |files: Vec<PathId>, since: Timestamp| {
            let is_newer = |&file: &PathId| changed_after(paths.path(file), since);
            files.into_iter().find(is_newer).map(|file| paths.text(file))
        };
        if folder.is_cancelled() {
            return Ok(Some("its job was cancelled".into()));
        }
        if folder.seat().is_none_or(|seat| seat.root != self.root) {
            return Ok(Some("its job is another workspace's".into()));
        }
        let Some(claim) = folder.claim() else { return Ok(None) };
        let inputs = (job.files)()?.into_iter().filter(|(_, found)| *found != Found::Folder);
        if let Some(input) = changed(inputs.map(|(path, _)| path).collect(), claim.time) {
            return Ok(Some(format!("`{input}` has been written since its job started")));
        }
        let Some((0, ended)) = folder.result() else { return Ok(None) };
        let output = match cache::missing_output(job.inputs, job.task, Moment::now())? {
            None => changed(cache::glance(job.inputs, job.task)?.into_keys().collect(), ended),
            missing => missing.map(Into::into),
        };
        Ok(output.map(|output| format!("`{output}` is not as its job left it")))
    }

    /// Has Slurm end the job. Returns whether it never started and now never will; and its name and
    /// its id, if those are known.
    fn withdraw(
        &self,
        folder: &Folder,
        handle: &Handle,
    ) -> io::Result<(bool, Option<(String, String)>)> {
        let never_ran = folder.withdraw()?;
        let running = folder.claim().map(|claim| (claim.name, claim.id));
        let job = running.or(handle.name.clone().zip(handle.id.clone()));
        job.clone().into_iter().for_each(|(name, id)| self.queue.cancel(name, id));
        Ok((never_ran, job))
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
                if self.withdraw(folder, handle)?.0 {
                    return Ok(Ended::cut(Cut::Withdrawn));
                }
                cut = Some(due);
                since = Instant::now();
            }
            let is_ending = cut.is_some() || has_result;
            match self.queue.look(job, folder, since, is_ending) {
                Err(_) if job.stop.is_killing() && is_ending => {
                    return Ok(Ended {
                        is_left: true,
                        ..Ended::cut(cut.unwrap_or(Cut::Interrupted))
                    });
                }
                Err(_) if job.stop.is_killing() => {}
                Ok(Some(State::Live)) => at_once = false,
                Ok(None) => {}
                Ok(Some(state)) => break state,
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
