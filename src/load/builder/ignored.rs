//! Which outputs a `{ git }` input can show. Most outputs are ignored, and its reader need not wait
//! for those.

use std::sync::Arc;

use hashbrown::HashMap;

use crate::git::{Git, GitFolder};
use crate::graph::{Glob, PathId, Paths, Reach, Task, has_extension};

pub struct IgnoredOutputs<'a> {
    git: &'a Git,
    paths: &'a Paths,
    /// `None` outside a checkout.
    folders: HashMap<PathId, Option<Arc<GitFolder>>>,
}

impl<'a> IgnoredOutputs<'a> {
    pub fn new(git: &'a Git, paths: &'a Paths) -> Self {
        Self { git, paths, folders: HashMap::new() }
    }

    /// Whether the input reaches an output of the producer that git tracks, or would not ignore.
    pub fn shows_any(&mut self, input: &Glob, producer: &Task) -> bool {
        let paths = self.paths;
        let mut outputs: Vec<_> = producer.outputs.iter().map(|it| it.as_glob(paths)).collect();
        if let Some(batch) = &producer.batch {
            outputs.extend(batch.outputs_as_globs(paths));
        }
        outputs.iter().any(|output| output.overlap(input) != Reach::No && !self.is_ignored(output))
    }

    fn is_ignored(&mut self, output: &Glob) -> bool {
        let paths = self.paths;
        let base = paths.intern(output.base());
        let may_track = |folder: Arc<GitFolder>| {
            let full = |path| {
                if base == PathId::ROOT {
                    Vec::from(path)
                } else {
                    [paths.bytes(base), b"/", path].concat()
                }
            };
            folder.tracked().any(|path| output.covers(&full(path)))
        };
        if self.folder(base).is_some_and(may_track) {
            return false;
        }
        // A glob's own text stands for its matches: the rule `*.o` ignores a file called `*.o`.
        let path = if output.is_literal() { base } else { paths.intern(output.text()) };
        let Some(parent) = paths.parent(path).and_then(|parent| self.folder(parent)) else {
            return false;
        };
        let name = file_name(paths.bytes(path));
        let is_folder = match paths.path(path).symlink_metadata() {
            Ok(meta) => meta.is_dir(),
            Err(_) => output.is_literal() && (!has_extension(name) || parent.ignores(name, true)),
        };
        !parent.shows(name, is_folder)
    }

    /// The folder as git sees it. It need not exist yet.
    fn folder(&mut self, folder: PathId) -> Option<Arc<GitFolder>> {
        let paths = self.paths;
        let unknown = paths.ancestors(folder).take_while(|it| !self.folders.contains_key(it));
        for path in unknown.collect::<Vec<_>>().into_iter().rev() {
            let name = file_name(paths.bytes(path));
            let seen = match paths.parent(path).and_then(|parent| self.folders[&parent].as_ref()) {
                Some(parent) => self.git.enter(parent, name),
                None => self.git.folder(paths.path(path)),
            };
            self.folders.insert(path, seen.ok());
        }
        self.folders[&folder].clone()
    }
}

fn file_name(path: &[u8]) -> &[u8] {
    path.rsplit(|&byte| byte == b'/').next().unwrap_or_default()
}
