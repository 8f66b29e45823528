//! What weaver needs of an object store. Every call blocks, and fails if no bytes move for a bounded
//! time. A failure of the store itself is [`RemoteError::Store`], [`RemoteError::Refused`] or
//! [`RemoteError::Denied`].

use std::time::Duration;

use jiff::Timestamp;

use super::error::RemoteError;
use crate::durable::Readers;
use crate::graph::Size;

/// The most that is read into memory of one object.
const MAX_RECORD_SIZE: Size = Size(256 << 20);

/// A store that is silent for this long has more often lost the request than it is slow.
pub const FIRST_STALL: Duration = Duration::from_secs(3);

/// The content of an upload. Each call returns the given number of further bytes.
pub type Source<'a> = &'a mut dyn FnMut(usize) -> Result<Vec<u8>, RemoteError>;

/// Takes the next bytes of a download. An error ends the download.
pub type Sink<'a> = &'a mut dyn FnMut(&[u8]) -> Result<(), RemoteError>;

pub trait Store: Send + Sync {
    /// Streams an object to `sink`; `false` if there is no such object.
    fn read(&self, name: &str, sink: Sink) -> Result<bool, RemoteError>;

    /// Reads an object into memory.
    fn get(&self, name: &str) -> Result<Option<Vec<u8>>, RemoteError> {
        let mut bytes = Vec::new();
        let exists = self.read(name, &mut |chunk| {
            bytes.extend_from_slice(chunk);
            if bytes.len() as u64 > MAX_RECORD_SIZE.0 {
                return Err(RemoteError::Refused(format!("`{name}` is over {MAX_RECORD_SIZE}")));
            }
            Ok(())
        })?;
        Ok(exists.then_some(bytes))
    }

    /// When the object was last written, by the store's clock; `None` if there is no such object.
    fn modified(&self, name: &str) -> Result<Option<Timestamp>, RemoteError>;

    fn exists(&self, name: &str) -> Result<bool, RemoteError> {
        Ok(self.modified(name)?.is_some())
    }

    /// Only a `file://` remote applies `readers`. Any other store has its own access control.
    fn put_for(&self, readers: Readers, name: &str, bytes: Vec<u8>) -> Result<(), RemoteError>;

    fn put(&self, name: &str, bytes: Vec<u8>) -> Result<(), RemoteError> {
        self.put_for(Readers::Everyone, name, bytes)
    }

    /// A create-only write: `false` if the object exists. Of several writers that race, at most one
    /// gets `true`. A writer whose first try was stored but not answered gets `false`.
    fn create(&self, name: &str, bytes: Vec<u8>) -> Result<bool, RemoteError>;

    /// The names of the objects directly in a folder, sorted and without the folder.
    fn list(&self, folder: &str) -> Result<Vec<String>, RemoteError>;

    /// A blob may be of any size, and is never held in memory whole.
    fn read_blob(&self, name: &str, size: u64, sink: Sink) -> Result<bool, RemoteError>;

    fn has_blob(&self, name: &str, size: u64) -> Result<bool, RemoteError>;

    fn put_blob(
        &self,
        readers: Readers,
        name: &str,
        size: u64,
        source: Source,
    ) -> Result<(), RemoteError>;

    /// Fails the calls that are under way. Later calls work as usual.
    fn interrupt(&self);

    /// From now on a call that fails is soon given up. For the last writes of a run that is ending.
    fn hurry(&self);
}
