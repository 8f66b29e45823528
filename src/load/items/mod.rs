//! Expands a batch into its items, each a `Task` of its own. That happens during a run, because an
//! axis may read what another task writes. Everything that can be wrong with a value is found here,
//! before any item starts.

mod axis_value;
mod expand;
mod former;
mod item;

pub use expand::{Expansion, expand};
pub use former::former_item;
