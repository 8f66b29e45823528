//! What `sbatch` may be asked once the site has refused a submission for now: when, and for how many jobs.

use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};

use crate::remote::Backoff;

/// A pause ends at a multiple of this, so that the jobs which wait for its end come back together.
const STEP: Duration = Duration::from_secs(1);

const PAUSES: Backoff = Backoff::new(STEP, Duration::from_secs(30));

#[derive(Default)]
pub struct Throttle {
    state: Mutex<State>,
    /// Once there has been a refusal, submissions take turns, so that the next one spares the others theirs.
    turn: Mutex<()>,
}

#[derive(Default)]
struct State {
    /// The most jobs to submit at once. `None` until a submission is refused.
    size: Option<usize>,
    pause: Option<Pause>,
    /// When the controller stopped answering `sbatch`.
    unanswered_since: Option<Instant>,
    /// Since when a limit has refused even one job, although the user has had none in the queue.
    shut_since: Option<Instant>,
}

struct Pause {
    began: Instant,
    length: Duration,
    later: Backoff,
}

impl Throttle {
    pub fn take_turn(&self) -> Option<MutexGuard<'_, ()>> {
        let has_refused = self.state.lock().size.is_some();
        has_refused.then(|| self.turn.lock())
    }

    pub fn size(&self) -> usize {
        self.state.lock().size.unwrap_or(usize::MAX)
    }

    /// How long to sleep before asking again; `None` if there is no pause.
    pub fn wait(&self) -> Option<Duration> {
        let state = self.state.lock();
        let Pause { began, length, .. } = state.pause.as_ref()?;
        let elapsed = began.elapsed();
        let next_step = STEP * (elapsed.div_duration_f64(STEP) as u32 + 1);
        (elapsed < *length).then(|| next_step - elapsed)
    }

    pub fn note_accepted(&self) {
        let mut state = self.state.lock();
        *state = State { size: state.size.map(|size| size.saturating_mul(2)), ..State::default() };
    }

    /// There was no room for so many `jobs`. Half as many are tried at once, and a single one after a pause.
    pub fn note_full(&self, jobs: usize) {
        let mut state = self.state.lock();
        (state.size, state.unanswered_since) = (Some((jobs / 2).max(1)), None);
        drop(state);
        if jobs == 1 {
            self.pause();
        }
    }

    /// After one job was refused: since when that has been so with none of the user's jobs in the queue.
    pub fn shut_since(&self, user_has_jobs: bool) -> Option<Instant> {
        let mut state = self.state.lock();
        state.shut_since = (!user_has_jobs).then(|| state.shut_since.unwrap_or_else(Instant::now));
        state.shut_since
    }

    /// Returns how long the controller has not answered.
    pub fn note_unanswered(&self) -> Duration {
        self.pause();
        self.state.lock().unanswered_since.get_or_insert_with(Instant::now).elapsed()
    }

    fn pause(&self) {
        if self.wait().is_some() {
            return;
        }
        let mut state = self.state.lock();
        let mut later = state.pause.as_ref().map_or(PAUSES, |pause| pause.later);
        state.pause = Some(Pause { began: Instant::now(), length: later.pause(), later });
        state.size.get_or_insert(usize::MAX);
    }

    /// There may be room again, because one of weaver's own jobs has ended.
    pub fn shorten_pause(&self) {
        if let Some(pause) = &mut self.state.lock().pause {
            pause.length = pause.length.min(STEP);
        }
    }
}
