//! How each job's report moves a task to its next state.

use std::borrow::Cow;
use std::cmp::Reverse;
use std::time::{Duration, Instant};

use super::board::{State, UnitId};
use super::{Progress, Report, Scheduler};
use crate::engine::assess::Edits;
use crate::engine::attempt::Setback;
use crate::engine::batch::{Items, OpenBatch, Succeeded};
use crate::engine::finished::Finished;
use crate::graph::Task;
use crate::remote::{Offer, SharedCache};
use crate::runs::{Counts, ErrorCode, Event, Failure, FailureClass, Outcome, Stamped};

const LONGEST_DELAY: Duration = Duration::from_secs(24 * 3600);

impl<'c> Scheduler<'_, 'c> {
    pub(super) fn react(&mut self, report: Report<'c>) {
        if !matches!(report, Report::Exited(_)) {
            self.jobs.unfinished -= 1;
        }
        match report {
            Report::Assessed(results) => {
                self.assessing -= 1;
                self.pass_on_warnings();
                for (id, result) in results {
                    let is_held = self.board.prepared.holds_back(self.board[id].task);
                    match result {
                        Ok(Some(finished)) => self.finish(id, finished),
                        Ok(None) | Err(_) if is_held => self.skip(id),
                        Ok(None) => self.queue(id),
                        Err(setback) => self.set_back(id, setback),
                    }
                }
            }
            Report::Exited(id) => {
                self.release_slot(id);
                self.board[id].state = State::Harvesting;
                self.harvesting += 1;
            }
            Report::Attempted(id, result) => {
                self.pass_on_warnings();
                match self.board[id].state {
                    State::Harvesting => self.harvesting -= 1,
                    _ => self.release_slot(id),
                }
                match result {
                    Ok(Some(finished)) => self.finish(id, finished),
                    Ok(None) => self.skip(id),
                    Err(setback) => self.set_back(id, setback),
                }
            }
            Report::Opened(id, Ok((batch, items))) => self.opened(id, batch, items),
            Report::Opened(id, Err(_)) if self.board.prepared.holds_back(self.board[id].task) => {
                self.skip(id)
            }
            Report::Opened(id, Err(failure)) => self.set_back(id, failure.into()),
            Report::Closed(id, result) => self.closed(id, result),
            Report::Committed(ids, group, events) => {
                self.committing -= 1;
                match events {
                    Ok(events) => ids
                        .into_iter()
                        .zip(group)
                        .zip(events)
                        .for_each(|((id, done), event)| self.report(id, done, Some(event))),
                    Err(error) => {
                        self.halt.fail(error.into(), false);
                        ids.into_iter().for_each(|id| {
                            self.give_up(
                                id,
                                Outcome::Interrupted,
                                "its result could not be made durable".into(),
                                None,
                            )
                        });
                    }
                }
            }
            Report::Uploaded => {
                self.uploading -= 1;
                self.pass_on_warnings();
            }
            Report::Panicked(failure) => {
                self.halt.fail(failure, false);
                self.kill();
            }
        }
    }

    fn pass_on_warnings(&mut self) {
        let context = self.means.context;
        let of_remote = context.remote.cache.iter().flat_map(SharedCache::take_warnings);
        for message in context.inputs.take_warnings().into_iter().chain(of_remote) {
            self.emit(Event::Warning { message });
        }
    }

    fn finish(&mut self, id: UnitId, finished: Finished<'c>) {
        // An item that is settled as its batch opens has been counted in `batch_expanded`.
        let was_counted = self.board[id].state == State::Waiting;
        if finished.to_commit.is_some() {
            self.board[id].state = State::Committing;
            return self.to_commit.push_back((id, finished, Instant::now()));
        }
        let (context, observer) = (self.means.context, self.means.recorder.observer);
        let event =
            (observer.wants_every_task() || !was_counted).then(|| finished.event(context).into());
        self.report(id, finished, event);
    }

    /// The task is durable, or needs nothing to be.
    fn report(&mut self, id: UnitId, finished: Finished<'c>, event: Option<Stamped>) {
        let (task, outcome, effect) = (finished.task, finished.outcome, finished.effect);
        event.into_iter().for_each(|event| self.means.recorder.observer.event(event));
        if outcome == Outcome::Reused {
            self.tell_of_unseen_edits(task, finished.unseen_edits);
        }
        let (memo, shared) = (finished.memo, self.means.context.remote.cache.as_ref());
        if shared.is_some_and(SharedCache::is_writing)
            && outcome != Outcome::UpToDate
            && task.cacheable
            && task.batch.is_none()
            && self.means.context.is_shared_id(memo.entry, memo.key)
        {
            let is_new = outcome == Outcome::Executed;
            self.to_upload.push_back(Offer { key: memo.key, entry: memo.entry, is_new });
        }
        let (key, output_hash) = self.board.succeed(id, finished);
        let is_shard = task.batch.is_some() && self.means.context.request.shard.is_some();
        match self.progress_of(task) {
            Some(progress) => {
                progress.results[(id.0 - progress.first.0) as usize] =
                    Some(Succeeded { key, output_hash });
                progress.counts.add(outcome);
                progress.marked |= effect.marked;
            }
            None if is_shard => self.halt.is_shard = true,
            None => self.board.release(task.id.into(), effect),
        }
    }

    fn tell_of_unseen_edits(&mut self, task: &Task, edits: Edits) {
        if !task.inputs.is_empty()
            || task.item.is_some()
            || task.batch.is_some()
            || task.options.once
        {
            return;
        }
        let (name, remedy) =
            (&task.name, format!("`weaver invalidate {}` makes it run again", task.name));
        let message = format!(
            "`{name}` declares no inputs, so edits to what it reads cannot be seen; {remedy}"
        );
        match edits {
            Edits::Some => {
                let cause = "it declares no inputs and a file that git tracks has changed";
                let message = format!("`{name}` is reused, though {cause} since it ran; {remedy}");
                self.emit(Event::Warning { message })
            }
            Edits::Unknown if !std::mem::replace(&mut self.warned_of_unseen_edits, true) => {
                self.said_edits_are_unseen = true;
                self.emit(Event::Warning { message })
            }
            Edits::None if !std::mem::replace(&mut self.said_edits_are_unseen, true) => {
                self.emit(Event::Note { message })
            }
            Edits::Unknown | Edits::None => {}
        }
    }

    fn progress_of(&mut self, item: &Task) -> Option<&mut Progress<'c>> {
        item.item.as_ref().and_then(|_| self.batches.get_mut(&UnitId(item.id.index() as u32)))
    }

    fn set_back(&mut self, id: UnitId, setback: Setback) {
        let (context, unit) = (self.means.context, &self.board[id]);
        let (task, attempt, reason) =
            (unit.task, unit.attempts, setback.failure.error_message.clone());
        if setback.may_retry && attempt <= task.options.retries && self.halt.lets_retries_finish() {
            let delay = task
                .options
                .retry_delay
                .saturating_mul(1 << (attempt - 1).min(31))
                .min(LONGEST_DELAY);
            let subject = context.subject(task, setback.key);
            self.emit(Event::TaskRetrying {
                subject,
                attempt,
                reason,
                delay_ms: delay.as_millis() as u64,
            });
            self.board[id].state = State::Queued;
            return self.delayed.push(Reverse((Instant::now() + delay, id)));
        }
        let failure = setback.failure.clone().of_task(&task.name);
        let outcome = match failure.error_code {
            ErrorCode::InDoubt => Outcome::Skipped,
            _ if failure.failure_class == FailureClass::Execution => Outcome::Failed,
            _ => Outcome::Interrupted,
        };
        // A batch or a group is not counted, unless it is the very thing that failed.
        self.board.counts.failed += usize::from(
            outcome == Outcome::Failed && (task.batch.is_some() || task.command.is_none()),
        );
        self.give_up(id, outcome, reason.into(), Some(setback));
        match self.progress_of(task) {
            Some(progress) if failure.failure_class == FailureClass::Execution => {
                _ = progress.first_failure.get_or_insert(failure)
            }
            _ => self.halt.fail(failure, context.request.keep_going),
        }
    }

    pub(super) fn skip(&mut self, id: UnitId) {
        let reason = match self.halt.is_halted() {
            true => "the run was stopped",
            false if self.board.prepared.holds_back(self.board[id].task) => "left for a later run",
            false => "its batch reached max_failures",
        };
        self.give_up(id, Outcome::Skipped, reason.into(), None);
    }

    pub(super) fn give_up(
        &mut self,
        id: UnitId,
        outcome: Outcome,
        reason: Cow<'static, str>,
        setback: Option<Setback>,
    ) {
        let task = self.board[id].task;
        self.emit(Event::TaskFinished {
            subject: self
                .means
                .context
                .subject(task, setback.as_ref().and_then(|setback| setback.key)),
            outcome,
            reason: reason.to_string(),
            duration_ms: setback.as_ref().map_or(0, |setback| setback.duration.as_millis() as u64),
            log: setback.as_ref().and_then(|setback| setback.failure.log.clone()),
            failed_attempts: Vec::new(),
            withheld: setback.map(|setback| setback.withheld).unwrap_or_default(),
        });
        self.board.end(id, outcome, reason);
        self.halt.left_some = true;
        self.progress_of(task).into_iter().for_each(|progress| progress.counts.add(outcome));
    }

    fn opened(&mut self, id: UnitId, batch: OpenBatch<'c>, items: Items<'c>) {
        self.pass_on_warnings();
        self.board[id].state = State::Open;
        self.board.merge_upstream(batch.task, batch.upstream);
        let is_settled = |finished: &Option<Finished>| {
            finished.as_ref().is_some_and(|finished| finished.to_commit.is_none())
        };
        let up_to_date = items.iter().filter(|(_, finished)| is_settled(finished)).count();
        self.emit(Event::BatchExpanded {
            task: batch.task.name.clone(),
            items: items.len(),
            up_to_date,
        });
        let (first, results) = (UnitId(self.board.units.len() as u32), vec![None; items.len()]);
        self.batches.insert(
            id,
            Progress {
                batch: Some(batch),
                first,
                results,
                counts: Counts::default(),
                marked: false,
                first_failure: None,
            },
        );
        let context = self.means.context;
        let pending = items.iter().filter(|(_, finished)| !is_settled(finished));
        let mut expected = pending
            .map(|(item, _)| (&item.name, context.memos.get(&item.name).map(|memo| memo.millis)));
        self.means.recorder.observer.expect(&mut expected);
        for (item, finished) in items {
            let id = self.board.add_item(item);
            match finished {
                Some(finished) => self.finish(id, finished),
                None => {
                    self.board[id].state = State::Assessing;
                    self.to_assess.push_back(id);
                }
            }
        }
    }

    fn closed(&mut self, id: UnitId, result: Result<Finished<'c>, Failure>) {
        let Some(Progress { counts, marked, first_failure, results, .. }) =
            self.batches.remove(&id)
        else {
            return;
        };
        let summary = || format!("{} items: {counts}", counts.total()).into();
        match (result, first_failure) {
            (Err(failure), _) => self.set_back(id, failure.into()),
            (Ok(_), Some(mut failure)) => {
                if counts.failed > 1 {
                    failure.error_message +=
                        &format!(" (and {} more items failed)", counts.failed - 1);
                }
                self.give_up(
                    id,
                    if counts.failed > 0 { Outcome::Failed } else { Outcome::Skipped },
                    summary(),
                    None,
                );
                self.halt.fail(failure, self.means.context.request.keep_going);
            }
            (Ok(_), None) if results.iter().any(Option::is_none) => {
                let began = counts.executed + counts.interrupted > 0 && self.halt.is_halted();
                self.give_up(
                    id,
                    if began { Outcome::Interrupted } else { Outcome::Skipped },
                    summary(),
                    None,
                );
            }
            (Ok(mut finished), None) => {
                finished.effect.marked = marked;
                self.finish(id, finished);
            }
        }
    }

    /// Gives an outcome to every task that was never reached.
    pub(super) fn skip_the_rest(&mut self) {
        let reason = match self.halt.is_halted() {
            true => "the run was stopped",
            false if self.board.counts.failed > 0 => "a dependency failed",
            false => "a dependency did not finish",
        };
        let is_open =
            |id: &UnitId| !matches!(self.board[*id].state, State::Absent | State::Done(_));
        let open: Vec<UnitId> =
            (0..self.board.units.len() as u32).map(UnitId).filter(is_open).collect();
        let left_some = self.halt.left_some;
        open.into_iter().for_each(|id| self.give_up(id, Outcome::Skipped, reason.into(), None));
        // A shard is asked for nothing downstream of its batch.
        self.halt.left_some = left_some || (self.halt.left_some && !self.halt.is_shard);
    }
}
