//! Whether a task runs on this machine or on the run's executor.

use hashbrown::HashSet;
use parking_lot::Mutex;

use crate::graph::{Graph, Task, TaskId};
use crate::runner::Runner;

pub struct Placement<'e> {
    pub here: &'e dyn Runner,
    pub away: Option<&'e dyn Runner>,
    /// The tasks and batches of which it has been said why they stay here.
    explained: Mutex<HashSet<TaskId>>,
}

impl<'e> Placement<'e> {
    pub fn new(here: &'e dyn Runner, away: Option<&'e dyn Runner>) -> Self {
        Self { here, away, explained: Mutex::default() }
    }

    /// The executor, or why it cannot take the task; `None` if the task is not meant for one.
    pub fn of(&self, graph: &Graph, task: &Task) -> Option<Result<&'e dyn Runner, String>> {
        let away = self.away.filter(|_| !task.options.local)?;
        if task.item.is_some() && task.options.persistent {
            return Some(Err("a persistent worker needs a pipe to weaver".into()));
        }
        Some(away.objection(graph, task).map_or(Ok(away), Err))
    }

    pub fn is_away(&self, graph: &Graph, task: &Task) -> bool {
        matches!(self.of(graph, task), Some(Ok(_)))
    }

    /// `true` once for each task, and once for all items of a batch.
    pub fn needs_explaining(&self, task: &Task) -> bool {
        self.explained.lock().insert(task.id)
    }
}
