//! The actions whose dependencies are durable, on their way to being checked, and restored if that will do.

use std::collections::VecDeque;
use std::sync::Arc;

use super::work::{Done, Work};
use crate::engine::actions::{ActionId, Actions};
use crate::engine::execute::{ActiveRun, finish_without_slot};
use crate::graph::Task;

/// With a remote cache a check mostly waits for the network.
const DOWNLOADS_AT_ONCE: usize = 32;

#[derive(Default)]
pub struct CheckQueue<'c> {
    pub waiting: VecDeque<(ActionId, &'c Task)>,
    /// How many pieces of work are under way.
    pub active: usize,
}

impl<'c> CheckQueue<'c> {
    /// The next piece of work, if one may start. Most checks take microseconds, so when many wait they
    /// go a few at a time.
    pub fn pop<'a>(
        &mut self,
        active: &'a ActiveRun<'c>,
        actions: &Actions<'c>,
    ) -> Option<Work<'a, 'c>> {
        let (limit, largest_share) = match active.context.remote_cache {
            Some(_) => (DOWNLOADS_AT_ONCE, 1),
            None => (active.context.request.local_jobs.min(16) as usize, 32),
        };
        if self.active >= limit || self.waiting.is_empty() {
            return None;
        }
        let count = (self.waiting.len() / (4 * limit)).clamp(1, largest_share);
        let with_facts =
            |(id, task)| (id, task, actions[id].upstream, actions.batch_to_check_with(task));
        let share: Vec<_> = self.waiting.drain(..count).map(with_facts).collect();
        let check = move |(id, task, upstream, batch): (_, _, _, Option<Arc<_>>)| {
            (id, finish_without_slot(active, task, upstream, batch.as_deref()))
        };
        self.active += 1;
        Some(Box::new(move |_| Done::Checked(share.into_iter().map(check).collect())))
    }
}
