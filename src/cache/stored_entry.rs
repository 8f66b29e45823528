//! A result's file: a line with a checksum, a line of JSON, and then the small blobs, which would
//! each cost a file and a sync of their own. It may come from another machine, so decoding
//! validates it.

use super::content::{Content, Place, Produced};
use super::entry::{Entry, SCHEMA_VERSION};
use crate::digest::{self, Digest};

const MAGIC: &str = "weaver-result";

/// A result as it was read from the cache.
pub struct StoredEntry {
    pub entry: Entry,
    bytes: Vec<u8>,
    /// Where in `bytes` the inline blobs begin.
    payload_start: usize,
}

/// The file for a result. `payload` is the content of its inline blobs, in order.
pub(super) fn encode(entry: &Entry, payload: &[u8]) -> Vec<u8> {
    digest::seal(MAGIC, entry, payload)
}

impl StoredEntry {
    /// Decodes the file that is filed under `id`.
    pub fn decode(id: Digest, bytes: Vec<u8>) -> Result<Self, String> {
        let stored = Self::decode_any(bytes)?;
        if stored.entry.id == id { Ok(stored) } else { Err("it is filed under another key".into()) }
    }

    /// Decodes a file whose id is not known beforehand.
    pub fn decode_any(bytes: Vec<u8>) -> Result<Self, String> {
        let (json, payload) = digest::unseal(MAGIC, &bytes)?;
        let entry: Entry = serde_json::from_slice(json).map_err(|error| error.to_string())?;
        if entry.schema_version != SCHEMA_VERSION {
            return Err(format!("it has schema version {}", entry.schema_version));
        }
        if let Some(file) = entry.outputs.iter().find(|file| !file.path.is_plain()) {
            return Err(format!("it names `{}`, which is no path inside a workspace", file.path));
        }
        let inline_size = entry.inline.iter().map(|blob| blob.size).fold(0, u64::saturating_add);
        let is_packed_right = |file: &Produced| match (file.packed, &file.content) {
            (Some(Place(pack, _)), Content::File { .. }) => (pack as usize) < entry.packs.len(),
            (place, _) => place.is_none(),
        };
        if inline_size != payload.len() as u64
            || !entry.outputs.iter().all(is_packed_right)
            || entry.output_hash != entry.compute_output_hash()
        {
            return Err("it contradicts itself".into());
        }
        let payload_start = bytes.len() - payload.len();
        Ok(Self { entry, bytes, payload_start })
    }

    /// The whole file.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// A blob that is inside the file, if its content is right.
    pub fn inline(&self, digest: Digest) -> Option<&[u8]> {
        let mut start = self.payload_start;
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
