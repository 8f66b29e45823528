//! The workers of persistent batches between their items. One that waits still holds what its pool
//! stands for, so it ends before another process takes its place there.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use parking_lot::Mutex;

use super::supervise::Process;
use super::{Job, Stop};
use crate::fingerprint::Secrets;
use crate::graph::{PoolId, Task, TaskId};

const PAUSE: Duration = Duration::from_millis(1);

/// A live process's place in its pool, which is free again when this is dropped.
pub type Seat = Option<Arc<()>>;

pub struct Worker {
    pub process: Process,
    /// For what it prints after its last item, which goes to no log.
    pub secrets: Secrets,
    /// Dropped after the process.
    pub _seat: Seat,
}

pub struct Workers<'a> {
    stop: &'a Stop,
    grace: Duration,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    batches: HashMap<TaskId, Crew>,
    /// Each seat is a clone of its pool's.
    seats: HashMap<PoolId, Arc<()>>,
}

#[derive(Default)]
struct Crew {
    pool: Option<PoolId>,
    idle: Vec<Worker>,
    faults: BTreeSet<Fault>,
}

/// What a worker did wrong that failed no item, or that puts earlier answers in question.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Fault {
    OutOfStep,
    /// How it ended, and its last line on standard error.
    Exit(String, String),
}

impl<'a> Workers<'a> {
    pub fn new(stop: &'a Stop, grace: Duration) -> Self {
        Self { stop, grace, state: Mutex::default() }
    }

    /// A worker of the item's batch that is ready for it.
    pub fn take(&self, item: &Task) -> Option<Worker> {
        loop {
            let mut worker = self.state.lock().batches.get_mut(&item.id)?.idle.pop()?;
            if worker.process.has_spoken() {
                self.note_out_of_step(item.id);
            } else if worker.process.collected.is_some()
                && matches!(worker.process.group.status(), Ok(None))
            {
                return Some(worker);
            }
        }
    }

    pub fn put(&self, item: &Task, worker: Worker) {
        let mut state = self.state.lock();
        let crew = state.batches.entry(item.id).or_default();
        crew.pool = item.options.pool;
        crew.idle.push(worker);
    }

    /// A worker that had answered before has printed a line too many.
    pub fn note_out_of_step(&self, batch: TaskId) {
        self.note(batch, [Fault::OutOfStep]);
    }

    fn note(&self, batch: TaskId, faults: impl IntoIterator<Item = Fault>) {
        self.state.lock().batches.entry(batch).or_default().faults.extend(faults);
    }

    /// For a process that is about to start. The scheduler has counted the busy ones, so any that
    /// is in the way is a worker that waits or is ending.
    pub fn seat(&self, job: &Job) -> Seat {
        let pool = job.task.options.pool?;
        let size = job.inputs.graph.pools[pool.0].size as usize;
        loop {
            let mut state = self.state.lock();
            let seat = state.seats.entry(pool).or_default();
            if Arc::strong_count(seat) <= size {
                return Some(seat.clone());
            }
            let mut crews = state.batches.iter_mut().filter(|(_, crew)| crew.pool == Some(pool));
            let waiting = crews.find_map(|(&batch, crew)| Some((batch, crew.idle.pop()?)));
            drop(state);
            match waiting {
                Some((batch, worker)) => self.retire(batch, vec![worker]),
                None => std::thread::sleep(PAUSE),
            }
        }
    }

    /// Ends the batch's workers, and returns the warnings about all that it has had.
    pub fn release(&self, batch: &Task) -> Vec<String> {
        let take = |crew: &mut Crew| std::mem::take(&mut crew.idle);
        let Some(idle) = self.state.lock().batches.get_mut(&batch.id).map(take) else {
            return Vec::new();
        };
        self.retire(batch.id, idle);
        let (crew, name) = (self.state.lock().batches.remove(&batch.id), &batch.name);
        let warning = |fault| match fault {
            Fault::OutOfStep => format!(
                "a worker of `{name}` printed a line that answers no item. If such a line came earlier, as a banner does, answers were recorded for the wrong items: print it on standard error, and run `weaver invalidate {name}`"
            ),
            Fault::Exit(how, said) => {
                format!("a worker of `{name}` failed after its last item ({how}){said}")
            }
        };
        crew.into_iter().flat_map(|crew| crew.faults).take(3).map(warning).collect()
    }

    /// A worker is told to finish by the end of its input, and has the grace period to do so.
    fn retire(&self, batch: TaskId, workers: Vec<Worker>) {
        let mut leaving: Vec<_> = workers.into_iter().map(|it| (it, Vec::new())).collect();
        leaving.iter_mut().for_each(|(worker, _)| worker.process.stdin = None);
        let started = Instant::now();
        while !leaving.is_empty() && started.elapsed() < self.grace && !self.stop.is_killing() {
            std::thread::sleep(PAUSE);
            leaving
                .retain_mut(|(worker, said)| self.is_leaving(batch, worker, said).unwrap_or(false));
        }
    }

    /// `said` is the end of its standard error.
    fn is_leaving(
        &self,
        batch: TaskId,
        worker: &mut Worker,
        said: &mut Vec<u8>,
    ) -> io::Result<bool> {
        const KEPT: usize = 400;
        let (status, mut stdout) = (worker.process.group.status()?, Vec::new());
        worker
            .process
            .drain(&mut stdout, |bytes| said.extend_from_slice(&worker.secrets.pass(bytes)))?;
        if status.is_some() {
            said.extend(worker.secrets.finish());
        }
        said.drain(..said.len().saturating_sub(KEPT));
        self.note(batch, (!stdout.is_empty()).then_some(Fault::OutOfStep));
        if let Some(status) = status.filter(|status| !status.success()) {
            let said = String::from_utf8_lossy(said);
            let last = said.trim_end().lines().last().map_or(String::new(), |it| format!(": {it}"));
            self.note(batch, [Fault::Exit(status.to_string(), last)]);
        }
        Ok(status.is_none())
    }
}
