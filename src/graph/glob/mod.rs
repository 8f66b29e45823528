//! Globs, matched one path segment at a time. That lets a walk skip the folders in which nothing
//! can match, and lets the graph ask whether a glob reaches an output that does not exist yet.
//! A glob that matches a folder covers all that is in it.

mod matcher;
mod segment;
mod syntax;
#[cfg(test)]
mod tests;

pub use matcher::{Cursor, Glob, Reach};
pub use segment::{NameFilter, Segment, has_extension};
pub use syntax::{alternatives, escape, escape_path, has_wildcards};
