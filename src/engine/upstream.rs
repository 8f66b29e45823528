//! What a finished task passes on to those downstream: its part in their keys, its handoff, and
//! whether their checkpoints and their view of the files still hold.

use std::sync::Arc;

use hashbrown::HashMap;
use parking_lot::{Mutex, RwLock};

use super::observed_sources::{ObservedSources, SourcesPassedOn, own_sources};
use crate::cache::Handoff;
use crate::digest::{Digest, Hasher};
use crate::fingerprint::{Dependencies, Dependency, Inputs, Moment};
use crate::graph::batch::ItemRef;
use crate::graph::{Graph, Task, TaskId, TaskName};
use crate::load::{Links, NamedItem};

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

/// The same in less room: most tasks pass on only their hash.
enum KeptPassedOn {
    Hash(Digest),
    More(Box<PassedOn>),
}

impl KeptPassedOn {
    fn of(passed_on: PassedOn) -> Self {
        match passed_on {
            PassedOn { output_hash, handoff: None, observations: None } => Self::Hash(output_hash),
            more => Self::More(Box::new(more)),
        }
    }

    fn output_hash(&self) -> Digest {
        match self {
            Self::Hash(hash) => *hash,
            Self::More(more) => more.output_hash,
        }
    }

    fn more(&self) -> Option<&PassedOn> {
        if let Self::More(more) = self { Some(more) } else { None }
    }
}

/// What an item passes on to those that wait for it, and not for its whole batch.
#[derive(Clone)]
struct FinishedItem {
    output_hash: Digest,
    handoff: Option<Handoff>,
    /// As in [`FinishedTasks::transitive`].
    transitive: Option<Digest>,
    sources: SourcesPassedOn,
    /// `None` until it is durable.
    upstream: Option<Upstream>,
}

/// What each finished task has passed on.
pub struct FinishedTasks {
    /// By task.
    passed_on: Vec<Mutex<Option<KeptPassedOn>>>,
    /// By task: one digest of the results further upstream through `deps` that its output hash does
    /// not reflect, so that a long chain costs no more than a short. Empty if no task is `transitive`.
    transitive: Vec<Mutex<Option<Digest>>>,
    /// By batch and dependency: the dependency's result without the batch's list of items.
    without_list: RwLock<HashMap<(TaskId, TaskId), Digest>>,
    observed_sources: ObservedSources,
    /// By batch and position, for the batches from whose items an edge may begin.
    items: RwLock<HashMap<TaskId, Vec<Option<Box<FinishedItem>>>>>,
    /// By name: the id of each item's observations. `None` unless a task has `once`, whose origin needs them.
    item_observations: Option<Mutex<HashMap<TaskName, Option<Digest>>>>,
    /// By task or batch: the items that it waits for.
    links: RwLock<HashMap<TaskId, Arc<Links>>>,
}

impl FinishedTasks {
    pub fn new(graph: &Graph) -> Self {
        let has_deps =
            |task: &Task| !task.deps.is_empty() || task.batches_in_item_deps().next().is_some();
        let is_any_transitive =
            graph.tasks.iter().any(|task| has_deps(task) && task.is_transitive());
        let tasks = graph.tasks.iter();
        Self {
            passed_on: tasks.clone().map(|_| Mutex::default()).collect(),
            transitive: tasks.filter(|_| is_any_transitive).map(|_| Mutex::default()).collect(),
            without_list: RwLock::default(),
            observed_sources: ObservedSources::default(),
            items: RwLock::default(),
            item_observations: graph
                .tasks
                .iter()
                .any(|task| task.options.once)
                .then(Mutex::default),
            links: RwLock::default(),
        }
    }

    /// From now on, what each item of the batch passes on is kept. A dry run's is forgotten.
    pub fn begin_items(&self, batch: TaskId, count: usize) {
        self.items.write().insert(batch, vec![None; count]);
        self.observed_sources.take_of_items(batch);
    }

    pub fn set_links(&self, task: TaskId, links: Arc<Links>) {
        self.links.write().insert(task, links);
    }

