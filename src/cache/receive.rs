//! Stages a blob that comes from another machine. A download is cut off once it is longer than the
//! blob, and it gets no name in the cache until its digest has been checked.

use std::io;
use std::path::Path;

use crate::digest::{Blob, Hasher};
use crate::durable::Staged;

/// Takes the next bytes of a stream.
pub type Sink<'a> = &'a mut dyn FnMut(&[u8]) -> io::Result<()>;

/// Stages in `dir` what `download` gives, which returns whether the blob exists. `None` unless that
/// is exactly the blob.
pub fn receive<E: From<io::Error>>(
    dir: &Path,
    blob: Blob,
    mode: u32,
    download: impl FnOnce(Sink) -> Result<bool, E>,
) -> Result<Option<Staged>, E> {
    let mut staged = Staged::with_mode(dir, mode)?;
    let mut hasher = Hasher::default();
    let mut size = 0;
    let exists = download(&mut |chunk| {
        size += chunk.len() as u64;
        if size > blob.size {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        hasher.stream(chunk);
        staged.write_sparse(chunk)
    });
    if size > blob.size {
        // The download failed because it was cut off above. That is a wrong blob, not an error.
        return Ok(None);
    }
    let is_right = exists? && size == blob.size && hasher.finish() == blob.digest;
    staged.close();
    Ok(is_right.then_some(staged))
}
