//! The system calls that change the disk. Each passes a fault point first, so that the tests can
//! stop or fail weaver at every one of them.

use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use fs_err::File;
use fs_err::os::unix::fs::FileExt;

use super::faults::{self, Operation};
use super::query::if_present;

static SKIPS_SYNCS: AtomicBool = AtomicBool::new(false);

/// For a process that writes only to a folder which is removed as soon as it ends, and which nobody would
/// open again after a power cut.
pub fn skip_syncs() {
    SKIPS_SYNCS.store(true, Ordering::Relaxed);
}

pub(super) fn syncs_are_off() -> bool {
    SKIPS_SYNCS.load(Ordering::Relaxed) || faults::syncs_are_off()
}

pub(super) fn write(mut file: &File, bytes: &[u8]) -> io::Result<()> {
    faults::before_write(file, bytes)?;
    file.write_all(bytes)
}

pub(super) fn sync(file: &File) -> io::Result<()> {
    faults::before(Operation::Sync, file.path())?;
    if syncs_are_off() { Ok(()) } else { file.sync_all() }
}

pub(super) fn write_at(file: &File, bytes: &[u8], offset: u64) -> io::Result<()> {
    faults::before(Operation::Write, file.path())?;
    file.write_all_at(bytes, offset)
}

/// Leaves out the file's times.
pub(super) fn sync_data(file: &File) -> io::Result<()> {
    faults::before(Operation::Sync, file.path())?;
    if syncs_are_off() { Ok(()) } else { file.sync_data() }
}

/// Syncs a file or a folder.
pub fn sync_path(path: &Path) -> io::Result<()> {
    sync(&File::open(path)?)
}

/// Asks the kernel to start writing a file's data, so that the sync which follows, and those of
/// the other files in its group, wait for the disk together. Only a hint: errors show at the sync.
pub(super) fn start_writeback(file: &File) {
    #[cfg(target_os = "linux")]
    if !syncs_are_off() {
        use std::os::fd::AsRawFd;
        // SAFETY: the descriptor is open for as long as `file` is borrowed, and no memory is
        // passed.
        #[allow(unsafe_code)]
        unsafe {
            libc::sync_file_range(file.as_raw_fd(), 0, 0, libc::SYNC_FILE_RANGE_WRITE)
        };
    }
    #[cfg(not(target_os = "linux"))]
    let _ = file;
}

pub fn rename(from: &Path, to: &Path) -> io::Result<()> {
    faults::before(Operation::Rename, to)?;
    fs_err::rename(from, to)
}

pub(super) fn link(from: &Path, to: &Path) -> io::Result<()> {
    faults::before(Operation::Rename, to)?;
    fs_err::hard_link(from, to)
}

/// Removes a file, if it is there.
pub fn remove(path: &Path) -> io::Result<()> {
    faults::before(Operation::Remove, path)?;
    if_present(fs_err::remove_file(path)).map(drop)
}

/// Removes a folder of weaver's own with all that it holds, if it is there.
pub fn remove_tree(path: &Path) -> io::Result<()> {
    faults::before(Operation::Remove, path)?;
    if_present(fs_err::remove_dir_all(path)).map(drop)
}

/// Creates a folder and any missing parents, each synced with its own parent.
pub fn create_dir(path: &Path) -> io::Result<()> {
    if path.is_dir() {
        return Ok(());
    }
    create_dir(folder_of(path))?;
    make_dir(path)?;
    sync_path(folder_of(path))
}

/// Creates a folder that only its owner may enter. It is empty until its mode has been set.
pub fn create_private_dir(path: &Path) -> io::Result<()> {
    create_dir(path)?;
    fs_err::set_permissions(path, PermissionsExt::from_mode(0o700))
}

/// Creates one folder, if it is not there, and syncs nothing.
pub(super) fn make_dir(path: &Path) -> io::Result<()> {
    faults::before(Operation::MakeDir, path)?;
    match fs_err::create_dir(path) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists && path.is_dir() => Ok(()),
        result => result,
    }
}

pub(super) fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}
