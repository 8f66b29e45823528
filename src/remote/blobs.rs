//! Moves a result's blobs between the local cache and a store. Each is checked against its digest
//! on the way, in both directions.

use std::io::{self, Read};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use hashbrown::HashMap;
use parking_lot::Mutex;

use super::store::{Store, at_once};
use crate::cache::{self, Blob, Cache, Entry};
use crate::digest::{Digest, Hasher};
use crate::durable::{Readers, Staged};

pub struct Blobs {
    pub store: Arc<dyn Store>,
    /// Whether the store's copy is good, for those that this run has read or written.
    known: Mutex<HashMap<Digest, bool>>,
    given_up: AtomicBool,
}

fn name_of(blob: Blob) -> String {
    format!("blobs/{}", blob.digest)
}

impl Blobs {
    pub fn new(store: Arc<dyn Store>) -> Self {
        Self { store, known: Mutex::default(), given_up: AtomicBool::new(false) }
    }

    pub fn give_up(&self) {
        self.given_up.store(true, Ordering::SeqCst);
        self.store.interrupt();
    }

    pub fn check_patience(&self) -> io::Result<()> {
        match self.given_up.load(Ordering::SeqCst) {
            true => Err(io::Error::new(io::ErrorKind::Interrupted, "interrupted")),
            false => Ok(()),
        }
    }

    /// Stages those that the cache lacks. The inner error names one that the result needs, and that
    /// the store has no good copy of.
    pub fn fetch(
        &self,
        cache: &Cache,
        entry: &Entry,
    ) -> io::Result<Result<Vec<(Blob, Staged)>, String>> {
        let mut wanted = entry.portable_blobs();
        wanted.retain(|blob| !cache.blob_is_intact(blob.digest));
        let mode = entry.readers().mode();
        let received = at_once(&wanted, |&blob| {
            self.check_patience()?;
            let staged = cache::receive(cache.blobs_dir(), blob, mode, |sink| {
                self.store.read_blob(&name_of(blob), blob.size, &mut |chunk| {
                    self.check_patience().and_then(|()| sink(chunk))
                })
            })?;
            self.known.lock().insert(blob.digest, staged.is_some());
            Ok(staged)
        })?;
        let mut staged = Vec::new();
        for (blob, received) in wanted.into_iter().zip(received) {
            match received {
                Some(file) => staged.push((blob, file)),
                None if !entry.needed_blobs().contains(&blob) => {}
                None => {
                    return Ok(Err(format!("its blob {:.12} is missing or damaged", blob.digest)));
                }
            }
        }
        Ok(Ok(staged))
    }

    /// Afterwards the store has every blob of these results that a restore needs.
    pub fn send<'e>(
        &self,
        cache: &Cache,
        entries: impl Iterator<Item = &'e Entry>,
    ) -> io::Result<()> {
        let of_entry = |entry: &Entry| {
            let mut blobs = entry.portable_blobs();
            blobs.retain(|blob| entry.log != Some(*blob) || cache.blob_path(blob.digest).exists());
            let readers = entry.readers();
            blobs.into_iter().map(move |blob| (blob, readers))
        };
        // What one result shows to everyone is no secret in another.
        let mut blobs: Vec<(Blob, Readers)> = entries.flat_map(of_entry).collect();
        blobs.sort_unstable_by_key(|&(blob, readers)| (blob.digest, std::cmp::Reverse(readers)));
        blobs.dedup_by_key(|(blob, _)| *blob);
        at_once(&blobs, |&(blob, readers)| {
            self.check_patience()?;
            let known = self.known.lock().get(&blob.digest).copied();
            if !known.map_or_else(|| self.store.has_blob(&name_of(blob), blob.size), Ok)? {
                self.put(cache, blob, readers)?;
            }
            self.known.lock().insert(blob.digest, true);
            Ok(())
        })
        .map(drop)
    }

    fn put(&self, cache: &Cache, blob: Blob, readers: Readers) -> io::Result<()> {
        let mut file = fs_err::File::open(cache.blob_path(blob.digest))?;
        let (mut hasher, mut left) = (Hasher::default(), blob.size);
        self.store.put_blob(readers, &name_of(blob), blob.size, &mut |length| {
            self.check_patience()?;
            let mut part = vec![0; length];
            file.read_exact(&mut part)?;
            hasher.stream(&part);
            left -= length as u64;
            match left == 0 && hasher.finish() != blob.digest {
                true => Err(io::Error::other(format!("`{}` is damaged", file.path().display()))),
                false => Ok(part),
            }
        })
    }
}
