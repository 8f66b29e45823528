//! The state of the files at a task's declared outputs, and whether they are those of a result.
//! Python's bytecode and the accidental matches of brackets make no difference to that.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;

use hashbrown::HashMap;

use super::brackets::BracketedOutputs;
use super::bytecode::is_bytecode;
use super::content::tree_hasher;
use super::entry::Entry;
use super::outputs;
use crate::digest::Digest;
use crate::fingerprint::{Inputs, Moment, PathState};
use crate::graph::{PathId, Task};

pub struct OutputsOnDisk {
    /// Sorted by path, so that a folder comes before what it holds.
    pub files: Vec<(PathId, PathState)>,
}

/// Hashes what is at the outputs, as of `since` or later.
pub fn hash_outputs(inputs: &Inputs, task: &Task, since: Moment) -> io::Result<OutputsOnDisk> {
    let paths = match task.edge {
        None => outputs::list(inputs, task, since)?.paths,
        Some(_) => outputs::in_build_folder(inputs, task).collect(),
    };
    if paths.len() > 1 {
        inputs.files.prefetch(&paths, &[], since);
    }
    let hash = |path| Ok((path, inputs.files.hash(path, since)?));
    let mut files: Vec<_> = paths.into_iter().map(hash).collect::<io::Result<_>>()?;
    files.retain(|(_, state)| *state != PathState::Missing);
    Ok(OutputsOnDisk { files })
}

/// Stats what is at the outputs now, without reading any of it.
pub fn stat_outputs(inputs: &Inputs, task: &Task) -> io::Result<HashMap<PathId, PathState>> {
    let now = Moment::now();
    let paths = outputs::list(inputs, task, now)?.paths;
    paths.into_iter().map(|path| Ok((path, inputs.files.stat(path, now)?))).collect()
}

impl OutputsOnDisk {
    /// `collected` is the digest of the item's line in its collect file.
    pub fn digest(&self, inputs: &Inputs, collected: Option<Digest>) -> Digest {
        let paths = &inputs.graph.paths;
        let mut hasher = tree_hasher(
            self.files.iter().map(|(path, state)| (paths.bytes(*path), state.identity())),
        );
        hasher.list(collected.iter().map(|line| line.0)).finish()
    }

    /// Whether these are the result's outputs. `collected` is the digest of the item's line in its
    /// collect file.
    pub fn matches(
        &self,
        inputs: &Inputs,
        task: &Task,
        entry: &Entry,
        collected: Option<Digest>,
    ) -> bool {
        let paths = &inputs.graph.paths;
        let bracketed = BracketedOutputs::of(inputs, task);
        let mut recorded = 0;
        for &(path, state) in &self.files {
            let wanted = entry.output(paths.bytes(path));
            recorded += usize::from(wanted.is_some());
            let is_right = match wanted {
                Some(wanted) if wanted.identity() == state.identity() => true,
                _ if is_bytecode(inputs, task, path) => true,
                Some(_) => false,
                // What it holds is judged by itself, unless it is excluded.
                None if state == PathState::Folder && has_entries(paths.bytes(path)) => true,
                None => bracketed.is_accidental_match(inputs, path),
            };
            if !is_right {
                return false;
            }
        }
        recorded == entry.outputs.len() && collected == entry.collected.map(|line| line.digest)
    }
}

fn has_entries(folder: &[u8]) -> bool {
    let entries = std::fs::read_dir(OsStr::from_bytes(folder));
    entries.is_ok_and(|mut entries| entries.next().is_some())
}
