//! Garbage collection: old runs, their snapshots, the heartbeats of finished ledgers, and the cache.
//! What a resumable run needs is spared, in this workspace and in every other that shares the cache.
//! A run is renamed away before it is deleted, so a collection that is killed leaves no half of one.

use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;
use std::time::{Duration, SystemTime};

use hashbrown::HashSet;

use super::*;
use crate::cache::{self, Cache, EvictOptions, Evicted, TallyUpdate, Usage};
use crate::digest::Digest;
use crate::durable::{self, if_present, is_temporary};
use crate::fingerprint::Index;
use crate::graph::{Retention, Size};

pub struct GarbageCollector<'a> {
    pub history: &'a History,
    pub cache: &'a Cache,
    pub retention: Retention,
    pub dry_run: bool,
}

#[derive(Debug, Default, serde::Serialize)]
pub struct Collected {
    pub runs: usize,
    pub snapshots: usize,
    pub compacted_ledgers: usize,
    pub temporary_files: usize,
    pub cache: Evicted,
}

impl GarbageCollector<'_> {
    /// The caller holds the workspace's lock, unless this is a dry run.
    pub fn thorough(&self) -> io::Result<Collected> {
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
        for run in kept.iter().filter_map(|&id| self.history.run(id).ok().flatten()) {
            collected.compacted_ledgers += usize::from(self.compact(&run)?);
            let dir = workspace.run(run.run_id);
            folders.extend([dir.path().to_owned(), dir.checkpoints(), dir.receipts()]);
        }
        for folder in folders {
            for entry in
                durable::list(&folder)?.iter().filter(|entry| is_temporary(&entry.file_name()))
            {
                collected.temporary_files += 1;
                self.remove(&entry.path())?;
            }
        }
        for entry in durable::list(&workspace.set_aside())? {
            if !self.is_recent(&entry.path()) {
                collected.temporary_files += 1;
                self.remove(&entry.path())?;
            }
        }
        collected.cache = self.evict(self.retention.max_size, true)?.unwrap_or_default();
        Ok(collected)
    }

    /// What a run does as it ends. `current` is not in the history yet. Most runs only add to the
    /// cache's running total.
    pub fn routine(&self, current: &Run) -> io::Result<()> {
        let (ids, keep) = (self.history.ids(), self.retention.keep_runs);
        // Old runs go several at a time, because the snapshots that stay must then be found.
        if ids.len() >= keep.saturating_add(keep / 10) {
            let mut collected = Collected::default();
            let kept = self.remove_runs(keep.saturating_sub(1), &mut collected)?;
            if collected.runs > 0 {
                self.remove_snapshots(&kept, current.snapshot_id, &mut collected)?;
            }
        }
        let is_long = |run: &Run| {
            run.end_time.is_some_and(|end| end.duration_since(run.start_time).as_mins() >= 10)
        };
        if let Some(previous) =
            ids.first().and_then(|&id| self.history.run(id).ok().flatten()).filter(is_long)
        {
            self.compact(&previous)?;
        }
        let limit = self.retention.max_size;
        match self.cache.tally.update()? {
            TallyUpdate::Unknown => _ = self.evict(limit, false)?,
            // Well below the limit, so that the next runs need not look at the whole cache again.
            TallyUpdate::Total(total) if total > limit => {
                _ = self.evict(Size(limit.0 / 10 * 8), false)?
            }
            _ => {}
        }
        Ok(())
    }

    /// Returns the runs that stay.
    fn remove_runs(&self, keep: usize, collected: &mut Collected) -> io::Result<Vec<RunId>> {
        let (workspace, ids) = (&self.history.workspace, self.history.ids());
        let (newest, old) = ids.split_at(keep.min(ids.len()));
        let (mut kept, mut needed) = (newest.to_vec(), None);
        // Oldest first: while a run is there, so is the one that completed or superseded it.
        for &id in old.iter().rev() {
            let dir = workspace.run(id);
            let stays = match self.history.run(id) {
                Ok(Some(run)) if run.is_unfinished() => needed
                    .get_or_insert_with(|| resumable(self.history, keep))
                    .contains(&run.lineage),
                Err(RecordError::Newer { .. } | RecordError::Io(_)) => true,
                _ => false,
            };
            if stays {
                kept.push(id);
                continue;
            }
            // Only the files stay. With its record, a run could outlive the one that superseded it.
            if self.is_recent(&dir.displaced()) {
                [dir.record(), dir.checkpoints(), dir.logs()]
                    .iter()
                    .try_for_each(|path| self.remove(path))?;
                continue;
            }
            collected.runs += 1;
            if !self.dry_run {
                let doomed = workspace.tmp().join(format!("removed-{id}"));
                match durable::rename(dir.path(), &doomed) {
                    // `tmp/` is a mount of its own. Without its record, a run is no run either.
                    Err(error) if error.kind() == io::ErrorKind::CrossesDevices => {
                        durable::remove(&dir.record())?;
                        durable::remove_tree(dir.path())?;
                    }
                    renamed => renamed.and_then(|()| durable::remove_tree(&doomed))?,
                }
            }
        }
        Ok(kept)
    }

    fn is_recent(&self, path: &Path) -> bool {
        let age = |time| SystemTime::now().duration_since(time).unwrap_or(Duration::ZERO);
        let modified = std::fs::symlink_metadata(path).and_then(|meta| meta.modified());
        modified.is_ok_and(|time| age(time) < self.retention.keep_displaced)
    }

    fn remove_snapshots(
        &self,
        kept: &[RunId],
        also: Option<Digest>,
        collected: &mut Collected,
    ) -> io::Result<()> {
        let mut used: HashSet<Digest> = also.into_iter().collect();
        for &id in kept {
            match self.history.run(id) {
                Ok(run) => used.extend(run.and_then(|run| run.snapshot_id)),
                Err(RecordError::Damaged { .. }) => {}
                Err(_) => return Ok(()),
            }
        }
        for entry in durable::list(&self.history.workspace.snapshots())? {
            let id = entry
                .file_name()
                .to_str()
                .and_then(|name| name.strip_suffix(".json")?.parse::<Digest>().ok());
            if id.is_some_and(|id| !used.contains(&id)) {
                collected.snapshots += 1;
                self.remove(&entry.path())?;
            }
        }
        Ok(())
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        match self.dry_run {
            true => Ok(()),
            false if path.is_dir() => durable::remove_tree(path),
            false => durable::remove(path),
        }
    }

    /// Takes the heartbeats out of a ledger that nothing writes to any more.
    fn compact(&self, run: &Run) -> io::Result<bool> {
        let path = self.history.workspace.run(run.run_id).ledger();
        let before = if_present(fs_err::read(&path))?.unwrap_or_default();
        let is_heartbeat = |line: &&[u8]| {
            memchr::memmem::find(line, b"heartbeat").is_some()
                && matches!(
                    serde_json::from_slice(line),
                    Ok(TimedEvent { event: Event::Heartbeat { .. }, .. })
                )
        };
        let after =
            before.split_inclusive(|&byte| byte == b'\n').filter(|line| !is_heartbeat(line));
        let after = after.collect::<Vec<_>>().concat();
        let shrinks = after.len() < before.len() && run.status != Status::Running;
        if shrinks && !self.dry_run {
            durable::write(&path, &after)?;
        }
        Ok(shrinks)
    }

    fn evict(&self, limit: Size, wait: bool) -> io::Result<Option<Evicted>> {
        let usage = || {
            let mut usage = Usage::default();
            add_usage(&self.history.workspace, &mut usage)?;
            for entry in durable::list(&self.cache.dir().join(USERS))? {
                if !is_temporary(&entry.file_name()) {
                    let other =
                        Workspace::at(OsString::from_vec(fs_err::read(entry.path())?).into());
                    // One that cannot be read belongs to another user or another machine.
                    let _ = add_usage(&other, &mut usage);
                }
            }
            Ok(usage)
        };
        cache::evict(self.cache, EvictOptions { limit, wait, dry_run: self.dry_run }, usage)
    }
}

