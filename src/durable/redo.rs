//! A redo log: a small commit is made durable by one sync of one file, where its own files and folders would
//! take five in a row. The files get their names at once, so only a power cut can lose them, and they are
//! synced together when the log is full or closed. [`replay`] writes them again.
//!
//! Each record is its content's length and CRC-32, little-endian, and then the content. A full log is
//! overwritten from its start, which spares each sync a change of the file's size.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Component, Path, PathBuf};
use std::time::SystemTime;

use fs_err::File;
use serde::{Deserialize, Serialize};

use super::appender::Appender;
use super::query::if_present;
use super::staged::Staged;
use super::{disk, syncfs};

const FULL: u64 = 256 << 10;

#[derive(Serialize, Deserialize)]
struct Record<'a> {
    /// Random, and the same for all records since the log was last begun again.
    lap: u64,
    #[serde(borrow)]
    writes: Vec<Write<'a>>,
}

#[derive(Serialize, Deserialize)]
struct Write<'a> {
    /// Relative to the log's root.
    #[serde(with = "serde_bytes")]
    path: &'a [u8],
    extent: Extent,
    #[serde(with = "serde_bytes")]
    bytes: &'a [u8],
}

#[derive(Clone, Copy, Serialize, Deserialize)]
enum Extent {
    WholeFile,
    Appended { offset: u64 },
}

/// A file that is about to get its name.
pub(super) struct NewFile<'a> {
    pub target: &'a Path,
    pub bytes: &'a [u8],
}

pub struct RedoLog {
    file: File,
    /// The folder in which all its files lie.
    root: PathBuf,
    lap: u64,
    length: u64,
    /// The files of this lap.
    unsynced: Vec<PathBuf>,
    /// Up to here the ledger is durable, or in the log.
    ledger_length: u64,
    /// After a failed write or sync it takes nothing more, and is left for [`replay`].
    has_failed: bool,
}

impl RedoLog {
    pub fn create(path: &Path, root: &Path, ledger: &Appender) -> io::Result<Self> {
        let file = File::create_new(path)?;
        disk::sync_path(disk::folder_of(path))?;
        let root = root.to_owned();
        let mut log = Self {
            file,
            root,
            lap: 0,
            length: 0,
            unsynced: Vec::new(),
            ledger_length: 0,
            has_failed: false,
        };
        log.begin_lap(ledger)?;
        Ok(log)
    }

    pub(super) fn takes(&self, file: &NewFile) -> bool {
        file.target.starts_with(&self.root)
    }

    /// Makes the files durable, and all that the ledger has so far. The caller then gives the files their
    /// names, before it logs any others.
    pub(super) fn log(&mut self, files: &[NewFile], ledger: &Appender) -> io::Result<()> {
        self.unless_failed(|log| {
            if log.length >= FULL {
                log.sync_files()?;
                log.begin_lap(ledger)?;
            }
            let lines = ledger.read_from(log.ledger_length)?;
            let whole = files.iter().map(|it| (it.target, Extent::WholeFile, it.bytes));
            let appended =
                (ledger.path(), Extent::Appended { offset: log.ledger_length }, &lines[..]);
            let mut writes = Vec::new();
            for (path, extent, bytes) in whole.chain([appended]) {
                let path = path.strip_prefix(&log.root).map_err(io::Error::other)?;
                writes.push(Write { path: path.as_os_str().as_bytes(), extent, bytes });
            }
            let record = encode(&Record { lap: log.lap, writes })?;
            disk::write(&log.file, &record)?;
            disk::sync_data(&log.file)?;
            log.length += record.len() as u64;
            log.ledger_length += lines.len() as u64;
            log.unsynced.extend(files.iter().map(|file| file.target.to_owned()));
            Ok(())
        })
    }

    /// Syncs what it stands in for, and removes it. That is durable with the next sync of its folder.
    pub fn close(mut self, ledger: &Appender) -> io::Result<()> {
        self.unless_failed(|log| log.sync_files())?;
        ledger.sync()?;
        disk::remove(self.file.path())
    }

    fn unless_failed(&mut self, work: impl FnOnce(&mut Self) -> io::Result<()>) -> io::Result<()> {
        if std::mem::replace(&mut self.has_failed, true) {
            let path = self.file.path().display();
            return Err(io::Error::other(format!("an earlier write or sync for `{path}` failed")));
        }
        work(self)?;
        self.has_failed = false;
        Ok(())
    }

    fn begin_lap(&mut self, ledger: &Appender) -> io::Result<()> {
        self.ledger_length = ledger.length()?;
        ledger.sync()?;
        self.lap = ulid::Ulid::generate().random() as u64;
        self.length = 0;
        io::Seek::rewind(&mut self.file)
    }

    fn sync_files(&mut self) -> io::Result<()> {
        let files = std::mem::take(&mut self.unsynced);
        let folders = BTreeSet::from_iter(files.iter().map(|file| disk::folder_of(file)));
        let device = self.file.metadata()?.dev();
        let is_beside_log = |folder: &&Path| folder.metadata().is_ok_and(|it| it.dev() == device);
        if folders.iter().all(is_beside_log) && syncfs::sync_all(&[&self.file])? {
            return Ok(());
        }
        sync_each(files.iter().map(PathBuf::as_path))
    }
}

