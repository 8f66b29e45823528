//! The planner: what a task's checkpoint and markers say, before the cache or the outputs are
//! consulted. It is the first step of the engine's check, which alone calls it.

use crate::digest::Digest;
use crate::runs::{CheckpointState, LastCheckpoint, Success};

#[derive(Default)]
pub struct PlannerFacts<'a> {
    /// `None` in a dry run, where it depends on a result that is yet to be made. The planner then
    /// assumes the best: that it is still the checkpoint's.
    pub key: Option<Digest>,
    /// `--mode clean`.
    pub clean: bool,
    /// `weaver audit` wants to see it execute.
    pub audited: bool,
    pub cacheable: bool,
    pub invalidated: bool,
    /// Something upstream changed, or had to execute.
    pub upstream_changed: bool,
    pub checkpoint: Option<&'a LastCheckpoint>,
    /// For a task with `once`: its success for this key, in any earlier run.
    pub success: Option<Box<Success>>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Decision {
    /// Its checkpoint or its success holds, and names this result.
    Reuse {
        result_id: Digest,
    },
    /// A cache hit will do. On a miss it executes, for this reason.
    TryCache(Why),
    Execute(Why),
}

/// Why a task executes.
#[derive(Clone, Debug, PartialEq)]
pub enum Why {
    Clean,
    Invalidated,
    Audited,
    NoCheckpoint,
    /// Its key differs from its checkpoint's, or something that its command read has changed.
    Changed,
    InputChangedWhileRunning,
    UpstreamChanged,
    /// It declares no files, and one that git tracks differs from when it ran.
    TrackedFileChanged,
    /// It is an edge of a manifest that Ninja's own rules have run, for this reason.
    Dirty(String),
    /// It is such an edge that changes another's file, which has been made anew.
    EditUndone,
    Lost(Loss),
}

/// Why a result that would do cannot be had.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Loss {
    /// The checkpoint, or the result that it names, did not pass verification.
    #[error("{0}")]
    Checkpoint(String),
    #[error("its result has left the cache")]
    Evicted,
    #[error("its cached result is damaged: {0}")]
    Damaged(String),
    #[error("its result is not relocatable: it holds only at {0}")]
    OtherWorkspace(String),
    #[error("its result is not relocatable: it holds only at the path where it was made")]
    UnknownWorkspace,
    #[error("{0}")]
    Unrestorable(String),
}

impl Why {
    /// Whether executing for this reason outdates the checkpoints downstream. A result that is only
    /// made again does not: if it comes out the same, they still hold.
    pub fn outdates_downstream(&self) -> bool {
        !matches!(self, Self::Lost(_) | Self::Audited)
    }

    /// Whether a person asked for the execution.
    pub fn is_forced(&self) -> bool {
        matches!(self, Self::Clean | Self::Invalidated | Self::Audited)
    }
}

pub fn decide(facts: &PlannerFacts) -> Decision {
    if let Some(success) = &facts.success
        && !facts.invalidated
    {
        return Decision::Reuse { result_id: success.entry };
    }
    if facts.clean {
        return Decision::Execute(Why::Clean);
    }
    if facts.invalidated {
        return Decision::Execute(Why::Invalidated);
    }
    if facts.audited {
        return Decision::Execute(Why::Audited);
    }
    let try_cache = |why| without_checkpoint(facts, why);
    let lost = |cause: &str| Why::Lost(Loss::Checkpoint(cause.to_owned()));
    let Some(last) = facts.checkpoint else { return try_cache(Why::NoCheckpoint) };
    let checkpoint = match &last.state {
        CheckpointState::Damaged { cause } => return try_cache(lost(cause)),
        CheckpointState::Intact(checkpoint) | CheckpointState::ResultLost { checkpoint, .. } => {
            checkpoint
        }
    };
    if !checkpoint.valid {
        return try_cache(Why::InputChangedWhileRunning);
    }
    if facts.key.is_some() && facts.key != checkpoint.key() {
        return try_cache(Why::Changed);
    }
    if let Some(cause) = last.loss() {
        return Decision::Execute(lost(cause));
    }
    if facts.upstream_changed {
        return try_cache(Why::UpstreamChanged);
    }
    match checkpoint.entry() {
        Some(result_id) => Decision::Reuse { result_id },
        // The task was a batch when that checkpoint was made.
        None => try_cache(Why::Changed),
    }
}

/// For a task that has no checkpoint that holds.
pub fn without_checkpoint(facts: &PlannerFacts, why: Why) -> Decision {
    if facts.cacheable { Decision::TryCache(why) } else { Decision::Execute(why) }
}

#[cfg(test)]
mod tests {
    use super::Decision::{Execute, Reuse, TryCache};
    use super::*;
    use crate::resume::fixtures::{
        ENTRY, KEY, OTHER, checkpoint, checkpoint_record, last_checkpoint, lost_checkpoint, success,
    };
    use crate::runs::Checkpoint;

    fn with(checkpoint: &LastCheckpoint) -> PlannerFacts<'_> {
        PlannerFacts {
            key: Some(KEY),
            cacheable: true,
            checkpoint: Some(checkpoint),
            ..PlannerFacts::default()
        }
    }

    #[test]
    fn every_reason() {
        let intact = |checkpoint| last_checkpoint(CheckpointState::Intact(checkpoint));
        let damaged = last_checkpoint(CheckpointState::Damaged { cause: "gone".into() });
        let lost = || Why::Lost(Loss::Checkpoint("gone".into()));
        let holding = || with(checkpoint(KEY));
        let record = || checkpoint_record(KEY);
        let rows = [
            (holding(), Reuse { result_id: KEY }),
            (PlannerFacts { key: None, ..holding() }, Reuse { result_id: KEY }),
            (
                with(intact(Checkpoint { cache_keys: vec![KEY, OTHER], ..record() })),
                Reuse { result_id: OTHER },
            ),
            (
                PlannerFacts { success: Some(success()), clean: true, ..holding() },
                Reuse { result_id: ENTRY },
            ),
            (
                PlannerFacts { success: Some(success()), invalidated: true, ..holding() },
                Execute(Why::Invalidated),
            ),
            (PlannerFacts { clean: true, invalidated: true, ..holding() }, Execute(Why::Clean)),
            (PlannerFacts { checkpoint: None, ..holding() }, TryCache(Why::NoCheckpoint)),
            (PlannerFacts { upstream_changed: true, ..holding() }, TryCache(Why::UpstreamChanged)),
            (with(checkpoint(OTHER)), TryCache(Why::Changed)),
            (with(intact(Checkpoint { batch: true, ..record() })), TryCache(Why::Changed)),
            (
                with(intact(Checkpoint { valid: false, ..record() })),
                TryCache(Why::InputChangedWhileRunning),
            ),
            (with(damaged), TryCache(lost())),
            (with(lost_checkpoint(KEY)), Execute(lost())),
            (with(lost_checkpoint(OTHER)), TryCache(Why::Changed)),
        ];
        for (row, (facts, expected)) in rows.into_iter().enumerate() {
            assert_eq!(decide(&facts), expected, "row {row}");
            let uncached = match expected {
                TryCache(why) => Execute(why),
                same => same,
            };
            assert_eq!(
                decide(&PlannerFacts { cacheable: false, ..facts }),
                uncached,
                "row {row}, uncached"
            );
        }
    }
}
