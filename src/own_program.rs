//! weaver's own binary, which it starts again as a guardian and as a tracer.

use std::io;
use std::path::{Path, PathBuf};

pub fn own_program() -> io::Result<PathBuf> {
    // This path still works after the binary has been replaced, as a build may well do.
    let link = Path::new("/proc/self/exe");
    if link.exists() { Ok(link.to_owned()) } else { std::env::current_exe() }
}
