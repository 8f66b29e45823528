//! The graph that a run schedules. It begins with one action for each node of the graph file's
//! graph, and grows when a batch is expanded: into one action for each item, and one that collects them.

mod action;
mod graph;
mod priorities;

pub use action::{Action, ActionId, ExpandedItem, ItemResults, Kind, State};
pub use graph::Actions;
