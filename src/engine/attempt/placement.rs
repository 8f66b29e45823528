//! Whether a task runs on this machine or on the run's executor.

use crate::graph::{Graph, Task};
use crate::runner::Runner;

pub struct Placement<'e> {
    pub here: &'e dyn Runner,
    pub away: Option<&'e dyn Runner>,
}

impl<'e> Placement<'e> {
    /// The executor, or why it cannot take the task; `None` if the task is not meant for one.
    pub fn of(&self, graph: &Graph, task: &Task) -> Option<Result<&'e dyn Runner, String>> {
        let away = self.away.filter(|_| !task.options.local)?;
        if task.item.is_some() && task.options.persistent {
            return Some(Err("a persistent worker needs a pipe to weaver".into()));
        }
        if task.edits_files() {
            return Some(Err("it edits files in place, which must stop when weaver does".into()));
        }
        Some(away.objection(graph, task).map_or(Ok(away), Err))
    }

    pub fn is_away(&self, graph: &Graph, task: &Task) -> bool {
        matches!(self.of(graph, task), Some(Ok(_)))
    }
}
