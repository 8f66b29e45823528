//! The front end for Ninja's manifests. `parser.rs` reads the language into a [`Manifest`], which
//! Ninja's tools look at, and `declare.rs` makes a `Graph` of it for the engine.
//!
//! Paths and values are bytes, as they are to Ninja. The text of a manifest is never freed, so that
//! most of them can be slices of it.

mod declare;
mod dyndep;
mod error;
mod lexer;
mod limits;
mod local_paths;
mod manifest;
mod parser;
mod path;
mod source;
mod targets;
mod template;
mod variables;
mod version;

pub use declare::{LearnedInput, declare};
pub use dyndep::{with_dyndeps, with_readable_dyndeps};
pub use error::ManifestError;
pub use limits::MAX_FILE;
pub use manifest::{Edge, EdgeId, Manifest, NodeId, RuleVariable};
pub use parser::{PhonyCycle, load};
pub use path::{canonical, shell_escaped};
pub use targets::{check_acyclic, find_target, find_targets, roots};
pub use variables::{value, value_as_path};
pub use version::VERSION;

#[cfg(test)]
mod tests;
