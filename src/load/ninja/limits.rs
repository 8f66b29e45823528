//! Limits on what a manifest may make weaver read and expand, so that a mistake such as a file that
//! includes itself is refused before it exhausts the stack or the memory.

use crate::graph::Size;

/// Of one manifest, dyndep file or depfile.
pub const MAX_FILE: Size = Size(1 << 30);
/// How deep `include` and `subninja` may nest.
pub const MAX_DEPTH: usize = 100;
/// How many times they may be used.
pub const MAX_FILES: usize = 1_000_000;
/// Of one path, variable or command, once it is expanded.
pub const MAX_VALUE: Size = Size(64 << 20);
/// Of all the files that are read, and all the paths and variables that they expand to.
pub const MAX_TOTAL: Size = Size(4 << 30);
