//! `weaver fsck`: verifies every record and every result in the cache. A repair deletes nothing:
//! what is damaged is set aside, and only what can be known from elsewhere is written anew.

use std::io;
use std::path::{Path, PathBuf};

use hashbrown::HashSet;
use rayon::prelude::*;

use super::checkpoint::Checkpoint;
use super::failure::{ErrorCode, Failure};
use super::file_stem::FileStem;
use super::history::History;
use super::id::RunId;
use super::ledger::read_ledger;
use super::lock::Lock;
use super::markers::{Invalidation, Start};
use super::once::Success;
use super::receipt::Receipt;
use super::record::{Record, RecordError};
use super::roster::Roster;
use super::run::Run;
use super::snapshot::Snapshot;
use super::submission::Submission;
use super::usage::results_for_resumes;
use super::workspace::RunDir;
use crate::cache::{Cache, Lookup};
use crate::digest::{Blob, Digest};
use crate::durable::{self, if_present};
use crate::fingerprint::Index;

/// One problem with one file.
#[derive(Debug, serde::Serialize)]
pub struct Finding {
    pub path: String,
    pub problem: String,
    /// What a repair does about it; `None` if it is left as it is.
    pub remedy: Option<&'static str>,
}

const SET_ASIDE: &str = "set aside";
const REBUILT: &str = "rebuilt";

/// Verifies the workspace and the cache. With `repair`, the caller holds the workspace's lock.
pub fn fsck(history: &History, cache: &Cache, repair: bool) -> io::Result<Vec<Finding>> {
    let workspace = &history.workspace;
    let repair_dir = repair.then(|| workspace.set_aside().join(RunId::after(None).to_string()));
    let mut fsck = Fsck { history, cache, repair_dir, findings: Vec::new() };
    for path in workspace.stray_entries()?.unknown {
        fsck.set_aside(&path, "weaver does not know this entry")?;
    }
    fsck.verify_index()?;
    let restorable = fsck.verify_cache()?;
    let lost = &results_for_resumes(history)? - &restorable;
    let live_run = Lock::holder(workspace).and_then(|holder| holder.run());
    for &id in history.ids().iter().filter(|&&id| Some(id) != live_run) {
        fsck.verify_run(id, &lost)?;
    }
    fsck.verify_snapshots()?;
    fsck.verify_markers()?;
    fsck.verify_records_in::<Submission>(&workspace.submissions())?;
    fsck.verify_latest_run_id()?;
    Ok(fsck.findings)
}

struct Fsck<'a> {
    history: &'a History,
    cache: &'a Cache,
    /// Where this repair puts damaged files; `None` without `--repair`.
    repair_dir: Option<PathBuf>,
    findings: Vec<Finding>,
}

