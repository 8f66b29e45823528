//! What the engine does otherwise for the edges of a Ninja manifest. They take every task's path through
//! the check, the scheduler and the journal; here is what those ask on the way.
//!
//! A result is *cached* if all that its command did was seen and can be restored. Else it holds only
//! *in place*. If weaver does not even know what the command read or did, the result is also *timed*: it
//! goes by modification times, as in Ninja.

mod assess;
pub mod build;
mod commands;
mod date_macros;
pub mod edits;
mod effects;
pub mod inputs;
pub mod learn;
pub mod own_files;
pub mod prerequisites;
pub mod ruling;
pub mod state;
pub mod timed;

pub use assess::{EdgeAssessment, Keeping, SucceededEdge, assess_edge};
