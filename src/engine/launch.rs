//! A run from start to end. Once it has a record, whatever goes wrong ends in that record.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Instant;

use jiff::Timestamp;

use super::attempt::{Means, Placement};
use super::doubts::Answers;
use super::prepare::beside;
use super::recorder::Recorder;
use super::schedule::{self, Board, Ending, panic_failure};
use super::*;
use crate::durable::{self, Commit};
use crate::fingerprint::Index;
use crate::graph::Graph;
use crate::runner::{Local, Stop, runner_of};
use crate::runs::*;

/// Runs a graph, and returns the exit code. `started` is when the command began.
pub fn launch(
    session: &Session,
    graph: &Graph,
    (request, stores, index): (&Request, Stores, Index),
    observer: &dyn Observer,
    started: Instant,
) -> Result<u8, Error> {
    let launch = || {
        session.validate()?;
        let prepared =
            Prepared::new(graph, request, stores, (session.run_id, session.clock, index))?;
        let code = Launch { session, prepared: &prepared, observer, started }.run();
        // The process is about to end, and freeing a large graph's state piece by piece takes time.
        std::mem::forget(prepared);
        code
    };
    let (error, failure) = match catch_unwind(AssertUnwindSafe(launch)) {
        Ok(Ok(code)) => return Ok(code),
        Ok(Err(error)) => {
            let failure = error.failure();
            (error, failure)
        }
        Err(panic) => {
            let failure = panic_failure(&*panic);
            (Error::new(Exit::System, &failure.error_message), Some(failure))
        }
    };
    // A run that has its record already is found as crashed by the next.
    if let Some(failure) =
        failure.filter(|_| !session.workspace().run(session.run_id).record().exists())
    {
        let _ = session.record_refusal(
            Run::new(session.run_id, &graph.file, &request.targets, request.mode),
            &failure,
        );
    }
    Err(error)
}

pub(super) struct Launch<'c> {
    pub session: &'c Session,
    pub prepared: &'c Prepared<'c>,
    observer: &'c dyn Observer,
    started: Instant,
}

impl<'c> Launch<'c> {
    fn run(&self) -> Result<u8, Error> {
        let (prepared, context) = (self.prepared, &self.prepared.context);
        let request = context.request;
        prepared.check()?;
        let needs_plan = request.trace.is_some()
            || request.mode == Mode::ResumeOnly
            || context.may_have_doubts();
        let plan = if needs_plan { prepared.plan() } else { Vec::new() };
        prepared.check_plan(&plan)?;
        let mut answers = Answers::new(context, &prepared.asked);
        answers.gather(context, &plan, self.observer)?;
        if !prepared.asked.is_empty() {
            context.workspace().write_starts(&context.markers.unwritten)?;
            context.workspace().invalidate(&prepared.asked, context.history.newest())?;
        }

        let stop = Stop::new()?;
        let mut warnings = jobs::discard(context, &prepared.unwanted_jobs(), &stop)?;
        warnings.extend(jobs::sweep(context, &stop)?);

        let take_snapshot = || {
            let sources = Sources::new(&context.graph.paths, &prepared.sources);
            let id = sources.id();
            (id, (!context.workspace().snapshot(id).exists()).then(|| sources.encode()))
        };
        let (snapshot, mut board) =
            beside(prepared.selection.order.len(), take_snapshot, || Board::new(prepared));
        let mut commit = Commit::default();
        let recorder = Recorder::create(context, self.observer, &mut commit)?;
        let mut run = self.with_snapshot(snapshot, &mut commit)?;
        let mut events = self.opening_events(&run, &board, warnings);
        if board.is_done() {
            // With nothing to do, the record is opened and closed in one commit.
            self.upkeep(&run, &mut |message| events.push(Event::Warning { message }.into()));
            trace::write(&board, &plan, true)?;
            (run.status, run.end_time) = (Status::Completed, Some(Timestamp::now()));
            let last = self.closing_event(&run, &board, &Ending::COMPLETED);
            recorder.ledger.append(events.iter().chain([&last]))?;
            recorder.open(&run, commit)?;
            self.mirror_opening(&run)?;
            events.into_iter().for_each(|event| self.observer.event(event));
            board.report_settled(self.observer);
            return self.conclude(&answers, last, &Ending::COMPLETED);
        }

        context.cache.prepare()?;
        if run.cache_dir.is_some() {
            context.workspace().register_with(context.cache)?;
        }
        recorder.make_room_for_tasks(context, &mut commit)?;
        let inbox = schedule::Inbox::listening()?;
        recorder.ledger.append(&events)?;
        recorder.open(&run, commit)?;
        events.into_iter().for_each(|event| self.observer.event(event));
        board.report_settled(self.observer);
        let ending = catch_unwind(AssertUnwindSafe(|| {
            self.mirror_opening(&run)?;
            let (workspace, lock) = (context.workspace(), &self.session.lock);
            let here = Local::new(workspace, run.run_id, lock, &stop, request.grace)?;
            let away = runner_of(&request.executor, workspace, &request.headers)?;
            let placement = Placement { here: &here, away: away.as_deref() };
            let means =
                Means { context, recorder: &recorder, placement, stop: &stop, answers: &answers };
            io::Result::Ok(schedule::run(&mut board, &means, &inbox))
        }));
        let mut ending = match ending {
            Ok(ending) => ending.unwrap_or_else(|error| Ending::failed(error.into())),
            Err(panic) => Ending::failed(panic_failure(&*panic)),
        };
        if stop.signal().is_some() && !stop.is_abandoning() {
            // The signal came before these were reattached to. Their ends are not waited for.
            stop.kill();
            let warnings = jobs::discard(context, &prepared.jobs_left(), &stop);
            let warnings = warnings
                .unwrap_or_else(|error| vec![format!("some jobs may still be running: {error}")]);
            warnings.into_iter().for_each(|message| drop(recorder.warn(message)));
        }
        self.upkeep(&run, &mut |message| drop(recorder.warn(message)));
        if let Err(error) = trace::write(&board, &plan, ending.ran_to_the_end) {
            let _ = recorder.warn(format!("the trace was not written: {error}"));
        }
        let last = self.close(&recorder, &mut run, &board, &mut ending);
        self.conclude(&answers, last, &ending)
    }

