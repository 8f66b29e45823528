//! What a task reads: one path, or a tree of files. A tree includes the outputs only of the tasks
//! that its reader runs after, so its files do not depend on which other tasks have run.

use std::borrow::Cow;
use std::sync::Arc;

use super::glob::{Glob, escape_path};
use super::paths::{PathId, Paths};
use super::special_names::names_bytecode;
use super::task_id::TaskId;
use crate::digest::{Digest, Hasher};

/// The `!` entries of a task's inputs. `None` if it has none.
pub type Excludes = Option<Arc<[Glob]>>;

pub fn is_excluded(excludes: &Excludes, path: &[u8]) -> bool {
    excludes.as_ref().is_some_and(|globs| globs.iter().any(|glob| glob.covers(path)))
}

#[derive(Clone)]
pub enum Input {
    /// A file, or a folder in which no output lies.
    Path(PathId),
    Tree(Arc<Tree>),
}

impl Input {
    /// A tree that shows no task's outputs.
    pub fn tree(kind: TreeKind, glob: Arc<Glob>, excludes: Excludes) -> Self {
        Self::Tree(Arc::new(Tree::new(kind, glob, excludes)))
    }

    /// The path or the glob as a graph would declare it, normalized and escaped.
    pub fn declaration<'a>(&'a self, paths: &'a Paths) -> Cow<'a, [u8]> {
        match self {
            Self::Path(path) => escape_path(paths.bytes(*path)),
            Self::Tree(tree) if tree.glob.is_literal() => {
                escape_path(paths.bytes(paths.intern(tree.glob.base())))
            }
            Self::Tree(tree) => tree.glob.text().as_bytes().into(),
        }
    }

    /// `None` for a tree.
    pub fn path(&self) -> Option<PathId> {
        if let Self::Path(path) = self { Some(*path) } else { None }
    }

    pub fn kind(&self) -> TreeKind {
        match self {
            Self::Path(_) => TreeKind::Plain,
            Self::Tree(tree) => tree.kind,
        }
    }

    /// Its tree, if it is an entry of `modifies`.
    pub fn modified(&self) -> Option<&Tree> {
        match self {
            Self::Tree(tree) if tree.kind == TreeKind::Modified => Some(tree),
            _ => None,
        }
    }

    fn sort_key<'a>(&'a self, paths: &'a Paths) -> SortKey<'a> {
        let kind = self.kind();
        match self {
            Self::Path(path) => SortKey { text: paths.bytes(*path), has_wildcards: false, kind },
            Self::Tree(tree) if tree.glob.is_literal() => {
                SortKey { text: tree.glob.base().as_bytes(), has_wildcards: false, kind }
            }
            Self::Tree(tree) => {
                SortKey { text: tree.glob.text().as_bytes(), has_wildcards: true, kind }
            }
        }
    }
}

/// A folder has the same key as a `Path` and as the `Tree` that it becomes when it holds outputs.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct SortKey<'a> {
    text: &'a [u8],
    has_wildcards: bool,
    kind: TreeKind,
}

/// Sorts and removes duplicates, so that the order of declaration is in no hash.
pub fn sort_inputs(mut inputs: Vec<Input>, paths: &Paths) -> Box<[Input]> {
    inputs.sort_by(|a, b| a.sort_key(paths).cmp(&b.sort_key(paths)));
    inputs.dedup_by(|a, b| a.sort_key(paths) == b.sort_key(paths));
    inputs.into()
}

/// The files that a glob or a folder stands for. Tasks that see the same files share one tree.
#[derive(Clone)]
pub struct Tree {
    pub kind: TreeKind,
    pub glob: Arc<Glob>,
    pub excludes: Excludes,
    /// The tasks whose outputs it shows, sorted. The outputs of all others are left out.
    pub visible: Arc<[TaskId]>,
    /// The batch whose axis or item reads it.
    pub batch: Option<TaskId>,
    /// A digest of the other fields.
    pub identity: Digest,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum TreeKind {
    Plain,
    /// Only what git tracks or does not ignore.
    Git,
    /// An entry of `modifies`, even if that is a single file. It shows no task's outputs.
    Modified,
    /// A plain one as key schema 1 saw it, with Python's bytecode.
    WithBytecode,
}

impl Tree {
    /// A tree that shows no task's outputs.
    pub fn new(kind: TreeKind, glob: Arc<Glob>, excludes: Excludes) -> Self {
        let identity = Digest([0; 32]);
        Self { kind, glob, excludes, visible: [].into(), batch: None, identity }.with_identity()
    }

    /// Computes `identity` anew, whatever it was.
    fn with_identity(self) -> Self {
        let mut hasher = Hasher::of("tree");
        hasher
            .field(self.glob.text())
            .list(self.excludes.as_deref().unwrap_or_default().iter().map(Glob::text))
            .list(self.visible.iter().map(|id| id.to_le_bytes()))
            .list(self.batch.iter().map(|id| id.to_le_bytes()))
            .field([self.kind as u8]);
        Self { identity: hasher.finish(), ..self }
    }

    /// The same tree with the outputs of these tasks in it. `visible` is sorted.
    pub fn showing(&self, visible: Arc<[TaskId]>) -> Self {
        Self { visible, ..self.clone() }.with_identity()
    }

    /// The same tree for an item, which knows the outputs of its batch one by one.
    pub fn for_item_of(&self, batch: TaskId) -> Self {
        Self { batch: Some(batch), ..self.clone() }.with_identity()
    }

    /// An item's own glob and exclusions, in place of those that stood in for them.
    pub fn narrowed(&self, glob: Arc<Glob>, excludes: Excludes, batch: TaskId) -> Self {
        Self { glob, excludes, batch: Some(batch), ..self.clone() }.with_identity()
    }

    pub fn with_bytecode(&self) -> Self {
        Self { kind: TreeKind::WithBytecode, ..self.clone() }.with_identity()
    }

    pub fn shows_bytecode(&self) -> bool {
        self.kind == TreeKind::WithBytecode || names_bytecode(self.glob.text().as_bytes())
    }

    pub fn is_excluded(&self, path: &[u8]) -> bool {
        is_excluded(&self.excludes, path)
    }

    pub fn shows(&self, producer: TaskId) -> bool {
        self.visible.binary_search(&producer).is_ok()
    }
}
