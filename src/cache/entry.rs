//! A result: what one execution of a task produced, and the digests that are derived from it. Its
//! fields and those digests are a released format.

use serde::{Deserialize, Serialize};

use super::alternatives::id_with_observations;
use super::content::{Content, Produced, StoredPath, tree_hasher};
use super::handoff::Handoff;
use super::relocation::{id_at_workspace, is_virtual_environment, may_embed_workspace_path};
use crate::digest::{Blob, Digest, Hasher};
use crate::durable::Readers;
use crate::fingerprint::{Inputs, Memo, Observed, Part, PartKind, PathState};
use crate::graph::Task;

pub const SCHEMA_VERSION: u32 = 1;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Entry {
    pub schema_version: u32,
    pub task: String,
    /// What it is filed under: the task's key, or for a result that only a resume may use, a
    /// digest of the key and the lineage. Its observations, if it has any, go into that too.
    pub id: Digest,
    pub key: Digest,
    pub output_hash: Digest,
    /// The run that executed the task.
    pub made_by: ulid::Ulid,
    pub duration_ms: u64,
    pub parts: Vec<Part>,
    /// Sorted by path.
    pub outputs: Vec<Produced>,
    /// The blobs that hold its small outputs, if it has many.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub packs: Vec<Blob>,
    /// The folders, among the outputs or above them, that have a mode of their own. Sorted by path.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub folder_modes: Vec<(StoredPath, u16)>,
    /// The path of the only workspace in which it is valid, if its outputs have that path in them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub workspace: Option<StoredPath>,
    /// For a task that declares no files: the digest of all that git tracked when it started.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tracked: Option<Digest>,
    /// What its command was seen to read. It answers for its key only while all of that is the same.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub observed: Option<Observed>,
    /// For an edge of a manifest: the paths that its depfile listed, each ended by a NUL byte.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub prerequisites: Option<Blob>,
    /// For such an edge: why no copy of its outputs is kept.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub not_cached: Option<String>,
    /// `false`: the outputs' digests are recorded, and no copy is kept.
    pub outputs_stored: bool,
    pub handoff: Option<Handoff>,
    pub log: Option<Blob>,
    /// An item's line of its collect file.
    pub collected: Option<Blob>,
    /// The blobs that follow the JSON in its file, in order.
    pub inline: Vec<Blob>,
}

fn output_hash(base: Digest, handoff: Option<&Handoff>, line: Option<Digest>) -> Digest {
    Hasher::of("output")
        .digest(&base)
        .list(handoff.iter().map(|h| h.json()))
        .list(line.iter().map(|line| line.0))
        .finish()
}

/// Where an edge of a manifest has the result that holds only in place. It has one such at a time, so
/// that going back to an earlier command or input cannot find a stamp up to date.
pub fn id_in_place(task: &Task, root: &[u8]) -> Digest {
    Hasher::of("in place").field(root).field(&*task.name).finish()
}

/// The memo of an item whose whole result is this line of a collect file.
pub fn memo_of_line(key: Digest, line: Digest) -> Memo {
    let outputs = tree_hasher(std::iter::empty()).list([line.0].iter()).finish();
    Memo {
        outputs,
        output_hash: output_hash(key, None, Some(line)),
        outside_cache: true,
        ..Memo::of_hash(key)
    }
}

impl Entry {
    /// What dependents' keys take from this result. A task with no outputs passes on its key.
    pub(super) fn compute_output_hash(&self) -> Digest {
        let tree = tree_hasher(
            self.outputs.iter().map(|file| (&file.path.0[..], file.content.masked_identity())),
        )
        .finish();
        // If all its outputs are optional and absent, that absence is the result.
        let declares_outputs = || self.parts.iter().any(|part| part.kind == PartKind::Output);
        let base = if self.outputs.is_empty() && !declares_outputs() { self.key } else { tree };
        output_hash(base, self.handoff.as_ref(), self.collected.map(|line| line.digest))
    }

    /// Equal to `OutputsOnDisk::digest` exactly when the declared outputs are on disk.
    pub fn outputs_digest(&self) -> Digest {
        let declared = self.outputs.iter().filter(|file| !file.side);
        let mut hasher =
            tree_hasher(declared.map(|file| (&file.path.0[..], file.content.identity())));
        hasher.list(self.collected.iter().map(|line| line.digest.0)).finish()
    }

    pub fn memo(&self) -> Memo {
        Memo {
            key: self.key,
            entry: self.id,
            outputs: self.outputs_digest(),
            output_hash: self.output_hash,
            millis: self.duration_ms.try_into().unwrap_or(u32::MAX),
            needs_entry: self.handoff.is_some()
                || self.workspace.is_some()
                || self.tracked.is_some()
                || self.masks().next().is_some()
                || self.outputs.iter().any(|file| file.inherited),
            outside_cache: false,
            observations: self.observed.as_ref().map(Observed::id),
        }
    }

