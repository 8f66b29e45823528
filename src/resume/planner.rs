//! The planner: `ReuseCache` or `Execute` for one task, with the reason. The engine asks as each
//! task's key becomes known, and a dry run asks the same of every task whose key can be known.

use crate::digest::Digest;
use crate::runs::{Invalidation, Kept, RunId, Success};

pub struct Facts<'a> {
    pub key: Digest,
    /// `--mode clean`.
    pub clean: bool,
    pub cacheable: bool,
    pub invalidated: bool,
    /// An invalidation marker lies upstream: something there changed or had to execute.
    pub upstream_marked: bool,
    pub checkpoint: Option<&'a Kept>,
    /// For a task with `once`: its success for this key, in any earlier run.
    pub success: Option<&'a Success>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Decision {
    ReuseCache { entry: Digest },
    Execute { why: Why, cache_may_answer: bool },
}

#[derive(Clone, Debug, PartialEq)]
pub enum Why {
    Clean,
    Invalidated,
    NoCheckpoint,
    /// Its key differs from its checkpoint's.
    Changed,
    InputChangedWhileRunning,
    UpstreamMarked,
    /// It declares no files, and one that git tracks differs from when it ran.
    TrackedFileChanged,
    /// Its result cannot be had any more, for this cause.
    Lost(String),
}

impl Why {
    /// Whether executing for this reason lays a marker on what is downstream. A result that is only
    /// made again does not: if it comes out the same, the checkpoints downstream still hold.
    pub fn marks_downstream(&self) -> bool {
        !matches!(self, Self::Lost(_))
    }
}

pub fn decide(facts: &Facts) -> Decision {
    let execute = |why, cache_may_answer: bool| Decision::Execute {
        why,
        cache_may_answer: cache_may_answer && facts.cacheable,
    };
    if let Some(success) = facts.success.filter(|_| !facts.invalidated) {
        return Decision::ReuseCache { entry: success.entry };
    }
    if facts.clean {
        return execute(Why::Clean, false);
    }
    if facts.invalidated {
        return execute(Why::Invalidated, false);
    }
    let Some(kept) = facts.checkpoint else { return execute(Why::NoCheckpoint, true) };
    match (&kept.checkpoint, &kept.lost) {
        (None, lost) => execute(Why::Lost(lost.clone().unwrap_or_default()), true),
        (Some(checkpoint), _) if !checkpoint.valid => execute(Why::InputChangedWhileRunning, true),
        (Some(checkpoint), _) if checkpoint.key() != Some(facts.key) => execute(Why::Changed, true),
        (Some(_), Some(lost)) => execute(Why::Lost(lost.clone()), false),
        (Some(_), None) if facts.upstream_marked => execute(Why::UpstreamMarked, true),
        (Some(checkpoint), None) => match checkpoint.entry() {
            Some(entry) => Decision::ReuseCache { entry },
            None => execute(Why::Changed, true),
        },
    }
}

/// Whether a marker still applies to a task or an item. One that has been executed since the
/// marker was made has obeyed it, although the marker of its batch stays until all items have.
pub fn is_invalidated(
    marker: Option<&Option<Invalidation>>,
    finished_in: impl FnOnce() -> Option<RunId>,
) -> bool {
    match marker {
        None => false,
        Some(None) => true,
        Some(Some(marker)) => finished_in() <= marker.after,
    }
}
