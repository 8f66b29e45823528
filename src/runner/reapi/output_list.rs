//! Flattens a server's `ActionResult` into a list of files, symlinks and folders. The list is
//! bounded, because a small tree that repeats its subtrees can describe a huge number of paths.

use bazel_remote_apis::build::bazel::remote::execution::v2 as api;
use hashbrown::HashMap;
use prost::Message;

use super::cas::blob_of;
use crate::cache::{Content, Produced, StoredPath};
use crate::digest::Digest;

const MAX_FILES: usize = 5_000_000;
const MAX_PATH_LEN: usize = 4096;

/// One of the result's output folders, with its downloaded tree.
pub struct OutputTree<'a> {
    pub path: &'a str,
    pub tree: api::Tree,
}

/// The error names the path at which the result is malformed or too large.
pub fn flatten(result: &api::ActionResult, trees: &[OutputTree]) -> Result<Vec<Produced>, String> {
    let mut list = OutputList::default();
    for file in &result.output_files {
        list.add(file.path.clone(), file_content(&file.digest, file.is_executable))?;
    }
    #[expect(deprecated, reason = "servers of version 2.0 use these")]
    let links =
        [&result.output_symlinks, &result.output_file_symlinks, &result.output_directory_symlinks];
    for link in links.into_iter().flatten() {
        list.add(link.path.clone(), link_content(&link.target))?;
    }
    for tree in trees {
        list.add_tree(tree)?;
    }
    Ok(list.0)
}

#[derive(Default)]
struct OutputList(Vec<Produced>);

impl OutputList {
    /// `content` is `None` if the server's description of the path is malformed.
    fn add(&mut self, path: String, content: Option<Content>) -> Result<(), String> {
        if let Some(content) = content
            && self.0.len() < MAX_FILES
            && path.len() <= MAX_PATH_LEN
        {
            let path = StoredPath(path.into_bytes());
            self.0.push(Produced {
                path,
                content,
                inherited: false,
                side: false,
                order: 0,
                packed: None,
            });
            return Ok(());
        }
        Err(format!("the server's result is malformed or too large at `{path:.200}`"))
    }

    fn add_tree(&mut self, output: &OutputTree) -> Result<(), String> {
        let children = output.tree.children.iter();
        let by_digest: HashMap<_, _> =
            children.map(|folder| (Digest::of(folder.encode_to_vec()), folder)).collect();
        let mut pending = vec![(output.path.to_owned(), output.tree.root.as_ref())];
        while let Some((path, folder)) = pending.pop() {
            self.add(path.clone(), folder.map(|_| Content::Folder))?;
            let Some(folder) = folder else { continue };
            let path_of = |name: &str| format!("{path}/{name}");
            for file in &folder.files {
                self.add(path_of(&file.name), file_content(&file.digest, file.is_executable))?;
            }
            for link in &folder.symlinks {
                self.add(path_of(&link.name), link_content(&link.target))?;
            }
            for child in &folder.directories {
                let listed = blob_of(&child.digest).and_then(|blob| by_digest.get(&blob.digest));
                pending.push((path_of(&child.name), listed.copied()));
            }
        }
        Ok(())
    }
}

fn file_content(digest: &Option<api::Digest>, is_executable: bool) -> Option<Content> {
    let mode = if is_executable { 0o777 } else { 0o666 };
    Some(Content::File { blob: blob_of(digest)?, mode, masked: None })
}

fn link_content(target: &str) -> Option<Content> {
    (!target.contains('\0')).then(|| Content::Link(StoredPath(target.into())))
}