/// The folder of a cache in which the workspaces that use it leave their paths.
const USERS: &str = "workspaces";

/// Tells a cache outside `.weaver/` where to ask what this workspace still needs.
pub fn register_workspace(workspace: &Workspace, cache: &Cache) -> io::Result<()> {
    let own = fs_err::canonicalize(workspace.dir())?;
    let (folder, path) = (cache.dir().join(USERS), own.as_os_str().as_bytes());
    let note = folder.join(Digest::of(path).to_string());
    if note.exists() {
        return Ok(());
    }
    durable::create_dir(&folder)?;
    let _lease = cache.lease()?;
    durable::write(&note, path)
}

fn add_usage(workspace: &Workspace, usage: &mut Usage) -> io::Result<()> {
    let history = History::list(workspace)?;
    let lineages = resumable(&history, usize::MAX);
    let runs: Vec<Run> = history.readable().filter(|run| lineages.contains(&run.lineage)).collect();
    for lineage in lineages {
        let ids: Vec<RunId> =
            runs.iter().filter(|run| run.lineage == lineage).map(|run| run.run_id).collect();
        match Checkpoints::read(workspace, &ids) {
            Ok(all) => {
                usage.pinned.extend(all.iter().filter_map(|last| last.checkpoint()?.entry()))
            }
            Err(RecordError::Io(error)) => return Err(error),
            Err(_) => {}
        }
    }
    usage.pinned.extend(Success::entries(workspace)?);
    usage.current.extend(Index::read(&workspace.index()).load(None).entries());
    Ok(())
}

/// The lineages that can still be resumed: those whose last run is unfinished, and either is among
/// the `recent` newest runs, or is the newest for its graph file and targets.
fn resumable(history: &History, recent: usize) -> HashSet<RunId> {
    let (mut seen, mut goals, mut lineages) = (HashSet::new(), HashSet::new(), HashSet::new());
    for (age, run) in history.readable().enumerate().filter(|(_, run)| run.has_loaded_graph()) {
        let is_last = seen.insert(run.lineage);
        let is_newest = goals.insert((run.graph.clone(), run.targets.clone(), run.shard));
        if is_last && run.is_unfinished() && (is_newest || age < recent) {
            lineages.insert(run.lineage);
        }
    }
    lineages
}
