//! The engine's only way to a person or a program.

use std::sync::Arc;

use crate::resume::Doubt;
use crate::runs::{Choice, Log, TimedEvent};

/// Whoever shows a run. Nothing here may block but `ask`.
pub trait Listener: Sync {
    fn event(&self, event: TimedEvent);

    /// A task's log has grown, or is complete.
    fn output(&self, log: &Arc<Log>);

    /// Whether it wants an event for each task that is up to date. They may be very many.
    fn wants_every_task(&self) -> bool;

    /// `None` if there is nobody to ask.
    fn ask(&self, task: &str, doubt: Doubt) -> Option<Choice>;

    /// How long each task is expected to take, in milliseconds, once a run has work to do.
    fn expect(&self, tasks: &mut dyn Iterator<Item = (&Arc<str>, Option<u32>)>);
}
