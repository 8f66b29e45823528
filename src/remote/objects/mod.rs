//! A [`Store`] on the crate `object_store`: S3, an HTTP server that takes `PUT`, or a folder. An
//! object that is absent is never an error, and every call can be interrupted.

mod backend;
mod blocking;
mod error;
mod folder;
mod parts;
mod status;
mod transport;
mod uplink;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use jiff::Timestamp;
use object_store::path::Path;
use object_store::{
    Error, GetOptions, GetRange, GetResult, GetResultPayload, ObjectMeta, ObjectStore,
    ObjectStoreExt, PutMode,
};

use self::blocking::Blocking;
use super::address::{Address, Scheme};
use super::error::RemoteError;
use super::retries::{Retries, Timeouts};
use super::runtime::runtime;
use super::store::{Sink, Source, Store};
use crate::durable::{Readers, is_temporary};

pub struct Objects {
    inner: Box<dyn ObjectStore>,
    scheme: Scheme,
    /// The root of a `file://` remote.
    folder: Option<PathBuf>,
    blocking: Blocking,
    timeouts: Timeouts,
    /// Shared with the transport.
    is_hurried: Arc<AtomicBool>,
}

impl Objects {
    pub fn connect(address: &Address, timeouts: Timeouts) -> Result<Self, RemoteError> {
        let runtime = runtime()?;
        let _context = runtime.enter();
        let is_folder = address.scheme == Scheme::File;
        let is_hurried = Arc::<AtomicBool>::default();
        Ok(Self {
            inner: backend::open(address, timeouts, is_hurried.clone())?,
            scheme: address.scheme,
            folder: is_folder.then(|| backend::percent_decoded(&address.location)),
            blocking: Blocking::new(runtime, is_folder.then_some(timeouts.silence)),
            timeouts,
            is_hurried,
        })
    }

    /// Makes a request about the object `name`; `None` if there is no such object.
    async fn request_if_present<T>(
        &self,
        name: &str,
        request: impl Future<Output = Result<T, Error>>,
    ) -> Result<Option<T>, RemoteError> {
        let is_another_users =
            || self.folder.as_ref().is_some_and(|root| folder::is_another_users(root, name));
        match self.blocking.with_timeout(request).await? {
            Ok(response) => Ok(Some(response)),
            Err(Error::NotFound { .. }) => Ok(None),
            Err(_) if is_another_users() => Ok(None),
            Err(error) => Err(error::from_store(error)),
        }
    }

    async fn head(&self, name: &str) -> Result<Option<ObjectMeta>, RemoteError> {
        self.request_if_present(name, self.inner.head(&name.into())).await
    }

    /// Streams an object to `sink`. A download that breaks goes on where it stopped.
    async fn download(
        &self,
        object: GetResult,
        name: &str,
        sink: Sink<'_>,
    ) -> Result<(), RemoteError> {
        let first = object.meta.clone();
        let (mut chunks, mut offset) = (chunks_of(object), 0);
        let mut retries = Retries::new(self.timeouts);
        loop {
            let began = Instant::now();
            let error = match self.blocking.with_timeout(chunks.next()).await? {
                None => return Ok(()),
                Some(Ok(chunk)) => {
                    sink(&chunk)?;
                    offset += chunk.len() as u64;
                    retries = Retries::new(self.timeouts);
                    continue;
                }
                Some(Err(error)) => error::from_store(error),
            };
            let Some(pause) = retries.next_pause(began.elapsed(), Duration::ZERO) else {
                return Err(error);
            };
            tokio::time::sleep(pause).await;
            let mut options = GetOptions::new().with_range(Some(GetRange::Offset(offset)));
            options.extensions.insert(retries);
            let rest =
                self.request_if_present(name, self.inner.get_opts(&name.into(), options)).await?;
            let is_same =
                |rest: &GetResult| (&rest.meta.e_tag, rest.meta.size) == (&first.e_tag, first.size);
            let Some(rest) = rest.filter(is_same) else {
                return Err(RemoteError::Refused(format!("`{name}` changed as it was read")));
            };
            chunks = chunks_of(rest);
        }
    }
}

fn chunks_of(object: GetResult) -> BoxStream<'static, Result<Bytes, Error>> {
    match object.payload {
        GetResultPayload::Stream(chunks) => chunks,
        GetResultPayload::File(file, path) => folder::read_chunks(file, path, object.range.start),
    }
}

