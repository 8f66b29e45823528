//! Moves a result's blobs between the local cache and a store. Each is checked against its digest
//! on the way, in both directions.

use std::cmp::Reverse;
use std::io::{self, Read};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use hashbrown::HashMap;
use parking_lot::Mutex;

use super::error::RemoteError;
use super::parallel::parallel_map;
use super::store::Store;
use crate::cache::{self, Cache, Entry};
use crate::digest::{Blob, Digest, Hasher};
use crate::durable::{Readers, Staged};

pub struct Blobs {
    pub store: Arc<dyn Store>,
    /// For each blob that this run has transferred or tried to, whether the store has a good copy.
    is_stored: Mutex<HashMap<Digest, bool>>,
    is_cancelled: AtomicBool,
}

fn object_name(blob: Blob) -> String {
    format!("blobs/{}", blob.digest)
}

impl Blobs {
    pub fn new(store: Arc<dyn Store>) -> Self {
        Self { store, is_stored: Mutex::default(), is_cancelled: AtomicBool::new(false) }
    }

    /// Fails the transfers that are under way, and all later ones.
    pub fn cancel(&self) {
        self.is_cancelled.store(true, Ordering::SeqCst);
        self.store.interrupt();
    }

    pub fn ensure_not_cancelled(&self) -> Result<(), RemoteError> {
        if self.is_cancelled.load(Ordering::SeqCst) {
            return Err(RemoteError::Cancelled);
        }
        Ok(())
    }

    /// Stages the result's blobs that the local cache lacks. The inner error names one that a
    /// restore needs, and that the store has no good copy of.
    pub fn download(
        &self,
        cache: &Cache,
        entry: &Entry,
    ) -> Result<Result<Vec<(Blob, Staged)>, String>, RemoteError> {
        let mut wanted = entry.portable_blobs();
        wanted.retain(|blob| !cache.blob_is_intact(blob.digest));
        let mode = entry.readers().mode();
        let received = parallel_map(&wanted, |&blob| -> Result<_, RemoteError> {
            self.ensure_not_cancelled()?;
            let staged = cache::receive(cache.blobs_dir(), blob, mode, |sink| {
                self.store.read_blob(&object_name(blob), blob.size, &mut |chunk| {
                    self.ensure_not_cancelled()?;
                    Ok(sink(chunk)?)
                })
            })?;
            self.is_stored.lock().insert(blob.digest, staged.is_some());
            Ok(staged)
        })?;
        let mut staged = Vec::new();
        for (blob, received) in wanted.into_iter().zip(received) {
            if let Some(file) = received {
                staged.push((blob, file));
            } else if entry.needed_blobs().contains(&blob) {
                return Ok(Err(format!("its blob {:.12} is missing or damaged", blob.digest)));
            }
        }
        Ok(Ok(staged))
    }

    /// Reads a blob into memory. `None` if the store has no good copy.
    pub fn read(&self, blob: Blob) -> Result<Option<Vec<u8>>, RemoteError> {
        let mut bytes = Vec::new();
        let read = self.store.read_blob(&object_name(blob), blob.size, &mut |chunk| {
            bytes.extend_from_slice(chunk);
            // This cuts off one that is too long.
            if bytes.len() as u64 > blob.size { Err(RemoteError::Cancelled) } else { Ok(()) }
        });
        let is_right = bytes.len() as u64 <= blob.size && read? && Blob::of(&bytes) == blob;
        self.is_stored.lock().insert(blob.digest, is_right);
        Ok(is_right.then_some(bytes))
    }

    /// Afterwards the store has every blob of these results that a restore needs.
    pub fn upload<'e>(
        &self,
        cache: &Cache,
        entries: impl IntoIterator<Item = &'e Entry>,
    ) -> Result<(), RemoteError> {
        let mut blobs: Vec<(Blob, Readers)> = Vec::new();
        for entry in entries {
            let readers = entry.readers();
            for blob in entry.portable_blobs() {
                // A result can be restored without its log.
                let is_missing_log =
                    entry.log == Some(blob) && !cache.blob_path(blob.digest).exists();
                if !is_missing_log {
                    blobs.push((blob, readers));
                }
            }
        }
        // A blob that is in several results gets the widest of their readers: what one result shows
        // to everyone is no secret in another.
        blobs.sort_unstable_by_key(|&(blob, readers)| (blob.digest, Reverse(readers)));
        blobs.dedup_by_key(|(blob, _)| *blob);
        parallel_map(&blobs, |&(blob, readers)| -> Result<(), RemoteError> {
            self.ensure_not_cancelled()?;
            if !self.store_has(blob)? {
                self.upload_blob(cache, blob, readers)?;
            }
            self.is_stored.lock().insert(blob.digest, true);
            Ok(())
        })?;
        Ok(())
    }

    fn store_has(&self, blob: Blob) -> Result<bool, RemoteError> {
        let known = self.is_stored.lock().get(&blob.digest).copied();
        match known {
            Some(is_stored) => Ok(is_stored),
            None => self.store.has_blob(&object_name(blob), blob.size),
        }
    }

    /// If the local copy is damaged, this fails before the last part is sent.
    fn upload_blob(&self, cache: &Cache, blob: Blob, readers: Readers) -> Result<(), RemoteError> {
        let mut file = fs_err::File::open(cache.blob_path(blob.digest))?;
        let mut hasher = Hasher::default();
        let mut remaining = blob.size;
        self.store.put_blob(readers, &object_name(blob), blob.size, &mut |length| {
            self.ensure_not_cancelled()?;
            let mut part = vec![0; length];
            file.read_exact(&mut part)?;
            hasher.stream(&part);
            remaining -= length as u64;
            if remaining == 0 && hasher.finish() != blob.digest {
                let message = format!("`{}` is damaged", file.path().display());
                return Err(io::Error::other(message).into());
            }
            Ok(part)
        })
    }
}
