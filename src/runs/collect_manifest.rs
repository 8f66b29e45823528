//! `<collect>.manifest.json`: which batch a collect file belongs to, and how far it has got. It is
//! rewritten only if more than its times would change.

use std::io;
use std::path::Path;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::collect_line::ItemId;
use super::record::{Record, RecordError, Version};
use crate::cache;
use crate::durable::{self, Staged};
use crate::graph::{Graph, Task};

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct CollectManifest {
    schema_version: Version,
    /// The digest of the batch's declaration.
    run_hash: String,
    created_at: Timestamp,
    updated_at: Timestamp,
    completed_count: usize,
    failed_count: usize,
    completed_ids_sample: Vec<String>,
}

impl Record for CollectManifest {}

impl CollectManifest {
    pub fn new(graph: &Graph, batch: &Task, completed: &[ItemId], failed_count: usize) -> Self {
        let now = Timestamp::now();
        Self {
            schema_version: Version,
            run_hash: graph.task_hash(batch).to_string(),
            created_at: now,
            updated_at: now,
            completed_count: completed.len(),
            failed_count,
            completed_ids_sample: completed.iter().take(10).map(ItemId::to_string).collect(),
        }
    }

    /// A warning, if the task's collect file was written for another declaration of the batch.
    pub fn mismatch(graph: &Graph, task: &Task) -> Option<String> {
        let collect = task.collect()?;
        let manifest = Self::read(graph.paths.path(collect.manifest)).ok()??;
        if manifest.run_hash == graph.task_hash(task).to_string()
            || !graph.paths.path(collect.file).exists()
        {
            return None;
        }
        let file = graph.paths.text(collect.file);
        let name = &task.name;
        Some(format!(
            "{file} has another run_hash: `{name}` has changed since; only lines whose ids still match count as done"
        ))
    }

    /// Whether the file says the same, but for its times.
    pub fn matches_file(&self, path: &Path) -> bool {
        matches!(Self::read(path), Ok(Some(old)) if self.equals_but_for_times(&old))
    }

    fn equals_but_for_times(&self, old: &Self) -> bool {
        *old == Self { created_at: old.created_at, updated_at: old.updated_at, ..self.clone() }
    }

    /// Returns whether the file had to be written. One that is damaged goes to `displaced`.
    pub fn write(mut self, path: &Path, displaced: &Path, scratch: &Path) -> io::Result<bool> {
        match Self::read(path) {
            Ok(Some(old)) if self.equals_but_for_times(&old) => return Ok(false),
            Ok(Some(old)) if old.run_hash == self.run_hash => self.created_at = old.created_at,
            Ok(_) => {}
            Err(RecordError::Io(error)) => return Err(error),
            Err(newer @ RecordError::Newer { .. }) => return Err(io::Error::other(newer)),
            Err(RecordError::Damaged { .. }) => cache::displace_copy(path, displaced)?,
        }
        let mut staged = Staged::for_target(path, scratch)?;
        staged.write(&self.encode())?;
        durable::place(staged, path)?;
        Ok(true)
    }
}
