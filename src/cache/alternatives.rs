//! The observed results of one key. Each is filed under an id of its own, so a small file in
//! `observed/`, named by the key, lists them. A line that is lost costs only a cache miss.

use std::io;
use std::path::{Path, PathBuf};

use crate::digest::{Digest, Hasher};
use crate::durable::{self, Commit};

/// How many observed results of one key are found, in the local cache and on a remote.
pub const MAX_ALTERNATIVES: usize = 16;

/// The id of a result that would be filed under `base` if it had no observations.
pub fn id_with_observations(base: Digest, observations: Option<Digest>) -> Digest {
    observations.map_or(base, |id| Hasher::of("observed").digest(&base).digest(&id).finish())
}

pub struct Alternatives {
    folder: PathBuf,
}

impl Alternatives {
    pub(super) fn new(cache: &Path) -> Self {
        Self { folder: cache.join("observed") }
    }

    pub(super) fn folder(&self) -> &Path {
        &self.folder
    }

    pub(super) fn path(&self, key: Digest) -> PathBuf {
        self.folder.join(key.to_string())
    }

    /// Their ids, newest first. The cache may have lost some of them.
    pub fn of(&self, key: Digest) -> Vec<Digest> {
        let bytes = std::fs::read(self.path(key)).unwrap_or_default();
        let lines = bytes.split(|&byte| byte == b'\n');
        let ids = lines.filter_map(|line| str::from_utf8(line).ok()?.parse().ok());
        ids.take(MAX_ALTERNATIVES).collect()
    }

    /// Puts an id first. If that makes too many, the one that was used longest ago leaves the list.
    /// Returns whether the list is new.
    pub(super) fn add<T: Ord>(
        &self,
        commit: &mut Commit,
        key: Digest,
        id: Digest,
        last_used: impl Fn(Digest) -> T,
    ) -> io::Result<bool> {
        let mut ids = self.of(key);
        let is_new = ids.is_empty();
        if ids.first() == Some(&id) {
            return Ok(false);
        }
        ids.retain(|&other| other != id);
        if ids.len() == MAX_ALTERNATIVES
            && let Some(oldest) = (0..ids.len()).rev().min_by_key(|&at| last_used(ids[at]))
        {
            ids.remove(oldest);
        }
        if is_new && !self.folder.is_dir() {
            durable::create_dir(&self.folder)?;
        }
        let text: String = [id].iter().chain(&ids).map(|id| format!("{id}\n")).collect();
        commit.put(&self.path(key), text.as_bytes())?;
        Ok(is_new)
    }
}
