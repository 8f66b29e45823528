//! Does the work of actions, on the scheduler's threads. A command goes through `restore.rs` and if need
//! be `attempt.rs`, a batch through `expand.rs` and `collect.rs`, a service through `service.rs`. For an edge
//! of a Ninja manifest, they go on in `edge_restore.rs` and `edge.rs`. The other files are their steps.

mod active_run;
mod attempt;
mod capture;
mod clear;
mod collect;
mod command;
mod commit;
mod edge;
mod edge_restore;
mod edge_result;
mod expand;
mod item_check;
mod observed;
mod readable;
mod restore;
mod service;
mod skip;

pub use active_run::ActiveRun;
pub use attempt::attempt;
pub use collect::{collect, collect_up_to_date};
pub use command::Grant;
pub use commit::commit;
pub use expand::{Expanded, expand, expand_if_unchanged};
pub use restore::{Checked, finish_without_slot};
pub use service::{end_of_service, start_service, stop_service, stop_unwanted_services};
