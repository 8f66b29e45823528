//! The layout of `.weaver/`: the path of each file and folder in it, and which entries it may hold.

use std::ffi::OsStr;
use std::io;
use std::path::{Path, PathBuf};

use super::failure::Failure;
use super::file_stem::FileStem;
use super::id::RunId;
use super::job::Ticket;
use super::record::Record;
use super::run::Run;
use crate::cache::Cache;
use crate::digest::Digest;
use crate::durable::{self, Commit, is_temporary};
use crate::graph::STATE_DIR;

const FOLDERS: [&str; 5] = ["tmp", "cache", "markers", "snapshots", "runs"];
const FILES: [&str; 3] = [".gitignore", "lock", "run-id"];

#[derive(Clone)]
pub struct Workspace {
    dir: PathBuf,
}

/// The folder of one run: `.weaver/runs/<id>/`.
#[derive(Clone)]
pub struct RunDir(PathBuf);

/// The files of one running service, which outlast the run that started it.
pub struct ServiceDir(PathBuf);

/// The entries at the top of `.weaver/` that are no part of its layout.
#[derive(Default)]
pub struct StrayEntries {
    /// Those that weaver does not know, sorted.
    pub unknown: Vec<PathBuf>,
    /// Weaver's own temporary files, left by a crash.
    pub temporary: Vec<PathBuf>,
}

impl Workspace {
    /// The workspace of the current folder.
    pub fn current() -> Self {
        Self { dir: STATE_DIR.into() }
    }

    pub fn at(state_dir: PathBuf) -> Self {
        Self { dir: state_dir }
    }

    pub fn dir(&self) -> &Path {
        &self.dir
    }

    /// Creates what is missing. It does not report [stray entries](Self::stray_entries).
    pub fn prepare(&self) -> io::Result<()> {
        let mut commit = Commit::default();
        for folder in [self.dir.clone(), self.tmp(), self.runs(), self.snapshots()] {
            if !folder.is_dir() {
                commit.make_dir(&folder)?;
            }
        }
        let ignore = self.dir.join(".gitignore");
        if !ignore.exists() {
            commit.put(&ignore, b"*\n")?;
        }
        commit.finish()
    }

    pub fn stray_entries(&self) -> io::Result<StrayEntries> {
        let mut stray = StrayEntries::default();
        for entry in durable::list(&self.dir)? {
            let name = entry.file_name();
            let is_folder = entry.file_type()?.is_dir();
            let is_known = match name.to_str() {
                Some(name) if FOLDERS.contains(&name) => is_folder || entry.path().is_dir(),
                Some(name) if FILES.contains(&name) || name.starts_with("index") => !is_folder,
                _ => is_system_file(&name),
            };
            if is_known {
                continue;
            }
            if is_temporary(&name) {
                stray.temporary.push(entry.path());
            } else {
                stray.unknown.push(entry.path());
            }
        }
        stray.unknown.sort();
        Ok(stray)
    }

    pub fn lock(&self) -> PathBuf {
        self.dir.join("lock")
    }

    /// The file that holds the id of the latest run.
    pub fn latest(&self) -> PathBuf {
        self.dir.join("run-id")
    }

    pub fn set_latest(&self, run: RunId) -> io::Result<()> {
        durable::overwrite(&self.latest(), format!("{run}\n").as_bytes())
    }

    pub fn index(&self) -> PathBuf {
        self.dir.join("index")
    }

    /// A large graph as it was loaded.
    pub fn saved_graph(&self) -> PathBuf {
        self.dir.join("index.graph")
    }

    pub fn cache(&self) -> PathBuf {
        self.dir.join("cache")
    }

    /// What a run records of its cache: nothing, if that is the workspace's own.
    pub fn recorded_cache_dir(&self, cache: &Cache) -> Option<String> {
        (cache.dir() != self.cache()).then(|| cache.dir().display().to_string())
    }

    pub fn tmp(&self) -> PathBuf {
        self.dir.join("tmp")
    }

    /// The file whose lock tells a live run from a crashed one.
    pub fn live(&self) -> PathBuf {
        self.dir.join("tmp/live")
    }

    /// The process groups of the tasks that are running.
    pub fn groups(&self) -> PathBuf {
        self.dir.join("tmp/groups")
    }

    fn services(&self) -> PathBuf {
        self.dir.join("tmp/services")
    }

    pub fn new_service_folder(&self, id: ulid::Ulid) -> io::Result<ServiceDir> {
        let folder = self.services().join(id.to_string());
        fs_err::create_dir_all(&folder)?;
        Ok(ServiceDir(folder))
    }

    pub fn service_folders(&self) -> io::Result<Vec<ServiceDir>> {
        Ok(durable::list(&self.services())?.iter().map(|entry| ServiceDir(entry.path())).collect())
    }

    /// A run that finds this file stops.
    pub fn abort_request(&self, run: RunId) -> PathBuf {
        self.tmp().join(format!("abort-{run}"))
    }

    /// Where `weaver fsck --repair` puts what is damaged.
    pub fn set_aside(&self) -> PathBuf {
        self.dir.join("tmp/damaged")
    }

    /// Removes what an earlier run left in `tmp/`, and the paths in `also`. Returns how many it
    /// removed. The caller holds the lock.
    pub fn clear_tmp(&self, also: &[PathBuf]) -> io::Result<usize> {
        let kept =
            [self.live(), self.groups(), self.services(), self.set_aside(), self.job_folders()];
        let mut stale: Vec<PathBuf> =
            durable::list(&self.tmp())?.iter().map(|entry| entry.path()).collect();
        stale.retain(|path| !kept.contains(path));
        for path in stale.iter().chain(also) {
            if path.is_dir() { durable::remove_tree(path)? } else { durable::remove(path)? }
        }
        Ok(stale.len() + also.len())
    }

