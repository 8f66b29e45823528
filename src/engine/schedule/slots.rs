//! The actions that must execute, and the slots, memory and pools that they wait for. Those with
//! equal needs share a queue, so a kind that does not fit costs one comparison however many wait.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use crate::engine::actions::ActionId;
use crate::engine::execute::{ActiveRun, Grant};
use crate::engine::request::Request;
use crate::graph::{Options, PoolId, Size, Task};
use crate::runner::{fit_slots_to_fd_limit, load_average, machine_memory};

const LONGEST_DELAY: Duration = Duration::from_secs(24 * 3600);

/// How often the load average or a jobserver is asked again, while a task waits for it.
const ASK_AGAIN: Duration = Duration::from_millis(10);

/// What an attempt takes of this machine, which on an executor is nothing, and of a pool.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Needs {
    cpus: u32,
    memory: u64,
    pool: Option<PoolId>,
    terminal: bool,
}

/// The first is the most urgent.
type Rank = (Reverse<u64>, ActionId);

struct Queued<'c> {
    task: &'c Task,
    needs: Needs,
    grant: Grant,
}

pub struct Slots<'a, 'c> {
    active: &'a ActiveRun<'c>,
    queues: BTreeMap<Needs, BTreeMap<Rank, Queued<'c>>>,
    /// Retries, by the time at which they join a queue.
    delayed: BTreeMap<(Instant, Rank), Queued<'c>>,
    running: BTreeMap<ActionId, Needs>,
    /// Attempts that have freed their slot, and whose outputs are being captured.
    capturing: usize,
    /// How many more tasks the limit on open files lets run on this machine.
    free_processes: u32,
    free_cpus: u32,
    memory: u64,
    free_memory: u64,
    free_in_pool: Vec<u32>,
    is_terminal_taken: bool,
    /// Set while a task that fits waits for the load average or for a jobserver.
    pub asks_again_at: Option<Instant>,
}

impl<'a, 'c> Slots<'a, 'c> {
    pub fn new(active: &'a ActiveRun<'c>) -> Self {
        let graph = active.context.graph;
        let request = active.context.request;
        let free_processes = fit_slots_to_fd_limit(
            request.local_jobs,
            graph,
            request.observe || request.audit.is_some(),
        );
        if free_processes < request.local_jobs {
            active.journal.events.note_once(format!(
                "`ulimit -n` leaves room for only {free_processes} task(s) at once"
            ));
        }
        let memory = match request.memory {
            Some(Size(limit)) => limit,
            None if graph.tasks.iter().all(|task| task.options.memory.is_empty()) => u64::MAX,
            None => machine_memory().unwrap_or(u64::MAX),
        };
        Self {
            active,
            queues: BTreeMap::new(),
            delayed: BTreeMap::new(),
            running: BTreeMap::new(),
            capturing: 0,
            free_processes,
            free_cpus: request.local_jobs,
            memory,
            free_memory: memory,
            free_in_pool: graph.pools.iter().map(|pool| pool.size).collect(),
            is_terminal_taken: false,
            asks_again_at: None,
        }
    }

    /// How long to wait after this attempt has failed.
    pub fn retry_delay(options: &Options, attempt: u32) -> Duration {
        options.retry_delay.saturating_mul(1 << (attempt - 1).min(31)).min(LONGEST_DELAY)
    }

    /// A task that asks for more than this machine has gets all of it.
    pub fn push(
        &mut self,
        id: ActionId,
        task: &'c Task,
        attempt: u32,
        priority: u64,
        delay: Duration,
    ) {
        let options = &task.options;
        let mut grant = Grant { attempt, cpus: options.cpus, memory: options.memory_of(attempt) };
        let mut needs =
            Needs { cpus: 0, memory: 0, pool: options.pool, terminal: options.interactive };
        if !self.active.runs_on_executor(task) {
            grant.cpus = grant.cpus.min(self.active.context.request.local_jobs);
            grant.memory = grant.memory.map(|size| size.min(Size(self.memory)));
            needs.cpus = grant.cpus;
            needs.memory = grant.memory.unwrap_or_default().0;
        }
        let rank = (Reverse(priority), id);
        if delay.is_zero() {
            self.queues.entry(needs).or_default().insert(rank, Queued { task, needs, grant });
        } else {
            self.delayed.insert((Instant::now() + delay, rank), Queued { task, needs, grant });
        }
    }

