//! Moves each action from ready to ended: check, slot, attempt, commit, report. It never blocks:
//! anything that may block is returned as `Work` for a thread, and comes back as a `Done`.

use std::time::{Duration, Instant};

use super::checks::CheckQueue;
use super::commits::CommitQueue;
use super::halt::Halt;
use super::notices::UnseenEdits;
use super::services::{ServiceQueue, Stage, Step};
use super::slots::Slots;
use super::uploads::UploadQueue;
use super::work::{self, Done, Work};
use crate::engine::actions::{Action, ActionId, Actions, ItemResults, Kind, State};
use crate::engine::batch::link_to_items;
use crate::engine::execute::{self, ActiveRun, Checked, Expanded};
use crate::engine::finished::{Finished, Unfinished};
use crate::graph::Task;
use crate::remote::RemoteCache;
use crate::resume::Scope;
use crate::runner::Service;
use crate::runs::{Ending, Event, Failure, Outcome, TimedEvent};

const DEPENDENCY_FAILED: &str = "a dependency failed";

const HEARTBEAT: Duration = Duration::from_secs(5);

/// How often `Halt::poll` is called.
const TICK: Duration = Duration::from_millis(100);

pub struct Scheduler<'a, 'c> {
    actions: &'a mut Actions<'c>,
    active: &'a ActiveRun<'c>,
    pub halt: Halt<'a>,
    /// The work that has no thread yet, and how much has not ended in all.
    new_work: Vec<Work<'a, 'c>>,
    open_work: usize,
    checks: CheckQueue<'c>,
    services: ServiceQueue<'c>,
    slots: Slots<'a, 'c>,
    commits: CommitQueue<'c>,
    uploads: UploadQueue,
    next_tick: Instant,
    next_heartbeat: Instant,
    unseen_edits: UnseenEdits,
}

impl<'a, 'c> Scheduler<'a, 'c> {
    pub fn new(actions: &'a mut Actions<'c>, active: &'a ActiveRun<'c>) -> Self {
        actions.prioritize();
        actions.newly_selected.clear();
        let waiting = actions.commands().filter(|(_, state)| **state == State::Waiting);
        announce(active, waiting.map(|(task, _)| task));
        Self {
            actions,
            active,
            halt: Halt::new(active),
            new_work: Vec::new(),
            open_work: 0,
            checks: CheckQueue::default(),
            services: ServiceQueue::new(active.context),
            slots: Slots::new(active),
            commits: CommitQueue::default(),
            uploads: UploadQueue::default(),
            next_tick: Instant::now() + TICK,
            next_heartbeat: Instant::now() + HEARTBEAT,
            unseen_edits: UnseenEdits::default(),
        }
    }

    /// Starts all that can start.
    pub fn dispatch(&mut self) -> Vec<Work<'a, 'c>> {
        self.slots.queue_retries(!self.halt.lets_retries_finish());
        // Such a batch is collected last, which is too late to stop the run.
        if !self.halt.is_halted()
            && !self.active.context.request.keep_going
            && let Some(failure) = self.actions.failure_of_held_batch()
        {
            self.halt.fail(failure.clone());
        }
        loop {
            if self.halt.is_halted() {
                self.drop_queued();
            }
            self.advance_services(false);
            self.start_attempts();
            if self.actions.ready.is_empty() {
                break;
            }
            for id in std::mem::take(&mut self.actions.ready) {
                self.start(id);
            }
        }
        if !self.actions.newly_selected.is_empty() {
            announce(self.active, self.actions.newly_selected.drain(..));
        }
        self.start_checks();
        self.start_uploads();
        self.start_commits();
        if self.next_timer().is_none() {
            self.collect_partial_batches();
        }
        if self.next_timer().is_none() {
            self.advance_services(true);
        }
        std::mem::take(&mut self.new_work)
    }

    /// Only now is it known how many items of each were needed.
    fn collect_partial_batches(&mut self) {
        for (batch, items) in self.actions.release_partial_batches() {
            self.halt.emit(Event::BatchExpanded { task: batch.name.clone(), items, up_to_date: 0 });
        }
        for id in std::mem::take(&mut self.actions.ready) {
            self.start(id);
        }
    }

    fn advance_services(&mut self, is_idle: bool) {
        let active = self.active;
        let stage = Stage {
            is_halted: self.halt.is_halted(),
            is_idle,
            keeps_targets: self.halt.keeps_services(),
        };
        for step in self.services.advance(self.actions, stage) {
            match step {
                Step::Queue(id, task) => self.queue(id, task, Duration::ZERO),
                Step::Skip(id) => self.fail(id, Unfinished::skipped(self.why_never_reached())),
                Step::Stop(task, service) => self.spawn(move |_| {
                    execute::stop_service(active, &service);
                    Done::ServiceStopped(task, service)
                }),
                Step::ReportDeath(task, service) => self.service_ended(task, &service),
            }
        }
    }