    pub fn invalidated(&self) -> PathBuf {
        self.dir.join("markers/invalidated")
    }

    pub fn invalidation_path(&self, name: &str) -> PathBuf {
        self.invalidated().join(FileStem::of(name).json())
    }

    pub fn started(&self) -> PathBuf {
        self.dir.join("markers/started")
    }

    pub fn start_path(&self, name: &str) -> PathBuf {
        self.started().join(FileStem::of(name).json())
    }

    pub fn successes(&self) -> PathBuf {
        self.dir.join("markers/once")
    }

    pub fn success_path(&self, key: Digest) -> PathBuf {
        self.successes().join(format!("{key}.json"))
    }

    pub fn untraceable_path(&self, name: &str) -> PathBuf {
        self.dir.join("markers/untraceable").join(FileStem::of(name).json())
    }

    pub fn learned(&self) -> PathBuf {
        self.dir.join("markers/ninja/learned.json")
    }

    /// Where a Ninja build has its records if one of this workspace's commands has started it.
    pub fn nested(&self) -> Self {
        Self { dir: self.dir.join("tmp/nested") }
    }

    pub fn rosters(&self) -> PathBuf {
        self.dir.join("markers/items")
    }

    pub fn roster_path(&self, batch: &str) -> PathBuf {
        self.rosters().join(FileStem::of(batch).json())
    }

    pub fn submissions(&self) -> PathBuf {
        self.dir.join("markers/jobs")
    }

    pub fn submission_path(&self, name: &str) -> PathBuf {
        self.submissions().join(FileStem::of(name).json())
    }

    pub fn job_folders(&self) -> PathBuf {
        self.dir.join("tmp/jobs")
    }

    /// The files that weaver and a job exchange on a shared file system.
    pub fn job_folder(&self, ticket: &Ticket) -> PathBuf {
        self.job_folders().join(ticket.as_str())
    }

    pub fn snapshots(&self) -> PathBuf {
        self.dir.join("snapshots")
    }

    pub fn snapshot(&self, id: Digest) -> PathBuf {
        self.snapshots().join(format!("{id}.json"))
    }

    pub fn runs(&self) -> PathBuf {
        self.dir.join("runs")
    }

    pub fn run(&self, id: RunId) -> RunDir {
        RunDir(self.runs().join(id.to_string()))
    }

    pub fn has_checkpoint(&self, task: &FileStem, run: RunId) -> bool {
        self.run(run).checkpoint(task).exists()
    }

    /// Writes how a run ended. The failure is durable first, so a run that is no longer `running`
    /// always has one if it should.
    pub fn close_run(
        &self,
        mut commit: Commit,
        run: &Run,
        failure: Option<&Failure>,
    ) -> io::Result<()> {
        let dir = self.run(run.run_id);
        if let Some(failure) = failure {
            commit.put(&dir.failure(), &failure.encode())?;
            commit.barrier();
        }
        commit.put(&dir.record(), &run.encode())?;
        commit.finish()
    }
}

/// What file managers and mounts leave in any folder.
fn is_system_file(name: &OsStr) -> bool {
    let name = name.to_string_lossy();
    [".DS_Store", "Thumbs.db", "desktop.ini", ".directory", ".localized", "Icon\r"]
        .contains(&&*name)
        || name == "lost+found"
        || name.starts_with("._")
        || name.starts_with(".nfs")
}

impl ServiceDir {
    /// The table of its guardian.
    pub fn groups(&self) -> PathBuf {
        self.0.join("groups")
    }

    /// The handoffs of its dependencies.
    pub fn upstream(&self) -> PathBuf {
        self.0.join("upstream.json")
    }

    /// What stays is removed by the next run.
    pub fn remove(&self) {
        let _ = std::fs::remove_dir_all(&self.0);
    }
}

impl RunDir {
    pub fn path(&self) -> &Path {
        &self.0
    }

    pub fn record(&self) -> PathBuf {
        self.0.join("run.json")
    }

    pub fn failure(&self) -> PathBuf {
        self.0.join("failure.json")
    }

    pub fn ledger(&self) -> PathBuf {
        self.0.join("events.ndjson")
    }

    pub fn redo_log(&self) -> PathBuf {
        self.0.join("redo")
    }

    pub fn checkpoints(&self) -> PathBuf {
        self.0.join("checkpoints")
    }

    pub fn checkpoint(&self, task: &FileStem) -> PathBuf {
        self.checkpoints().join(task.json())
    }

    /// The stems of the checkpoint files.
    pub fn checkpointed(&self) -> io::Result<Vec<FileStem>> {
        let entries = durable::list(&self.checkpoints())?;
        Ok(entries.iter().filter_map(|entry| FileStem::of_record(&entry.file_name())).collect())
    }

    pub fn receipts(&self) -> PathBuf {
        self.0.join("receipts")
    }

    pub fn logs(&self) -> PathBuf {
        self.0.join("logs")
    }

    /// Relative to the run's folder.
    pub fn log_name(task: &FileStem, attempt: u32) -> String {
        format!("logs/{}", task.of_attempt(attempt, "log"))
    }

    pub fn displaced(&self) -> PathBuf {
        self.0.join("displaced")
    }
}
