//! What the threads of a run share about a manifest's edges. All of it is empty for any other graph.

use std::sync::OnceLock;

use hashbrown::HashMap;
use parking_lot::{Mutex, RwLock};

use crate::digest::Digest;
use crate::graph::{Graph, PathId, TaskId};
use crate::runs::Learned;

#[derive(Default)]
pub struct NinjaState {
    pub(in crate::engine) learned: Mutex<Learned>,
    /// `learned` has changed since the journal last wrote it. The journal holds this while it writes.
    pub(in crate::engine) is_unsaved: Mutex<bool>,
    /// By phony edge: the missing path for which it forces its dependents.
    pub(super) forcing: RwLock<HashMap<TaskId, PathId>>,
    /// By edge: one digest of its result and of all those that it follows from.
    pub(super) histories: Mutex<HashMap<TaskId, Digest>>,
    /// Whose each side file is. It is filled when an edge first leaves or restores one.
    pub(super) claims: OnceLock<Mutex<HashMap<PathId, Claim>>>,
    /// By a file's digest: whether it uses `__DATE__` or its kin.
    pub(super) dated_files: RwLock<HashMap<Digest, bool>>,
}

#[derive(Clone, Copy)]
pub(super) struct Claim {
    pub edge: TaskId,
    /// Stands for the result that has the file.
    pub result: Digest,
}

impl NinjaState {
    pub fn of(graph: &Graph) -> Self {
        let learned = graph.ninja.as_ref().map(|_| Learned::of_build_folder());
        Self { learned: Mutex::new(learned.unwrap_or_default()), ..Self::default() }
    }

    /// `change` returns whether it has changed anything.
    pub(super) fn learn(&self, change: impl FnOnce(&mut Learned) -> bool) {
        let has_changed = change(&mut self.learned.lock());
        if has_changed {
            *self.is_unsaved.lock() = true;
        }
    }
}
