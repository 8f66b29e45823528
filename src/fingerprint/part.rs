//! The parts of a key, in readable form. A result stores them, so that a later key can be compared
//! with it part by part. Their names and values are a released format.

use serde::{Deserialize, Serialize};

use crate::digest::Digest;

/// The numbers are hashed, so they never change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum PartKind {
    System = 1,
    Name = 2,
    Item = 3,
    Run = 4,
    Shell = 5,
    Dir = 6,
    Env = 7,
    EnvInput = 8,
    Tool = 9,
    Normalize = 10,
    Output = 11,
    Input = 12,
    /// A glob or a folder. Its value is the digest of its manifest.
    Tree = 13,
    Dependency = 14,
    Platform = 15,
    /// The workspace's path, for a task that is not relocatable.
    Workspace = 16,
    /// The results upstream of a dependency, for a transitive task.
    Upstream = 17,
    Modifies = 18,
    /// What an edge of a manifest has in its response file.
    ResponseFile = 19,
    /// How such an edge tells what it has read.
    Depfile = 20,
    Param = 21,
    Arguments = 22,
    /// One key of a keyed input.
    Key = 23,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Part {
    pub kind: PartKind,
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub name: String,
    pub value: String,
}

impl Part {
    /// The digest in a value of the form `x:DIGEST`.
    pub fn digest(&self) -> Option<Digest> {
        self.value.get(2..)?.parse().ok()
    }
}