    fn service_ended(&mut self, task: &'c Task, service: &Service) {
        self.services.set_stopped(task);
        match execute::end_of_service(self.active, service, self.services.lost_by(task.id)) {
            Ok(event) => self.halt.emit(event),
            Err(unfinished) => self.fail(task.id.into(), unfinished),
        }
    }

    fn spawn(&mut self, work: impl FnOnce(&dyn Fn(Done<'c>)) -> Done<'c> + Send + 'a) {
        self.open_work += 1;
        self.new_work.push(Box::new(work));
    }

    /// The first step of each kind of action. A halted run still collects its batches.
    fn start(&mut self, id: ActionId) {
        let active = self.active;
        let is_halted = self.halt.is_halted();
        let action = &mut self.actions[id];
        let Action { upstream, lacks_dependency, is_linked, .. } = *action;
        action.state = State::Started;
        match &mut action.kind {
            Kind::Collect(batch, results) => {
                let batch = batch.clone();
                let results = ItemResults { lacks_dependency, ..std::mem::take(&mut **results) };
                self.spawn(move |_| {
                    Done::Collected(id, execute::collect(active, &batch, results, is_halted))
                });
            }
            Kind::Junction => self.actions.pass_junction(id),
            _ if is_halted => self.fail(id, Unfinished::skipped(Unfinished::STOPPED)),
            _ if lacks_dependency => self.fail(id, Unfinished::skipped(self.why_never_reached())),
            &mut (Kind::Group(task) | Kind::Command(task) | Kind::Service(task)) => {
                let lacks_links = !is_linked && task.item.is_none();
                match if lacks_links { link_to_items(active.context, task) } else { Ok(None) } {
                    Ok(None) => self.checks.waiting.push_back((id, task)),
                    Ok(Some(links)) => self.actions.link_task(id, task, &links),
                    Err(failure) => self.checked(id, Err(failure)),
                }
            }
            &mut Kind::Expand(task) => {
                self.spawn(move |_| Done::Expanded(id, execute::expand(active, task, upstream)))
            }
        }
    }

    /// Once the run is halted, only the retries of tasks that have begun are left in the queues.
    fn drop_queued(&mut self) {
        for (id, task) in
            std::mem::take(&mut self.checks.waiting).into_iter().chain(self.slots.take_queued())
        {
            match self.actions[id].attempts {
                0 => self.fail(id, Unfinished::skipped(Unfinished::STOPPED)),
                _ if self.halt.lets_retries_finish() => self.queue(id, task, Duration::ZERO),
                _ => self.fail(id, Unfinished::interrupted("stopped before its next attempt")),
            }
        }
    }

    fn queue(&mut self, id: ActionId, task: &'c Task, delay: Duration) {
        self.slots.push(id, task, self.actions[id].attempts + 1, self.actions.priority(id), delay);
    }

    fn start_checks(&mut self) {
        while !self.commits.is_full()
            && let Some(work) = self.checks.pop(self.active, self.actions)
        {
            self.spawn(work);
        }
    }

    /// With one slot, a manifest's edges run in exactly Ninja's order. The next is then not known while
    /// another is still being checked or committed.
    fn awaits_its_turn(&self) -> bool {
        let context = self.active.context;
        let is_idle = self.open_work == self.uploads.active
            && self.actions.ready.is_empty()
            && self.checks.waiting.is_empty()
            && self.commits.is_empty();
        context.graph.ninja.is_some() && context.request.jobs == 1 && !is_idle
    }

    fn start_attempts(&mut self) {
        let active = self.active;
        while !self.commits.is_full()
            && !self.awaits_its_turn()
            && let Some((id, task, grant)) = self.slots.pop()
        {
            let is_over_max_failures =
                self.actions[id].attempts == 0 && self.actions.has_reached_max_failures(id, task);
            if is_over_max_failures || self.services.lost_by(task.id).is_some() {
                self.slots.end(id);
                let reason = if is_over_max_failures {
                    "its batch reached max_failures"
                } else {
                    DEPENDENCY_FAILED
                };
                self.fail(id, Unfinished::skipped(reason));
                continue;
            }
            self.actions[id].attempts += 1;
            self.spawn(work::in_slot(active, id, task, self.actions[id].upstream, grant));
        }
    }

    fn start_uploads(&mut self) {
        let context = self.active.context;
        let Some(remote_cache) = context.remote_cache else { return };
        while let Some(upload) = self.uploads.pop(remote_cache) {
            self.spawn(move |_| Done::Uploaded(remote_cache.upload(context.cache, upload)));
        }
    }

    fn start_commits(&mut self) {
        let active = self.active;
        let has_other_work = self.slots.is_saturated() || !self.checks.waiting.is_empty();
        let recheck_interval = active.context.inputs.recheck_interval();
        while let Some((ids, tasks)) = self.commits.pop(has_other_work, recheck_interval) {
            self.spawn(work::commit(active, ids, tasks));
        }
    }

    pub fn react(&mut self, done: Done<'c>) {
        if !matches!(done, Done::SlotFreed(_)) {
            self.open_work -= 1;
        }
        let context = self.active.context;
        let of_remote = context.remote_cache.into_iter().flat_map(RemoteCache::take_warnings);
        for message in context.inputs.take_warnings().into_iter().chain(of_remote) {
            self.halt.emit(Event::Warning { message });
        }
        match done {
            Done::Checked(checked) => {
                self.checks.active -= 1;
                for (id, result) in checked {
                    self.checked(id, result);
                }
            }
            Done::SlotFreed(id) => self.slots.free(id),
            Done::Attempted(id, result) => {
                self.slots.end(id);
                self.ended(id, result);
            }
            Done::ServiceStarted(task, result) => {
                self.slots.end(task.id.into());
                match result {
                    Ok(service) => self.services.set_ready(task, service),
                    Err(unfinished) => self.fail(task.id.into(), unfinished),
                }
            }
            Done::ServiceStopped(task, service) => self.service_ended(task, &service),
            Done::Expanded(id, Ok(expanded)) => self.expanded(id, expanded),
            Done::Expanded(id, Err(failure)) => self.checked(id, Err(failure)),
            Done::Collected(id, result) => self.ended(id, result),
            Done::Committed(ids, tasks, Ok(events)) => {
                self.commits.active -= 1;
                for ((id, finished), event) in ids.into_iter().zip(tasks).zip(events) {
                    self.succeed(id, finished, Some(event));
                }
            }
            Done::Committed(ids, _, Err(error)) => {
                self.commits.active -= 1;
                self.halt.fail(error.into());
                for id in ids {
                    self.fail(id, Unfinished::interrupted("its result could not be made durable"));
                }
            }
            Done::Uploaded(again) => self.uploads.end(again),
            Done::Panicked(failure) => {
                self.halt.fail(failure);
                self.halt.kill();
            }
        }
    }

    fn checked(&mut self, id: ActionId, result: Result<Checked<'c>, Failure>) {
        let Some(task) = self.actions[id].kind.task() else { return };
        match result {
            Ok(Checked::Finished(finished)) if task.options.service => {
                self.actions.succeed(id, finished)
            }
            Ok(Checked::Finished(finished)) => self.ended(id, Ok(finished)),
            Ok(Checked::Later(reason)) => self.fail(id, Unfinished::skipped(reason)),
            _ if self.active.scope.holds_back(task) => {
                self.fail(id, Unfinished::skipped(Scope::HELD_BACK))
            }
            Ok(_) if self.services.hold(id, task) => {}
            Ok(_) => self.queue(id, task, Duration::ZERO),
            Err(failure) => self.fail(id, failure.into()),
        }
    }

    fn expanded(&mut self, id: ActionId, expanded: Expanded<'c>) {
        if !expanded.batch.is_partial {
            self.halt.emit(expanded.event());
        }
        let Expanded { batch, items } = expanded;
        let to_commit = items.iter().filter(|item| item.finished.is_some() && !item.is_done());
        announce(self.active, to_commit.map(|item| item.task));
        let wants_events = self.active.journal.events.listener.wants_every_task();
        for (id, item) in self.actions.expand(id, batch, &items).into_iter().zip(items) {
            match item.finished {
                None => {}
                // `batch_expanded` has counted it.
                Some(finished) if finished.to_commit.is_none() && !wants_events => {
                    self.succeed(id, *finished, None)
                }
                Some(finished) => self.ended(id, Ok(*finished)),
            }
        }
    }

    /// The action's work is over, unless it is to be retried.
    fn ended(&mut self, id: ActionId, result: Result<Finished<'c>, Unfinished>) {
        let context = self.active.context;
        let attempt = self.actions[id].attempts;
        match (result, self.actions[id].kind.task()) {
            (Ok(finished), _) if finished.to_commit.is_some() => self.commits.push(id, finished),
            (Ok(finished), _) => {
                let event = finished.event(context).into();
                self.succeed(id, finished, Some(event));
            }
            (Err(Unfinished { attempt: Some(command), reason, key, .. }), Some(task))
                if command.may_retry
                    && attempt <= task.options.retries
                    && self.services.lost_by(task.id).is_none()
                    && self.halt.lets_retries_finish() =>
            {
                let delay = Slots::retry_delay(&task.options, attempt);
                let subject = context.subject(task, key);
                let delay_ms = delay.as_millis() as u64;
                let reason = reason.into();
                self.halt.emit(Event::TaskRetrying { subject, attempt, reason, delay_ms });
                self.queue(id, task, delay);
            }
            (Err(unfinished), _) => self.fail(id, unfinished),
        }
    }

    /// Reports an action that is durable, or needs nothing to be, and lets its dependents go on.
    fn succeed(&mut self, id: ActionId, finished: Finished<'c>, event: Option<TimedEvent>) {
        let context = self.active.context;
        if let Some(event) = event {
            let listener = self.active.journal.events.listener;
            if finished.outcome != Outcome::Executed
                && matches!(self.actions[id].kind, Kind::Command(_))
            {
                listener.not_executed(finished.task, finished.memo.entry);
            }
            listener.event(event);
        }
        if let Some(notice) = self.unseen_edits.notice(context, &finished) {
            self.halt.emit(notice);
        }
        if let Kind::Command(_) = self.actions[id].kind {
            self.uploads.offer(context, &finished);
        }
        self.actions.succeed(id, finished);
    }

    fn fail(&mut self, id: ActionId, unfinished: Unfinished) {
        let Some(task) = self.actions[id].kind.task() else { return };
        self.halt.emit(unfinished.event(self.active.context, task));
        self.services.set_lost(task);
        if let (Some(watch), Some(key)) = (&self.active.context.request.watch, unfinished.key) {
            watch.noted.lock().failed_keys.insert(task.name.clone(), key);
        }
        if let Some(failure) = self.actions.fail(id, unfinished) {
            self.halt.fail(*failure);
        }
    }

    /// When something is due though no work has ended; `None` if the run is over.
    pub fn next_timer(&self) -> Option<Instant> {
        let retry_at = self.slots.next_retry();
        let timers = [self.commits.due, self.halt.kill_at, retry_at, self.slots.asks_again_at]
            .into_iter()
            .flatten();
        (self.open_work > 0 || retry_at.is_some())
            .then(|| timers.fold(self.next_tick, Instant::min))
    }

    pub fn on_timer(&mut self) {
        let now = Instant::now();
        if self.halt.kill_at.take_if(|at| *at <= now).is_some() {
            self.halt.kill();
        }
        if now >= self.next_tick {
            self.next_tick = now + TICK;
            self.halt.poll();
        }
        if now >= self.next_heartbeat {
            self.next_heartbeat = now + HEARTBEAT;
            self.halt.emit(Event::Heartbeat { running: self.slots.running() });
        }
    }

    fn why_never_reached(&self) -> &'static str {
        if self.halt.is_halted() {
            Unfinished::STOPPED
        } else if self.actions.counts.failed > 0 {
            DEPENDENCY_FAILED
        } else {
            "a dependency did not finish"
        }
    }

    /// Gives an outcome to every action that was never reached, and says how the run ends.
    pub fn finish(mut self) -> Ending {
        let reason = self.why_never_reached();
        // One that was never reached follows one that did not succeed, or a shard's batch, and a shard
        // is asked for nothing downstream of that.
        let mut outcomes = self.actions.iter().filter_map(|(_, action)| action.outcome());
        let is_incomplete = outcomes.any(|(outcome, _)| !outcome.is_success());
        drop(outcomes);
        let is_open = |state: &State| matches!(state, State::Waiting | State::Started);
        let open: Vec<ActionId> =
            self.actions.iter().filter(|(_, it)| is_open(&it.state)).map(|(id, _)| id).collect();
        for id in open {
            self.fail(id, Unfinished::skipped(reason));
        }
        self.halt.ending(is_incomplete, self.actions.counts)
    }
}

/// Tells the listener of tasks that are to come, each with the time that it took when it last executed.
fn announce<'c>(active: &ActiveRun, tasks: impl Iterator<Item = &'c Task>) {
    let mut tasks = tasks
        .map(|task| (&task.name, active.context.memos.get(&task.name).map(|memo| memo.millis)));
    active.journal.events.listener.expect(&mut tasks);
}
