//! The sources that tasks with no outputs were seen to read. Such a task passes on its key, which has only
//! what it declares, so these go downstream beside it.

use std::sync::atomic::{AtomicBool, Ordering};

use hashbrown::HashMap;
use parking_lot::{Mutex, RwLock};

use crate::digest::{Digest, Hasher};
use crate::fingerprint::Inputs;
use crate::graph::{Task, TaskId};

#[derive(Clone, Copy, Default)]
pub struct SourcesPassedOn {
    /// Of the task, and of those upstream with no outputs in between.
    near: Option<Digest>,
    /// Of the task, and all those upstream through `deps`.
    all: Option<Digest>,
}

impl SourcesPassedOn {
    /// `of_deps` is what each task and item in the task's `deps` has passed on.
    pub fn of(task: &Task, own: Option<Digest>, has_outputs: bool, of_deps: &[Self]) -> Self {
        let with_own = |behind| combine([own, behind].into_iter().flatten());
        Self {
            near: with_own(Self::digest(of_deps, task.is_transitive())).filter(|_| !has_outputs),
            all: with_own(Self::digest(of_deps, true)),
        }
    }

    /// `None` if they have no sources that count.
    pub fn digest(of_deps: &[Self], is_transitive: bool) -> Option<Digest> {
        combine(of_deps.iter().filter_map(|it| if is_transitive { it.all } else { it.near }))
    }
}

#[derive(Default)]
pub struct ObservedSources {
    by_task: RwLock<HashMap<TaskId, SourcesPassedOn>>,
    /// Until a task has any, the lock above, which all cores would take for each task, is left alone.
    has_any: AtomicBool,
    /// By batch: the sources of its items so far, combined so that their order does not matter.
    of_items: Mutex<HashMap<TaskId, [u8; 32]>>,
}

impl ObservedSources {
    pub fn set(&self, task: TaskId, sources: SourcesPassedOn) {
        if sources.all.is_some() {
            self.by_task.write().insert(task, sources);
            self.has_any.store(true, Ordering::Release);
        } else if self.has_any.load(Ordering::Acquire) {
            self.by_task.write().remove(&task);
        }
    }

    /// What these tasks have passed on, if anything.
    pub fn of_tasks(&self, tasks: &[TaskId]) -> Vec<SourcesPassedOn> {
        if !self.has_any.load(Ordering::Acquire) {
            return Vec::new();
        }
        let by_task = self.by_task.read();
        tasks.iter().filter_map(|task| by_task.get(task).copied()).collect()
    }

    pub fn add_item(&self, item: &Task, own: Digest) {
        let named = Hasher::of("item sources").field(&*item.name).digest(&own).finish();
        let mut by_batch = self.of_items.lock();
        for (all, one) in by_batch.entry(item.id).or_default().iter_mut().zip(named.0) {
            *all ^= one;
        }
    }

    /// Those of the items that have been added since the last call.
    pub fn take_of_items(&self, batch: TaskId) -> Option<Digest> {
        self.of_items.lock().remove(&batch).map(Digest)
    }
}

/// The digest of the sources among a result's observations, if its task has no outputs.
pub fn own_sources(inputs: &Inputs, task: &Task, observations: Option<Digest>) -> Option<Digest> {
    let loaded =
        inputs.observations.reads_of(task, observations.filter(|_| task.outputs.is_empty()))?;
    let mut hasher = Hasher::of("observed sources");
    for (path, content) in inputs.observations.sources(inputs.graph, &loaded) {
        hasher.field(path).digest(&content);
    }
    Some(hasher.finish())
}

fn combine(digests: impl Iterator<Item = Digest>) -> Option<Digest> {
    digests.reduce(|all, next| Hasher::of("sources").digest(&all).digest(&next).finish())
}
