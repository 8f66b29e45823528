//! Threads take turns at the scheduler. The one that ends a job reports it, and goes on with the
//! next, so a slot passes from task to task without another thread being woken.
//! The main thread takes a turn only for a signal or a timer.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::thread::Scope;
use std::time::Instant;

use crossbeam_channel::{Receiver, Select, Sender};
use parking_lot::Mutex;

use super::pool::Pool;
use super::{Job, Report, Scheduler, panic_failure};

pub(super) struct Turns<'e, 'c> {
    state: Mutex<State<'e, 'c>>,
    pool: Pool<Job<'e, 'c>>,
    signals: &'e Receiver<i32>,
    /// Wakes the main thread.
    alarm: (Sender<()>, Receiver<()>),
}

struct State<'e, 'c> {
    scheduler: Scheduler<'e, 'c>,
    /// `None` while the main thread is awake.
    sleeps_until: Option<Instant>,
    /// After a panic in a turn, the scheduler's state is not to be trusted, and nobody gets another.
    panic: Option<Box<dyn Any + Send>>,
}

impl State<'_, '_> {
    /// `None` if the run is over.
    fn next_timer(&self) -> Option<Instant> {
        self.scheduler.next_timer().filter(|_| self.panic.is_none())
    }
}

impl<'e, 'c> Turns<'e, 'c> {
    pub fn new(scheduler: Scheduler<'e, 'c>, signals: &'e Receiver<i32>) -> Self {
        let state = Mutex::new(State { scheduler, sleeps_until: None, panic: None });
        Self { state, pool: Pool::new(), signals, alarm: crossbeam_channel::bounded(1) }
    }

    /// The main thread's part. Returns when nothing is left to do or to wait for.
    pub fn run<'s>(&'s self, scope: &'s Scope<'s, '_>) {
        let mut wakers = Select::new();
        wakers.recv(self.signals);
        wakers.recv(&self.alarm.1);
        loop {
            self.start(scope, self.take(Scheduler::keep_time));
            let mut state = self.state.lock();
            state.sleeps_until = state.next_timer();
            let Some(deadline) = state.sleeps_until else { break };
            drop(state);
            let _ = wakers.ready_deadline(deadline);
            self.state.lock().sleeps_until = None;
            let _ = self.alarm.1.try_recv();
        }
        self.pool.close();
    }

    /// A panic in any thread's turn goes on from here.
    pub fn into_scheduler(self) -> Scheduler<'e, 'c> {
        let State { scheduler, panic, .. } = self.state.into_inner();
        panic.map_or(scheduler, |panic| resume_unwind(panic))
    }

    /// Returns the jobs that can start after `act`.
    fn take(&self, act: impl FnOnce(&mut Scheduler<'e, 'c>)) -> Vec<Job<'e, 'c>> {
        let state = &mut *self.state.lock();
        if state.panic.is_some() {
            return Vec::new();
        }
        let scheduler = &mut state.scheduler;
        let turn = || {
            self.signals.try_iter().for_each(|signal| scheduler.interrupt(Some(signal)));
            act(scheduler);
            scheduler.dispatch()
        };
        let jobs = catch_unwind(AssertUnwindSafe(turn)).unwrap_or_else(|panic| {
            state.scheduler.kill();
            state.panic = Some(panic);
            Vec::new()
        });
        let next = state.next_timer();
        if state.sleeps_until.take_if(|until| next.is_none_or(|next| next < *until)).is_some() {
            let _ = self.alarm.0.try_send(());
        }
        jobs
    }

    fn start<'s>(&'s self, scope: &'s Scope<'s, '_>, jobs: Vec<Job<'e, 'c>>) {
        self.pool.start(scope, jobs, move |job| self.work(scope, job));
    }

    /// A job that panics reports the panic in place of its result.
    fn work<'s>(&'s self, scope: &'s Scope<'s, '_>, job: Job<'e, 'c>) -> Vec<Job<'e, 'c>> {
        let react = |report| self.take(|scheduler| scheduler.react(report));
        let meanwhile = |report| self.start(scope, react(report));
        let report = catch_unwind(AssertUnwindSafe(|| job(&meanwhile)));
        react(report.unwrap_or_else(|panic| Report::Panicked(panic_failure(&*panic))))
    }
}
