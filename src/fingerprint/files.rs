//! The stat and digest cache: what is known of each path in this process. A file is read only when
//! its stamp is new, and by one thread however many ask.

use std::io;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use rayon::prelude::*;
use rustix::fs::{FileType, Stat};
use rustix::io::Errno;

use super::chunks::read_chunks;
use super::path_state::{FileState, PathState};
use super::stamp::{Clock, ModeAndLinks, Moment, Stamp};
use crate::digest::{Digest, Hasher};
use crate::graph::{PathId, Paths};

/// The fewest paths that a prefetch gives to one thread.
const PATHS_PER_THREAD: usize = 128;

/// From this size on, a prefetch hashes a file as a piece of work of its own.
const LARGE_FILE: u64 = 256 << 10;

const READ_AHEAD_SIZES: Range<u64> = 1 << 20..64 << 20;

/// How far the digest in a slot can be relied on.
#[derive(Clone, Copy, PartialEq)]
enum DigestStatus {
    /// The file has not been read.
    Unknown,
    /// It was right when it was taken, but the file was so new that another write could leave its
    /// stamp as it is. The next stat discards it.
    Racy,
    /// It holds for as long as the stamp does.
    Trusted,
    /// Trusted, and in the index already.
    Indexed,
}

struct Slot {
    state: PathState,
    status: DigestStatus,
    /// By the latest stat: any later write will change the stamp.
    has_exact_stamp: bool,
    /// The latest stat, or `Moment::START` if there has been none.
    seen_at: Moment,
}

impl Slot {
    const UNSEEN: Self = Self {
        state: PathState::Missing,
        status: DigestStatus::Unknown,
        has_exact_stamp: false,
        seen_at: Moment::START,
    };
}

/// A write moves the stamp as it begins. So even an exact stamp does not show one that is still under way.
#[derive(Clone, Copy)]
enum Writer {
    MayBeWriting,
    /// It was a task's command.
    HasEnded,
}

/// Which records go into a frame of the index.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum SaveScope {
    /// Those that the index does not have yet.
    Changes,
    All,
}

pub struct Files<'g> {
    pub paths: &'g Paths,
    /// By path id: for the paths that there were at the start, and for those that follow.
    first_slots: Box<[Mutex<Slot>]>,
    further_slots: boxcar::Vec<Mutex<Slot>>,
    pub clock: Clock,
    /// The symlinks that count as the folders that they lead to.
    pub(super) external_dirs: &'g [PathId],
    has_hashed: AtomicBool,
    cancelled: AtomicBool,
}

impl<'g> Files<'g> {
    pub fn new(paths: &'g Paths, clock: Clock) -> Self {
        Self {
            paths,
            first_slots: paths.ids().map(|_| Mutex::new(Slot::UNSEEN)).collect(),
            further_slots: boxcar::Vec::new(),
            clock,
            external_dirs: &[],
            has_hashed: AtomicBool::new(false),
            cancelled: AtomicBool::new(false),
        }
    }

    /// What is at a path, as of `since` or later. A symlink is not followed. A file is not read, so
    /// its digest means nothing.
    pub fn stat(&self, id: PathId, since: Moment) -> io::Result<PathState> {
        let mut slot = self.slot(id);
        self.refresh(id, &mut slot, since)?;
        Ok(slot.state)
    }

    /// What is at a path, as of `since` or later, with a file's digest. The file is read if its
    /// stamp is new. A symlink is not followed.
    pub fn hash(&self, id: PathId, since: Moment) -> io::Result<PathState> {
        let mut slot = self.slot(id);
        self.refresh(id, &mut slot, since)?;
        self.fill_digest(id, &mut slot, Writer::MayBeWriting, |path, _| self.read_digest(path))
    }

    /// Stats a file that weaver has just written, and takes this digest for it without reading it.
    pub fn assume_digest(&self, id: PathId, digest: Digest) -> io::Result<()> {
        let mut slot = self.slot(id);
        self.refresh(id, &mut slot, Moment::now())?;
        slot.status = DigestStatus::Unknown;
        self.fill_digest(id, &mut slot, Writer::MayBeWriting, |_, _| Ok(digest)).map(drop)
    }

    /// Stats the output of a command that has ended, and takes a regular file's digest from `digest`, which
    /// is given its path and size. It saves a read for a capture, which copies the file anyway.
    pub fn hash_with(
        &self,
        id: PathId,
        digest: impl FnOnce(&Path, u64) -> io::Result<Digest>,
    ) -> io::Result<PathState> {
        let mut slot = self.slot(id);
        self.refresh(id, &mut slot, Moment::now())?;
        slot.status = DigestStatus::Unknown;
        self.fill_digest(id, &mut slot, Writer::HasEnded, digest)
    }

    /// Hashes what a path leads to through symlinks. A dangling symlink is returned as itself.
    pub fn follow(&self, id: PathId, since: Moment) -> io::Result<PathState> {
        let state = self.hash(id, since)?;
        if matches!(state, PathState::Link(_))
            && let Some(target) = self.target(id)
        {
            return self.hash(target, since);
        }
        Ok(state)
    }

