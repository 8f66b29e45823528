//! What a `file://` remote does that `object_store` cannot: it keeps a private output's copies private,
//! and a sparse file's holes.

use std::io;
use std::path::{Path, PathBuf};

use super::Objects;
use crate::durable::{self, Readers, Staged};
use crate::remote::store::Source;
use crate::runs::RemoteFault;

const PART: u64 = 8 << 20;

impl Objects {
    /// Writes an object as a file of `folder`, durably.
    pub(super) fn put_file(
        &self,
        path: PathBuf,
        size: u64,
        readers: Readers,
        source: Source,
    ) -> io::Result<()> {
        let folder = path.parent().unwrap_or(&path).to_owned();
        let mut staged = self.on_disk(move || {
            durable::create_dir(&folder)?;
            Staged::with_mode(&folder, readers.mode())
        })?;
        for start in (0..size).step_by(PART as usize) {
            let part = source(PART.min(size - start) as usize)?;
            staged = self.on_disk(move || staged.write_sparse(&part).map(|()| staged))?;
        }
        // The sync takes as long as the file is large, so it has no time limit.
        let placed = self.runtime.spawn_blocking(move || durable::place(staged, &path));
        self.wait(async { placed.await?.map_err(as_fault) })
    }

    /// On another thread, because a mount may hang.
    fn on_disk<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        self.wait(async { self.step(self.runtime.spawn_blocking(work)).await??.map_err(as_fault) })
    }

    /// Whether this is another user's private result or blob, which is as good as absent.
    pub(super) fn is_anothers(&self, name: &str) -> bool {
        let is_cached = name.starts_with("results/") || name.starts_with("blobs/");
        let is_unreadable = |path: &Path| path.is_file() && !durable::is_readable(path);
        is_cached && self.folder.as_ref().is_some_and(|folder| is_unreadable(&folder.join(name)))
    }
}

fn as_fault(error: io::Error) -> io::Error {
    let kind = match error.kind() {
        io::ErrorKind::PermissionDenied => io::ErrorKind::PermissionDenied,
        _ => io::ErrorKind::Other,
    };
    io::Error::new(kind, RemoteFault(error.to_string()))
}
