//! The only code that writes weaver's state. A record is either absent or whole: it is written to
//! a temporary file, synced, renamed, and its folder is synced. A failed sync is never retried,
//! because the kernel may already have dropped the pages that it could not write.

mod appender;
mod commit;
mod disk;
pub mod faults;
mod readers;
mod sparse;
mod staged;
mod sweep;

pub use appender::Appender;
pub use commit::Commit;
pub use disk::{create_dir, create_private_dir, remove, remove_tree, rename, sync_path};
pub use readers::{Readers, umask};
pub use sparse::{copy_sparse, write_sparse};
pub use staged::{Staged, is_temporary};

use std::io;
use std::path::Path;

/// Replaces `path` with `bytes`, durably.
pub fn write(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let mut commit = Commit::default();
    commit.put(path, bytes)?;
    commit.finish()
}

/// Gives a staged file its name, durably.
pub fn place(staged: Staged, path: &Path) -> io::Result<()> {
    let mut commit = Commit::default();
    commit.place(staged, path.to_owned())?;
    commit.finish()
}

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
    use std::os::unix::fs::MetadataExt;
    // Some file systems count a new file's blocks only after a while.
    if meta.blocks() <= 1 { meta.len() } else { meta.blocks() * 512 }
}

/// The entries of a folder that may not exist.
pub fn list(dir: &Path) -> io::Result<Vec<fs_err::DirEntry>> {
    if_present(fs_err::read_dir(dir))?.into_iter().flatten().collect()
}
