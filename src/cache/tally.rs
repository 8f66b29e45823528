//! The cache's running total size, kept in a file so that most runs need not list the whole cache.
//! It is an estimate that is never synced; each eviction replaces it with the measured size.

use std::io;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::durable::{self, Staged, if_present};
use crate::graph::Size;

pub struct Tally {
    path: PathBuf,
    /// Where a new total is staged: a folder from which an eviction removes temporary files.
    scratch: PathBuf,
    /// The bytes that this process has stored, and not yet added to the file.
    added: AtomicU64,
}

pub enum TallyUpdate {
    /// This process stored nothing, so the file was not read.
    NothingAdded,
    /// The file is missing or damaged.
    Unknown,
    Total(Size),
}

impl Tally {
    pub(super) fn new(path: PathBuf, scratch: PathBuf) -> Self {
        Self { path, scratch, added: AtomicU64::new(0) }
    }

    /// Counts a file that this process stores, in whole blocks.
    pub(super) fn add_file(&self, bytes: u64) {
        self.added.fetch_add(bytes.next_multiple_of(4096), Ordering::Relaxed);
    }

    /// Adds what this process stored to the total in the file.
    pub fn update(&self) -> io::Result<TallyUpdate> {
        let added = self.added.swap(0, Ordering::Relaxed);
        if added == 0 {
            return Ok(TallyUpdate::NothingAdded);
        }
        let Some(before) = self.read()? else { return Ok(TallyUpdate::Unknown) };
        let total = before.saturating_add(added);
        self.write(total)?;
        Ok(TallyUpdate::Total(Size(total)))
    }

    /// Makes the total unknown, for after a crash, which added to the cache and not to the total.
    pub fn forget(&self) -> io::Result<()> {
        durable::remove(&self.path)
    }

    /// Records a measured total, which includes what this process has stored.
    pub(super) fn reset(&self, total: u64) -> io::Result<()> {
        self.added.store(0, Ordering::Relaxed);
        self.write(total)
    }

    fn read(&self) -> io::Result<Option<u64>> {
        let bytes = if_present(fs_err::read(&self.path))?.unwrap_or_default();
        Ok(str::from_utf8(&bytes).ok().and_then(|text| text.trim().parse().ok()))
    }

    pub(super) fn write(&self, total: u64) -> io::Result<()> {
        let mut staged = Staged::with_content(&self.scratch, format!("{total}\n").as_bytes())?;
        self.forget()?;
        // An eviction in another process may have removed the staged file. That writes a total of its own.
        if_present(staged.rename_to(&self.path))?;
        Ok(())
    }
}
