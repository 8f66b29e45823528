//! Takes in what was made on another machine. A blob has no name until its digest has been checked.

use std::io;
use std::path::Path;

use super::{Blob, Cache, Stored};
use crate::digest::Hasher;
use crate::durable::{self, Commit, Staged};
use crate::fingerprint::{Fingerprint, Read};

/// Takes the next bytes of a stream.
pub type Sink<'a> = &'a mut dyn FnMut(&[u8]) -> io::Result<()>;

/// Stages in `dir` what `download` gives, and `None` unless that is exactly the blob.
pub fn receive(
    dir: &Path,
    blob: Blob,
    mode: u32,
    download: impl FnOnce(Sink) -> io::Result<bool>,
) -> io::Result<Option<Staged>> {
    let (mut staged, mut hasher, mut size) = (Staged::with_mode(dir, mode)?, Hasher::default(), 0);
    let found = download(&mut |chunk| {
        size += chunk.len() as u64;
        if size > blob.size {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        hasher.stream(chunk);
        staged.write_sparse(chunk)
    });
    let is_right =
        size <= blob.size && found? && size == blob.size && hasher.finish() == blob.digest;
    staged.close();
    Ok(is_right.then_some(staged))
}

impl Cache {
    /// The caller has held a lease since before it staged the blobs.
    pub fn admit(&self, blobs: Vec<(Blob, Staged)>, results: &[Stored]) -> io::Result<()> {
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

    /// A result arrives without its globs' manifests, which whoever has its key can make.
    pub fn add_manifests(&self, stored: &Stored, fingerprint: &Fingerprint) -> io::Result<()> {
        for read in &fingerprint.reads {
            let Read::Tree(listing) = read else { continue };
            let path = self.blob_path(listing.digest);
            if stored.inline(listing.digest).is_none() && !path.exists() {
                let _lease = self.lease()?;
                durable::write(&path, &listing.manifest)?;
            }
        }
        Ok(())
    }
}
