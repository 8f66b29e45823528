//! How a run ends: what its record, its last event and its exit code are to say.

use std::any::Any;

use super::failure::{ErrorCode, Failure};
use super::run::Status;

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

pub fn panic_failure(panic: &(dyn Any + Send)) -> Failure {
    let formatted = panic.downcast_ref::<String>().map(String::as_str);
    let message = formatted.or(panic.downcast_ref::<&str>().copied());
    let message =
        format!("weaver panicked, which is a bug in weaver: {}", message.unwrap_or("no message"));
    Failure::new(ErrorCode::Panic, message)
}
