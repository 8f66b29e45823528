//! Questions about files that may not exist. Nothing here changes the disk, so nothing here passes
//! a fault point.

use std::io;
use std::os::fd::AsFd;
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

/// Whether only this kernel writes to a file's file system. Unlike NFS and FUSE, those tell of every change,
/// and hide nothing of a file that is removed while it is open.
#[cfg(target_os = "linux")]
pub fn is_local(file: impl AsFd) -> bool {
    const LOCAL: [libc::c_long; 6] = [
        libc::BTRFS_SUPER_MAGIC as _,
        libc::EXT4_SUPER_MAGIC as _,
        libc::F2FS_SUPER_MAGIC as _,
        libc::OVERLAYFS_SUPER_MAGIC as _,
        libc::TMPFS_MAGIC as _,
        libc::XFS_SUPER_MAGIC as _,
    ];

    rustix::fs::fstatfs(file).is_ok_and(|it| LOCAL.contains(&(it.f_type as _)))
}

#[cfg(not(target_os = "linux"))]
pub fn is_local(_: impl AsFd) -> bool {
    false
}
