//! Starts all that can start: assessments, attempts, the opening and closing of batches, commits.

use std::cmp::Reverse;
use std::time::{Duration, Instant};

use super::board::{State, UnitId};
use super::slots::Needs;
use super::{Job, Report, Scheduler};
use crate::engine::batch::OpenBatch;
use crate::engine::commit::commit;
use crate::engine::context::Upstream;
use crate::graph::Task;
use crate::runs::Outcome;

/// A commit costs about as much for one task as for ten. While every slot has work anyway, a
/// finished task waits this long for company.
const LINGER: Duration = Duration::from_millis(40);
const WORTH_A_COMMIT: usize = 48;
const LARGEST_COMMIT: usize = 128;

/// When tasks finish faster than one commit takes them, another works while it waits for the disk.
const COMMITS_AT_ONCE: usize = 3;

/// No further work starts while this many finished tasks are not durable, which bounds both the
/// memory they hold and the work that a crash can cost.
const BACKLOG: usize = 1024;

/// With a shared cache an assessment mostly waits for the network, and so does an upload.
const DOWNLOADS_AT_ONCE: usize = 32;
const UPLOADS_AT_ONCE: usize = 16;

impl<'e, 'c> Scheduler<'e, 'c> {
    pub(super) fn dispatch(&mut self) -> Vec<Job<'e, 'c>> {
        self.wake_delayed();
        if self.halt.is_halted() {
            self.drop_queued();
        } else {
            self.take_ready();
            self.start_assessments();
        }
        self.start_attempts();
        self.close_batches();
        self.start_uploads();
        self.commit_at = self.start_commit();
        std::mem::take(&mut self.jobs.new)
    }

    fn take_ready(&mut self) {
        let dag = &self.means.context.graph.dag;
        while !self.board.ready.is_empty() {
            for node in std::mem::take(&mut self.board.ready) {
                match dag.task(node).map(|id| UnitId(id.index() as u32)) {
                    None => self.board.release(node, Upstream::default()),
                    Some(id) if self.board[id].task.batch.is_some() => self.open_batch(id),
                    Some(id) => {
                        self.board[id].state = State::Assessing;
                        self.to_assess.push_back(id);
                    }
                }
            }
        }
    }

    /// Once the run is halted, only the retries of tasks that have begun are left in the queues.
    fn drop_queued(&mut self) {
        let goes_on = self.halt.lets_retries_finish();
        for id in std::mem::take(&mut self.to_assess).into_iter().chain(self.slots.take_all()) {
            match self.board[id].attempts {
                0 => self.skip(id),
                _ if goes_on => self.queue(id),
                _ => self.give_up(
                    id,
                    Outcome::Interrupted,
                    "stopped before its next attempt".into(),
                    None,
                ),
            }
        }
    }

    fn wake_delayed(&mut self) {
        let (now, at_once) = (Instant::now(), !self.halt.lets_retries_finish());
        while let Some(&Reverse((_, id))) =
            self.delayed.peek().filter(|Reverse((at, _))| *at <= now || at_once)
        {
            self.delayed.pop();
            self.queue(id);
        }
    }

    pub(super) fn queue(&mut self, id: UnitId) {
        let task = self.board[id].task;
        self.board[id].state = State::Queued;
        let needs = self.needs_of(task, self.board[id].attempts + 1);
        self.slots.push(id, needs, self.board.priority(task));
    }

    fn is_away(&self, task: &Task) -> bool {
        self.means.placement.is_away(self.means.context.graph, task)
    }

    fn needs_of(&self, task: &Task, attempt: u32) -> Needs {
        self.slots.needs(&task.options, attempt, self.is_away(task))
    }

    /// Frees what the task's latest attempt holds.
    pub(super) fn release_slot(&mut self, id: UnitId) {
        self.slots.release(self.needs_of(self.board[id].task, self.board[id].attempts));
    }

    fn start_assessments(&mut self) {
        let context = self.means.context;
        let (limit, largest_share) = match context.remote.cache {
            Some(_) => (DOWNLOADS_AT_ONCE, 1),
            None => (context.request.local_jobs.min(16) as usize, 32),
        };
        while self.assessing < limit && !self.to_assess.is_empty() && self.to_commit.len() < BACKLOG
        {
            // Most take microseconds, so when many wait they go a few at a time.
            let share = (self.to_assess.len() / (4 * limit)).clamp(1, largest_share);
            let work = |id| (id, self.board[id].task, self.board.upstream(self.board[id].task));
            let share: Vec<_> = self.to_assess.drain(..share).map(work).collect();
            let means = self.means;
            self.assessing += 1;
            self.jobs.start(move |_| {
                let assess = |(id, task, upstream)| {
                    (
                        id,
                        means
                            .context
                            .settle_or_fetch(means.recorder, task, upstream)
                            .map_err(Into::into),
                    )
                };
                Report::Assessed(share.into_iter().map(assess).collect())
            });
        }
    }

