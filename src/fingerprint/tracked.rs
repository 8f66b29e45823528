//! One digest of all the files that git tracks. For a task that declares no files, it is the only
//! sign that something it reads may have been edited.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use parking_lot::Mutex;

use super::files::Files;
use super::path_state::PathState;
use super::stamp::Moment;
use crate::digest::{Digest, Hasher};
use crate::durable::if_present;
use crate::graph::{Graph, PathId};

/// A larger file counts by its size and its modification time: no task has asked for it to be read.
const MAX_HASHED_SIZE: u64 = 64 << 20;

#[derive(Default)]
pub struct TrackedFiles {
    latest: Mutex<Latest>,
}

#[derive(Default)]
struct Latest {
    seen_at: Moment,
    digest: Option<Digest>,
}

impl TrackedFiles {
    /// The digest as of `since` or later. `None` if git tracks nothing in the workspace at `root`,
    /// or cannot be asked.
    pub fn digest(
        &self,
        graph: &Graph,
        files: &Files,
        root: &[u8],
        since: Moment,
    ) -> Option<Digest> {
        let mut latest = self.latest.lock();
        if !latest.seen_at.is_fresh_for(since) {
            let digest = match hash_tracked(graph, files, root, since) {
                Ok(digest) => Some(digest),
                Err(error) => {
                    tracing::debug!("{error}");
                    None
                }
            };
            *latest = Latest { seen_at: since.max(Moment::FIRST), digest };
        }
        latest.digest
    }
}

/// Hashes the tracked files of the workspace's checkout and of its submodules.
fn hash_tracked(graph: &Graph, files: &Files, root: &[u8], since: Moment) -> io::Result<Digest> {
    let paths = &graph.paths;
    let workspace = graph.git.folder(Path::new(".")).map_err(io::Error::other)?;
    if workspace.tracked().next().is_none() {
        return Err(io::Error::other("git tracks nothing in the workspace"));
    }
    let mut hasher = Hasher::of("tracked");
    let mut pending = vec![workspace.checkout.clone()];
    while let Some(checkout) = pending.pop() {
        let id_of = |name: &[u8]| {
            let path = checkout.top.join(OsStr::from_bytes(name));
            let inside = path.strip_prefix(OsStr::from_bytes(root)).unwrap_or(&path);
            paths.intern(inside.as_os_str().as_bytes())
        };
        let ids: Vec<PathId> = checkout.tracked.iter().map(|name| id_of(name)).collect();
        files.prefetch(&[], &ids, since);
        for (name, path) in checkout.tracked.iter().zip(ids) {
            hasher.field(name);
            match files.stat(path, since)? {
                PathState::File(file) if file.size() > MAX_HASHED_SIZE => {
                    hasher.field(file.size().to_le_bytes()).field(file.modified().to_le_bytes());
                }
                PathState::Folder => {
                    let inner = graph
                        .git
                        .folder(paths.path(path))
                        .map_err(io::Error::other)?
                        .checkout
                        .clone();
                    let is_submodule = inner.top == checkout.top.join(OsStr::from_bytes(name));
                    if is_submodule {
                        pending.push(inner);
                    }
                }
                _ => {
                    let state = if_present(files.hash(path, since))?.unwrap_or(PathState::Missing);
                    let (kind, digest) = state.identity();
                    hasher.field([kind]).digest(&digest);
                }
            }
        }
    }
    Ok(hasher.finish())
}
