//! A snapshot: the digests of a run's source inputs, stored once for each distinct content. A
//! resume compares against it to say what has drifted.

use std::borrow::Cow;
use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{Record, Version};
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

/// The source inputs as they are now, sorted by path.
pub struct SourceDigests<'a>(Vec<(Cow<'a, str>, u8, Digest)>);

impl<'a> SourceDigests<'a> {
    pub fn new(paths: &'a Paths, found: &[(PathId, PathState)]) -> Self {
        let source = |(path, found): &(PathId, PathState)| {
            let (kind, digest) = found.identity();
            (paths.text(*path), kind, digest)
        };
        let mut sources: Vec<_> = found.iter().map(source).collect();
        sources.sort_by(|a, b| a.0.cmp(&b.0));
        sources.dedup_by(|a, b| a.0 == b.0);
        Self(sources)
    }

    pub fn id(&self) -> Digest {
        let mut hasher = Hasher::of("snapshot");
        for (path, kind, digest) in &self.0 {
            hasher.field(&**path).stream(&[*kind]);
            hasher.stream(&digest.0);
        }
        hasher.finish()
    }

    /// The JSON of a [`Snapshot`], written without building one: there may be very many files.
    pub fn encode(&self) -> Vec<u8> {
        let mut json =
            format!("{{\"schema_version\": {}, \"files\": {{", u64::from(Version)).into_bytes();
        json.reserve(self.0.len() * 96);
        for (number, (path, kind, digest)) in self.0.iter().enumerate() {
            json.extend_from_slice(if number == 0 { b"\n" } else { b",\n" });
            let _ = serde_json::to_writer(&mut json, path);
            json.extend([b':', b'"', *kind, b':']);
            json.extend(digest.hex());
            json.push(b'"');
        }
        json.extend_from_slice(b"\n}}\n");
        json
    }

    /// One line for each file that differs from `earlier`, and for which `counts` holds.
    pub fn drift_from(
        &self,
        earlier: &SourceDigests,
        counts: impl Fn(&str) -> bool,
    ) -> Vec<String> {
        let find = |among: &SourceDigests, path: &str| {
            among
                .0
                .binary_search_by(|(own, ..)| (**own).cmp(path))
                .ok()
                .map(|at| (among.0[at].1, among.0[at].2))
        };
        let changed = self.0.iter().filter_map(|(path, kind, digest)| match find(earlier, path) {
            before if before == Some((*kind, *digest)) || !counts(path) => None,
            None => Some(format!("{path} was added")),
            Some(_) => Some(format!("{path} changed")),
        });
        let removed =
            earlier.0.iter().filter(|(path, ..)| find(self, path).is_none() && counts(path));
        changed.chain(removed.map(|(path, ..)| format!("{path} was removed"))).collect()
    }
}

impl Snapshot {
    /// `None` if it is not the snapshot that `id` names.
    pub fn sources(&self, id: Digest) -> Option<SourceDigests<'_>> {
        let sources = self.files.iter().map(|(path, value)| {
            Some((Cow::from(path), *value.as_bytes().first()?, value.get(2..)?.parse().ok()?))
        });
        sources.collect::<Option<_>>().map(SourceDigests).filter(|sources| sources.id() == id)
    }
}
