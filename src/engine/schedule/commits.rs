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
    /// How many of the first of them have waited for a look at the globs, which serves them all.
    released: usize,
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

    /// The next group, if it is time for one. A commit looks again at the globs that its tasks have read,
    /// which should happen only once in `recheck_interval`.
    pub fn pop(
        &mut self,
        has_other_work: bool,
        recheck_interval: Duration,
    ) -> Option<(Vec<ActionId>, Vec<Finished<'c>>)> {
        self.due = None;
        let &(.., oldest) = self.waiting.front()?;
        let is_small = self.waiting.len() < WORTH_A_COMMIT;
        if self.active >= if is_small { 1 } else { COMMITS_AT_ONCE } {
            return None;
        }
        let has_large_glob = recheck_interval > LINGER;
        if self.released == 0 {
            let may_wait = if has_large_glob { !self.is_full() } else { is_small };
            let due = oldest + LINGER.max(recheck_interval);
            if may_wait && has_other_work && Instant::now() < due {
                self.due = Some(due);
                return None;
            }
            self.released = if has_large_glob { self.waiting.len() } else { 1 };
        }
        let available = if has_large_glob { self.released } else { self.waiting.len() };
        let count = available.min(LARGEST_COMMIT);
        self.released = self.released.saturating_sub(count);
        self.active += 1;
        let tasks = self.waiting.drain(..count);
        Some(tasks.map(|(id, finished, _)| (id, finished)).unzip())
    }
}
