//! What `weaver retry` and `resume --from` make of a run: which tasks it executes whatever their
//! checkpoints say, and which it may not execute at all.

use super::context::Context;
use super::error::{Error, Exit};
use super::names::resolve_names;
use super::request::Again;
use crate::graph::{Selection, Task, TaskId};

#[derive(Default)]
pub struct Scope {
    /// The names of the tasks and items that are to execute again.
    pub forced: Vec<String>,
    /// For a retry, by node: whether it is the named task or upstream of it.
    allowed: Option<Vec<bool>>,
    /// For the retry of an item: its batch, whose other items may not execute.
    only_item_of: Option<TaskId>,
}

impl Scope {
    pub const HELD_BACK: &'static str = "left for a later run";

    pub fn of(context: &Context, selection: &Selection) -> Result<Self, Error> {
        let graph = context.graph;
        let Some(again @ (Again::From(name) | Again::Only(name))) = &context.request.again else {
            return Ok(Self::default());
        };
        let named = resolve_names(context, std::slice::from_ref(name))?;
        let ids: Vec<TaskId> = named.iter().map(|task| task.id).collect();
        if !ids.iter().all(|&id| selection.contains(id)) {
            let error = Error::new(Exit::Usage, format!("`{name}` is no part of that run"));
            return Err(error.hint(format!("run it with `weaver run {name}`")));
        }
        let mut scope = Self {
            forced: named.iter().map(|task| task.name.to_string()).collect(),
            ..Self::default()
        };
        if let Again::Only(_) = again {
            scope.allowed = Some(graph.dag.upstream_of(&ids));
            scope.only_item_of =
                named.first().filter(|task| task.item.is_some()).map(|item| item.id);
            return Ok(scope);
        }
        let is_downstream = graph.dag.downstream_of(&ids);
        for id in graph.tasks_of(selection) {
            let task = graph.task(id);
            if is_downstream[id.index()]
                && !ids.contains(&id)
                && task.command.is_some()
                && !task.options.once
            {
                scope.forced.push(task.name.to_string());
            }
        }
        Ok(scope)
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
