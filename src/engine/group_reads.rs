//! The inputs of services and groups. They reach a dependent's key through `deps`, so one that changes while
//! that dependent runs keeps its result out of the cache, as an input of its own does.

use hashbrown::HashMap;
use parking_lot::RwLock;

use crate::fingerprint::InputState;
use crate::graph::{Task, TaskId};

#[derive(Default)]
pub struct GroupReads(RwLock<HashMap<TaskId, Reads>>);

struct Reads {
    own: Vec<InputState>,
    /// The services and groups among its `deps` that have any.
    behind: Vec<TaskId>,
}

impl GroupReads {
    /// For a service or a group whose key has been passed on. `own` are the inputs that went into it.
    pub fn add(&self, task: &Task, own: Vec<InputState>) {
        let mut all = self.0.write();
        let behind = Vec::from_iter(task.deps.iter().copied().filter(|dep| all.contains_key(dep)));
        if !(own.is_empty() && behind.is_empty()) {
            all.insert(task.id, Reads { own, behind });
        }
    }

    /// Those of the services and groups in a task's `deps`, and of any such in theirs.
    pub fn behind(&self, task: &Task) -> Vec<InputState> {
        let all = self.0.read();
        if all.is_empty() {
            return Vec::new();
        }
        let (mut pending, mut seen) = (task.deps.to_vec(), hashbrown::HashSet::new());
        let mut states = Vec::new();
        while let Some(id) = pending.pop() {
            if let Some(reads) = all.get(&id)
                && seen.insert(id)
            {
                states.extend(reads.own.iter().cloned());
                pending.extend(&reads.behind);
            }
        }
        states
    }
}
