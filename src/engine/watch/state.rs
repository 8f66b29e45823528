//! What `weaver watch` and one of its runs tell each other.

use std::collections::BTreeSet;
use std::sync::Arc;

use hashbrown::HashMap;
use parking_lot::Mutex;

use crate::digest::Digest;
use crate::fingerprint::{Baseline, Loaded};
use crate::graph::{PathId, TaskName};
use crate::load::Consulted;

pub struct Watch {
    /// Else it begins a lineage, so that a day of failures does not make one of a thousand runs.
    pub may_resume: bool,
    /// The words that name the tasks which may execute although they are not idempotent.
    pub asked_for: BTreeSet<String>,
    /// Called when the run is prepared, before it has a record. It waits until the files have been
    /// quiet for long enough, and returns `false` if they have changed again, which cancels the run.
    pub settle: Box<dyn Fn() -> bool + Send + Sync>,
    /// Only a change to the graph ends the wait for a service, which may itself be changing the sources.
    pub is_patient: bool,
    /// What the run's graph was made from.
    pub consulted: Arc<Consulted>,
    pub noted: Mutex<Noted>,
    /// Set by a run that got as far as scanning its sources.
    pub aftermath: Mutex<Option<Aftermath>>,
}

/// What only the attempts know.
#[derive(Default)]
pub struct Noted {
    /// When a command last ended, or a service got ready, on the file system's clock.
    pub last_command_at: i64,
    /// An input has changed while its task ran.
    pub has_unstable_result: bool,
    /// Those of them that were observed.
    pub changed_paths: Vec<PathId>,
    /// A file whose change has ended the wait for a service.
    pub abandoned_for: Option<String>,
    /// By task or item: the key under which it failed, if it had one.
    pub failed_keys: HashMap<TaskName, Digest>,
    /// By task or item: what a command that failed was seen to read.
    pub failed_reads: HashMap<TaskName, Arc<Loaded>>,
}

pub struct Aftermath {
    pub baseline: Baseline,
    /// What has changed during the run, if that leaves a task out of date.
    pub changes: Vec<Change>,
    /// The tasks, batches and services of which a command was started.
    pub started: BTreeSet<TaskName>,
    /// The tasks and batches that are not idempotent: those that have had their turn, and those that
    /// have been left.
    pub dealt_with: Vec<TaskName>,
    pub held_back: Vec<TaskName>,
    /// A change has ended the wait for a service, so a further run is needed whoever made it.
    pub has_abandoned_service: bool,
    /// The id of each result that the run has made.
    pub results: Vec<(TaskName, Digest)>,
}

pub struct Change {
    pub path: String,
    pub kind: ChangeKind,
}

#[derive(Clone, Copy, PartialEq)]
pub enum ChangeKind {
    /// It came when no command was running any more, so no task has made it.
    AfterCommands,
    /// The file was written, and has the content that it had before.
    Rewrite,
    Other,
}