    fn start_attempts(&mut self) {
        let jobs = self.means.context.request.jobs as usize;
        while self.harvesting <= 2 * jobs && self.to_commit.len() < BACKLOG {
            let Some(id) = self.slots.pop() else { return };
            let (task, means) = (self.board[id].task, self.means);
            if self.board[id].attempts == 0 && self.has_given_up_on(task) {
                self.slots.release(self.needs_of(task, 1));
                self.skip(id);
                continue;
            }
            let unit = &mut self.board[id];
            (unit.state, unit.attempts) = (State::Running, unit.attempts + 1);
            let (attempt, upstream) = (unit.attempts, self.board.upstream(task));
            let grant = self.slots.grant(&task.options, attempt, self.is_away(task));
            self.jobs.start(move |report| {
                let exited = || report(Report::Exited(id));
                Report::Attempted(id, means.attempt(task, upstream, attempt, grant, &exited))
            });
        }
    }

    /// Whether the task is an item of a batch that has had its `max_failures`.
    fn has_given_up_on(&self, task: &Task) -> bool {
        let progress =
            task.item.as_ref().and_then(|_| self.batches.get(&UnitId(task.id.index() as u32)));
        progress
            .zip(task.options.max_failures)
            .is_some_and(|(progress, most)| progress.counts.failed as u64 >= most)
    }

    fn open_batch(&mut self, id: UnitId) {
        let (task, means, collectors) = (self.board[id].task, self.means, self.collectors);
        let upstream = self.board.upstream(task);
        self.board[id].state = State::Assessing;
        self.jobs.start(move |_| {
            let open = |mut batch: OpenBatch<'c>| {
                if means.cancel_former_items(task, &batch.expansion.items)? {
                    batch.look_again();
                }
                batch.open(means.recorder, collectors).map(|items| (batch, items))
            };
            Report::Opened(id, OpenBatch::read(means.context, task, upstream).and_then(open))
        });
    }

    fn close_batches(&mut self) {
        for (&id, progress) in &mut self.batches {
            let is_over = progress.counts.total() == progress.results.len();
            let Some(mut batch) = progress.batch.take_if(|_| is_over) else { continue };
            let (results, counts) = (progress.results.clone(), progress.counts);
            let means = self.means;
            self.jobs.start(move |_| {
                let mut warnings = means.placement.here.release(batch.task).into_iter();
                let warned = warnings.try_for_each(|warning| means.recorder.warn(warning));
                let close = |()| batch.close(means.recorder, &results, counts);
                Report::Closed(id, warned.map_err(Into::into).and_then(close))
            });
        }
    }

    fn start_uploads(&mut self) {
        let context = self.means.context;
        let Some(shared) = &context.remote.cache else { return };
        while let Some(offer) = self.to_upload.pop_front_if(|_| self.uploading < UPLOADS_AT_ONCE) {
            self.uploading += 1;
            self.jobs.start(move |_| {
                shared.store(context.cache, offer);
                Report::Uploaded
            });
        }
    }

    /// Returns when the next commit is due, if one is being held back.
    fn start_commit(&mut self) -> Option<Instant> {
        let room = if self.to_commit.len() < WORTH_A_COMMIT { 1 } else { COMMITS_AT_ONCE };
        let due = self.to_commit.front().filter(|_| self.committing < room)?.2 + LINGER;
        let has_other_work = self.slots.is_saturated() || !self.to_assess.is_empty();
        if has_other_work && self.to_commit.len() < WORTH_A_COMMIT && Instant::now() < due {
            return Some(due);
        }
        let group = self.to_commit.drain(..self.to_commit.len().min(LARGEST_COMMIT));
        let (ids, mut group): (Vec<_>, Vec<_>) =
            group.map(|(id, finished, _)| (id, finished)).unzip();
        let (means, collectors) = (self.means, self.collectors);
        self.committing += 1;
        self.jobs.start(move |_| {
            let events = commit(means.context, means.recorder, collectors, &mut group);
            // What is heavy is freed here, not in a turn at the scheduler.
            group.iter_mut().for_each(|finished| finished.to_commit = None);
            Report::Committed(ids, group, events)
        });
        self.start_commit()
    }
}