    /// Who could read all of its outputs, and so may read their copies.
    pub fn readers(&self) -> Readers {
        if !self.outputs_stored {
            return Readers::Everyone;
        }
        let of_files = self.outputs.iter().filter_map(|file| match file.content {
            Content::File { mode, .. } => Some(Readers::of_file(mode.into())),
            _ => None,
        });
        let of_folders = self.folder_modes.iter().map(|&(_, mode)| Readers::of_folder(mode.into()));
        of_files.chain(of_folders).min().unwrap_or(Readers::Everyone)
    }

    /// Each output that `normalize` changed, with its exact and its masked digest.
    pub fn masks(&self) -> impl Iterator<Item = (&[u8], Digest, Digest)> {
        self.outputs.iter().filter_map(|file| match file.content {
            Content::File { blob, masked: Some(masked), .. } => {
                Some((&file.path.0[..], blob.digest, masked))
            }
            _ => None,
        })
    }

    pub fn output(&self, path: &[u8]) -> Option<&Content> {
        self.produced(path).map(|file| &file.content)
    }

    pub(super) fn produced(&self, path: &[u8]) -> Option<&Produced> {
        let index = self.outputs.binary_search_by(|file| file.path.0[..].cmp(path)).ok()?;
        Some(&self.outputs[index])
    }

    /// Whether weaver saw the task write exactly this.
    pub fn made(&self, path: &[u8], state: &PathState) -> bool {
        self.produced(path)
            .is_some_and(|file| !file.inherited && file.content.identity() == state.identity())
    }

    /// The separate blobs without which it cannot be restored.
    pub fn needed_blobs(&self) -> Vec<Blob> {
        let files = self.outputs.iter().filter_map(|file| match file.content {
            Content::File { blob, .. } if self.outputs_stored && file.packed.is_none() => {
                Some(blob)
            }
            _ => None,
        });
        let inline: hashbrown::HashSet<Digest> =
            self.inline.iter().map(|blob| blob.digest).collect();
        let lists = self.observed.iter().flat_map(Observed::lists);
        files
            .chain(self.collected)
            .chain(self.prerequisites)
            .chain(lists)
            .filter(|blob| !inline.contains(&blob.digest))
            .chain(self.packs.iter().copied())
            .collect()
    }

    /// The separate blobs that go with it to another machine: those it needs, and its log.
    pub fn portable_blobs(&self) -> Vec<Blob> {
        let mut blobs = self.needed_blobs();
        if let Some(log) = self.log
            && !self.inline.contains(&log)
        {
            blobs.push(log);
        }
        blobs.sort_unstable_by_key(|blob| blob.digest);
        blobs.dedup();
        blobs
    }

    /// Every separate blob that it names: those it needs, its log, and its globs' manifests.
    pub fn blobs(&self) -> Vec<Digest> {
        let trees =
            self.parts.iter().filter(|part| part.kind == PartKind::Tree).filter_map(Part::digest);
        let extras = trees.chain(self.log.map(|log| log.digest));
        let extras = extras.filter(|digest| self.inline.iter().all(|blob| blob.digest != *digest));
        self.needed_blobs().iter().map(|blob| blob.digest).chain(extras).collect()
    }

    /// The path of another workspace, if the result is valid only there.
    pub fn foreign_workspace(&self, inputs: &Inputs) -> Option<String> {
        self.workspace.as_ref().filter(|root| root.0 != inputs.root).map(ToString::to_string)
    }

    /// Whether it has a virtual environment that release 0.1 cached, without saying where it was
    /// made.
    pub fn is_of_unknown_workspace(&self, task: &Task) -> bool {
        self.workspace.is_none()
            && may_embed_workspace_path(task)
            && self.outputs.iter().any(is_virtual_environment)
    }

    /// Whether any run may use it for its key, or else only its own lineage.
    pub fn is_filed_under_key(&self) -> bool {
        let root = self.workspace.as_ref().map(|root| &root.0[..]);
        is_filed_under_key(self.id, self.key, self.observed.as_ref().map(Observed::id), root)
    }
}

/// Whether any run may use the result `id` for `key`, and not one lineage only. `root` is the workspace at
/// which it would be filed if it is not relocatable.
pub fn is_filed_under_key(
    id: Digest,
    key: Digest,
    observations: Option<Digest>,
    root: Option<&[u8]>,
) -> bool {
    let is_under = |base| id == id_with_observations(base, observations);
    is_under(key) || root.is_some_and(|root| is_under(id_at_workspace(key, root)))
}
