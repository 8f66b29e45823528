//! A note on a few paths that is asked for about every path. While there is none, which is usual,
//! asking takes no lock.

use std::sync::atomic::{AtomicBool, Ordering};

use hashbrown::HashMap;
use parking_lot::RwLock;

use crate::graph::PathId;

pub struct Overlay<T> {
    notes: RwLock<HashMap<PathId, T>>,
    is_used: AtomicBool,
}

impl<T> Default for Overlay<T> {
    fn default() -> Self {
        Self { notes: RwLock::default(), is_used: AtomicBool::new(false) }
    }
}

impl<T: Copy> Overlay<T> {
    pub fn insert(&self, path: PathId, note: T) {
        self.notes.write().insert(path, note);
        self.is_used.store(true, Ordering::Release);
    }

    pub fn get(&self, path: PathId) -> Option<T> {
        if self.is_empty() { None } else { self.notes.read().get(&path).copied() }
    }

    pub fn is_empty(&self) -> bool {
        !self.is_used.load(Ordering::Acquire)
    }

    pub fn clear(&self) {
        self.is_used.store(false, Ordering::Release);
        self.notes.write().clear();
    }
}
