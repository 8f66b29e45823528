//! An append-only file of lines. A write that fails halfway spoils only its own line, and once a
//! sync has failed the file never again claims to be durable.

use std::io;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use fs_err::File;
use fs_err::os::unix::fs::FileExt;
use parking_lot::Mutex;

use super::disk;

#[derive(Debug)]
pub struct Appender {
    file: File,
    /// The last write failed, and may have left part of a line.
    torn: Mutex<bool>,
    sync_failed: AtomicBool,
}

impl Appender {
    pub fn open(path: &Path) -> io::Result<Self> {
        let file = fs_err::OpenOptions::new().create(true).read(true).append(true).open(path)?;
        Ok(Self { file, torn: Mutex::new(false), sync_failed: AtomicBool::new(false) })
    }

    pub fn append(&self, lines: &[u8]) -> io::Result<()> {
        let mut torn = self.torn.lock();
        if *torn {
            disk::write(&self.file, b"\n")?;
        }
        *torn = true;
        disk::write(&self.file, lines)?;
        *torn = false;
        Ok(())
    }

    pub(super) fn path(&self) -> &Path {
        self.file.path()
    }

    /// It ends with a whole write.
    pub(super) fn length(&self) -> io::Result<u64> {
        let _no_write = self.torn.lock();
        Ok(self.file.metadata()?.len())
    }

    pub(super) fn read_from(&self, offset: u64) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; self.length()?.saturating_sub(offset) as usize];
        self.file.read_exact_at(&mut bytes, offset)?;
        Ok(bytes)
    }

    pub fn sync(&self) -> io::Result<()> {
        if self.sync_failed.load(Ordering::SeqCst) {
            let path = self.file.path().display();
            return Err(io::Error::other(format!("an earlier sync of `{path}` failed")));
        }
        let result = disk::sync(&self.file);
        if result.is_err() {
            self.sync_failed.store(true, Ordering::SeqCst);
        }
        result
    }
}
