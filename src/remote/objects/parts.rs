//! Blobs that are too large for one request. S3 takes them as multipart uploads. HTTP has
//! no such thing, so there a blob is stored as numbered pieces.

use std::io::{self, Read};
use std::path::PathBuf;

use bytes::Bytes;
use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};
use object_store::{Error, ObjectStoreExt, PutPayload};
use tokio::sync::{Semaphore, SemaphorePermit};

use super::Objects;
use crate::remote::address::Scheme;
use crate::remote::store::Source;

/// S3 wants at least 5 MiB in each part but the last. On HTTP this is part of the stored format.
const PART: u64 = 8 << 20;
const MOST_PARTS: u64 = 10_000;
const PARTS_AT_ONCE: usize = 4;

/// The mebibytes that all uploads together may hold in memory.
const BUDGET: u32 = 64;
static MEMORY: Semaphore = Semaphore::const_new(BUDGET as usize);

fn lengths(size: u64, part: u64) -> impl Iterator<Item = u64> {
    (0..size.div_ceil(part).max(1)).map(move |number| part.min(size - number * part))
}

/// The next parts, each read once there is memory for it.
fn parts(
    lengths: impl Iterator<Item = u64>,
    source: Source<'_>,
) -> impl stream::Stream<Item = io::Result<(PutPayload, Option<SemaphorePermit<'static>>)>> {
    let room = |length: u64| async move {
        let mebibytes = length.div_ceil(1 << 20).min(BUDGET.into()) as u32;
        (length, MEMORY.acquire_many(mebibytes).await.ok())
    };
    stream::iter(lengths)
        .then(room)
        .map(|(length, room)| Ok((source(length as usize)?.into(), room)))
}

impl Objects {
    /// The objects that hold a blob, each with its size.
    pub(super) fn pieces(&self, name: &str, size: u64) -> impl Iterator<Item = (String, u64)> {
        let is_split = size > PART && matches!(self.scheme, Scheme::Http | Scheme::Https);
        let piece = move |(number, length)| match is_split {
            true => (format!("{name}.{number}"), length),
            false => (name.to_owned(), length),
        };
        lengths(size, if is_split { PART } else { u64::MAX }).enumerate().map(piece)
    }

    pub(super) fn put_in_parts(&self, name: &str, size: u64, source: Source) -> io::Result<()> {
        if size <= PART || matches!(self.scheme, Scheme::Http | Scheme::Https) {
            let (names, lengths): (Vec<_>, Vec<_>) = self.pieces(name, size).unzip();
            let pieces = parts(lengths.into_iter(), source).zip(stream::iter(names));
            let put = pieces.map(|(part, name)| async move {
                let (payload, _room) = part?;
                self.ask(self.inner.put(&name.into(), payload)).await.map(drop)
            });
            return self.wait(put.buffer_unordered(PARTS_AT_ONCE).try_collect());
        }
        let mut upload = self.wait(self.ask(self.inner.put_multipart(&name.into())))?;
        let sent = self.wait(async {
            let part = PART.max(size.div_ceil(MOST_PARTS));
            let put = parts(lengths(size, part), source).map_ok(|(payload, room)| {
                let sending = upload.put_part(payload);
                async move { self.ask(sending).await.map(|()| drop(room)) }
            });
            put.try_buffer_unordered(PARTS_AT_ONCE).try_collect::<()>().await?;
            upload.complete().await.map(drop).map_err(super::fault)
        });
        if sent.is_err() {
            // Parts that stay cost money, but a store that has just failed is not waited for again.
            let brief = std::time::Duration::from_secs(1);
            let _ =
                self.runtime.block_on(async { tokio::time::timeout(brief, upload.abort()).await });
        }
        sent
    }
}

/// A folder's file. `object_store` would read it 8 KiB at a time, each on another thread.
pub(super) fn chunks_of(
    file: std::fs::File,
    path: PathBuf,
) -> BoxStream<'static, Result<Bytes, Error>> {
    let failed = |source: io::Error| Error::Generic { store: "file", source: source.into() };
    let next = move |file: fs_err::File| async move {
        let read = tokio::task::spawn_blocking(move || {
            let mut chunk = Vec::new();
            (&file).take(1 << 20).read_to_end(&mut chunk)?;
            Ok((!chunk.is_empty()).then(|| (chunk.into(), file)))
        });
        read.await.unwrap_or_else(|error| Err(error.into())).map_err(failed)
    };
    stream::try_unfold(fs_err::File::from_parts(file, path), next).boxed()
}
