//! Keeps the number of tasks that run at a time within the limit on open file descriptors.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::graph::Graph;

/// The descriptors that three commits, the transfers and weaver itself may hold.
const RESERVED: u64 = 190;

const PER_RUNNING_TASK: u64 = 6;

/// Each persistent batch may have an idle worker for every slot.
const PER_IDLE_WORKER: u64 = 4;

/// Returns how many of the `wanted` slots the limit allows, and at least one. It raises the soft
/// limit, but only as far as needed, because tasks inherit it.
pub fn fit_slots_to_fd_limit(wanted: u32, graph: &Graph) -> u32 {
    let persistent = graph.tasks.iter().filter(|task| task.options.persistent).count() as u64;
    let per_slot = PER_RUNNING_TASK + PER_IDLE_WORKER * persistent;
    let needed = RESERVED + per_slot * u64::from(wanted);
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let mut limit = current.unwrap_or(u64::MAX);
    let raised = needed.min(maximum.unwrap_or(u64::MAX));
    if raised > limit
        && setrlimit(Resource::Nofile, Rlimit { current: Some(raised), maximum }).is_ok()
    {
        limit = raised;
    }
    (limit.saturating_sub(RESERVED) / PER_RUNNING_TASK).clamp(1, wanted.into()) as u32
}