impl Store for Objects {
    fn read(&self, name: &str, sink: Sink) -> Result<bool, RemoteError> {
        self.blocking.wait(async {
            let object = self.request_if_present(name, self.inner.get(&name.into())).await?;
            let Some(object) = object else { return Ok(false) };
            self.download(object, name, sink).await.map(|()| true)
        })
    }

    fn modified(&self, name: &str) -> Result<Option<Timestamp>, RemoteError> {
        let Some(meta) = self.blocking.wait(self.head(name))? else { return Ok(None) };
        let millis = meta.last_modified.timestamp_millis();
        Ok(Some(Timestamp::from_millisecond(millis).unwrap_or_default()))
    }

    fn put_for(&self, readers: Readers, name: &str, bytes: Vec<u8>) -> Result<(), RemoteError> {
        if let Some(root) = &self.folder
            && readers != Readers::Everyone
        {
            let size = bytes.len() as u64;
            let mut rest = &bytes[..];
            let mut source = |length| Ok(rest.split_off(..length).unwrap_or_default().to_vec());
            return folder::put_file(&self.blocking, root.join(name), size, readers, &mut source);
        }
        self.blocking.wait(self.blocking.request(self.inner.put(&name.into(), bytes.into())))?;
        Ok(())
    }

    fn create(&self, name: &str, bytes: Vec<u8>) -> Result<bool, RemoteError> {
        let (path, bytes) = (Path::from(name), Bytes::from(bytes));
        let mut retries = Retries::new(self.timeouts);
        self.blocking.wait(async {
            loop {
                let put = self.inner.put_opts(&path, bytes.clone().into(), PutMode::Create.into());
                let conflict = match self.blocking.with_timeout(put).await? {
                    Ok(_) => return Ok(true),
                    Err(conflict @ Error::AlreadyExists { .. }) => conflict,
                    Err(error) => return Err(error::from_store(error)),
                };
                // The conflict may have been with another write, which has then failed too.
                if self.head(name).await?.is_some() {
                    return Ok(false);
                }
                let pause = retries.next_pause(Duration::ZERO, Duration::ZERO);
                tokio::time::sleep(pause.ok_or_else(|| error::from_store(conflict))?).await;
            }
        })
    }

    fn list(&self, folder: &str) -> Result<Vec<String>, RemoteError> {
        let folder = Path::from(folder);
        let list = self.inner.list_with_delimiter(Some(&folder));
        let listed = self.blocking.wait(self.blocking.request(list))?;
        let names = listed.objects.iter().filter_map(|object| object.location.filename());
        let names = names.filter(|name| !is_temporary(name.as_ref()));
        let mut names: Vec<String> = names.map(str::to_owned).collect();
        names.sort_unstable();
        Ok(names)
    }

    fn read_blob(&self, name: &str, size: u64, sink: Sink) -> Result<bool, RemoteError> {
        for (number, object) in parts::objects_of(self.scheme, name, size).enumerate() {
            if self.read(&object.name, sink)? {
                continue;
            }
            // A bucket that was filled through S3 has each blob whole, and may be served over HTTP.
            let may_be_whole = number == 0 && object.name != name;
            return if may_be_whole { self.read(name, sink) } else { Ok(false) };
        }
        Ok(true)
    }

    fn has_blob(&self, name: &str, size: u64) -> Result<bool, RemoteError> {
        self.blocking.wait(async {
            for object in parts::objects_of(self.scheme, name, size) {
                if self.head(&object.name).await?.is_none_or(|meta| meta.size != object.size) {
                    return Ok(false);
                }
            }
            Ok(true)
        })
    }

    fn put_blob(
        &self,
        readers: Readers,
        name: &str,
        size: u64,
        source: Source,
    ) -> Result<(), RemoteError> {
        match &self.folder {
            Some(root) => folder::put_file(&self.blocking, root.join(name), size, readers, source),
            None => parts::upload(&*self.inner, &self.blocking, self.scheme, name, size, source),
        }
    }

    fn interrupt(&self) {
        self.blocking.interrupt();
    }

    fn hurry(&self) {
        self.is_hurried.store(true, Ordering::Relaxed);
    }
}
