//! The results that a watch has made and then replaced. A day of saves would fill the cache with them,
//! and push out those of other branches.

use std::collections::VecDeque;

use hashbrown::HashMap;

use crate::digest::Digest;
use crate::graph::TaskName;

/// So many results of each task stay, so that undoing an edit restores.
const KEPT: usize = 4;

/// An eviction lists the whole cache, so there is one for this many runs.
const RUNS_BETWEEN_EVICTIONS: u32 = 16;

#[derive(Default)]
pub struct Superseded {
    /// By task or item, with the newest last.
    recent: HashMap<TaskName, VecDeque<Digest>>,
    replaced: Vec<Digest>,
    /// How many runs have added to those.
    runs: u32,
}

impl Superseded {
    /// Takes a run's results. If an eviction is due, `evict` is called, and says whether it has done it.
    pub fn add(&mut self, results: Vec<(TaskName, Digest)>, evict: impl FnOnce(&[Digest]) -> bool) {
        for (task, id) in results {
            let recent = self.recent.entry(task).or_default();
            recent.retain(|&other| other != id);
            recent.push_back(id);
            self.replaced.extend(recent.drain(..recent.len().saturating_sub(KEPT)));
        }
        self.runs += u32::from(!self.replaced.is_empty());
        if self.runs >= RUNS_BETWEEN_EVICTIONS && evict(&self.replaced) {
            (self.replaced, self.runs) = (Vec::new(), 0);
        }
    }
}
