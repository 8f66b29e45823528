//! Shows a build as Ninja does. Generators and editors parse this, so it adds nothing of weaver's own:
//! an edge that is restored looks like one that has run.

mod edges;
mod listener;
mod printer;
mod status_format;

pub use edges::{Settings, Verbosity};
pub use listener::Reporter;
pub use status_format::StatusFormat;
