//! Verifies every record and every cache entry. A repair deletes nothing: what is damaged is set
//! aside, and only what can be known from elsewhere is written anew.

use std::io;
use std::path::{Path, PathBuf};

use hashbrown::HashSet;
use rayon::prelude::*;

use super::*;
use crate::cache::{Cache, Lookup};
use crate::durable::{self, if_present};
use crate::fingerprint::Index;

#[derive(Debug, serde::Serialize)]
pub struct Finding {
    pub path: String,
    pub problem: String,
    /// What a repair does about it; `None` if it is left as it is.
    pub remedy: Option<&'static str>,
}

const SET_ASIDE: &str = "set aside";

struct Checker<'a> {
    history: &'a History,
    /// Where this repair puts things; `None` for a check alone.
    aside: Option<PathBuf>,
    findings: Vec<Finding>,
}

/// With `repair`, the caller holds the workspace's lock.
pub fn check(history: &History, cache: &Cache, repair: bool) -> io::Result<Vec<Finding>> {
    let workspace = &history.workspace;
    let aside = repair.then(|| workspace.set_aside().join(RunId::after(None).to_string()));
    let mut checker = Checker { history, aside, findings: Vec::new() };
    for stranger in workspace.unknown_entries()?.0 {
        checker.set_aside(&stranger, "weaver does not know this entry")?;
    }
    let mut index = Index::read(&workspace.index());
    index.load(None);
    if index.is_damaged() {
        checker.set_aside(&workspace.index(), "it is damaged")?;
    }
    let intact = checker.cache(cache)?;
    let live = Lock::holder(workspace).and_then(|holder| holder.run());
    for &id in history.ids().iter().filter(|&&id| Some(id) != live) {
        checker.run(id, cache, &intact)?;
    }
    for entry in durable::list(&workspace.snapshots())? {
        let Some(id) =
            entry.file_name().to_str().and_then(|name| name.strip_suffix(".json")?.parse().ok())
        else {
            continue;
        };
        if checker
            .record::<Snapshot>(&entry.path())?
            .is_some_and(|snapshot| snapshot.sources(id).is_none())
        {
            checker.set_aside(&entry.path(), "its content does not match its name")?;
        }
    }
    let invalidation = |name: &str| Invalidation::new(name, history.newest());
    checker.markers(&workspace.invalidated(), "the task stays invalidated", invalidation)?;
    let unknown = RunId(ulid::Ulid::nil());
    checker.markers(&workspace.started(), "the task stays in doubt", |name| {
        Start::new(name, name, unknown, unknown)
    })?;
    checker.markers(
        &workspace.successes(),
        "its task is in doubt for that key",
        Success::unknown,
    )?;
    let forgotten = "the outputs of items that leave the batch before its next run will stay";
    checker.markers(&workspace.rosters(), forgotten, |name| Roster::new(name, []))?;
    for entry in durable::list(&workspace.submissions())? {
        if FileStem::of_record(&entry.file_name()).is_some() {
            checker.record::<Submission>(&entry.path())?;
        }
    }
    let latest = if_present(fs_err::read(workspace.latest()))?;
    if latest.is_some_and(|text| String::from_utf8_lossy(&text).trim().parse::<RunId>().is_err()) {
        let newest = history.newest().map(|id| format!("{id}\n").into_bytes());
        checker.replace(&workspace.latest(), "it holds no run id", newest)?;
    }
    Ok(checker.findings)
}

