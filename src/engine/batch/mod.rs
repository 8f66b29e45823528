//! What a batch has besides its items, which are actions like any task: its list, its collect file,
//! and the outputs and records of items that have left it.

mod departed;
mod doubts;
mod leftovers;
// The journal needs a task's origin, which needs the lists but must not need an open batch.
pub(super) mod lists;
mod open;

pub use departed::{clear_departed_items, count_items_to_clear, departed_items, has_same_items};
pub use doubts::{departed_items_in_doubt, replaced_items, started_items_in_doubt};
pub use lists::{items_of, known_items_of, link_to_items};
pub use open::{OpenBatch, batch_output_hash};
