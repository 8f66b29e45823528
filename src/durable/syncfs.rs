//! Many small files made durable by one `syncfs`, which lets the disk take them in a few requests
//! where an `fsync` each would take several requests a file. It also waits for other programs'
//! data, so it is used only while there is little of that, and only where it is known to report
//! errors.

use std::io;

use fs_err::File;

/// `false` if the files have to be synced one by one. The first must have been opened first,
/// because `syncfs` reports the errors since its descriptor was opened.
#[cfg(target_os = "linux")]
pub fn sync_all(files: &[&File]) -> io::Result<bool> {
    use std::os::unix::fs::MetadataExt;

    use super::disk;
    use super::faults::{self, Operation};

    let Some(first) = files.first() else { return Ok(false) };
    if !(is_reliable(first) && has_few_dirty_pages()) {
        return Ok(false);
    }
    let device = first.metadata()?.dev();
    if disk::syncs_are_off()
        || !files.iter().all(|it| it.metadata().is_ok_and(|it| it.dev() == device))
    {
        return Ok(false);
    }
    faults::before(Operation::Sync, first.path())?;
    rustix::fs::syncfs(first.file()).map_err(|errno| {
        let message =
            format!("failed to sync the file system of `{}`: {errno}", first.path().display());
        io::Error::new(errno.kind(), message)
    })?;
    // Without a journal, ext4 writes its last blocks after it has flushed the disk's cache.
    disk::sync(first)?;
    Ok(true)
}

#[cfg(not(target_os = "linux"))]
pub fn sync_all(_: &[&File]) -> io::Result<bool> {
    Ok(false)
}

/// Whether this is ext4 on Linux 5.17 or later. On FUSE, for one, `syncfs` does nothing, and
/// earlier kernels hid some errors.
#[cfg(target_os = "linux")]
fn is_reliable(file: &File) -> bool {
    let system = rustix::system::uname();
    let release = system.release().to_string_lossy();
    let mut numbers =
        release.split(|c: char| !c.is_ascii_digit()).map(|it| it.parse().unwrap_or(0));
    (numbers.next(), numbers.next()) >= (Some(5u32), Some(17u32))
        && rustix::fs::fstatfs(file.file()).is_ok_and(|stat| stat.f_type == libc::EXT4_SUPER_MAGIC)
}

#[cfg(target_os = "linux")]
fn has_few_dirty_pages() -> bool {
    const MAX_KIB: u64 = 8 << 10;
    let text = std::fs::read_to_string("/proc/meminfo").unwrap_or_default();
    let kib = |name| {
        text.lines().find_map(|line| {
            line.strip_prefix(name)?.split_whitespace().next()?.parse::<u64>().ok()
        })
    };
    kib("Dirty:").zip(kib("Writeback:")).is_some_and(|(dirty, writing)| dirty + writing <= MAX_KIB)
}

/// Makes durable all that any program has written on a folder's file system.
pub fn sync_file_system(folder: &std::path::Path) -> io::Result<()> {
    super::faults::before(super::faults::Operation::Sync, folder)?;
    if super::disk::syncs_are_off() {
        return Ok(());
    }
    #[cfg(target_os = "linux")]
    rustix::fs::syncfs(File::open(folder)?.file())?;
    #[cfg(not(target_os = "linux"))]
    rustix::fs::sync();
    // Without a journal, ext4 writes its last blocks after it has flushed the disk's cache.
    super::disk::sync_path(folder)
}
