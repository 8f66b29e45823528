//! The server's blobs. Small ones travel in batches and large ones as byte streams, and only those
//! that the server lacks are sent.

use std::io::{self, Read};
use std::path::PathBuf;
use std::sync::Arc;

use bazel_remote_apis::google::bytestream::byte_stream_client::ByteStreamClient;
use bazel_remote_apis::google::bytestream::{ReadRequest, WriteRequest};
use hashbrown::HashMap;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit};
use tonic::transport::Channel;
use tonic::{Code, Status};

use super::api::content_addressable_storage_client::ContentAddressableStorageClient as Client;
use super::api::{self, batch_update_blobs_request};
use super::connection::{Connection, LARGEST_ANSWER, SILENCE, in_time, interrupted};
use crate::cache::{Blob, Sink};
use crate::digest::Digest;
use crate::runner::Stop;

const CHUNK: u64 = 1 << 20;

/// What a blob's digest and framing add to a batch.
const OVERHEAD: u64 = 128;
const DIGESTS_A_QUERY: usize = 10_000;

pub enum Content {
    Bytes(Vec<u8>),
    File(PathBuf),
}

pub type Contents = HashMap<Blob, Content>;

pub struct Transfers {
    /// Bounds the memory and the descriptors that all jobs' transfers hold together.
    turns: Semaphore,
    /// Held while a large blob is sent, so that the jobs which share it send it once.
    sending: Mutex<HashMap<Digest, Arc<Mutex<()>>>>,
}

impl Default for Transfers {
    fn default() -> Self {
        Self { turns: Semaphore::new(8), sending: Mutex::default() }
    }
}

pub fn digest_of(blob: Blob) -> api::Digest {
    api::Digest { hash: blob.digest.to_string(), size_bytes: blob.size as i64 }
}

pub fn blob_of(digest: &Option<api::Digest>) -> Option<Blob> {
    let digest = digest.as_ref()?;
    Some(Blob { digest: digest.hash.parse().ok()?, size: digest.size_bytes.try_into().ok()? })
}

/// Splits off those that are too large for a batch, and groups the rest.
pub fn in_batches(blobs: Vec<Blob>, limit: u64) -> (Vec<Vec<Blob>>, Vec<Blob>) {
    let (small, large): (Vec<_>, _) =
        blobs.into_iter().partition(|blob| blob.size <= CHUNK && blob.size + OVERHEAD <= limit);
    let (mut batches, mut room) = (Vec::<Vec<Blob>>::new(), 0);
    for blob in small {
        match batches.last_mut().filter(|_| blob.size + OVERHEAD <= room) {
            Some(batch) => batch.push(blob),
            None => (_, room) = (batches.push(vec![blob]), limit),
        }
        room -= blob.size + OVERHEAD;
    }
    (batches, large)
}

impl Content {
    fn open(&self) -> io::Result<Box<dyn Read + Send>> {
        Ok(match self {
            Self::Bytes(bytes) => Box::new(io::Cursor::new(bytes.clone())),
            Self::File(path) => Box::new(fs_err::File::open(path)?),
        })
    }

