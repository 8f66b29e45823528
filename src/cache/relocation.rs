//! Results that are valid at one workspace path only, as a virtual environment is, whose scripts
//! name their interpreter by its absolute path. Such a result says so, and is filed apart for each
//! path.

use std::ffi::OsStr;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;

use super::content::{Content, Produced};
use crate::digest::{Digest, Hasher};
use crate::graph::Task;

/// Where the result for a key is filed if it is valid only in the workspace at `root`.
pub fn id_at_workspace(key: Digest, root: &[u8]) -> Digest {
    Hasher::of("at workspace").digest(&key).field(root).finish()
}

/// Whether a task's outputs are searched for the workspace's path. `relocatable = false` puts that
/// in the key instead.
pub fn may_embed_workspace_path(task: &Task) -> bool {
    task.options.relocatable.is_none() && !task.outputs.is_empty()
}

/// Even without a script, a virtual environment has its path in `activate`.
pub(super) fn is_virtual_environment(file: &Produced) -> bool {
    file.path.names().last() == Some(b"pyvenv.cfg")
}

/// Whether an output on disk has the workspace's path in it.
pub(super) fn embeds_workspace_path(file: &Produced, root: &[u8]) -> io::Result<bool> {
    let inside = [root, b"/"].concat();
    Ok(match &file.content {
        Content::Link(target) => target.0 == root || target.0.starts_with(&inside),
        Content::File { mode, .. } if mode & 0o100 != 0 => shebang_contains(&file.path.0, &inside)?,
        // CMake's build folder names the sources by their absolute paths, here and in all that it generates.
        Content::File { .. } if file.path.names().last() == Some(b"CMakeCache.txt") => {
            memchr::memmem::find(&fs_err::read(OsStr::from_bytes(&file.path.0))?, root).is_some()
        }
        _ => is_virtual_environment(file),
    })
}

/// Whether the file is a script that names its interpreter by a path with `text` in it.
fn shebang_contains(path: &[u8], text: &[u8]) -> io::Result<bool> {
    let mut head = Vec::with_capacity(8 << 10);
    fs_err::File::open(OsStr::from_bytes(path))?.take(8 << 10).read_to_end(&mut head)?;
    let mut lines = head.split(|&byte| byte == b'\n');
    let first = lines.next().unwrap_or_default();
    let second = lines.next().unwrap_or_default();
    let has_text = |line| memchr::memmem::find(line, text).is_some();
    // For a long path, or one with a space, pip writes `#!/bin/sh` and then an `exec`.
    Ok(first.starts_with(b"#!")
        && (has_text(first) || (second.starts_with(b"'''exec'") && has_text(second))))
}
