//! One run from top to bottom: prepare, refuse or ask, open, schedule, close. Once the run has a
//! record, whatever goes wrong ends in that record.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Instant;

use jiff::Timestamp;

use super::actions::{ActionId, Actions, Kind, State};
use super::ask::{gather_answers, may_have_doubts};
use super::context::Context;
use super::drift::drift;
use super::dry_run::{Plan, plan};
use super::error::{EngineError, Exit};
use super::execute::{ActiveRun, stop_unwanted_services};
use super::facts::RemoteAccess;
use super::jobs::{discard_jobs, discard_unwanted_jobs};
use super::journal::{Importance, Journal};
use super::listener::Listener;
use super::parallel::in_parallel;
use super::prepare::{Prepared, Startup, Stores};
use super::refusals::{check_plan, check_request, validate_workspace};
use super::request::Request;
use super::schedule::{finish_up_to_date, schedule};
use super::trace::write_trace;
use super::watch::record_aftermath;
use crate::fingerprint::{Index, KeySchema, ToolDigests};
use crate::graph::Graph;
use crate::resume::{Answers, Resume};
use crate::runner::Stop;
use crate::runs::{
    Ending, Event, GarbageCollector, Mode, Run, Session, SourceDigests, Status, TimedEvent,
    panic_failure,
};

/// Runs a graph, and returns the exit code. `started` is when the command began.
pub fn run(
    session: &Session,
    graph: &Graph,
    request: &Request,
    stores: Stores,
    index: Index,
    listener: &dyn Listener,
    started: Instant,
) -> Result<u8, EngineError> {
    let prepare_and_run = || {
        validate_workspace(session)?;
        let startup = Startup { run_id: session.run_id, clock: session.clock, index };
        let prepared = Prepared::new(graph, request, stores, startup)?;
        let journal = Journal::new(&prepared.context, listener);
        let code = Lifecycle { session, prepared: &prepared, journal, started }.run();
        prepared.context.tracers.stop();
        if let (Some(watch), Err(error)) = (&request.watch, &code)
            && !matches!(error, EngineError::Superseded)
        {
            record_aftermath(&prepared, watch, None);
        }
        // Freeing a large graph's state piece by piece takes time, and after most runs the process ends.
        let is_last_of_build =
            request.ninja.as_ref().is_none_or(|build| build.progress.lock().waiting.is_empty());
        if is_last_of_build && request.watch.is_none() {
            std::mem::forget(prepared);
        }
        code
    };
    let error = match catch_unwind(AssertUnwindSafe(prepare_and_run)) {
        Ok(Ok(code)) => return Ok(code),
        Ok(Err(error)) => error,
        Err(panic) => EngineError::Panic(panic_failure(&*panic).error_message),
    };
    // A run that has its record already is found as crashed by the next.
    if let Some(failure) = error.failure()
        && !session.workspace().run(session.run_id).record().exists()
    {
        let run = Run::new(session.run_id, &graph.file, &request.targets, request.mode);
        let _ = session.record_refusal(run, &failure);
    }
    Err(error)
}

struct Lifecycle<'c> {
    session: &'c Session,
    prepared: &'c Prepared<'c>,
    journal: Journal<'c>,
    started: Instant,
}

