//! The run key: the only file of the engine that knows of it. Under one, the remote has a mirror of
//! the run's records, so that another machine can resume. Without one, all of this does nothing.

use std::io;
use std::path::PathBuf;

use crate::cache::Cache;
use crate::digest::Digest;
use crate::engine::error::EngineError;
use crate::graph::Task;
use crate::remote::{Claim, RemoteError};
use crate::runs::Run;

#[derive(Clone, Copy, Default)]
pub struct Mirror<'g> {
    pub run_key: Option<&'g str>,
    /// `None` in a dry run too, which claims nothing.
    pub claim: Option<&'g Claim>,
}

impl Mirror<'_> {
    pub fn label(&self, run: &mut Run) {
        run.run_key = self.run_key.map(str::to_owned);
    }

    /// Another machine has none of this one's outputs, so there even a task that is up to date needs
    /// its result and a checkpoint.
    pub fn needs_every_result(&self) -> bool {
        self.claim.is_some()
    }

    /// Whether the local cache may have results whose blobs are on the remote alone.
    pub fn imports_results(&self) -> bool {
        self.run_key.is_some()
    }

    /// Whether `weaver abort`, which works on this workspace alone, would put an end to the lineage.
    pub fn can_abort_locally(&self) -> bool {
        self.run_key.is_none()
    }

    /// Brings the local cache those of these results that the mirror has. Returns whether there is one.
    pub fn fetch(
        &self,
        cache: &Cache,
        entries: impl FnOnce() -> io::Result<Vec<Digest>>,
    ) -> Result<bool, RemoteError> {
        let Some(claim) = self.claim else { return Ok(false) };
        claim.download_blobs(cache, &entries()?)?;
        Ok(true)
    }

    /// Makes these records durable on the remote as they are now, be that absent.
    pub(super) fn put(&self, records: &[PathBuf]) -> Result<(), RemoteError> {
        match self.claim {
            Some(claim) if !records.is_empty() => claim.mirror(records),
            _ => Ok(()),
        }
    }

    /// The same for checkpoints, after the results that they name.
    pub(super) fn put_with_results(
        &self,
        cache: &Cache,
        entries: &[Digest],
        records: &[PathBuf],
    ) -> Result<(), RemoteError> {
        self.claim.map_or(Ok(()), |claim| claim.mirror_finished(cache, entries, records))
    }

    /// If another run may have taken over the key: what to tell the person, and the cause.
    pub fn loss(&self) -> Option<(&'static str, RemoteError)> {
        Some(("the loss of its run key", self.claim?.ensure_held().err()?))
    }

    /// Ends the transfers that are under way. The run's last records can still be put.
    pub fn cancel_transfers(&self) {
        if let Some(claim) = self.claim {
            claim.cancel_transfers();
        }
    }

    /// Each shard has a key of its own, and `once` holds for one key. Returns a warning for a batch, whose
    /// items the shards divide, and refuses any other task, which each shard would execute.
    pub fn check_shard<'t>(
        &self,
        tasks: impl Iterator<Item = &'t Task>,
    ) -> Result<Option<String>, EngineError> {
        let with_once = tasks.filter(|task| task.options.once && self.run_key.is_some());
        let Some(task) = with_once.min_by_key(|task| task.batch.is_some()) else { return Ok(None) };
        let name = &task.name;
        if task.batch.is_some() {
            return Ok(Some(format!(
                "`{name}` has `once`, which holds under this shard's own run key alone; a run without --shard executes its items again, unless the shards' collect files are merged first"
            )));
        }
        Err(EngineError::Usage {
            message: format!("`{name}` has `once`, but each shard has a run key of its own and would execute it"),
            hint: Some("run it in a job of its own, and leave it out of the shards' targets and their `deps`".into()),
        })
    }

    /// Refuses to resume a run outside its key, whose next run would do the same tasks again.
    pub fn check_resume<'t>(
        &self,
        previous: &Run,
        tasks: impl Iterator<Item = &'t Task>,
    ) -> Result<(), EngineError> {
        if let Some(key) = previous.run_key.as_deref()
            && self.run_key != Some(key)
            && let Some(task) =
                tasks.filter(|task| !task.options.idempotent).max_by_key(|task| task.options.once)
        {
            let message = format!(
                "cannot resume: run {} has the run key `{key}`, and outside that `{}` could run twice",
                previous.run_id, task.name
            );
            let hint = match task.options.once {
                true => {
                    "give that --run-key and its --remote: only the key knows what has succeeded on other machines"
                }
                false => {
                    "give that --run-key and its --remote, or start afresh with `weaver run --no-resume`"
                }
            };
            return Err(EngineError::refused(message, hint));
        }
        Ok(())
    }
}