    /// What may fail without harm to the run. It comes before the run is closed, so that the moment
    /// in which a completed run can still be killed is as short as it can be.
    fn upkeep(&self, run: &Run, warn: &mut dyn FnMut(String)) {
        let (prepared, context) = (self.prepared, &self.prepared.context);
        if let Err(error) = prepared.index.save(&context.inputs.files, &context.memos) {
            warn(format!("the index was not saved: {error}"));
        }
        let collection = Collection {
            history: context.history,
            cache: context.cache,
            retention: context.graph.retention,
            dry_run: false,
        };
        let collect = || {
            if self.session.after_crash {
                context.cache.forget_tally()?;
            }
            context.markers.settled.iter().try_for_each(|stem| {
                let path = context.workspace().started().join(stem.json());
                let is_anew =
                    matches!(Start::read(&path), Ok(Some(start)) if start.run_id == run.run_id);
                if is_anew { Ok(()) } else { durable::remove(&path) }
            })?;
            collection.routine(run)
        };
        if let Err(error) = collect() {
            warn(format!("old runs and results were not collected: {error}"));
        }
    }

    fn closing_event(&self, run: &Run, board: &Board, ending: &Ending) -> Stamped {
        Stamped::from(Event::RunFinished {
            run_id: run.run_id,
            status: ending.status,
            exit_code: ending.exit_code,
            duration_ms: self.started.elapsed().as_millis() as u64,
            counts: board.counts,
            saved_ms: board.saved_ms,
            failure: ending.failure.clone().map(Box::new),
        })
    }

    /// If the record cannot be closed, the run is left as if it had crashed, and says why.
    fn close(
        &self,
        recorder: &Recorder,
        run: &mut Run,
        board: &Board,
        ending: &mut Ending,
    ) -> Stamped {
        let mut write = |ending: &Ending, with_ledger: bool| {
            (run.status, run.end_time) = (ending.status, Some(Timestamp::now()));
            let (last, mut commit) = (self.closing_event(run, board, ending), Commit::default());
            let logged = recorder.ledger.append([&last]);
            if with_ledger {
                commit.sync_log(recorder.ledger.file());
            }
            let logged = if with_ledger { logged } else { Ok(()) };
            let (context, dir) = (&self.prepared.context, self.prepared.context.dir());
            let closed = logged
                .and_then(|()| context.workspace().close_run(commit, run, ending.failure.as_ref()))
                .and_then(|()| context.mirror(&[dir.failure(), dir.record()]));
            (closed, last)
        };
        let is_system = ending
            .failure
            .as_ref()
            .is_some_and(|failure| failure.error_code.exit_code() == 4 && ending.exit_code == 4);
        match write(ending, !is_system) {
            (Err(error), _) if !is_system => {
                *ending = Ending::failed(error.into());
                write(ending, false).1
            }
            (_, last) => last,
        }
    }

    fn conclude(&self, answers: &Answers, last: Stamped, ending: &Ending) -> Result<u8, Error> {
        if ending.status == Status::Completed {
            // What is left now is recognised, and removed, by the next run.
            let _ = answers.forget_starts(&self.prepared.context);
        }
        self.observer.event(last);
        Ok(ending.exit_code)
    }
}
