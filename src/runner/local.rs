//! Runs tasks as local processes, each in a process group of its own that the guardian knows of.
//! The items of a persistent batch go to workers, which are kept between items.

use std::ffi::OsStr;
use std::io;
use std::path::{Path, PathBuf};

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::arguments::arguments;
#[cfg(target_os = "linux")]
use super::banner::BannerDetector;
use super::direct;
use super::error::RunnerError;
use super::group::Group;
use super::guardian::Guardian;
use super::interface::Runner;
use super::invocation::Invocation;
use super::launch::{Pipes, Program, Started};
use super::processes;
use super::stop::Stop;
use super::supervise::{Process, Until};
use super::termination::{AbnormalEnd, Termination};
use super::workers::{Worker, Workers};
use crate::fingerprint::Variable;
use crate::graph::{Command, Task};
use crate::runs::{Lock, LogWriter, RunId, Workspace};

/// The outer error is weaver's own. The inner one says why the command did not start.
type SpawnResult = io::Result<Result<Process, String>>;

pub struct Local<'a> {
    root: PathBuf,
    /// The guardian's table of process groups.
    group_table: PathBuf,
    run: RunId,
    lock: &'a Lock,
    workers: Workers<'a>,
    #[cfg(target_os = "linux")]
    banners: BannerDetector,
    /// Started with the first task, so that a run which executes nothing has none.
    guardian: Mutex<Option<Arc<Guardian>>>,
}

impl Runner for Local<'_> {
    fn run(
        &self,
        invocation: &Invocation,
        log: &mut LogWriter,
    ) -> Result<Termination, RunnerError> {
        if runs_in_worker(invocation.task) {
            Ok(self.run_in_worker(invocation, log)?)
        } else {
            Ok(self.run_to_exit(invocation, log)?)
        }
    }

    fn stop_workers(&self, batch: &Task) -> Vec<String> {
        self.workers.stop_batch(batch)
    }
}

impl<'a> Local<'a> {
    pub fn new(
        workspace: &Workspace,
        run: RunId,
        lock: &'a Lock,
        stop: &'a Stop,
        grace: Duration,
    ) -> io::Result<Self> {
        Ok(Self {
            root: std::env::current_dir()?,
            group_table: workspace.groups(),
            run,
            lock,
            workers: Workers::new(stop, grace),
            #[cfg(target_os = "linux")]
            banners: BannerDetector::default(),
            guardian: Mutex::default(),
        })
    }

    fn run_to_exit(&self, invocation: &Invocation, log: &mut LogWriter) -> io::Result<Termination> {
        let _permit = self.workers.acquire_permit(invocation);
        if invocation.stop.is_requested() {
            return Ok(Termination::abnormal(AbnormalEnd::Withdrawn));
        }
        let mut process = match self.spawn(invocation)? {
            Ok(process) => process,
            Err(cause) => return Ok(Termination::abnormal(AbnormalEnd::NotStarted(cause))),
        };
        process.supervise(invocation, invocation.stdin().as_bytes(), Until::Exit, log)
    }

    /// Gives the item to an idle worker of its batch, or else to a new one.
    fn run_in_worker(
        &self,
        invocation: &Invocation,
        log: &mut LogWriter,
    ) -> io::Result<Termination> {
        let task = invocation.task;
        let idle = self.workers.take_idle(task);
        let has_answered_before = idle.is_some();
        let mut worker = match idle {
            Some(worker) => worker,
            None => {
                let _permit = self.workers.acquire_permit(invocation);
                if invocation.stop.is_requested() {
                    return Ok(Termination::abnormal(AbnormalEnd::Withdrawn));
                }
                match self.spawn(invocation)? {
                    Ok(process) => Worker { process, secrets: invocation.secrets(), _permit },
                    Err(cause) => return Ok(Termination::abnormal(AbnormalEnd::NotStarted(cause))),
                }
            }
        };
        let item = invocation.stdin();
        let termination =
            worker.process.supervise(invocation, item.as_bytes(), Until::Answer, log)?;
        if termination.succeeded() {
            self.workers.put_idle(task, worker);
        } else if has_answered_before
            && termination.abnormal == Some(AbnormalEnd::worker_out_of_sync())
        {
            self.workers.warn_out_of_sync(task.id);
        }
        Ok(termination)
    }

