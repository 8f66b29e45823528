//! Holds the cache to a size, least recently used first. Results go before the blobs they name, so
//! an eviction that is killed leaves only blobs that the next one collects.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering;
use std::time::SystemTime;

use hashbrown::{HashMap, HashSet};

use super::Cache;
use crate::digest::Digest;
use crate::durable::{self, Commit, Staged, if_present, is_temporary};
use crate::graph::Size;

/// What the workspaces that use a cache need of it.
#[derive(Default)]
pub struct Usage {
    /// Needed by an unfinished run, or by a task with `once`: never evicted.
    pub pinned: HashSet<Digest>,
    /// In place in a workspace: evicted last.
    pub current: HashSet<Digest>,
}

#[derive(Debug, Default, serde::Serialize)]
pub struct Evicted {
    pub results: usize,
    pub blobs: usize,
    pub temporary_files: usize,
    pub freed_bytes: u64,
    pub remaining_bytes: u64,
}

struct Listed {
    digest: Digest,
    size: u64,
    used: SystemTime,
}

impl Cache {
    /// Waits, or with `wait` false gives up, while anyone holds a lease. `usage` is asked once no
    /// one can add to it.
    pub fn evict(
        &self,
        limit: Size,
        usage: impl FnOnce() -> io::Result<Usage>,
        (wait, dry_run): (bool, bool),
    ) -> io::Result<Option<Evicted>> {
        if !self.results.is_dir() {
            return Ok(Some(Evicted::default()));
        }
        let lock = (!dry_run).then(|| self.lock_file()).transpose()?;
        match &lock {
            Some(lock) if wait => lock.file().lock()?,
            Some(lock) if lock.file().try_lock().is_err() => return Ok(None),
            _ => {}
        }
        let usage = usage()?;
        let mut evicted = Evicted::default();
        // Every writer holds a lease, so a temporary file that is here now has been abandoned.
        let mut doomed = Vec::new();
        let mut results = listed(&self.results, &mut doomed, &mut evicted)?;
        let blobs = listed(&self.blobs, &mut doomed, &mut evicted)?;
        results
            .sort_unstable_by_key(|result| (usage.current.contains(&result.digest), result.used));

        let mut users: HashMap<Digest, (u64, usize)> =
            blobs.iter().map(|b| (b.digest, (b.size, 0))).collect();
        let named = |result: &Listed| {
            self.lookup(result.digest).hit().map(|s| s.entry.blobs()).unwrap_or_default()
        };
        let named: Vec<Vec<Digest>> = results.iter().map(named).collect();
        for digest in named.iter().flatten() {
            users.entry(*digest).or_default().1 += 1;
        }
        let in_use = users.values().filter(|(_, users)| *users > 0).map(|(size, _)| size);
        let mut total: u64 = in_use.chain(results.iter().map(|result| &result.size)).sum();
        for (result, named) in results.iter().zip(&named) {
            if total <= limit.0 || usage.pinned.contains(&result.digest) {
                continue;
            }
            doomed.push(self.result_path(result.digest));
            (evicted.results, evicted.freed_bytes) =
                (evicted.results + 1, evicted.freed_bytes + result.size);
            total -= result.size;
            for digest in named {
                let (size, users) = users.entry(*digest).or_default();
                *users -= 1;
                total -= if *users == 0 { *size } else { 0 };
            }
        }
        let mut commit = Commit::default();
        doomed.into_iter().for_each(|path| commit.remove(path));
        commit.barrier();
        // Another user's private blob is named by a result that this one cannot read.
        let is_unused = |it: &&Listed| {
            users[&it.digest].1 == 0 && durable::is_readable(&self.blob_path(it.digest))
        };
        for blob in blobs.iter().filter(is_unused) {
            commit.remove(self.blob_path(blob.digest));
            (evicted.blobs, evicted.freed_bytes) =
                (evicted.blobs + 1, evicted.freed_bytes + blob.size);
        }
        evicted.remaining_bytes = total;
        if !dry_run {
            commit.finish()?;
            self.added.store(0, Ordering::Relaxed);
            self.write_tally(total)?;
        }
        Ok(Some(evicted))
    }

    /// Adds what this process stored to the running total, which spares most runs a look at the
    /// whole cache. `None` if it stored nothing; the maximum if the total is not known.
    pub fn update_tally(&self) -> io::Result<Option<Size>> {
        let added = self.added.swap(0, Ordering::Relaxed);
        if added == 0 {
            return Ok(None);
        }
        let text = if_present(fs_err::read(self.tally_path()))?.unwrap_or_default();
        let Some(before) =
            str::from_utf8(&text).ok().and_then(|text| text.trim().parse::<u64>().ok())
        else {
            return Ok(Some(Size(u64::MAX)));
        };
        let total = before.saturating_add(added);
        self.write_tally(total).map(|()| Some(Size(total)))
    }

    /// For after a crash, which added to the cache and not to the total.
    pub fn forget_tally(&self) -> io::Result<()> {
        durable::remove(&self.tally_path())
    }

    pub(super) fn write_tally(&self, total: u64) -> io::Result<()> {
        let mut staged = Staged::holding(&self.results, format!("{total}\n").as_bytes())?;
        self.forget_tally()?;
        staged.rename_to(&self.tally_path())
    }

    fn tally_path(&self) -> PathBuf {
        self.dir().join("size")
    }

    /// The ids of the results, and the digests of the blobs.
    pub fn contents(&self) -> io::Result<(Vec<Digest>, Vec<Digest>)> {
        let digests = |folder| {
            let listed = listed(folder, &mut Vec::new(), &mut Evicted::default());
            listed.map(|files| files.iter().map(|file| file.digest).collect())
        };
        Ok((digests(&self.results)?, digests(&self.blobs)?))
    }
}

/// A file whose name is neither a digest nor a temporary one is not weaver's, and is left alone.
fn listed(
    folder: &Path,
    temporary: &mut Vec<PathBuf>,
    evicted: &mut Evicted,
) -> io::Result<Vec<Listed>> {
    let mut files = Vec::new();
    for entry in durable::list(folder)? {
        let Some(meta) = if_present(entry.metadata())? else { continue };
        let (name, size) = (entry.file_name(), durable::disk_usage(&meta));
        if let Some(digest) = name.to_str().and_then(|name| name.parse().ok()) {
            files.push(Listed { digest, size, used: meta.modified()? });
        } else if is_temporary(&name) {
            temporary.push(entry.path());
            evicted.temporary_files += 1;
            evicted.freed_bytes += size;
        }
    }
    Ok(files)
}
