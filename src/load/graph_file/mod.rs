//! The front end for `weaver.toml` and `weaver.json`. TOML is first rewritten as JSON, so that one
//! schema, one reader and one way of finding an error's position serve both.

mod declare;
mod from_toml;
mod options;
mod schema;
mod site;
mod source;
mod syntax;

pub use schema::GraphSchema;
pub use source::{GraphFile, NAMES};
