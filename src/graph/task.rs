//! A task as the rest of weaver sees it: defaults applied, paths interned, lists sorted.

use std::borrow::Cow;
use std::sync::Arc;

use super::batch::{Batch, Field, Item};
use super::glob::Reach;
use super::{Glob, Options, PathId, Paths, names_bytecode};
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
    /// With the entries of `modifies`.
    pub inputs: Box<[Input]>,
    pub excludes: Excludes,
    pub outputs: Box<[Output]>,
    /// `None` if it has no optional output and no `!` among its outputs, which is usual.
    pub output_rules: Option<Arc<OutputRules>>,
    pub options: Arc<Options>,
    /// Whether a fresh run may use an earlier result.
    pub cacheable: bool,
    pub batch: Option<Box<Batch>>,
    pub item: Option<Box<Item>>,
}

/// What a [`Task`] stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TaskKind {
    /// Has no command, and only groups its dependencies.
    Group,
    /// Runs one command.
    Command,
    /// Runs nothing itself, and expands into items.
    Batch,
    /// Runs a batch's command for one combination of values.
    Item,
}

pub struct OutputRules {
    /// Those of the task's outputs that may be absent.
    pub optional: Box<[Output]>,
    /// Sorted. What these cover is no output, wherever it lies.
    pub excludes: Box<[Glob]>,
}

impl OutputRules {
    pub fn new(optional: Vec<Output>, mut excludes: Vec<Glob>) -> Option<Arc<Self>> {
        excludes.sort_by(|a, b| a.text().cmp(b.text()));
        excludes.dedup_by(|a, b| a.text() == b.text());
        let is_empty = optional.is_empty() && excludes.is_empty();
        (!is_empty).then(|| Arc::new(Self { optional: optional.into(), excludes: excludes.into() }))
    }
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
#[derive(Clone)]
pub struct Tree {
    pub kind: TreeKind,
    pub glob: Arc<Glob>,
    pub excludes: Excludes,
    /// The tasks whose outputs it shows, sorted. The outputs of all others are left out.
    pub visible: Arc<[TaskId]>,
    /// The batch whose axis or item reads it.
    pub batch: Option<TaskId>,
    /// Equal for equal views.
    pub identity: Digest,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum TreeKind {
    Plain,
    /// Only what git tracks or does not ignore.
    Git,
    /// An entry of `modifies`, be it one file. It shows no task's outputs.
    Modified,
    /// A plain one as key schema 1 saw it, with Python's bytecode.
    WithBytecode,
}

impl Tree {
    /// A view that shows no task's outputs.
    pub fn new(kind: TreeKind, glob: Arc<Glob>, excludes: Excludes) -> Self {
        let (visible, identity) = ([].into(), Digest([0; 32]));
        Self { kind, glob, excludes, visible, batch: None, identity }.identified()
    }

    fn identified(self) -> Self {
        let mut hasher = Hasher::of("tree");
        hasher
            .field(self.glob.text())
            .list(self.excludes.as_deref().unwrap_or_default().iter().map(Glob::text))
            .list(self.visible.iter().map(|id| id.0.to_le_bytes()))
            .list(self.batch.iter().map(|id| id.0.to_le_bytes()))
            .field([self.kind as u8]);
        Self { identity: hasher.finish(), ..self }
    }

    /// `visible` is sorted.
    pub fn showing(&self, visible: Arc<[TaskId]>) -> Self {
        Self { visible, ..self.clone() }.identified()
    }

    /// The same view for an item, which knows the outputs of its batch one by one.
    pub fn for_item_of(&self, batch: TaskId) -> Self {
        Self { batch: Some(batch), ..self.clone() }.identified()
    }

    /// An item's own glob and exclusions, in place of those that stood in for them.
    pub(super) fn narrowed(&self, glob: Arc<Glob>, excludes: Excludes, batch: TaskId) -> Self {
        Self { glob, excludes, batch: Some(batch), ..self.clone() }.identified()
    }

    pub fn with_bytecode(&self) -> Self {
        Self { kind: TreeKind::WithBytecode, ..self.clone() }.identified()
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

    pub fn kind(&self) -> TreeKind {
        match self {
            Self::Path(_) => TreeKind::Plain,
            Self::Tree(tree) => tree.kind,
        }
    }

    pub fn modified(&self) -> Option<&Tree> {
        match self {
            Self::Tree(tree) if tree.kind == TreeKind::Modified => Some(tree),
            _ => None,
        }
    }

    /// What inputs are sorted by; the same whether or not a folder holds outputs.
    pub(super) fn sort_key<'a>(&'a self, paths: &'a Paths) -> (&'a [u8], bool, TreeKind) {
        match self {
            Self::Path(path) => (paths.bytes(*path), false, TreeKind::Plain),
            Self::Tree(tree) if tree.glob.is_literal() => {
                (tree.glob.base().as_bytes(), false, tree.kind)
            }
            Self::Tree(tree) => (tree.glob.text().as_bytes(), true, tree.kind),
        }
    }
}

impl Task {
    pub fn kind(&self) -> TaskKind {
        if self.batch.is_some() {
            TaskKind::Batch
        } else if self.item.is_some() {
            TaskKind::Item
        } else if self.command.is_some() {
            TaskKind::Command
        } else {
            TaskKind::Group
        }
    }

