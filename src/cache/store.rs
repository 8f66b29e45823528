//! The cache's folder: `results/` and `blobs/`, and a lock that keeps eviction out of the way of
//! whoever is storing or restoring.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Weak};

use fs_err::File;
use parking_lot::Mutex;

use super::{Blob, Stored};
use crate::digest::{Digest, Hasher};
use crate::durable::{self, if_present};
use crate::fingerprint::read_chunks;

pub struct Cache {
    dir: PathBuf,
    pub(super) results: PathBuf,
    pub(super) blobs: PathBuf,
    lease: Mutex<Weak<File>>,
    /// The bytes that this process has stored.
    pub(super) added: AtomicU64,
}

pub enum Lookup {
    Hit(Box<Stored>),
    Miss,
    Damaged(String),
}

impl Lookup {
    pub fn hit(self) -> Option<Box<Stored>> {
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
        let (results, blobs) = (dir.join("results"), dir.join("blobs"));
        Self {
            dir: dir.to_owned(),
            results,
            blobs,
            lease: Mutex::default(),
            added: AtomicU64::new(0),
        }
    }

    pub fn dir(&self) -> &Path {
        &self.dir
    }

    /// Creates the folders, and fails if they cannot be written.
    pub fn prepare(&self) -> io::Result<()> {
        if !self.results.exists() {
            durable::create_dir(&self.results)?;
            self.write_tally(0)?;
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

    /// Why a restore is sure to fail, as far as that shows without reading the blobs.
    pub fn cannot_restore(&self, entry: &super::Entry) -> Option<String> {
        if !entry.outputs_stored && !entry.outputs.is_empty() {
            return Some("its outputs are missing or changed, and no copy is kept".into());
        }
        let is_there = |blob: &Blob| {
            std::fs::metadata(self.blob_path(blob.digest)).is_ok_and(|meta| meta.len() == blob.size)
        };
        (!entry.needed_blobs().iter().all(is_there))
            .then(|| "a cached output is missing or damaged".into())
    }

    pub fn blobs_dir(&self) -> &Path {
        &self.blobs
    }

    pub fn lookup(&self, id: Digest) -> Lookup {
        match if_present(std::fs::read(self.result_path(id))) {
            Ok(None) => Lookup::Miss,
            Ok(Some(bytes)) => {
                Stored::decode(id, bytes).map_or_else(Lookup::Damaged, |s| Lookup::Hit(Box::new(s)))
            }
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
    pub fn read_blob(&self, stored: &Stored, digest: Digest) -> Option<Vec<u8>> {
        let separate = || {
            std::fs::read(self.blob_path(digest)).ok().filter(|bytes| Digest::of(bytes) == digest)
        };
        stored.inline(digest).map(<[u8]>::to_vec).or_else(separate)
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

    /// Why a result cannot be restored, if it cannot. Reads all of it.
    pub fn verify(&self, id: Digest) -> Result<Box<Stored>, String> {
        match self.lookup(id) {
            Lookup::Miss => Err("its result is not in the cache".into()),
            Lookup::Damaged(cause) => Err(format!("its result is damaged: {cause}")),
            Lookup::Hit(stored) => {
                match stored
                    .entry
                    .needed_blobs()
                    .into_iter()
                    .find(|blob| !self.blob_is_intact(blob.digest))
                {
                    Some(Blob { digest, .. }) => {
                        Err(format!("its blob {} is missing or damaged", digest.short()))
                    }
                    None => Ok(stored),
                }
            }
        }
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

    pub(super) fn lock_file(&self) -> io::Result<File> {
        let path = self.dir.join("lock");
        let writable = fs_err::OpenOptions::new().read(true).append(true).create(true).open(&path);
        writable.or_else(|error| File::open(&path).map_err(|_| error))
    }
}
