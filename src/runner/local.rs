//! Runs tasks as local processes, each in a process group of its own that the guardian knows of.
//! The items of a persistent batch go to workers, which are kept between items.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

#[cfg(target_os = "linux")]
use super::banner::BannerDetector;
use super::error::RunnerError;
use super::guardian::Guardian;
use super::interface::Runner;
use super::invocation::Invocation;
use super::spawn::{SpawnResult, Spawner, runs_in_worker};
use super::stop::Stop;
use super::supervise::Until;
use super::termination::{AbnormalEnd, Termination};
use super::ward::Ward;
use super::workers::{Worker, Workers};
use crate::graph::Task;
use crate::runs::{Lock, LogWriter, RunId, Workspace};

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
        let started =
            Guardian::start(&self.group_table, Ward::Run(self.run), Some(self.lock.share()?))?;
        Ok(guardian.insert(Arc::new(started)).clone())
    }

    fn spawn(&self, invocation: &Invocation) -> SpawnResult {
        let spawner = Spawner { invocation, root: &self.root, guardian: &self.guardian()? };
        #[allow(unused_mut, reason = "only Linux watches for a banner")]
        let mut spawned = spawner.spawn()?;
        #[cfg(target_os = "linux")]
        if let Ok(process) = &mut spawned
            && let (Some(stdin), Some(stdout)) = (&process.stdin, process.collected.reader())
            && runs_in_worker(invocation.task)
        {
            process.banner_watch = self.banners.watch(stdin, stdout);
        }
        Ok(spawned)
    }
}
