//! The inputs of services and groups. They reach a dependent's key through `deps`, so one that changes while
//! that dependent runs keeps its result out of the cache, as an input of its own does.

use std::sync::Arc;

use hashbrown::{HashMap, HashSet};
use parking_lot::RwLock;

use crate::fingerprint::{InputState, Inputs, Moment, first_change};
use crate::graph::{Graph, Task, TaskId};

#[derive(Default)]
pub struct GroupReads(RwLock<HashMap<TaskId, Arc<Reads>>>);

struct Reads {
    own: Vec<InputState>,
    /// The tasks after it that edit files in place. Their edits follow from its key, and are no change.
    editors: Vec<TaskId>,
    /// The services and groups among its `deps` that have any inputs.
    behind: Vec<TaskId>,
}

impl GroupReads {
    /// For a service or a group whose key has been passed on. `own` are the inputs that went into it.
    pub fn add(&self, graph: &Graph, task: &Task, own: Vec<InputState>) {
        let mut editors = Vec::new();
        if !own.is_empty() {
            editors.extend(graph.tasks.iter().filter(|it| it.edits_files()).map(|it| it.id));
        }
        if !editors.is_empty() {
            let is_downstream = graph.dag.downstream_of(&[task.id]);
            editors.retain(|id| is_downstream[id.index()]);
        }
        let mut all = self.0.write();
        let behind = Vec::from_iter(task.deps.iter().copied().filter(|dep| all.contains_key(dep)));
        if !(own.is_empty() && behind.is_empty()) {
            all.insert(task.id, Arc::new(Reads { own, editors, behind }));
        }
    }

    /// For a task that has executed: the warning, if an input of a service or a group that it needs has changed.
    pub fn change_behind(&self, inputs: &Inputs, task: &Task, since: Moment) -> Option<String> {
        if self.0.read().is_empty() {
            return None;
        }
        let graph = inputs.graph;
        let (mut pending, mut seen) = (task.deps.to_vec(), HashSet::new());
        while let Some(id) = pending.pop() {
            let Some(reads) = self.0.read().get(&id).filter(|_| seen.insert(id)).cloned() else {
                continue;
            };
            let is_edited = |path| {
                reads.editors.iter().any(|&it| graph.task(it).modifies(graph.paths.bytes(path)))
            };
            if let Some(changed) = first_change(inputs, &reads.own, since, is_edited) {
                let (path, owner) = (graph.paths.text(changed.path), &graph.task(id).name);
                return Some(format!(
                    "`{path}`, an input of `{owner}`, changed before `{}` had ended, so that result is not cached",
                    task.name
                ));
            }
            pending.extend(&reads.behind);
        }
        None
    }
}
