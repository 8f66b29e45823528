//! What `weaver retry`, `resume --from` and `audit` make of a run: which tasks it executes whatever
//! their checkpoints say, and which it may not execute at all.

use hashbrown::HashSet;

use crate::graph::{Graph, Selection, Task, TaskId, TaskName};

#[derive(Default)]
pub struct Scope {
    /// The names of the tasks and items that are to execute again.
    pub forced: Vec<String>,
    /// By task: whether it may execute. For a retry those are the named tasks and all upstream.
    allowed: Option<Vec<bool>>,
    /// For the retry of items: their batch, whose other items may not execute. With it, the names of
    /// those that the named ones wait for, which may.
    only_items_of: Option<(TaskId, HashSet<TaskName>)>,
}

impl Scope {
    pub const HELD_BACK: &'static str = "left for a later run";

    /// The named tasks execute again, and nothing that they do not depend on.
    /// `before` are the items of their own batch that named items wait for.
    pub fn retry(graph: &Graph, named: &[&Task], before: &[&Task]) -> Self {
        let names = || before.iter().map(|item| item.name.clone()).collect();
        let ids: Vec<TaskId> = named.iter().map(|task| task.id).collect();
        Self {
            forced: named.iter().map(|task| task.name.to_string()).collect(),
            allowed: Some(graph.dag.upstream_of(&ids)),
            only_items_of: named.first().filter(|it| it.item.is_some()).map(|it| (it.id, names())),
        }
    }

    /// The named tasks execute again, and all that is downstream of them and has no `once`.
    /// `after` are the items of their own batch that wait for named items.
    pub fn resume_from(
        graph: &Graph,
        selection: &Selection,
        named: &[&Task],
        after: &[&Task],
    ) -> Self {
        let ids: Vec<TaskId> = named.iter().map(|task| task.id).collect();
        let is_downstream = graph.dag.downstream_of(&ids);
        let later =
            selection.tasks(graph).filter(|id| is_downstream[id.index()] && !ids.contains(id));
        let later = later
            .map(|id| graph.task(id))
            .chain(after.iter().copied())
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
        let is_sibling = task.item.is_some()
            && !self.forces(&task.name)
            && self
                .only_items_of
                .as_ref()
                .is_some_and(|(batch, needed)| *batch == task.id && !needed.contains(&task.name));
        is_sibling || self.allowed.as_ref().is_some_and(|allowed| !allowed[task.id.index()])
    }
}
