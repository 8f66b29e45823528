//! Shares one listing of a glob or a folder among all the tasks that read it. A listing is made
//! again only for a reader that needs a fresher one, and then by one thread.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use parking_lot::Mutex;

use super::files::Files;
use super::listing::Listing;
use super::masks::Masks;
use super::path_state::PathState;
use super::stamp::Moment;
use super::walk::{Freshness, WalkMode, Walker};
use crate::digest::Digest;
use crate::graph::{PathId, Tree, TreeKind};

#[derive(Default)]
pub struct ListingCache {
    /// By the tree's identity.
    slots: Mutex<HashMap<Digest, Arc<Slot>>>,
    /// The microseconds that it took to find the largest listing unchanged, the last time.
    recheck_time: AtomicU64,
    largest_rechecked: AtomicU64,
}

#[derive(Default)]
struct Slot {
    latest: Mutex<Option<Cached>>,
    /// Held while a newer listing is made. A reader that can use `latest` does not wait for it. Rayon's
    /// threads have a lock of their own: any other thread may need them before it lets go of its lock.
    refreshing: [Mutex<()>; 2],
}

#[derive(Clone)]
struct Cached {
    listing: Arc<Listing>,
    seen_at: Moment,
    masks_version: usize,
}

impl Slot {
    fn fresh(&self, since: Moment, masks_version: usize) -> Option<Arc<Listing>> {
        let cached = self.latest.lock().clone()?;
        let is_fresh = cached.seen_at.is_fresh_for(since) && cached.masks_version == masks_version;
        is_fresh.then_some(cached.listing)
    }
}

impl ListingCache {
    /// How long it takes to see that the largest listing is unchanged.
    pub fn recheck_time(&self) -> Duration {
        Duration::from_micros(self.recheck_time.load(Ordering::Relaxed))
    }

    /// The tree's files as of `since` or later. If nothing has changed, it is the same `Arc` as
    /// before.
    pub fn get(
        &self,
        walker: &Walker,
        files: &Files,
        masks: &Masks,
        tree: &Arc<Tree>,
        since: Moment,
    ) -> io::Result<Arc<Listing>> {
        let slot = self.slots.lock().entry(tree.identity).or_default().clone();
        // Only outputs have masks. Each is published when its producer is found up to date or ends.
        let masks_version = if tree.visible.is_empty() { 0 } else { masks.version() };
        if let Some(listing) = slot.fresh(since, masks_version) {
            return Ok(listing);
        }
        let _refreshing =
            slot.refreshing[usize::from(rayon::current_thread_index().is_some())].lock();
        if let Some(listing) = slot.fresh(since, masks_version) {
            return Ok(listing);
        }
        // The files are statted as of now, so that the listing is fresh for all who are waiting.
        // The folders are not: each item of a batch may have a glob of its own in one folder, whose
        // names they share.
        let freshness = Freshness {
            files: if since == Moment::START { since } else { Moment::now() },
            folders: since,
        };
        let started = Instant::now();
        let walked = walker.walk(files, tree, WalkMode::Contents, freshness)?;
        let seen_at = walked.seen_at;
        let states = hash_all(files, tree, &walked.paths, freshness.files)?;
        let earlier = slot.latest.lock().clone();
        let listing = match earlier {
            Some(earlier)
                if earlier.listing.files == states
                    && earlier.listing.hidden.folders == walked.hidden
                    && earlier.masks_version == masks_version =>
            {
                let size = states.len() as u64;
                if self.largest_rechecked.fetch_max(size, Ordering::Relaxed) <= size {
                    self.recheck_time
                        .store(started.elapsed().as_micros() as u64, Ordering::Relaxed);
                }
                earlier.listing
            }
            _ => Arc::new(Listing::new(tree.clone(), states, walked, files.paths, masks)),
        };
        *slot.latest.lock() = Some(Cached { listing: listing.clone(), seen_at, masks_version });
        Ok(listing)
    }
}

fn hash_all(
    files: &Files,
    tree: &Tree,
    paths: &[PathId],
    since: Moment,
) -> io::Result<Vec<(PathId, PathState)>> {
    files.prefetch(paths, &[], since);
    let hash = |&path: &PathId| match files.follow(path, since)? {
        // To git, a symlink to a folder is the link alone.
        PathState::Folder if tree.kind == TreeKind::Git => Ok((path, files.hash(path, since)?)),
        state => Ok((path, state)),
    };
    paths.iter().map(hash).collect()
}
