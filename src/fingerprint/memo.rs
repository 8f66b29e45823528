//! Each task's last success, in brief. It is enough to find a task up to date without opening the
//! cache. A memo proves nothing until its key and its outputs' digest have been compared.

use std::sync::atomic::{AtomicBool, Ordering};

use hashbrown::{DefaultHashBuilder, HashSet};
use indexmap::IndexMap;
use parking_lot::RwLock;

use crate::digest::Digest;

/// The stored form of "no key". No task's key equals it.
const NO_KEY: Digest = Digest::ZERO;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Memo {
    /// The key for which the result holds, if [`Self::has_key`].
    pub key: Digest,
    /// The id of the result in the cache.
    pub entry: Digest,
    /// The digest of the outputs exactly as they were.
    pub outputs: Digest,
    pub output_hash: Digest,
    /// How long the task took.
    pub millis: u32,
    /// The memo is not enough to reuse the result, which has a handoff, masked digests, inherited
    /// files, a workspace's path or the digest of what git tracks.
    pub needs_entry: bool,
    /// The result was not read from the cache, which has no copy of it: it is a line that was found
    /// in a collect file, or comes from the record of a task with `once`.
    pub outside_cache: bool,
    /// The id of the result's observations, which must hold too.
    pub observations: Option<Digest>,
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
            outside_cache: false,
            observations: None,
        }
    }

    /// The same memo, but never up to date for any key. It is kept for a batch that was left
    /// incomplete, and for an item that inherits the outputs of a former item.
    pub fn without_key(self) -> Self {
        Self { key: NO_KEY, ..self }
    }

    /// False for a memo from [`Self::without_key`].
    pub fn has_key(&self) -> bool {
        self.key != NO_KEY
    }
}

/// A hash of a task's name. A collision costs only time, because the key covers the name.
pub(super) type NameHash = u64;

/// FNV-1a, which unlike the hashers of maps is the same in every build.
fn hash_name(name: &str) -> NameHash {
    name.bytes()
        .fold(0xcbf29ce484222325, |hash, byte| (hash ^ u64::from(byte)).wrapping_mul(0x100000001b3))
}

#[derive(Clone, Copy)]
pub(super) struct MemoSlot {
    /// `None` once it has been forgotten, which the index must record too.
    pub memo: Option<Memo>,
    /// The task in the graph file: the task itself, or an item's batch.
    pub declared_task: NameHash,
}

/// A slot as it is kept, in less room for most.
struct KeptSlot {
    key: Digest,
    outputs: Digest,
    output_hash: Digest,
    declared_task: NameHash,
    millis: u32,
    is_forgotten: bool,
    needs_entry: bool,
    outside_cache: bool,
    /// The result's id and the observations', unless the first is the key and there is no second.
    ids: Option<Box<(Digest, Option<Digest>)>>,
}

impl From<MemoSlot> for KeptSlot {
    fn from(MemoSlot { memo, declared_task }: MemoSlot) -> Self {
        let Memo {
            key,
            entry,
            outputs,
            output_hash,
            millis,
            needs_entry,
            outside_cache,
            observations,
        } = memo.unwrap_or(Memo::of_hash(NO_KEY));
        let ids = (entry != key || observations.is_some()).then(|| Box::new((entry, observations)));
        let is_forgotten = memo.is_none();
        Self {
            key,
            outputs,
            output_hash,
            declared_task,
            millis,
            is_forgotten,
            needs_entry,
            outside_cache,
            ids,
        }
    }
}

impl KeptSlot {
    fn memo(&self) -> Option<Memo> {
        let Self { key, outputs, output_hash, millis, needs_entry, outside_cache, .. } = *self;
        let (entry, observations) = self.ids.as_deref().copied().unwrap_or((key, None));
        let memo = Memo {
            key,
            entry,
            outputs,
            output_hash,
            millis,
            needs_entry,
            outside_cache,
            observations,
        };
        (!self.is_forgotten).then_some(memo)
    }