fn encode(record: &Record) -> io::Result<Vec<u8>> {
    let content = postcard::to_stdvec(record).map_err(io::Error::other)?;
    let header = [content.len() as u32, crc32fast::hash(&content)].map(u32::to_le_bytes);
    Ok([header.as_flattened(), &content].concat())
}

/// Those of the first record's lap. A torn record ends them: its commit was never reported.
fn writes_in(mut log: &[u8]) -> Vec<Write<'_>> {
    let mut next = || {
        let mut number = || Some(u32::from_le_bytes(log.split_off(..4)?.try_into().ok()?));
        let (length, checksum) = (number()?, number()?);
        let content =
            log.split_off(..length as usize).filter(|it| crc32fast::hash(it) == checksum)?;
        postcard::from_bytes::<Record>(content).ok()
    };
    let Some(Record { lap, mut writes }) = next() else { return Vec::new() };
    while let Some(record) = next().filter(|record| record.lap == lap) {
        writes.extend(record.writes);
    }
    writes.retain(|write| write.path().components().all(|it| matches!(it, Component::Normal(_))));
    writes
}

impl Write<'_> {
    fn path(&self) -> &Path {
        Path::new(OsStr::from_bytes(self.path))
    }

    fn is_done(&self, root: &Path) -> bool {
        let offset = if let Extent::Appended { offset } = self.extent { offset } else { 0 };
        let mut found = vec![0; self.bytes.len()];
        let file = std::fs::File::open(root.join(self.path()));
        file.and_then(|file| file.read_exact_at(&mut found, offset)).is_ok() && found == self.bytes
    }

    /// Syncs nothing. What has been removed since, as a whole cache may be, stays so.
    fn redo(&self, root: &Path, logged_at: SystemTime) -> io::Result<()> {
        let target = root.join(self.path());
        let Extent::Appended { offset } = self.extent else {
            let staged = if_present(Staged::with_content(disk::folder_of(&target), self.bytes))?;
            return staged.map_or(Ok(()), |mut staged| staged.rename_to(&target));
        };
        let Some(ledger) = if_present(fs_err::OpenOptions::new().write(true).open(&target))? else {
            return Ok(());
        };
        // The time of its last line is when a crashed run ended.
        let modified = ledger.metadata()?.modified()?.max(logged_at);
        disk::write_at(&ledger, self.bytes, offset)?;
        let _ = ledger.file().set_modified(modified);
        Ok(())
    }
}

/// Writes what the files lack of a log that a run has left, as after a power cut. The log stays, so this needs
/// no sync. `lock` is called if anything is lacking, and gives `None` if nothing may be written.
pub fn catch_up<L>(log: &Path, root: &Path, lock: impl FnOnce() -> Option<L>) -> io::Result<()> {
    let Some(content) = if_present(fs_err::read(log))? else { return Ok(()) };
    let mut writes = writes_in(&content);
    writes.retain(|write| !write.is_done(root));
    let Some(_lock) = (!writes.is_empty()).then(lock).flatten() else { return Ok(()) };
    let Some(meta) = if_present(fs_err::metadata(log))? else { return Ok(()) };
    writes.iter().try_for_each(|write| write.redo(root, meta.modified()?))
}

/// Makes durable all that is in a log which a run has left, and removes it. A file that looks right is
/// written again too, because its write-back may have failed.
pub fn replay(log: &Path, root: &Path) -> io::Result<()> {
    let Some(content) = if_present(fs_err::read(log))? else { return Ok(()) };
    let logged_at = fs_err::metadata(log)?.modified()?;
    let mut written = BTreeSet::new();
    for write in writes_in(&content) {
        if matches!(write.extent, Extent::WholeFile) || !write.is_done(root) {
            write.redo(root, logged_at)?;
        }
        written.insert(root.join(write.path()));
    }
    sync_each(written.iter().map(PathBuf::as_path))?;
    disk::remove(log)?;
    disk::sync_path(disk::folder_of(log))
}

/// And then their folders. A result may have been evicted.
fn sync_each<'p>(files: impl Iterator<Item = &'p Path> + Clone) -> io::Result<()> {
    let folders = BTreeSet::from_iter(files.clone().map(disk::folder_of));
    files.chain(folders).try_for_each(|path| if_present(disk::sync_path(path)).map(drop))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn record(lap: u64, path: &str) -> Vec<u8> {
        let write = Write { path: path.as_bytes(), extent: Extent::WholeFile, bytes: b"x" };
        encode(&Record { lap, writes: vec![write] }).unwrap()
    }

    fn paths_in(log: &[u8]) -> Vec<String> {
        writes_in(log).iter().map(|write| write.path().display().to_string()).collect()
    }

    #[test]
    fn an_earlier_lap_and_a_path_that_leaves_the_root_are_not_replayed() {
        let log =
            [record(2, "a"), record(2, "../b"), record(2, "/c"), record(2, "d"), record(1, "e")];
        assert_eq!(paths_in(&log.concat()), ["a", "d"]);
    }

    #[test]
    fn fuzz_a_damaged_log_gives_only_what_was_written() {
        let log = [record(1, "a"), record(1, "b"), record(1, "c")].concat();
        crate::fuzz::check(2000, crate::fuzz::mutations_of(log), |damaged| {
            assert!(paths_in(&damaged).iter().all(|path| ["a", "b", "c"].contains(&&**path)));
        });
    }
}
