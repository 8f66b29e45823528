//! All that the threads of a run, or a dry run, share: the graph, the request, what is known of the
//! files, and what earlier runs left. Nothing here writes to disk.

use std::iter::once_with;
use std::sync::Arc;

use hashbrown::HashMap;
use parking_lot::Mutex;

use super::demand::Demand;
use super::group_reads::GroupReads;
use super::journal::mirror::Mirror;
use super::ninja::state::NinjaState;
use super::request::Request;
use super::upstream::{FinishedTasks, PassedOn};
use crate::cache::{self, Cache, Entry, Produced, StoredEntry};
use crate::digest::Digest;
use crate::fingerprint::{Inputs, Memo, Memos, Moment};
use crate::graph::{Graph, ServiceNeeds, Task, TaskId};
use crate::load::Expansion;
use crate::remote::RemoteCache;
use crate::runs::{EarlierRecords, History, Origin, Run, RunDir, RunId, Subject, Workspace};
use crate::tracer::Tracers;

pub struct Context<'g> {
    pub graph: &'g Graph,
    pub request: &'g Request,
    pub run: Run,
    pub history: &'g History,
    pub cache: &'g Cache,
    pub remote_cache: Option<&'g RemoteCache>,
    pub inputs: Inputs<'g>,
    pub(super) mirror: Mirror<'g>,
    pub(super) memos: Memos,
    pub(super) records: EarlierRecords<'g>,
    pub(super) demand: Demand,
    pub(super) service_needs: ServiceNeeds,
    pub(super) finished: FinishedTasks,
    pub(super) group_reads: GroupReads,
    /// A batch's earlier list stays when it is expanded again, because its items are borrowed.
    pub(super) item_lists: boxcar::Vec<ItemList>,
    /// By task with `once`: the origin of all that it needs, which the items of a batch share.
    pub(super) upstream_origins: Mutex<HashMap<TaskId, Option<Origin>>>,
    /// The tasks with `once` whose success holds although what they edited is as before in this
    /// workspace, each with the run of that success.
    pub(super) missing_edits: Mutex<HashMap<TaskId, RunId>>,
    pub(super) tracers: Tracers,
    pub(super) ninja: NinjaState,
    /// The tasks and batches that this run has found unable to run under a tracer, each with why.
    pub(super) obstacles: Mutex<HashMap<TaskId, String>>,
}

pub(super) struct ItemList {
    pub batch: TaskId,
    pub as_of: Moment,
    pub expansion: Expansion,
}

impl<'g> Context<'g> {
    pub fn workspace(&self) -> &'g Workspace {
        &self.history.workspace
    }

    pub(super) fn run_dir(&self) -> RunDir {
        self.workspace().run(self.run.run_id)
    }

    /// The name that the graph declares: the task's own, or that of an item's batch.
    pub(super) fn declared_name(&self, task: &Task) -> &'g Arc<str> {
        &self.graph.task(task.id).name
    }

    /// How an event names a task or an item.
    pub(super) fn subject(&self, task: &Task, key: Option<Digest>) -> Subject {
        let declared = self.declared_name(task).clone();
        if task.item.is_none() {
            return Subject { task: declared, item: None, item_id: None };
        }
        Subject {
            task: declared,
            item: Some(task.name.clone()),
            item_id: key.map(|key| format!("{key:.16}")),
        }
    }

    /// Whether it is an item whose standard output goes to a collect file.
    pub(super) fn is_collected(&self, task: &Task) -> bool {
        self.graph.task(task.id).collect().is_some()
    }

    /// The task's latest successful result that the cache still has.
    pub fn last_success(&self, task: &Task) -> Option<Box<StoredEntry>> {
        self.recent_results(task).next()
    }

    /// Those of its checkpoint in this lineage, of its memo and of its last checkpoint in any run. They differ if
    /// a run with other targets has come in between.
    pub(super) fn recent_results(&self, task: &Task) -> impl Iterator<Item = Box<StoredEntry>> {
        let ids = once_with(|| self.records.checkpoint(task)?.entry())
            .chain(once_with(|| self.memos.get(&task.name).map(|memo| memo.entry)))
            .chain(once_with(|| self.history.last_checkpoint(&task.name)?.entry()));
        ids.filter_map(|id| self.cache.lookup(id?).hit())
    }

    /// Whether a file is as its result has it.
    pub(super) fn is_on_disk(&self, file: &Produced, since: Moment) -> bool {
        let state = self.inputs.files.hash(self.graph.paths.intern(&file.path.0), since);
        state.is_ok_and(|state| state.identity() == file.content.identity())
    }

    /// Whether any run here may use a memo's result for its key, and not one lineage only.
    pub(super) fn is_cached(&self, memo: &Memo) -> bool {
        cache::is_filed_under_key(memo.entry, memo.key, memo.observations, Some(&self.inputs.root))
    }

    /// For a watch, which takes no later change for a task's own.
    pub(super) fn note_end_of_command(&self) {
        if let Some(watch) = &self.request.watch {
            watch.noted.lock().last_command_at = self.inputs.files.clock.after_all_writes();
        }
    }

    /// Makes what a task has passed on known to those downstream.
    pub(super) fn pass_on(&self, task: &Task, passed_on: PassedOn) {
        self.finished.add(task, passed_on, &self.inputs);
    }

    /// Lets the readers of a result's outputs see them with its `normalize` rules applied.
    pub(super) fn publish_masks(&self, entry: &Entry) {
        for (path, exact, masked) in entry.masks() {
            self.inputs.mask(self.graph.paths.intern(path), exact, masked);
        }
    }
}
