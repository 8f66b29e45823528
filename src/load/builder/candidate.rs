//! Edges that a glob may call for, before it is known whether they make a cycle.

use std::sync::Arc;

use crate::digest::Digest;
use crate::graph::TaskId;

/// An edge from each producer to each reader. Both lists are sorted.
pub struct Candidate {
    /// The identity of the readers' tree, while that shows no producer yet.
    pub tree: Digest,
    pub producers: Arc<[TaskId]>,
    pub readers: Vec<TaskId>,
    pub confidence: Confidence,
}

/// How sure it is that the readers mean to read the producers' outputs, the least sure first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Confidence {
    /// The output matches only if it turns out to be a folder, or the input is all that git shows.
    Guess,
    /// The glob takes all of a folder, as `src/**` does at depth 1.
    CatchAll { depth: usize },
    /// The glob chooses files by their names, as `gen/*.c` does.
    Specific,
}
