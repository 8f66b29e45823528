//! Replays the mirrors of a run key's earlier runs into the workspace, where they are then runs like
//! any other. Each `run.json` is written last, so an import that is killed is done again.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::{Path, PathBuf};

use super::claiming::{Claimant, Claimed};
use super::key_store::KeyStore;
use super::mirror::Mirror;
use super::segment::{Change, Segment, SegmentKind};
use crate::cache::{Cache, StoredEntry};
use crate::digest::Digest;
use crate::durable::{self, Commit, Staged};
use crate::remote::error::RemoteError;
use crate::remote::parallel::parallel_map;
use crate::runs::{Record, RecordError, Run, RunId, Workspace};

/// How many segments are held in memory, and applied in one commit.
const SEGMENTS_PER_COMMIT: usize = 32;

pub struct Imported {
    /// Oldest first.
    pub runs: Vec<Run>,
    pub warnings: Vec<String>,
}

pub struct Importer<'a> {
    key_store: &'a KeyStore,
    /// This run's own mirror, which is told of the results that need not be sent again.
    mirror: &'a Mirror,
    workspace: &'a Workspace,
    cache: &'a Cache,
    /// The content of each run's `run.json`, held back until all else is written.
    run_records: BTreeMap<PathBuf, Vec<u8>>,
    /// The markers that cannot be written, because a run outside the key has left its own.
    conflicts: BTreeSet<String>,
    warnings: Vec<String>,
}

/// The net effect of consecutive segments.
#[derive(Default)]
struct Changes {
    /// By path in `.weaver/`; `None` for a file that is removed.
    files: BTreeMap<String, Option<Vec<u8>>>,
    results: BTreeMap<Digest, StoredEntry>,
}

impl<'a> Importer<'a> {
    pub fn new(
        key_store: &'a KeyStore,
        mirror: &'a Mirror,
        workspace: &'a Workspace,
        cache: &'a Cache,
    ) -> Self {
        Self {
            key_store,
            mirror,
            workspace,
            cache,
            run_records: BTreeMap::new(),
            conflicts: BTreeSet::new(),
            warnings: Vec::new(),
        }
    }

    /// Imports the runs that claimed a number below `number`.
    pub fn import_before(mut self, number: u32) -> Result<Imported, RemoteError> {
        for run in self.missing_runs(number)? {
            self.cache.prepare()?;
            self.replay(&run)?;
        }
        if let Some(name) = self.conflicts.first() {
            let message = format!(
                "the run key has its own .weaver/{name}, and a run outside the key has left one here; finish that run, or use a fresh workspace"
            );
            return Err(io::Error::new(io::ErrorKind::AlreadyExists, message).into());
        }
        let mut runs = Vec::new();
        for (path, bytes) in self.run_records {
            let cache_dir = self.workspace.recorded_cache_dir(self.cache);
            let run = Run { cache_dir, ..Run::decode(&path, &bytes)? };
            durable::write(&path, &run.encode())?;
            runs.push(run);
        }
        Ok(Imported { runs, warnings: self.warnings })
    }

    /// The key's runs since the latest that the workspace has, oldest first. That one has imported
    /// the runs before it, or was imported with them.
    fn missing_runs(&self, below: u32) -> Result<Vec<Claimed>, RemoteError> {
        let mut missing = Vec::new();
        for number in (0..below).rev() {
            let claim = self.key_store.read(&self.key_store.claim_name(number))?;
            let Some(Claimant { run_id, .. }) = claim else { continue };
            if self.local_run(run_id).is_some_and(|run| run.has_loaded_graph()) {
                break;
            }
            missing.push(Claimed { number, run_id });
        }
        missing.reverse();
        Ok(missing)
    }

    /// The workspace's record of a run, if it has one that can be read.
    fn local_run(&self, run_id: RunId) -> Option<Run> {
        Run::read(&self.workspace.run(run_id).record()).ok()?
    }

