//! Replays the journals of a key's earlier runs into the workspace, after which they are runs like
//! any other there. A run's own record is written last, so an import that is killed is done again.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use super::Claim;
use super::claiming::Claimant;
use super::piece::{Change, Kind, Piece};
use crate::cache::{Cache, Stored};
use crate::digest::Digest;
use crate::durable::{self, Commit, Staged};
use crate::remote::store::at_once;
use crate::runs::{Record, RecordError, Run, RunId};

const PIECES_AT_ONCE: usize = 32;

#[derive(Default)]
pub struct Imported {
    /// Oldest first.
    pub runs: Vec<Run>,
    pub warnings: Vec<String>,
}

impl Claim {
    pub fn import(&self, cache: &Cache) -> Result<Imported, RecordError> {
        self.replay_all(cache).map_err(|error| match error {
            RecordError::Io(error) => self.seat.place.blame(error).into(),
            error => error,
        })
    }

    fn replay_all(&self, cache: &Cache) -> Result<Imported, RecordError> {
        let place = &self.seat.place;
        // A run that is here already has imported those before it, or was imported with them.
        let mut unknown = Vec::new();
        for number in (0..self.seat.number).rev() {
            let Some(Claimant { run_id, .. }) = place.read(&place.claim(number))? else { continue };
            if matches!(Run::read(&self.workspace.run(run_id).record()), Ok(Some(run)) if run.counts())
            {
                break;
            }
            unknown.push((number, run_id));
        }
        let (mut imported, mut runs, mut contested) =
            (Imported::default(), BTreeMap::new(), BTreeSet::new());
        for (number, run) in unknown.into_iter().rev() {
            cache.prepare()?;
            self.replay(cache, (number, run), (&mut runs, &mut contested), &mut imported.warnings)?;
        }
        if let Some(name) = contested.first() {
            let message = format!(
                "the run key has its own .weaver/{name}, and a run outside the key has left one here; finish that run, or use a fresh workspace"
            );
            return Err(std::io::Error::new(std::io::ErrorKind::AlreadyExists, message).into());
        }
        for (path, bytes) in runs {
            let run =
                Run { cache_dir: self.workspace.name_of(cache), ..Run::decode(&path, &bytes)? };
            durable::write(&path, &run.encode())?;
            imported.runs.push(run);
        }
        Ok(imported)
    }

    /// Whether this is a start record or a job's that a run outside the key has left here. Such a run
    /// has its record, which the runs that are being imported do not have yet.
    fn is_anothers(&self, path: &Path, name: &str) -> bool {
        #[derive(serde::Deserialize)]
        struct Marker {
            run_id: RunId,
        }
        // A success under `once` is one wherever it was recorded.
        let can_clash = name.starts_with("markers/") && !name.starts_with("markers/once/");
        let marker = can_clash.then(|| std::fs::read(path).ok()).flatten();
        let marker = marker.and_then(|bytes| serde_json::from_slice::<Marker>(&bytes).ok());
        let run = marker.and_then(|it| Run::read(&self.workspace.run(it.run_id).record()).ok()?);
        run.is_some_and(|run| run.run_key.as_ref() != Some(&self.seat.place.key))
    }

    /// The runs' own records are left in `runs`, and the markers that cannot be written in `contested`.
    fn replay(
        &self,
        cache: &Cache,
        (number, run): (u32, RunId),
        (runs, contested): (&mut BTreeMap<PathBuf, Vec<u8>>, &mut BTreeSet<String>),
        warnings: &mut Vec<String>,
    ) -> Result<(), RecordError> {
        let (place, _lease) = (&self.seat.place, cache.lease()?);
        let folder = place.journal(number);
        let names: Vec<String> =
            place.store.list(&folder)?.iter().map(|name| format!("{folder}/{name}")).collect();
        let mut ledger = Staged::create(&self.workspace.tmp())?;
        for names in names.chunks(PIECES_AT_ONCE) {
            let (mut files, mut results) = (BTreeMap::new(), BTreeMap::new());
            for (name, bytes) in names.iter().zip(at_once(names, |name| place.store.get(name))?) {
                let url = format!("{}/{name}", place.address);
                let piece = match Piece::decode(&url, &bytes.unwrap_or_default()) {
                    Err(error @ RecordError::Damaged { .. }) if Kind::of(name) == Kind::Results => {
                        warnings.push(format!("{error}; the results in it are lost"));
                        continue;
                    }
                    piece => piece?,
                };
                for (change, content) in piece.changes() {
                    match change {
                        Change::Write(path) => {
                            _ = files.insert(path.clone(), Some(content.to_vec()))
                        }
                        Change::Remove(path) => _ = files.insert(path.clone(), None),
                        Change::Events => ledger.write(content)?,
                        Change::Result(id) => {
                            self.held.lock().insert(Digest::of(content));
                            results
                                .extend(Stored::decode(*id, content.to_vec()).map(|it| (*id, it)));
                        }
                    }
                }
            }
            cache.admit(Vec::new(), &results.into_values().collect::<Vec<_>>())?;
            let mut commit = Commit::default();
            for (name, content) in files {
                let path = self.workspace.dir().join(&name);
                durable::create_dir(path.parent().unwrap_or(Path::new(".")))?;
                let is_run = name.matches('/').count() == 2 && name.starts_with("runs/");
                match content {
                    Some(_) if self.is_anothers(&path, &name) => _ = contested.insert(name),
                    None if self.is_anothers(&path, &name) => _ = contested.remove(&name),
                    Some(content) if is_run && name.ends_with("/run.json") => {
                        _ = runs.insert(path, content)
                    }
                    Some(content) => commit.put(&path, &content)?,
                    None => commit.remove(path),
                }
            }
            commit.finish()?;
        }
        let dir = self.workspace.run(run);
        Ok(if dir.path().is_dir() { durable::place(ledger, &dir.ledger()) } else { Ok(()) }?)
    }
}
