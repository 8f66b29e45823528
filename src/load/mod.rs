//! Makes a `Graph`, and later the items of its batches. A front end reads one file format, and alone
//! knows where in its text an error lies. That of graph files feeds plain declarations to the
//! `builder`, which validates them and infers the edges. Ninja's manifests spell theirs out.

mod builder;
mod consulted;
pub mod data_file;
mod depfile;
mod diagnostic;
mod error;
mod from_toml;
pub mod graph_file;
mod item_file;
mod items;
mod json;
mod limits;
pub mod ninja;
mod packages;
mod path_pattern;
mod resolver;
mod syntax;
pub mod text;

pub use consulted::Consulted;
pub use depfile::Depfile;
pub use error::LoadError;
pub use items::{Expansion, Link, Links, NamedItem, expand, former_item, link};
