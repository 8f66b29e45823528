//! The tasks that are ready to execute, and the slots, memory and pools that they wait for. Tasks
//! with equal needs share a queue, so one that does not fit costs a single look however many wait.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};

use super::UnitId;
use crate::engine::Request;
use crate::engine::attempt::Grant;
use crate::graph::{Graph, Options, PoolId, Size};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Needs {
    cpus: u32,
    memory: u64,
    pool: Option<PoolId>,
}

pub struct Slots {
    queues: BTreeMap<Needs, BinaryHeap<(u64, Reverse<UnitId>)>>,
    queued: usize,
    running: usize,
    most_running: usize,
    /// How many more tasks the limit on open files lets run on this machine.
    room_here: u32,
    cpus: u32,
    free_cpus: u32,
    memory: u64,
    free_memory: u64,
    free_in_pool: Vec<u32>,
}

impl Slots {
    pub fn new(request: &Request, graph: &Graph, room_here: u32) -> Self {
        let reserves = graph.tasks.iter().any(|task| !task.options.memory.is_empty());
        let memory = request
            .memory
            .map(|size| size.0)
            .or_else(|| reserves.then(machine_memory)?)
            .unwrap_or(u64::MAX);
        let free_in_pool = graph.pools.iter().map(|pool| pool.size).collect();
        let cpus = request.local_jobs;
        Self {
            queues: BTreeMap::new(),
            queued: 0,
            running: 0,
            most_running: request.jobs as usize,
            room_here,
            cpus,
            free_cpus: cpus,
            memory,
            free_memory: memory,
            free_in_pool,
        }
    }

    /// A task that asks for more than there is gets all of it.
    pub fn grant(&self, options: &Options, attempt: u32, is_away: bool) -> Grant {
        let (cpus, memory) = (options.cpus, options.memory_of(attempt));
        if is_away {
            return Grant { cpus, memory };
        }
        Grant { cpus: cpus.min(self.cpus), memory: memory.map(|size| size.min(Size(self.memory))) }
    }

    /// On an executor, a task takes nothing of this machine.
    pub fn needs(&self, options: &Options, attempt: u32, is_away: bool) -> Needs {
        if is_away {
            return Needs { cpus: 0, memory: 0, pool: options.pool };
        }
        let Grant { cpus, memory } = self.grant(options, attempt, is_away);
        Needs { cpus, memory: memory.unwrap_or_default().0, pool: options.pool }
    }

    pub fn push(&mut self, unit: UnitId, needs: Needs, priority: u64) {
        self.queued += 1;
        self.queues.entry(needs).or_default().push((priority, Reverse(unit)));
    }

    /// Takes the most urgent task that fits, and reserves what it needs.
    pub fn pop(&mut self) -> Option<UnitId> {
        if self.running == self.most_running {
            return None;
        }
        let fits = |needs: &Needs| {
            needs.cpus <= self.free_cpus
                && (needs.cpus == 0 || self.room_here > 0)
                && needs.memory <= self.free_memory
                && needs.pool.is_none_or(|pool| self.free_in_pool[pool.0] > 0)
        };
        let (&needs, _) = self
            .queues
            .iter()
            .filter(|(needs, _)| fits(needs))
            .max_by_key(|(_, queue)| queue.peek())?;
        let queue = self.queues.get_mut(&needs)?;
        let (_, Reverse(unit)) = queue.pop()?;
        if queue.is_empty() {
            self.queues.remove(&needs);
        }
        (self.queued, self.running) = (self.queued - 1, self.running + 1);
        (self.free_cpus, self.free_memory) =
            (self.free_cpus - needs.cpus, self.free_memory - needs.memory);
        self.room_here -= needs.cpus.min(1);
        needs.pool.inspect(|pool| self.free_in_pool[pool.0] -= 1);
        Some(unit)
    }

    pub fn release(&mut self, needs: Needs) {
        self.running -= 1;
        (self.free_cpus, self.free_memory) =
            (self.free_cpus + needs.cpus, self.free_memory + needs.memory);
        self.room_here += needs.cpus.min(1);
        needs.pool.inspect(|pool| self.free_in_pool[pool.0] += 1);
    }

    /// Empties the queues.
    pub fn take_all(&mut self) -> Vec<UnitId> {
        self.queued = 0;
        std::mem::take(&mut self.queues)
            .into_values()
            .flatten()
            .map(|(_, Reverse(unit))| unit)
            .collect()
    }

    pub fn running(&self) -> usize {
        self.running
    }

    /// Every slot is taken, and there is more to fill them with.
    pub fn is_saturated(&self) -> bool {
        (self.free_cpus == 0 || self.running == self.most_running) && self.queued > 0
    }
}

/// The machine's memory, or its container's limit if that is lower.
fn machine_memory() -> Option<u64> {
    let read = |path: &str| std::fs::read_to_string(path).ok();
    let total =
        read("/proc/meminfo").and_then(|text| text.split_whitespace().nth(1)?.parse::<u64>().ok());
    let limits = ["/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"];
    limits
        .into_iter()
        .filter_map(|path| read(path)?.trim().parse().ok())
        .chain(total.map(|kib| kib << 10))
        .min()
}
