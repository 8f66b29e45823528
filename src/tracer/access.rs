//! What a trace holds: for each path, what the command did with it and what it found there.

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use crate::fingerprint::FileState;

#[derive(Debug, Serialize, Deserialize)]
pub enum Trace {
    Complete(Vec<Access>),
    /// The command ran as it would have, but some of what it read was not seen, for this reason.
    Incomplete(String),
    /// The command cannot run under a tracer, for this reason. How it ended means nothing.
    Obstructed(String),
    /// Its tracer was killed, and its processes with it.
    Lost,
    /// It failed right after it was refused something that it would have had without a tracer.
    MayBeObstructed(String),
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Access {
    /// Absolute, and with no symlink before its last name.
    #[serde(with = "serde_bytes")]
    pub path: Vec<u8>,
    /// What was there when the command first came to it.
    pub found: Found,
    pub uses: Uses,
    /// The names in a folder when the command first listed it, in no order.
    pub names: Option<Vec<ByteBuf>>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Found {
    Missing,
    /// Statted, and not hashed.
    File(FileState),
    Folder,
    /// With its target.
    Link(#[serde(with = "serde_bytes")] Vec<u8>),
    Special,
}

/// What the command asked to do with a path, which may have failed. If none of the first five is
/// set, it only looked at what is there.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Uses {
    /// To read or execute what it found, before any write.
    pub read: bool,
    /// To create, change or remove it.
    pub written: bool,
    /// Its first write kept what was there, as `>>` does.
    pub appended: bool,
    /// To rename it or something to it, which changes all below a folder.
    pub renamed: bool,
    /// To change its mode, owner, times or number of links.
    pub touched: bool,
    /// The call fails if nothing is there, and is then no more than a look.
    pub needs_existing: bool,
    /// It learned no more than that the path is no folder.
    pub kind_only: bool,
    /// It was named by a path that starts from the workspace, as `../lib` does.
    pub from_workspace: bool,
    /// It was named by a path that starts from the root of the file system.
    pub from_root: bool,
    /// Before any write, the command came to it again and found something else.
    pub found_changed: bool,
}

impl Uses {
    pub const LOOK: Self = Self {
        read: false,
        written: false,
        appended: false,
        renamed: false,
        touched: false,
        needs_existing: false,
        kind_only: false,
        from_workspace: false,
        from_root: false,
        found_changed: false,
    };
    pub const READ: Self = Self { read: true, ..Self::LOOK };
    pub const WRITE: Self = Self { written: true, ..Self::LOOK };
    pub const ALTER: Self = Self { needs_existing: true, ..Self::WRITE };

    /// Adds a later use.
    pub(super) fn add(&mut self, later: Self) {
        self.read |= later.read && !self.written;
        self.appended |= later.appended && !self.written;
        self.written |= later.written;
        self.renamed |= later.renamed;
        self.touched |= later.touched;
        self.kind_only &= later.kind_only;
        self.from_workspace |= later.from_workspace;
        self.from_root |= later.from_root;
    }
}

pub(super) const LOST: &str = "its tracer process was killed";

impl Trace {
    /// The error says why they are not all known.
    pub fn accesses(&self) -> Result<&[Access], &str> {
        match self {
            Self::Complete(accesses) => Ok(accesses),
            Self::Incomplete(reason) | Self::Obstructed(reason) | Self::MayBeObstructed(reason) => {
                Err(reason)
            }
            Self::Lost => Err(LOST),
        }
    }
}
