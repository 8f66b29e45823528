//! The way to a task's outputs. No symlink may lead them out of the workspace, but for those that
//! the graph lists in `external_dirs`.

use std::io;
use std::path::{Path, PathBuf};

use super::OutputError;
use crate::durable::if_present;
use crate::fingerprint::{Found, Inputs, Moment};
use crate::graph::{Graph, Output, PathId, RESERVED_NAMES, Task};

/// Checks that no symlink leads the outputs elsewhere, and with `create` makes their folders.
pub fn make_room(inputs: &Inputs, task: &Task, create: bool) -> Result<(), OutputError> {
    let (graph, paths) = (inputs.graph, &inputs.graph.paths);
    let among_outputs =
        graph.external_dirs.iter().filter(|&&dir| task.writes(paths, paths.bytes(dir)));
    make_folders(graph, among_outputs.copied(), false)?;
    let mut folders: Vec<PathId> = task.outputs.iter().filter_map(|it| it.folder(paths)).collect();
    folders.dedup();
    make_folders(graph, folders.into_iter(), create)
}

pub fn make_folders(
    graph: &Graph,
    folders: impl Iterator<Item = PathId>,
    create: bool,
) -> Result<(), OutputError> {
    let paths = &graph.paths;
    for folder in folders {
        let mut exists = true;
        for above in paths.ancestors(folder).filter(|&above| above != PathId::ROOT) {
            let meta = if_present(fs_err::symlink_metadata(paths.path(above)))?;
            if meta.as_ref().is_some_and(|meta| meta.is_symlink()) {
                check_link(graph, above)?;
            }
            exists &= meta.is_some_and(|meta| !meta.is_file());
        }
        if create && !exists {
            fs_err::create_dir_all(paths.path(folder))?;
        }
    }
    Ok(())
}

fn check_link(graph: &Graph, link: PathId) -> Result<(), OutputError> {
    let (paths, root) = (&graph.paths, fs_err::canonicalize(".")?);
    let name = || paths.text(link).into_owned();
    let real = if_present(fs_err::canonicalize(paths.path(link)))?;
    let real = real.ok_or_else(|| OutputError::LeadsNowhere(name()))?;
    if let Ok(inside) = real.strip_prefix(&root) {
        let is_reserved = inside.iter().any(|name| RESERVED_NAMES.iter().any(|it| name == *it));
        let is_root = real == root && graph.external_dirs.contains(&link);
        return if is_reserved || is_root {
            Err(OutputError::LeadsToState(name()))
        } else {
            Ok(())
        };
    }
    if root.starts_with(&real) && graph.external_dirs.contains(&link) {
        return Err(OutputError::LeadsToState(name()));
    }
    // A link on the scratch disk may lead to another place on it.
    let mut external = paths.ancestors(link).filter(|above| graph.external_dirs.contains(above));
    let holds_it = |dir| paths.path(dir).canonicalize().is_ok_and(|dir| real.starts_with(dir));
    if external.any(holds_it) { Ok(()) } else { Err(OutputError::Escapes(name())) }
}

/// The declared outputs that are themselves symlinks to a folder outside the workspace, or to a
/// place there that does not exist, as on a scratch disk that is not mounted.
pub fn outward_links(
    inputs: &Inputs,
    task: &Task,
    since: Moment,
) -> io::Result<Vec<(PathId, Found)>> {
    let mut links = Vec::new();
    for path in task.outputs.iter().filter_map(Output::path) {
        let found = inputs.files.glance(path, since)?;
        if matches!(found, Found::Link(_)) && leads_outside(inputs.graph.paths.path(path))? {
            links.push((path, found));
        }
    }
    Ok(links)
}

fn leads_outside(link: &Path) -> io::Result<bool> {
    let target: PathBuf = link.parent().unwrap_or(link).join(fs_err::read_link(link)?);
    let nearest = target.ancestors().find_map(|above| above.canonicalize().ok());
    let root = fs_err::canonicalize(".")?;
    Ok((link.is_dir() || !link.exists()) && nearest.is_some_and(|real| !real.starts_with(root)))
}
