//! A temporary file on its way to a final name. Dropped before it gets there, it removes itself.

use std::ffi::OsStr;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering};

use fs_err::File;
use fs_err::os::unix::fs::OpenOptionsExt;

use super::{disk, sparse, syncfs};

#[derive(Debug)]
pub struct Staged {
    path: PathBuf,
    /// Closed early where many files wait at once.
    file: Option<File>,
    synced: bool,
    renamed: bool,
}

impl Staged {
    pub fn create(dir: &Path) -> io::Result<Self> {
        Self::with_mode(dir, 0o666)
    }

    pub fn with_mode(dir: &Path, mode: u32) -> io::Result<Self> {
        let path = temporary_name(dir);
        let file =
            fs_err::OpenOptions::new().write(true).create_new(true).mode(mode).open(&path)?;
        Ok(Self { path, file: Some(file), synced: false, renamed: false })
    }

    /// For a file outside weaver's own folders. It is staged in `scratch`, so that a crash leaves
    /// nothing beside it, unless that is on another file system.
    pub fn for_target(target: &Path, scratch: &Path) -> io::Result<Self> {
        let device = |folder: &Path| fs_err::metadata(folder).map(|meta| meta.dev());
        let folder = disk::folder_of(target);
        Self::create(if device(folder)? == device(scratch)? { scratch } else { folder })
    }

    pub fn with_content(dir: &Path, bytes: &[u8]) -> io::Result<Self> {
        let mut staged = Self::create(dir)?;
        staged.write(bytes)?;
        Ok(staged)
    }

    /// A copy-on-write clone of `source`, where the file system has them.
    pub fn reflink(source: &Path, dir: &Path, mode: u32) -> Option<Self> {
        let path = temporary_name(dir);
        reflink_copy::reflink(source, &path).ok()?;
        let clone = Self { path, file: None, synced: false, renamed: false };
        // A clone has its source's permissions; a new file shows what the umask leaves of `mode`.
        let permissions = Self::with_mode(dir, mode).ok()?.path.metadata().ok()?.permissions();
        std::fs::set_permissions(&clone.path, permissions).ok()?;
        Some(clone)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// A copy of a file, with its permissions.
    pub fn copy_of(source: &Path, dir: &Path) -> io::Result<Self> {
        let copy = Self::with_mode(dir, 0o600)?;
        sparse::copy_sparse(source, copy.open_file()?)?;
        fs_err::set_permissions(&copy.path, fs_err::metadata(source)?.permissions())?;
        Ok(copy)
    }

    fn open_file(&self) -> io::Result<&File> {
        let closed = || io::Error::other(format!("{} is closed", self.path.display()));
        self.file.as_ref().ok_or_else(closed)
    }

    pub fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        disk::write(self.open_file()?, bytes)
    }

    pub fn write_at(&mut self, bytes: &[u8], offset: u64) -> io::Result<()> {
        disk::write_at(self.open_file()?, bytes, offset)
    }

    pub fn write_sparse(&mut self, bytes: &[u8]) -> io::Result<()> {
        sparse::write_sparse(self.open_file()?, bytes)
    }

    pub fn start_writeback(&self) {
        if let Some(file) = &self.file {
            disk::start_writeback(file);
        }
    }

    /// Closes the descriptor. A later sync opens the file again, and still learns of a failed
    /// writeback that nobody has seen.
    pub fn close(&mut self) {
        self.file = None;
    }

    /// Syncs the content, once, and closes the file.
    pub fn sync(&mut self) -> io::Result<()> {
        if !self.synced {
            match self.file.take() {
                Some(file) => disk::sync(&file)?,
                None => disk::sync_path(&self.path)?,
            }
            self.synced = true;
        }
        Ok(())
    }

    /// Syncs the open ones among these files with one `syncfs`, if that can be done cheaply and
    /// safely.
    pub fn sync_together(all: &mut [&mut Self]) -> io::Result<()> {
        let open: Vec<&File> = all.iter().filter_map(|staged| staged.file.as_ref()).collect();
        if syncfs::sync_all(&open)? {
            for staged in all.iter_mut().filter(|staged| staged.file.is_some()) {
                staged.close();
                staged.synced = true;
            }
        }
        Ok(())
    }

    /// Renames a file that has been synced. Two mounts of one disk look alike until a rename
    /// between them fails; then a copy is made beside the target.
    pub(super) fn move_to(&mut self, target: &Path) -> io::Result<()> {
        match self.rename_to(target) {
            Err(error) if error.kind() == io::ErrorKind::CrossesDevices => {
                let mut copy = Self::copy_of(&self.path, disk::folder_of(target))?;
                copy.sync()?;
                copy.rename_to(target)
            }
            result => result,
        }
    }

    /// Gives the file its final name. On its own this is atomic, but not durable.
    pub fn rename_to(&mut self, target: &Path) -> io::Result<()> {
        self.close();
        disk::rename(&self.path, target)?;
        self.renamed = true;
        Ok(())
    }
}

impl Drop for Staged {
    fn drop(&mut self) {
        if !self.renamed {
            // What cannot be removed now is collected by `weaver gc`.
            let _ = std::fs::remove_file(&self.path);
        }
    }
}

/// Random rather than by process id: containers that share a cache share process ids too.
fn temporary_name(dir: &Path) -> PathBuf {
    static PROCESS: LazyLock<u64> = LazyLock::new(|| ulid::Ulid::generate().random() as u64);
    static NEXT: AtomicU64 = AtomicU64::new(0);
    dir.join(format!(".{:016x}-{}.tmp", *PROCESS, NEXT.fetch_add(1, Ordering::Relaxed)))
}

pub fn is_temporary(name: &OsStr) -> bool {
    let middle = name.to_str().and_then(|name| name.strip_prefix('.')?.strip_suffix(".tmp"));
    middle.is_some_and(|middle| middle.as_bytes().get(16) == Some(&b'-'))
}
