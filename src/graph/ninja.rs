//! What a graph from a Ninja manifest has besides tasks: for each, the parts of its `build` statement
//! that Ninja's own rules go by. A phony edge is a group.

use super::paths::PathId;
use super::task_id::TaskId;
use crate::digest::Digest;

pub struct NinjaGraph {
    /// Of the manifest's text. It is the graph hash.
    pub digest: Digest,
    /// A run that has the first task has the second too, in no order.
    pub validations: Vec<(TaskId, TaskId)>,
}

/// A path here is relative if it lies in the build folder, and else absolute.
#[derive(Default)]
pub struct NinjaEdge {
    /// The explicit and the implicit ones, in the manifest's order. The task's own `inputs` are empty.
    pub inputs: Box<[EdgeInput]>,
    /// The order-only inputs that no edge makes. They need only exist.
    pub order_only_sources: Box<[PathId]>,
    /// For a phony edge with no inputs: its outputs. It forces its dependents unless all exist.
    pub stands_for: Box<[PathId]>,
    pub depfile: Option<Box<[u8]>>,
    pub deps: Deps,
    pub rspfile: Option<Box<ResponseFile>>,
    pub dyndep: Option<Box<Dyndep>>,
    pub restat: bool,
    pub generator: bool,
    pub console: bool,
}

#[derive(Clone, Copy)]
pub struct EdgeInput {
    pub path: PathId,
    pub producer: Option<TaskId>,
}

/// Where a command tells what it has read, if not in a depfile that stays.
#[derive(Default, PartialEq)]
pub enum Deps {
    #[default]
    None,
    /// In a depfile that is removed once it has been read.
    Gcc,
    /// In lines of its output that begin with this. If it is empty, they begin as the compiler's do in
    /// English.
    Msvc { prefix: Box<[u8]> },
}

pub struct ResponseFile {
    pub path: Box<[u8]>,
    pub content: Vec<u8>,
}

pub struct Dyndep {
    pub file: PathId,
    /// The digest of the text that has been added to the edge. `None` if none has.
    pub applied: Option<Digest>,
}

impl NinjaEdge {
    /// Whether its command tells what it has read.
    pub fn lists_reads(&self) -> bool {
        self.depfile.is_some() || self.deps != Deps::None
    }

    /// The depfile, if it stays after the command and is then one of its side files.
    pub fn kept_depfile(&self) -> Option<&[u8]> {
        self.depfile.as_deref().filter(|_| self.deps == Deps::None)
    }

    /// Whether the path is its response file or a depfile that is removed. They are in no result.
    pub fn is_transient(&self, path: &[u8]) -> bool {
        self.rspfile.as_ref().is_some_and(|it| *it.path == *path)
            || (self.deps != Deps::None && self.depfile.as_deref() == Some(path))
    }
}
