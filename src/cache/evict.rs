//! Holds the cache to a size, least recently used first. Results go before the blobs they name, so
//! an eviction that is killed leaves only blobs that the next one collects.

use std::io;

use hashbrown::{HashMap, HashSet};

use super::entry::Entry;
use super::store::{Cache, CachedFile, list_folder};
use crate::digest::Digest;
use crate::durable::{self, Commit};
use crate::graph::Size;

pub struct EvictOptions {
    pub limit: Size,
    /// While anyone holds a lease: wait, or else give up.
    pub wait: bool,
    /// Only counts what would be evicted, and takes no lock.
    pub dry_run: bool,
}

/// What the workspaces that use a cache need of it.
#[derive(Default)]
pub struct Usage {
    /// Needed by an unfinished run, or by a task with `once`: never evicted.
    pub pinned: HashSet<Digest>,
    /// The source of the outputs that are in a workspace now: evicted last.
    pub current: HashSet<Digest>,
    /// Evicted whatever the size, unless they are among those above.
    pub unwanted: HashSet<Digest>,
}

#[derive(Debug, Default, serde::Serialize)]
pub struct Evicted {
    pub results: usize,
    pub blobs: usize,
    pub temporary_files: usize,
    pub freed_bytes: u64,
    pub remaining_bytes: u64,
}

/// `None` if it gave up because of a lease. `usage` is called under the lock, when no one can add
/// to it.
pub fn evict(
    cache: &Cache,
    options: EvictOptions,
    usage: impl FnOnce() -> io::Result<Usage>,
) -> io::Result<Option<Evicted>> {
    if !cache.results_dir().is_dir() {
        return Ok(Some(Evicted::default()));
    }
    let lock = if options.dry_run { None } else { Some(cache.lock_file()?) };
    if let Some(lock) = &lock {
        if options.wait {
            lock.file().lock()?;
        } else if lock.file().try_lock().is_err() {
            return Ok(None);
        }
    }
    let usage = usage()?;
    let mut evicted = Evicted::default();
    let mut commit = Commit::default();
    let mut list = |folder| -> io::Result<Vec<CachedFile>> {
        let contents = list_folder(folder)?;
        // Every writer holds a lease, so a temporary file that is here now has been abandoned.
        evicted.temporary_files += contents.temporary_files.len();
        evicted.freed_bytes += contents.temporary_bytes;
        for path in contents.temporary_files {
            commit.remove(path);
        }
        Ok(contents.files)
    };
    let mut results = list(cache.results_dir())?;
    let blobs = list(cache.blobs_dir())?;
    let mut alternatives = Listed::read(cache, list(cache.alternatives.folder())?, &results);
    results
        .sort_unstable_by_key(|result| (usage.current.contains(&result.digest), result.last_used));

    let read = |result: &CachedFile| match cache.lookup(result.digest).hit() {
        Some(stored) => (stored.entry.blobs(), alternatives.has_dropped(&stored.entry)),
        None => (Vec::new(), false),
    };
    let (blobs_by_result, are_dropped): (Vec<Vec<Digest>>, Vec<bool>) =
        results.iter().map(read).unzip();
    let mut references = References::count(&blobs, &blobs_by_result);
    let mut total = references.used_bytes() + results.iter().map(|it| it.size).sum::<u64>();
    total += alternatives.used_bytes();
    for ((result, its_blobs), is_dropped) in results.iter().zip(&blobs_by_result).zip(are_dropped) {
        let is_useless = (is_dropped || usage.unwanted.contains(&result.digest))
            && !usage.current.contains(&result.digest);
        if (total <= options.limit.0 && !is_useless) || usage.pinned.contains(&result.digest) {
            continue;
        }
        commit.remove(cache.result_path(result.digest));
        evicted.results += 1;
        evicted.freed_bytes += result.size;
        total -= result.size + alternatives.release(result.digest);
        for &digest in its_blobs {
            total -= references.release(digest);
        }
    }
    commit.barrier();
    for list in alternatives.unused() {
        commit.remove(cache.alternatives.path(list.digest));
        evicted.freed_bytes += list.size;
    }
    for blob in blobs.iter().filter(|blob| references.is_unused(blob.digest)) {
        let path = cache.blob_path(blob.digest);
        // Another user's private blob is named by a result that this one cannot read.
        if durable::is_readable(&path) {
            commit.remove(path);
            evicted.blobs += 1;
            evicted.freed_bytes += blob.size;
        }
    }
    evicted.remaining_bytes = total;
    if !options.dry_run {
        commit.finish()?;
        cache.tally.reset(total)?;
    }
    Ok(Some(evicted))
}

/// The lists of alternatives, each with how many of its results remain.
struct Listed {
    lists: Vec<(CachedFile, usize)>,
    /// By result: the position of its list.
    list_of: HashMap<Digest, usize>,
}

impl Listed {
    fn read(cache: &Cache, files: Vec<CachedFile>, results: &[CachedFile]) -> Self {
        let mut list_of = HashMap::new();
        for (position, file) in files.iter().enumerate() {
            list_of.extend(cache.alternatives.of(file.digest).into_iter().map(|id| (id, position)));
        }
        let mut lists: Vec<_> = files.into_iter().map(|file| (file, 0)).collect();
        for &position in results.iter().filter_map(|result| list_of.get(&result.digest)) {
            lists[position].1 += 1;
        }
        Self { lists, list_of }
    }

    /// Whether it is an observed result that its key no longer leads to.
    fn has_dropped(&self, entry: &Entry) -> bool {
        entry.observed.is_some()
            && entry.is_filed_under_key()
            && !self.list_of.contains_key(&entry.id)
    }

    fn used_bytes(&self) -> u64 {
        self.lists.iter().filter(|(_, count)| *count > 0).map(|(file, _)| file.size).sum()
    }

    /// Drops a result, and returns the bytes that this frees.
    fn release(&mut self, id: Digest) -> u64 {
        let Some(&position) = self.list_of.get(&id) else { return 0 };
        let (file, count) = &mut self.lists[position];
        *count -= 1;
        if *count == 0 { file.size } else { 0 }
    }

    fn unused(&self) -> impl Iterator<Item = &CachedFile> {
        self.lists.iter().filter(|(_, count)| *count == 0).map(|(file, _)| file)
    }
}

/// How often each blob is named by the results that remain.
struct References(HashMap<Digest, CountedBlob>);

#[derive(Default)]
struct CountedBlob {
    /// 0 for a blob that is named, but is not there.
    size: u64,
    count: usize,
}

impl References {
    fn count(blobs: &[CachedFile], blobs_by_result: &[Vec<Digest>]) -> Self {
        let unused = |blob: &CachedFile| (blob.digest, CountedBlob { size: blob.size, count: 0 });
        let mut counted: HashMap<_, _> = blobs.iter().map(unused).collect();
        for digest in blobs_by_result.iter().flatten() {
            counted.entry(*digest).or_default().count += 1;
        }
        Self(counted)
    }

    fn used_bytes(&self) -> u64 {
        self.0.values().filter(|blob| blob.count > 0).map(|blob| blob.size).sum()
    }

    /// Drops one reference, and returns the bytes that this frees.
    fn release(&mut self, digest: Digest) -> u64 {
        let blob = self.0.entry(digest).or_default();
        blob.count -= 1;
        if blob.count == 0 { blob.size } else { 0 }
    }

    fn is_unused(&self, digest: Digest) -> bool {
        self.0[&digest].count == 0
    }
}
