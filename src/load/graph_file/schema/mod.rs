//! The fields of a graph file, as serde reads them. The doc comments on the types that derive
//! `JsonSchema` are printed by `weaver schema`, and editors show them.

mod axis;
mod graph;
mod observe;
mod task;
mod tasks;
mod values;

pub use graph::{Edge, GraphSchema};
pub use task::TaskSchema;
pub use tasks::TaskEntry;
pub use values::{HINT, Run, Words};
