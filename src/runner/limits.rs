//! This machine's limits on how many tasks can run at a time: open file descriptors, and memory.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::graph::Graph;

/// The descriptors that three commits, the transfers and weaver itself may hold.
const RESERVED: u64 = 190;

const PER_RUNNING_TASK: u64 = 6;

const PER_TRACER: u64 = 1;

/// Each persistent batch may have an idle worker for every slot.
const PER_IDLE_WORKER: u64 = 4;

/// Returns how many of the `wanted` slots the limit allows, and at least one. It raises the soft
/// limit, but only as far as needed, because tasks inherit it.
pub fn fit_slots_to_fd_limit(wanted: u32, graph: &Graph, observes_all: bool) -> u32 {
    let observes =
        observes_all || graph.tasks.iter().any(|task| task.options.observe == Some(true));
    let per_task = PER_RUNNING_TASK + if observes { PER_TRACER } else { 0 };
    let persistent = graph.tasks.iter().filter(|task| task.options.persistent).count() as u64;
    let per_slot = per_task + PER_IDLE_WORKER * persistent;
    let needed = RESERVED + per_slot * u64::from(wanted);
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let mut limit = current.unwrap_or(u64::MAX);
    let raised = needed.min(maximum.unwrap_or(u64::MAX));
    if raised > limit
        && setrlimit(Resource::Nofile, Rlimit { current: Some(raised), maximum }).is_ok()
    {
        limit = raised;
    }
    (limit.saturating_sub(RESERVED) / per_task).clamp(1, wanted.into()) as u32
}

/// The machine's memory, or its container's limit if that is lower.
pub fn machine_memory() -> Option<u64> {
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

/// The system's load average over the last minute.
#[allow(unsafe_code)]
pub fn load_average() -> Option<f64> {
    let mut load = 0.0;
    // SAFETY: it is asked for one number, and given the place for one.
    (unsafe { libc::getloadavg(&mut load, 1) } == 1).then_some(load)
}
