//! The cache's folder: `results/`, `blobs/` and `observed/`, and a lock that keeps eviction out of the
//! way of whoever is storing or restoring.

use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::time::SystemTime;

use fs_err::File;
use parking_lot::Mutex;

use super::alternatives::Alternatives;
use super::entry::Entry;
use super::stored_entry::StoredEntry;
use super::tally::Tally;
use crate::digest::{Blob, Digest, Hasher};
use crate::durable::{self, Commit, Readers, Staged, if_present, is_temporary};
use crate::fingerprint::{Fingerprint, InputState, read_chunks};

pub struct Cache {
    dir: PathBuf,
    results: PathBuf,
    blobs: PathBuf,
    /// The shared lock, for as long as any thread holds a lease.
    lease: Mutex<Weak<File>>,
    pub tally: Tally,
    pub alternatives: Alternatives,
}

pub enum Lookup {
    Hit(Box<StoredEntry>),
    Miss,
    Damaged(String),
}

impl Lookup {
    pub fn hit(self) -> Option<Box<StoredEntry>> {
        if let Self::Hit(stored) = self { Some(stored) } else { None }
    }
}

/// While one is held, nothing is evicted.
#[derive(Clone)]
pub struct Lease {
    _lock: Arc<File>,
}

impl Cache {
    pub fn new(dir: &Path) -> Self {
        let results = dir.join("results");
        Self {
            dir: dir.to_owned(),
            tally: Tally::new(dir.join("size"), results.clone()),
            results,
            blobs: dir.join("blobs"),
            lease: Mutex::default(),
            alternatives: Alternatives::new(dir),
        }
    }

    pub fn dir(&self) -> &Path {
        &self.dir
    }

    /// Creates the folders, and fails if they cannot be written.
    pub fn prepare(&self) -> io::Result<()> {
        if !self.results.exists() {
            durable::create_dir(&self.results)?;
            self.tally.write(0)?;
        }
        for folder in [&self.results, &self.blobs] {
            durable::create_dir(folder)?;
            rustix::fs::access(folder, rustix::fs::Access::WRITE_OK).map_err(|errno| {
                io::Error::new(
                    errno.kind(),
                    format!("cannot write to `{}`: {errno}", folder.display()),
                )
            })?;
        }
        Ok(())
    }

    pub fn result_path(&self, id: Digest) -> PathBuf {
        self.results.join(id.to_string())
    }

    pub fn blob_path(&self, digest: Digest) -> PathBuf {
        self.blobs.join(digest.to_string())
    }

    pub fn results_dir(&self) -> &Path {
        &self.results
    }

    pub fn blobs_dir(&self) -> &Path {
        &self.blobs
    }

    /// Whether a blob's file is there, and has the right size. Its content is not read.
    pub(super) fn has_blob(&self, blob: Blob) -> bool {
        std::fs::metadata(self.blob_path(blob.digest)).is_ok_and(|meta| meta.len() == blob.size)
    }

    pub fn lookup(&self, id: Digest) -> Lookup {
        match if_present(std::fs::read(self.result_path(id))) {
            Ok(None) => Lookup::Miss,
            Ok(Some(bytes)) => match StoredEntry::decode(id, bytes) {
                Ok(stored) => Lookup::Hit(Box::new(stored)),
                Err(cause) => Lookup::Damaged(cause),
            },
            // Another user's private result.
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => Lookup::Miss,
            Err(error) => Lookup::Damaged(error.to_string()),
        }
    }

    /// Marks a result as recently used. In a cache that belongs to another user this may fail,
    /// and then the entry is merely evicted sooner.
    pub fn touch(&self, id: Digest) {
        use rustix::fs::{AtFlags, CWD, Timespec, Timestamps, UTIME_NOW};
        let now = Timespec { tv_sec: 0, tv_nsec: UTIME_NOW };
        let times = Timestamps { last_access: now, last_modification: now };
        let _ = rustix::fs::utimensat(CWD, self.result_path(id), &times, AtFlags::empty());
    }

    /// A small blob's content, if it is there and right.
    pub fn read_blob(&self, stored: &StoredEntry, digest: Digest) -> Option<Vec<u8>> {
        if let Some(bytes) = stored.inline(digest) {
            return Some(bytes.to_vec());
        }
        std::fs::read(self.blob_path(digest)).ok().filter(|bytes| Digest::of(bytes) == digest)
    }

    pub fn blob_is_intact(&self, digest: Digest) -> bool {
        let mut hasher = Hasher::default();
        let add = |chunk: &[u8]| {
            hasher.stream(chunk);
            Ok(())
        };
        std::fs::File::open(self.blob_path(digest)).and_then(|file| read_chunks(file, add)).is_ok()
            && hasher.finish() == digest
    }

    /// Writes a blob to a temporary file, unless the cache has a good copy that all `readers` can read.
    pub(super) fn stage_blob(
        &self,
        blob: Blob,
        bytes: &[u8],
        readers: Readers,
    ) -> io::Result<Option<Staged>> {
        let wanted = Readers::of_file(readers.mode() & !durable::umask());
        let meta = std::fs::metadata(self.blob_path(blob.digest));
        if meta.is_ok_and(|meta| Readers::of_file(meta.permissions().mode()) >= wanted)
            && self.blob_is_intact(blob.digest)
        {
            return Ok(None);
        }
        let mut staged = Staged::with_mode(&self.blobs, readers.mode())?;
        staged.write_sparse(bytes)?;
        staged.start_writeback();
        staged.close();
        Ok(Some(staged))
    }

