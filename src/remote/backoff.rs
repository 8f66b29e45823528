//! The pauses between the tries of a call: exponential, and with jitter, so that clients which have
//! failed together do not come back together.

use std::time::Duration;

#[derive(Clone, Copy)]
pub struct Backoff {
    next: Duration,
    max: Duration,
}

impl Backoff {
    pub const fn new(first: Duration, max: Duration) -> Self {
        Self { next: first, max }
    }

    /// Twice the pause before, up to the maximum, less up to a quarter.
    pub fn pause(&mut self) -> Duration {
        let pause = self.next.min(self.max);
        self.next = pause * 2;
        pause.mul_f64(1.0 - fastrand::f64() / 4.0)
    }
}
