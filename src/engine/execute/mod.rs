//! Does the work of actions, on the scheduler's threads: one file for each kind of action (`attempt`,
//! `restore`, `expand`, `collect`), and the steps that they share.

mod active_run;
mod attempt;
mod capture;
mod clear;
mod collect;
mod command;
mod commit;
mod expand;
mod restore;

pub use active_run::ActiveRun;
pub use attempt::attempt;
pub use collect::collect;
pub use command::Grant;
pub use commit::commit;
pub use expand::{Expanded, expand};
pub use restore::finish_without_slot;
