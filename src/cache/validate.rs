//! Validates a result, which may come from anywhere, before anything is written. It may name only
//! paths inside the task's declared outputs, and none of them below a symlink or a file.

use super::content::{Content, Produced, StoredPath};
use super::entry::Entry;
use crate::fingerprint::Inputs;
use crate::graph::{Output, PathId, RESERVED_NAMES, Task};

/// Whether a result may be restored as this task's outputs. The error says why not.
pub fn validate_entry(inputs: &Inputs, task: &Task, entry: &Entry) -> Result<(), String> {
    validate_outputs(inputs, task, &entry.outputs)?;
    let paths = &inputs.graph.paths;
    let holds_outputs = |folder: &StoredPath| {
        let inside = [&folder.0[..], b"/"].concat();
        let next = entry.outputs.get(entry.outputs.partition_point(|file| file.path.0 < inside));
        matches!(entry.output(&folder.0), Some(Content::Folder))
            || next.is_some_and(|file| file.path.0.starts_with(&inside))
    };
    if let Some((folder, _)) = entry.folder_modes.iter().find(|(it, _)| !holds_outputs(it)) {
        return Err(format!(
            "the result has a mode for `{folder}`, which holds none of its outputs"
        ));
    }
    let is_listed = |output: &&Output| match output {
        _ if task.is_optional(output) => true,
        Output::Path(path) => entry.output(paths.bytes(*path)).is_some(),
        Output::Glob(glob) => entry.outputs.iter().any(|file| glob.covers(&file.path.0)),
    };
    if let Some(output) = task.outputs.iter().find(|output| !is_listed(output)) {
        let declaration = output.declaration(paths);
        return Err(format!("the result lacks `{}`", String::from_utf8_lossy(&declaration)));
    }
    Ok(())
}

/// Whether the path is inside the task's outputs, and is neither excluded nor another task's. No
/// glob covers a path with a reserved name such as `.git`.
pub fn is_declared(inputs: &Inputs, task: &Task, path: &StoredPath) -> bool {
    let graph = inputs.graph;
    let paths = &graph.paths;
    let is_reserved = has_reserved_name(path);
    let covers = |output: &Output| {
        output.covers(paths, &path.0) && !(is_reserved && output.path().is_none())
    };
    let belongs_to_other_task = |above| {
        let other = graph.named_producer(above).filter(|&other| other != task.id);
        other.is_some_and(|other| !graph.task(other).excludes_output(&path.0))
    };
    path.is_plain()
        && !task.excludes_output(&path.0)
        && (graph.named_producer(paths.intern(&path.0)) == Some(task.id)
            || task.outputs.iter().any(covers))
        && !paths.ancestors(paths.intern(&path.0)).any(belongs_to_other_task)
}

fn has_reserved_name(path: &StoredPath) -> bool {
    path.names()
        .any(|name| RESERVED_NAMES.iter().any(|own| name.eq_ignore_ascii_case(own.as_bytes())))
}

/// Whether an edge of a manifest may have this side file: it is in the build folder, and is no part of the
/// build that the edge has a say in.
pub fn may_be_side_file(inputs: &Inputs, task: &Task, path: &StoredPath) -> bool {
    let graph = inputs.graph;
    let is_input =
        |id| task.edge.iter().flat_map(|edge| &edge.inputs).any(|input| input.path == id);
    path.is_plain() && !has_reserved_name(path) && path.0 != graph.file.as_bytes() && {
        let id = graph.paths.intern(&path.0);
        graph.named_producer(id).is_none() && !is_input(id)
    }
}

/// Checks that the files are sorted and declared, and that each lies below folders only.
pub(super) fn validate_outputs(
    inputs: &Inputs,
    task: &Task,
    files: &[Produced],
) -> Result<(), String> {
    let paths = &inputs.graph.paths;
    if !files.is_sorted_by(|a, b| a.path < b.path) {
        return Err("the result lists its outputs out of order".into());
    }
    let may_be_parent = |folder: PathId| match files
        .binary_search_by(|file| file.path.0[..].cmp(paths.bytes(folder)))
    {
        Ok(at) => matches!(files[at].content, Content::Folder),
        Err(_) => {
            task.edge.is_some() || !task.outputs.iter().any(|output| output.path() == Some(folder))
        }
    };
    for Produced { path, side, .. } in files {
        let is_allowed = match &task.edge {
            None => !side && is_declared(inputs, task, path),
            Some(_) if *side => may_be_side_file(inputs, task, path),
            Some(_) => path.is_plain() && task.names_output(paths, paths.intern(&path.0)),
        };
        if !is_allowed {
            return Err(format!(
                "the result names `{path}`, which is not one of the task's outputs"
            ));
        }
        if !paths.ancestors(paths.intern(&path.0)).skip(1).all(may_be_parent) {
            return Err(format!("the result names `{path}`, below something that is not a folder"));
        }
    }
    Ok(())
}

/// Checks that no file would be written through a symlink on disk. The folders between a glob's
/// base and its match are not outputs, so no other check covers them.
pub(super) fn validate_parents<'f>(
    inputs: &Inputs,
    task: &Task,
    files: impl Iterator<Item = &'f Produced>,
    will_be_cleared: impl Fn(PathId) -> bool,
) -> Result<(), String> {
    let has_globs = task.outputs.iter().any(|output| output.path().is_none());
    if !has_globs {
        return Ok(());
    }
    let paths = &inputs.graph.paths;
    let is_base = |folder: PathId| {
        task.outputs.iter().any(|output| match output {
            Output::Glob(glob) => glob.base().as_bytes() == paths.bytes(folder),
            Output::Path(path) => paths.parent(*path) == Some(folder),
        })
    };
    for Produced { path, .. } in files {
        let between = paths.ancestors(paths.intern(&path.0)).skip(1).take_while(|&it| !is_base(it));
        // What lies behind the uppermost link is no longer there once that is cleared.
        let is_link = |folder: &PathId| {
            paths.path(*folder).is_symlink() && !inputs.graph.external_dirs.contains(folder)
        };
        if let Some(link) = between.filter(is_link).last()
            && !will_be_cleared(link)
        {
            return Err(format!(
                "the result names `{path}`, behind the symlink `{}`",
                paths.text(link)
            ));
        }
    }
    Ok(())
}
