//! What weaver needs of an object store. Every call blocks, and fails if no bytes move for a bounded
//! time. An error that is the store's own is a [`RemoteFault`].

use std::io;
use std::time::Duration;

use jiff::Timestamp;

use crate::cache::Sink;
use crate::durable::Readers;
use crate::graph::Size;
use crate::runs::RemoteFault;

/// The most that is read into memory of one object.
const MAX_RECORD_SIZE: Size = Size(256 << 20);

/// The content of an upload. Each call returns the given number of further bytes.
pub type Source<'a> = &'a mut dyn FnMut(usize) -> io::Result<Vec<u8>>;

pub trait Store: Send + Sync {
    /// Streams an object to `sink`; `false` if there is no such object.
    fn read(&self, name: &str, sink: Sink) -> io::Result<bool>;

    /// Reads an object into memory.
    fn get(&self, name: &str) -> io::Result<Option<Vec<u8>>> {
        let mut bytes = Vec::new();
        let exists = self.read(name, &mut |chunk| {
            bytes.extend_from_slice(chunk);
            if bytes.len() as u64 > MAX_RECORD_SIZE.0 {
                return Err(RemoteFault::error(format!("`{name}` is over {MAX_RECORD_SIZE}")));
            }
            Ok(())
        })?;
        Ok(exists.then_some(bytes))
    }

    /// When the object was last written, by the store's clock; `None` if there is no such object.
    fn modified(&self, name: &str) -> io::Result<Option<Timestamp>>;

    fn exists(&self, name: &str) -> io::Result<bool> {
        Ok(self.modified(name)?.is_some())
    }

    /// Only a `file://` remote applies `readers`. Any other store has its own access control.
    fn put_for(&self, readers: Readers, name: &str, bytes: Vec<u8>) -> io::Result<()>;

    fn put(&self, name: &str, bytes: Vec<u8>) -> io::Result<()> {
        self.put_for(Readers::Everyone, name, bytes)
    }

    /// A create-only write: `false` if the object exists. Of several writers that race, at most one
    /// gets `true`.
    fn create(&self, name: &str, bytes: Vec<u8>) -> io::Result<bool>;

    /// The names of the objects directly in a folder, sorted and without the folder.
    fn list(&self, folder: &str) -> io::Result<Vec<String>>;

    /// A blob may be of any size, and is never held in memory whole.
    fn read_blob(&self, name: &str, size: u64, sink: Sink) -> io::Result<bool>;

    fn has_blob(&self, name: &str, size: u64) -> io::Result<bool>;

    fn put_blob(&self, readers: Readers, name: &str, size: u64, source: Source) -> io::Result<()>;

    /// Fails the calls that are under way. Later calls work as usual.
    fn interrupt(&self);
}

#[derive(Clone, Copy)]
#[cfg_attr(not(feature = "remote"), expect(dead_code))]
pub struct Timeouts {
    /// A request that fails is retried until this long after it began.
    pub retry: Duration,
    /// A request fails when no byte has moved for this long.
    pub stall: Duration,
}
