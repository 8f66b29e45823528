//! Takes the content of a result's files from the cache, and verifies it, before a restore changes anything.

use std::borrow::Cow;
use std::io;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};

use rayon::prelude::*;

use super::content::{Content, Produced};
use super::copy::{Durability, copy_and_hash};
use super::entry::Entry;
use super::error::RestoreError;
use super::packs::Members;
use super::store::Cache;
use super::stored_entry::StoredEntry;
use crate::digest::Blob;
use crate::durable::{self, Readers, Staged};
use crate::fingerprint::Files;

/// How much of a restore is held in memory: of the separate blobs, the rest of which are copied to
/// temporary files, and of the packs, the rest of which are read twice.
const BLOBS_IN_MEMORY: u64 = 4 << 20;
const PACKS_IN_MEMORY: u64 = 32 << 20;

/// The verified content of the outputs that are to be written.
#[derive(Default)]
pub(super) struct Fetched<'a> {
    /// Sorted by path. The folders and the symlinks are among them.
    pub unpacked: Vec<(&'a Produced, Source<'a>)>,
    pub packs: Vec<FetchedPack<'a>>,
}

pub(super) enum Source<'a> {
    Bytes(Cow<'a, [u8]>),
    Copy(Staged),
    /// A folder or a symlink.
    Nothing,
}

pub(super) struct FetchedPack<'a> {
    cache: &'a Cache,
    pub members: Members<'a>,
    bytes: Option<Vec<u8>>,
}

impl FetchedPack<'_> {
    pub fn take_bytes(&mut self) -> io::Result<Vec<u8>> {
        let read_again = || self.members.read(self.cache);
        self.bytes.take().map_or_else(read_again, Ok).map_err(|file| {
            io::Error::other(format!("the cached copy of {} changed as it was restored", file.path))
        })
    }
}

impl<'a> Fetched<'a> {
    /// `files` are sorted. `scratch` is a folder for temporary files.
    pub fn of(
        cache: &'a Cache,
        stored: &'a StoredEntry,
        files: impl Iterator<Item = &'a Produced>,
        known: &Files,
        scratch: &Path,
    ) -> Result<Self, RestoreError> {
        let entry = &stored.entry;
        let no_copy = |file| RestoreError::Unusable(no_copy_of(file, entry));
        let mut scratch = scratch.to_owned();
        if entry.readers() != Readers::Everyone {
            scratch.push("private");
            durable::create_private_dir(&scratch)?;
        }
        let (packs, others) = Members::of(entry, files);
        let mut fetched = Self::default();
        if !packs.is_empty() {
            let total = AtomicU64::new(0);
            let verify = |members: Members<'a>| {
                let bytes = members.read(cache).map_err(no_copy)?;
                let fits =
                    total.fetch_add(members.pack_size(), Ordering::Relaxed) < PACKS_IN_MEMORY;
                Ok(FetchedPack { cache, members, bytes: fits.then_some(bytes) })
            };
            fetched.packs =
                packs.into_par_iter().map(verify).collect::<Result<_, RestoreError>>()?;
        }
        let mut total_size = 0;
        for file in others {
            let source = match file.content {
                Content::File { .. } if !entry.outputs_stored => None,
                Content::File { blob, mode, .. } => {
                    total_size += blob.size;
                    let stage_in = (total_size > BLOBS_IN_MEMORY).then_some(scratch.as_path());
                    fetch(cache, stored, known, blob, mode, stage_in)?
                }
                _ => Some(Source::Nothing),
            };
            fetched.unpacked.push((file, source.ok_or_else(|| no_copy(file))?));
        }
        Ok(fetched)
    }

    pub fn files(&self) -> impl Iterator<Item = &'a Produced> {
        let packed = self.packs.iter().flat_map(|pack| &pack.members.files);
        self.unpacked.iter().map(|(file, _)| file).chain(packed).copied()
    }
}

/// Copies a blob to a temporary file in `stage_in`, or without that reads it into memory.
/// `None` if the cache has no good copy.
fn fetch<'a>(
    cache: &Cache,
    stored: &'a StoredEntry,
    known: &Files,
    blob: Blob,
    mode: u16,
    stage_in: Option<&Path>,
) -> io::Result<Option<Source<'a>>> {
    if let Some(bytes) = stored.inline(blob.digest) {
        return Ok(Some(Source::Bytes(bytes.into())));
    }
    let path = cache.blob_path(blob.digest);
    if !cache.has_blob(blob) {
        return Ok(None);
    }
    let Some(scratch) = stage_in else {
        return Ok(cache.read_blob(stored, blob.digest).map(|bytes| Source::Bytes(bytes.into())));
    };
    match copy_and_hash(known, &path, scratch, permissions(mode), Durability::Unsynced) {
        Ok((copied, staged)) => Ok((copied == blob).then_some(Source::Copy(staged))),
        Err(_) if !durable::is_readable(&path) => Ok(None),
        Err(error) => Err(error),
    }
}

/// Those that a restored file gets.
pub(super) fn permissions(mode: u16) -> u32 {
    u32::from(mode) & 0o777 | 0o400
}

pub(super) fn no_copy_of(file: &Produced, entry: &Entry) -> String {
    let name = &file.path;
    if entry.outputs_stored {
        format!("the cached copy of {name} is missing or damaged")
    } else {
        format!("output {name} is missing or changed, and no copy is kept")
    }
}
