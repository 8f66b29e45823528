//! The engine's only way to a person or a program.

use std::sync::Arc;

use crate::digest::Digest;
use crate::graph::Task;
use crate::resume::Doubt;
use crate::runner::Display;
use crate::runs::{Choice, LogObserver, TimedEvent};

/// Whoever shows a run. Nothing here may block but `ask`, `hold_output`, and the event that a command on
/// the console starts.
pub trait Listener: Sync {
    fn event(&self, event: TimedEvent);

    /// For one log. A service's may keep it beyond the run.
    fn log_observer(&self) -> LogObserver;

    fn display(&self) -> Display {
        Display::default()
    }

    /// Returns when all so far has been shown. Nothing more is until the result is dropped.
    fn hold_output(&self, _task: &Arc<str>) -> Box<dyn Send> {
        Box::new(())
    }

    /// A task did not have to execute, thanks to the result with this id. Its event follows.
    fn not_executed(&self, _task: &Task, _result: Digest) {}

    /// The command of an edge of a manifest has ended, with this status. Its event comes once that is durable.
    fn command_ended(&self, _task: &Task, _status: Option<u8>) {}

    /// Whether it wants an event for each task that is up to date. They may be very many.
    fn wants_every_task(&self) -> bool;

    /// `None` if there is nobody to ask.
    fn ask(&self, task: &str, doubt: Doubt) -> Option<Choice>;

    /// How long each task is expected to take, in milliseconds, once a run has work to do.
    fn expect(&self, tasks: &mut dyn Iterator<Item = (&Arc<str>, Option<u32>)>);
}
