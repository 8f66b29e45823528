//! What a `file://` remote does without `object_store`: it keeps the copies of a private output
//! private, keeps a sparse file's holes, and reads in large chunks.

use std::io::{self, Read, Seek};
use std::path::{Path, PathBuf};

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::{self, BoxStream};
use object_store::Error;

use super::blocking::Blocking;
use super::error;
use crate::durable::{self, Readers, Staged};
use crate::remote::error::RemoteError;
use crate::remote::store::Source;

const WRITE_CHUNK: u64 = 8 << 20;
const READ_CHUNK: u64 = 1 << 20;

/// Writes an object as the file `path`, atomically and durably.
pub fn put_file(
    blocking: &Blocking,
    path: PathBuf,
    size: u64,
    readers: Readers,
    source: Source,
) -> Result<(), RemoteError> {
    let parent = path.parent().unwrap_or(&path).to_owned();
    let mut staged = run_with_timeout(blocking, move || {
        durable::create_dir(&parent)?;
        Staged::with_mode(&parent, readers.mode())
    })?;
    for offset in (0..size).step_by(WRITE_CHUNK as usize) {
        let chunk = source(WRITE_CHUNK.min(size - offset) as usize)?;
        staged = run_with_timeout(blocking, move || {
            staged.write_sparse(&chunk)?;
            Ok(staged)
        })?;
    }
    // The time that the sync takes grows with the file, so it has no limit.
    let placed = blocking.runtime.spawn_blocking(move || durable::place(staged, &path));
    blocking.wait(async { placed.await.map_err(io::Error::from)?.map_err(error::from_folder) })
}

/// Does file I/O on another thread, so that a mount that hangs cannot block this one.
fn run_with_timeout<T: Send + 'static>(
    blocking: &Blocking,
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> Result<T, RemoteError> {
    blocking.wait(async {
        let joined = blocking.with_timeout(blocking.runtime.spawn_blocking(work)).await?;
        joined.map_err(io::Error::from)?.map_err(error::from_folder)
    })
}

/// Whether the object is another user's private result or blob, which counts as absent.
pub fn is_another_users(folder: &Path, name: &str) -> bool {
    if !name.starts_with("results/") && !name.starts_with("blobs/") {
        return false;
    }
    let path = folder.join(name);
    path.is_file() && !durable::is_readable(&path)
}

/// Streams a file from the offset `start`. `object_store` would read it 8 KiB at a time, each on
/// another thread.
pub fn read_chunks(
    file: std::fs::File,
    path: PathBuf,
    start: u64,
) -> BoxStream<'static, Result<Bytes, Error>> {
    let failed = |source: io::Error| Error::Generic { store: "file", source: source.into() };
    let next = move |(file, offset): (fs_err::File, u64)| async move {
        let read = tokio::task::spawn_blocking(move || {
            let mut chunk = Vec::new();
            (&file).seek(io::SeekFrom::Start(offset))?;
            let length = (&file).take(READ_CHUNK).read_to_end(&mut chunk)? as u64;
            Ok((length > 0).then(|| (chunk.into(), (file, offset + length))))
        });
        read.await.unwrap_or_else(|error| Err(error.into())).map_err(failed)
    };
    stream::try_unfold((fs_err::File::from_parts(file, path), start), next).boxed()
}
