//! `weaver watch`: runs, waits for a change, and runs again. `runs.rs` makes each run, `sources.rs` knows
//! what has changed, and `hints.rs` says when to ask that.

mod command;
mod hints;
mod idle;
mod loader;
mod own_writes;
mod runs;
mod sources;
mod superseded;

pub use command::Args;
