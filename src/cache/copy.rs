//! Copies a large file into or out of the cache. The digest is of the bytes that were copied, so a
//! source that changes meanwhile cannot give a copy with the wrong digest.

use std::io::{self, Read};
use std::path::Path;
use std::sync::mpsc::sync_channel;

use crate::digest::{Blob, Hasher};
use crate::durable::Staged;
use crate::fingerprint::{Files, read_chunks};

/// How much is read and written at a time.
pub(super) const CHUNK: usize = 1 << 20;

/// Copies a large file into `dir`, by reflink where that works, and hashes the copy. Otherwise one
/// thread reads and hashes while another writes.
pub(super) fn copy_and_hash(
    files: &Files,
    source: &Path,
    dir: &Path,
    mode: u32,
) -> io::Result<(Blob, Staged)> {
    let mut hasher = Hasher::default();
    let mut size = 0;
    let mut hash = |chunk: &[u8]| {
        hasher.stream(chunk);
        size += chunk.len() as u64;
        files.check_cancelled()
    };
    if let Some(clone) = Staged::reflink(source, dir, mode) {
        read_chunks(fs_err::File::open(clone.path())?, &mut hash)?;
        return Ok((Blob { digest: hasher.finish(), size }, clone));
    }
    let mut file = fs_err::File::open(source)?;
    let mut staged = Staged::with_mode(dir, mode)?;
    // Buffers go to the writer full, and come back to be used again.
    let (full, to_write) = sync_channel::<Vec<u8>>(8);
    let (written, empty) = std::sync::mpsc::channel();
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            for (number, chunk) in to_write.into_iter().enumerate() {
                staged.write_sparse(&chunk)?;
                if number % 2 == 1 {
                    staged.start_writeback();
                }
                let _ = written.send(chunk);
            }
            io::Result::Ok(())
        });
        // Moved in here, so that an early return drops it and the writer ends.
        let full = full;
        loop {
            let mut chunk = empty.try_recv().unwrap_or_else(|_| vec![0; CHUNK]);
            chunk.resize(CHUNK, 0);
            let length = file.read(&mut chunk)?;
            chunk.truncate(length);
            hash(&chunk)?;
            if length == 0 || full.send(chunk).is_err() {
                break;
            }
        }
        drop(full);
        writer.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })?;
    Ok((Blob { digest: hasher.finish(), size }, staged))
}
