//! The finished actions that wait to be made durable, and when a group of them is worth a commit.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::engine::actions::ActionId;
use crate::engine::finished::Finished;

/// A commit costs about as much for one task as for ten. While every slot has work anyway, a
/// finished task waits this long for others.
const LINGER: Duration = Duration::from_millis(40);
const WORTH_A_COMMIT: usize = 48;
const LARGEST_COMMIT: usize = 128;

/// When tasks finish faster than one commit takes them, another works while it waits for the disk.
const COMMITS_AT_ONCE: usize = 3;

/// No further work starts while this many finished tasks are not durable, which bounds both the
/// memory they hold and the work that a crash can cost.
const BACKLOG: usize = 1024;

#[derive(Default)]
pub struct CommitQueue<'c> {
    /// Each with the time when it finished.
    waiting: VecDeque<(ActionId, Finished<'c>, Instant)>,
    /// The commits that are under way.
    pub active: usize,
    /// When a commit that is being held back is due.
    pub due: Option<Instant>,
}

impl<'c> CommitQueue<'c> {
    pub fn push(&mut self, id: ActionId, finished: Finished<'c>) {
        self.waiting.push_back((id, finished, Instant::now()));
    }

    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    pub fn is_full(&self) -> bool {
        self.waiting.len() >= BACKLOG
    }

    /// The next group, if it is time for one.
    pub fn pop(&mut self, has_other_work: bool) -> Option<(Vec<ActionId>, Vec<Finished<'c>>)> {
        self.due = None;
        let &(.., oldest) = self.waiting.front()?;
        let is_small = self.waiting.len() < WORTH_A_COMMIT;
        if self.active >= if is_small { 1 } else { COMMITS_AT_ONCE } {
            return None;
        }
        if is_small && has_other_work && oldest.elapsed() < LINGER {
            self.due = Some(oldest + LINGER);
            return None;
        }
        self.active += 1;
        let tasks = self.waiting.drain(..self.waiting.len().min(LARGEST_COMMIT));
        Some(tasks.map(|(id, finished, _)| (id, finished)).unzip())
    }
}
