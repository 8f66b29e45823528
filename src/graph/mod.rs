//! The graph: read from a file, checked, and held as vectors that integer ids index. A `Graph`
//! that exists is valid: its names are unique, its outputs are disjoint and it has no cycle.

pub mod batch;
mod build;
mod contradictions;
mod dag;
mod edits;
pub mod file;
mod glob;
mod hash;
mod ignored;
mod infer;
mod nearest;
mod options;
mod owners;
mod paths;
mod problem;
mod resolver;
mod task;
pub mod text;
mod units;

use std::time::Duration;

use hashbrown::HashMap;

pub use self::glob::{Cursor, Glob, Outline, escape};
pub use dag::{Dag, Node};
pub use nearest::{did_you_mean, nearest};
pub use options::{OnInterrupt, Options, PoolId};
#[cfg(feature = "reapi")]
pub use paths::is_outside;
pub use paths::{PathId, Paths, below, normalize};
pub use problem::GraphError;
pub use task::{Command, Input, Output, OutputRules, Task, TaskId, TaskKind, Tree, TreeKind};
pub use units::{Size, Span};

use crate::digest::Digest;
use crate::git::Git;

/// The folder, at the top of the workspace, in which weaver keeps its state.
pub const STATE_DIR: &str = ".weaver";

/// Names that no glob matches, at any depth.
pub const RESERVED_NAMES: [&str; 2] = [STATE_DIR, ".git"];

/// Python writes one wherever it imports from, so it counts only where a graph names it.
pub const BYTECODE_FOLDER: &str = "__pycache__";

/// Whether the declaration of an input or an output asks for bytecode.
pub fn names_bytecode(text: &[u8]) -> bool {
    text.ends_with(b".pyc") || memchr::memmem::find(text, BYTECODE_FOLDER.as_bytes()).is_some()
}

pub fn is_in_bytecode_folder(path: &[u8]) -> bool {
    path.split(|&byte| byte == b'/').any(|name| name == BYTECODE_FOLDER.as_bytes())
}

pub struct Graph {
    /// The graph file, relative to the workspace if it lies inside it.
    pub file: String,
    /// In the order of the file.
    pub tasks: Vec<Task>,
    pub paths: Paths,
    pub dag: Dag,
    pub pools: Vec<Pool>,
    pub retention: Retention,
    /// The symlinks through which outputs may leave the workspace.
    pub external_dirs: Vec<PathId>,
    /// What git has said, which decides the edges of `{ git }` inputs and then their files.
    pub git: Git,
    /// The workspace's absolute path; empty if that is not UTF-8.
    root: String,
    default: Option<Vec<TaskId>>,
    names: HashMap<task::Name, TaskId>,
    owners: owners::Owners,
}

pub struct Pool {
    pub name: String,
    pub size: u32,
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

/// The targets of a run and all that they depend on.
pub struct Selection {
    /// Each node comes after those it depends on.
    pub order: Vec<Node>,
    included: Vec<bool>,
}

impl Selection {
    pub fn contains(&self, node: impl Into<Node>) -> bool {
        self.included[node.into().index()]
    }
}

impl Graph {
    pub fn task(&self, id: TaskId) -> &Task {
        &self.tasks[id.index()]
    }

    pub fn ids(&self) -> impl Iterator<Item = TaskId> + use<> {
        (0..self.tasks.len()).map(TaskId::new)
    }

    pub fn lookup(&self, name: &str) -> Option<TaskId> {
        self.names.get(name).copied()
    }

    /// The batch whose item this name would be. A batch's own name may have brackets too.
    pub fn batch_of(&self, item: &str) -> Option<&Task> {
        let named = item.rmatch_indices('[').filter_map(|(at, _)| self.lookup(&item[..at]));
        named.map(|id| self.task(id)).find(|task| task.kind() == TaskKind::Batch)
    }

    pub fn find(&self, name: &str) -> Result<TaskId, UnknownTask> {
        self.lookup(name).ok_or_else(|| {
            let batch = self.batch_of(name).map(|batch| &*batch.name);
            let like = batch.or_else(|| nearest(name, self.tasks.iter().map(|task| &*task.name)));
            let (name, file) = (name.to_owned(), self.file.clone());
            UnknownTask { name, file, nearest: like.map(str::to_owned) }
        })
    }

    /// Selects the named tasks, or with no names the graph's default.
    pub fn select(&self, targets: &[String]) -> Result<Selection, UnknownTask> {
        let named = targets.iter().map(|name| self.find(name)).collect::<Result<Vec<_>, _>>()?;
        let included = match (&named[..], &self.default) {
            ([], None) => vec![true; self.dag.len()],
            ([], Some(default)) => self.dag.needed_by(default),
            (named, _) => self.dag.needed_by(named),
        };
        let order = self.dag.order().iter().copied().filter(|n| included[n.index()]).collect();
        Ok(Selection { order, included })
    }

    /// The selected tasks, each after those it depends on.
    pub fn tasks_of<'a>(&'a self, selection: &'a Selection) -> impl Iterator<Item = TaskId> + 'a {
        selection.order.iter().filter_map(|&node| self.dag.task(node))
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
        excludes.iter().any(|glob| glob.reach(self.paths.bytes(folder), true) != glob::Reach::No)
    }

    /// The same for an absolute path, and the path as the graph spells it.
    pub fn owner_of_real(&self, path: PathId) -> Option<(TaskId, PathId)> {
        let inside = paths::below(self.paths.bytes(path), self.root.as_bytes());
        let inside =
            self.paths.intern(inside.filter(|inside| !inside.is_empty() && !self.root.is_empty())?);
        Some((self.owners.writer(&self.paths, inside)?, inside))
    }

    /// Whether weaver creates this folder for the outputs below it.
    pub fn holds_outputs(&self, folder: PathId) -> bool {
        self.owners.holds_outputs(folder)
    }

    pub fn hash(&self) -> Digest {
        hash::graph_hash(self)
    }
}
