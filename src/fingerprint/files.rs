//! What is known of each path: its kind, its stamp and its digest. A file is read only when its
//! stamp is new, and by one thread however many ask.

use std::cell::RefCell;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use rayon::prelude::*;
use rustix::fs::FileType;
use rustix::io::Errno;

use super::stamp::{Clock, Moment, Stamp, mode_and_links};
use crate::digest::{Digest, Hasher};
use crate::graph::{PathId, Paths};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Found {
    Missing,
    File(FileState),
    Folder,
    /// With the digest of the target's name.
    Link(Digest),
    /// A pipe, a socket or a device, which is never read.
    Special,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct FileState {
    pub digest: Digest,
    pub mode: u16,
    pub(super) links: u16,
    pub(super) stamp: Stamp,
}

impl FileState {
    pub fn size(&self) -> u64 {
        self.stamp.size
    }

    /// In nanoseconds.
    pub fn modified(&self) -> i64 {
        self.stamp.mtime
    }
}

impl Found {
    /// What goes into a hash: a letter for the kind and the executable bit, and the content.
    pub fn identity(&self) -> (u8, Digest) {
        const NONE: Digest = Digest([0; 32]);
        match *self {
            Self::File(file) => (if file.mode & 0o100 == 0 { b'f' } else { b'x' }, file.digest),
            Self::Link(target) => (b'l', target),
            Self::Folder => (b'd', NONE),
            Self::Special => (b's', NONE),
            Self::Missing => (b'-', NONE),
        }
    }

    /// Whether it looks as it did at a glance, when its content was not read.
    pub fn has_stamp_of(&self, glanced: &Self) -> bool {
        match (self, glanced) {
            (Self::File(now), Self::File(then)) => now.stamp == then.stamp,
            _ => self == glanced,
        }
    }

    /// Whether nothing can have been written between the two observations. A file that was edited
    /// and put back has the same digest, but not the same stamp.
    pub fn is_untouched_since(&self, earlier: &Self) -> bool {
        match (self, earlier) {
            // A new hard link moves the change time too.
            (Self::File(now), Self::File(then)) if now.links != then.links => {
                let stamp = Stamp { ctime: then.stamp.ctime, ..now.stamp };
                FileState { links: then.links, stamp, ..*now } == *then
            }
            _ => self == earlier,
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Trust {
    /// The digest is not known.
    Unread,
    /// The digest was right when it was taken, but the stamp was too young to vouch for it later.
    Young,
    Settled,
    /// Settled, and in the index already.
    Saved,
}

struct Slot {
    found: Found,
    trust: Trust,
    seen: Moment,
}

pub struct Files<'g> {
    pub paths: &'g Paths,
    /// By path id.
    slots: boxcar::Vec<Mutex<Slot>>,
    pub clock: Clock,
    /// The symlinks that count as the folders that they lead to.
    pub(super) external_dirs: &'g [PathId],
    has_read: AtomicBool,
    given_up: AtomicBool,
}

impl<'g> Files<'g> {
    pub fn new(paths: &'g Paths, clock: Clock) -> Self {
        Self {
            paths,
            slots: boxcar::Vec::new(),
            clock,
            external_dirs: &[],
            has_read: AtomicBool::new(false),
            given_up: AtomicBool::new(false),
        }
    }

    fn slot(&self, id: PathId) -> MutexGuard<'_, Slot> {
        loop {
            if let Some(slot) = self.slots.get(id.index()) {
                return slot.lock();
            }
            let empty = Slot { found: Found::Missing, trust: Trust::Unread, seen: Moment::START };
            self.slots.push(Mutex::new(empty));
        }
    }

    /// What is at a path, as of `since` or later. A symlink is not followed.
    pub fn look(&self, id: PathId, since: Moment) -> io::Result<Found> {
        let mut slot = self.slot(id);
        self.refresh(id, &mut slot, since)?;
        self.fill(id, &mut slot, |path, _| self.hash(path))
    }

    pub fn hash(&self, path: &Path) -> io::Result<Digest> {
        let mut hasher = Hasher::default();
        read_chunks(fs_err::File::open(path)?, |chunk| {
            hasher.stream(chunk);
            self.check_patience()
        })?;
        Ok(hasher.finish())
    }

    /// Like [`Self::look`], but `digest` is always called for a regular file, with its size. For
    /// one who must read the file anyway, or has just written it.
    pub fn learn(
        &self,
        id: PathId,
        digest: impl FnOnce(&Path, u64) -> io::Result<Digest>,
    ) -> io::Result<Found> {
        let mut slot = self.slot(id);
        self.refresh(id, &mut slot, Moment::now())?;
        slot.trust = Trust::Unread;
        self.fill(id, &mut slot, digest)
    }

    /// Like [`Self::look`], but a file is not read, so its digest means nothing.
    pub fn glance(&self, id: PathId, since: Moment) -> io::Result<Found> {
        let mut slot = self.slot(id);
        self.refresh(id, &mut slot, since)?;
        Ok(slot.found)
    }

    /// What a path leads to through symlinks. One that leads nowhere is found as the link itself.
    pub fn follow(&self, id: PathId, since: Moment) -> io::Result<Found> {
        match self.look(id, since)? {
            link @ Found::Link(_) => self.target(id).map_or(Ok(link), |id| self.look(id, since)),
            found => Ok(found),
        }
    }

    pub(super) fn target(&self, link: PathId) -> Option<PathId> {
        let real = std::fs::canonicalize(self.paths.path(link)).ok()?;
        Some(self.paths.intern(real.as_os_str().as_bytes()))
    }

    /// Looks at many paths on all cores. Errors are left for whoever asks for the path.
    pub fn prefetch(&self, read: &[PathId], glance: &[PathId], since: Moment) {
        const SHARE: usize = 128;
        let is_large = |id: &&PathId| match self.glance(**id, since) {
            Ok(Found::File(file)) if file.size() >= 256 << 10 => {
                self.slot(**id).trust == Trust::Unread
            }
            _ => {
                let _ = self.follow(**id, since);
                false
            }
        };
        // A thread of the pool that waited here could be handed a job that needs a lock it holds.
        if rayon::current_thread_index().is_some() {
            return;
        }
        let large: Vec<&PathId> = if read.len() + glance.len() < 2 * SHARE {
            read.iter().filter(is_large).collect()
        } else {
            let glances =
                || glance.par_iter().with_min_len(SHARE).for_each(|&id| _ = self.glance(id, since));
            rayon::join(|| read.par_iter().with_min_len(SHARE).filter(is_large).collect(), glances)
                .0
        };
        if large.len() > 1 {
            large.par_iter().with_max_len(1).for_each(|&&id| _ = self.look(id, since));
        }
    }

    /// Whether the file was large when first seen, and will have to be read when it is asked for.
    pub fn is_worth_reading_ahead(&self, id: PathId) -> bool {
        let Slot { found, trust, .. } = *self.slot(id);
        matches!((found, trust), (Found::File(file), Trust::Unread) if (1 << 20..64 << 20).contains(&file.size()))
    }

    fn refresh(&self, id: PathId, slot: &mut Slot, since: Moment) -> io::Result<()> {
        if slot.seen.serves(since) {
            return Ok(());
        }
        let (path, seen) = (self.paths.path(id), Moment::now());
        let before = std::mem::replace(&mut slot.trust, Trust::Unread);
        slot.found = match rustix::fs::lstat(path) {
            Err(Errno::NOENT | Errno::NOTDIR | Errno::LOOP) => Found::Missing,
            Err(errno) => {
                let error = io::Error::from(errno);
                return Err(io::Error::new(error.kind(), format!("`{}`: {error}", path.display())));
            }
            Ok(stat) => match FileType::from_raw_mode(stat.st_mode) {
                FileType::RegularFile => {
                    let (stamp, (mode, links)) = (Stamp::of(&stat), mode_and_links(&stat));
                    let mut file = FileState { digest: Digest([0; 32]), mode, links, stamp };
                    if let (Found::File(known), Trust::Settled | Trust::Saved) =
                        (slot.found, before)
                        && known.stamp == stamp
                    {
                        (file.digest, slot.trust) = (known.digest, before);
                    }
                    Found::File(file)
                }
                FileType::Directory => Found::Folder,
                FileType::Symlink if self.external_dirs.contains(&id) && path.is_dir() => {
                    Found::Folder
                }
                FileType::Symlink => {
                    Found::Link(Digest::of(fs_err::read_link(path)?.as_os_str().as_bytes()))
                }
                _ => Found::Special,
            },
        };
        slot.seen = seen;
        Ok(())
    }

    fn fill(
        &self,
        id: PathId,
        slot: &mut Slot,
        digest: impl FnOnce(&Path, u64) -> io::Result<Digest>,
    ) -> io::Result<Found> {
        if let (Found::File(file), Trust::Unread) = (&mut slot.found, slot.trust) {
            // Waiting is cheaper than reading a large file twice, at about a byte a nanosecond.
            let wait = self.clock.time_to_settle(&file.stamp);
            let settles = wait <= Duration::from_nanos(file.size());
            if settles && !wait.is_zero() {
                std::thread::sleep(wait);
            }
            self.has_read.store(true, Ordering::Relaxed);
            file.digest = digest(self.paths.path(id), file.size())?;
            slot.trust = if settles { Trust::Settled } else { Trust::Young };
        }
        Ok(slot.found)
    }

    /// Makes every read that is under way, or yet to come, fail soon.
    pub fn give_up(&self) {
        self.given_up.store(true, Ordering::Relaxed);
    }

    pub fn check_patience(&self) -> io::Result<()> {
        match self.given_up.load(Ordering::Relaxed) {
            true => Err(io::Error::new(io::ErrorKind::Interrupted, "interrupted")),
            false => Ok(()),
        }
    }

    /// Reads once more the files that were too young to be trusted and no longer are.
    pub(super) fn settle(&self) {
        let aged = |&id: &PathId| match *self.slot(id) {
            Slot { found: Found::File(file), trust: Trust::Young, .. } => {
                self.clock.time_to_settle(&file.stamp).is_zero()
            }
            _ => false,
        };
        self.prefetch(&self.paths.ids().filter(aged).collect::<Vec<_>>(), &[], Moment::now());
    }

    /// `seen` is the file's mode and link count, if this process has found the stamp unchanged.
    pub(super) fn recall(
        &self,
        id: PathId,
        stamp: Stamp,
        digest: Digest,
        seen: Option<(u16, u16)>,
    ) {
        let ((mode, links), seen) =
            seen.map_or(((0, 0), Moment::START), |seen| (seen, Moment::FIRST));
        *self.slot(id) = Slot {
            found: Found::File(FileState { digest, mode, links, stamp }),
            trust: Trust::Saved,
            seen,
        };
    }

    /// Whether any file has been read.
    pub(super) fn has_news(&self) -> bool {
        self.has_read.load(Ordering::Relaxed)
    }

    /// The files whose digests may go into the index; with `all`, those that are in it too.
    pub(super) fn settled(&self, all: bool) -> impl Iterator<Item = (PathId, FileState)> {
        self.paths.ids().filter_map(move |id| {
            let mut slot = self.slot(id);
            if all && slot.trust == Trust::Saved {
                // Drops what has been deleted or changed since, in parts that this run left alone.
                self.refresh(id, &mut slot, Moment::START).ok()?;
            }
            match (slot.found, slot.trust) {
                (Found::File(file), Trust::Settled) => Some((id, file)),
                (Found::File(file), Trust::Saved) if all => Some((id, file)),
                _ => None,
            }
        })
    }
}

/// Hands all of a file to `each`, a piece at a time, through one buffer a thread.
pub fn read_chunks(
    mut file: impl Read,
    mut each: impl FnMut(&[u8]) -> io::Result<()>,
) -> io::Result<()> {
    thread_local!(static BUFFER: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) });
    let mut buffer = BUFFER.take();
    buffer.resize(128 << 10, 0);
    loop {
        match file.read(&mut buffer) {
            Ok(0) => break,
            Ok(length) => each(&buffer[..length])?,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    BUFFER.set(buffer);
    Ok(())
}