    fn slot(&self) -> MemoSlot {
        MemoSlot { memo: self.memo(), declared_task: self.declared_task }
    }
}

/// In the order in which the tasks ended, which is about that in which the next run asks for them.
type MemoTable = IndexMap<NameHash, KeptSlot, DefaultHashBuilder>;

/// Until one changes, they are read without a lock, which all cores would otherwise take for each task.
#[derive(Default)]
pub struct Memos {
    indexed: MemoTable,
    changed: RwLock<MemoTable>,
    has_changed: AtomicBool,
}

/// The memos of the items that a batch no longer has.
pub struct FormerMemos(Vec<(NameHash, MemoSlot)>);

impl FormerMemos {
    pub fn iter(&self) -> impl Iterator<Item = &Memo> {
        self.0.iter().filter_map(|(_, slot)| slot.memo.as_ref())
    }
}

impl Memos {
    pub fn get(&self, name: &str) -> Option<Memo> {
        let name = hash_name(name);
        if self.has_unsaved()
            && let Some(slot) = self.changed.read().get(&name)
        {
            return slot.memo();
        }
        self.indexed.get(&name)?.memo()
    }

    /// `declared_task` is the name of an item's batch, and for any other task `name` again.
    pub fn set(&self, name: &str, declared_task: &str, memo: Memo) {
        if self.get(name) != Some(memo) {
            let declared_task = hash_name(declared_task);
            self.change(hash_name(name), MemoSlot { memo: Some(memo), declared_task });
        }
    }

    pub(super) fn reserve(&mut self, indexed: usize) {
        self.indexed.reserve(indexed);
    }

    pub(super) fn insert_indexed(&mut self, name: NameHash, slot: MemoSlot) {
        self.indexed.insert(name, slot.into());
    }

    pub(super) fn remove_indexed(&mut self, name: NameHash) {
        self.indexed.swap_remove(&name);
    }

    fn change(&self, name: NameHash, slot: MemoSlot) {
        self.changed.write().insert(name, slot.into());
        self.has_changed.store(true, Ordering::Release);
    }

    pub(super) fn has_unsaved(&self) -> bool {
        self.has_changed.load(Ordering::Acquire)
    }

    /// The slots that the index lacks, among them those of forgotten memos.
    pub(super) fn for_each_unsaved(&self, mut visit: impl FnMut(NameHash, &MemoSlot)) {
        self.changed.read().iter().for_each(|(&name, kept)| visit(name, &kept.slot()));
    }

    /// The slots that have a memo.
    pub(super) fn for_each(&self, mut visit: impl FnMut(NameHash, &MemoSlot)) {
        let changed = self.changed.read();
        let unchanged = self.indexed.iter().filter(|(name, _)| !changed.contains_key(*name));
        for (&name, kept) in unchanged.chain(&*changed).filter(|(_, kept)| !kept.is_forgotten) {
            visit(name, &kept.slot());
        }
    }

    /// The memos of a batch's items that are not among `current`.
    pub fn former_items<'a>(
        &self,
        batch: &str,
        current: impl Iterator<Item = &'a str>,
    ) -> FormerMemos {
        let batch = hash_name(batch);
        let current: HashSet<NameHash> = current.map(hash_name).chain([batch]).collect();
        let mut former = Vec::new();
        self.for_each(|name, slot| {
            if slot.declared_task == batch && !current.contains(&name) {
                former.push((name, *slot));
            }
        });
        FormerMemos(former)
    }

    pub fn forget(&self, former: FormerMemos) {
        for (name, slot) in former.0 {
            self.change(name, MemoSlot { memo: None, ..slot });
        }
    }

    /// The ids of the results that the workspace's outputs come from.
    pub fn entries(&self) -> Vec<Digest> {
        let mut entries = Vec::new();
        self.for_each(|_, slot| entries.extend(slot.memo.map(|memo| memo.entry)));
        entries
    }
}