impl<'c> Lifecycle<'c> {
    fn run(&self) -> Result<u8, EngineError> {
        let Self { prepared, journal, .. } = self;
        let context = &prepared.context;
        let request = context.request;

        check_request(prepared)?;
        if let Some(audit) = &request.audit {
            let commands = prepared.tasks().filter(|task| task.has_result());
            commands.for_each(|task| audit.expect(context.graph, task));
        }
        let needs_plan =
            request.trace.is_some() || request.mode == Mode::ResumeOnly || may_have_doubts(context);
        let plan = if needs_plan { plan(prepared, RemoteAccess::None) } else { Plan::default() };
        check_plan(prepared, &plan)?;
        let answers = gather_answers(prepared, &plan.doubts, journal)?;
        if !prepared.scope.forced.is_empty() {
            journal.record_invalidations(&prepared.scope.forced)?;
        }
        let stop = Stop::new()?;
        let warnings = discard_unwanted_jobs(prepared, journal, &stop)?;

        let take_snapshot = || {
            let sources = SourceDigests::new(&context.graph.paths, &prepared.sources);
            let id = sources.id();
            (id, journal.run_record().stage_snapshot(id, &sources))
        };
        let size = prepared.selection.order.len().max(prepared.sources.len());
        let ((snapshot_id, new_snapshot), (mut actions, expansions)) =
            in_parallel(size, take_snapshot, || finish_up_to_date(prepared));
        if request.watch.as_ref().is_some_and(|watch| !(watch.settle)()) {
            return Err(EngineError::Superseded);
        }
        stop_unwanted_services(context);
        let mut run = Run { snapshot_id: Some(snapshot_id), ..context.run.clone() };
        let new_snapshot = new_snapshot?;
        let has_new_snapshot = new_snapshot.is_some();
        let mut commit =
            journal.run_record().begin(new_snapshot.map(|staged| (snapshot_id, staged)))?;
        let mut events = self.opening_events(&run, &actions, warnings);
        events.extend(expansions.into_iter().map(TimedEvent::from));

        if actions.ready.is_empty() && context.service_needs.targets.is_empty() {
            // With nothing to do, the record is opened and closed in one commit.
            events.extend(
                self.upkeep(&run).into_iter().map(|message| Event::Warning { message }.into()),
            );
            write_trace(context, &actions, &plan, &Ending::COMPLETED)?;
            let last = self.end(&mut run, &actions, &Ending::COMPLETED);
            // Its record matters if it ends or supersedes an unfinished run, and must not outlast its snapshot.
            let is_routine = !prepared.resume.is_notable() && !request.starts_afresh();
            let importance = if is_routine && !has_new_snapshot {
                Importance::Expendable
            } else {
                Importance::Essential
            };
            journal.run_record().open(&run, events.iter().chain([&last]), commit, importance)?;
            journal.run_record().publish_opening(&run)?;
            self.report_opening(events, &actions);
            return Ok(self.report_ending(&actions, &answers, last, &Ending::COMPLETED));
        }

        journal.run_record().make_room_for_tasks(&mut commit)?;
        let signals = request.signals.get()?;
        journal.run_record().open(&run, &events, commit, Importance::Essential)?;
        self.report_opening(events, &actions);

        let run_actions = || {
            journal.run_record().publish_opening(&run)?;
            let active = ActiveRun::new(prepared, journal, &answers, &stop, &self.session.lock)?;
            Ok(schedule(&mut actions, &active, signals))
        };
        let mut ending = match catch_unwind(AssertUnwindSafe(run_actions)) {
            Ok(Ok(ending)) => ending,
            Ok(Err(failure)) => Ending::failed(failure),
            Err(panic) => Ending::failed(panic_failure(&*panic)),
        };

        if let Err(error) = journal.close_redo_log()
            && ending.exit_code != Exit::System as u8
        {
            ending = Ending::failed(error.into());
        }

        let mut warnings = Vec::new();
        if stop.signal().is_some() && !stop.is_abandoning() {
            // The signal came before these were reattached to. Their ends are not waited for.
            stop.kill();
            warnings = discard_jobs(journal, &prepared.jobs_left(), &stop)
                .unwrap_or_else(|error| vec![format!("some jobs may still be running: {error}")]);
        }
        warnings.extend(self.upkeep(&run));
        if let Err(error) = write_trace(context, &actions, &plan, &ending) {
            warnings.push(format!("the trace was not written: {error}"));
        }
        for warning in warnings {
            let _ = journal.events.warn(warning);
        }
        let last = self.close(&mut run, &actions, &mut ending);
        Ok(self.report_ending(&actions, &answers, last, &ending))
    }

    /// `more` are further warnings.
    fn opening_events(&self, run: &Run, actions: &Actions, more: Vec<String>) -> Vec<TimedEvent> {
        let prepared = self.prepared;
        let context = &prepared.context;
        // Items are counted by the event of their batch.
        let tasks = || actions.commands().filter(|(task, _)| task.item.is_none());
        let mut events = vec![Event::RunStarted {
            run_id: run.run_id,
            resumed: run.previous_run_id.is_some(),
            reason: prepared.verdict(),
            notable: prepared.resume.is_notable(),
            tasks: tasks().count(),
            up_to_date: tasks().filter(|(_, state)| matches!(state, State::Ended(..))).count(),
            jobs: context.request.jobs,
            key_schema: KeySchema::Current as u32,
            run: Box::new(run.clone()),
        }];
        let mut warnings = [&self.session.warnings[..], &prepared.warnings, &more].concat();
        warnings.extend(context.inputs.take_warnings());
        if let Resume::Resumes { previous, .. } = &prepared.resume {
            if let Some(changes) = drift(prepared, previous).filter(|changes| !changes.is_empty()) {
                events.push(Event::Drift { changes });
            }
            warnings.extend(context.history.damage(previous.run_id));
        }
        let lost = context.records.checkpoints.lost();
        for (task, cause) in lost.iter().take(5) {
            warnings.push(format!("the checkpoint of `{task}` is lost: {cause}"));
        }
        if lost.len() > 5 {
            warnings.push(format!("{} more checkpoints are lost", lost.len() - 5));
        }
        events.extend(warnings.into_iter().map(|message| Event::Warning { message }));
        events.into_iter().map(TimedEvent::from).collect()
    }

