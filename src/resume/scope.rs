//! What `weaver retry`, `resume --from` and `audit` make of a run: which tasks it executes whatever
//! their checkpoints say, and which it may not execute at all.

use crate::graph::{Graph, Selection, Task, TaskId};

#[derive(Default)]
pub struct Scope {
    /// The names of the tasks and items that are to execute again.
    pub forced: Vec<String>,
    /// By task: whether it may execute. For a retry those are the named tasks and all upstream.
    allowed: Option<Vec<bool>>,
    /// For the retry of an item: its batch, whose other items may not execute.
    only_item_of: Option<TaskId>,
}

impl Scope {
    pub const HELD_BACK: &'static str = "left for a later run";

    /// The named tasks execute again, and nothing that they do not depend on.
    pub fn retry(graph: &Graph, named: &[&Task]) -> Self {
        let ids: Vec<TaskId> = named.iter().map(|task| task.id).collect();
        Self {
            forced: named.iter().map(|task| task.name.to_string()).collect(),
            allowed: Some(graph.dag.upstream_of(&ids)),
            only_item_of: named.first().filter(|task| task.item.is_some()).map(|item| item.id),
        }
    }

    /// The named tasks execute again, and all that is downstream of them and has no `once`.
    pub fn resume_from(graph: &Graph, selection: &Selection, named: &[&Task]) -> Self {
        let ids: Vec<TaskId> = named.iter().map(|task| task.id).collect();
        let is_downstream = graph.dag.downstream_of(&ids);
        let later =
            graph.tasks_of(selection).filter(|id| is_downstream[id.index()] && !ids.contains(id));
        let later = later
            .map(|id| graph.task(id))
            .filter(|task| task.command.is_some() && !task.options.once);
        let forced = named.iter().copied().chain(later).map(|task| task.name.to_string());
        Self { forced: forced.collect(), ..Self::default() }
    }

    /// Only the idempotent tasks may execute.
    pub fn audit(graph: &Graph) -> Self {
        let allowed = graph.tasks.iter().map(|task| task.options.idempotent).collect();
        Self { allowed: Some(allowed), ..Self::default() }
    }

    pub fn forces(&self, name: &str) -> bool {
        self.forced.iter().any(|forced| forced == name)
    }

    /// Whether the run is asked not to execute this task.
    pub fn holds_back(&self, task: &Task) -> bool {
        let is_sibling =
            task.item.is_some() && self.only_item_of == Some(task.id) && !self.forces(&task.name);
        is_sibling || self.allowed.as_ref().is_some_and(|allowed| !allowed[task.id.index()])
    }
}
