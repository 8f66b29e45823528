//! A checkpoint: the durable proof that a task finished. A resume reads those of its whole lineage,
//! so a resume that is itself killed early loses nothing.

use std::io;

use hashbrown::HashMap;
use jiff::Timestamp;
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::file_stem::FileStem;
use super::id::RunId;
use super::record::{Record, RecordError, Version};
use super::workspace::Workspace;
use crate::cache::Cache;
use crate::digest::{Digest, Hasher};

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Checkpoint {
    pub schema_version: Version,
    pub node_id: String,
    pub timestamp: Timestamp,
    /// The task's key; then, if its result is stored under another id, that id.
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
    fn validation_error(&self) -> Option<&'static str> {
        (self.cache_keys.is_empty() || self.checksum != self.compute_checksum())
            .then_some("its checksum is wrong")
    }
}

impl Checkpoint {
    pub fn with_checksum(self) -> Self {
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

    /// The id of its result in the cache. A batch has none, nor has a task whose input changed.
    pub fn entry(&self) -> Option<Digest> {
        if self.valid && !self.batch { self.cache_keys.last().copied() } else { None }
    }
}

/// A task's newest checkpoint in a lineage.
#[derive(Clone, Debug)]
pub struct LastCheckpoint {
    /// The run in whose folder it lies.
    pub run: RunId,
    pub state: CheckpointState,
}

#[derive(Clone, Debug)]
pub enum CheckpointState {
    Intact(Checkpoint),
    /// The cache cannot restore the result that it names.
    ResultLost {
        checkpoint: Checkpoint,
        cause: String,
    },
    /// Its own file cannot be read.
    Damaged {
        cause: String,
    },
}

impl LastCheckpoint {
    pub fn checkpoint(&self) -> Option<&Checkpoint> {
        match &self.state {
            CheckpointState::Intact(checkpoint)
            | CheckpointState::ResultLost { checkpoint, .. } => Some(checkpoint),
            CheckpointState::Damaged { .. } => None,
        }
    }

    /// Why it cannot be reused, if it or its result is gone.
    pub fn loss(&self) -> Option<&str> {
        match &self.state {
            CheckpointState::Intact(_) => None,
            CheckpointState::ResultLost { cause, .. } | CheckpointState::Damaged { cause } => {
                Some(cause)
            }
        }
    }

    /// The run that executed or restored the task.
    pub fn made_in(&self) -> RunId {
        self.checkpoint().map_or(self.run, |checkpoint| checkpoint.run_id)
    }

    fn verify(&mut self, cache: &Cache) {
        let Some(checkpoint) = self.checkpoint() else { return };
        let Some(entry) = checkpoint.entry() else { return };
        match cache.verify(entry) {
            Ok(_) if self.loss().is_none() => {}
            Ok(_) => self.state = CheckpointState::Intact(checkpoint.clone()),
            Err(cause) => {
                self.state = CheckpointState::ResultLost { checkpoint: checkpoint.clone(), cause }
            }
        }
    }
}

/// The newest checkpoint of each task in a lineage.
#[derive(Default)]
pub struct Checkpoints(HashMap<FileStem, LastCheckpoint>);

impl Checkpoints {
    /// `runs` is newest first.
    pub fn read(workspace: &Workspace, runs: &[RunId]) -> Result<Self, RecordError> {
        let mut all = HashMap::new();
        for &run in runs {
            let dir = workspace.run(run);
            let mut stems = dir.checkpointed()?;
            stems.retain(|stem| !all.contains_key(stem));
            let read = |stem: FileStem| {
                let state = match Checkpoint::read(&dir.checkpoint(&stem)) {
                    Ok(Some(checkpoint)) => CheckpointState::Intact(checkpoint),
                    Ok(None) => CheckpointState::Damaged { cause: "its file is gone".into() },
                    Err(error @ RecordError::Damaged { .. }) => {
                        CheckpointState::Damaged { cause: error.to_string() }
                    }
                    Err(error) => return Err(error),
                };
                Ok((stem, LastCheckpoint { run, state }))
            };
            all.extend(
                stems.into_par_iter().with_min_len(64).map(read).collect::<Result<Vec<_>, _>>()?,
            );
        }
        Ok(Self(all))
    }

    /// If a later run of another lineage has executed a task because it was invalidated, or with
    /// `--mode clean`, that checkpoint replaces this lineage's. `others` is newest first.
    pub fn adopt_forced(
        &mut self,
        workspace: &Workspace,
        others: impl Iterator<Item = RunId>,
    ) -> io::Result<()> {
        for run in others {
            let dir = workspace.run(run);
            for stem in dir.checkpointed()? {
                if let Some(own) = self.0.get_mut(&stem)
                    && own.made_in() < run
                    && let Ok(Some(other)) = Checkpoint::read(&dir.checkpoint(&stem))
                    && other.forced
                    && other.run_id > own.made_in()
                {
                    *own = LastCheckpoint { run, state: CheckpointState::Intact(other) };
                }
            }
        }
        Ok(())
    }

    /// Reads the results of these checkpoints, and notes which cannot be restored.
    pub fn verify(&mut self, cache: &Cache, is_wanted: impl Fn(&LastCheckpoint) -> bool) {
        let chosen: Vec<_> = self.0.values_mut().filter(|last| is_wanted(last)).collect();
        chosen.into_par_iter().for_each(|last| last.verify(cache));
    }

    /// Keeps the wanted checkpoints, and all damaged ones.
    pub fn retain(&mut self, is_wanted: impl Fn(&Checkpoint) -> bool) {
        self.0.retain(|_, last| last.checkpoint().is_none_or(&is_wanted));
    }

    pub fn get(&self, task: &str) -> Option<&LastCheckpoint> {
        if self.0.is_empty() { None } else { self.0.get(&FileStem::of(task)) }
    }

    pub fn iter(&self) -> impl Iterator<Item = &LastCheckpoint> {
        self.0.values()
    }

    /// The tasks whose results are gone, by name, each with the cause.
    pub fn lost(&self) -> Vec<(String, &str)> {
        let mut lost = Vec::new();
        for (stem, last) in &self.0 {
            if let Some(cause) = last.loss() {
                let name = match last.checkpoint() {
                    Some(checkpoint) => checkpoint.node_id.clone(),
                    None => stem.to_string(),
                };
                lost.push((name, cause));
            }
        }
        lost.sort();
        lost
    }
}
