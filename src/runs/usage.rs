//! What the workspaces that share a cache still need of it. Each registers its path in the cache,
//! so that an eviction started by any of them spares the results of all their resumable runs.

use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use hashbrown::HashSet;

use super::checkpoint::Checkpoints;
use super::history::History;
use super::id::RunId;
use super::once::Success;
use super::record::RecordError;
use super::run::Run;
use super::workspace::Workspace;
use crate::cache::{Cache, Usage};
use crate::digest::Digest;
use crate::durable::{self, is_temporary};
use crate::fingerprint::Index;

/// The folder of a cache in which the workspaces that use it leave their paths.
const WORKSPACES_DIR: &str = "workspaces";

/// Tells a cache outside `.weaver/` where to ask what this workspace still needs.
pub fn register_workspace(workspace: &Workspace, cache: &Cache) -> io::Result<()> {
    let state_dir = fs_err::canonicalize(workspace.dir())?;
    let content = state_dir.as_os_str().as_bytes();
    let folder = cache.dir().join(WORKSPACES_DIR);
    let registration = folder.join(Digest::of(content).to_string());
    if registration.exists() {
        return Ok(());
    }
    durable::create_dir(&folder)?;
    let _lease = cache.lease()?;
    durable::write(&registration, content)
}

/// Whether it is a plain folder in the workspace's `.weaver/`, which no other workspace has said that it uses.
pub fn is_private_to(workspace: &Workspace, cache: &Cache) -> bool {
    let device =
        |folder: &Path| folder.symlink_metadata().ok().filter(|it| it.is_dir()).map(|it| it.dev());
    workspace.recorded_cache_dir(cache).is_none()
        && device(cache.dir()) == device(&workspace.runs())
        && !cache.dir().join(WORKSPACES_DIR).exists()
}

/// The results that this workspace, and every one registered in the cache, needs.
pub(super) fn cache_usage(workspace: &Workspace, cache: &Cache) -> io::Result<Usage> {
    let mut usage = Usage::default();
    add_usage(workspace, &mut usage)?;
    for entry in durable::list(&cache.dir().join(WORKSPACES_DIR))? {
        if !is_temporary(&entry.file_name()) {
            let other = Workspace::at(OsString::from_vec(fs_err::read(entry.path())?).into());
            // One that cannot be read belongs to another user or another machine.
            let _ = add_usage(&other, &mut usage);
        }
    }
    Ok(usage)
}

fn add_usage(workspace: &Workspace, usage: &mut Usage) -> io::Result<()> {
    usage.pinned.extend(results_for_resumes(&History::list(workspace)?)?);
    usage.pinned.extend(Success::entries(workspace)?);
    usage.current.extend(Index::read(&workspace.index()).load(None).entries());
    Ok(())
}

/// The results that a resume would use: those of each task's last checkpoint in each resumable lineage.
pub(super) fn results_for_resumes(history: &History) -> io::Result<HashSet<Digest>> {
    let lineages = resumable_lineages(history, usize::MAX);
    let runs: Vec<Run> = history.readable().filter(|run| lineages.contains(&run.lineage)).collect();
    let mut results = HashSet::new();
    for lineage in lineages {
        let ids: Vec<RunId> =
            runs.iter().filter(|run| run.lineage == lineage).map(|run| run.run_id).collect();
        match Checkpoints::read(&history.workspace, &ids) {
            Ok(checkpoints) => {
                results.extend(checkpoints.iter().filter_map(|last| last.checkpoint()?.entry()));
            }
            Err(RecordError::Io(error)) => return Err(error),
            Err(_) => {}
        }
    }
    Ok(results)
}

/// The last run of each resumable lineage, newest first.
pub fn resumable_runs(history: &History) -> Vec<RunId> {
    let mut lineages = resumable_lineages(history, usize::MAX);
    history.readable().filter(|run| lineages.remove(&run.lineage)).map(|run| run.run_id).collect()
}

/// The lineages that can still be resumed: those whose last run is unfinished, and either is among
/// the `recent` newest runs, or is the newest for its graph file, targets and shard.
pub(super) fn resumable_lineages(history: &History, recent: usize) -> HashSet<RunId> {
    let mut seen_lineages = HashSet::new();
    let mut seen_requests = HashSet::new();
    let mut resumable = HashSet::new();
    for (age, run) in history.readable().enumerate().filter(|(_, run)| run.has_loaded_graph()) {
        let is_last = seen_lineages.insert(run.lineage);
        let is_newest = seen_requests.insert((run.graph.clone(), run.targets.clone(), run.shard));
        if is_last && run.is_unfinished() && run.is_of_a_lineage() && (is_newest || age < recent) {
            resumable.insert(run.lineage);
        }
    }
    resumable
}
