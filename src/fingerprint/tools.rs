//! Finds a program on `PATH`, as a shell in the task's folder would.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use rustix::fs::Access;

/// The path is relative to `dir` if the entry of `search` that led to it is.
pub fn which(name: &str, search: &OsStr, dir: &Path) -> Option<PathBuf> {
    std::env::split_paths(search)
        .map(|folder| {
            if folder.as_os_str().is_empty() {
                Path::new(".").join(name)
            } else {
                folder.join(name)
            }
        })
        .find(|candidate| {
            let path = dir.join(candidate);
            path.is_file() && rustix::fs::access(&path, Access::EXEC_OK).is_ok()
        })
}
