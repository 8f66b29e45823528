//! When a run's commits go through a redo log: where quick tasks wait for each other, so that the syncs of
//! their small commits would be much of the run's time.

use std::io;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::durable::{Commit, RedoLog};
use crate::engine::context::Context;
use crate::engine::finished::Finished;
use crate::runs::{Ledger, is_private_to};

/// A commit is quick if it has so few tasks, and comes so soon after the last.
const FEW_TASKS: usize = 5;
const SOON: Duration = Duration::from_secs(2);

/// To begin and to close a log costs about as much as it saves a few commits.
const QUICK_COMMITS_BEFORE: usize = 8;

#[derive(Default)]
pub struct Redo {
    pace: Mutex<Pace>,
    log: Mutex<Option<RedoLog>>,
}

#[derive(Default)]
struct Pace {
    last_commit: Option<Instant>,
    quick_commits: usize,
    has_own_cache: Option<bool>,
}

impl Redo {
    /// To be asked once for each commit.
    pub fn suits(&self, context: &Context, tasks: &[Finished]) -> bool {
        let mut pace = self.pace.lock();
        let is_soon =
            pace.last_commit.replace(Instant::now()).is_some_and(|it| it.elapsed() < SOON);
        let is_quick = is_soon && tasks.len() <= FEW_TASKS;
        pace.quick_commits += usize::from(is_quick);
        // A replay must not undo a later write, so the log has only what a run writes once. Another
        // workspace must not rely on a result that only this one can bring back.
        let has_markers = |it: &Finished| it.task.options.once || it.task.edits_files();
        is_quick
            && pace.quick_commits > QUICK_COMMITS_BEFORE
            && *pace
                .has_own_cache
                .get_or_insert_with(|| is_private_to(context.workspace(), context.cache))
            && !tasks.iter().any(has_markers)
    }

    pub fn finish(&self, context: &Context, commit: Commit, ledger: &Ledger) -> io::Result<()> {
        let mut log = self.log.lock();
        let log = match &mut *log {
            Some(log) => log,
            none => {
                let path = context.run_dir().redo_log();
                none.insert(RedoLog::create(&path, context.workspace().dir(), ledger.file())?)
            }
        };
        commit.finish_through(log)
    }

    /// After the last commit.
    pub fn close(&self, ledger: &Ledger) -> io::Result<()> {
        self.log.lock().take().map_or(Ok(()), |log| log.close(ledger.file()))
    }
}
