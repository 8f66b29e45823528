//! How a result records one output: its path, and the file, symlink or folder that was there. The
//! serialized form and the hash of a list of outputs are a released format.

use serde::de::value::SeqAccessDeserializer;
use serde::de::{SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::digest::{Blob, Digest, Hasher};

/// One output of a result.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Produced {
    pub path: StoredPath,
    pub content: Content,
    /// It was there before the command ran, under `keep_outputs`, so it may be anyone's.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub inherited: bool,
    /// An edge of a manifest made it, and does not declare it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub side: bool,
    /// Its place in the order of the files' modification times, from 0. Equal times share a place.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub order: u32,
    /// Set if its content is in a pack, and not a blob of its own.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub packed: Option<Place>,
}

/// The number of one of the result's packs, and an offset in it.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Place(pub u32, pub u64);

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

impl Content {
    /// The same as `PathState::identity` gives for this on disk.
    pub fn identity(&self) -> (u8, Digest) {
        match self {
            Self::File { blob, mode, .. } => {
                (if mode & 0o100 == 0 { b'f' } else { b'x' }, blob.digest)
            }
            Self::Link(target) => (b'l', Digest::of(&target.0)),
            Self::Folder => (b'd', Digest::ZERO),
        }
    }

    /// The identity that dependents see: with the masked digest, if there is one.
    pub(super) fn masked_identity(&self) -> (u8, Digest) {
        let (kind, exact) = self.identity();
        match self {
            Self::File { masked: Some(masked), .. } => (kind, *masked),
            _ => (kind, exact),
        }
    }
}

/// Starts a hash of outputs, each given by its path and its identity.
pub(super) fn tree_hasher<'a>(files: impl Iterator<Item = (&'a [u8], (u8, Digest))>) -> Hasher {
    let mut hasher = Hasher::default();
    for (path, (kind, digest)) in files {
        hasher.field(path).stream(&[kind]);
        hasher.stream(&digest.0);
    }
    hasher
}

/// A path's bytes: a string if they are UTF-8, else a list of numbers.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct StoredPath(pub Vec<u8>);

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
        deserializer.deserialize_any(PathVisitor).map(Self)
    }
}

struct PathVisitor;

impl<'de> Visitor<'de> for PathVisitor {
    type Value = Vec<u8>;

    fn expecting(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("a path")
    }

    fn visit_str<E>(self, text: &str) -> Result<Vec<u8>, E> {
        Ok(text.into())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, bytes: A) -> Result<Vec<u8>, A::Error> {
        Vec::deserialize(SeqAccessDeserializer::new(bytes))
    }
}
