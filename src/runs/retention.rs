//! Garbage collection: old runs, their snapshots, the heartbeats of finished ledgers, and the cache.
//! What a resumable run needs is spared, in this workspace and in every other that shares the cache.
//! A run is renamed away before it is deleted, so a collection that is killed leaves no half of one.

use std::io;
use std::path::Path;
use std::time::{Duration, SystemTime};

use hashbrown::HashSet;

use super::event::{Event, TimedEvent};
use super::history::History;
use super::id::RunId;
use super::record::RecordError;
use super::run::{Run, Status};
use super::snapshot::Snapshot;
use super::usage::{cache_usage, resumable_lineages};
use crate::cache::{self, Cache, EvictOptions, Evicted, TallyUpdate, Usage};
use crate::digest::Digest;
use crate::durable::{self, if_present, is_temporary};
use crate::graph::{Retention, Size};

pub struct GarbageCollector<'a> {
    pub history: &'a History,
    pub cache: &'a Cache,
    pub retention: Retention,
    pub dry_run: bool,
}

/// What a garbage collection removed, or would remove in a dry run.
#[derive(Debug, Default, serde::Serialize)]
pub struct Collected {
    pub runs: usize,
    pub snapshots: usize,
    pub compacted_ledgers: usize,
    pub temporary_files: usize,
    pub cache: Evicted,
}