    pub fn next_retry(&self) -> Option<Instant> {
        self.delayed.first_key_value().map(|((at, _), _)| *at)
    }

    /// Queues the retries that are due, or with `all`, every one.
    pub fn queue_retries(&mut self, all: bool) {
        while let Some(first) =
            self.delayed.first_entry().filter(|it| all || it.key().0 <= Instant::now())
        {
            let ((_, rank), queued) = first.remove_entry();
            self.queues.entry(queued.needs).or_default().insert(rank, queued);
        }
    }

    /// Takes the most urgent action that fits, and reserves what it needs.
    pub fn pop(&mut self) -> Option<(ActionId, &'c Task, Grant)> {
        let request = self.active.context.request;
        let jobs = request.jobs as usize;
        self.asks_again_at = None;
        if self.running.len() == jobs || self.capturing > 2 * jobs {
            return None;
        }
        let fits = |needs: &Needs| {
            needs.cpus <= self.free_cpus
                && (needs.cpus == 0 || self.free_processes > 0)
                && needs.memory <= self.free_memory
                && !(needs.terminal && self.is_terminal_taken)
                && needs.pool.is_none_or(|pool| self.free_in_pool[pool.0] > 0)
        };
        let fitting =
            self.queues.iter_mut().filter(|(needs, _)| fits(needs)).map(|(_, queue)| queue);
        let queue = fitting.min_by_key(|queue| queue.keys().next().copied())?;
        if !may_run_at_once(request, self.running.len() + 1) {
            self.asks_again_at = Some(Instant::now() + ASK_AGAIN);
            return None;
        }
        let ((_, id), Queued { task, needs, grant }) = queue.pop_first()?;
        if queue.is_empty() {
            self.queues.remove(&needs);
        }
        self.running.insert(id, needs);
        self.is_terminal_taken |= needs.terminal;
        self.free_cpus -= needs.cpus;
        self.free_memory -= needs.memory;
        self.free_processes -= needs.cpus.min(1);
        if let Some(pool) = needs.pool {
            self.free_in_pool[pool.0] -= 1;
        }
        Some((id, task, grant))
    }

    /// The action's command has ended, and its attempt goes on without the slot.
    pub fn free(&mut self, id: ActionId) {
        self.end(id);
        self.capturing += 1;
    }

    /// The action's attempt is over.
    pub fn end(&mut self, id: ActionId) {
        let Some(needs) = self.running.remove(&id) else {
            self.capturing -= 1;
            return;
        };
        if let Some(jobserver) = &self.active.context.request.jobserver {
            jobserver.hold_for(self.running.len());
        }
        self.is_terminal_taken &= !needs.terminal;
        self.free_cpus += needs.cpus;
        self.free_memory += needs.memory;
        self.free_processes += needs.cpus.min(1);
        if let Some(pool) = needs.pool {
            self.free_in_pool[pool.0] += 1;
        }
    }

    /// Empties the queues. Retries that are not due yet stay.
    pub fn take_queued(&mut self) -> Vec<(ActionId, &'c Task)> {
        let queued = std::mem::take(&mut self.queues).into_values().flatten();
        queued.map(|((_, id), queued)| (id, queued.task)).collect()
    }

    pub fn running(&self) -> usize {
        self.running.len()
    }

    /// Every slot is taken, and there is more to fill them with.
    pub fn is_saturated(&self) -> bool {
        (self.free_cpus == 0 || self.running() == self.active.context.request.jobs as usize)
            && !self.queues.is_empty()
    }
}

/// What the rest of the machine allows. One task may always run.
fn may_run_at_once(request: &Request, tasks: usize) -> bool {
    let is_loaded = || {
        request.max_load.is_some_and(|most| load_average().is_some_and(|load| load + 1.0 > most))
    };
    tasks == 1 || (!is_loaded() && request.jobserver.as_ref().is_none_or(|it| it.hold_for(tasks)))
}
