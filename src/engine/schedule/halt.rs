//! Why a run stops early, and so how it ends. A signal outranks a fault of the system, and that
//! outranks a failed task. A failed service outranks the tasks that need it.

use std::time::{Duration, Instant};

use crate::engine::execute::ActiveRun;
use crate::runner::{ECHO, signal_name};
use crate::runs::{Counts, Ending, ErrorCode, Event, Executor, Failure, FailureClass, Status};

/// Under Slurm the workspace is on a file system that the whole site shares, so it is polled less.
const ABORT_POLL_UNDER_SLURM: Duration = Duration::from_secs(1);

pub struct Halt<'c> {
    active: &'c ActiveRun<'c>,
    /// The first signal, and when it came.
    signal: Option<(i32, Instant)>,
    is_aborted: bool,
    next_abort_poll: Instant,
    system_failure: Option<Failure>,
    task_failure: Option<Failure>,
    task_failures: usize,
    /// When the tasks that have been asked to stop are killed.
    pub kill_at: Option<Instant>,
}

impl<'c> Halt<'c> {
    pub fn new(active: &'c ActiveRun<'c>) -> Self {
        Self {
            active,
            signal: None,
            is_aborted: false,
            next_abort_poll: Instant::now(),
            system_failure: None,
            task_failure: None,
            task_failures: 0,
            kill_at: None,
        }
    }

    pub fn fail(&mut self, failure: Failure) {
        if failure.failure_class == FailureClass::Execution {
            if self.task_failure.as_ref().is_none_or(|first| self.is_caused_by(first, &failure)) {
                self.task_failure = Some(failure);
            }
            self.task_failures += 1;
        } else if failure.error_code != ErrorCode::Signal {
            self.system_failure.get_or_insert(failure);
        }
    }

    fn is_caused_by(&self, failure: &Failure, other: &Failure) -> bool {
        let context = self.active.context;
        let task_of = |it: &Failure| Some(context.graph.task_or_batch(it.node_id.as_ref()?)?.id);
        let tasks = task_of(failure).zip(task_of(other));
        tasks.is_some_and(|(task, other)| context.service_needs.of(task).contains(&other))
    }

    /// Whether the services that are targets outlast the run. Only a watch goes on after a failure.
    pub fn keeps_services(&self) -> bool {
        let has_failed = self.task_failure.is_some() || self.system_failure.is_some();
        self.signal.is_none() && (!has_failed || self.active.context.request.watch.is_some())
    }

    /// A run whose ledger cannot be written halts.
    pub fn emit(&mut self, event: Event) {
        if let Err(error) = self.active.journal.events.emit(event) {
            self.fail(error.into());
        }
    }

    /// No new task starts.
    pub fn is_halted(&self) -> bool {
        let request = self.active.context.request;
        let most = if request.keep_going { request.max_failures } else { Some(1) };
        most.is_some_and(|most| self.task_failures >= most) || !self.lets_retries_finish()
    }

    pub fn lets_retries_finish(&self) -> bool {
        self.signal.is_none() && self.system_failure.is_none()
    }

    /// The first signal asks the tasks to stop, and a second kills them and the services.
    pub fn on_signal(&mut self, signal: i32) {
        match self.signal {
            None => self.ask_to_stop(signal, signal_name(signal)),
            Some((first, at)) if signal == first && at.elapsed() <= ECHO => {}
            Some(_) => {
                self.active.stop.hurry();
                self.kill();
            }
        }
    }

    /// Looks for a request from `weaver abort`, and whether the journal can still be written.
    pub fn poll(&mut self) {
        let context = self.active.context;
        if !self.is_aborted && self.finds_abort_request() {
            self.is_aborted = true;
            if self.signal.is_none() {
                self.ask_to_stop(libc::SIGTERM, "`weaver abort`".into());
            }
        }
        // Another run may be executing the same tasks by now.
        if !self.active.stop.is_abandoning()
            && let Some((reason, error)) = context.mirror.loss()
        {
            self.fail(error.into());
            self.active.stop.abandon();
            self.start_grace(reason.into());
        }
    }

    fn finds_abort_request(&mut self) -> bool {
        let (context, now) = (self.active.context, Instant::now());
        if now < self.next_abort_poll {
            return false;
        }
        if context.request.executor == Executor::Slurm {
            self.next_abort_poll = now + ABORT_POLL_UNDER_SLURM;
        }
        context.workspace().abort_request(context.run.run_id).exists()
    }

    fn ask_to_stop(&mut self, signal: i32, reason: String) {
        self.signal = Some((signal, Instant::now()));
        self.active.stop.request(signal);
        if let Some(remote_cache) = self.active.context.remote_cache {
            remote_cache.disable();
        }
        self.start_grace(reason);
    }

    fn start_grace(&mut self, reason: String) {
        let grace = self.active.context.request.grace;
        self.kill_at.get_or_insert(Instant::now() + grace);
        self.emit(Event::Stopping { reason, grace_ms: grace.as_millis() as u64 });
    }

    pub fn kill(&self) {
        let context = self.active.context;
        if let Some(remote_cache) = context.remote_cache {
            remote_cache.disable();
        }
        context.mirror.cancel_transfers();
        self.active.stop.kill();
        context.inputs.files.cancel();
    }

    /// `is_incomplete`: an action that the run was asked for did not succeed.
    pub fn ending(self, is_incomplete: bool, counts: Counts) -> Ending {
        let ran_to_the_end = !self.is_halted();
        if let Some((signal, _)) = self.signal {
            let mut status = Status::Interrupted;
            let mut failure =
                Failure::new(ErrorCode::Signal, format!("interrupted by {}", signal_name(signal)));
            if self.is_aborted {
                status = Status::Aborted;
                failure = Failure::new(ErrorCode::Aborted, "stopped by `weaver abort`");
            }
            return Ending { status, exit_code: 128 + signal as u8, ..Ending::failed(failure) };
        }
        match self.system_failure.or(self.task_failure) {
            Some(failure) => Ending { ran_to_the_end, ..Ending::failed(failure) },
            None if is_incomplete => {
                let failure = Failure::new(
                    ErrorCode::Incomplete,
                    format!("{} task(s) are left for a later run", counts.skipped),
                );
                Ending { status: Status::Interrupted, ran_to_the_end, ..Ending::failed(failure) }
            }
            None => Ending::COMPLETED,
        }
    }
}
