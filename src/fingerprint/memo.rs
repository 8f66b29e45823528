//! Each task's last success, in brief. It is enough to find a task up to date without opening the
//! cache. A memo proves nothing until its key and its outputs' digest have been compared.

use hashbrown::HashMap;
use parking_lot::RwLock;

use crate::digest::Digest;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Memo {
    pub key: Digest,
    /// The cache entry.
    pub entry: Digest,
    /// The digest of the outputs exactly as they were.
    pub outputs: Digest,
    pub output_hash: Digest,
    pub millis: u32,
    /// It does not tell all: the result has a handoff, masked digests, inherited files, a workspace's
    /// path or the digest of what git tracks.
    pub needs_entry: bool,
    /// The cache has no copy of the result: it is a line that was found in a collect file, or what
    /// the record of a task with `once` tells.
    pub adopted: bool,
}

impl Memo {
    /// For a task that has no result of its own, and only passes a hash on.
    pub fn of_hash(hash: Digest) -> Self {
        Self {
            key: hash,
            entry: hash,
            outputs: hash,
            output_hash: hash,
            millis: 0,
            needs_entry: false,
            adopted: false,
        }
    }
}

/// A hash of a task's name. A collision costs only time, because the key covers the name.
pub(super) type NameHash = u64;

#[derive(Clone, Copy)]
pub(super) struct Kept {
    /// `None` once it has been forgotten.
    pub memo: Option<Memo>,
    /// The task itself, or an item's batch.
    pub family: NameHash,
    pub saved: bool,
}

#[derive(Default)]
pub struct Memos(pub(super) RwLock<HashMap<NameHash, Kept>>);

pub struct Former(Vec<(NameHash, Memo)>);

impl Former {
    pub fn iter(&self) -> impl Iterator<Item = &Memo> {
        self.0.iter().map(|(_, memo)| memo)
    }
}

/// FNV-1a, which unlike the hashers of maps is the same in every build.
fn hash(name: &str) -> NameHash {
    name.bytes()
        .fold(0xcbf29ce484222325, |hash, byte| (hash ^ u64::from(byte)).wrapping_mul(0x100000001b3))
}

impl Memos {
    pub fn get(&self, name: &str) -> Option<Memo> {
        self.0.read().get(&hash(name))?.memo
    }

    pub fn set(&self, name: &str, family: &str, memo: Memo) {
        if self.get(name) != Some(memo) {
            self.0
                .write()
                .insert(hash(name), Kept { memo: Some(memo), family: hash(family), saved: false });
        }
    }

    pub(super) fn has_news(&self) -> bool {
        self.0.read().values().any(|kept| !kept.saved)
    }

    /// The memos of a batch's items that are not among `current`.
    pub fn former_items<'a>(&self, batch: &str, current: impl Iterator<Item = &'a str>) -> Former {
        let family = hash(batch);
        let current: hashbrown::HashSet<NameHash> = current.map(hash).chain([family]).collect();
        let memos = self.0.read();
        let former =
            memos.iter().filter(|(name, kept)| kept.family == family && !current.contains(*name));
        Former(former.filter_map(|(&name, kept)| Some((name, kept.memo?))).collect())
    }

    pub fn forget(&self, former: Former) {
        let mut memos = self.0.write();
        for (name, _) in former.0 {
            memos.entry(name).and_modify(|kept| (kept.memo, kept.saved) = (None, false));
        }
    }

    /// The cache entries that the workspace's outputs come from.
    pub fn entries(&self) -> Vec<Digest> {
        self.0.read().values().filter_map(|kept| Some(kept.memo?.entry)).collect()
    }
}
