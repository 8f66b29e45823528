//! What a run may be asked for.

use super::paths::PathId;
use super::task_id::TaskId;

#[derive(Clone, Debug, PartialEq)]
pub enum Target {
    Task(TaskId),
    /// An item by its name, or all those with the values in it, as in `train[seed=1]`.
    Items {
        batch: TaskId,
        name: String,
    },
    /// The item that writes a path, if there is one. Only its batch's list can tell.
    Output {
        batch: TaskId,
        path: PathId,
    },
}

impl Target {
    /// The task, or the batch.
    pub fn task(&self) -> TaskId {
        match *self {
            Self::Task(task)
            | Self::Items { batch: task, .. }
            | Self::Output { batch: task, .. } => task,
        }
    }
}