    /// Its inputs, and for a batch all that its items may read.
    pub(super) fn reads(&self) -> impl Iterator<Item = &Input> {
        self.inputs.iter().chain(self.batch.iter().flat_map(|batch| batch.reads()))
    }

    pub fn modified(&self) -> impl Iterator<Item = &Tree> {
        self.inputs.iter().filter_map(Input::modified)
    }

    /// Whether it has `modifies`; for a batch, whether its items have.
    pub fn edits_files(&self) -> bool {
        self.reads().any(|input| input.modified().is_some())
    }

    /// Whether it may edit the path in place; for a batch, whether any item may.
    pub fn modifies(&self, path: &[u8]) -> bool {
        let mut modified = self.reads().filter_map(Input::modified);
        modified.any(|tree| tree.glob.covers(path) && !tree.is_excluded(path))
    }

    /// Whether a `!` among its inputs or its outputs covers the path.
    pub fn is_excluded(&self, path: &[u8]) -> bool {
        is_excluded(&self.excludes, path) || self.leaves_alone(path)
    }

    /// A test runs what its dependencies made, and that may in turn run what theirs did.
    pub fn is_transitive(&self) -> bool {
        let is_check =
            || self.cacheable && self.is_single_and_repeatable() && self.outputs.is_empty();
        self.options.transitive.unwrap_or_else(is_check)
    }

    /// Whether only git can tell a resume that something it reads has been edited.
    pub fn declares_no_files(&self) -> bool {
        !self.cacheable
            && self.is_single_and_repeatable()
            && self.inputs.is_empty()
            && self.outputs.is_empty()
    }

    fn is_single_and_repeatable(&self) -> bool {
        self.kind() == TaskKind::Command && self.options.idempotent
    }

    pub fn output_excludes(&self) -> &[Glob] {
        self.output_rules.as_ref().map_or(&[], |rules| &rules.excludes)
    }

    pub fn optional_outputs(&self) -> &[Output] {
        self.output_rules.as_ref().map_or(&[], |rules| &rules.optional)
    }

    /// For a batch, whether its items have.
    pub fn has_optional_outputs(&self) -> bool {
        let of_items = |batch: &Batch| !batch.templates(Field::OptionalOutputs).is_empty();
        !self.optional_outputs().is_empty() || self.batch.as_deref().is_some_and(of_items)
    }

    pub fn is_optional(&self, output: &Output) -> bool {
        self.optional_outputs().contains(output)
    }

    /// Whether a `!` among its outputs covers the path.
    pub fn leaves_alone(&self, path: &[u8]) -> bool {
        self.output_excludes().iter().any(|glob| glob.covers(path))
    }

    /// Whether the path is one of its outputs, or lies inside one.
    pub fn writes(&self, paths: &Paths, path: &[u8]) -> bool {
        self.outputs.iter().any(|output| output.covers(paths, path)) && !self.leaves_alone(path)
    }

    /// Whether its outputs cover all that the glob does.
    pub(super) fn writes_all_of(&self, paths: &Paths, glob: &Glob) -> bool {
        let outputs: Vec<Arc<Glob>> = self.outputs.iter().map(|it| it.as_glob(paths)).collect();
        glob.is_within(outputs.iter().map(|output| &**output))
            && self.output_excludes().iter().all(|exclude| exclude.meets(glob) == Reach::No)
    }

    /// Whether an item of this batch, with some values or other, might write the path.
    pub fn may_write_by_item(&self, path: &[u8]) -> bool {
        self.batch.iter().flat_map(|batch| batch.output_globs()).any(|glob| glob.covers(path))
            && !self.leaves_alone(path)
    }
}

impl PartialEq for Output {
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Path(own), Self::Path(other)) => own == other,
            (Self::Glob(own), Self::Glob(other)) => own.text() == other.text(),
            _ => false,
        }
    }
}

impl Output {
    pub(super) fn as_glob(&self, paths: &Paths) -> Arc<Glob> {
        match self {
            Self::Path(path) => Arc::new(Glob::literal(&paths.text(*path))),
            Self::Glob(glob) => glob.clone(),
        }
    }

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
