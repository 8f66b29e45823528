//! The server's content-addressable storage. Small blobs travel in batch requests and large ones as
//! byte streams, and only those that the server lacks are uploaded.

use std::io::{self, Read};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use bazel_remote_apis::build::bazel::remote::execution::v2::content_addressable_storage_client::ContentAddressableStorageClient;
use bazel_remote_apis::build::bazel::remote::execution::v2::{
    self as api, batch_update_blobs_request,
};
use bazel_remote_apis::google::bytestream::byte_stream_client::ByteStreamClient;
use bazel_remote_apis::google::bytestream::{ReadRequest, WriteRequest};
use hashbrown::{HashMap, HashSet};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit, mpsc};
use tonic::transport::Channel;
use tonic::{Code, Status};

use super::connection::{Connection, MAX_RESPONSE_BYTES, SHA256, TIMEOUTS, with_timeout};
use super::status::{Class, class_of, is_stored};
use crate::cache::Sink;
use crate::digest::{Blob, Digest};
use crate::remote::Retries;
use crate::runner::error::RunnerError;
use crate::runner::stop::Stop;

/// The size of one message of a byte stream, and of the largest blob in a batch request.
const CHUNK_BYTES: u64 = 1 << 20;

/// The most of a stream that may be on its way unseen: in the client's queue and in the socket.
const BUFFERED_BYTES: u64 = 6 << 20;

/// What a blob's digest and framing add to a batch request.
const BLOB_OVERHEAD: u64 = 128;

const MAX_DIGESTS_PER_QUERY: usize = 10_000;
const MAX_TRANSFERS: usize = 8;

/// Where the content of a blob to upload comes from.
pub enum BlobSource {
    Bytes(Vec<u8>),
    File(PathBuf),
}

pub type BlobSources = HashMap<Blob, BlobSource>;

pub struct Cas {
    connection: Arc<Connection>,
    /// Bounds the memory and the descriptors that all jobs' transfers hold together.
    transfers: Semaphore,
    /// A lock for each large blob, held while it is uploaded, so that jobs which share the blob
    /// upload it once.
    uploading: Mutex<HashMap<Digest, Arc<Mutex<()>>>>,
}

/// How a set of blobs is transferred.
pub struct TransferPlan {
    /// Each of these fits in one batch request.
    pub batched: Vec<Vec<Blob>>,
    /// These are too large for a batch request.
    pub streamed: Vec<Blob>,
}

/// A blob that the server would not take.
struct Rejection {
    blob: Blob,
    status: Status,
}

pub fn digest_of(blob: Blob) -> api::Digest {
    api::Digest { hash: blob.digest.to_string(), size_bytes: blob.size as i64 }
}

/// `None` if the digest is absent or malformed.
pub fn blob_of(digest: &Option<api::Digest>) -> Option<Blob> {
    let digest = digest.as_ref()?;
    Some(Blob { digest: digest.hash.parse().ok()?, size: digest.size_bytes.try_into().ok()? })
}

impl TransferPlan {
    fn new(blobs: impl IntoIterator<Item = Blob>, max_batch_bytes: u64) -> Self {
        let mut plan = Self { batched: Vec::new(), streamed: Vec::new() };
        let mut room = 0;
        for blob in blobs {
            if blob.size > CHUNK_BYTES || blob.size + BLOB_OVERHEAD > max_batch_bytes {
                plan.streamed.push(blob);
                continue;
            }
            let needed = blob.size + BLOB_OVERHEAD;
            if let Some(request) = plan.batched.last_mut()
                && needed <= room
            {
                request.push(blob);
                room -= needed;
            } else {
                plan.batched.push(vec![blob]);
                room = max_batch_bytes - needed;
            }
        }
        plan
    }
}

impl BlobSource {
    fn open(&self) -> io::Result<Box<dyn Read + Send>> {
        Ok(match self {
            Self::Bytes(bytes) => Box::new(io::Cursor::new(bytes.clone())),
            Self::File(path) => Box::new(fs_err::File::open(path)?),
        })
    }

