//! What lies at a task's declared outputs now. Symlinks are never followed here.

use std::io;
use std::os::unix::ffi::OsStrExt;

use hashbrown::HashMap;
use walkdir::WalkDir;

use super::entry::tree_digest;
use crate::digest::Digest;
use crate::fingerprint::{Found, Inputs, Moment};
use crate::graph::{Glob, Output, PathId, RESERVED_NAMES, Task};

#[derive(Debug, thiserror::Error)]
pub enum OutputError {
    #[error("the output `{0}` was not produced")]
    Missing(String),
    #[error("the output `{0}` is a pipe, a socket or a device, which cannot be stored")]
    Special(String),
    #[error("`{0}` is a symlink that leads the task's outputs out of the workspace")]
    Escapes(String),
    #[error(transparent)]
    Io(#[from] io::Error),
}

pub struct InPlace {
    /// Sorted by path, so that a folder comes before what it holds.
    pub files: Vec<(PathId, Found)>,
}

impl InPlace {
    /// `collected` is the digest of the item's line in its collect file.
    pub fn digest(&self, inputs: &Inputs, collected: Option<Digest>) -> Digest {
        let paths = &inputs.graph.paths;
        let mut hasher = tree_digest(
            self.files.iter().map(|(path, found)| (paths.bytes(*path), found.identity())),
        );
        hasher.list(collected.iter().map(|line| line.0)).finish()
    }
}

pub fn in_place(inputs: &Inputs, task: &Task, since: Moment) -> io::Result<InPlace> {
    let (paths, _) = list(inputs, task, since)?;
    if paths.len() > 1 {
        inputs.files.prefetch(&paths, &[], since);
    }
    let found = |path| Ok((path, inputs.files.look(path, since)?));
    let mut files: Vec<_> = paths.into_iter().map(found).collect::<io::Result<_>>()?;
    files.retain(|(_, found)| *found != Found::Missing);
    Ok(InPlace { files })
}

/// What lies at the outputs, without reading any of it.
pub fn glance(inputs: &Inputs, task: &Task) -> io::Result<HashMap<PathId, Found>> {
    let now = Moment::now();
    list(inputs, task, now)?
        .0
        .into_iter()
        .map(|path| Ok((path, inputs.files.glance(path, now)?)))
        .collect()
}

/// A declared output that does not exist.
pub fn missing_output(inputs: &Inputs, task: &Task, since: Moment) -> io::Result<Option<String>> {
    let mut missing = None;
    for output in &task.outputs {
        let mut matches = Vec::new();
        let exists = match output {
            Output::Path(path) => inputs.files.glance(*path, since)? != Found::Missing,
            Output::Glob(glob) => {
                walk(inputs, task, glob, &mut matches).map(|()| !matches.is_empty())?
            }
        };
        missing = missing.or((!exists)
            .then(|| String::from_utf8_lossy(&output.declaration(&inputs.graph.paths)).into()));
    }
    Ok(missing)
}

/// The paths that exist, sorted, and a declared output for which none does.
pub(super) fn list<'t>(
    inputs: &Inputs,
    task: &'t Task,
    since: Moment,
) -> io::Result<(Vec<PathId>, Option<&'t Output>)> {
    let paths = &inputs.graph.paths;
    let (mut listed, mut missing) = (Vec::with_capacity(task.outputs.len()), None);
    for output in &task.outputs {
        let before = listed.len();
        match output {
            Output::Glob(glob) => walk(inputs, task, glob, &mut listed)?,
            Output::Path(path) => match inputs.files.glance(*path, since)? {
                Found::Missing => {}
                Found::Folder => {
                    listed.push(*path);
                    walk(inputs, task, &Glob::literal(&paths.text(*path)), &mut listed)?;
                }
                _ => listed.push(*path),
            },
        }
        missing = missing.or((listed.len() == before).then_some(output));
    }
    listed.sort_by_key(|&path| paths.bytes(path));
    listed.dedup();
    Ok((listed, missing))
}

fn walk(inputs: &Inputs, task: &Task, glob: &Glob, listed: &mut Vec<PathId>) -> io::Result<()> {
    let graph = inputs.graph;
    // By depth: the folder above an entry, and how far it has got in the glob.
    let mut above = vec![(graph.paths.intern(glob.base()), glob.start().clone())];
    let mut entries = WalkDir::new(glob.base()).min_depth(1).into_iter();
    while let Some(entry) = entries.next() {
        let entry = match entry {
            Ok(entry) => entry,
            // Beside a glob's matches, other tasks' files come and go.
            Err(error) if error.io_error().is_some_and(crate::durable::is_absent) => continue,
            Err(error) => return Err(error.into()),
        };
        above.truncate(entry.depth());
        let Some((folder, folder_cursor)) = above.last() else { continue };
        let name = entry.file_name().as_bytes();
        let cursor = glob.step(folder_cursor, name);
        let is_reserved =
            || !glob.is_literal() && RESERVED_NAMES.iter().any(|r| r.as_bytes() == name);
        let is_folder = entry.file_type().is_dir();
        let path = (cursor.is_match() || (is_folder && !cursor.is_dead()))
            .then(|| graph.paths.child(*folder, name))
            .filter(|&path| {
                !is_reserved() && graph.named_producer(path).is_none_or(|other| other == task.id)
            });
        listed.extend(path.filter(|_| cursor.is_match()));
        match path {
            Some(path) if is_folder => above.push((path, cursor)),
            None if is_folder => entries.skip_current_dir(),
            _ => {}
        }
    }
    Ok(())
}