    /// What a result's command printed. `None` if that is lost.
    pub fn open_log<'s>(
        &self,
        stored: &'s StoredEntry,
    ) -> io::Result<Option<Box<dyn io::Read + 's>>> {
        Ok(Some(match stored.entry.log {
            None => Box::new(io::empty()),
            Some(blob) if let Some(bytes) = stored.inline(blob.digest) => Box::new(bytes),
            Some(blob) if self.blob_is_intact(blob.digest) => {
                Box::new(File::open(self.blob_path(blob.digest))?)
            }
            Some(_) => return Ok(None),
        }))
    }

    /// Reads a result and all the blobs that it needs. The error says why it cannot be restored.
    pub fn verify(&self, id: Digest) -> Result<Box<StoredEntry>, String> {
        let stored = match self.lookup(id) {
            Lookup::Hit(stored) => stored,
            Lookup::Miss => return Err("its result is not in the cache".into()),
            Lookup::Damaged(cause) => return Err(format!("its result is damaged: {cause}")),
        };
        for blob in stored.entry.needed_blobs() {
            if !self.blob_is_intact(blob.digest) {
                return Err(format!("its blob {} is missing or damaged", blob.digest.short()));
            }
        }
        Ok(stored)
    }

    /// The ids of the results, and the digests of the blobs.
    pub fn contents(&self) -> io::Result<(Vec<Digest>, Vec<Digest>)> {
        let digests = |folder| -> io::Result<Vec<Digest>> {
            Ok(list_folder(folder)?.files.iter().map(|file| file.digest).collect())
        };
        Ok((digests(&self.results)?, digests(&self.blobs)?))
    }

    /// Stores what was made on another machine, the blobs durably before the results. The caller
    /// has held a lease since before it staged the blobs.
    pub fn admit(&self, blobs: Vec<(Blob, Staged)>, results: &[StoredEntry]) -> io::Result<()> {
        let mut commit = Commit::default();
        for (blob, staged) in blobs {
            self.add_blob(&mut commit, blob, staged)?;
        }
        commit.barrier();
        for stored in results {
            self.add_result(&mut commit, &stored.entry, stored.bytes())?;
        }
        commit.finish()
    }

    /// Stores the manifests of a key's globs. A result from the remote arrives without them, since
    /// whoever has its key can make them.
    pub fn add_manifests(&self, stored: &StoredEntry, fingerprint: &Fingerprint) -> io::Result<()> {
        for read in &fingerprint.reads {
            let InputState::Tree(listing) = read else { continue };
            let path = self.blob_path(listing.digest);
            if stored.inline(listing.digest).is_none() && !path.exists() {
                let _lease = self.lease()?;
                durable::write(&path, &listing.manifest)?;
            }
        }
        Ok(())
    }

    pub(super) fn add_blob(
        &self,
        commit: &mut Commit,
        blob: Blob,
        staged: Staged,
    ) -> io::Result<()> {
        self.tally.add_file(durable::disk_usage(&fs_err::metadata(staged.path())?));
        commit.place(staged, self.blob_path(blob.digest))
    }

    pub(super) fn add_result(
        &self,
        commit: &mut Commit,
        entry: &Entry,
        bytes: &[u8],
    ) -> io::Result<()> {
        self.tally.add_file(bytes.len() as u64);
        commit.put_with_mode(&self.result_path(entry.id), bytes, entry.readers().mode())?;
        let last_used =
            |id| std::fs::metadata(self.result_path(id)).and_then(|it| it.modified()).ok();
        if entry.observed.is_some()
            && entry.is_filed_under_key()
            && self.alternatives.add(commit, entry.key, entry.id, last_used)?
        {
            self.tally.add_file(1);
        }
        Ok(())
    }

    pub fn lease(&self) -> io::Result<Lease> {
        let mut shared = self.lease.lock();
        let lock = match shared.upgrade() {
            Some(lock) => lock,
            None => {
                let file = self.lock_file()?;
                file.file().lock_shared()?;
                Arc::new(file)
            }
        };
        *shared = Arc::downgrade(&lock);
        Ok(Lease { _lock: lock })
    }

    /// Opens the lock, read-only in a cache that this user cannot write.
    pub(super) fn lock_file(&self) -> io::Result<File> {
        let path = self.dir.join("lock");
        let writable = fs_err::OpenOptions::new().read(true).append(true).create(true).open(&path);
        writable.or_else(|error| File::open(&path).map_err(|_| error))
    }
}

/// What is in one of the cache's folders.
#[derive(Default)]
pub(super) struct FolderContents {
    pub files: Vec<CachedFile>,
    pub temporary_files: Vec<PathBuf>,
    pub temporary_bytes: u64,
}

pub(super) struct CachedFile {
    /// Its name: a result's id, a blob's digest, or the key of a list of alternatives.
    pub digest: Digest,
    /// The bytes that it takes on disk.
    pub size: u64,
    pub last_used: SystemTime,
}

/// A file whose name is neither a digest nor a temporary one is not weaver's, and is left out.
pub(super) fn list_folder(folder: &Path) -> io::Result<FolderContents> {
    let mut contents = FolderContents::default();
    for entry in durable::list(folder)? {
        let Some(meta) = if_present(entry.metadata())? else { continue };
        let name = entry.file_name();
        let size = durable::disk_usage(&meta);
        if let Some(digest) = name.to_str().and_then(|name| name.parse().ok()) {
            contents.files.push(CachedFile { digest, size, last_used: meta.modified()? });
        } else if is_temporary(&name) {
            contents.temporary_files.push(entry.path());
            contents.temporary_bytes += size;
        }
    }
    Ok(contents)
}
