//! When a request that has failed is tried again, and how long each try may be silent. Time in which
//! bytes move is not counted, so a transfer may take as long as it needs.

use std::time::Duration;

use super::backoff::Backoff;

const FIRST_PAUSE: Duration = Duration::from_millis(50);
const MAX_PAUSE: Duration = Duration::from_secs(5);

/// The bytes a second that all transfers together are expected to move, at the least.
const SLOWEST_RATE: f64 = (16 << 10) as f64;

/// The most time that a try gets for its bytes: before the request has stalled, and after. Most links are
/// far faster, and a server that hangs must not hold a run for long.
const FIRST_ALLOWANCE: Duration = Duration::from_secs(30);
const MAX_ALLOWANCE: Duration = Duration::from_secs(120);

/// No try is made with less time than this.
const SHORTEST_TRY: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Debug)]
pub struct Timeouts {
    /// A request is retried until the pauses between its tries add up to this.
    pub retry: Duration,
    /// Its first try fails when no byte has moved for this long. Each stall doubles the limit.
    pub first_stall: Duration,
    /// It is given up once no byte has moved for this long in all, in its tries and between them.
    pub silence: Duration,
}

#[derive(Clone, Copy)]
pub struct Retries {
    /// What is left of each.
    left: Timeouts,
    backoff: Backoff,
    stall_limit: Duration,
    has_stalled: bool,
}

impl Retries {
    pub fn new(timeouts: Timeouts) -> Self {
        Self {
            left: timeouts,
            backoff: Backoff::new(FIRST_PAUSE, MAX_PAUSE.min(timeouts.retry / 4)),
            stall_limit: timeouts.first_stall,
            has_stalled: false,
        }
    }

    /// Leaves no more time than `most` has.
    #[cfg(feature = "remote")]
    pub fn shorten_to(&mut self, most: Timeouts) {
        self.left.retry = self.left.retry.min(most.retry);
        self.left.silence = self.left.silence.min(most.silence);
    }

    /// The next try fails when no byte has moved for this long.
    pub fn stall_limit(&self) -> Duration {
        self.stall_limit.min(self.left.silence)
    }

    /// How much longer the next try may be silent while so many bytes move unseen, as in a buffer.
    pub fn allowance_for(&self, bytes: u64) -> Duration {
        let allowance = Duration::from_secs_f64(bytes as f64 / SLOWEST_RATE);
        allowance.min(if self.has_stalled { MAX_ALLOWANCE } else { FIRST_ALLOWANCE })
    }

    /// The try that has just stalled had this `limit`, and no sign of life in it.
    #[cfg(feature = "reapi")]
    pub fn note_longer_stall(&mut self, limit: Duration) {
        self.left.silence =
            self.left.silence.saturating_sub(limit.saturating_sub(self.stall_limit()));
    }

    /// After a try that failed at the end of this much `silence`: the pause before the next one, or
    /// `None` to give up. `retry_after` is the least pause that the server has asked for.
    pub fn next_pause(&mut self, silence: Duration, retry_after: Duration) -> Option<Duration> {
        let silence = silence.min(self.stall_limit());
        if silence == self.stall_limit() {
            self.stall_limit *= 2;
            self.has_stalled = true;
        }
        let backoff = self.backoff.pause();
        let pause = backoff.max(retry_after);
        self.left.retry = self.left.retry.checked_sub(backoff)?;
        self.left.silence = self.left.silence.checked_sub(silence.saturating_add(pause))?;
        (self.left.silence >= SHORTEST_TRY).then_some(pause)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const TIMEOUTS: Timeouts = Timeouts {
        retry: Duration::from_secs(2),
        first_stall: Duration::from_secs(3),
        silence: Duration::from_secs(8),
    };

    #[test]
    fn any_failure_is_retried_and_all_tries_together_keep_to_the_limit() {
        // How many milliseconds each try would be silent for before it fails.
        let silences = prop::collection::vec(prop_oneof![0..20u64, 0..20_000u64], 30);
        crate::fuzz::check(500, silences, |silences| {
            let mut retries = Retries::new(TIMEOUTS);
            let (mut spent, mut tries) = (Duration::ZERO, 0);
            for silence in silences {
                let silence = Duration::from_millis(silence).min(retries.stall_limit());
                (spent, tries) = (spent + silence, tries + 1);
                let Some(pause) = retries.next_pause(silence, Duration::ZERO) else { break };
                spent += pause;
            }
            assert!((2..12).contains(&tries) && spent <= TIMEOUTS.silence, "{tries}, {spent:?}");
        });
    }
}
