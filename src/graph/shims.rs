//! Temporary: the old paths and shapes of what has moved, until the callers are switched.

use super::batch::Batch;
use super::{Graph, PathId, Task, Tree};
use crate::digest::Digest;
use crate::load;
pub use crate::load::{Expansion, GraphError, text};

pub mod file {
    pub use crate::load::graph_file::{NAMES, Source};

    pub mod schema {
        pub use crate::load::graph_file::GraphSchema;
    }
}

impl Graph {
    pub fn expand(
        &self,
        task: &Task,
        batch: &Batch,
        matches: impl FnMut(&Tree) -> Result<Vec<PathId>, String>,
        is_leftover: impl Fn(PathId) -> bool,
    ) -> Result<Expansion, String> {
        load::expand(self, task, batch, matches, is_leftover)
    }

    pub fn former_item(&self, batch: &Task, name: &str, outputs: &[String]) -> Task {
        load::former_item(self, batch, name, outputs)
    }
}

impl Task {
    pub fn declaration(&self, graph: &Graph) -> Digest {
        graph.task_hash(self)
    }
}
