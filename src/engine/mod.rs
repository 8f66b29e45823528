//! The life of a run: `session` takes the workspace, `prepare` decides whether to resume, and
//! `schedule` moves each task through `assess`, `attempt` and `commit`. It emits events and prints
//! nothing.

mod assess;
mod attempt;
mod batch;
mod clearing;
mod commit;
mod context;
mod doubts;
mod error;
mod finished;
mod jobs;
mod launch;
mod once;
mod opening;
mod origin;
mod plan;
mod prepare;
mod reason;
mod recorder;
mod refusals;
mod request;
mod schedule;
mod session;
mod signals;
mod tidy;
mod trace;
mod transitive;
mod upgrade;

use std::sync::Arc;

pub use context::Context;
pub use error::{Error, Exit};
pub use jobs::cancel as cancel_jobs;
pub use launch::launch;
pub use plan::{Action, Step};
pub use prepare::{Prepared, Resume, Stores};
pub use request::{Again, Request};
pub use session::Session;
pub use tidy::resolve_names;

use crate::resume::Doubt;
use crate::runs::{Choice, Log, Stamped};

/// Whoever shows a run to a person or a program. Nothing here may block but `ask`.
pub trait Observer: Sync {
    fn event(&self, event: Stamped);

    /// A task's log has grown, or is complete.
    fn output(&self, log: &Arc<Log>);

    /// Whether it wants an event for each task that is up to date. They may be very many.
    fn wants_every_task(&self) -> bool;

    /// `None` if there is nobody to ask.
    fn ask(&self, task: &str, doubt: Doubt) -> Option<Choice>;

    /// How long each task is expected to take, in milliseconds, once a run has work to do.
    fn expect(&self, _tasks: &mut dyn Iterator<Item = (&Arc<str>, Option<u32>)>) {}
}
