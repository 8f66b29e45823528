//! Whether a remote cache is worth asking: a circuit breaker. After a failure nothing more is sent,
//! so a store that is down costs a run one wait. A thread finds out when it answers again.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::backoff::Backoff;
use super::error::RemoteError;
use super::store::Store;

/// How long callers wait for the first probe. One unlucky request then costs no other its cache hit.
const FIRST_PROBE_WAIT: Duration = Duration::from_millis(500);

/// Between the probes of a store that does not answer them.
const PROBES: Backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(30));

/// Before the first probe of a store that has answered one, and then failed again without having been
/// of any use. Each such failure costs a wait, so they must become rare.
const RELAPSES: Backoff = Backoff::new(Duration::from_secs(5), Duration::from_secs(600));

/// A failure this long after the store came back is no relapse.
const RECOVERY_TIME: Duration = Duration::from_secs(60);

/// Any name will do: that there is no such object is an answer.
const PROBED_OBJECT: &str = "results/probe";

#[derive(Default)]
pub struct Availability(Arc<Shared>);

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    status: Status,
    /// Set by a failure, and cleared by a transfer that succeeds.
    relapses: Option<Backoff>,
    came_back_at: Option<Instant>,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Status {
    #[default]
    Up,
    /// It has not answered a probe. Callers wait for the first one until this moment.
    Down(Instant),
    /// It has relapsed, and is left alone for a while before the first probe.
    Resting,
    /// For the rest of the run.
    Off,
}

impl Availability {
    pub fn is_up(&self) -> bool {
        self.0.state.lock().status == Status::Up
    }

    pub fn is_down(&self) -> bool {
        matches!(self.0.state.lock().status, Status::Down(_))
    }

    pub fn is_off(&self) -> bool {
        self.0.state.lock().status == Status::Off
    }

    /// Like `is_up`, but right after a failure it waits a moment for the first probe.
    pub fn wait_until_known(&self) -> bool {
        let mut state = self.0.state.lock();
        while let Status::Down(until) = state.status
            && Instant::now() < until
        {
            self.0.changed.wait_until(&mut state, until);
        }
        state.status == Status::Up
    }

    pub fn note_transfer(&self) {
        self.0.state.lock().relapses = None;
    }

    /// The store counts as down until it has answered a probe.
    pub fn note_failure(&self, store: &Arc<dyn Store>) {
        let mut state = self.0.state.lock();
        if state.status != Status::Up {
            return;
        }
        if state.came_back_at.is_some_and(|at| at.elapsed() > RECOVERY_TIME) {
            state.relapses = None;
        }
        let delay = state.relapses.as_mut().map(Backoff::pause);
        state.relapses.get_or_insert(RELAPSES);
        state.status = match delay {
            None => Status::Down(Instant::now() + FIRST_PROBE_WAIT),
            Some(_) => Status::Resting,
        };
        let (shared, store) = (self.0.clone(), store.clone());
        // Nothing waits for this thread. Without it, the store just stays down.
        let _ = std::thread::Builder::new()
            .spawn(move || shared.probe_until_up(&*store, delay.unwrap_or_default()));
    }

    pub fn turn_off(&self) {
        self.0.state.lock().status = Status::Off;
        self.0.changed.notify_all();
    }
}

impl Drop for Availability {
    fn drop(&mut self) {
        self.turn_off();
    }
}

impl Shared {
    fn probe_until_up(&self, store: &dyn Store, mut delay: Duration) {
        let is_on = |state: &mut State| state.status != Status::Off;
        let mut backoff = PROBES;
        while self.changed.wait_while_for(&mut self.state.lock(), is_on, delay).timed_out() {
            let has_answered = !matches!(store.exists(PROBED_OBJECT), Err(RemoteError::Store(_)));
            let mut state = self.state.lock();
            if !is_on(&mut state) {
                return;
            }
            self.changed.notify_all();
            if has_answered {
                (state.status, state.came_back_at) = (Status::Up, Some(Instant::now()));
                return;
            }
            state.status = Status::Down(Instant::now());
            delay = backoff.pause();
        }
    }
}
