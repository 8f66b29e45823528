//! A checkpoint: the durable proof that a task finished. A resume reads those of its whole lineage,
//! so a resume that is itself killed early loses nothing.

use std::io;

use hashbrown::HashMap;
use jiff::Timestamp;
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::{FileStem, Record, RecordError, RunDir, RunId, Version, Workspace};
use crate::cache::Cache;
use crate::digest::{Digest, Hasher};
use crate::durable;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Checkpoint {
    pub schema_version: Version,
    pub node_id: String,
    pub timestamp: Timestamp,
    /// The task's key; then, if its cache entry is filed under another id, that id.
    pub cache_keys: Vec<Digest>,
    pub output_hash: Digest,
    /// `false` if an input changed while the task ran.
    pub valid: bool,
    /// The run that executed or restored the task. A run that reuses it keeps this as it is.
    pub run_id: RunId,
    /// It sums up a batch, whose results are those of its items.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub batch: bool,
    /// The task was invalidated, or the run was a clean one: any earlier result is unwanted.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub forced: bool,
    pub checksum: String,
}

impl Record for Checkpoint {
    fn flaw(&self) -> Option<&'static str> {
        (self.cache_keys.is_empty() || self.checksum != self.compute_checksum())
            .then_some("its checksum is wrong")
    }
}

impl Checkpoint {
    pub fn sealed(self) -> Self {
        Self { checksum: self.compute_checksum(), ..self }
    }

    fn compute_checksum(&self) -> String {
        Hasher::of("checkpoint")
            .field(&self.node_id)
            .field(self.timestamp.as_nanosecond().to_le_bytes())
            .list(self.cache_keys.iter().map(|key| key.0))
            .digest(&self.output_hash)
            .field(self.run_id.0.to_bytes())
            .field([u8::from(self.valid), u8::from(self.batch), u8::from(self.forced)])
            .finish()
            .short()
    }

    pub fn key(&self) -> Option<Digest> {
        self.cache_keys.first().copied()
    }

    /// The cache entry that holds its result.
    pub fn entry(&self) -> Option<Digest> {
        self.cache_keys.last().copied().filter(|_| self.valid && !self.batch)
    }
}

/// A task's newest checkpoint in a lineage.
#[derive(Clone, Debug)]
pub struct Kept {
    /// The run in whose folder it lies.
    pub run: RunId,
    /// `None` if the file is damaged.
    pub checkpoint: Option<Checkpoint>,
    /// Why its result is gone, if it is.
    pub lost: Option<String>,
}

impl Kept {
    /// The run that executed or restored the task.
    pub fn made_in(&self) -> RunId {
        self.checkpoint.as_ref().map_or(self.run, |checkpoint| checkpoint.run_id)
    }
}

#[derive(Default)]
pub struct Checkpoints(HashMap<FileStem, Kept>);

impl RunDir {
    /// The stems of the checkpoint files.
    pub fn checkpointed(&self) -> io::Result<Vec<FileStem>> {
        let entries = durable::list(&self.checkpoints())?;
        Ok(entries.iter().filter_map(|entry| FileStem::of_record(&entry.file_name())).collect())
    }
}

impl Checkpoints {
    /// `runs` is newest first.
    pub fn read(workspace: &Workspace, runs: &[RunId]) -> Result<Self, RecordError> {
        let mut all = HashMap::new();
        for &run in runs {
            let dir = workspace.run(run);
            let mut stems = dir.checkpointed()?;
            stems.retain(|stem| !all.contains_key(stem));
            let read = |stem: FileStem| {
                let (checkpoint, lost) = match Checkpoint::read(&dir.checkpoint(&stem)) {
                    Ok(checkpoint) => (checkpoint, None),
                    Err(error @ RecordError::Damaged { .. }) => (None, Some(error.to_string())),
                    Err(error) => return Err(error),
                };
                Ok((stem, Kept { run, checkpoint, lost }))
            };
            all.extend(
                stems.into_par_iter().with_min_len(64).map(read).collect::<Result<Vec<_>, _>>()?,
            );
        }
        Ok(Self(all))
    }

    /// Where a later run of another lineage has executed a task on request, its result takes the
    /// place of this lineage's. `others` is newest first.
    pub fn yield_to(
        &mut self,
        workspace: &Workspace,
        others: impl Iterator<Item = RunId>,
    ) -> io::Result<()> {
        for run in others {
            let dir = workspace.run(run);
            for stem in dir.checkpointed()? {
                let Some(kept) = self.0.get_mut(&stem).filter(|kept| kept.made_in() < run) else {
                    continue;
                };
                let Ok(Some(other)) = Checkpoint::read(&dir.checkpoint(&stem)) else { continue };
                if other.forced && other.run_id > kept.made_in() {
                    *kept = Kept { run, checkpoint: Some(other), lost: None };
                }
            }
        }
        Ok(())
    }

    /// Reads every checkpoint's result, and notes those that cannot be restored.
    pub fn verify(&mut self, cache: &Cache) {
        Self::verify_each(self.0.values_mut().collect(), cache);
    }

    /// The same once more, for those that could not.
    pub fn verify_lost(&mut self, cache: &Cache) {
        Self::verify_each(self.0.values_mut().filter(|kept| kept.lost.is_some()).collect(), cache);
    }

    fn verify_each(all: Vec<&mut Kept>, cache: &Cache) {
        all.into_par_iter().for_each(|kept| {
            if let Some(entry) = kept.checkpoint.as_ref().and_then(Checkpoint::entry) {
                kept.lost = cache.verify(entry).err();
            }
        });
    }

    /// Those that are damaged stay.
    pub fn retain(&mut self, is_wanted: impl Fn(&Checkpoint) -> bool) {
        self.0.retain(|_, kept| kept.checkpoint.as_ref().is_none_or(&is_wanted));
    }

    pub fn get(&self, task: &str) -> Option<&Kept> {
        if self.0.is_empty() { None } else { self.0.get(&FileStem::of(task)) }
    }

    pub fn iter(&self) -> impl Iterator<Item = (&FileStem, &Kept)> {
        self.0.iter()
    }

    /// The tasks whose results are gone, by name, each with the cause.
    pub fn lost(&self) -> Vec<(String, &str)> {
        let name = |stem: &FileStem, kept: &Kept| {
            kept.checkpoint.as_ref().map_or(stem.to_string(), |c| c.node_id.clone())
        };
        let mut lost: Vec<_> = self
            .iter()
            .filter_map(|(stem, kept)| Some((name(stem, kept), kept.lost.as_deref()?)))
            .collect();
        lost.sort();
        lost
    }
}
