//! How many tasks the limit on open files has room for.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::graph::Graph;

/// What three commits, the transfers and weaver itself may hold; and what each running task does.
const RESERVED: u64 = 190;
const PER_TASK: u64 = 6;

/// Each persistent batch may have a worker waiting for every slot.
const PER_IDLE_WORKER: u64 = 4;

/// At most `wanted`. The soft limit is raised only as far as that needs, because tasks inherit it.
pub fn room_for(wanted: u32, graph: &Graph) -> u32 {
    let persistent = graph.tasks.iter().filter(|task| task.options.persistent).count() as u64;
    let per_slot = PER_TASK + PER_IDLE_WORKER * persistent;
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let (needed, mut limit) =
        (RESERVED + per_slot * u64::from(wanted), current.unwrap_or(u64::MAX));
    let raised = needed.min(maximum.unwrap_or(u64::MAX));
    if raised > limit
        && setrlimit(Resource::Nofile, Rlimit { current: Some(raised), maximum }).is_ok()
    {
        limit = raised;
    }
    (limit.saturating_sub(RESERVED) / PER_TASK).clamp(1, wanted.into()) as u32
}