impl Fsck<'_> {
    fn verify_index(&mut self) -> io::Result<()> {
        let path = self.history.workspace.index();
        let mut index = Index::read(&path);
        index.load(None);
        if index.is_damaged() {
            self.set_aside(&path, "it is damaged")?;
        }
        Ok(())
    }

    /// Returns the ids of the results that can be restored.
    fn verify_cache(&mut self) -> io::Result<HashSet<Digest>> {
        let cache = self.cache;
        let may_write = self.repair_dir.is_some() && cache.blobs_dir().is_dir();
        let _lease = if may_write { Some(cache.lease()?) } else { None };
        let (mut results, mut blobs) = cache.contents()?;
        results.sort_unstable();
        blobs.sort_unstable();
        let damaged: Vec<_> =
            blobs.into_par_iter().filter(|&blob| !cache.blob_is_intact(blob)).collect();
        for &blob in &damaged {
            let path = cache.blob_path(blob);
            if durable::is_readable(&path) {
                self.set_aside(&path, "its content does not match its digest")?;
            }
        }
        // A run key's results are imported without their blobs, which are fetched when they are needed.
        let has_imports = self.history.readable().any(|run| run.run_key.is_some());
        let is_lost = |blob: &Blob| {
            damaged.binary_search(&blob.digest).is_ok()
                || !(has_imports || cache.blob_path(blob.digest).exists())
        };
        let mut restorable = HashSet::new();
        for id in results {
            match cache.lookup(id) {
                Lookup::Hit(stored) if stored.entry.needed_blobs().iter().any(is_lost) => {
                    let problem =
                        format!("a blob of `{}` is missing or damaged", stored.entry.task);
                    self.set_aside(&cache.result_path(id), problem)?;
                }
                Lookup::Hit(_) => {
                    restorable.insert(id);
                }
                Lookup::Damaged(cause) => self.set_aside(&cache.result_path(id), cause)?,
                Lookup::Miss => {}
            }
        }
        Ok(restorable)
    }

    /// `lost` are the results that a resume needs, and that this cache cannot restore.
    fn verify_run(&mut self, id: RunId, lost: &HashSet<Digest>) -> io::Result<()> {
        let dir = self.history.workspace.run(id);
        let Some(run) = self.verify_run_record(id, &dir)? else { return Ok(()) };
        self.verify_failure(&run, &dir)?;
        self.verify_checkpoints(&run, &dir, lost)?;
        self.verify_records_in::<Receipt>(&dir.receipts())?;
        self.verify_ledger(&dir)
    }

    /// Returns the run, if its record can be read or rebuilt from its ledger.
    fn verify_run_record(&mut self, id: RunId, dir: &RunDir) -> io::Result<Option<Run>> {
        let path = dir.record();
        match Run::read(&path) {
            Ok(Some(run)) if run.run_id == id => return Ok(Some(run)),
            Ok(None) => return Ok(None),
            Err(RecordError::Io(error)) => return Err(error),
            Err(RecordError::Newer { version, .. }) => {
                self.report_newer(&path, version);
                return Ok(None);
            }
            Ok(Some(_)) | Err(RecordError::Damaged { .. }) => {}
        }
        let Ok(Some(rebuilt)) = self.history.run(id) else {
            self.set_aside(&path, "it is damaged, and so is the ledger")?;
            return Ok(None);
        };
        self.rebuild(&path, "it is damaged", &rebuilt.encode())?;
        Ok(Some(rebuilt))
    }

    fn verify_failure(&mut self, run: &Run, dir: &RunDir) -> io::Result<()> {
        match self.history.failure(run.run_id) {
            Ok(_) => {}
            Err(RecordError::Damaged { cause, .. }) => {
                let mut failure =
                    Failure::new(ErrorCode::Crashed, "the record of the failure was damaged");
                failure.resumable = run.is_unfinished();
                self.rebuild(&dir.failure(), cause, &failure.encode())?;
            }
            Err(RecordError::Newer { version, .. }) => self.report_newer(&dir.failure(), version),
            Err(RecordError::Io(error)) => return Err(error),
        }
        Ok(())
    }

    fn verify_checkpoints(
        &mut self,
        run: &Run,
        dir: &RunDir,
        lost: &HashSet<Digest>,
    ) -> io::Result<()> {
        let history = self.history;
        // Only a lineage that can still be resumed, from this cache, needs its results.
        let needs_results = run.is_unfinished()
            && history.lineage(run.lineage).first().is_some_and(Run::is_unfinished)
            && run.cache_dir.as_deref().map_or(history.workspace.cache(), PathBuf::from)
                == self.cache.dir();
        for stem in dir.checkpointed()? {
            let path = dir.checkpoint(&stem);
            if let Some(checkpoint) = self.verify_record::<Checkpoint>(&path)?
                && needs_results
                && checkpoint.entry().is_some_and(|entry| lost.contains(&entry))
            {
                self.set_aside(&path, "its result is gone from the cache")?;
            }
        }
        Ok(())
    }

    fn verify_ledger(&mut self, dir: &RunDir) -> io::Result<()> {
        let mut good_lines = Vec::new();
        let bad = read_ledger(&dir.ledger(), |event| event.write_line(&mut good_lines))?;
        if let Some(first) = bad.first() {
            let problem =
                format!("{} line(s) are torn or damaged, the first at line {first}", bad.len());
            self.rebuild(&dir.ledger(), problem, &good_lines)?;
        }
        Ok(())
    }

    fn verify_snapshots(&mut self) -> io::Result<()> {
        for entry in durable::list(&self.history.workspace.snapshots())? {
            let Some(id) = Snapshot::id_of_file(&entry.file_name()) else { continue };
            if let Some(snapshot) = self.verify_record::<Snapshot>(&entry.path())?
                && snapshot.sources(id).is_none()
            {
                self.set_aside(&entry.path(), "its content does not match its name")?;
            }
        }
        Ok(())
    }

    fn verify_markers(&mut self) -> io::Result<()> {
        let history = self.history;
        let workspace = &history.workspace;
        self.verify_markers_in(&workspace.invalidated(), "the task stays invalidated", |name| {
            Invalidation::new(name, history.newest())
        })?;
        self.verify_markers_in(&workspace.started(), "the task stays in doubt", |name| {
            Start::new(name, name, RunId::UNKNOWN, RunId::UNKNOWN)
        })?;
        self.verify_markers_in(
            &workspace.successes(),
            "its task is in doubt for that key",
            Success::unknown,
        )?;
        self.verify_markers_in(
            &workspace.rosters(),
            "the outputs of items that leave the batch before its next run will stay",
            |name| Roster::new(name, []),
        )
    }

    /// A marker counts by its file's name, so a damaged one is rebuilt from that name and never
    /// left absent.
    fn verify_markers_in<T: Record>(
        &mut self,
        folder: &Path,
        consequence: &str,
        replacement: impl Fn(&str) -> T,
    ) -> io::Result<()> {
        for entry in durable::list(folder)? {
            let Some(stem) = FileStem::of_record(&entry.file_name()) else { continue };
            let path = entry.path();
            match T::read(&path) {
                Err(RecordError::Damaged { cause, .. }) => {
                    let content = replacement(&stem.to_string()).encode();
                    self.rebuild(&path, format!("{cause}; {consequence}"), &content)?;
                }
                Err(RecordError::Newer { version, .. }) => self.report_newer(&path, version),
                Ok(_) | Err(RecordError::Io(_)) => {}
            }
        }
        Ok(())
    }

    fn verify_latest_run_id(&mut self) -> io::Result<()> {
        let path = self.history.workspace.latest();
        let Some(text) = if_present(fs_err::read(&path))? else { return Ok(()) };
        if String::from_utf8_lossy(&text).trim().parse::<RunId>().is_ok() {
            return Ok(());
        }
        let problem = "it holds no run id";
        match self.history.newest() {
            Some(id) => self.rebuild(&path, problem, format!("{id}\n").as_bytes()),
            None => self.set_aside(&path, problem),
        }
    }

    fn verify_records_in<T: Record>(&mut self, folder: &Path) -> io::Result<()> {
        for entry in durable::list(folder)? {
            if FileStem::of_record(&entry.file_name()).is_some() {
                self.verify_record::<T>(&entry.path())?;
            }
        }
        Ok(())
    }

    /// Returns the record if it is intact, and sets it aside if it is damaged.
    fn verify_record<T: Record>(&mut self, path: &Path) -> io::Result<Option<T>> {
        match T::read(path) {
            Ok(record) => return Ok(record),
            Err(RecordError::Damaged { cause, .. }) => self.set_aside(path, cause)?,
            Err(RecordError::Newer { version, .. }) => self.report_newer(path, version),
            Err(RecordError::Io(error)) => return Err(error),
        }
        Ok(None)
    }

    fn report(&mut self, path: &Path, problem: String, remedy: Option<&'static str>) {
        self.findings.push(Finding { path: path.display().to_string(), problem, remedy });
    }

    fn report_newer(&mut self, path: &Path, version: u64) {
        self.report(path, format!("it has schema version {version}, from a newer weaver"), None);
    }

    /// Reports a file. A repair moves it away.
    fn set_aside(&mut self, path: &Path, problem: impl Into<String>) -> io::Result<()> {
        self.report(path, problem.into(), Some(SET_ASIDE));
        let Some(backup) = self.prepare_backup(path)? else { return Ok(()) };
        if durable::rename(path, &backup).is_ok() {
            return Ok(());
        }
        // A cache may be on another disk.
        if_present(fs_err::copy(path, &backup))?;
        durable::remove(path)
    }

    /// Reports a file. A repair copies it away and then replaces it, so that it is never absent.
    fn rebuild(
        &mut self,
        path: &Path,
        problem: impl Into<String>,
        content: &[u8],
    ) -> io::Result<()> {
        self.report(path, problem.into(), Some(REBUILT));
        let Some(backup) = self.prepare_backup(path)? else { return Ok(()) };
        if_present(fs_err::copy(path, &backup))?;
        durable::write(path, content)
    }

    /// Creates the repair's folder, and returns the place in it for the file of the latest
    /// finding. `None` without `--repair`.
    fn prepare_backup(&self, path: &Path) -> io::Result<Option<PathBuf>> {
        let Some(repair_dir) = &self.repair_dir else { return Ok(None) };
        durable::create_dir(repair_dir)?;
        let file_name = path.file_name().unwrap_or_default().to_string_lossy();
        let name = format!("{}-{file_name}", self.findings.len());
        Ok(Some(repair_dir.join(&name[..name.floor_char_boundary(200)])))
    }
}
