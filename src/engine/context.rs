//! All that the threads of a run share: the graph, what is known of its files, and what earlier
//! runs left.

use std::io;
use std::sync::Arc;

use hashbrown::HashSet;
use parking_lot::Mutex;

use super::Request;
use super::batch::{Leftovers, Listers};
use super::once::OnceEditors;
use super::origin::Origins;
use super::transitive::Behind;
use crate::cache::{Cache, Entry, Handoff, Harvest, OutputError};
use crate::digest::{Digest, Hasher};
use crate::fingerprint::{Dependency, Fingerprint, InputError, Inputs, KeySchema, Memos, Moment};
use crate::graph::batch::Expansion;
use crate::graph::{Graph, Task, TaskId};
use crate::remote::Remote;
use crate::runs::*;

pub struct Context<'g> {
    pub graph: &'g Graph,
    pub request: &'g Request,
    pub cache: &'g Cache,
    pub history: &'g History,
    pub remote: &'g Remote,
    pub inputs: Inputs<'g>,
    pub memos: Memos,
    pub run: Run,
    /// Those of the lineage that is resumed.
    pub checkpoints: Checkpoints,
    pub markers: Markers,
    pub submissions: Submissions,
    /// By task.
    pub(super) passed: Vec<Mutex<Passed>>,
    pub(super) behind: Behind,
    pub(super) listers: Listers,
    pub(super) origins: Origins,
    pub(super) once_editors: OnceEditors,
    /// If the lineage began with `--mode clean`: the tasks and items that have started in it.
    pub(super) started_since_clean: Option<HashSet<Arc<str>>>,
    /// The runs, among those whose checkpoints it has, that made their keys under schema 1.
    pub(super) runs_of_first_schema: Vec<RunId>,
    /// With the moment as of which each was made. An earlier one stays, because it is borrowed.
    pub(super) expansions: boxcar::Vec<(TaskId, Moment, Expansion)>,
}

/// What a finished task passes to its dependents.
#[derive(Clone)]
pub struct Passed {
    pub output_hash: Digest,
    pub handoff: Option<Handoff>,
}

/// What a task has to know of all that it depends on.
#[derive(Clone, Copy, Default)]
pub struct Upstream {
    /// When something upstream last wrote to the workspace. An older look at a file may be stale,
    /// for a task may write more than it declares.
    pub since: Moment,
    /// An invalidation marker lies upstream.
    pub marked: bool,
}

impl Upstream {
    pub fn merge(&mut self, other: Self) {
        *self = Self { since: self.since.max(other.since), marked: self.marked || other.marked };
    }
}

