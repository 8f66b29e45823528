//! What the ledgers tell of earlier attempts, to judge whether one of them wrote a file.

use std::sync::Arc;

use hashbrown::HashMap;
use jiff::{SignedDuration, Timestamp};

use super::event::Event;
use super::history::History;
use super::id::RunId;
use super::ledger::read_ledger;
use super::run::{Run, Status};

/// A file's times come from a clock that lags by up to one kernel tick.
const CLOCK_TICK: SignedDuration = SignedDuration::from_millis(10);

/// A run that crashed lived at most a heartbeat's interval after its last event.
const AFTER_LAST_EVENT: SignedDuration = SignedDuration::from_secs(6);

/// Whether an attempt at the task was running when a file got this change time. `current` is not in
/// the history yet.
pub fn was_running_at(history: &History, current: &Run, task: &str, changed: Timestamp) -> bool {
    let mut runs = std::iter::once(current.clone()).chain(history.readable());
    let Some(run) = runs.find(|run| run.start_time <= changed + CLOCK_TICK) else { return false };
    let mut is_running = false;
    let mut has_ended = false;
    let mut last_event = run.start_time;
    let _ = read_ledger(&history.workspace.run(run.run_id).ledger(), |stamped| {
        last_event = stamped.time;
        match stamped.event {
            Event::TaskStarted { subject, .. } if **subject.name() == *task => {
                is_running |= stamped.time.duration_since(changed) <= CLOCK_TICK;
            }
            Event::TaskFinished { subject, .. } | Event::TaskRetrying { subject, .. }
                if **subject.name() == *task =>
            {
                is_running &= stamped.time >= changed;
                has_ended |= is_running;
            }
            _ => {}
        }
    });
    has_ended || (is_running && changed.duration_since(last_event) <= AFTER_LAST_EVENT)
}

/// A run that did not complete.
#[derive(Clone, Copy)]
pub struct IncompleteRun {
    pub id: RunId,
    /// Known of a run that failed. One that crashed has only the time of its last sign of life.
    pub end: Option<Timestamp>,
}

/// By item of a batch: the last run that started it and did not complete. A start that a ledger has
/// lost is not among them.
pub fn incomplete_runs_by_item(history: &History, batch: &str) -> HashMap<Arc<str>, IncompleteRun> {
    let mut by_item = HashMap::new();
    for run in history.readable().filter(|run| run.status != Status::Completed) {
        let incomplete = IncompleteRun {
            id: run.run_id,
            end: run.end_time.filter(|_| run.status == Status::Failed),
        };
        let _ = read_ledger(&history.workspace.run(run.run_id).ledger(), |stamped| {
            if let Event::TaskStarted { subject, .. } = stamped.event
                && *subject.task == *batch
            {
                by_item.entry(subject.name().clone()).or_insert(incomplete);
            }
        });
    }
    by_item
}
