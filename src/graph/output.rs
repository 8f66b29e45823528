//! What a task writes: paths and globs inside the workspace. An output that is a folder covers all
//! that is in it, except for what the task's `!` entries exclude.

use std::borrow::Cow;
use std::sync::Arc;

use super::glob::{Glob, escape_path};
use super::paths::{PathId, Paths, below};

#[derive(Clone)]
pub enum Output {
    Path(PathId),
    Glob(Arc<Glob>),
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
    pub fn as_glob(&self, paths: &Paths) -> Arc<Glob> {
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

    /// The path or the glob as a graph would declare it, normalized and escaped.
    pub fn declaration<'a>(&'a self, paths: &'a Paths) -> Cow<'a, [u8]> {
        match self {
            Self::Path(path) => escape_path(paths.bytes(*path)),
            Self::Glob(glob) => glob.text().as_bytes().into(),
        }
    }

    /// Whether a path is this output or lies inside it.
    pub fn covers(&self, paths: &Paths, path: &[u8]) -> bool {
        match self {
            Self::Path(own) => below(path, paths.bytes(*own)).is_some(),
            Self::Glob(glob) => glob.covers(path),
        }
    }
}

/// Sorts and removes duplicates, so that the order of declaration is in no hash.
pub fn sort_outputs(mut outputs: Vec<Output>, paths: &Paths) -> Box<[Output]> {
    outputs.sort_by(|a, b| a.declaration(paths).cmp(&b.declaration(paths)));
    outputs.dedup_by(|a, b| a.declaration(paths) == b.declaration(paths));
    outputs.into()
}

/// The exceptions to a task's outputs, which few tasks have.
pub struct OutputRules {
    /// Those of the task's outputs that may be absent.
    pub optional: Box<[Output]>,
    /// Sorted. What these cover is no output, wherever it lies.
    pub excludes: Box<[Glob]>,
}

impl OutputRules {
    /// `None` if both lists are empty.
    pub fn new(optional: Vec<Output>, mut excludes: Vec<Glob>) -> Option<Arc<Self>> {
        if optional.is_empty() && excludes.is_empty() {
            return None;
        }
        excludes.sort_by(|a, b| a.text().cmp(b.text()));
        excludes.dedup_by(|a, b| a.text() == b.text());
        Some(Arc::new(Self { optional: optional.into(), excludes: excludes.into() }))
    }
}
