//! Results that hold at one workspace path only, as a virtual environment does, whose scripts name
//! their interpreter by its absolute path. Such a result says so, and is filed apart for each path.

use std::ffi::OsStr;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;

use super::{Content, Entry, Produced};
use crate::digest::{Digest, Hasher};
use crate::fingerprint::Inputs;
use crate::graph::Task;

/// Where the result for a key is filed if it holds only in the workspace at `root`.
pub fn id_at(key: Digest, root: &[u8]) -> Digest {
    Hasher::of("at workspace").digest(&key).field(root).finish()
}

/// Whether a task's outputs are searched for the workspace's path. `relocatable = false` puts that
/// in the key instead.
pub fn may_be_bound(task: &Task) -> bool {
    task.options.relocatable.is_none() && !task.outputs.is_empty()
}

/// Even without a script, a virtual environment has its path in `activate`.
fn is_virtual_environment(file: &Produced) -> bool {
    file.path.names().last() == Some(b"pyvenv.cfg")
}

/// Whether an output that is in place holds the workspace's path.
pub(super) fn binds(file: &Produced, root: &[u8]) -> io::Result<bool> {
    let inside = [root, b"/"].concat();
    Ok(match &file.content {
        Content::Link(target) => target.0 == root || target.0.starts_with(&inside),
        Content::File { mode, .. } if mode & 0o100 != 0 => {
            let mut head = Vec::with_capacity(8 << 10);
            fs_err::File::open(OsStr::from_bytes(&file.path.0))?
                .take(8 << 10)
                .read_to_end(&mut head)?;
            // For a long path, or one with a space, pip writes `#!/bin/sh` and then an `exec`.
            let mut lines = head.split(|&byte| byte == b'\n');
            let (first, second) =
                (lines.next().unwrap_or_default(), lines.next().unwrap_or_default());
            let has_root = |line| memchr::memmem::find(line, &inside).is_some();
            first.starts_with(b"#!")
                && (has_root(first) || (second.starts_with(b"'''exec'") && has_root(second)))
        }
        _ => is_virtual_environment(file),
    })
}

impl Entry {
    /// The path of the other workspace, if it holds only there.
    pub fn foreign_workspace(&self, inputs: &Inputs) -> Option<String> {
        self.workspace.as_ref().filter(|root| root.0 != inputs.root).map(ToString::to_string)
    }

    /// A virtual environment that release 0.1 cached, without saying where it was made.
    pub fn is_of_unknown_workspace(&self, task: &Task) -> bool {
        self.workspace.is_none()
            && may_be_bound(task)
            && self.outputs.iter().any(is_virtual_environment)
    }

    /// Whether any run may use it for its key, or else only its own lineage.
    pub fn is_shared(&self) -> bool {
        self.id == self.key
            || self.workspace.as_ref().is_some_and(|root| self.id == id_at(self.key, &root.0))
    }
}
