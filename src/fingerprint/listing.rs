//! The files of a glob or a folder at one moment. Its digest goes into the keys of all its readers,
//! and is the digest of its manifest, which the cache keeps once so that a change can be named.

use std::sync::Arc;

use super::hidden::HiddenFolders;
use super::masks::Masks;
use super::path_state::PathState;
use super::walk::{Alias, Walked};
use crate::digest::Digest;
use crate::graph::{PathId, Paths, Tree};

pub struct Listing {
    pub tree: Arc<Tree>,
    /// Sorted by path.
    pub files: Vec<(PathId, PathState)>,
    /// One line for each file: kind, digest and path, ended by a NUL.
    pub manifest: Vec<u8>,
    pub digest: Digest,
    pub(super) hidden: HiddenFolders,
    pub(super) aliases: Vec<Alias>,
}

impl Listing {
    pub(super) fn new(
        tree: Arc<Tree>,
        files: Vec<(PathId, PathState)>,
        Walked { hidden, aliases, .. }: Walked,
        paths: &Paths,
        masks: &Masks,
    ) -> Self {
        let mut manifest = Vec::with_capacity(files.len() * 96);
        for (path, state) in &files {
            let (kind, digest) = masks.identity(*path, state);
            manifest.push(kind);
            manifest.extend(digest.hex());
            manifest.extend_from_slice(paths.bytes(*path));
            manifest.push(0);
        }
        let hidden = HiddenFolders::new(hidden);
        Self { tree, files, digest: Digest::of(&manifest), manifest, hidden, aliases }
    }

    pub fn has(&self, path: PathId, paths: &Paths) -> bool {
        self.files.binary_search_by_key(&paths.bytes(path), |(it, _)| paths.bytes(*it)).is_ok()
    }
}

/// The path of each line of a manifest, and its kind and digest as `x:…`.
pub(super) fn manifest_lines(manifest: &[u8]) -> impl Iterator<Item = (String, String)> {
    manifest.split(|&byte| byte == 0).filter_map(|line| {
        let (&kind, rest) = line.split_first()?;
        let (digest, path) = rest.split_at_checked(64)?;
        let value = format!("{}:{}", char::from(kind), String::from_utf8_lossy(digest));
        Some((String::from_utf8_lossy(path).into_owned(), value))
    })
}
