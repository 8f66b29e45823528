//! A result: what one execution of a task produced. Its file is a line with a checksum, a line of
//! JSON, and then the small blobs, which would each cost a file and a sync of their own.

use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::value::RawValue;

use crate::digest::{self, Digest, Hasher};
use crate::durable::Readers;
use crate::fingerprint::{Found, Memo, Part, PartKind};

pub const SCHEMA_VERSION: u32 = 1;
const MAGIC: &str = "weaver-result";

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Entry {
    pub schema_version: u32,
    pub task: String,
    /// What it is filed under: the task's key, or for a result that only a resume may use, a
    /// digest of the key and the lineage.
    pub id: Digest,
    pub key: Digest,
    pub output_hash: Digest,
    /// The run that executed the task.
    pub made_by: ulid::Ulid,
    pub duration_ms: u64,
    pub parts: Vec<Part>,
    /// Sorted by path.
    pub outputs: Vec<Produced>,
    /// The folders, among the outputs or above them, that have a mode of their own. Sorted by path.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub folder_modes: Vec<(StoredPath, u16)>,
    /// The path of the only workspace in which it holds, if its outputs have that path in them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub workspace: Option<StoredPath>,
    /// For a task that declares no files: the digest of all that git tracked when it started.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tracked: Option<Digest>,
    /// `false`: the outputs' digests are recorded, and no copy is kept.
    pub outputs_stored: bool,
    pub handoff: Option<Handoff>,
    pub log: Option<Blob>,
    /// An item's line of its collect file.
    pub collected: Option<Blob>,
    /// The blobs that follow in this file, in order.
    pub inline: Vec<Blob>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Blob {
    pub digest: Digest,
    pub size: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Produced {
    pub path: StoredPath,
    pub content: Content,
    /// It was there before the command ran, under `keep_outputs`, so it may be anyone's.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub inherited: bool,
    /// Its place in the order of the files' modification times, from 0. Equal times share a place.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub order: u32,
}

fn is_zero(number: &u32) -> bool {
    *number == 0
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub enum Content {
    File {
        blob: Blob,
        mode: u16,
        /// The digest with the task's `normalize` rules applied, where that differs.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        masked: Option<Digest>,
    },
    Link(StoredPath),
    Folder,
}

/// A path's bytes: a string if they are UTF-8, else a list of numbers.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct StoredPath(pub Vec<u8>);

/// One JSON value, kept as the text that the task wrote.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Handoff(Arc<str>);

/// A result as it was read from the cache.
pub struct Stored {
    pub entry: Entry,
    bytes: Vec<u8>,
    payload: usize,
}

impl Content {
    /// As [`crate::fingerprint::Found::identity`] gives it for the same thing on disk.
    pub fn identity(&self) -> (u8, Digest) {
        match self {
            Self::File { blob, mode, .. } => {
                (if mode & 0o100 == 0 { b'f' } else { b'x' }, blob.digest)
            }
            Self::Link(target) => (b'l', Digest::of(&target.0)),
            Self::Folder => (b'd', Digest([0; 32])),
        }
    }
}

pub(super) fn tree_digest<'a>(files: impl Iterator<Item = (&'a [u8], (u8, Digest))>) -> Hasher {
    let mut hasher = Hasher::default();
    for (path, (kind, digest)) in files {
        hasher.field(path).stream(&[kind]);
        hasher.stream(&digest.0);
    }
    hasher
}

fn output_hash(base: Digest, handoff: Option<&Handoff>, line: Option<Digest>) -> Digest {
    Hasher::of("output")
        .digest(&base)
        .list(handoff.iter().map(|h| h.json()))
        .list(line.iter().map(|line| line.0))
        .finish()
}

/// The memo of an item whose whole result is this line of a collect file.
pub fn memo_of_line(key: Digest, line: Digest) -> Memo {
    let outputs = tree_digest(std::iter::empty()).list([line.0].iter()).finish();
    Memo {
        outputs,
        output_hash: output_hash(key, None, Some(line)),
        adopted: true,
        ..Memo::of_hash(key)
    }
}

impl Entry {
    /// What dependents' keys take from this result. A task with no outputs passes on its key.
    pub(super) fn compute_output_hash(&self) -> Digest {
        let masked = |content: &Content| match (content, content.identity()) {
            (Content::File { masked: Some(masked), .. }, (kind, _)) => (kind, *masked),
            (_, identity) => identity,
        };
        let tree =
            tree_digest(self.outputs.iter().map(|file| (&file.path.0[..], masked(&file.content))))
                .finish();
        // If all its outputs are optional and absent, that absence is the result.
        let declares_outputs = || self.parts.iter().any(|part| part.kind == PartKind::Output);
        let base = if self.outputs.is_empty() && !declares_outputs() { self.key } else { tree };
        output_hash(base, self.handoff.as_ref(), self.collected.map(|line| line.digest))
    }

    /// Equal to [`super::InPlace::digest`] exactly when these outputs are in place.
    pub fn outputs_digest(&self) -> Digest {
        let mut hasher = tree_digest(
            self.outputs.iter().map(|file| (&file.path.0[..], file.content.identity())),
        );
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
            adopted: false,
        }
    }

    /// Who could read all of its outputs, and so may read their copies.
    pub fn readers(&self) -> Readers {
        let of_files = self.outputs.iter().filter_map(|file| match file.content {
            Content::File { mode, .. } => Some(Readers::of_file(mode.into())),
            _ => None,
        });
        let of_folders = self.folder_modes.iter().map(|&(_, mode)| Readers::of_folder(mode.into()));
        of_files
            .chain(of_folders)
            .filter(|_| self.outputs_stored)
            .min()
            .unwrap_or(Readers::Everyone)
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
        Some(&self.outputs[self.outputs.binary_search_by(|file| file.path.0[..].cmp(path)).ok()?])
    }

    /// Whether weaver saw the task write exactly this.
    pub fn made(&self, path: &[u8], found: &Found) -> bool {
        self.produced(path)
            .is_some_and(|file| !file.inherited && file.content.identity() == found.identity())
    }

    /// The separate blobs without which it cannot be restored.
    pub fn needed_blobs(&self) -> Vec<Blob> {
        let files = self.outputs.iter().filter_map(|file| match file.content {
            Content::File { blob, .. } if self.outputs_stored => Some(blob),
            _ => None,
        });
        let inline: hashbrown::HashSet<Digest> =
            self.inline.iter().map(|blob| blob.digest).collect();
        files.chain(self.collected).filter(|blob| !inline.contains(&blob.digest)).collect()
    }

    /// The separate blobs that go with it to another machine: those it needs, and its log.
    pub fn portable_blobs(&self) -> Vec<Blob> {
        let mut blobs = self.needed_blobs();
        blobs.extend(self.log.filter(|log| !self.inline.contains(log)));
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

    pub(super) fn encode(&self, payload: &[u8]) -> Vec<u8> {
        digest::seal(MAGIC, self, payload)
    }
}

impl Stored {
    pub fn decode(id: Digest, bytes: Vec<u8>) -> Result<Self, String> {
        let stored = Self::decode_any(bytes)?;
        if stored.entry.id == id { Ok(stored) } else { Err("it is filed under another key".into()) }
    }

    pub fn decode_any(bytes: Vec<u8>) -> Result<Self, String> {
        let (json, payload) = digest::unseal(MAGIC, &bytes)?;
        let entry: Entry = serde_json::from_slice(json).map_err(|error| error.to_string())?;
        let payload = bytes.len() - payload.len();
        let inline = entry.inline.iter().fold(0, |sum: u64, blob| sum.saturating_add(blob.size));
        if entry.schema_version != SCHEMA_VERSION {
            Err(format!("it has schema version {}", entry.schema_version))
        } else if let Some(file) = entry.outputs.iter().find(|file| !file.path.is_plain()) {
            Err(format!("it names `{}`, which is no path inside a workspace", file.path))
        } else if inline != (bytes.len() - payload) as u64
            || entry.output_hash != entry.compute_output_hash()
        {
            Err("it contradicts itself".into())
        } else {
            Ok(Self { entry, bytes, payload })
        }
    }

    /// The whole file.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// A blob that is inside the file, if its content is right.
    pub fn inline(&self, digest: Digest) -> Option<&[u8]> {
        let mut start = self.payload;
        for blob in &self.entry.inline {
            if blob.digest == digest {
                return self
                    .bytes
                    .get(start..start + blob.size as usize)
                    .filter(|bytes| Digest::of(bytes) == digest);
            }
            start += blob.size as usize;
        }
        None
    }
}

impl Handoff {
    pub const LIMIT: crate::graph::Size = crate::graph::Size(4 << 20);

    pub fn json(&self) -> &str {
        &self.0
    }
}

impl TryFrom<String> for Handoff {
    type Error = serde_json::Error;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        Ok(Self(serde_json::from_str::<&RawValue>(&text)?.get().into()))
    }
}

impl StoredPath {
    pub fn names(&self) -> impl Iterator<Item = &[u8]> {
        self.0.split(|&byte| byte == b'/')
    }

    /// Whether it is relative, and only ever leads down.
    pub fn is_plain(&self) -> bool {
        self.names().all(|name| !matches!(name, b"" | b"." | b"..") && !name.contains(&0))
    }
}

impl std::fmt::Display for StoredPath {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        String::from_utf8_lossy(&self.0).fmt(f)
    }
}

impl Serialize for StoredPath {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match str::from_utf8(&self.0) {
            Ok(text) => text.serialize(serializer),
            Err(_) => self.0.serialize(serializer),
        }
    }
}

impl<'de> Deserialize<'de> for StoredPath {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        #[serde(untagged)]
        enum Either {
            Text(String),
            Bytes(Vec<u8>),
        }
        Ok(Self(match Either::deserialize(deserializer)? {
            Either::Text(text) => text.into_bytes(),
            Either::Bytes(bytes) => bytes,
        }))
    }
}