impl Checker<'_> {
    fn note(&mut self, path: &Path, problem: impl Into<String>, remedy: Option<&'static str>) {
        self.findings.push(Finding {
            path: path.display().to_string(),
            problem: problem.into(),
            remedy,
        });
    }

    fn set_aside(&mut self, path: &Path, problem: impl Into<String>) -> io::Result<()> {
        self.replace(path, problem, None)
    }

    fn replace(
        &mut self,
        path: &Path,
        problem: impl Into<String>,
        content: Option<Vec<u8>>,
    ) -> io::Result<()> {
        self.note(path, problem, Some(if content.is_some() { "rebuilt" } else { SET_ASIDE }));
        let Some(aside) = &self.aside else { return Ok(()) };
        durable::create_dir(aside)?;
        let name = format!(
            "{}-{}",
            self.findings.len(),
            path.file_name().unwrap_or_default().to_string_lossy()
        );
        let target = aside.join(&name[..name.floor_char_boundary(200)]);
        if content.is_none() && durable::rename(path, &target).is_ok() {
            return Ok(());
        }
        // A record that is replaced is never absent in between; and a cache may be on another disk.
        if_present(fs_err::copy(path, &target))?;
        content.map_or_else(|| durable::remove(path), |content| durable::write(path, &content))
    }

    fn record<T: Record>(&mut self, path: &Path) -> io::Result<Option<T>> {
        match T::read(path) {
            Ok(record) => return Ok(record),
            Err(RecordError::Damaged { cause, .. }) => self.set_aside(path, cause)?,
            Err(RecordError::Newer { version, .. }) => self.note(path, newer(version), None),
            Err(RecordError::Io(error)) => return Err(error),
        }
        Ok(None)
    }

    /// A marker is never set aside: it is written anew from its file's name.
    fn markers<T: Record>(
        &mut self,
        folder: &Path,
        consequence: &str,
        anew: impl Fn(&str) -> T,
    ) -> io::Result<()> {
        for entry in durable::list(folder)? {
            let Some(stem) = FileStem::of_record(&entry.file_name()) else { continue };
            match T::read(&entry.path()) {
                Err(RecordError::Damaged { cause, .. }) => {
                    self.replace(
                        &entry.path(),
                        format!("{cause}; {consequence}"),
                        Some(anew(&stem.to_string()).encode()),
                    )?;
                }
                Err(RecordError::Newer { version, .. }) => {
                    self.note(&entry.path(), newer(version), None)
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// Returns the ids of the results that can be restored.
    fn cache(&mut self, cache: &Cache) -> io::Result<HashSet<crate::digest::Digest>> {
        let _lease = (self.aside.is_some() && cache.blobs_dir().is_dir())
            .then(|| cache.lease())
            .transpose()?;
        let (mut results, mut blobs) = cache.contents()?;
        results.sort_unstable();
        blobs.sort_unstable();
        let bad: Vec<_> =
            blobs.into_par_iter().filter(|&blob| !cache.blob_is_intact(blob)).collect();
        for &blob in bad.iter().filter(|&&blob| durable::is_readable(&cache.blob_path(blob))) {
            self.set_aside(&cache.blob_path(blob), "its content does not match its digest")?;
        }
        let is_gone = |blob: &crate::cache::Blob| {
            bad.binary_search(&blob.digest).is_ok() || !cache.blob_path(blob.digest).exists()
        };
        let mut intact = HashSet::new();
        for id in results {
            match cache.lookup(id) {
                Lookup::Hit(stored) if stored.entry.needed_blobs().iter().any(is_gone) => {
                    let problem =
                        format!("a blob of `{}` is missing or damaged", stored.entry.task);
                    self.set_aside(&cache.result_path(id), problem)?;
                }
                Lookup::Hit(_) => _ = intact.insert(id),
                Lookup::Damaged(cause) => self.set_aside(&cache.result_path(id), cause)?,
                Lookup::Miss => {}
            }
        }
        Ok(intact)
    }

    fn run(
        &mut self,
        id: RunId,
        cache: &Cache,
        intact: &HashSet<crate::digest::Digest>,
    ) -> io::Result<()> {
        let dir = self.history.workspace.run(id);
        let run = match (Run::read(&dir.record()), self.history.run(id)) {
            (Err(RecordError::Io(error)), _) => return Err(error),
            (Err(RecordError::Newer { version, .. }), _) => {
                self.note(&dir.record(), newer(version), None);
                return Ok(());
            }
            (Ok(Some(run)), _) if run.run_id == id => run,
            (Ok(None), _) => return Ok(()),
            (_, Ok(Some(rebuilt))) => {
                self.replace(&dir.record(), "it is damaged", Some(rebuilt.encode()))?;
                rebuilt
            }
            (_, _) => return self.set_aside(&dir.record(), "it is damaged, and so is the ledger"),
        };
        match self.history.failure(id) {
            Err(RecordError::Damaged { cause, .. }) => {
                let failure =
                    Failure::new(ErrorCode::Crashed, "the record of the failure was damaged");
                let failure = Failure { resumable: run.is_unfinished(), ..failure };
                self.replace(&dir.failure(), cause, Some(failure.encode()))?;
            }
            Err(RecordError::Newer { version, .. }) => {
                self.note(&dir.failure(), newer(version), None)
            }
            Err(RecordError::Io(error)) => return Err(error),
            Ok(_) => {}
        }
        let is_needed = run.is_unfinished()
            && self.history.lineage(run.lineage).first().is_some_and(Run::is_unfinished)
            && run.cache_dir.as_deref().map_or(self.history.workspace.cache(), PathBuf::from)
                == cache.dir();
        for stem in dir.checkpointed()? {
            let path = dir.checkpoint(&stem);
            let entry = self.record::<Checkpoint>(&path)?.and_then(|checkpoint| checkpoint.entry());
            if is_needed && entry.is_some_and(|entry| !intact.contains(&entry)) {
                self.set_aside(&path, "its result is gone from the cache")?;
            }
        }
        for entry in durable::list(&dir.receipts())?
            .iter()
            .filter(|entry| FileStem::of_record(&entry.file_name()).is_some())
        {
            self.record::<Receipt>(&entry.path())?;
        }
        let mut good = Vec::new();
        let bad = read_ledger(&dir.ledger(), |event| event.write_line(&mut good))?;
        if let Some(first) = bad.first() {
            let problem =
                format!("{} line(s) are torn or damaged, the first at line {first}", bad.len());
            self.replace(&dir.ledger(), problem, Some(good))?;
        }
        Ok(())
    }
}

fn newer(version: u64) -> String {
    format!("it has schema version {version}, from a newer weaver")
}
