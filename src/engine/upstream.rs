//! What a finished task passes on to those downstream: its part in their keys, its handoff, and
//! whether their checkpoints and their view of the files still hold.

use hashbrown::HashMap;
use parking_lot::{Mutex, RwLock};

use crate::cache::Handoff;
use crate::digest::{Digest, Hasher};
use crate::fingerprint::{Dependency, Inputs, Moment};
use crate::graph::{Graph, Task, TaskId};

/// What has happened upstream of an action in this run.
#[derive(Clone, Copy, Default)]
pub struct Upstream {
    /// When something upstream last wrote to the workspace. An older stat of any file may be stale,
    /// for a task may write more than it declares.
    pub since: Moment,
    /// Something upstream changed, or had to execute.
    pub changed: bool,
}

impl Upstream {
    pub fn merge(&mut self, other: Self) {
        self.since = self.since.max(other.since);
        self.changed |= other.changed;
    }
}

#[derive(Clone)]
pub struct PassedOn {
    pub output_hash: Digest,
    pub handoff: Option<Handoff>,
    /// The id of its result's observations.
    pub observations: Option<Digest>,
}

/// Digests of the sources that tasks with no outputs were seen to read. Such a task passes on its key,
/// which has only what it declares.
struct SourcesPassedOn {
    /// Of the task, and of those upstream with no outputs in between.
    near: Option<Digest>,
    /// Of the task, and all those upstream through `deps`.
    all: Option<Digest>,
}

/// What each finished task has passed on.
pub struct FinishedTasks {
    /// By task.
    passed_on: Vec<Mutex<Option<PassedOn>>>,
    /// By task: one digest of the results further upstream through `deps` that its output hash does
    /// not reflect, so that a long chain costs no more than a short. Empty if no task is `transitive`.
    transitive: Vec<Mutex<Option<Digest>>>,
    /// By batch and dependency: the dependency's result without the batch's list of items.
    without_list: RwLock<HashMap<(TaskId, TaskId), Digest>>,
    /// By task. Empty until one has any.
    observed_sources: RwLock<HashMap<TaskId, SourcesPassedOn>>,
    /// By batch: the sources of its items so far, combined so that their order does not matter.
    sources_of_items: Mutex<HashMap<TaskId, [u8; 32]>>,
}

impl FinishedTasks {
    pub fn new(graph: &Graph) -> Self {
        let is_any_transitive =
            graph.tasks.iter().any(|task| !task.deps.is_empty() && task.is_transitive());
        let tasks = graph.tasks.iter();
        Self {
            passed_on: tasks.clone().map(|_| Mutex::default()).collect(),
            transitive: tasks.filter(|_| is_any_transitive).map(|_| Mutex::default()).collect(),
            without_list: RwLock::default(),
            observed_sources: RwLock::default(),
            sources_of_items: Mutex::default(),
        }
    }

    /// All of the task's `deps` have been added before. An item passes nothing on: its batch does.
    pub fn add(&self, task: &Task, passed_on: PassedOn, inputs: &Inputs) {
        let id = passed_on.observations.filter(|_| task.outputs.is_empty());
        let own_sources = inputs.observations.reads_of(task, id).map(|loaded| {
            let mut hasher = Hasher::of("observed sources");
            for (path, content) in inputs.observations.sources(inputs.graph, &loaded) {
                hasher.field(path).digest(&content);
            }
            hasher.finish()
        });
        self.add_sources(task, own_sources);
        if task.item.is_some() {
            return;
        }
        *self.passed_on[task.id.index()].lock() = Some(passed_on);
        let Some(transitive) = self.transitive.get(task.id.index()) else { return };
        // A task with no outputs passes on its key, which has its `deps` in it already.
        let passes_key = task.outputs.is_empty() && task.batch.is_none();
        let mut hidden: Vec<[u8; 32]> = Vec::new();
        for &dep in &task.deps {
            if !passes_key {
                hidden.push(self.output_hash(dep).0);
            }
            if !(passes_key && task.is_transitive())
                && let Some(further) = self.transitive_hash(dep)
            {
                hidden.push(further.0);
            }
        }
        *transitive.lock() =
            (!hidden.is_empty()).then(|| Hasher::of("behind").list(hidden.iter()).finish());
    }

    fn add_sources(&self, task: &Task, mut own: Option<Digest>) {
        if task.item.is_some() {
            let Some(own) = own else { return };
            let named = Hasher::of("item sources").field(&*task.name).digest(&own).finish();
            let mut by_batch = self.sources_of_items.lock();
            by_batch
                .entry(task.id)
                .or_default()
                .iter_mut()
                .zip(named.0)
                .for_each(|(all, one)| *all ^= one);
            return;
        }
        let mut has_outputs = !task.outputs.is_empty();
        if let Some(batch) = &task.batch {
            has_outputs |= batch.has_outputs() || batch.collect.is_some();
            own =
                self.sources_of_items.lock().remove(&task.id).map(Digest).filter(|_| !has_outputs);
        }
        if own.is_none() && self.observed_sources.read().is_empty() {
            return;
        }
        let with_own = |behind| combine([own, behind].into_iter().flatten());
        let sources = SourcesPassedOn {
            near: with_own(self.sources_of_deps(task, task.is_transitive()))
                .filter(|_| !has_outputs),
            all: with_own(self.sources_of_deps(task, true)),
        };
        self.observed_sources.write().insert(task.id, sources);
    }

    /// One digest of the observed sources that would be in a task's key, had they been declared.
    pub fn sources_behind(&self, task: &Task) -> Option<Digest> {
        self.sources_of_deps(task, task.is_transitive()).filter(|_| task.options.idempotent)
    }

    fn sources_of_deps(&self, task: &Task, is_transitive: bool) -> Option<Digest> {
        task.deps.first()?;
        let by_task = self.observed_sources.read();
        let of_deps = task.deps.iter().filter_map(|dep| by_task.get(dep));
        combine(of_deps.filter_map(|it| if is_transitive { it.all } else { it.near }))
    }

    /// The id of the observations of a task's result.
    pub fn observations(&self, task: TaskId) -> Option<Digest> {
        self.passed_on[task.index()].lock().as_ref()?.observations
    }

    pub fn set_without_list(&self, batch: TaskId, dep: TaskId, digest: Digest) {
        self.without_list.write().insert((batch, dep), digest);
    }

    /// Only `weaver explain` asks of a task that has not finished, and it ignores that part of the key.
    pub fn output_hash(&self, task: TaskId) -> Digest {
        self.passed_on[task.index()].lock().as_ref().map_or(Digest::ZERO, |it| it.output_hash)
    }

    pub fn handoff(&self, task: TaskId) -> Option<Handoff> {
        self.passed_on[task.index()].lock().as_ref()?.handoff.clone()
    }

    /// What a task's key takes from one of its `deps`.
    pub fn dependency(&self, task: &Task, dep: TaskId) -> Dependency {
        let upstream_hash = self.transitive_hash(dep);
        if task.item.is_some()
            && let Some(&output_hash) = self.without_list.read().get(&(task.id, dep))
        {
            return Dependency { output_hash, upstream_hash };
        }
        Dependency { output_hash: self.output_hash(dep), upstream_hash }
    }

    fn transitive_hash(&self, task: TaskId) -> Option<Digest> {
        *self.transitive.get(task.index())?.lock()
    }
}

/// `None` if there are none.
fn combine(digests: impl Iterator<Item = Digest>) -> Option<Digest> {
    digests.reduce(|all, next| Hasher::of("sources").digest(&all).digest(&next).finish())
}
