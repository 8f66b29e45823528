//! The observations that this process knows, each once however many results share it, and the lists
//! of them. The index keeps those of the memos in the same form, so that a task is found up to date
//! without opening the cache.

use std::hash::BuildHasher;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use hashbrown::{DefaultHashBuilder, HashMap, HashSet, HashTable};
use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};

use super::encoding::{MAX_LIST_SIZE, decode, encode};
use super::observation::{Coverage, Observation, Observed};
use crate::digest::{Blob, Digest};
use crate::fingerprint::files::SaveScope;
use crate::fingerprint::stamp::{KnownAsOf, Moment};
use crate::graph::{Graph, PathId, Task, TaskId};

/// A position in the table.
type Number = u32;

/// No further list is read once the rows take about this many bytes. Lists may come from anywhere.
const MAX_TABLE_SIZE: usize = 2 << 30;

#[derive(Default)]
pub struct ObservationTable {
    rows: boxcar::Vec<Row>,
    numbers: Mutex<Numbers>,
    /// The rows before this one are from the index, where they have the same numbers.
    saved_rows: AtomicUsize,
    /// Of the rows and the lists that this process has added.
    added_bytes: AtomicUsize,
    lists: RwLock<HashMap<Digest, Arc<List>>>,
    by_id: RwLock<HashMap<Digest, Arc<Loaded>>>,
}

pub(super) struct Row {
    pub observation: Observation,
    pub resolved: OnceLock<Resolved>,
    /// Set only if it is the same for every task.
    pub held: KnownAsOf,
}

/// What an observation's path is in this workspace.
#[derive(Clone, Copy)]
pub(super) struct Resolved {
    pub path: PathId,
    /// The task that is certain to write there.
    pub writer: Option<TaskId>,
    pub may_be_output: bool,
}

/// Finds a row by its observation. A run with nothing to do adds none, and never fills this.
#[derive(Default)]
struct Numbers {
    table: HashTable<Number>,
    hasher: DefaultHashBuilder,
    filled: usize,
}

pub(super) struct List {
    rows: Box<[Number]>,
    is_saved: bool,
    /// The list was found to hold under these rules, as of this moment.
    pub held: Mutex<Option<(Digest, Moment)>>,
}

/// A result's observations, with both lists in the table.
pub struct Loaded {
    pub observed: Observed,
    pub(super) workspace: Arc<List>,
    pub(super) system: Arc<List>,
    is_saved: bool,
}

/// The table's part of one frame of the index. Its rows follow those of the frames before.
#[derive(Default, Serialize, Deserialize)]
struct Saved {
    rows: Vec<Observation>,
    lists: Vec<(Digest, Box<[Number]>)>,
    results: Vec<(Digest, Observed)>,
}

impl ObservationTable {
    /// By [`Observed::id`].
    pub fn get(&self, id: Digest) -> Option<Arc<Loaded>> {
        self.by_id.read().get(&id).cloned()
    }

    /// The same, but only if they say what the task's command read.
    pub fn reads_of(&self, task: &Task, id: Option<Digest>) -> Option<Arc<Loaded>> {
        self.get(id?).filter(|loaded| loaded.observed.has_reads_of(task))
    }

