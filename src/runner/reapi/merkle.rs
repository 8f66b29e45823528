//! An action's files as a Merkle tree. A copy of a tree shares its folders with the original until it
//! changes them, so thousands of actions that add a few files to one large tree each encode only those.

use std::collections::BTreeMap;
use std::io;
use std::path::Path;
use std::sync::{Arc, OnceLock};

use bazel_remote_apis::build::bazel::remote::execution::v2 as api;
use prost::Message;

use super::cas::{BlobSource, BlobSources, digest_of};
use crate::digest::Blob;
use crate::fingerprint::PathState;
use crate::graph::{PathId, Paths, is_outside};

#[derive(Default)]
pub struct Folder {
    nodes: BTreeMap<String, Node>,
    /// Its `Directory` message, once that is among some action's sources.
    encoded: OnceLock<Blob>,
}

/// A copy is made only to be changed.
impl Clone for Folder {
    fn clone(&self) -> Self {
        Self { nodes: self.nodes.clone(), encoded: OnceLock::new() }
    }
}

#[derive(Clone)]
pub enum Node {
    File { blob: Blob, is_executable: bool },
    Link(String),
    Folder(Arc<Folder>),
}

impl Node {
    pub fn empty_folder() -> Self {
        Self::Folder(Arc::default())
    }

    /// Only a file replaces what has its path.
    fn replaces(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::File { blob, is_executable }, Self::File { blob: old, is_executable: was }) => {
                (blob, is_executable) != (old, was)
            }
            _ => matches!(self, Self::File { .. }),
        }
    }
}

impl Folder {
    /// The inner error names a file that the API cannot express.
    pub fn add_files(
        &mut self,
        paths: &Paths,
        files: &[(PathId, PathState)],
        sources: &mut BlobSources,
    ) -> io::Result<Result<(), String>> {
        let utf8 = |path: &Path| path.to_str().map(str::to_owned);
        for &(id, found) in files {
            // This is a tool, and the server's worker uses its own copy. A task with any other input
            // outside the workspace runs locally.
            if is_outside(paths.bytes(id)) {
                continue;
            }
            let node = match found {
                PathState::File(file) => {
                    let blob = Blob { digest: file.digest, size: file.size() };
                    sources.insert(blob, BlobSource::File(paths.path(id).to_owned()));
                    Some(Node::File { blob, is_executable: file.is_executable() })
                }
                PathState::Link(_) => utf8(&fs_err::read_link(paths.path(id))?).map(Node::Link),
                PathState::Folder => Some(Node::empty_folder()),
                PathState::Missing => continue,
                PathState::Special => None,
            };
            let (Some(path), Some(node)) = (paths.path(id).to_str(), node) else {
                let path = paths.text(id);
                return Ok(Err(format!("`{path}` is not a plain file with a name in UTF-8")));
            };
            self.insert(path, node);
        }
        Ok(Ok(()))
    }

    /// Inputs are read through symlinks. So if `link/file` is an input, `link` becomes a folder in the
    /// tree.
    pub fn insert(&mut self, path: &str, node: Node) {
        let names: Vec<&str> = path.split('/').filter(|name| *name != ".").collect();
        let Some((last, above)) = names.split_last() else { return };
        if self.get(above, last).is_some_and(|other| !node.replaces(other)) {
            return;
        }
        let mut folder = self;
        for &name in above {
            let parent = folder.nodes.entry(name.to_owned()).or_insert_with(Node::empty_folder);
            if !matches!(parent, Node::Folder(_)) {
                *parent = Node::empty_folder();
            }
            let Node::Folder(children) = parent else { return };
            folder = Arc::make_mut(children);
        }
        folder.nodes.insert((*last).to_owned(), node);
    }

    fn get(&self, above: &[&str], last: &str) -> Option<&Node> {
        let folder = above.iter().try_fold(self, |folder, &name| match folder.nodes.get(name)? {
            Node::Folder(inner) => Some(&**inner),
            _ => None,
        });
        folder?.nodes.get(last)
    }

    /// Adds to `sources` the folders that have not been encoded before. The recursion is bounded by the
    /// length of a path.
    pub fn encode(&self, sources: &mut BlobSources) -> Blob {
        *self.encoded.get_or_init(|| {
            let mut directory = api::Directory::default();
            for (name, node) in &self.nodes {
                let name = name.clone();
                match node {
                    &Node::File { blob, is_executable } => directory.files.push(api::FileNode {
                        name,
                        digest: Some(digest_of(blob)),
                        is_executable,
                        node_properties: None,
                    }),
                    Node::Link(target) => directory.symlinks.push(api::SymlinkNode {
                        name,
                        target: target.clone(),
                        node_properties: None,
                    }),
                    Node::Folder(children) => {
                        let digest = Some(digest_of(children.encode(sources)));
                        directory.directories.push(api::DirectoryNode { name, digest });
                    }
                }
            }
            add_bytes(sources, directory.encode_to_vec())
        })
    }
}

pub fn add_bytes(sources: &mut BlobSources, bytes: Vec<u8>) -> Blob {
    let blob = Blob::of(&bytes);
    sources.insert(blob, BlobSource::Bytes(bytes));
    blob
}
