//! A dry run: the check of each selected task, in order, over an overlay of the files in which
//! every restore has happened. What follows an execution is mostly unknown.

mod batch;
mod pending;
mod plan;
mod services;
mod unseen;
mod visit;
mod walk;

pub use plan::{Forecast, Plan, Question, Step};
pub use walk::{dry_run, plan};