impl<'g> Context<'g> {
    pub fn workspace(&self) -> &'g Workspace {
        &self.history.workspace
    }

    pub fn dir(&self) -> RunDir {
        self.workspace().run(self.run.run_id)
    }

    /// Under a run key, makes these records durable on the remote as they are now.
    pub(super) fn mirror(&self, records: &[std::path::PathBuf]) -> io::Result<()> {
        self.remote.claim.as_ref().map_or(Ok(()), |claim| claim.mirror(records))
    }

    /// Another machine has none of this one's outputs, so there even a task that is up to date needs
    /// its result and a checkpoint.
    pub(super) fn checkpoints_all(&self) -> bool {
        self.remote.claim.is_some()
    }

    pub(super) fn pass(&self, task: TaskId, passed: Passed) {
        *self.passed[task.index()].lock() = passed;
        self.behind
            .record(self.graph.task(task), |dep| self.passed[dep.index()].lock().output_hash);
    }

    pub(super) fn passed(&self, task: TaskId) -> Passed {
        self.passed[task.index()].lock().clone()
    }

    /// Lets the readers of a result's outputs see them with its `normalize` rules applied.
    pub(super) fn publish_masks(&self, entry: &Entry) {
        for (path, exact, masked) in entry.masks() {
            self.inputs.mask(self.graph.paths.intern(path), exact, masked);
        }
    }

    /// What a task's key takes from one of its `deps`.
    fn result_of(&self, dep: TaskId, task: &Task) -> Dependency {
        let whole = || self.passed[dep.index()].lock().output_hash;
        let output_hash = self.listers.seen_by(task, dep).unwrap_or_else(whole);
        Dependency { output_hash, behind: self.behind.of(dep) }
    }

    pub(super) fn key(&self, task: &Task, since: Moment) -> Result<Digest, Failure> {
        self.key_under(self.key_schema_for(task, since), task, since)
    }

    pub(super) fn key_under(
        &self,
        schema: KeySchema,
        task: &Task,
        since: Moment,
    ) -> Result<Digest, Failure> {
        Ok(self.inputs.key(task, |dep| self.result_of(dep, task), schema, since)?)
    }

    pub fn fingerprint(&self, task: &Task, since: Moment) -> Result<Fingerprint, Failure> {
        let schema = self.key_schema_for(task, since);
        Ok(self.inputs.fingerprint(task, |dep| self.result_of(dep, task), schema, since)?)
    }

    /// A new result of this run, still empty.
    pub(super) fn harvest(&self, task: &Task, key: Digest) -> io::Result<Harvest<'g>> {
        Harvest::new(self.cache, task, self.entry_id(task, key), key, self.run.run_id.0)
    }

    /// Where a new result is filed. One that a fresh run may not use belongs to its lineage, so
    /// that no other run or workspace can find it or replace it.
    pub(super) fn entry_id(&self, task: &Task, key: Digest) -> Digest {
        match task.cacheable {
            true => key,
            false => {
                Hasher::of("lineage").digest(&key).field(self.run.lineage.0.to_bytes()).finish()
            }
        }
    }

    /// The name of the task itself, or of an item's batch.
    pub(super) fn family(&self, task: &Task) -> &'g Arc<str> {
        &self.graph.task(task.id).name
    }

    pub(super) fn subject(&self, task: &Task, key: Option<Digest>) -> Subject {
        let item = task.item.as_ref().map(|_| task.name.clone());
        let item_id = key.filter(|_| item.is_some()).map(|key| format!("{key:.16}"));
        Subject { task: self.family(task).clone(), item, item_id }
    }

    pub(super) fn collects(&self, task: &Task) -> bool {
        self.graph.task(task.id).batch.as_ref().is_some_and(|batch| batch.collect.is_some())
    }

    /// The items of a batch, as of `since` or later.
    pub fn expand(&self, task: &Task, since: Moment) -> Result<&Expansion, Failure> {
        let known = self
            .expansions
            .iter()
            .map(|(_, known)| known)
            .filter(|(id, at, _)| *id == task.id && *at >= since);
        if let Some((.., expansion)) = known.last() {
            return Ok(expansion);
        }
        let matches =
            |tree: &_| self.inputs.matches(tree, since).map_err(|error| error.to_string());
        let leftovers = Leftovers::of(self, task);
        let expand = |batch| self.graph.expand(task, batch, matches, |path| leftovers.holds(path));
        let expansion = task.batch.as_deref().map_or(Ok(Expansion::default()), expand);
        let expansion = expansion.map_err(|cause| Failure::new(ErrorCode::BadItems, cause))?;
        Ok(&self.expansions[self.expansions.push((task.id, since, expansion))].2)
    }

    pub(super) fn in_shard(&self, item: &Task) -> bool {
        self.request
            .shard
            .zip(item.item.as_ref())
            .is_none_or(|(shard, item)| shard.holds(item.identity()))
    }
}

/// Trouble with a task's own files fails the task. Any other error is the system's.
pub(super) fn file_failure(error: io::Error) -> Failure {
    use io::ErrorKind::*;
    match error.kind() {
        NotFound | PermissionDenied | NotADirectory | IsADirectory | AlreadyExists
        | InvalidFilename | InvalidInput | DirectoryNotEmpty | ResourceBusy => {
            Failure::new(ErrorCode::BadFile, error.to_string())
        }
        _ => error.into(),
    }
}

impl From<InputError> for Failure {
    fn from(error: InputError) -> Self {
        match error {
            InputError::Io(error) => file_failure(error),
            InputError::Unordered { .. }
            | InputError::UnorderedFolder { .. }
            | InputError::BadEnvFile(_) => Self::new(ErrorCode::BadFile, error.to_string()),
            missing => Self::new(ErrorCode::MissingInput, missing.to_string()),
        }
    }
}

impl From<OutputError> for Failure {
    fn from(error: OutputError) -> Self {
        match error {
            OutputError::Io(error) => file_failure(error),
            OutputError::Missing(_) => Self::new(ErrorCode::MissingOutput, error.to_string()),
            _ => Self::new(ErrorCode::BadFile, error.to_string()),
        }
    }
}
