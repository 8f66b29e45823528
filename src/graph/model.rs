//! The graph and its queries. One that `load` has returned is valid: its names are unique, its
//! outputs are disjoint and it has no cycle.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use hashbrown::HashMap;

use super::batch::Value;
use super::dag::Dag;
use super::glob::Reach;
use super::hash;
use super::nearest::nearest;
use super::ninja::NinjaGraph;
use super::options::Pool;
use super::owners::{ItemOverlap, OtherWriter, Owners};
use super::paths::{PathId, Paths, below, normalize};
use super::target::Target;
use super::task::{Task, TaskKind};
use super::task_id::{TaskId, TaskName};
use super::units::Size;
use crate::digest::{Digest, Hasher};
use crate::git::Git;

pub struct Graph {
    /// The graph file, relative to the workspace if it lies inside it.
    pub file: String,
    /// In the order of their declaration.
    pub tasks: Vec<Task>,
    pub paths: Paths,
    pub dag: Dag,
    pub pools: Vec<Pool>,
    pub retention: Retention,
    /// The symlinks through which outputs may leave the workspace.
    pub external_dirs: Vec<PathId>,
    /// Caches git's answers, so that the edges of a `{ git }` input and its files agree.
    pub git: Git,
    /// The workspace's absolute path; empty if that is not UTF-8.
    pub root: String,
    /// The targets of a run that names none. `None` is every task.
    pub default_targets: Option<Vec<Target>>,
    /// With what `--set` has replaced. `None` if the graph has no `params`.
    pub params: Option<Value>,
    /// Whether it is made from more than one file.
    pub has_includes: bool,
    /// What [`Self::hash`] returns, once that has been computed.
    pub known_hash: OnceLock<Digest>,
    pub ids_by_name: HashMap<TaskName, TaskId>,
    pub owners: Owners,
    /// Set if the graph is a Ninja manifest's. Its outputs may then overlap, and it may have a cycle
    /// that its targets do not need.
    pub ninja: Option<NinjaGraph>,
}

/// How much history weaver keeps.
#[derive(Clone, Copy, Debug)]
pub struct Retention {
    pub max_size: Size,
    pub keep_runs: usize,
    pub keep_displaced: Duration,
}

impl Default for Retention {
    fn default() -> Self {
        let keep_displaced = Duration::from_secs(30 * 24 * 3600);
        Self { max_size: Size(10 << 30), keep_runs: 50, keep_displaced }
    }
}

#[derive(Debug, thiserror::Error)]
#[error("there is no task `{name}` in {file}")]
pub struct UnknownTask {
    pub name: String,
    pub file: String,
    pub nearest: Option<String>,
}

impl Graph {
    pub fn task(&self, id: TaskId) -> &Task {
        &self.tasks[id.index()]
    }

    pub fn ids(&self) -> impl Iterator<Item = TaskId> + use<> {
        (0..self.tasks.len()).map(TaskId::new)
    }

    pub fn lookup(&self, name: &str) -> Option<TaskId> {
        self.ids_by_name.get(name).copied()
    }

    /// The batch whose item this name would be. A batch's own name may have brackets too.
    pub fn batch_of(&self, item: &str) -> Option<&Task> {
        let named = item.rmatch_indices('[').filter_map(|(at, _)| self.lookup(&item[..at]));
        named.map(|id| self.task(id)).find(|task| task.kind() == TaskKind::Batch)
    }

    /// The task with this name, or the batch whose item it would be.
    pub fn task_or_batch(&self, name: &str) -> Option<&Task> {
        self.lookup(name).map(|id| self.task(id)).or_else(|| self.batch_of(name))
    }

    /// Like [`Self::lookup`], with an error that suggests the nearest name. An edge of a manifest is found
    /// by any of its outputs.
    pub fn find(&self, name: &str) -> Result<TaskId, UnknownTask> {
        if let Some(id) = self.lookup(name) {
            return Ok(id);
        }
        if let Some(id) = self
            .ninja
            .as_ref()
            .and_then(|_| self.named_producer(self.paths.intern(&*normalize(name))))
        {
            return Ok(id);
        }
        Err(self.unknown_task(name))
    }

    pub fn unknown_task(&self, name: &str) -> UnknownTask {
        let names = || self.tasks.iter().map(|task| &*task.name);
        let batch = self.batch_of(name).map(|batch| &*batch.name);
        let suffix = format!(":{name}");
        let pattern = format!("*{suffix}");
        let included = || match Vec::from_iter(names().filter(|it| it.ends_with(&suffix)))[..] {
            [] => None,
            [only] => Some(only),
            _ => Some(&*pattern),
        };
        let like = batch.or_else(included).or_else(|| nearest(name, names()));
        UnknownTask {
            name: name.to_owned(),
            file: self.file.clone(),
            nearest: like.map(str::to_owned),
        }
    }