    fn guardian(&self) -> io::Result<Arc<Guardian>> {
        let mut guardian = self.guardian.lock();
        if let Some(running) = &*guardian {
            return Ok(running.clone());
        }
        let started = Guardian::start(&self.group_table, self.run, self.lock.share()?)?;
        Ok(guardian.insert(Arc::new(started)).clone())
    }

    fn spawn(&self, invocation: &Invocation) -> SpawnResult {
        let task = invocation.task;
        if let Some(dir) = &task.options.dir
            && !Path::new(dir).is_dir()
        {
            return Ok(Err(format!("its folder `{dir}` does not exist")));
        }
        // A plain command line is tried without a shell. If that does not start, the shell gets it
        // after all: it can run a script that has no `#!` line, or else prints its usual error.
        if let Some(Command::Shell(script)) = &task.command
            && (task.options.shell.is_none() || task.edge.is_some())
            && let Some(words) = direct::plain_words(script)
            && let Ok(process) = self.spawn_program(invocation, &words)?
        {
            return Ok(Ok(process));
        }
        let arguments = arguments(task);
        let words: Vec<&str> = arguments.iter().map(|word| &**word).collect();
        self.spawn_program(invocation, &words)
    }

    fn spawn_program(&self, invocation: &Invocation, words: &[&str]) -> SpawnResult {
        let task = invocation.task;

        let dir = match &task.options.dir {
            Some(dir) => self.root.join(dir),
            None => self.root.clone(),
        };
        let program = Program {
            words,
            variables: environment_of(invocation),
            root: &self.root,
            dir: &dir,
            is_console: task.is_console(),
        };
        let collects_stdout = invocation.collects_stdout || runs_in_worker(task);
        let (Pipes { stdin, log, collected }, streams) =
            Pipes::new(task.item.is_some(), collects_stdout)?;
        let guardian = self.guardian()?;
        let earliest_start = processes::ticks();
        let Started { leader, tracer, output_ends } =
            match program.start(streams, invocation.tracers) {
                Ok(started) => started,
                Err(cause) => return Ok(Err(cause)),
            };
        let group = Group::adopt(leader, earliest_start, &guardian)?;
        // While a long item is still being fed, there are no descriptors to spare.
        let is_short = task.item.as_ref().is_none_or(|item| item.line.len() < libc::PIPE_BUF);
        let keeps_pipe_ends = !runs_in_worker(task) && is_short && group.exit_fd.is_some();
        let _child_pipe_ends = keeps_pipe_ends.then_some(output_ends);
        #[cfg(target_os = "linux")]
        let banner_watch = match (&stdin, &collected) {
            (Some(stdin), Some(stdout)) if runs_in_worker(task) => {
                self.banners.watch(stdin, stdout)
            }
            _ => None,
        };
        Ok(Ok(Process {
            group,
            stdin,
            log: Some(log),
            collected,
            #[cfg(target_os = "linux")]
            banner_watch,
            _child_pipe_ends,
            tracer,
        }))
    }
}

fn runs_in_worker(task: &Task) -> bool {
    task.item.is_some() && task.options.persistent
}

/// The command's environment. Of two variables with one name, the later wins.
fn environment_of<'a>(invocation: &'a Invocation) -> Vec<Variable<'a>> {
    let mut variables: Vec<_> =
        invocation.inputs.environment.passed(&invocation.task.options).collect();
    variables.extend(invocation.file_variables().chain(invocation.own_variables()));
    if let Some(handoff) = &invocation.handoff {
        variables.push((OsStr::new("WEAVER_HANDOFF"), handoff.as_os_str()));
    }
    if invocation.task.edge.is_none() {
        variables.push((OsStr::new("WEAVER_UPSTREAM"), invocation.upstream.as_os_str()));
    }
    variables
}
