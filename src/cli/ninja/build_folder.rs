//! Where a Ninja build keeps its records and its cache, and how it gets the build folder's lock.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use walkdir::{DirEntry, WalkDir};

use super::error::{NinjaError, say, warn};
use crate::cache::Cache;
use crate::cli::error::CliError;
use crate::cli::nesting::descends_from;
use crate::durable::if_present;
use crate::runner::guardian;
use crate::runs::{Lock, LockError, Session, Workspace};

fn variable(name: &str) -> Option<PathBuf> {
    std::env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from)
}

/// `WEAVER_CACHE_DIR`, which starts from where the command was given.
pub fn named_cache_dir() -> Option<PathBuf> {
    std::path::absolute(variable("WEAVER_CACHE_DIR")?).ok()
}

/// Whether this is the folder of one of CMake's `try_compile`s. It has a random name and is removed at
/// once, so nothing that is built in it could ever be a cache hit, or be resumed.
pub fn is_scratch() -> bool {
    let root = std::env::current_dir().unwrap_or_default();
    root.ends_with("CMakeFiles/CMakeTmp")
        || root.parent().is_some_and(|it| it.ends_with("CMakeFiles/CMakeScratch"))
}

/// The one that is named, else the user's. Without a home folder that can be written, as in a package's
/// build, it is the build folder's own.
pub fn cache(named: Option<PathBuf>, is_dry_run: bool) -> Cache {
    let own = || Cache::new(&Workspace::current().cache());
    if is_scratch() {
        return own();
    }
    if let Some(dir) = named {
        return Cache::new(&dir);
    }
    let base = variable("XDG_CACHE_HOME").filter(|it| it.is_absolute());
    let in_home = || {
        variable("HOME")
            .filter(|home| home.is_absolute() && home.is_dir())
            .map(|home| home.join(".cache"))
    };
    let users = base.or_else(in_home).map(|base| Cache::new(&base.join("weaver")));
    let is_usable =
        |cache: &Cache| if is_dry_run { cache.dir().is_dir() } else { cache.prepare().is_ok() };
    users.filter(is_usable).unwrap_or_else(own)
}

/// A command of a build may start another in the same folder, which cannot wait for the first to end. It
/// has records of its own, and the two meet in the cache. Any other build waits for the lock.
pub fn lock() -> Result<Session, NinjaError> {
    let mut workspace = Workspace::current();
    let mut level = workspace.clone();
    while let Some(holder) = Lock::holder(&level) {
        level = level.nested();
        if descends_from(&holder) {
            workspace = level.clone();
        }
    }
    let waiting = |held: &LockError| say(format!("{held}; waiting"));
    let session = Session::open(workspace, None, Some(&waiting), guardian::kill_orphans)
        .map_err(CliError::from)?;
    if is_nested(&session) && !session.workspace().index().exists() {
        copy_index(&session.workspace().index());
    }
    Ok(session)
}

/// After `sudo ninja install`, gives the records that root has written to the build folder's owner, whose
/// next build could not otherwise add to them or remove them.
pub fn hand_back_records() {
    let is_root = rustix::process::geteuid().is_root();
    let Some(owner) = std::fs::metadata(".").ok().filter(|folder| is_root && folder.uid() != 0)
    else {
        return;
    };
    let workspace = Workspace::current();
    let is_roots =
        |entry: &DirEntry| entry.path().symlink_metadata().is_ok_and(|meta| meta.uid() == 0);
    // An earlier run's folder may hold very many files, and no later run writes there.
    let is_earlier_run =
        |entry: &DirEntry| entry.path().parent() == Some(&workspace.runs()) && !is_roots(entry);
    for top in [workspace.dir(), Path::new(".ninja_log"), Path::new(".ninja_deps")] {
        let entries = WalkDir::new(top)
            .follow_root_links(false)
            .into_iter()
            .filter_entry(|it| !is_earlier_run(it));
        for entry in entries.flatten().filter(is_roots) {
            let _ = std::os::unix::fs::lchown(entry.path(), Some(owner.uid()), Some(owner.gid()));
        }
    }
}

pub fn is_nested(session: &Session) -> bool {
    session.workspace().dir() != Workspace::current().dir()
}

/// Without it a nested build would only read more files.
fn copy_index(to: &Path) {
    if let Err(error) = if_present(fs_err::copy(Workspace::current().index(), to)) {
        warn(error);
    }
}
