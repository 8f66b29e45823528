//! What a dry run passes from a task to those downstream of it.

use crate::engine::upstream::Upstream;
use crate::fingerprint::Moment;
use crate::graph::Task;

/// What the dry run knows of all that is upstream of a task. Each names the nearest such task or item.
#[derive(Clone, Copy, Default)]
pub struct Pending<'c> {
    pub changed: bool,
    pub unknown: Option<&'c Task>,
    /// Its outputs are known, and not on disk yet.
    pub restoring: Option<&'c Task>,
    /// It will not have run.
    pub left: Option<&'c Task>,
}

impl Pending<'_> {
    pub fn or(self, other: Self) -> Self {
        Self {
            changed: self.changed || other.changed,
            unknown: self.unknown.or(other.unknown),
            restoring: self.restoring.or(other.restoring),
            left: self.left.or(other.left),
        }
    }

    pub fn upstream(self) -> Upstream {
        Upstream { since: Moment::START, changed: self.changed }
    }
}
