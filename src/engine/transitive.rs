//! What lies behind each result: the results further upstream through `deps` that its output hash
//! does not reflect. One digest a task stands for them all, so a long chain costs no more than a short.

use parking_lot::Mutex;

use crate::digest::{Digest, Hasher};
use crate::graph::{Graph, Task, TaskId};

/// By task. Empty if no task of the graph is transitive.
pub struct Behind(Vec<Mutex<Option<Digest>>>);

impl Behind {
    pub fn new(graph: &Graph) -> Self {
        let is_used = graph.tasks.iter().any(|task| !task.deps.is_empty() && task.is_transitive());
        let count = if is_used { graph.tasks.len() } else { 0 };
        Self(std::iter::repeat_with(Mutex::default).take(count).collect())
    }

    /// `None` if the task's output hash tells all.
    pub fn of(&self, task: TaskId) -> Option<Digest> {
        *self.0.get(task.index())?.lock()
    }

    /// For a task that has finished, as all its `deps` have.
    pub fn record(&self, task: &Task, output_hash: impl Fn(TaskId) -> Digest) {
        let Some(own) = self.0.get(task.id.index()) else { return };
        // A task with no outputs passes on its key, which has its `deps` in it already.
        let passes_key = task.outputs.is_empty() && task.batch.is_none();
        let mut hidden: Vec<[u8; 32]> = Vec::new();
        for &dep in &task.deps {
            if !passes_key {
                hidden.push(output_hash(dep).0);
            }
            if !(passes_key && task.is_transitive()) {
                hidden.extend(self.of(dep).map(|behind| behind.0));
            }
        }
        *own.lock() =
            (!hidden.is_empty()).then(|| Hasher::of("behind").list(hidden.iter()).finish());
    }
}
