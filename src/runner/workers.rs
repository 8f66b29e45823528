//! Keeps the workers of persistent batches between their items. An idle worker still holds what its
//! pool stands for, such as a GPU, so it is stopped before another process takes its place there.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use parking_lot::Mutex;

use super::invocation::Invocation;
use super::stop::Stop;
use super::supervise::Process;
use crate::fingerprint::Secrets;
use crate::graph::{PoolId, Task, TaskId};

const POLL_INTERVAL: Duration = Duration::from_millis(1);

/// How many bytes of a stopping worker's standard error are kept, to quote its last line.
const STDERR_TAIL: usize = 400;

const MAX_WARNINGS_PER_BATCH: usize = 3;

/// A live process's place in its pool, which is free again when this is dropped.
pub struct PoolPermit {
    _counted: Arc<()>,
}

pub struct Worker {
    pub process: Process,
    /// Masks what it prints after its last item, which goes to no log.
    pub secrets: Secrets,
    /// `None` if its batch is in no pool. As the last field, it is dropped after the process.
    pub _permit: Option<PoolPermit>,
}

pub struct Workers<'a> {
    stop: &'a Stop,
    grace: Duration,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    batches: HashMap<TaskId, BatchWorkers>,
    /// Each permit holds a clone of its pool's `Arc`, whose count is so one more than the permits.
    permits: HashMap<PoolId, Arc<()>>,
}

#[derive(Default)]
struct BatchWorkers {
    pool: Option<PoolId>,
    idle: Vec<Worker>,
    warnings: BTreeSet<Warning>,
}

/// What a worker did wrong that failed no item, or that puts its earlier answers in question.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Warning {
    /// It printed a line that answers no item.
    OutOfSync,
    /// It failed after its last item.
    Failed { status: String, last_stderr_line: Option<String> },
}

/// A worker whose input has been closed, and that has not exited yet.
struct Stopping {
    worker: Worker,
    stderr_tail: Vec<u8>,
}

impl<'a> Workers<'a> {
    pub fn new(stop: &'a Stop, grace: Duration) -> Self {
        Self { stop, grace, state: Mutex::default() }
    }

    /// An idle worker of the item's batch. Those that have died or printed meanwhile are dropped.
    pub fn take_idle(&self, item: &Task) -> Option<Worker> {
        loop {
            let mut worker = self.state.lock().batches.get_mut(&item.id)?.idle.pop()?;
            if worker.process.collected.has_unread() {
                self.warn_out_of_sync(item.id);
            } else if worker.process.collected.is_open()
                && matches!(worker.process.group.status(), Ok(None))
            {
                return Some(worker);
            }
        }
    }

    pub fn put_idle(&self, item: &Task, worker: Worker) {
        let mut state = self.state.lock();
        let batch = state.batches.entry(item.id).or_default();
        batch.pool = item.options.pool;
        batch.idle.push(worker);
    }

    /// Notes that a worker which had answered before has printed a line too many.
    pub fn warn_out_of_sync(&self, batch: TaskId) {
        self.warn(batch, Warning::OutOfSync);
    }

    fn warn(&self, batch: TaskId, warning: Warning) {
        self.state.lock().batches.entry(batch).or_default().warnings.insert(warning);
    }

    /// Makes room in the task's pool for a process that is about to start; `None` if it has no pool.
    /// The scheduler has counted the busy processes, so a pool can only be full of workers that are
    /// idle, which are stopped here, or that are stopping already.
    pub fn acquire_permit(&self, invocation: &Invocation) -> Option<PoolPermit> {
        let pool = invocation.task.options.pool?;
        let size = invocation.inputs.graph.pools[pool.0].size as usize;
        loop {
            let mut state = self.state.lock();
            let counter = state.permits.entry(pool).or_default();
            if Arc::strong_count(counter) <= size {
                return Some(PoolPermit { _counted: counter.clone() });
            }
            let idle = state
                .batches
                .iter_mut()
                .filter(|(_, workers)| workers.pool == Some(pool))
                .find_map(|(&batch, workers)| Some((batch, workers.idle.pop()?)));
            drop(state);
            match idle {
                Some((batch, worker)) => self.stop_gracefully(batch, vec![worker]),
                None => std::thread::sleep(POLL_INTERVAL),
            }
        }
    }

    /// Stops the batch's workers, and returns the warnings about all the workers that it has had.
    pub fn stop_batch(&self, batch: &Task) -> Vec<String> {
        let idle = match self.state.lock().batches.get_mut(&batch.id) {
            Some(workers) => std::mem::take(&mut workers.idle),
            None => return Vec::new(),
        };
        self.stop_gracefully(batch.id, idle);
        let workers = self.state.lock().batches.remove(&batch.id).unwrap_or_default();
        let shown = workers.warnings.iter().take(MAX_WARNINGS_PER_BATCH);
        shown.map(|warning| warning.message(&batch.name)).collect()
    }

    /// Closes the workers' input, which tells them to exit. One that is still there after the grace
    /// period is killed as it is dropped.
    fn stop_gracefully(&self, batch: TaskId, workers: Vec<Worker>) {
        let mut stopping = Vec::with_capacity(workers.len());
        for mut worker in workers {
            worker.process.stdin = None;
            stopping.push(Stopping { worker, stderr_tail: Vec::new() });
        }
        let started = Instant::now();
        while !stopping.is_empty() && started.elapsed() < self.grace && !self.stop.is_killing() {
            std::thread::sleep(POLL_INTERVAL);
            stopping.retain_mut(|worker| self.poll_stopping(batch, worker).unwrap_or(false));
        }
    }

    /// Reads what a stopping worker has printed. Returns whether it is still running.
    fn poll_stopping(&self, batch: TaskId, stopping: &mut Stopping) -> io::Result<bool> {
        let Stopping { worker, stderr_tail } = stopping;
        let status = worker.process.group.status()?;
        let mut stdout = Vec::new();
        worker.process.drain(&mut stdout, |bytes| {
            stderr_tail.extend_from_slice(&worker.secrets.filter(bytes));
        })?;
        if status.is_some() {
            stderr_tail.extend(worker.secrets.finish());
        }
        stderr_tail.drain(..stderr_tail.len().saturating_sub(STDERR_TAIL));
        if !stdout.is_empty() {
            self.warn_out_of_sync(batch);
        }
        if let Some(status) = status
            && !status.success()
        {
            let stderr = String::from_utf8_lossy(stderr_tail);
            let last_stderr_line = stderr.trim_end().lines().last().map(str::to_owned);
            self.warn(batch, Warning::Failed { status: status.to_string(), last_stderr_line });
        }
        Ok(status.is_none())
    }
}

impl Warning {
    fn message(&self, batch: &str) -> String {
        match self {
            Self::OutOfSync => format!(
                "a worker of `{batch}` printed a line that answers no item. If such a line came earlier, as a banner does, answers were recorded for the wrong items: print it on standard error, and run `weaver invalidate {batch}`"
            ),
            Self::Failed { status, last_stderr_line } => {
                let quote =
                    last_stderr_line.as_ref().map_or(String::new(), |line| format!(": {line}"));
                format!("a worker of `{batch}` failed after its last item ({status}){quote}")
            }
        }
    }
}
