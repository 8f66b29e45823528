//! What `weaver retry`, `resume --from`, `audit` and `watch` make of a run: which tasks it executes whatever
//! their checkpoints say, and which it may not execute at all.

use std::collections::BTreeSet;

use hashbrown::HashSet;

use crate::graph::{Graph, Task, TaskId, TaskName};

#[derive(Default)]
pub struct Scope {
    /// The names of the tasks and items that are to execute again, sorted.
    pub forced: Vec<String>,
    /// `None` if all may execute.
    allowed: Option<Allowed>,
}

#[derive(Default)]
struct Allowed {
    /// A batch among these stands for all its items.
    whole: HashSet<TaskId>,
    items: HashSet<TaskName>,
    /// The batches of those items.
    partly: HashSet<TaskId>,
}

impl<'t> FromIterator<&'t Task> for Allowed {
    fn from_iter<I: IntoIterator<Item = &'t Task>>(tasks: I) -> Self {
        let mut allowed = Self::default();
        for task in tasks {
            if task.item.is_some() {
                allowed.items.insert(task.name.clone());
                allowed.partly.insert(task.id);
            } else {
                allowed.whole.insert(task.id);
            }
        }
        allowed
    }
}

impl Scope {
    pub const HELD_BACK: &'static str = "left for a later run";

    /// The named tasks execute again, and nothing that is not `upstream`, which has them too.
    pub fn retry(named: &[&Task], upstream: Vec<&Task>) -> Self {
        Self {
            forced: sorted_names(named.iter().copied()),
            allowed: Some(upstream.into_iter().collect()),
        }
    }

    /// The named tasks execute again, and all that is `downstream` and has no `once`.
    pub fn resume_from(named: &[&Task], downstream: Vec<&Task>) -> Self {
        let later = downstream.into_iter().filter(|task| task.has_result() && !task.options.once);
        Self { forced: sorted_names(named.iter().copied().chain(later)), allowed: None }
    }

    /// Only the tasks that can be observed may execute, with their services.
    pub fn audit(graph: &Graph) -> Self {
        let is_allowed = |task: &&Task| task.options.may_be_observed() || task.options.service;
        let allowed = graph.tasks.iter().filter(is_allowed).collect();
        Self { allowed: Some(allowed), ..Self::default() }
    }

    /// A task that is not idempotent may execute only if it is named, itself or by an item.
    pub fn watch(graph: &Graph, named: &BTreeSet<String>) -> Self {
        let idempotent = graph.tasks.iter().filter(|task| task.options.idempotent);
        let named = named.iter().filter_map(|name| graph.task_or_batch(name));
        Self { allowed: Some(idempotent.chain(named).collect()), ..Self::default() }
    }

    pub fn forces(&self, name: &str) -> bool {
        self.forced.binary_search_by(|forced| forced.as_str().cmp(name)).is_ok()
    }

    /// Whether the run is asked not to execute this task.
    pub fn holds_back(&self, task: &Task) -> bool {
        let Some(Allowed { whole, items, partly }) = &self.allowed else { return false };
        let is_allowed_in_part = match task.item {
            Some(_) => items.contains(&task.name),
            None => partly.contains(&task.id),
        };
        !whole.contains(&task.id) && !is_allowed_in_part
    }
}

fn sorted_names<'t>(tasks: impl Iterator<Item = &'t Task>) -> Vec<String> {
    BTreeSet::from_iter(tasks.map(|task| task.name.to_string())).into_iter().collect()
}
