//! One observation, and what a result says of all of its own. These types are a stored format. The
//! binary encoding goes by the order of fields and variants, so a new variant goes last.

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use crate::digest::{Blob, Digest, Hasher};
use crate::graph::{Graph, Task, below, is_outside};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Observation {
    pub base: Base,
    /// Normalized.
    #[serde(with = "serde_bytes")]
    pub path: Vec<u8>,
    pub seen: Seen,
    /// The command left it so, and the task does not declare it. For an edge of a manifest it may be an
    /// output too, and says whether the result is in place, not whether it holds.
    pub is_leftover: bool,
}

/// What an observation's path starts from, so that it means the same on another machine.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Base {
    /// The path may begin with `..`.
    Workspace,
    Home,
    /// The path is absolute.
    Root,
    /// The path is a program's name, which is looked up on `PATH`.
    SearchPath,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Seen {
    Absent,
    /// A folder that was not listed.
    Folder,
    Listing {
        digest: Digest,
        /// Those of a small folder in the workspace, each ended by `/`. They only serve to explain.
        names: Option<ByteBuf>,
    },
    /// With the digest of its target's name.
    Link(Digest),
    /// Each part that is given must match. In the workspace there is no size, because `normalize`
    /// makes files of different sizes equal. A file that was not hashed has no digest.
    File {
        is_executable: bool,
        size: Option<u64>,
        digest: Option<Digest>,
    },
    /// A pipe, a socket or a device.
    Special,
    /// With the digest of where `PATH` leads, if anywhere.
    Program(Option<Digest>),
    /// The modification time, in nanoseconds, of what the path leads to.
    Modified(i64),
    /// Nothing, where an edge of a manifest should have left or read a file. It never holds.
    Lacking,
}

/// How much of what a command read its observations have.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Coverage {
    /// All: its system calls were traced.
    Traced,
    /// What its depfile lists, if it has one. It was not traced, though it might be elsewhere.
    Untraced,
    /// The same, but it is the command itself that cannot be traced, on any machine.
    Untraceable,
    /// None, or none that is relied on. It is an edge of a manifest that goes by modification times.
    Timed,
}

/// A result's observations. They are two lists, as many results share the second.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Observed {
    pub coverage: Coverage,
    /// The digest of all else that decides what is observed, such as `ignore`.
    pub rules: Digest,

    /// Those whose base is the workspace. For an edge of a manifest, also the project's other files.
    pub workspace: Blob,
    pub system: Blob,
}

impl Observed {
    pub fn id(&self) -> Digest {
        Hasher::of("observations")
            .field([self.coverage as u8])
            .list([self.rules, self.workspace.digest, self.system.digest].map(|it| it.0).iter())
            .finish()
    }

    /// Whether they say what the task's command read, and are not there only for their `rules`.
    pub fn has_reads_of(&self, task: &Task) -> bool {
        self.coverage == Coverage::Traced || task.options.depfile.is_some() || task.edge.is_some()
    }

    pub fn lists(&self) -> [Blob; 2] {
        [self.workspace, self.system]
    }
}

impl Observation {
    /// The digest of a file or a symlink of the workspace that only a person writes.
    pub(super) fn source(&self, graph: &Graph) -> Option<Digest> {
        let content = match self.seen {
            Seen::File { digest, .. } => digest?,
            Seen::Link(target) => target,
            _ => return None,
        };
        let is_source = self.base == Base::Workspace
            && !(self.is_leftover
                || is_outside(&self.path)
                || below(&self.path, b".git").is_some())
            && graph.certain_owner(graph.paths.intern(&self.path)).is_none();
        is_source.then_some(content)
    }

    /// With the copies of its path, and of the folders above that, which checking it makes.
    pub(super) fn size_in_memory(&self) -> usize {
        let names =
            if let Seen::Listing { names: Some(names), .. } = &self.seen { names.len() } else { 0 };
        2 * size_of::<Self>()
            + names
            + self.path.len() * (2 + memchr::memchr_iter(b'/', &self.path).count())
    }

    /// The path as a person would write it.
    pub fn name(&self) -> String {
        let path = String::from_utf8_lossy(&self.path);
        match self.base {
            Base::Home if path == "." => "~".into(),
            Base::Home => format!("~/{path}"),
            Base::Workspace | Base::Root | Base::SearchPath => path.into_owned(),
        }
    }
}
