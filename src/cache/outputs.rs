//! What lies at a task's declared outputs now. No symlink is followed but `external_dirs`.

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use hashbrown::HashMap;
use walkdir::WalkDir;

use super::entry::tree_digest;
use crate::digest::Digest;
use crate::fingerprint::{Found, Inputs, Kind, Moment};
use crate::graph::{Glob, Output, PathId, RESERVED_NAMES, Task};

#[derive(Debug, thiserror::Error)]
pub enum OutputError {
    #[error("the output `{0}` was not produced")]
    Missing(String),
    #[error("the output `{0}` is a pipe, a socket or a device, which cannot be stored")]
    Special(String),
    #[error(
        "`{0}` is a symlink that leads the task's outputs out of the workspace; if they belong there, list it in `external_dirs` at the top of the graph, and otherwise remove it"
    )]
    Escapes(String),
    #[error("`{0}` is a symlink that leads nowhere; create or mount the folder that it names")]
    LeadsNowhere(String),
    #[error(
        "`{0}` is a symlink that leads the task's outputs over the workspace, `.git` or `.weaver`"
    )]
    LeadsToState(String),
    /// Why a file is not the item's alone.
    #[error("{0}")]
    Shared(String),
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
    for output in task.outputs.iter().filter(|output| !task.is_optional(output)) {
        let exists = match output {
            Output::Path(path) => inputs.files.glance(*path, since)? != Found::Missing,
            Output::Glob(glob) => has_match(inputs, task, glob, since)?,
        };
        if !exists {
            return Ok(Some(
                String::from_utf8_lossy(&output.declaration(&inputs.graph.paths)).into(),
            ));
        }
    }
    Ok(None)
}

pub(super) fn has_match(
    inputs: &Inputs,
    task: &Task,
    glob: &Glob,
    since: Moment,
) -> io::Result<bool> {
    if glob.is_literal() {
        return Ok(
            inputs.files.glance(inputs.graph.paths.intern(glob.base()), since)? != Found::Missing
        );
    }
    let mut matches = Vec::new();
    find(inputs, task, glob, since, &mut matches)?;
    Ok(!matches.is_empty())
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
            Output::Glob(glob) => find(inputs, task, glob, since, &mut listed)?,
            Output::Path(path) => match inputs.files.glance(*path, since)? {
                Found::Missing => {}
                Found::Folder => {
                    listed.push(*path);
                    contents(inputs, task, *path, &[], &mut listed)?;
                }
                _ => listed.push(*path),
            },
        }
        if listed.len() == before && !task.is_optional(output) {
            missing.get_or_insert(output);
        }
    }
    listed.sort_by_key(|&path| paths.bytes(path));
    listed.dedup();
    Ok((listed, missing))
}

/// Adds a glob's matches, and all that is in them.
fn find(
    inputs: &Inputs,
    task: &Task,
    glob: &Glob,
    since: Moment,
    listed: &mut Vec<PathId>,
) -> io::Result<()> {
    let paths = &inputs.graph.paths;
    let mut pending = vec![(paths.intern(glob.base()), glob.start().clone())];
    while let Some((folder, at)) = pending.pop() {
        for (entry, cursor) in inputs.folders().list(paths, folder, since)?.steps(glob, &at) {
            let path = paths.child(folder, &entry.name);
            let is_folder = entry.kind == Kind::Folder || is_external(inputs, path);
            if is_left_out(inputs, task, path) {
                continue;
            }
            listed.extend(cursor.is_match().then_some(path));
            match (is_folder, cursor.is_match()) {
                (true, true) => contents(inputs, task, path, &RESERVED_NAMES, listed)?,
                (true, false) => pending.push((path, cursor)),
                (false, _) => {}
            }
        }
    }
    Ok(())
}

/// Adds all that is in a folder, but for what has a `skipped` name.
fn contents(
    inputs: &Inputs,
    task: &Task,
    folder: PathId,
    skipped: &[&str],
    listed: &mut Vec<PathId>,
) -> io::Result<()> {
    let paths = &inputs.graph.paths;
    // By depth: the folder above an entry.
    let mut above = vec![folder];
    let mut entries = WalkDir::new(paths.path(folder)).min_depth(1).into_iter();
    while let Some(entry) = entries.next() {
        let entry = match entry {
            Ok(entry) => entry,
            // Beside a glob's matches, other tasks' files come and go.
            Err(error) if error.io_error().is_some_and(crate::durable::is_absent) => continue,
            Err(error) => return Err(error.into()),
        };
        above.truncate(entry.depth());
        let (Some(&folder), name) = (above.last(), entry.file_name()) else { continue };
        let path = Some(paths.child(folder, name.as_bytes())).filter(|&path| {
            let is_of_file_system = name == "lost+found" && is_mount_point(paths.path(folder));
            !(skipped.iter().any(|it| name == *it)
                || is_of_file_system
                || is_left_out(inputs, task, path))
        });
        listed.extend(path);
        match path {
            Some(path) if entry.file_type().is_symlink() && is_external(inputs, path) => {
                contents(inputs, task, path, skipped, listed)?;
            }
            _ if !entry.file_type().is_dir() => {}
            Some(path) => above.push(path),
            None => entries.skip_current_dir(),
        }
    }
    Ok(())
}

fn is_external(inputs: &Inputs, path: PathId) -> bool {
    inputs.graph.external_dirs.contains(&path) && inputs.graph.paths.path(path).is_dir()
}

/// Whether the folder is the top of another file system than the one above it.
pub(super) fn is_mount_point(folder: &Path) -> bool {
    let device = |path: &Path| path.metadata().map(|meta| meta.dev()).ok();
    device(folder) != device(&folder.join(".."))
}

/// Whether the path is excluded, or another task's.
fn is_left_out(inputs: &Inputs, task: &Task, path: PathId) -> bool {
    inputs.graph.named_producer(path).is_some_and(|other| other != task.id)
        || task.leaves_alone(inputs.graph.paths.bytes(path))
}