    fn rejection_message(&self, status: &Status) -> String {
        match self {
            Self::Bytes(_) => format!("the server refused the action: {}", status.message()),
            Self::File(path) => format!(
                "the server refused `{}`, which may have changed as it was sent: {}",
                path.display(),
                status.message()
            ),
        }
    }
}

impl Cas {
    pub fn new(connection: Arc<Connection>) -> Self {
        Self { connection, transfers: Semaphore::new(MAX_TRANSFERS), uploading: Mutex::default() }
    }

    fn client(&self) -> ContentAddressableStorageClient<Channel> {
        ContentAddressableStorageClient::new(self.connection.channel())
            .max_decoding_message_size(MAX_RESPONSE_BYTES)
    }

    /// The name of a blob's byte stream. `infix` is empty for a download.
    fn resource_name(&self, infix: &str, blob: Blob) -> String {
        let instance = &self.connection.instance;
        let slash = if instance.is_empty() { "" } else { "/" };
        format!("{instance}{slash}{infix}blobs/{}/{}", blob.digest, blob.size)
    }

    /// Waits until one more transfer may run.
    pub fn transfer_permit(
        &self,
        is_cancelled: impl Fn() -> bool,
    ) -> Result<SemaphorePermit<'_>, RunnerError> {
        let permit = self.connection.block_on(is_cancelled, self.transfers.acquire())?;
        permit.map_err(|_| RunnerError::Interrupted)
    }

    /// The time limit of a step that moves so many bytes, over a link that the transfers share.
    fn limit_for(&self, bytes: u64, retries: &Retries) -> Duration {
        let transfers = (MAX_TRANSFERS - self.transfers.available_permits()).max(1);
        retries.stall_limit() + retries.allowance_for(bytes * transfers as u64)
    }

    pub fn plan_download(
        &self,
        blobs: impl IntoIterator<Item = Blob>,
        stop: &Stop,
    ) -> Result<TransferPlan, RunnerError> {
        Ok(TransferPlan::new(blobs, self.connection.capabilities(stop)?.max_batch_bytes))
    }

    /// Uploads the blobs that the server lacks. The inner error says which it refused.
    pub fn upload(
        &self,
        sources: &BlobSources,
        stop: &Stop,
    ) -> Result<Result<(), String>, RunnerError> {
        let max_batch_bytes = self.connection.capabilities(stop)?.max_batch_bytes;
        let missing = self.find_missing(sources.keys().copied().collect(), stop)?;
        let plan = TransferPlan::new(missing, max_batch_bytes);
        let mut first_rejection = None;
        for blobs in plan.batched {
            let rejection = self.upload_batched(&blobs, sources, stop)?;
            first_rejection = first_rejection.or(rejection);
        }
        for blob in plan.streamed {
            let lock = self.uploading.lock().entry(blob.digest).or_default().clone();
            let _uploading = lock.lock();
            // Another job may have uploaded it in the meantime.
            if first_rejection.is_none() && !self.find_missing(vec![blob], stop)?.is_empty() {
                first_rejection = self.upload_stream(blob, &sources[&blob], stop)?;
            }
        }
        let Some(Rejection { blob, status }) = first_rejection else { return Ok(Ok(())) };
        if class_of(status.code()) != Class::RefusedObject {
            return Err(self.connection.error(&status));
        }
        Ok(Err(self.connection.redacted(&sources[&blob].rejection_message(&status))))
    }

    fn find_missing(&self, mut blobs: Vec<Blob>, stop: &Stop) -> Result<Vec<Blob>, RunnerError> {
        let connection = &self.connection;
        let mut missing = HashSet::new();
        for chunk in blobs.chunks(MAX_DIGESTS_PER_QUERY) {
            let query = async |retries: &mut Retries| {
                let request = connection.request(api::FindMissingBlobsRequest {
                    instance_name: connection.instance.clone(),
                    blob_digests: chunk.iter().copied().map(digest_of).collect(),
                    digest_function: SHA256,
                });
                let limit = self.limit_for(chunk.len() as u64 * BLOB_OVERHEAD, retries);
                with_timeout(limit, self.client().find_missing_blobs(request)).await
            };
            let response = connection
                .call(|| stop.is_requested(), query)?
                .map_err(|status| connection.error(&status))?;
            let digests = response.into_inner().missing_blob_digests;
            missing.extend(digests.into_iter().filter_map(|digest| blob_of(&Some(digest))));
        }
        blobs.retain(|blob| missing.contains(blob));
        Ok(blobs)
    }

    /// Uploads small blobs in one request, and returns the first that was rejected.
    fn upload_batched(
        &self,
        blobs: &[Blob],
        sources: &BlobSources,
        stop: &Stop,
    ) -> Result<Option<Rejection>, RunnerError> {
        let connection = &self.connection;
        let _permit = self.transfer_permit(|| stop.is_requested())?;
        let mut request = api::BatchUpdateBlobsRequest {
            instance_name: connection.instance.clone(),
            requests: Vec::new(),
            digest_function: SHA256,
        };
        for &blob in blobs {
            let mut data = Vec::new();
            sources[&blob].open()?.take(blob.size).read_to_end(&mut data)?;
            request.requests.push(batch_update_blobs_request::Request {
                digest: Some(digest_of(blob)),
                data,
                ..Default::default()
            });
        }
        let send = async |retries: &mut Retries| {
            let request = connection.request(request.clone());
            let limit = self.limit_for(size_of_batch(blobs), retries);
            let response = with_timeout(limit, self.client().batch_update_blobs(request)).await?;
            let rejection = response.into_inner().responses.into_iter().find_map(|response| {
                let status = response.status.filter(|status| !is_stored(status.code.into()))?;
                let blob = blob_of(&response.digest).filter(|blob| blobs.contains(blob));
                let status = Status::new(status.code.into(), status.message);
                Some(Rejection { blob: blob.unwrap_or(blobs[0]), status })
            });
            match rejection {
                Some(Rejection { status, .. }) if class_of(status.code()) == Class::Retry => {
                    Err(status)
                }
                rejection => Ok(rejection),
            }
        };
        connection.call(|| stop.is_requested(), send)?.map_err(|status| connection.error(&status))
    }

    /// Uploads a large blob. A stream that breaks begins again from the start, under a new name.
    fn upload_stream(
        &self,
        blob: Blob,
        source: &BlobSource,
        stop: &Stop,
    ) -> Result<Option<Rejection>, RunnerError> {
        let connection = &self.connection;
        let _permit = self.transfer_permit(|| stop.is_requested())?;
        let send = async |retries: &mut Retries| {
            let resource_name = self.resource_name(&format!("uploads/{}/", new_uuid()), blob);
            let (sender, mut receiver) = mpsc::channel(2);
            let messages =
                futures_util::stream::poll_fn(move |context| receiver.poll_recv(context));
            let limit = self.limit_for(blob.size.min(BUFFERED_BYTES), retries);
            let feed = async move {
                send_chunks(blob, source, &resource_name, sender, limit).await?;
                // The timeout for the server's response starts once the last chunk is on its way.
                with_timeout(limit, std::future::pending()).await
            };
            let mut client = ByteStreamClient::new(connection.channel());
            tokio::select! {
                response = client.write(connection.request(messages)) => response.map(drop),
                failure = feed => failure,
            }
        };
        let sent = connection.call(|| stop.is_requested(), send)?;
        let refusal = sent.err().filter(|status| !is_stored(status.code()));
        Ok(refusal.map(|status| Rejection { blob, status }))
    }

    /// Downloads small blobs in one request. Returns those that the server has, not yet verified.
    pub fn read_batched(
        &self,
        blobs: &[Blob],
        stop: &Stop,
    ) -> Result<HashMap<Blob, Vec<u8>>, RunnerError> {
        let connection = &self.connection;
        let read = async |retries: &mut Retries| {
            let request = connection.request(api::BatchReadBlobsRequest {
                instance_name: connection.instance.clone(),
                digests: blobs.iter().copied().map(digest_of).collect(),
                digest_function: SHA256,
                ..Default::default()
            });
            let limit = self.limit_for(size_of_batch(blobs), retries);
            let response = with_timeout(limit, self.client().batch_read_blobs(request)).await?;
            let responses = response.into_inner().responses;
            for status in responses.iter().filter_map(|response| response.status.as_ref()) {
                let code = Code::from(status.code);
                if code != Code::Ok && !is_lacking(code) {
                    return Err(Status::new(code, &status.message));
                }
            }
            Ok(responses)
        };
        let responses = connection
            .call(|| stop.is_killing(), read)?
            .map_err(|status| connection.error(&status))?;
        Ok(responses
            .into_iter()
            .filter_map(|response| Some((blob_of(&response.digest)?, response.data)))
            .collect())
    }

    /// Downloads a blob of any size; `false` if the server does not have it. A stream that breaks
    /// goes on where it stopped.
    pub fn read_stream(&self, blob: Blob, stop: &Stop, sink: Sink) -> Result<bool, RunnerError> {
        if blob.size == 0 {
            return Ok(true);
        }
        let connection = &self.connection;
        let mut read_offset = 0;
        // The inner error is the sink's, which is not retried.
        let read = async |retries: &mut Retries| -> Result<io::Result<()>, Status> {
            let resource_name = self.resource_name("", blob);
            let request =
                connection.request(ReadRequest { resource_name, read_offset, read_limit: 0 });
            let mut client = ByteStreamClient::new(connection.channel())
                .max_decoding_message_size(MAX_RESPONSE_BYTES);
            let limit = self.limit_for(blob.size.min(CHUNK_BYTES), retries);
            let mut chunks = with_timeout(limit, client.read(request)).await?.into_inner();
            while let Some(chunk) = with_timeout(limit, chunks.message()).await? {
                *retries = Retries::new(TIMEOUTS);
                read_offset += chunk.data.len() as i64;
                if let Err(error) = sink(&chunk.data) {
                    return Ok(Err(error));
                }
                // Only the status is left, and not every server takes a read from the very end.
                if read_offset as u64 == blob.size {
                    break;
                }
            }
            Ok(Ok(()))
        };
        match connection.call(|| stop.is_killing(), read)? {
            Ok(Ok(())) => Ok(true),
            Ok(Err(error)) => Err(error.into()),
            Err(status) if is_lacking(status.code()) => Ok(false),
            Err(status) => Err(connection.error(&status)),
        }
    }
}

