//! Markers outlive runs and graphs. One kind says that a task was invalidated by hand; the other
//! that a task which must not run twice has been started. A marker counts by its file's name, so
//! damage to its content never makes weaver forget it.

use std::io;
use std::path::Path;

use hashbrown::HashMap;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::file_stem::FileStem;
use super::id::RunId;
use super::record::{Record, RecordError, Version};
use super::workspace::Workspace;
use crate::digest::{Digest, Hasher};
use crate::durable::{self, Commit};

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Invalidation {
    pub schema_version: Version,
    pub node_id: String,
    pub timestamp: Timestamp,
    /// The latest run when it was made. It no longer applies to items that a later run executed.
    pub after: Option<RunId>,
}

impl Record for Invalidation {}

impl Invalidation {
    pub fn new(name: &str, after: Option<RunId>) -> Self {
        Self {
            schema_version: Version,
            node_id: name.to_owned(),
            timestamp: Timestamp::now(),
            after,
        }
    }

    /// Invalidates these tasks and items, durably.
    pub fn write_all(
        workspace: &Workspace,
        names: &[String],
        after: Option<RunId>,
    ) -> io::Result<()> {
        durable::create_dir(&workspace.invalidated())?;
        let mut commit = Commit::default();
        for name in names {
            commit.put(&workspace.invalidation_path(name), &Self::new(name, after).encode())?;
        }
        commit.finish()
    }
}

/// A start record: it is durable before a task that must not run twice starts.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Start {
    pub schema_version: Version,
    pub node_id: String,
    /// The task itself, or an item's batch.
    pub task: String,
    pub timestamp: Timestamp,
    pub run_id: RunId,
    pub lineage: RunId,
    /// The key that it started with, if it has `once`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key: Option<Digest>,
    pub checksum: String,
}

impl Record for Start {
    fn validation_error(&self) -> Option<&'static str> {
        (self.checksum != self.compute_checksum()).then_some("its checksum is wrong")
    }
}

impl Start {
    pub fn new(node_id: &str, task: &str, run_id: RunId, lineage: RunId) -> Self {
        let start = Self {
            schema_version: Version,
            node_id: node_id.to_owned(),
            task: task.to_owned(),
            timestamp: Timestamp::now(),
            run_id,
            lineage,
            key: None,
            checksum: String::new(),
        };
        start.with_key(None)
    }

    pub fn with_key(self, key: Option<Digest>) -> Self {
        let start = Self { key, ..self };
        Self { checksum: start.compute_checksum(), ..start }
    }

    fn compute_checksum(&self) -> String {
        let ids = [self.run_id, self.lineage].map(|id| id.0.to_bytes());
        let mut hasher = Hasher::of("start");
        hasher.field(&self.node_id).field(&self.task).list(ids.iter());
        if let Some(key) = &self.key {
            hasher.digest(key);
        }
        hasher.finish().short()
    }
}

#[derive(Clone, Debug)]
pub enum Marker<T> {
    Intact(T),
    /// Its file is there, and cannot be read.
    Damaged,
}

impl<T> Marker<T> {
    pub fn intact(&self) -> Option<&T> {
        match self {
            Self::Intact(record) => Some(record),
            Self::Damaged => None,
        }
    }

    pub fn into_intact(self) -> Option<T> {
        match self {
            Self::Intact(record) => Some(record),
            Self::Damaged => None,
        }
    }
}

impl Marker<Invalidation> {
    /// Whether it still applies to a task or an item. It does not to an item that has been executed
    /// since, although the marker of its batch stays until all items have been.
    pub fn applies(&self, executed_in: impl FnOnce() -> Option<RunId>) -> bool {
        self.intact().is_none_or(|invalidation| executed_in() <= invalidation.after)
    }
}

/// What a task's start record says. It counts even if the graph now calls the task idempotent.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum StartRecord {
    #[default]
    Absent,
    Damaged,
    /// The run that started the task has no checkpoint of it.
    Unfinished(RunId),
    Finished(RunId),
}

impl StartRecord {
    pub fn read(workspace: &Workspace, marker: &Marker<Start>) -> Self {
        match marker.intact() {
            None => Self::Damaged,
            // `fsck --repair` put it in place of a damaged one.
            Some(start) if start.run_id == RunId::UNKNOWN => Self::Damaged,
            Some(start)
                if workspace.has_checkpoint(&FileStem::of(&start.node_id), start.run_id) =>
            {
                Self::Finished(start.run_id)
            }
            Some(start) => Self::Unfinished(start.run_id),
        }
    }
}

#[derive(Default)]
pub struct Markers {
    pub invalidated: HashMap<FileStem, Marker<Invalidation>>,
    pub started: HashMap<FileStem, Marker<Start>>,
}

impl Markers {
    pub fn read(workspace: &Workspace) -> Result<Self, RecordError> {
        Ok(Self {
            invalidated: read_all(&workspace.invalidated())?,
            started: read_all(&workspace.started())?,
        })
    }

    pub fn invalidation(&self, name: &str) -> Option<&Marker<Invalidation>> {
        if self.invalidated.is_empty() { None } else { self.invalidated.get(&FileStem::of(name)) }
    }

    pub fn start(&self, name: &str) -> Option<&Marker<Start>> {
        if self.started.is_empty() { None } else { self.started.get(&FileStem::of(name)) }
    }

    pub fn intact_starts(&self) -> impl Iterator<Item = &Start> {
        self.started.values().filter_map(Marker::intact)
    }

    /// In memory only.
    pub fn add_invalidation(&mut self, name: &str, after: Option<RunId>) {
        self.invalidated.insert(FileStem::of(name), Marker::Intact(Invalidation::new(name, after)));
    }
}

/// Reads every record in a folder. A damaged one is kept, as [`Marker::Damaged`].
pub(super) fn read_all<T: Record>(
    folder: &Path,
) -> Result<HashMap<FileStem, Marker<T>>, RecordError> {
    let mut markers = HashMap::new();
    for entry in durable::list(folder)? {
        let Some(stem) = FileStem::of_record(&entry.file_name()) else { continue };
        let marker = match T::read(&entry.path()) {
            Ok(None) => continue,
            Ok(Some(record)) => Marker::Intact(record),
            Err(RecordError::Damaged { .. }) => Marker::Damaged,
            Err(error) => return Err(error),
        };
        markers.insert(stem, marker);
    }
    Ok(markers)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_invalidation_applies_until_a_later_run_has_obeyed_it() {
        let run = |number| Some(RunId(ulid::Ulid(number)));
        let marker = Marker::Intact(Invalidation::new("task", run(5)));
        assert!(marker.applies(|| None) && marker.applies(|| run(5)));
        assert!(!marker.applies(|| run(6)));
        assert!(Marker::<Invalidation>::Damaged.applies(|| run(6)));
    }
}
