//! Which task produces which path. No path has two producers. Lookups go by path id and by fixed
//! prefix, never through all outputs.

mod by_prefix;
mod index;
mod items;

pub use index::{Overlap, Owners};
pub use items::{ItemOverlap, OtherWriter};