/// Whether the server has no copy of a blob that it can give. That fails a task, and not the run.
fn is_lacking(code: Code) -> bool {
    matches!(class_of(code), Class::Miss | Class::RefusedObject)
}

fn size_of_batch(blobs: &[Blob]) -> u64 {
    blobs.iter().map(|blob| blob.size + BLOB_OVERHEAD).sum()
}

/// Feeds a blob to an upload stream, which ends as `sender` is dropped.
async fn send_chunks(
    blob: Blob,
    source: &BlobSource,
    resource_name: &str,
    sender: mpsc::Sender<WriteRequest>,
    limit: Duration,
) -> Result<(), Status> {
    let unreadable = |error: io::Error| Status::invalid_argument(error.to_string());
    let mut file = source.open().map_err(unreadable)?;
    for offset in (0..blob.size).step_by(CHUNK_BYTES as usize) {
        let mut data = vec![0; CHUNK_BYTES.min(blob.size - offset) as usize];
        file.read_exact(&mut data).map_err(unreadable)?;
        let message = WriteRequest {
            resource_name: resource_name.to_owned(),
            write_offset: offset as i64,
            finish_write: offset + CHUNK_BYTES >= blob.size,
            data,
        };
        let send = async { Ok(sender.send(message).await.is_ok()) };
        let is_open = with_timeout(limit, send).await?;
        // The server closes the stream early if it has got the blob from another client.
        if !is_open {
            break;
        }
    }
    Ok(())
}

fn new_uuid() -> String {
    let hex = format!("{:032x}", ulid::Ulid::generate().0);
    [&hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..]].join("-")
}
