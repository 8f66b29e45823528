//! What was at a path at one moment: its kind, and for a file its stamp, mode and digest. These are
//! plain values, and comparing two never touches the disk.

use rustix::fs::Stat;
use serde::{Deserialize, Serialize};

use super::stamp::{ModeAndLinks, Stamp};
use crate::digest::Digest;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum PathState {
    Missing,
    File(FileState),
    Folder,
    /// With the digest of the target's name.
    Link(Digest),
    /// A pipe, a socket or a device, which is never read.
    Special,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct FileState {
    /// Valid only if the file was hashed, and not just statted.
    pub digest: Digest,
    pub mode: u16,
    /// The number of hard links.
    pub(super) links: u16,
    pub(super) stamp: Stamp,
}

impl FileState {
    /// From the stat of a regular file.
    pub fn unhashed(stat: &Stat) -> Self {
        let ModeAndLinks { mode, links } = ModeAndLinks::of(stat);
        Self { digest: Digest::ZERO, mode, links, stamp: Stamp::of(stat) }
    }

    /// Whether nothing can have been written since an earlier stat. Neither need be hashed.
    pub fn is_untouched_since(&self, earlier: &Self) -> bool {
        // A new hard link moves the change time too.
        let ctime =
            if self.links == earlier.links { self.stamp.ctime } else { earlier.stamp.ctime };
        Stamp { ctime, ..self.stamp } == earlier.stamp && self.mode == earlier.mode
    }

    /// Whether its content or its attributes changed after a time, in nanoseconds.
    pub fn has_changed_after(&self, time: i64) -> bool {
        self.stamp.ctime > time
    }
    pub fn has_other_names(&self) -> bool {
        self.links > 1
    }

    pub fn is_executable(&self) -> bool {
        self.mode & 0o100 != 0
    }

    pub fn size(&self) -> u64 {
        self.stamp.size
    }

    /// The modification time, in nanoseconds.
    pub fn modified(&self) -> i64 {
        self.stamp.mtime
    }
}

impl PathState {
    /// What goes into a hash: a letter for the kind and the executable bit, and the content's
    /// digest.
    pub fn identity(&self) -> (u8, Digest) {
        match *self {
            Self::File(file) => (if file.is_executable() { b'x' } else { b'f' }, file.digest),
            Self::Link(target) => (b'l', target),
            Self::Folder => (b'd', Digest::ZERO),
            Self::Special => (b's', Digest::ZERO),
            Self::Missing => (b'-', Digest::ZERO),
        }
    }

    /// Compares files by their stamps alone, for an `earlier` state that was statted and not
    /// hashed.
    pub fn has_stamp_of(&self, earlier: &Self) -> bool {
        match (self, earlier) {
            (Self::File(now), Self::File(then)) => now.stamp == then.stamp,
            _ => self == earlier,
        }
    }

    /// Whether nothing can have been written between the two stats. A file that was edited
    /// and put back has the same digest, but not the same stamp.
    pub fn is_untouched_since(&self, earlier: &Self) -> bool {
        match (self, earlier) {
            (Self::File(now), Self::File(then)) => {
                now.digest == then.digest && now.is_untouched_since(then)
            }
            _ => self == earlier,
        }
    }
}
