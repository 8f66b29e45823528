//! Uploads blobs part by part, with a bound on the memory that all uploads hold together. S3 takes
//! a large blob as a multipart upload. HTTP has no such thing, so there it is several objects.

use std::time::Duration;

use futures_util::stream::{self, Stream};
use futures_util::{StreamExt, TryStreamExt};
use object_store::{ObjectStore, ObjectStoreExt, PutPayload};
use tokio::sync::{Semaphore, SemaphorePermit};

use super::blocking::Blocking;
use super::error;
use crate::remote::address::Scheme;
use crate::remote::error::RemoteError;
use crate::remote::store::Source;

/// S3 wants at least 5 MiB in each part but the last. On HTTP this size is in the stored format.
const PART_SIZE: u64 = 8 << 20;

/// S3's limit for one upload.
const MAX_PARTS: u64 = 10_000;

const PARALLEL_PARTS: usize = 4;

const ABORT_TIMEOUT: Duration = Duration::from_millis(500);

/// The mebibytes that all uploads together may hold in memory. `MEMORY` has a permit for each.
const MEMORY_BUDGET: u32 = 64;
static MEMORY: Semaphore = Semaphore::const_new(MEMORY_BUDGET as usize);

/// An object that holds a blob, or a part of it.
pub struct BlobObject {
    pub name: String,
    pub size: u64,
}

/// A part that has been read, with its share of the memory budget.
struct Part {
    payload: PutPayload,
    memory: Option<SemaphorePermit<'static>>,
}

/// The objects that hold a blob: just `name`, or for a large blob on HTTP `name.0`, `name.1`, …
pub fn objects_of(scheme: Scheme, name: &str, size: u64) -> impl Iterator<Item = BlobObject> {
    let is_split = size > PART_SIZE && matches!(scheme, Scheme::Http | Scheme::Https);
    let max_object_size = if is_split { PART_SIZE } else { u64::MAX };
    part_sizes(size, max_object_size).enumerate().map(move |(number, size)| {
        let name = if is_split { format!("{name}.{number}") } else { name.to_owned() };
        BlobObject { name, size }
    })
}

pub fn upload(
    store: &dyn ObjectStore,
    blocking: &Blocking,
    scheme: Scheme,
    name: &str,
    size: u64,
    source: Source,
) -> Result<(), RemoteError> {
    if size > PART_SIZE && !matches!(scheme, Scheme::Http | Scheme::Https) {
        return upload_multipart(store, blocking, name, size, source);
    }
    let objects: Vec<BlobObject> = objects_of(scheme, name, size).collect();
    let parts = read_parts(objects.iter().map(|object| object.size), source);
    let uploads = parts.zip(stream::iter(&objects)).map(|(part, object)| async move {
        let Part { payload, memory: _memory } = part?;
        blocking.request(store.put(&object.name.as_str().into(), payload)).await.map(drop)
    });
    blocking.wait(uploads.buffer_unordered(PARALLEL_PARTS).try_collect())
}

fn upload_multipart(
    store: &dyn ObjectStore,
    blocking: &Blocking,
    name: &str,
    size: u64,
    source: Source,
) -> Result<(), RemoteError> {
    let mut upload = blocking.wait(blocking.request(store.put_multipart(&name.into())))?;
    let sent = blocking.wait(async {
        let part_size = PART_SIZE.max(size.div_ceil(MAX_PARTS));
        let uploads = read_parts(part_sizes(size, part_size), source).map_ok(|part| {
            let Part { payload, memory } = part;
            let sending = upload.put_part(payload);
            async move {
                let _memory = memory;
                blocking.request(sending).await
            }
        });
        uploads.try_buffer_unordered(PARALLEL_PARTS).try_collect::<()>().await?;
        let completed = upload.complete().await.map(drop).map_err(error::from_store);
        // If the response to a first try was lost, the store no longer knows the upload.
        let is_there = async || store.head(&name.into()).await.is_ok_and(|meta| meta.size == size);
        match completed {
            Err(RemoteError::Refused(_)) if is_there().await => Ok(()),
            completed => completed,
        }
    });
    if sent.is_err() {
        // Parts that stay cost money, but a store that has just failed is not waited for long.
        let abort = async { tokio::time::timeout(ABORT_TIMEOUT, upload.abort()).await };
        let _ = blocking.runtime.block_on(abort);
    }
    sent
}

/// An empty blob has one empty part.
fn part_sizes(size: u64, part_size: u64) -> impl Iterator<Item = u64> {
    let count = size.div_ceil(part_size).max(1);
    (0..count).map(move |number| part_size.min(size - number * part_size))
}

/// Reads each part from `source` once there is memory for it.
fn read_parts(
    sizes: impl Iterator<Item = u64>,
    source: Source<'_>,
) -> impl Stream<Item = Result<Part, RemoteError>> {
    let reserve = |size: u64| async move {
        let mebibytes = size.div_ceil(1 << 20).min(MEMORY_BUDGET.into()) as u32;
        (size, MEMORY.acquire_many(mebibytes).await.ok())
    };
    stream::iter(sizes)
        .then(reserve)
        .map(|(size, memory)| Ok(Part { payload: source(size as usize)?.into(), memory }))
}
