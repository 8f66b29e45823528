//! Lists the members of a package workspace, for a `{ workspace }` axis: npm's, Yarn's, pnpm's or
//! Cargo's. It reads their manifests as those tools do, and runs none of them.

mod cargo;
mod javascript;
mod manifest;
mod members;

pub use members::{MEMBER_FIELDS, MEMBER_ID, Members};
