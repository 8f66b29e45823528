//! The processes of services. One may outlast the run that started it, so each has a thread and a
//! guardian of its own, and none borrows from the graph.

mod host;
mod keeper;
mod readiness;

pub use host::Services;
pub use readiness::{NotReady, PATIENCE};
