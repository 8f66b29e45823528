//! Questions about files that may not exist. Nothing here changes the disk, so nothing here passes
//! a fault point.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

/// Turns "there is no such file" into `None`.
pub fn if_present<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Ok(value) => Ok(Some(value)),
        Err(error) if is_absent(&error) => Ok(None),
        Err(error) => Err(error),
    }
}

pub fn is_absent(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory)
}

pub fn is_readable(path: &Path) -> bool {
    rustix::fs::access(path, rustix::fs::Access::READ_OK).is_ok()
}

/// The bytes that a file takes on its disk, which for a sparse one are fewer than its length.
pub fn disk_usage(meta: &std::fs::Metadata) -> u64 {
    // Some file systems count a new file's blocks only after a while.
    if meta.blocks() <= 1 { meta.len() } else { meta.blocks() * 512 }
}

/// The entries of a folder that may not exist.
pub fn list(dir: &Path) -> io::Result<Vec<fs_err::DirEntry>> {
    match if_present(fs_err::read_dir(dir))? {
        Some(entries) => entries.collect(),
        None => Ok(Vec::new()),
    }
}
