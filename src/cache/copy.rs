//! Copies a large file into or out of the cache. The digest is of the bytes that were copied, so a
//! source that changes meanwhile cannot give a copy with the wrong digest.

use std::io::{self, Read};
use std::path::Path;
use std::sync::mpsc::{channel, sync_channel};

use crate::digest::{Blob, Hasher};
use crate::durable::Staged;
use crate::fingerprint::{Files, read_chunks};

/// How much is read and written at a time, and how many such chunks may wait to be hashed.
pub(super) const CHUNK: usize = 256 << 10;
const CHUNKS_AHEAD: usize = 8;

/// After so many chunks the disk is asked to start on them.
const CHUNKS_A_WRITEBACK: usize = 8;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Durability {
    Synced,
    Unsynced,
}

/// Copies a large file into `dir`, by reflink where that works, and hashes the copy. Otherwise one thread
/// only hashes, which is the slowest part, while this one reads, writes and syncs.
pub(super) fn copy_and_hash(
    files: &Files,
    source: &Path,
    dir: &Path,
    mode: u32,
    durability: Durability,
) -> io::Result<(Blob, Staged)> {
    let finish = |staged: &mut Staged| match durability {
        Durability::Synced => staged.sync(),
        Durability::Unsynced => {
            staged.close();
            Ok(())
        }
    };
    let mut hasher = Hasher::default();
    let mut size = 0;
    let mut hash = |chunk: &[u8]| {
        hasher.stream(chunk);
        size += chunk.len() as u64;
    };
    if let Some(mut clone) = Staged::reflink(source, dir, mode) {
        read_chunks(fs_err::File::open(clone.path())?, |chunk| {
            hash(chunk);
            files.check_cancelled()
        })?;
        finish(&mut clone)?;
        return Ok((Blob { digest: hasher.finish(), size }, clone));
    }
    let mut file = fs_err::File::open(source)?;
    let mut staged = Staged::with_mode(dir, mode)?;
    // Buffers go to be hashed, and come back to be used again.
    let (full, to_hash) = sync_channel::<Vec<u8>>(CHUNKS_AHEAD);
    let (hashed, empty) = channel();
    std::thread::scope(|scope| {
        std::thread::Builder::new().spawn_scoped(scope, move || {
            for chunk in to_hash {
                hash(&chunk);
                let _ = hashed.send(chunk);
            }
        })?;
        // Moved in here, so that an early return drops it and that thread ends.
        let full = full;
        for number in 1.. {
            files.check_cancelled()?;
            let mut chunk = empty.try_recv().unwrap_or_else(|_| vec![0; CHUNK]);
            chunk.resize(CHUNK, 0);
            let length = file.read(&mut chunk)?;
            chunk.truncate(length);
            staged.write_sparse(&chunk)?;
            if length == 0 || full.send(chunk).is_err() {
                break;
            }
            if durability == Durability::Synced && number % CHUNKS_A_WRITEBACK == 0 {
                staged.start_writeback();
            }
        }
        drop(full);
        finish(&mut staged)
    })?;
    Ok((Blob { digest: hasher.finish(), size }, staged))
}
