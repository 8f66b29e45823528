//! Makes a `Graph`, and later the items of its batches. A front end reads one file format, and alone
//! knows where in its text an error lies. That of graph files feeds plain declarations to the
//! `builder`, which validates them and infers the edges. Ninja's manifests spell theirs out.

mod builder;
mod depfile;
mod diagnostic;
mod error;
pub mod graph_file;
mod item_file;
mod items;
mod json;
mod limits;
pub mod ninja;
mod resolver;
pub mod text;

pub use depfile::Depfile;
pub use error::LoadError;
pub use items::{Expansion, expand, former_item};
