//! Why a run stops early, and so how it ends. A signal outranks a fault of the system, and that
//! outranks a failed task.

use std::any::Any;
use std::time::Instant;

use crate::engine::signals;
use crate::runs::{Counts, ErrorCode, Failure, FailureClass, Status};

pub struct Ending {
    pub status: Status,
    pub failure: Option<Failure>,
    pub exit_code: u8,
    /// Every task that could run did, so what came of each does not depend on timing.
    pub ran_to_the_end: bool,
}

impl Ending {
    pub const COMPLETED: Self =
        Self { status: Status::Completed, failure: None, exit_code: 0, ran_to_the_end: true };

    pub fn failed(failure: Failure) -> Self {
        Self {
            status: Status::Failed,
            exit_code: failure.error_code.exit_code(),
            failure: Some(failure),
            ran_to_the_end: false,
        }
    }
}

#[derive(Default)]
pub struct Halt {
    /// The signal, and when it came.
    pub interrupted: Option<(i32, Instant)>,
    pub aborted: bool,
    /// A task did not succeed.
    pub left_some: bool,
    /// A batch ran only one shard of its items.
    pub is_shard: bool,
    system: Option<Failure>,
    task: Option<Failure>,
    /// A task has failed, and the run is not to keep going.
    stopped: bool,
}

impl Halt {
    pub fn fail(&mut self, failure: Failure, keep_going: bool) {
        if failure.failure_class == FailureClass::Execution {
            self.stopped |= !keep_going;
            self.task.get_or_insert(failure);
        } else if failure.error_code != ErrorCode::Signal {
            self.system.get_or_insert(failure);
        }
    }

    /// No new task starts.
    pub fn is_halted(&self) -> bool {
        self.stopped || !self.lets_retries_finish()
    }

    pub fn lets_retries_finish(&self) -> bool {
        self.interrupted.is_none() && self.system.is_none()
    }

    pub fn ending(self, counts: Counts) -> Ending {
        let ran_to_the_end = !self.is_halted();
        if let Some((signal, _)) = self.interrupted {
            let (status, failure) = match self.aborted {
                true => {
                    (Status::Aborted, Failure::new(ErrorCode::Aborted, "stopped by `weaver abort`"))
                }
                false => (
                    Status::Interrupted,
                    Failure::new(
                        ErrorCode::Signal,
                        format!("interrupted by {}", signals::name(signal)),
                    ),
                ),
            };
            return Ending { status, exit_code: 128 + signal as u8, ..Ending::failed(failure) };
        }
        match self.system.or(self.task) {
            Some(failure) => Ending { ran_to_the_end, ..Ending::failed(failure) },
            None if self.left_some => {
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

pub fn panic_failure(panic: &(dyn Any + Send)) -> Failure {
    let message = panic
        .downcast_ref::<String>()
        .map(String::as_str)
        .or(panic.downcast_ref::<&str>().copied());
    Failure::new(
        ErrorCode::Panic,
        format!("weaver panicked, which is a bug in weaver: {}", message.unwrap_or("no message")),
    )
}