    /// The modification time of what a path leads to, as of `since` or later. `None` if nothing is there.
    pub fn modified(&self, id: PathId, since: Moment) -> Option<i64> {
        match self.stat(id, since).ok()? {
            PathState::Missing => None,
            PathState::File(file) => Some(file.modified()),
            _ => rustix::fs::stat(self.paths.path(id)).ok().map(|stat| Stamp::of(&stat).mtime),
        }
    }

    /// The absolute path that a symlink leads to, unless it dangles.
    pub(super) fn target(&self, link: PathId) -> Option<PathId> {
        let real = std::fs::canonicalize(self.paths.path(link)).ok()?;
        Some(self.paths.intern(real.as_os_str().as_bytes()))
    }

    /// Reads a whole file, whatever is known of it, and keeps nothing.
    pub fn read_digest(&self, path: &Path) -> io::Result<Digest> {
        let mut hasher = Hasher::default();
        read_chunks(fs_err::File::open(path)?, |chunk| {
            hasher.stream(chunk);
            self.check_cancelled()
        })?;
        Ok(hasher.finish())
    }

    /// Hashes and stats many paths on all cores. Errors are left for whoever asks for the path.
    pub fn prefetch(&self, to_hash: &[PathId], to_stat: &[PathId], since: Moment) {
        // A thread of the pool that waited here could be handed work that needs a lock it holds.
        if rayon::current_thread_index().is_some() {
            return;
        }
        let is_deferred = |id: &&PathId| self.hash_or_defer(**id, since);
        let large: Vec<&PathId> = if to_hash.len() + to_stat.len() < 2 * PATHS_PER_THREAD {
            to_hash.iter().filter(is_deferred).collect()
        } else {
            let hash_small =
                || to_hash.par_iter().with_min_len(PATHS_PER_THREAD).filter(is_deferred).collect();
            let stat_all = || {
                let ids = to_stat.par_iter().with_min_len(PATHS_PER_THREAD);
                ids.for_each(|&id| _ = self.stat(id, since));
            };
            let (large, ()) = rayon::join(hash_small, stat_all);
            large
        };
        if large.len() > 1 {
            large.par_iter().with_max_len(1).for_each(|&&id| _ = self.hash(id, since));
        }
    }

    /// Hashes anything but a large file. Returns whether it is a large file that must still be
    /// read.
    fn hash_or_defer(&self, id: PathId, since: Moment) -> bool {
        if let Ok(PathState::File(file)) = self.stat(id, since)
            && file.size() >= LARGE_FILE
        {
            return self.slot(id).status == DigestStatus::Unknown;
        }
        let _ = self.follow(id, since);
        false
    }

    /// Whether the file was large at its last stat, and will have to be read when it is hashed.
    pub fn is_worth_reading_ahead(&self, id: PathId) -> bool {
        let slot = self.slot(id);
        slot.status == DigestStatus::Unknown
            && matches!(slot.state, PathState::File(file) if READ_AHEAD_SIZES.contains(&file.size()))
    }

    /// Makes every read that is under way, or yet to come, fail soon.
    pub fn cancel(&self) {
        self.cancelled.store(true, Ordering::Relaxed);
    }

    pub fn check_cancelled(&self) -> io::Result<()> {
        if self.cancelled.load(Ordering::Relaxed) {
            return Err(io::Error::new(io::ErrorKind::Interrupted, "interrupted"));
        }
        Ok(())
    }