    fn refusal(&self, status: &Status) -> String {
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

impl Connection {
    fn cas(&self) -> Client<Channel> {
        Client::new(self.channel.clone()).max_decoding_message_size(LARGEST_ANSWER)
    }

    fn resource(&self, infix: &str, blob: Blob) -> String {
        let slash = if self.instance.is_empty() { "" } else { "/" };
        format!("{}{slash}{infix}blobs/{}/{}", self.instance, blob.digest, blob.size)
    }

    pub fn turn(&self, is_called_off: impl Fn() -> bool) -> io::Result<SemaphorePermit<'_>> {
        self.until(is_called_off, self.transfers.turns.acquire())
            .and_then(Result::ok)
            .ok_or_else(interrupted)
    }

    /// The inner error says what the server would not take.
    pub fn upload(&self, contents: &Contents, stop: &Stop) -> io::Result<Result<(), String>> {
        let limit = self.greet(stop)?;
        let (batches, large) =
            in_batches(self.missing(contents.keys().copied().collect(), stop)?, limit);
        let mut refused = None;
        for batch in batches {
            refused = refused.or(self.send_batch(&batch, contents, stop)?);
        }
        for blob in large {
            let sending = self.transfers.sending.lock().entry(blob.digest).or_default().clone();
            let _alone = sending.lock();
            if refused.is_none() && !self.missing(vec![blob], stop)?.is_empty() {
                refused =
                    self.send_stream(blob, &contents[&blob], stop)?.map(|status| (blob, status));
            }
        }
        match refused {
            None => Ok(Ok(())),
            Some((blob, status)) if status.code() == Code::InvalidArgument => {
                Ok(Err(self.redacted(&contents[&blob].refusal(&status))))
            }
            Some((_, status)) => Err(self.fault(&status)),
        }
    }

    fn missing(&self, blobs: Vec<Blob>, stop: &Stop) -> io::Result<Vec<Blob>> {
        let mut missing = hashbrown::HashSet::new();
        for blobs in blobs.chunks(DIGESTS_A_QUERY) {
            let ask = async || {
                let (instance_name, blob_digests) =
                    (self.instance.clone(), blobs.iter().copied().map(digest_of).collect());
                let request = api::FindMissingBlobsRequest {
                    instance_name,
                    blob_digests,
                    ..Default::default()
                };
                in_time(SILENCE, self.cas().find_missing_blobs(self.request(request))).await
            };
            let answer = self
                .call(|| stop.signal().is_some(), ask)?
                .map_err(|status| self.fault(&status))?;
            missing.extend(
                answer
                    .into_inner()
                    .missing_blob_digests
                    .into_iter()
                    .filter_map(|it| blob_of(&Some(it))),
            );
        }
        Ok(blobs.into_iter().filter(|blob| missing.contains(blob)).collect())
    }

    /// Returns one that was refused.
    fn send_batch(
        &self,
        batch: &[Blob],
        contents: &Contents,
        stop: &Stop,
    ) -> io::Result<Option<(Blob, Status)>> {
        let _turn = self.turn(|| stop.signal().is_some())?;
        let part = |&blob: &Blob| {
            let mut data = Vec::new();
            contents[&blob].open()?.take(blob.size).read_to_end(&mut data)?;
            Ok(batch_update_blobs_request::Request {
                digest: Some(digest_of(blob)),
                data,
                ..Default::default()
            })
        };
        let (instance_name, requests) =
            (self.instance.clone(), batch.iter().map(part).collect::<io::Result<_>>()?);
        let request =
            api::BatchUpdateBlobsRequest { instance_name, requests, ..Default::default() };
        let send = async || {
            in_time(SILENCE, self.cas().batch_update_blobs(self.request(request.clone()))).await
        };
        let answer =
            self.call(|| stop.signal().is_some(), send)?.map_err(|status| self.fault(&status))?;
        Ok(answer.into_inner().responses.into_iter().find_map(|response| {
            let status = response.status.filter(|status| status.code != 0)?;
            let blob =
                blob_of(&response.digest).filter(|blob| batch.contains(blob)).unwrap_or(batch[0]);
            Some((blob, Status::new(status.code.into(), status.message)))
        }))
    }

    /// Returns the server's refusal. A stream that breaks begins again, under a new name.
    fn send_stream(
        &self,
        blob: Blob,
        content: &Content,
        stop: &Stop,
    ) -> io::Result<Option<Status>> {
        let _turn = self.turn(|| stop.signal().is_some())?;
        let send = async || {
            let uuid = format!("{:032x}", ulid::Ulid::generate().0);
            let uuid =
                [&uuid[..8], &uuid[8..12], &uuid[12..16], &uuid[16..20], &uuid[20..]].join("-");
            let resource_name = self.resource(&format!("uploads/{uuid}/"), blob);
            let (chunks, mut to_send) = tokio::sync::mpsc::channel(2);
            let messages = futures_util::stream::poll_fn(move |context| to_send.poll_recv(context));
            let unreadable = |error: io::Error| Status::invalid_argument(error.to_string());
            let feed = async move {
                let mut file = content.open().map_err(unreadable)?;
                for offset in (0..blob.size).step_by(CHUNK as usize) {
                    let mut data = vec![0; CHUNK.min(blob.size - offset) as usize];
                    file.read_exact(&mut data).map_err(unreadable)?;
                    let (write_offset, finish_write) = (offset as i64, offset + CHUNK >= blob.size);
                    let message = WriteRequest {
                        resource_name: resource_name.clone(),
                        write_offset,
                        finish_write,
                        data,
                    };
                    // The server closes the stream early if it has got the blob from elsewhere.
                    if !in_time(SILENCE, async { Ok(chunks.send(message).await.is_ok()) }).await? {
                        break;
                    }
                }
                drop(chunks);
                in_time(SILENCE, std::future::pending()).await
            };
            let mut client = ByteStreamClient::new(self.channel.clone());
            tokio::select! {
                answer = client.write(self.request(messages)) => answer.map(drop),
                failed = feed => failed,
            }
        };
        Ok(self.call(|| stop.signal().is_some(), send)?.err())
    }

    /// The contents, not yet verified, of those that the server has.
    pub fn read_batch(&self, batch: &[Blob], stop: &Stop) -> io::Result<HashMap<Blob, Vec<u8>>> {
        let ask = async || {
            let (instance_name, digests) =
                (self.instance.clone(), batch.iter().copied().map(digest_of).collect());
            let request =
                api::BatchReadBlobsRequest { instance_name, digests, ..Default::default() };
            let answer =
                in_time(SILENCE, self.cas().batch_read_blobs(self.request(request))).await?;
            let statuses = answer.get_ref().responses.iter().filter_map(|it| it.status.as_ref());
            let mut faults = statuses.map(|it| Status::new(it.code.into(), &it.message));
            faults
                .find(|it| !matches!(it.code(), Code::Ok | Code::NotFound))
                .map_or(Ok(answer), Err)
        };
        let answer = self.call(|| stop.is_killing(), ask)?.map_err(|status| self.fault(&status))?;
        Ok(answer
            .into_inner()
            .responses
            .into_iter()
            .filter_map(|it| Some((blob_of(&it.digest)?, it.data)))
            .collect())
    }

    /// `false` if the server does not have it. A stream that breaks goes on where it stopped.
    pub fn read_stream(&self, blob: Blob, stop: &Stop, sink: Sink) -> io::Result<bool> {
        let mut read_offset = 0;
        let read = async || {
            let request =
                ReadRequest { resource_name: self.resource("", blob), read_offset, read_limit: 0 };
            let mut client = ByteStreamClient::new(self.channel.clone())
                .max_decoding_message_size(LARGEST_ANSWER);
            let mut chunks =
                in_time(SILENCE, client.read(self.request(request))).await?.into_inner();
            while let Some(chunk) = in_time(SILENCE, chunks.message()).await? {
                read_offset += chunk.data.len() as i64;
                if let Err(error) = sink(&chunk.data) {
                    return Ok(Err(error));
                }
            }
            Ok(Ok(true))
        };
        match (blob.size > 0).then(|| self.call(|| stop.is_killing(), read)).transpose()? {
            None => Ok(true),
            Some(Err(status)) if status.code() == Code::NotFound => Ok(false),
            Some(result) => result.map_err(|status| self.fault(&status))?,
        }
    }
}
