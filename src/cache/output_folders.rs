//! The folders that hold a task's outputs. No symlink among them may lead the outputs out of the
//! workspace, but for those that the graph lists in `external_dirs`.

use std::io;
use std::path::{Path, PathBuf};

use super::error::OutputError;
use crate::durable::if_present;
use crate::fingerprint::{Inputs, Moment, PathState};
use crate::graph::{Graph, PathId, RESERVED_NAMES, Task};

/// Checks that no symlink leads the task's outputs elsewhere, and changes nothing.
pub fn check_output_folders(graph: &Graph, task: &Task) -> Result<(), OutputError> {
    check_external_outputs(graph, task)?;
    for folder in output_folders(graph, task) {
        check_folder(graph, folder)?;
    }
    Ok(())
}

/// Checks that no symlink leads the task's outputs elsewhere, and creates their missing folders.
pub fn create_output_folders(graph: &Graph, task: &Task) -> Result<(), OutputError> {
    check_external_outputs(graph, task)?;
    for folder in output_folders(graph, task) {
        create_folder(graph, folder)?;
    }
    Ok(())
}

/// Checks the symlinks on the way to a folder, and creates it if it is missing.
pub fn create_folder(graph: &Graph, folder: PathId) -> Result<(), OutputError> {
    let exists = check_folder(graph, folder)?;
    if !exists {
        fs_err::create_dir_all(graph.paths.path(folder))?;
    }
    Ok(())
}

fn output_folders(graph: &Graph, task: &Task) -> Vec<PathId> {
    let mut folders: Vec<PathId> =
        task.outputs.iter().filter_map(|output| output.folder(&graph.paths)).collect();
    folders.dedup();
    folders
}

/// Checks those of `external_dirs` that are among the task's outputs.
fn check_external_outputs(graph: &Graph, task: &Task) -> Result<(), OutputError> {
    for &dir in &graph.external_dirs {
        if task.writes(&graph.paths, graph.paths.bytes(dir)) {
            check_folder(graph, dir)?;
        }
    }
    Ok(())
}

/// Checks each symlink at or above a folder. Returns whether the folder exists.
fn check_folder(graph: &Graph, folder: PathId) -> Result<bool, OutputError> {
    let paths = &graph.paths;
    let mut exists = true;
    for above in paths.ancestors(folder).filter(|&above| above != PathId::ROOT) {
        match if_present(fs_err::symlink_metadata(paths.path(above)))? {
            Some(meta) if meta.is_symlink() => check_link(graph, above)?,
            Some(meta) if !meta.is_file() => {}
            _ => exists = false,
        }
    }
    Ok(exists)
}

fn check_link(graph: &Graph, link: PathId) -> Result<(), OutputError> {
    let paths = &graph.paths;
    let root = fs_err::canonicalize(".")?;
    let name = || paths.text(link).into_owned();
    let Some(real) = if_present(fs_err::canonicalize(paths.path(link)))? else {
        return Err(OutputError::LeadsNowhere(name()));
    };
    let holds_workspace = root.starts_with(&real);
    if holds_workspace && graph.external_dirs.contains(&link) {
        return Err(OutputError::LeadsToState(name()));
    }
    if let Ok(inside) = real.strip_prefix(&root) {
        let is_reserved = inside.iter().any(|name| RESERVED_NAMES.iter().any(|it| name == *it));
        return if is_reserved { Err(OutputError::LeadsToState(name())) } else { Ok(()) };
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
) -> io::Result<Vec<(PathId, PathState)>> {
    let mut links = Vec::new();
    for path in task.output_paths() {
        let state = inputs.files.stat(path, since)?;
        if matches!(state, PathState::Link(_)) && leads_outside(inputs.graph.paths.path(path))? {
            links.push((path, state));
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
