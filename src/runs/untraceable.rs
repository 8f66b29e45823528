//! The record that a task's command cannot run under a tracer, which spares it a false start in every
//! later run. One that is lost or damaged costs only that.

use serde::{Deserialize, Serialize};

use super::record::{Record, Version};
use super::workspace::Workspace;
use crate::digest::Digest;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Untraceable {
    pub schema_version: Version,
    /// The task itself, or an item's batch.
    pub node_id: String,
    /// The record holds only while the graph says the same of the task.
    pub task_hash: Digest,
    pub reason: String,
}

impl Record for Untraceable {}

impl Untraceable {
    pub fn of(workspace: &Workspace, name: &str) -> Option<Self> {
        Self::read(&workspace.untraceable_path(name)).ok()?
    }
}
