//! A map that has values for few paths, and is queried for every path. While it is empty, which is
//! usual, a query takes no lock.

use std::sync::atomic::{AtomicUsize, Ordering};

use hashbrown::HashMap;
use parking_lot::RwLock;

use crate::graph::PathId;

pub struct Overlay<T> {
    values: RwLock<HashMap<PathId, T>>,
    insertions: AtomicUsize,
}

impl<T> Default for Overlay<T> {
    fn default() -> Self {
        Self { values: RwLock::default(), insertions: AtomicUsize::new(0) }
    }
}

impl<T: Copy> Overlay<T> {
    pub fn insert(&self, path: PathId, value: T) {
        self.values.write().insert(path, value);
        self.insertions.fetch_add(1, Ordering::Release);
    }

    pub fn get(&self, path: PathId) -> Option<T> {
        if self.insertions() == 0 { None } else { self.values.read().get(&path).copied() }
    }

    /// How many insertions there have been since it was last cleared.
    pub fn insertions(&self) -> usize {
        self.insertions.load(Ordering::Acquire)
    }

    pub fn clear(&self) {
        self.insertions.store(0, Ordering::Release);
        self.values.write().clear();
    }
}
