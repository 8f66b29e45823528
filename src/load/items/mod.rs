//! Expands a batch into its items, each a `Task` of its own. That happens during a run, because an
//! axis may read what another task writes. Everything that can be wrong with a value is found here,
//! before any item starts.

mod axis_value;
mod expand;
mod expansion;
mod former;
mod item;
mod item_deps;
mod label;
mod links;
mod own_edges;

pub use expand::expand;
pub use expansion::Expansion;
pub use former::former_item;
pub use links::{Link, Links, NamedItem, link};
