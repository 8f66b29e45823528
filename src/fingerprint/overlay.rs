//! A note on a few paths that is asked for about every path. While there is none, which is usual,
//! asking takes no lock.

use std::sync::atomic::{AtomicUsize, Ordering};

use hashbrown::HashMap;
use parking_lot::RwLock;

use crate::graph::PathId;

pub struct Overlay<T> {
    notes: RwLock<HashMap<PathId, T>>,
    changes: AtomicUsize,
}

impl<T> Default for Overlay<T> {
    fn default() -> Self {
        Self { notes: RwLock::default(), changes: AtomicUsize::new(0) }
    }
}

impl<T: Copy> Overlay<T> {
    pub fn insert(&self, path: PathId, note: T) {
        self.notes.write().insert(path, note);
        self.changes.fetch_add(1, Ordering::Release);
    }

    pub fn get(&self, path: PathId) -> Option<T> {
        if self.changes() == 0 { None } else { self.notes.read().get(&path).copied() }
    }

    /// How many notes have been made.
    pub fn changes(&self) -> usize {
        self.changes.load(Ordering::Acquire)
    }

    pub fn clear(&self) {
        self.changes.store(0, Ordering::Release);
        self.notes.write().clear();
    }
}
