//! Threads take turns at the scheduler, under one lock. The one that ends a piece of work reports it
//! and goes on with the next, so a slot passes from task to task without another thread being woken.
//! The main thread takes a turn only for a signal or a timer.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::thread::{Builder, Scope};
use std::time::Instant;

use crossbeam_channel::{Receiver, Select, Sender};
use parking_lot::Mutex;

use super::pool::Pool;
use super::scheduler::Scheduler;
use super::work::{Done, Work};
use crate::engine::actions::{Actions, State};
use crate::engine::execute::ActiveRun;
use crate::fingerprint::Moment;
use crate::graph::{Output, PathId, Task};
use crate::runner::Signals;
use crate::runs::{Ending, panic_failure};

/// Runs the actions that are left, and returns when nothing is left to do or to wait for.
pub fn schedule<'c>(
    actions: &mut Actions<'c>,
    active: &ActiveRun<'c>,
    signals: &Signals,
) -> Ending {
    // An old output is read before it is cleared. That can be done while the tasks before it run.
    let files = &active.context.inputs.files;
    let mut old_outputs = outputs_of_few(actions);
    old_outputs.retain(|&path| files.is_worth_reading_ahead(path));
    // The run's end waits for this.
    old_outputs.truncate(4);

    let shared =
        Shared { scheduler: Scheduler::new(actions, active), sleeps_until: None, panic: None };
    let (alarm, alarms) = crossbeam_channel::bounded(1);
    let threads = Threads {
        shared: Mutex::new(shared),
        pool: Pool::new(),
        signals: &signals.received,
        alarm,
    };
    std::thread::scope(|scope| {
        if !old_outputs.is_empty() {
            let _ = Builder::new().spawn_scoped(scope, move || {
                for path in old_outputs {
                    let _ = files.hash(path, Moment::now());
                }
            });
        }
        threads.run_main_thread(scope, &alarms);
    });
    let Shared { scheduler, panic, .. } = threads.shared.into_inner();
    if let Some(panic) = panic {
        resume_unwind(panic);
    }
    scheduler.finish()
}

/// The outputs of the tasks that are left, if those are so few that a core will be idle.
fn outputs_of_few(actions: &Actions) -> Vec<PathId> {
    const FEW: usize = 16;
    let waiting = actions.iter().filter(|(_, action)| action.state == State::Waiting);
    let tasks: Vec<&Task> =
        waiting.filter_map(|(_, action)| action.kind.task()).take(FEW + 1).collect();
    let cleared = tasks.iter().filter(|task| tasks.len() <= FEW && !task.options.keep_outputs);
    cleared.flat_map(|task| &task.outputs).filter_map(Output::path).collect()
}

struct Threads<'a, 'c> {
    shared: Mutex<Shared<'a, 'c>>,
    pool: Pool<Work<'a, 'c>>,
    signals: &'a Receiver<i32>,
    /// Wakes the main thread.
    alarm: Sender<()>,
}

struct Shared<'a, 'c> {
    scheduler: Scheduler<'a, 'c>,
    /// `None` while the main thread is awake.
    sleeps_until: Option<Instant>,
    /// After a panic in a turn, the scheduler's state is not to be trusted, and nobody gets another.
    panic: Option<Box<dyn Any + Send>>,
}

impl Shared<'_, '_> {
    /// `None` if the run is over.
    fn next_timer(&self) -> Option<Instant> {
        self.scheduler.next_timer().filter(|_| self.panic.is_none())
    }
}

impl<'a, 'c> Threads<'a, 'c> {
    fn run_main_thread<'s>(&'s self, scope: &'s Scope<'s, '_>, alarms: &Receiver<()>) {
        let mut wakers = Select::new();
        wakers.recv(self.signals);
        wakers.recv(alarms);
        loop {
            self.start(scope, self.take_turn(Scheduler::on_timer));
            let mut shared = self.shared.lock();
            shared.sleeps_until = shared.next_timer();
            let Some(deadline) = shared.sleeps_until else { break };
            drop(shared);
            let _ = wakers.ready_deadline(deadline);
            self.shared.lock().sleeps_until = None;
            let _ = alarms.try_recv();
        }
        self.pool.close();
    }

    /// Returns the work that can start after `act`.
    fn take_turn(&self, act: impl FnOnce(&mut Scheduler<'a, 'c>)) -> Vec<Work<'a, 'c>> {
        let shared = &mut *self.shared.lock();
        if shared.panic.is_some() {
            return Vec::new();
        }
        let scheduler = &mut shared.scheduler;
        let turn = || {
            for signal in self.signals.try_iter() {
                scheduler.halt.on_signal(signal);
            }
            act(scheduler);
            scheduler.dispatch()
        };
        let work = catch_unwind(AssertUnwindSafe(turn)).unwrap_or_else(|panic| {
            shared.scheduler.halt.kill();
            shared.panic = Some(panic);
            Vec::new()
        });
        let next = shared.next_timer();
        if shared.sleeps_until.take_if(|until| next.is_none_or(|next| next < *until)).is_some() {
            let _ = self.alarm.try_send(());
        }
        work
    }

    fn start<'s>(&'s self, scope: &'s Scope<'s, '_>, work: Vec<Work<'a, 'c>>) {
        self.pool.start(scope, work, move |work| self.perform(scope, work));
    }

    /// Work that panics reports the panic in place of its result.
    fn perform<'s>(&'s self, scope: &'s Scope<'s, '_>, work: Work<'a, 'c>) -> Vec<Work<'a, 'c>> {
        let react = |done| self.take_turn(|scheduler| scheduler.react(done));
        let meanwhile = |done| self.start(scope, react(done));
        let done = catch_unwind(AssertUnwindSafe(|| work(&meanwhile)));
        react(done.unwrap_or_else(|panic| Done::Panicked(panic_failure(&*panic))))
    }
}
