//! Which services must be running while a task executes: those in its `deps`, or in a group there, and
//! the services that those need. One that is further upstream, behind another command, is not.

use hashbrown::HashMap;

use super::model::Graph;
use super::selection::Selection;
use super::target::Target;
use super::task_id::TaskId;

#[derive(Default)]
pub struct ServiceNeeds {
    /// The selected services, each after those that it needs.
    pub services: Vec<TaskId>,
    /// Those that are to run for their own sake: the targets, and the services that they need.
    pub targets: Vec<TaskId>,
    /// Only for the tasks that need any.
    by_task: HashMap<TaskId, Vec<TaskId>>,
}

impl ServiceNeeds {
    pub fn new(graph: &Graph, selection: &Selection) -> Self {
        let mut needs = Self::default();
        if !graph.tasks.iter().any(|task| task.options.service) {
            return needs;
        }
        for task in selection.tasks(graph).map(|id| graph.task(id)) {
            let needed = needs.behind(graph, task.deps.iter().copied());
            if !needed.is_empty() {
                needs.by_task.insert(task.id, needed);
            }
            needs.services.extend(task.options.service.then_some(task.id));
        }
        needs.targets = needs.behind(graph, selection.targets.iter().flatten().map(Target::task));
        needs
    }

    /// For an item, give the id of its batch.
    pub fn of(&self, task: TaskId) -> &[TaskId] {
        self.by_task.get(&task).map_or(&[], Vec::as_slice)
    }

    /// The selected commands and batches that need a service, in no order.
    pub fn users_of(&self, graph: &Graph, service: TaskId) -> impl Iterator<Item = TaskId> {
        let users = self.by_task.iter().filter(move |(_, needed)| needed.contains(&service));
        users.map(|(&task, _)| task).filter(|&task| graph.task(task).has_result())
    }

    /// The services that a task with these `deps` needs.
    fn behind(&self, graph: &Graph, deps: impl Iterator<Item = TaskId>) -> Vec<TaskId> {
        let mut needed = Vec::new();
        for dep in deps.map(|id| graph.task(id)).filter(|dep| !dep.has_result()) {
            needed.extend(self.of(dep.id));
            needed.extend(dep.options.service.then_some(dep.id));
        }
        needed.sort_unstable();
        needed.dedup();
        needed
    }
}
