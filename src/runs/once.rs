//! The record that a task with `once` has succeeded for a key. No collection removes it, nor the
//! result that it names. It counts by its file's name, so damage leaves the task in doubt.

use std::io;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::id::RunId;
use super::markers::{Marker, read_all};
use super::record::{Record, RecordError, Version};
use super::workspace::Workspace;
use crate::digest::{Digest, Hasher};
use crate::fingerprint::Memo;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Success {
    pub schema_version: Version,
    pub node_id: String,
    pub timestamp: Timestamp,
    pub run_id: RunId,
    /// The key, any other for which the success holds, and the task's origin. Each names a copy of
    /// this record.
    pub keys: Vec<Digest>,
    /// The one among them that the task had before its command changed what it `modifies`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub before_edits: Option<Digest>,
    /// Its result in the cache. The fields below stand in for that if it is lost.
    pub entry: Digest,
    pub output_hash: Digest,
    /// The digest of its outputs, exactly as they were.
    pub outputs: Digest,
    /// The fields above cannot stand in for the result, which holds more, such as a handoff.
    pub needs_entry: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub observed: Option<ObservedSources>,
    pub checksum: String,
}

/// The sources that tasks upstream were seen to read, as `origin.rs` writes and compares them.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ObservedSources {
    /// They may be many, so only the copy under this key has them.
    pub key: Digest,
    pub files: String,
}

#[derive(Default)]
pub enum OnceRecord {
    #[default]
    Absent,
    /// The task started with this key in this run, did not succeed, and has had another key since.
    Started(RunId),
    /// The task may have succeeded, and no more is known.
    Damaged,
    Intact(Box<Success>),
}

impl Record for Success {
    fn validation_error(&self) -> Option<&'static str> {
        (self.checksum != self.compute_checksum()).then_some("its checksum is wrong")
    }
}

impl Success {
    pub fn new(name: &str, run_id: RunId, memo: Memo, before_edits: Option<Digest>) -> Self {
        let success = Self {
            schema_version: Version,
            node_id: name.to_owned(),
            timestamp: Timestamp::now(),
            run_id,
            keys: Vec::new(),
            before_edits,
            entry: memo.entry,
            output_hash: memo.output_hash,
            outputs: memo.outputs,
            needs_entry: memo.needs_entry,
            observed: None,
            checksum: String::new(),
        };
        success.with_more_keys([memo.key].into_iter().chain(before_edits))
    }

    /// Adds keys for which the success holds.
    pub fn with_more_keys(mut self, keys: impl IntoIterator<Item = Digest>) -> Self {
        self.keys.extend(keys);
        Self { checksum: self.compute_checksum(), ..self }
    }

    /// What is written under one of its keys.
    pub fn copy_for(&self, key: Digest) -> Self {
        let observed = self.observed.clone().filter(|it| it.key == key);
        Self { observed, ..self.clone() }.with_more_keys([])
    }

    /// A record without keys. It proves no success, only that the task started in that run.
    pub fn started_only(name: &str, run_id: RunId) -> Self {
        let blank = Self::new(name, run_id, Memo::of_hash(Digest::ZERO), None);
        Self { keys: Vec::new(), ..blank }.with_more_keys([])
    }

    /// What a repair puts in place of a damaged record. It names no run, and so reads as damaged.
    pub(super) fn unknown(name: &str) -> Self {
        Self::started_only(name, RunId::UNKNOWN)
    }

    fn compute_checksum(&self) -> String {
        let mut hasher = Hasher::of("once");
        hasher
            .field(&self.node_id)
            .field(self.run_id.0.to_bytes())
            .list(self.keys.iter().map(|key| key.0))
            .list(self.before_edits.iter().map(|key| key.0))
            .list([self.entry, self.output_hash, self.outputs].iter().map(|digest| digest.0))
            .field([u8::from(self.needs_entry)]);
        if let Some(ObservedSources { key, files }) = &self.observed {
            hasher.digest(key).field(files);
        }
        hasher.finish().short()
    }

    /// A memo that stands in for a result that the cache has lost. `None` if the result is needed.
    pub fn memo(&self, key: Digest) -> Option<Memo> {
        let Self { entry, outputs, output_hash, needs_entry, .. } = *self;
        let memo = Memo {
            key,
            entry,
            outputs,
            output_hash,
            millis: 0,
            needs_entry,
            outside_cache: true,
            observations: None,
        };
        (!needs_entry).then_some(memo)
    }

    /// The results that a workspace's records name.
    pub fn entries(workspace: &Workspace) -> io::Result<Vec<Digest>> {
        match read_all::<Self>(&workspace.successes()) {
            Ok(all) => {
                Ok(all.values().filter_map(Marker::intact).map(|success| success.entry).collect())
            }
            Err(RecordError::Io(error)) => Err(error),
            Err(error) => Err(io::Error::other(error)),
        }
    }
}

impl OnceRecord {
    pub fn intact(self) -> Option<Box<Success>> {
        if let Self::Intact(success) = self { Some(success) } else { None }
    }

    /// The run in which the task started or succeeded.
    pub fn run(&self) -> Option<RunId> {
        match self {
            Self::Absent | Self::Damaged => None,
            Self::Started(run) => Some(*run),
            Self::Intact(success) => Some(success.run_id),
        }
    }

    /// A record that cannot be read, for whatever cause, is never taken for an absent one.
    pub fn read(workspace: &Workspace, key: Digest) -> Self {
        match Success::read(&workspace.success_path(key)) {
            Ok(None) => OnceRecord::Absent,
            Ok(Some(success)) if success.keys.contains(&key) => OnceRecord::Intact(success.into()),
            Ok(Some(Success { keys, run_id, .. }))
                if keys.is_empty() && run_id != RunId::UNKNOWN =>
            {
                OnceRecord::Started(run_id)
            }
            Ok(Some(_)) | Err(_) => OnceRecord::Damaged,
        }
    }
}