    /// Applies one run's mirror.
    fn replay(&mut self, run: &Claimed) -> Result<(), RemoteError> {
        let _lease = self.cache.lease()?;
        let folder = self.key_store.mirror_folder(run.number);
        let names = self.key_store.store.list(&folder)?;
        let names: Vec<String> = names.iter().map(|name| format!("{folder}/{name}")).collect();
        let mut ledger = Staged::create(&self.workspace.tmp())?;
        for names in names.chunks(SEGMENTS_PER_COMMIT) {
            let Changes { files, results } = self.read_segments(names, &mut ledger)?;
            self.cache.admit(Vec::new(), &results.into_values().collect::<Vec<_>>())?;
            self.write_files(files)?;
        }
        let dir = self.workspace.run(run.run_id);
        if dir.path().is_dir() {
            durable::place(ledger, &dir.ledger())?;
        }
        Ok(())
    }

    /// Downloads segments, appends their events to `ledger`, and returns their other changes.
    fn read_segments(
        &mut self,
        names: &[String],
        ledger: &mut Staged,
    ) -> Result<Changes, RemoteError> {
        let key_store = self.key_store;
        let mut changes = Changes::default();
        for (name, bytes) in
            names.iter().zip(parallel_map(names, |name| key_store.store.get(name))?)
        {
            let segment = match Segment::decode(&key_store.url_of(name), &bytes.unwrap_or_default())
            {
                Ok(segment) => segment,
                Err(error @ RecordError::Damaged { .. })
                    if SegmentKind::of(name) == SegmentKind::Results =>
                {
                    self.warnings.push(format!("{error}; the results in it are lost"));
                    continue;
                }
                Err(error) => return Err(error.into()),
            };
            for (change, content) in segment.changes() {
                match change {
                    Change::Write(path) => {
                        changes.files.insert(path.clone(), Some(content.to_vec()));
                    }
                    Change::Remove(path) => {
                        changes.files.insert(path.clone(), None);
                    }
                    Change::Events => ledger.write(content)?,
                    Change::Result(id) => {
                        self.mirror.note_imported_result(content);
                        if let Ok(stored) = StoredEntry::decode(*id, content.to_vec()) {
                            changes.results.insert(*id, stored);
                        }
                    }
                }
            }
        }
        Ok(changes)
    }

    fn write_files(&mut self, files: BTreeMap<String, Option<Vec<u8>>>) -> io::Result<()> {
        let mut commit = Commit::default();
        for (name, content) in files {
            let path = self.workspace.dir().join(&name);
            durable::create_dir(path.parent().unwrap_or(Path::new(".")))?;
            if self.is_foreign_marker(&path, &name) {
                // There is no conflict if the key's own marker is removed again later.
                if content.is_some() {
                    self.conflicts.insert(name);
                } else {
                    self.conflicts.remove(&name);
                }
                continue;
            }
            match content {
                Some(content) if is_run_record(&name) => {
                    self.run_records.insert(path, content);
                }
                Some(content) => commit.put(&path, &content)?,
                None => commit.remove(path),
            }
        }
        commit.finish()
    }

    /// Whether the workspace has a marker at `path`, such as a start record or a job's record, from
    /// a run outside the key. Such a run has its `run.json`, which those being imported lack as yet.
    fn is_foreign_marker(&self, path: &Path, name: &str) -> bool {
        #[derive(serde::Deserialize)]
        struct Marker {
            run_id: RunId,
        }
        // A success under `once` counts whichever run recorded it.
        if !name.starts_with("markers/") || name.starts_with("markers/once/") {
            return false;
        }
        let Ok(bytes) = std::fs::read(path) else { return false };
        let Ok(Marker { run_id }) = serde_json::from_slice(&bytes) else { return false };
        self.local_run(run_id).is_some_and(|run| run.run_key.as_ref() != Some(&self.key_store.key))
    }
}

/// Whether `name` is `runs/<id>/run.json`.
fn is_run_record(name: &str) -> bool {
    name.starts_with("runs/") && name.ends_with("/run.json") && name.matches('/').count() == 2
}
