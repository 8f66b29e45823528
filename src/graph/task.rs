//! A task as the rest of weaver sees it: defaults applied, paths interned, lists sorted.

use std::borrow::Cow;
use std::sync::Arc;

use super::batch::{Batch, Item};
use super::{Glob, Options, PathId, Paths};
use crate::digest::{Digest, Hasher};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TaskId(u32);

impl TaskId {
    pub(super) fn new(index: usize) -> Self {
        Self(index as u32)
    }

    pub fn index(self) -> usize {
        self.0 as usize
    }
}

pub type Name = Arc<str>;

/// The `!` entries of a task's inputs.
pub type Excludes = Option<Arc<[Glob]>>;

pub struct Task {
    /// For an item of a batch, the id of the batch.
    pub id: TaskId,
    pub name: Name,
    /// `None` for a task that only groups its dependencies.
    pub command: Option<Command>,
    /// The declared dependencies, sorted by name. Inferred edges are in the graph's `dag`.
    pub deps: Box<[TaskId]>,
    pub inputs: Box<[Input]>,
    pub excludes: Excludes,
    pub outputs: Box<[Output]>,
    pub options: Arc<Options>,
    /// Whether a fresh run may use an earlier result.
    pub cacheable: bool,
    pub batch: Option<Box<Batch>>,
    pub item: Option<Box<Item>>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Command {
    Shell(Arc<str>),
    Args(Arc<[String]>),
}

#[derive(Clone)]
pub enum Input {
    /// A file, or a folder in which no output lies.
    Path(PathId),
    Tree(Arc<Tree>),
}

#[derive(Clone)]
pub enum Output {
    Path(PathId),
    Glob(Arc<Glob>),
}

/// A glob or a folder as its readers see it. Readers with the same view share one.
pub struct Tree {
    pub glob: Arc<Glob>,
    pub excludes: Excludes,
    /// The tasks whose outputs it shows, sorted. The outputs of all others are left out.
    pub visible: Arc<[TaskId]>,
    /// The batch whose axis or item reads it.
    pub batch: Option<TaskId>,
    /// Equal for equal views.
    pub identity: Digest,
}

impl Tree {
    pub fn new(glob: Arc<Glob>, excludes: Excludes, visible: Arc<[TaskId]>) -> Self {
        let identity = Hasher::of("tree")
            .field(glob.text())
            .list(excludes.as_deref().unwrap_or_default().iter().map(Glob::text))
            .list(visible.iter().map(|id| id.0.to_le_bytes()))
            .finish();
        Self { glob, excludes, visible, batch: None, identity }
    }

    /// The same view for an item, which knows the outputs of its batch one by one.
    pub fn for_item_of(&self, batch: TaskId) -> Self {
        let identity =
            Hasher::of("item").digest(&self.identity).field(batch.0.to_le_bytes()).finish();
        let (glob, excludes, visible) =
            (self.glob.clone(), self.excludes.clone(), self.visible.clone());
        Self { glob, excludes, visible, batch: Some(batch), identity }
    }

    pub fn is_excluded(&self, path: &[u8]) -> bool {
        is_excluded(&self.excludes, path)
    }

    pub fn shows(&self, producer: TaskId) -> bool {
        self.visible.binary_search(&producer).is_ok()
    }
}

pub(super) fn is_excluded(excludes: &Excludes, path: &[u8]) -> bool {
    excludes.as_ref().is_some_and(|globs| globs.iter().any(|glob| glob.covers(path)))
}

/// A path or a glob as it is written in its one spelling.
fn literal_text(paths: &Paths, path: PathId) -> Cow<'_, [u8]> {
    let bytes = paths.bytes(path);
    match str::from_utf8(bytes) {
        Ok(text) if super::glob::has_wildcards(text) => {
            super::glob::escape(text).into_bytes().into()
        }
        _ => bytes.into(),
    }
}

impl Input {
    pub fn declaration<'a>(&'a self, paths: &'a Paths) -> Cow<'a, [u8]> {
        match self {
            Self::Path(path) => literal_text(paths, *path),
            Self::Tree(tree) if tree.glob.is_literal() => {
                literal_text(paths, paths.intern(tree.glob.base()))
            }
            Self::Tree(tree) => tree.glob.text().as_bytes().into(),
        }
    }

    /// What inputs are sorted by; the same whether or not a folder holds outputs.
    pub(super) fn sort_key<'a>(&'a self, paths: &'a Paths) -> (&'a [u8], bool) {
        match self {
            Self::Path(path) => (paths.bytes(*path), false),
            Self::Tree(tree) if tree.glob.is_literal() => (tree.glob.base().as_bytes(), false),
            Self::Tree(tree) => (tree.glob.text().as_bytes(), true),
        }
    }
}

impl Task {
    /// Whether an item of this batch, with some values or other, might write the path.
    pub fn may_write_by_item(&self, path: &[u8]) -> bool {
        self.batch.iter().flat_map(|batch| batch.output_globs()).any(|glob| glob.covers(path))
    }
}

impl Output {
    /// `None` for a glob.
    pub fn path(&self) -> Option<PathId> {
        if let Self::Path(path) = self { Some(*path) } else { None }
    }

    /// The folder that weaver makes for it.
    pub fn folder(&self, paths: &Paths) -> Option<PathId> {
        match self {
            Self::Path(path) => paths.parent(*path),
            Self::Glob(glob) => Some(paths.intern(glob.base())),
        }
    }

    pub fn declaration<'a>(&'a self, paths: &'a Paths) -> Cow<'a, [u8]> {
        match self {
            Self::Path(path) => literal_text(paths, *path),
            Self::Glob(glob) => glob.text().as_bytes().into(),
        }
    }

    /// Whether a path is this output or lies inside it.
    pub fn covers(&self, paths: &Paths, path: &[u8]) -> bool {
        match self {
            Self::Path(own) => super::paths::below(path, paths.bytes(*own)).is_some(),
            Self::Glob(glob) => glob.covers(path),
        }
    }
}

impl Command {
    /// The command on one line, for people.
    pub fn text(&self) -> Cow<'_, str> {
        match self {
            Self::Shell(script) => Cow::Borrowed(script),
            Self::Args(args) => serde_json::to_string(args).unwrap_or_default().into(),
        }
    }
}
