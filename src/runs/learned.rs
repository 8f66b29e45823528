//! What builds have learned of a Ninja manifest's edges, and the manifest does not say. It is needed
//! before any result is looked at, so it has a record of its own. In most projects it is empty.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::record::{Record, Version};
use super::workspace::Workspace;
use crate::cache::StoredPath;
use crate::digest::Digest;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Learned {
    pub schema_version: Version,
    /// By edge: the generated files that it reads, though it does not run after their edges.
    pub inputs: BTreeMap<String, Vec<UndeclaredInput>>,
    /// By path: one edge's file that another has changed. Without this the two would take turns at it
    /// in every build.
    pub edits: BTreeMap<String, Edit>,
    /// The edges that must make such a change again, because the file has been made anew.
    pub due: BTreeSet<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct UndeclaredInput {
    pub path: StoredPath,
    /// The edge's depfile has it. Else only its trace does.
    pub listed: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Edit {
    /// Stands for the result whose file it was.
    pub of_result: Digest,
    /// Stands for what the other edges have left there.
    pub left: Digest,
    pub editors: BTreeSet<String>,
}

impl Record for Learned {}

impl Learned {
    /// A nested build shares the build folder's. One that cannot be read is learned again.
    pub fn of_build_folder() -> Self {
        Self::read(&Workspace::current().learned()).ok().flatten().unwrap_or_default()
    }
}