impl GarbageCollector<'_> {
    /// `weaver gc`. The caller holds the workspace's lock, unless this is a dry run.
    pub fn collect_all(&self) -> io::Result<Collected> {
        let workspace = &self.history.workspace;
        let mut collected = Collected::default();
        let kept = self.remove_runs(self.retention.keep_runs, &mut collected)?;
        self.remove_snapshots(&kept, None, &mut collected)?;
        let mut folders = vec![
            workspace.snapshots(),
            workspace.invalidated(),
            workspace.started(),
            workspace.successes(),
            workspace.rosters(),
            workspace.submissions(),
        ];
        for &id in &kept {
            let Ok(Some(run)) = self.history.run(id) else { continue };
            if self.compact_ledger(&run)? {
                collected.compacted_ledgers += 1;
            }
            let dir = workspace.run(run.run_id);
            folders.extend([dir.path().to_owned(), dir.checkpoints(), dir.receipts()]);
        }
        for folder in folders {
            for entry in durable::list(&folder)? {
                if is_temporary(&entry.file_name()) {
                    collected.temporary_files += 1;
                    self.remove(&entry.path())?;
                }
            }
        }
        for entry in durable::list(&workspace.set_aside())? {
            if !self.is_recent(&entry.path()) {
                collected.temporary_files += 1;
                self.remove(&entry.path())?;
            }
        }
        let options =
            EvictOptions { limit: self.retention.max_size, wait: true, dry_run: self.dry_run };
        collected.cache = self.evict(options)?.unwrap_or_default();
        Ok(collected)
    }

    /// The cheap collection with which a run ends. `current` is not in the history yet. Most runs
    /// only add to the cache's running total.
    pub fn collect_after_run(&self, current: &Run) -> io::Result<()> {
        let keep = self.retention.keep_runs;
        // Old runs go several at a time, because the snapshots that stay must then be found.
        if self.history.ids().len() >= keep.saturating_add(keep / 10) {
            let mut collected = Collected::default();
            let kept = self.remove_runs(keep.saturating_sub(1), &mut collected)?;
            if collected.runs > 0 {
                self.remove_snapshots(&kept, current.snapshot_id, &mut collected)?;
            }
        }
        // Only a long run has enough heartbeats to be worth rewriting its ledger.
        if let Some(id) = self.history.newest()
            && let Ok(Some(previous)) = self.history.run(id)
            && let Some(end) = previous.end_time
            && end.duration_since(previous.start_time).as_mins() >= 10
        {
            self.compact_ledger(&previous)?;
        }
        let max_size = self.retention.max_size;
        let limit = match self.cache.tally.update()? {
            TallyUpdate::Unknown => max_size,
            // Well below the maximum, so that the next runs need not list the whole cache again.
            TallyUpdate::Total(total) if total > max_size => Size(max_size.0 / 10 * 8),
            _ => return Ok(()),
        };
        self.evict(EvictOptions { limit, wait: false, dry_run: self.dry_run })?;
        Ok(())
    }

    /// Evicts these results, but for any that a workspace still needs. Returns `false` if the cache is
    /// in use, and nothing has been done.
    pub fn discard(&self, results: &[Digest]) -> io::Result<bool> {
        let options =
            EvictOptions { limit: self.retention.max_size, wait: false, dry_run: self.dry_run };
        let usage = || {
            Ok(Usage {
                unwanted: results.iter().copied().collect(),
                ..cache_usage(&self.history.workspace, self.cache)?
            })
        };
        Ok(cache::evict(self.cache, options, usage)?.is_some())
    }

    /// Removes all but the `keep` newest runs and those that a resume needs. Returns the kept ones.
    fn remove_runs(&self, keep: usize, collected: &mut Collected) -> io::Result<Vec<RunId>> {
        let ids = self.history.ids();
        let (newest, old) = ids.split_at(keep.min(ids.len()));
        let mut kept = newest.to_vec();
        let mut resumable = None;
        // Oldest first: while a run is there, so is the one that completed or superseded it.
        for &id in old.iter().rev() {
            let must_keep = match self.history.run(id) {
                Ok(Some(run)) if run.is_unfinished() => resumable
                    .get_or_insert_with(|| resumable_lineages(self.history, keep))
                    .contains(&run.lineage),
                Err(RecordError::Newer { .. } | RecordError::Io(_)) => true,
                _ => false,
            };
            if must_keep {
                kept.push(id);
                continue;
            }
            let dir = self.history.workspace.run(id);
            if self.is_recent(&dir.displaced()) {
                // The displaced files are kept, but not the record: with it, the run could outlive
                // the one that superseded it.
                for path in [dir.record(), dir.checkpoints(), dir.logs()] {
                    self.remove(&path)?;
                }
                continue;
            }
            collected.runs += 1;
            if !self.dry_run {
                self.remove_run_dir(id)?;
            }
        }
        Ok(kept)
    }

    fn remove_run_dir(&self, id: RunId) -> io::Result<()> {
        let dir = self.history.workspace.run(id);
        let trash = self.history.workspace.tmp().join(format!("removed-{id}"));
        match durable::rename(dir.path(), &trash) {
            Ok(()) => durable::remove_tree(&trash),
            // `tmp/` is a mount of its own. The record goes first: without it, the folder is no run.
            Err(error) if error.kind() == io::ErrorKind::CrossesDevices => {
                durable::remove(&dir.record())?;
                durable::remove_tree(dir.path())
            }
            Err(error) => Err(error),
        }
    }

    /// Whether the path was modified within `keep_displaced`.
    fn is_recent(&self, path: &Path) -> bool {
        let age = |time| SystemTime::now().duration_since(time).unwrap_or(Duration::ZERO);
        let modified = std::fs::symlink_metadata(path).and_then(|meta| meta.modified());
        modified.is_ok_and(|time| age(time) < self.retention.keep_displaced)
    }

    /// Removes the snapshots that neither a kept run nor the current one names.
    fn remove_snapshots(
        &self,
        kept: &[RunId],
        current_snapshot: Option<Digest>,
        collected: &mut Collected,
    ) -> io::Result<()> {
        let mut used: HashSet<Digest> = current_snapshot.into_iter().collect();
        for &id in kept {
            match self.history.run(id) {
                Ok(run) => used.extend(run.and_then(|run| run.snapshot_id)),
                Err(RecordError::Damaged { .. }) => {}
                // A newer weaver's run, or one that cannot be read now, may name any of them.
                Err(_) => return Ok(()),
            }
        }
        for entry in durable::list(&self.history.workspace.snapshots())? {
            if Snapshot::id_of_file(&entry.file_name()).is_some_and(|id| !used.contains(&id)) {
                collected.snapshots += 1;
                self.remove(&entry.path())?;
            }
        }
        Ok(())
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        if self.dry_run {
            return Ok(());
        }
        if path.is_dir() { durable::remove_tree(path) } else { durable::remove(path) }
    }

    /// Takes the heartbeats out of a ledger that nothing writes to any more. Returns whether it
    /// shrinks.
    fn compact_ledger(&self, run: &Run) -> io::Result<bool> {
        let path = self.history.workspace.run(run.run_id).ledger();
        let before = if_present(fs_err::read(&path))?.unwrap_or_default();
        let lines = before.split_inclusive(|&byte| byte == b'\n');
        let after = lines.filter(|line| !is_heartbeat(line)).collect::<Vec<_>>().concat();
        let shrinks = after.len() < before.len() && run.status != Status::Running;
        if shrinks && !self.dry_run {
            durable::write(&path, &after)?;
        }
        Ok(shrinks)
    }

    fn evict(&self, options: EvictOptions) -> io::Result<Option<Evicted>> {
        cache::evict(self.cache, options, || cache_usage(&self.history.workspace, self.cache))
    }
}

fn is_heartbeat(line: &[u8]) -> bool {
    // The search spares most lines the parsing.
    memchr::memmem::find(line, b"heartbeat").is_some()
        && matches!(
            serde_json::from_slice(line),
            Ok(TimedEvent { event: Event::Heartbeat { .. }, .. })
        )
}
