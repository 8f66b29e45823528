//! How git sees each folder that a walk has entered. The packages of a monorepo share the folders above
//! them, and their tasks share the rest, so each folder's ignore rules are read once for them all.

use std::io;
use std::sync::Arc;

use hashbrown::HashMap;
use parking_lot::Mutex;

use super::files::Files;
use super::path_state::PathState;
use super::stamp::Moment;
use crate::git::GitFolder;
use crate::graph::{Graph, PathId, is_outside};

/// Each with the time before its rules, or the oldest of those above it, were read.
#[derive(Default)]
pub struct GitFolders(Mutex<HashMap<PathId, (Moment, Arc<GitFolder>)>>);

impl GitFolders {
    /// For a folder that exists, with its rules as of `since` or later. An error of git's is of kind
    /// `InvalidInput`, which fails the task and not the run.
    pub fn get(
        &self,
        graph: &Graph,
        files: &Files,
        folder: PathId,
        since: Moment,
    ) -> io::Result<(Moment, Arc<GitFolder>)> {
        let paths = &graph.paths;
        let fresh = |path| self.0.lock().get(&path).filter(|it| it.0.is_fresh_for(since)).cloned();
        // Through a symlink, git sees a folder where it really is.
        let lies_in_parent = |path: PathId| {
            path != PathId::ROOT
                && !is_outside(paths.bytes(path))
                && !graph.external_dirs.contains(&path)
                && matches!(files.stat(path, since), Ok(PathState::Folder))
        };
        let failed = |error| io::Error::new(io::ErrorKind::InvalidInput, error);
        let mut below = Vec::new();
        let mut path = folder;
        let (seen_at, mut seen) = loop {
            if let Some(known) = fresh(path) {
                break known;
            }
            match paths.parent(path).filter(|_| lies_in_parent(path)) {
                Some(parent) => below.push(std::mem::replace(&mut path, parent)),
                None => match (Moment::now(), graph.git.folder(paths.path(path))) {
                    (now, Ok(seen)) => {
                        break self.0.lock().entry(path).insert((now, seen)).get().clone();
                    }
                    // A checkout may begin further down.
                    (now, Err(_)) => {
                        return Ok((now, graph.git.folder(paths.path(folder)).map_err(failed)?));
                    }
                },
            }
        };
        for path in below.into_iter().rev() {
            let name = paths.path(path).file_name().unwrap_or_default().as_encoded_bytes();
            seen = graph.git.enter(&seen, name).map_err(failed)?;
            self.0.lock().insert(path, (seen_at, seen.clone()));
        }
        Ok((seen_at, seen))
    }
}