    /// The tasks that were up to date from the start are in no ledger: there may be very many.
    fn report_opening(&self, events: Vec<TimedEvent>, actions: &Actions) {
        let context = &self.prepared.context;
        let listener = self.journal.events.listener;
        for event in events {
            listener.event(event);
        }
        let report = |id: ActionId| {
            let action = &actions[id];
            let Some((task, (outcome, reason))) = action.kind.task().zip(action.outcome()) else {
                return;
            };
            let memo = context.memos.get(&task.name);
            if let (Some(memo), Kind::Command(_)) = (memo, &action.kind) {
                listener.not_executed(task, memo.entry);
            }
            let event = Event::TaskFinished {
                subject: context.subject(task, memo.map(|memo| memo.key)),
                outcome,
                reason: reason.to_owned(),
                duration_ms: memo.map_or(0, |memo| memo.millis.into()),
                log: None,
                failed_attempts: Vec::new(),
                withheld: Vec::new(),
            };
            listener.event(event.into());
        };
        if listener.wants_every_task() {
            self.prepared.tasks().flat_map(|task| actions.of_task(task.id)).for_each(report);
        } else {
            actions.collectors().into_iter().for_each(report);
        }
    }

    /// What may fail without harm to the run; returns warnings. It comes before the run is closed, so
    /// that the moment in which a completed run can still be killed is as short as it can be.
    fn upkeep(&self, run: &Run) -> Vec<String> {
        let context = &self.prepared.context;
        let mut warnings = Vec::new();
        if let Err(error) = self.prepared.index.save(
            &context.inputs.files,
            &context.inputs.observations,
            &context.memos,
        ) {
            warnings.push(format!("the index was not saved: {error}"));
        }
        if context.request.ninja.is_some() {
            // In a cache that is another user's this fails, and then only costs time.
            let _ = ToolDigests::in_cache(context.cache.dir()).save(&context.inputs.files);
        }
        let collect_garbage = || {
            if self.session.after_crash {
                context.cache.tally.forget()?;
            }
            self.journal.forget_obsolete_starts()?;
            let Context { history, cache, graph, .. } = *context;
            GarbageCollector { history, cache, retention: graph.retention, dry_run: false }
                .collect_after_run(run)
        };
        if let Err(error) = collect_garbage() {
            warnings.push(format!("old runs and results were not collected: {error}"));
        }
        warnings
    }

    /// Gives the run its status, and returns its last event.
    fn end(&self, run: &mut Run, actions: &Actions, ending: &Ending) -> TimedEvent {
        run.status = ending.status;
        run.end_time = Some(Timestamp::now());
        TimedEvent::from(Event::RunFinished {
            run_id: run.run_id,
            status: ending.status,
            exit_code: ending.exit_code,
            duration_ms: self.started.elapsed().as_millis() as u64,
            counts: actions.counts,
            saved_ms: actions.saved_ms,
            failure: ending.failure.clone().map(Box::new),
        })
    }

    /// If the record cannot be closed, the run ends in that failure. If that cannot be written either,
    /// the run is left as if it had crashed.
    fn close(&self, run: &mut Run, actions: &Actions, ending: &mut Ending) -> TimedEvent {
        if ending.exit_code != Exit::System as u8 {
            let last = self.end(run, actions, ending);
            match self.journal.run_record().close(run, ending.failure.as_ref(), &last) {
                Ok(()) => return last,
                Err(error) => *ending = Ending::failed(error.into()),
            }
        }
        let last = self.end(run, actions, ending);
        let _ = self.journal.run_record().close(run, ending.failure.as_ref(), &last);
        last
    }

    fn report_ending(
        &self,
        actions: &Actions,
        answers: &Answers,
        last: TimedEvent,
        ending: &Ending,
    ) -> u8 {
        if ending.status == Status::Completed {
            // A shard may have been told about tasks that it leaves to others. What cannot be removed
            // now is recognised as obsolete by the next run.
            let is_whole = self.prepared.context.request.shard.is_none();
            let _ = self.journal.forget_starts(|name| is_whole && answers.given.contains_key(name));
        }
        self.journal.events.listener.event(last);
        if let Some(watch) = &self.prepared.context.request.watch
            && !Exit::is_by_signal(ending.exit_code)
        {
            record_aftermath(self.prepared, watch, Some(actions));
        }
        ending.exit_code
    }
}
