//! The front end for `weaver.toml` and `weaver.json`. TOML is first rewritten as JSON, so that one
//! schema, one reader and one way of finding an error's position serve both.

mod binder;
mod conflicts;
mod declare;
mod document;
mod include;
mod names;
mod options;
mod params;
mod resolve;
mod saved;
mod schema;
mod site;
mod source;
mod task_limit;
mod warnings;
mod written_task;

pub use params::Settings;
pub use schema::GraphSchema;
pub use source::{GraphFile, LoadedGraph, NAMES};