    /// Adds a result's observations. `read` is asked for each list that the table lacks, and returns
    /// the blob's verified content. The error says why they cannot be had.
    pub fn load(
        &self,
        observed: Observed,
        mut read: impl FnMut(Blob) -> Option<Vec<u8>>,
    ) -> Result<Arc<Loaded>, &'static str> {
        let id = observed.id();
        if let Some(loaded) = self.get(id) {
            return Ok(loaded);
        }
        let mut list = |blob: Blob| {
            if let Some(list) = self.lists.read().get(&blob.digest) {
                return Ok(list.clone());
            }
            if blob.size > MAX_LIST_SIZE
                || self.added_bytes.load(Ordering::Relaxed) > MAX_TABLE_SIZE
            {
                return Err("its list of observations is too large");
            }
            let bytes = read(blob).ok_or("its list of observations is missing or damaged")?;
            Ok(self.insert_list(blob.digest, decode(&bytes)?))
        };
        let (workspace, system) = (list(observed.workspace)?, list(observed.system)?);
        let loaded = Loaded { observed, workspace, system, is_saved: false };
        Ok(self.by_id.write().entry(id).or_insert(Arc::new(loaded)).clone())
    }

    /// Adds what a command has just been seen to read. Those that `is_systems` takes go into the list that many
    /// results share.
    pub fn add(
        &self,
        observations: Vec<Observation>,
        is_systems: impl Fn(&Observation) -> bool,
        coverage: Coverage,
        rules: Digest,
    ) -> Result<Arc<Loaded>, &'static str> {
        let (system, own): (Vec<_>, Vec<_>) = observations.into_iter().partition(is_systems);
        let (workspace, system) = (self.add_list(own)?, self.add_list(system)?);
        self.load(Observed { coverage, rules, workspace, system }, |_| None)
    }

    /// Adds a new list, and returns its name as a blob.
    fn add_list(&self, mut list: Vec<Observation>) -> Result<Blob, &'static str> {
        list.sort_unstable();
        list.dedup();
        let blob = Blob::of(&encode(&list)?);
        if !self.lists.read().contains_key(&blob.digest) {
            self.insert_list(blob.digest, list);
        }
        Ok(blob)
    }

    /// The content of the blobs in [`Observed::lists`].
    pub fn encoded(&self, loaded: &Loaded) -> Result<[Vec<u8>; 2], &'static str> {
        let encoded = |list| encode(self.rows(list).map(|row| &row.observation));
        Ok([encoded(&loaded.workspace)?, encoded(&loaded.system)?])
    }

    /// The path and the digest of each source file among a result's observations.
    pub fn sources<'a>(
        &'a self,
        graph: &'a Graph,
        loaded: &'a Loaded,
    ) -> impl Iterator<Item = (&'a [u8], Digest)> {
        self.in_workspace(loaded).filter_map(|it| Some((&it.path[..], it.source(graph)?)))
    }

    pub fn in_workspace<'a>(&'a self, loaded: &'a Loaded) -> impl Iterator<Item = &'a Observation> {
        self.rows(&loaded.workspace).map(|row| &row.observation)
    }

    pub(super) fn rows<'a>(&'a self, list: &'a List) -> impl Iterator<Item = &'a Row> {
        list.rows.iter().map(|&number| &self.rows[number as usize])
    }

    fn insert_list(&self, digest: Digest, observations: Vec<Observation>) -> Arc<List> {
        let Numbers { table, hasher, filled } = &mut *self.numbers.lock();
        let observation_at = |number: &Number| &self.rows[*number as usize].observation;
        let hash = |number: &Number| hasher.hash_one(observation_at(number));
        for number in *filled as Number..self.rows.count() as Number {
            table.insert_unique(hash(&number), number, hash);
        }
        self.added_bytes.fetch_add(size_of::<Number>() * observations.len(), Ordering::Relaxed);
        let push = |observation: Observation| {
            self.added_bytes.fetch_add(observation.size_in_memory(), Ordering::Relaxed);
            self.push(observation)
        };
        let number_of = |observation: Observation| {
            let is_same = |number: &Number| *observation_at(number) == observation;
            let entry = table.entry(hasher.hash_one(&observation), is_same, hash);
            *entry.or_insert_with(|| push(observation)).get()
        };
        let rows = observations.into_iter().map(number_of).collect();
        *filled = self.rows.count();
        let list = Arc::new(List { rows, is_saved: false, held: Mutex::default() });
        self.lists.write().entry(digest).or_insert(list).clone()
    }

    fn push(&self, observation: Observation) -> Number {
        self.rows.push(Row { observation, resolved: OnceLock::new(), held: KnownAsOf::default() })
            as Number
    }

    /// Takes in a frame's part, before anything else has been added. `None` if it is malformed.
    pub(in crate::fingerprint) fn load_saved(&self, bytes: &[u8]) -> Option<()> {
        let saved: Saved = postcard::from_bytes(bytes).ok()?;
        for observation in saved.rows {
            self.push(observation);
        }
        let count = self.rows.count();
        self.saved_rows.store(count, Ordering::Relaxed);
        let mut lists = self.lists.write();
        lists.reserve(saved.lists.len());
        for (digest, rows) in saved.lists {
            rows.iter().all(|&number| (number as usize) < count).then_some(())?;
            lists.insert(digest, Arc::new(List { rows, is_saved: true, held: Mutex::default() }));
        }
        let mut by_id = self.by_id.write();
        by_id.reserve(saved.results.len());
        for (id, observed) in saved.results {
            let workspace = lists.get(&observed.workspace.digest)?.clone();
            let system = lists.get(&observed.system.digest)?.clone();
            by_id.insert(id, Arc::new(Loaded { observed, workspace, system, is_saved: true }));
        }
        Some(())
    }

    /// A frame's part with the observations that have these ids. `None` if that would be empty.
    pub(in crate::fingerprint) fn save(
        &self,
        ids: impl Iterator<Item = Digest>,
        scope: SaveScope,
    ) -> Option<Vec<u8>> {
        let is_all = scope == SaveScope::All;
        let kept_rows = if is_all { 0 } else { self.saved_rows.load(Ordering::Relaxed) };
        let mut saved = Saved::default();
        let mut new_numbers = HashMap::new();
        let mut written = HashSet::new();
        for id in ids {
            let Some(loaded) = self.get(id).filter(|it| is_all || !it.is_saved) else { continue };
            for (blob, list) in
                loaded.observed.lists().iter().zip([&loaded.workspace, &loaded.system])
            {
                if (list.is_saved && !is_all) || !written.insert(blob.digest) {
                    continue;
                }
                let mut renumber = |number: Number| {
                    if (number as usize) < kept_rows {
                        return number;
                    }
                    *new_numbers.entry(number).or_insert_with(|| {
                        saved.rows.push(self.rows[number as usize].observation.clone());
                        (kept_rows + saved.rows.len() - 1) as Number
                    })
                };
                let rows = list.rows.iter().map(|&number| renumber(number)).collect();
                saved.lists.push((blob.digest, rows));
            }
            if written.insert(id) {
                saved.results.push((id, loaded.observed));
            }
        }
        if saved.results.is_empty() { None } else { postcard::to_stdvec(&saved).ok() }
    }
}