    /// The entries of a task's `deps`, or of those of an item's batch.
    pub fn written_deps(&self, task: &Task) -> Vec<String> {
        let declared = self.task(task.id);
        let tasks = declared.deps.iter().map(|&dep| self.task(dep).name.to_string());
        let items = declared.item_deps.iter().map(|it| it.text(&self.task(it.batch).name));
        let templates = declared.batch.iter().flat_map(|batch| &batch.item_deps);
        tasks.chain(items).chain(templates.map(|it| it.text.clone())).collect()
    }

    /// Gives a task that has `args` these words in their place.
    pub fn replace_arguments(&mut self, task: TaskId, words: Vec<String>) {
        if let Some(args) = &mut Arc::make_mut(&mut self.tasks[task.index()].options).args {
            args.given = Some(words);
        }
    }

    /// The task that declares exactly this path, or a glob that matches it, as an output.
    /// Of the batch `expanded`, only the outputs that its items really have count.
    pub fn producer(&self, path: PathId, expanded: Option<TaskId>) -> Option<TaskId> {
        self.owners.producer(&self.paths, path, expanded)
    }

    /// The task that names exactly this path as an output.
    pub fn named_producer(&self, path: PathId) -> Option<TaskId> {
        self.owners.named(path)
    }

    /// The task whose output the path is, or lies inside.
    pub fn owner(&self, path: PathId, expanded: Option<TaskId>) -> Option<TaskId> {
        self.owners.owner(&self.paths, path, expanded)
    }

    /// Like [`Self::owner`], but a batch counts only if one of its items is known to write there.
    pub fn certain_owner(&self, path: PathId) -> Option<TaskId> {
        let of_item =
            || self.owner(path, None).filter(|&batch| self.owner(path, Some(batch)) == Some(batch));
        self.owners.writer(&self.paths, path).or_else(of_item)
    }

    /// Whether a task may succeed without writing this path.
    pub fn is_optional_output(&self, path: PathId) -> bool {
        let Some(task) = self.owner(path, None).map(|id| self.task(id)) else { return false };
        let path = self.paths.bytes(path);
        task.optional_outputs().iter().any(|output| output.covers(&self.paths, path))
            || task.batch.as_ref().is_some_and(|batch| batch.is_optional_output(path))
    }

    /// Whether something in this folder, which is an output of `producer`, may be no output of it.
    pub fn has_exclusions_in(&self, producer: TaskId, folder: PathId) -> bool {
        let excludes = self.task(producer).output_excludes();
        excludes.iter().any(|glob| glob.reach_folder(self.paths.bytes(folder)) != Reach::No)
    }

    /// The task that certainly writes an absolute path, and that path relative to the workspace.
    pub fn owner_of_absolute(&self, path: PathId) -> Option<(TaskId, PathId)> {
        let relative = self.relative_path(path)?;
        Some((self.owners.writer(&self.paths, relative)?, relative))
    }

    /// An absolute path below the workspace, relative to that.
    pub fn relative_path(&self, path: PathId) -> Option<PathId> {
        let relative = below(self.paths.bytes(path), self.root.as_bytes())?;
        (!relative.is_empty() && !self.root.is_empty()).then(|| self.paths.intern(relative))
    }

    /// Whether weaver creates this folder for the outputs below it.
    pub fn holds_outputs(&self, folder: PathId) -> bool {
        self.owners.holds_outputs(folder)
    }

    /// Records the outputs of one batch's items, and refuses one that something else declares too.
    pub fn add_item_outputs(&self, items: &[Task]) -> Result<(), String> {
        self.owners.add_items(&self.paths, items).map_err(|overlap| {
            format!("{} both write `{}`", self.name_writers(&overlap), overlap.output)
        })
    }

    /// Refuses a file at an item's outputs that is at another's too. Neither may capture or clear it.
    pub fn check_outputs_unshared(
        &self,
        task: &Task,
        files: impl IntoIterator<Item = PathId>,
    ) -> Result<(), String> {
        if task.kind() != TaskKind::Item {
            return Ok(());
        }
        self.owners.check_item_files(&self.paths, task, files).map_err(|overlap| {
            format!(
                "`{}` is among the outputs of both {}; narrow the wildcard, or give each item a folder",
                overlap.output,
                self.name_writers(&overlap)
            )
        })
    }

    fn name_writers(&self, overlap: &ItemOverlap) -> String {
        let item = &overlap.item.name;
        match &overlap.other {
            OtherWriter::Item(other) => format!("item `{item}` and item `{other}`"),
            OtherWriter::Task(other) => {
                format!("item `{item}` and task `{}`", self.task(*other).name)
            }
        }
    }

    pub fn hash(&self) -> Digest {
        let of_tasks =
            || *self.known_hash.get_or_init(|| hash::graph_hash(&self.tasks, &self.paths));
        self.ninja.as_ref().map_or_else(of_tasks, |it| it.digest)
    }

    /// The digest of all that the graph hash covers of one task.
    pub fn task_hash(&self, task: &Task) -> Digest {
        hash::task_hash(task, &self.tasks, &self.paths, &mut Hasher::default())
    }
}