    /// The items in a task's `deps`. For a batch, those of other batches that its items name.
    pub fn named_items(&self, task: &Task) -> Vec<NamedItem> {
        if task.batches_in_item_deps().next().is_none() {
            return Vec::new();
        }
        let Some(links) = self.links.read().get(&task.id).cloned() else { return Vec::new() };
        if task.batch.is_some() {
            let mut all = Vec::from_iter(
                links.named.iter().flatten().filter(|it| it.item.batch != task.id).cloned(),
            );
            all.sort_unstable_by(|a, b| a.name.cmp(&b.name));
            all.dedup_by_key(|it| it.item);
            return all;
        }
        let position = task.item.as_ref().map_or(0, |item| item.position as usize);
        links.named.get(position).map_or(Vec::new(), |named| named.to_vec())
    }

    /// Those of them that have finished. Only `weaver explain` asks before all have.
    fn finished_items(&self, task: &Task) -> Vec<(TaskName, FinishedItem)> {
        let finished =
            |it: NamedItem| Some((it.name, self.with_item(it.item, FinishedItem::clone)?));
        self.named_items(task).into_iter().filter_map(finished).collect()
    }

    fn with_item<T>(&self, item: ItemRef, read: impl FnOnce(&FinishedItem) -> T) -> Option<T> {
        self.items.read().get(&item.batch)?.get(item.position as usize)?.as_deref().map(read)
    }

    /// For an item that has been added. `upstream` is what it passes on to those that wait for it.
    pub fn mark_durable(&self, item: &Task, upstream: Upstream) {
        if let Some(ItemRef { batch, position }) = item.item_ref()
            && let Some(items) = self.items.write().get_mut(&batch)
            && let Some(finished) = &mut items[position as usize]
        {
            finished.upstream = Some(upstream);
        }
    }

    /// What these items pass on together; `None` unless all are durable.
    pub fn upstream_after(&self, items: &[ItemRef]) -> Option<Upstream> {
        let mut all = Upstream::default();
        for &item in items {
            all.merge(self.with_item(item, |finished| finished.upstream)??);
        }
        Some(all)
    }

    /// All of the task's `deps` have been added before. An item may be added twice.
    pub fn add(&self, task: &Task, passed_on: PassedOn, inputs: &Inputs) {
        if let Some(by_name) = self.item_observations.as_ref().filter(|_| task.item.is_some()) {
            by_name.lock().insert(task.name.clone(), passed_on.observations);
        }
        if task.item_ref().is_some_and(|item| self.with_item(item, |_| ()).is_some()) {
            return;
        }
        let mut own = own_sources(inputs, task, passed_on.observations);
        let batch = inputs.graph.task(task.id).batch.as_deref();
        let has_outputs = !task.outputs.is_empty()
            || batch.is_some_and(|batch| batch.has_outputs() || batch.collect.is_some());
        // A task with no outputs passes on its key, which has its `deps` in it already.
        let passes_key = !has_outputs && task.batch.is_none();
        if let Some(item) = task.item_ref() {
            if let Some(own) = own {
                self.observed_sources.add_item(task, own);
            }
            if self.items.read().contains_key(&item.batch) {
                let finished = FinishedItem {
                    output_hash: passed_on.output_hash,
                    handoff: passed_on.handoff,
                    transitive: self.results_behind(task, passes_key),
                    sources: SourcesPassedOn::of(
                        task,
                        own,
                        has_outputs,
                        &self.sources_of_deps(task),
                    ),
                    upstream: None,
                };
                if let Some(items) = self.items.write().get_mut(&item.batch) {
                    items[item.position as usize] = Some(Box::new(finished));
                }
            }
            return;
        }
        if task.batch.is_some() {
            own = self.observed_sources.take_of_items(task.id).filter(|_| !has_outputs);
        }
        let sources = SourcesPassedOn::of(task, own, has_outputs, &self.sources_of_deps(task));
        self.observed_sources.set(task.id, sources);
        *self.passed_on[task.id.index()].lock() = Some(KeptPassedOn::of(passed_on));
        if let Some(transitive) = self.transitive.get(task.id.index()) {
            *transitive.lock() = self.results_behind(task, passes_key);
        }
    }

