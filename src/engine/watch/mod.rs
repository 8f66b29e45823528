//! The engine's part in `weaver watch`: what one of its runs is given, and what that leaves to watch.

mod aftermath;
pub mod state;
pub mod stuck;

pub use aftermath::record_aftermath;
