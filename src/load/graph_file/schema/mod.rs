//! The fields of a graph file, as serde reads them. The doc comments on the types that derive
//! `JsonSchema` are printed by `weaver schema`, and editors show them.

mod axis;
mod entries;
mod graph;
mod observe;
mod ready;
mod task;
mod task_entry;
mod tasks;
mod values;

pub use axis::{AxisSchema, WrittenSource};
pub use entries::InputTable;
pub use graph::GraphSchema;
pub use ready::ReadySchema;
pub use task::TaskSchema;
pub use task_entry::TaskEntry;
pub use tasks::Tasks;
pub use values::{Params, Run, Words};
