//! A submission: the record of a job that an executor has been, or is about to be, given. It is
//! durable before the job can exist, and stays until the job's end is on record, so that a run after
//! a crash reattaches to the job.

use hashbrown::HashMap;
use jiff::Timestamp;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::file_stem::FileStem;
use super::id::RunId;
use super::job::{Executor, JobHandle};
use super::markers::read_all;
use super::record::{Record, RecordError, Version};
use super::workspace::Workspace;
use crate::digest::Digest;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Submission {
    pub schema_version: Version,
    pub node_id: String,
    /// The task itself, or an item's batch.
    pub task: String,
    pub key: Digest,
    /// The run that submitted it, or last reattached to it.
    pub run_id: RunId,
    pub timestamp: Timestamp,
    pub executor: Executor,
    pub job: JobHandle,
}

impl Record for Submission {}

/// The submissions that earlier runs left, until this run has dealt with each. While there is none,
/// which is usual, asking takes no lock.
#[derive(Default)]
pub struct Submissions(Option<Mutex<HashMap<FileStem, Submission>>>);

impl Submissions {
    /// A job whose task has its checkpoint is over, and a damaged record names no job.
    pub fn read(workspace: &Workspace) -> Result<Self, RecordError> {
        let all = read_all::<Submission>(&workspace.submissions())?.into_iter();
        let open: HashMap<_, _> = all
            .filter_map(|(stem, submission)| Some((stem, submission.into_intact()?)))
            .filter(|(stem, submission)| !workspace.has_checkpoint(stem, submission.run_id))
            .collect();
        Ok(Self((!open.is_empty()).then(|| open.into())))
    }

    pub fn get(&self, name: &str) -> Option<Submission> {
        self.0.as_ref()?.lock().get(&FileStem::of(name)).cloned()
    }

    /// In memory only.
    pub fn remove(&self, name: &str) {
        if let Some(open) = &self.0 {
            open.lock().remove(&FileStem::of(name));
        }
    }

    /// Sorted by name.
    pub fn all(&self) -> Vec<Submission> {
        let Some(open) = &self.0 else { return Vec::new() };
        let mut all: Vec<_> = open.lock().values().cloned().collect();
        all.sort_by(|a, b| a.node_id.cmp(&b.node_id));
        all
    }
}
