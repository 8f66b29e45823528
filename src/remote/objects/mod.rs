//! A [`Store`] on `object_store`: S3, an HTTP server that takes `PUT`, or a folder.

mod backend;
mod folder;
mod large;
mod transport;

use std::io;
use std::path::PathBuf;
use std::time::Duration;

use futures_util::StreamExt;
use jiff::Timestamp;
use object_store::path::Path;
use object_store::{Error, ObjectStore, ObjectStoreExt, PutMode};
use tokio::runtime::Runtime;
use tokio::sync::Notify;

use self::transport::Refusal;
use super::address::{Address, Scheme};
use super::runtime::runtime;
use super::store::{Patience, Source, Store};
use crate::cache::Sink;
use crate::durable::{Readers, is_temporary};
use crate::graph::Span;
use crate::runs::RemoteFault;

pub struct Objects {
    inner: Box<dyn ObjectStore>,
    scheme: Scheme,
    /// Of a `file://` remote.
    folder: Option<PathBuf>,
    runtime: &'static Runtime,
    /// For a folder, which has no transport to watch it and may be on a mount that hangs.
    time_limit: Option<Duration>,
    interrupted: Notify,
}

impl Objects {
    pub fn connect(address: &Address, patience: Patience) -> io::Result<Self> {
        let (scheme, runtime) = (address.scheme, runtime()?);
        let _context = runtime.enter();
        Ok(Self {
            inner: backend::open(address, patience)?,
            scheme,
            runtime,
            folder: (scheme == Scheme::File).then(|| decoded(&address.place)),
            time_limit: (scheme == Scheme::File).then_some(patience.retries + patience.stall),
            interrupted: Notify::new(),
        })
    }

    fn wait<T>(&self, work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
        self.runtime.block_on(async {
            tokio::select! {
                result = work => result,
                () = self.interrupted.notified() => {
                    Err(io::Error::new(io::ErrorKind::Interrupted, "interrupted"))
                }
            }
        })
    }

    /// One step of an exchange with the store.
    async fn step<T>(&self, request: impl Future<Output = T>) -> io::Result<T> {
        let Some(limit) = self.time_limit else { return Ok(request.await) };
        let silent = |_| RemoteFault::error(format!("no answer in {}", Span(limit)));
        tokio::time::timeout(limit, request).await.map_err(silent)
    }

    async fn ask<T>(&self, request: impl Future<Output = Result<T, Error>>) -> io::Result<T> {
        self.step(request).await?.map_err(fault)
    }

    /// `None` if there is no such object.
    async fn ask_of<T>(
        &self,
        name: &str,
        request: impl Future<Output = Result<T, Error>>,
    ) -> io::Result<Option<T>> {
        match self.step(request).await? {
            Err(Error::NotFound { .. }) => Ok(None),
            Err(_) if self.is_anothers(name) => Ok(None),
            result => result.map(Some).map_err(fault),
        }
    }

    async fn size_of(&self, name: &str) -> io::Result<Option<u64>> {
        Ok(self.ask_of(name, self.inner.head(&name.into())).await?.map(|meta| meta.size))
    }
}

impl Store for Objects {
    fn read(&self, name: &str, sink: Sink) -> io::Result<bool> {
        self.wait(async {
            let Some(object) = self.ask_of(name, self.inner.get(&name.into())).await? else {
                return Ok(false);
            };
            let mut chunks = match object.payload {
                object_store::GetResultPayload::Stream(chunks) => chunks,
                object_store::GetResultPayload::File(file, path) => large::chunks_of(file, path),
            };
            while let Some(chunk) = self.step(chunks.next()).await? {
                sink(&chunk.map_err(fault)?)?;
            }
            Ok(true)
        })
    }

    fn written(&self, name: &str) -> io::Result<Option<Timestamp>> {
        let meta = self.wait(self.ask_of(name, self.inner.head(&name.into())))?;
        let millis = meta.map(|meta| meta.last_modified.timestamp_millis());
        Ok(millis.map(|millis| Timestamp::from_millisecond(millis).unwrap_or_default()))
    }

    fn put_for(&self, readers: Readers, name: &str, bytes: Vec<u8>) -> io::Result<()> {
        if let Some(folder) = self.folder.as_ref().filter(|_| readers != Readers::Everyone) {
            let (size, mut rest) = (bytes.len() as u64, &bytes[..]);
            let mut source = |length| Ok(rest.split_off(..length).unwrap_or_default().to_vec());
            return self.put_file(folder.join(name), size, readers, &mut source);
        }
        self.wait(self.ask(self.inner.put(&name.into(), bytes.into()))).map(drop)
    }

    fn create(&self, name: &str, bytes: Vec<u8>) -> io::Result<bool> {
        let name = name.into();
        match self.wait(self.step(self.inner.put_opts(
            &name,
            bytes.into(),
            PutMode::Create.into(),
        )))? {
            Err(Error::AlreadyExists { .. }) => Ok(false),
            result => result.map(|_| true).map_err(fault),
        }
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        let folder = Path::from(folder);
        let listed = self.wait(self.ask(self.inner.list_with_delimiter(Some(&folder))))?;
        let names = listed.objects.iter().filter_map(|object| object.location.filename());
        let names = names.filter(|name| !is_temporary(name.as_ref()));
        let mut names: Vec<String> = names.map(str::to_owned).collect();
        names.sort_unstable();
        Ok(names)
    }

    fn read_blob(&self, name: &str, size: u64, sink: Sink) -> io::Result<bool> {
        for (number, (piece, _)) in self.pieces(name, size).enumerate() {
            if !self.read(&piece, sink)? {
                // A bucket that was filled through S3 may be served over HTTP.
                return Ok(number == 0 && piece != name && self.read(name, sink)?);
            }
        }
        Ok(true)
    }

    fn has_blob(&self, name: &str, size: u64) -> io::Result<bool> {
        self.wait(async {
            for (piece, size) in self.pieces(name, size) {
                if self.size_of(&piece).await? != Some(size) {
                    return Ok(false);
                }
            }
            Ok(true)
        })
    }

    fn put_blob(&self, readers: Readers, name: &str, size: u64, source: Source) -> io::Result<()> {
        match &self.folder {
            Some(folder) => self.put_file(folder.join(name), size, readers, source),
            None => self.put_in_parts(name, size, source),
        }
    }

    fn interrupt(&self) {
        self.interrupted.notify_waiters();
    }
}

/// The innermost cause alone, because the others repeat the URL and the count of retries.
fn fault(error: Error) -> io::Error {
    let first: &dyn std::error::Error = &error;
    let cause = std::iter::successors(Some(first), |error| error.source()).last().unwrap_or(first);
    let text = cause.to_string();
    let is_denied = cause.downcast_ref::<io::Error>().map(io::Error::kind)
        == Some(io::ErrorKind::PermissionDenied);
    let (is_denied, text) = match Refusal::within(&text) {
        Some(refusal) => (refusal.is_denial(), format!("it answered {refusal}")),
        None => (is_denied, text),
    };
    let kind = if is_denied { io::ErrorKind::PermissionDenied } else { io::ErrorKind::Other };
    io::Error::new(kind, RemoteFault(text))
}

fn decoded(text: &str) -> PathBuf {
    use std::os::unix::ffi::OsStringExt;
    std::ffi::OsString::from_vec(percent_encoding::percent_decode_str(text).collect()).into()
}
