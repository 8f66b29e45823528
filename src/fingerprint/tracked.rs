//! One digest of all the files that git tracks. For a task that declares no files, it is the only
//! sign that something it reads may have been edited.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use parking_lot::Mutex;

use super::{Found, Inputs, Moment};
use crate::digest::{Digest, Hasher};
use crate::graph::PathId;

/// A larger file counts by its size and its modification time: no task has asked for it to be read.
const LARGEST_READ: u64 = 64 << 20;

/// The latest, and when it was taken.
#[derive(Default)]
pub struct Tracked(Mutex<(Moment, Option<Digest>)>);

impl Inputs<'_> {
    /// As of `since` or later. `None` if git tracks nothing in the workspace, or cannot be asked.
    pub fn tracked_files(&self, since: Moment) -> Option<Digest> {
        let mut latest = self.tracked.0.lock();
        if !latest.0.serves(since) {
            let seen = since.max(Moment::FIRST);
            *latest = (
                seen,
                self.digest_of_tracked(since).inspect_err(|error| tracing::debug!("{error}")).ok(),
            );
        }
        latest.1
    }

    fn digest_of_tracked(&self, since: Moment) -> io::Result<Digest> {
        let (git, paths) = (&self.graph.git, &self.graph.paths);
        let workspace = git.folder(Path::new(".")).map_err(io::Error::other)?;
        if workspace.tracked().next().is_none() {
            return Err(io::Error::other("git tracks nothing in the workspace"));
        }
        let (mut hasher, mut pending) = (Hasher::of("tracked"), vec![workspace.checkout]);
        while let Some(checkout) = pending.pop() {
            let id_of = |name: &[u8]| {
                let path = checkout.top.join(OsStr::from_bytes(name));
                let inside = path.strip_prefix(OsStr::from_bytes(&self.root)).unwrap_or(&path);
                paths.intern(inside.as_os_str().as_bytes())
            };
            let ids: Vec<PathId> = checkout.tracked.iter().map(|name| id_of(name)).collect();
            self.files.prefetch(&[], &ids, since);
            for (name, path) in checkout.tracked.iter().zip(ids) {
                hasher.field(name);
                match self.files.glance(path, since)? {
                    Found::File(file) if file.size() > LARGEST_READ => {
                        hasher
                            .field(file.size().to_le_bytes())
                            .field(file.modified().to_le_bytes());
                    }
                    Found::Folder => {
                        let inner =
                            git.folder(paths.path(path)).map_err(io::Error::other)?.checkout;
                        let is_submodule = inner.top == checkout.top.join(OsStr::from_bytes(name));
                        pending.extend(is_submodule.then_some(inner));
                    }
                    _ => {
                        let found = crate::durable::if_present(self.files.look(path, since))?;
                        let (kind, digest) = found.unwrap_or(Found::Missing).identity();
                        hasher.field([kind]).digest(&digest);
                    }
                }
            }
        }
        Ok(hasher.finish())
    }
}
