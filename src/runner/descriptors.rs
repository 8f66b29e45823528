//! How many tasks the limit on open files has room for.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// What three commits, the transfers and weaver itself may hold; and what each running task does.
const RESERVED: u64 = 190;
const PER_TASK: u64 = 6;

/// At most `wanted`. The soft limit is raised only as far as that needs, because tasks inherit it.
pub fn room_for(wanted: u32) -> u32 {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let (needed, mut limit) =
        (RESERVED + PER_TASK * u64::from(wanted), current.unwrap_or(u64::MAX));
    let raised = needed.min(maximum.unwrap_or(u64::MAX));
    if raised > limit
        && setrlimit(Resource::Nofile, Rlimit { current: Some(raised), maximum }).is_ok()
    {
        limit = raised;
    }
    (limit.saturating_sub(RESERVED) / PER_TASK).clamp(1, wanted.into()) as u32
}