    /// One digest of the results upstream through `deps` that a task's output hash does not reflect.
    fn results_behind(&self, task: &Task, passes_key: bool) -> Option<Digest> {
        self.transitive.first()?;
        let tasks = task.deps.iter().map(|&dep| self.of_task(task, dep));
        let mut hidden: Vec<[u8; 32]> = Vec::new();
        for dep in tasks.chain(self.of_items(task).into_iter().map(|(_, dep)| dep)) {
            if !passes_key {
                hidden.push(dep.output_hash.0);
            }
            if !(passes_key && task.is_transitive()) {
                hidden.extend(dep.upstream_hash.map(|further| further.0));
            }
        }
        (!hidden.is_empty()).then(|| Hasher::of("behind").list(hidden.iter()).finish())
    }

    /// One digest of the observed sources that would be in a task's key, had they been declared.
    pub fn sources_behind(&self, task: &Task) -> Option<Digest> {
        SourcesPassedOn::digest(&self.sources_of_deps(task), task.is_transitive())
            .filter(|_| task.options.idempotent)
    }

    fn sources_of_deps(&self, task: &Task) -> Vec<SourcesPassedOn> {
        let mut all = self.observed_sources.of_tasks(&task.deps);
        all.extend(self.finished_items(task).into_iter().map(|(_, item)| item.sources));
        all
    }

    /// The id of the observations of a task's result.
    pub fn observations(&self, task: TaskId) -> Option<Digest> {
        self.passed_on[task.index()].lock().as_ref()?.more()?.observations
    }

    /// The same for an item, in a graph that has a task with `once`.
    pub fn observations_of_item(&self, item: &Task) -> Option<Digest> {
        *self.item_observations.as_ref()?.lock().get(&item.name)?
    }

    pub fn set_without_list(&self, batch: TaskId, dep: TaskId, digest: Digest) {
        self.without_list.write().insert((batch, dep), digest);
    }

    /// `None` if the task has not finished.
    pub fn output_hash(&self, task: TaskId) -> Option<Digest> {
        self.passed_on[task.index()].lock().as_ref().map(KeptPassedOn::output_hash)
    }

    pub fn handoff(&self, task: TaskId) -> Option<Handoff> {
        self.passed_on[task.index()].lock().as_ref()?.more()?.handoff.clone()
    }

    /// Those of the tasks and items in a task's `deps` that have one, each with its name.
    pub fn handoffs(&self, graph: &Graph, task: &Task) -> Vec<(TaskName, Handoff)> {
        let tasks = task.deps.iter().map(|&dep| (graph.task(dep).name.clone(), self.handoff(dep)));
        let items = self.finished_items(task).into_iter().map(|(name, item)| (name, item.handoff));
        tasks.chain(items).filter_map(|(name, handoff)| Some((name, handoff?))).collect()
    }
}

impl Dependencies for FinishedTasks {
    fn of_task(&self, task: &Task, dep: TaskId) -> Dependency {
        let upstream_hash = self.transitive.get(dep.index()).and_then(|hash| *hash.lock());
        if task.item.is_some()
            && let Some(&output_hash) = self.without_list.read().get(&(task.id, dep))
        {
            return Dependency { output_hash, upstream_hash };
        }
        // Only `weaver explain` asks before the dependency has finished, and it ignores that part of the key.
        Dependency { output_hash: self.output_hash(dep).unwrap_or(Digest::ZERO), upstream_hash }
    }

    fn of_items(&self, task: &Task) -> Vec<(TaskName, Dependency)> {
        let dependency = |(name, item): (TaskName, FinishedItem)| {
            (name, Dependency { output_hash: item.output_hash, upstream_hash: item.transitive })
        };
        self.finished_items(task).into_iter().map(dependency).collect()
    }
}
