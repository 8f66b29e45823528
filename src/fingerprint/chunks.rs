//! Reads a file of any size in chunks, through one buffer a thread, so that hashing many small
//! files allocates nothing for each.

use std::cell::RefCell;
use std::io::{self, Read};
use std::path::Path;

/// Calls `each` with all of a file, a chunk at a time.
pub fn read_chunks(
    mut file: impl Read,
    mut each: impl FnMut(&[u8]) -> io::Result<()>,
) -> io::Result<()> {
    thread_local!(static BUFFER: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) });
    let mut buffer = BUFFER.take();
    buffer.resize(128 << 10, 0);
    loop {
        match file.read(&mut buffer) {
            Ok(0) => break,
            Ok(length) => each(&buffer[..length])?,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    BUFFER.set(buffer);
    Ok(())
}

pub fn append_file(path: &Path, bytes: &mut Vec<u8>) -> io::Result<()> {
    read_chunks(fs_err::File::open(path)?, |chunk| {
        bytes.extend_from_slice(chunk);
        Ok(())
    })
}
