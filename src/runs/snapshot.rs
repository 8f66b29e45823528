//! A snapshot: the digests of a run's source inputs, stored once for each distinct content. A
//! resume compares against it to say what has drifted.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::io;

use serde::{Deserialize, Serialize};

use super::record::{Record, Version};
use crate::digest::{Digest, Hasher};
use crate::fingerprint::PathState;
use crate::graph::{PathId, Paths};

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Snapshot {
    pub schema_version: Version,
    /// By path: a letter for the kind, a colon, and the digest.
    pub files: BTreeMap<String, String>,
}

impl Record for Snapshot {}

/// The source inputs of a run, sorted by path.
pub struct SourceDigests<'a>(Vec<Source<'a>>);

struct Source<'a> {
    path: Cow<'a, str>,
    /// The letter from [`PathState::identity`].
    kind: u8,
    digest: Digest,
}

impl<'a> SourceDigests<'a> {
    pub fn new(paths: &'a Paths, states: &[(PathId, PathState)]) -> Self {
        let source = |(path, state): &(PathId, PathState)| {
            let (kind, digest) = state.identity();
            Source { path: paths.text(*path), kind, digest }
        };
        let mut sources: Vec<_> = states.iter().map(source).collect();
        sources.sort_unstable_by(|a, b| a.path.cmp(&b.path));
        sources.dedup_by(|a, b| a.path == b.path);
        Self(sources)
    }

    pub fn id(&self) -> Digest {
        let mut hasher = Hasher::of("snapshot");
        for Source { path, kind, digest } in &self.0 {
            hasher.field(&**path).stream(&[*kind]);
            hasher.stream(&digest.0);
        }
        hasher.finish()
    }

    /// The JSON of a [`Snapshot`], written without building one: there may be very many files.
    pub fn encode(&self, mut write: impl FnMut(&[u8]) -> io::Result<()>) -> io::Result<()> {
        const PIECE: usize = 256 << 10;
        let mut json =
            format!("{{\"schema_version\": {}, \"files\": {{", u64::from(Version)).into_bytes();
        for (number, Source { path, kind, digest }) in self.0.iter().enumerate() {
            json.extend_from_slice(if number == 0 { b"\n" } else { b",\n" });
            let _ = serde_json::to_writer(&mut json, path);
            json.extend([b':', b'"', *kind, b':']);
            json.extend(digest.hex());
            json.push(b'"');
            if json.len() >= PIECE {
                write(&json)?;
                json.clear();
            }
        }
        json.extend_from_slice(b"\n}}\n");
        write(&json)
    }

    /// One line for each file that differs from `earlier`, and for which `is_drift` holds.
    pub fn drift_from(
        &self,
        earlier: &SourceDigests,
        is_drift: impl Fn(&str) -> bool,
    ) -> Vec<String> {
        let mut changes = Vec::new();
        for Source { path, kind, digest } in &self.0 {
            let change = match earlier.get(path) {
                Some(before) if before.kind == *kind && before.digest == *digest => continue,
                Some(_) => "changed",
                None => "was added",
            };
            if is_drift(path) {
                changes.push(format!("{path} {change}"));
            }
        }
        for Source { path, .. } in &earlier.0 {
            if self.get(path).is_none() && is_drift(path) {
                changes.push(format!("{path} was removed"));
            }
        }
        changes
    }

    fn get(&self, path: &str) -> Option<&Source<'a>> {
        let position = self.0.binary_search_by(|source| (*source.path).cmp(path)).ok()?;
        Some(&self.0[position])
    }
}

impl Snapshot {
    /// The id in the name of a snapshot's file; `None` for any other file.
    pub(super) fn id_of_file(file_name: &OsStr) -> Option<Digest> {
        file_name.to_str()?.strip_suffix(".json")?.parse().ok()
    }

    /// `None` if it is not the snapshot that `id` names.
    pub fn sources(&self, id: Digest) -> Option<SourceDigests<'_>> {
        let mut sources = Vec::with_capacity(self.files.len());
        for (path, value) in &self.files {
            let kind = *value.as_bytes().first()?;
            let digest = value.get(2..)?.parse().ok()?;
            sources.push(Source { path: Cow::from(path), kind, digest });
        }
        let sources = SourceDigests(sources);
        (sources.id() == id).then_some(sources)
    }
}
