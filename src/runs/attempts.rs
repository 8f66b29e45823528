//! Finds earlier attempts in the ledgers, to judge whether one of them wrote a file. A ledger may
//! have lost lines, so an attempt that is not found may still have happened.

use std::sync::Arc;

use hashbrown::HashMap;
use jiff::{SignedDuration, Timestamp};

use super::event::{Event, Outcome};
use super::history::History;
use super::id::RunId;
use super::ledger::read_ledger;
use super::run::{Run, Status};

/// A file's times come from a clock that lags by up to one kernel tick.
const CLOCK_TICK: SignedDuration = SignedDuration::from_millis(10);

/// A run that crashed lived at most a heartbeat's interval after its last event.
const AFTER_LAST_EVENT: SignedDuration = SignedDuration::from_secs(6);

/// An attempt at a task, as its run's ledger has it.
pub struct PastAttempt {
    pub run: RunId,
    pub succeeded: bool,
}

/// The attempt at the task that was running when a file got this change time. A change within a tick
/// after its end counts too. `current` is not in the history yet.
pub fn attempt_running_at(
    history: &History,
    current: &Run,
    task: &str,
    changed: Timestamp,
) -> Option<PastAttempt> {
    let mut runs = std::iter::once(current.clone()).chain(history.readable());
    let run = runs.find(|run| run.start_time <= changed + CLOCK_TICK)?;
    let mut is_running = false;
    let mut ended_after_change = None;
    let mut last_event = run.start_time;
    let _ = read_ledger(&history.workspace.run(run.run_id).ledger(), |timed| {
        last_event = timed.time;
        let succeeded =
            matches!(timed.event, Event::TaskFinished { outcome: Outcome::Executed, .. });
        match timed.event {
            Event::TaskStarted { subject, .. } if **subject.name() == *task => {
                is_running |= timed.time.duration_since(changed) <= CLOCK_TICK;
            }
            Event::TaskFinished { subject, .. } | Event::TaskRetrying { subject, .. }
                if **subject.name() == *task =>
            {
                is_running &= timed.time >= changed;
                if is_running {
                    ended_after_change.get_or_insert(PastAttempt { run: run.run_id, succeeded });
                }
            }
            _ => {}
        }
    });
    let never_ended = is_running && changed.duration_since(last_event) <= AFTER_LAST_EVENT;
    ended_after_change.or(never_ended.then_some(PastAttempt { run: run.run_id, succeeded: false }))
}

/// A run that did not complete.
#[derive(Clone, Copy)]
pub struct IncompleteRun {
    pub id: RunId,
    /// Only for a run that failed. The record of one that crashed has just its last ledger write.
    pub end: Option<Timestamp>,
}

/// For each item of a batch, the last run that started it and did not complete. A start that a
/// ledger has lost is not among them.
pub fn incomplete_runs_by_item(history: &History, batch: &str) -> HashMap<Arc<str>, IncompleteRun> {
    let mut by_item = HashMap::new();
    for run in history.readable().filter(|run| run.status != Status::Completed) {
        let incomplete = IncompleteRun {
            id: run.run_id,
            end: run.end_time.filter(|_| run.status == Status::Failed),
        };
        let _ = read_ledger(&history.workspace.run(run.run_id).ledger(), |timed| {
            if let Event::TaskStarted { subject, .. } = timed.event
                && *subject.task == *batch
            {
                by_item.entry(subject.name().clone()).or_insert(incomplete);
            }
        });
    }
    by_item
}
