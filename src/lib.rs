//! weaver runs a graph of commands and can be killed at any moment. Its stable interface is the
//! command line and its files; this library exports only the binary's entry point.
//!
//! Each module imports only from those listed before it.

mod digest;

#[cfg(test)]
mod fuzz;

mod boot;

mod durable;

mod escapes;

mod git;

mod own_program;

mod graph;

mod load;

mod fingerprint;

mod tracer;

mod cache;

mod runs;

mod remote;

mod runner;

mod resume;

mod engine;

mod report;

mod cli;

pub use cli::main;