    fn slot(&self, id: PathId) -> MutexGuard<'_, Slot> {
        if let Some(slot) = self.first_slots.get(id.index()) {
            return slot.lock();
        }
        let further = id.index() - self.first_slots.len();
        loop {
            // To read past the last slot would map a page that the push must then fault in again.
            if further < self.further_slots.count()
                && let Some(slot) = self.further_slots.get(further)
            {
                return slot.lock();
            }
            self.further_slots.push(Mutex::new(Slot::UNSEEN));
        }
    }

    /// Stats the path, unless that was done at or after `since`. A trusted digest is kept if the
    /// stamp is the same.
    fn refresh(&self, id: PathId, slot: &mut Slot, since: Moment) -> io::Result<()> {
        if slot.seen_at.is_fresh_for(since) {
            return Ok(());
        }
        let path = self.paths.path(id);
        let seen_at = Moment::now();
        let old_status = std::mem::replace(&mut slot.status, DigestStatus::Unknown);
        let stat = lstat(path)?;
        let mut state = stat.as_ref().map_or(Ok(PathState::Missing), |it| self.state_of(id, it))?;
        slot.has_exact_stamp = stat.is_some_and(|stat| self.clock.is_exact_for(&stat));
        if let (PathState::File(file), PathState::File(old)) = (&mut state, &slot.state)
            && matches!(old_status, DigestStatus::Trusted | DigestStatus::Indexed)
            && old.stamp == file.stamp
        {
            file.digest = old.digest;
            slot.status = old_status;
        }
        slot.state = state;
        slot.seen_at = seen_at;
        Ok(())
    }

    fn state_of(&self, id: PathId, stat: &Stat) -> io::Result<PathState> {
        let path = self.paths.path(id);
        Ok(match FileType::from_raw_mode(stat.st_mode) {
            FileType::RegularFile => PathState::File(FileState::unhashed(stat)),
            FileType::Directory => PathState::Folder,
            FileType::Symlink if self.external_dirs.contains(&id) && path.is_dir() => {
                PathState::Folder
            }
            FileType::Symlink => {
                PathState::Link(Digest::of(fs_err::read_link(path)?.as_os_str().as_bytes()))
            }
            _ => PathState::Special,
        })
    }

    /// Calls `digest` if the slot holds a regular file whose digest is not known.
    fn fill_digest(
        &self,
        id: PathId,
        slot: &mut Slot,
        writer: Writer,
        digest: impl FnOnce(&Path, u64) -> io::Result<Digest>,
    ) -> io::Result<PathState> {
        if slot.status == DigestStatus::Unknown
            && let PathState::File(file) = &mut slot.state
        {
            // Waiting is cheaper than reading a large file twice, at about a byte a nanosecond.
            let wait = match writer {
                Writer::HasEnded if slot.has_exact_stamp => Duration::ZERO,
                _ => self.clock.time_until_trusted(&file.stamp),
            };
            let is_worth_waiting = wait <= Duration::from_nanos(file.size());
            if is_worth_waiting && !wait.is_zero() {
                std::thread::sleep(wait);
            }
            self.has_hashed.store(true, Ordering::Relaxed);
            file.digest = digest(self.paths.path(id), file.size())?;
            slot.status = if is_worth_waiting { DigestStatus::Trusted } else { DigestStatus::Racy };
        }
        Ok(slot.state)
    }

    /// Takes a file's digest from the index. The file is statted when it is first asked for.
    pub(super) fn insert_indexed(&self, id: PathId, stamp: Stamp, digest: Digest) {
        let state = PathState::File(FileState { digest, mode: 0, links: 0, stamp });
        *self.slot(id) = Slot { state, status: DigestStatus::Indexed, ..Slot::UNSEEN };
    }

    /// For such a file, which this process has statted and found with that stamp.
    pub(super) fn confirm_indexed(&self, id: PathId, ModeAndLinks { mode, links }: ModeAndLinks) {
        let slot = &mut *self.slot(id);
        if let PathState::File(file) = &mut slot.state {
            (file.mode, file.links, slot.seen_at) = (mode, links, Moment::FIRST);
        }
    }

    /// Like `insert_indexed`, for a digest from elsewhere, which the index is yet to get.
    pub(super) fn insert_known(&self, id: PathId, stamp: Stamp, digest: Digest) {
        self.insert_indexed(id, stamp, digest);
        self.slot(id).status = DigestStatus::Trusted;
    }

    /// The files whose digests are known.
    pub fn hashed(&self) -> Vec<PathId> {
        self.paths.ids().filter(|&id| self.slot(id).status != DigestStatus::Unknown).collect()
    }

    /// Whether any file has been hashed, so that the index may lack a digest.
    pub(super) fn has_hashed(&self) -> bool {
        self.has_hashed.load(Ordering::Relaxed)
    }

    /// Hashes once more the files whose digests are racy and whose stamps are now old enough.
    pub(super) fn rehash_racy(&self) {
        let has_aged = |&id: &PathId| match *self.slot(id) {
            Slot { state: PathState::File(file), status: DigestStatus::Racy, .. } => {
                self.clock.time_until_trusted(&file.stamp).is_zero()
            }
            _ => false,
        };
        let aged: Vec<PathId> = self.paths.ids().filter(has_aged).collect();
        self.prefetch(&aged, &[], Moment::now());
    }

    /// The files whose digests may go into the index.
    pub(super) fn trusted(&self, scope: SaveScope) -> impl Iterator<Item = (PathId, FileState)> {
        self.paths.ids().filter_map(move |id| {
            let mut slot = self.slot(id);
            if scope == SaveScope::All && slot.status == DigestStatus::Indexed {
                // Drops what has been deleted or changed since, in parts that this run left alone.
                self.refresh(id, &mut slot, Moment::START).ok()?;
            }
            let PathState::File(file) = slot.state else { return None };
            match slot.status {
                DigestStatus::Trusted => Some((id, file)),
                DigestStatus::Indexed if scope == SaveScope::All => Some((id, file)),
                _ => None,
            }
        })
    }
}

/// `None` if nothing is there.
fn lstat(path: &Path) -> io::Result<Option<Stat>> {
    match rustix::fs::lstat(path) {
        Ok(stat) => Ok(Some(stat)),
        Err(Errno::NOENT | Errno::NOTDIR | Errno::LOOP) => Ok(None),
        Err(errno) => {
            let error = io::Error::from(errno);
            Err(io::Error::new(error.kind(), format!("`{}`: {error}", path.display())))
        }
    }
}
