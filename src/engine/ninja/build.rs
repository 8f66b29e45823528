//! One call of `weaver ninja`. It may take several runs: one to regenerate the manifest, and one more
//! each time that edges have had to wait for their dyndep files. No edge runs in two of them.

use std::io;
use std::sync::Arc;

use hashbrown::HashSet;
use parking_lot::Mutex;

pub struct NinjaBuild {
    /// `-d keepdepfile` and `-d keeprsp`.
    pub keeps_depfiles: bool,
    pub keeps_rspfiles: bool,
    /// Called before a run writes any output.
    pub before_writing: Box<dyn Fn() -> io::Result<()> + Send + Sync>,
    pub progress: Mutex<Progress>,
}

/// What the runs so far have done. Edges are named, because each run has a graph of its own.
#[derive(Default)]
pub struct Progress {
    /// The edges that have been executed or restored.
    pub built: HashSet<Arc<str>>,
    pub failed: HashSet<Arc<str>>,
    /// The edges that have been left for the next run, because their dyndep files were new to the graph.
    pub waiting: HashSet<Arc<str>>,
}
