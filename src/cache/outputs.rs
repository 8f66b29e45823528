//! Lists the paths that exist at a task's declared outputs. No symlink is followed but those in
//! `external_dirs`, and what is excluded or another task's is left out.

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use walkdir::WalkDir;

use crate::durable::is_absent;
use crate::fingerprint::{FileKind, Inputs, Moment, PathState};
use crate::graph::{Glob, Output, PathId, RESERVED_NAMES, Task};

pub(super) struct OutputPaths<'t> {
    /// The paths that exist, sorted.
    pub paths: Vec<PathId>,
    /// The first required output for which none does.
    pub missing: Option<&'t Output>,
}

/// The outputs of an edge of a manifest that a result can hold, sorted. A folder stands for itself alone.
pub fn in_build_folder(inputs: &Inputs, task: &Task) -> impl Iterator<Item = PathId> {
    let is_inside =
        |&path: &PathId| path != PathId::ROOT && !inputs.graph.paths.bytes(path).starts_with(b"/");
    task.output_paths().filter(is_inside)
}

/// A required output that does not exist.
pub fn missing_output(inputs: &Inputs, task: &Task, since: Moment) -> io::Result<Option<String>> {
    for output in task.outputs.iter().filter(|output| !task.is_optional(output)) {
        let exists = match output {
            Output::Path(path) => inputs.files.stat(*path, since)? != PathState::Missing,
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
            inputs.files.stat(inputs.graph.paths.intern(glob.base()), since)? != PathState::Missing
        );
    }
    let mut matches = Vec::new();
    add_matches(inputs, task, glob, since, &mut matches)?;
    Ok(!matches.is_empty())
}

pub(super) fn list<'t>(
    inputs: &Inputs,
    task: &'t Task,
    since: Moment,
) -> io::Result<OutputPaths<'t>> {
    let paths = &inputs.graph.paths;
    let mut listed = Vec::with_capacity(task.outputs.len());
    let mut missing = None;
    for output in &task.outputs {
        let before = listed.len();
        match output {
            Output::Glob(glob) => add_matches(inputs, task, glob, since, &mut listed)?,
            Output::Path(path) => match inputs.files.stat(*path, since)? {
                PathState::Missing => {}
                PathState::Folder => {
                    listed.push(*path);
                    add_contents(inputs, task, *path, &[], &mut listed)?;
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
    Ok(OutputPaths { paths: listed, missing })
}

/// Adds a glob's matches, and all that is in them.
fn add_matches(
    inputs: &Inputs,
    task: &Task,
    glob: &Glob,
    since: Moment,
    listed: &mut Vec<PathId>,
) -> io::Result<()> {
    let paths = &inputs.graph.paths;
    let mut pending = vec![(paths.intern(glob.base()), glob.start().clone())];
    while let Some((folder, at)) = pending.pop() {
        let entries = inputs.folders().list_for(paths, folder, since, glob, &at)?;
        for (entry, cursor) in entries.steps(glob, &at) {
            let path = paths.child(folder, &entry.name);
            let is_folder = entry.kind == FileKind::Folder || is_external(inputs, path);
            if is_left_out(inputs, task, path) {
                continue;
            }
            if cursor.is_match() {
                listed.push(path);
                if is_folder {
                    add_contents(inputs, task, path, &RESERVED_NAMES, listed)?;
                }
            } else if is_folder {
                pending.push((path, cursor));
            }
        }
    }
    Ok(())
}

/// Adds all that is in a folder, but for what has a `skipped` name.
fn add_contents(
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
            Err(error) if error.io_error().is_some_and(is_absent) => continue,
            Err(error) => return Err(error.into()),
        };
        above.truncate(entry.depth());
        let Some(&parent) = above.last() else { continue };
        let name = entry.file_name();
        let is_folder = entry.file_type().is_dir();
        let path = paths.child(parent, name.as_bytes());
        let is_of_file_system = name == "lost+found" && is_mount_point(paths.path(parent));
        if skipped.iter().any(|it| name == *it)
            || is_of_file_system
            || is_left_out(inputs, task, path)
        {
            if is_folder {
                entries.skip_current_dir();
            }
            continue;
        }
        listed.push(path);
        if is_folder {
            above.push(path);
        } else if entry.file_type().is_symlink() && is_external(inputs, path) {
            add_contents(inputs, task, path, skipped, listed)?;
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
        || task.excludes_output(inputs.graph.paths.bytes(path))
}
