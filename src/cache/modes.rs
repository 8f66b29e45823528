//! The modes of a result's folders. Only those that a plain `mkdir` would not give are recorded: of
//! folders among the outputs, and of the private folders above them.

use std::fs::Permissions;
use std::io;
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::Path;

use hashbrown::HashSet;

use super::content::StoredPath;
use super::entry::Entry;
use super::outputs::is_mount_point;
use crate::durable::{Readers, if_present, umask};
use crate::fingerprint::{Inputs, Moment, PathState};
use crate::graph::PathId;

fn mode_of(path: &Path) -> io::Result<Option<u32>> {
    Ok(if_present(fs_err::metadata(path))?.map(|meta| meta.permissions().mode()))
}

pub(super) struct OutputPermissions {
    /// The modes to record, sorted by path.
    pub folder_modes: Vec<(StoredPath, u16)>,
    /// Who can read all of the outputs.
    pub readers: Readers,
}

/// `outputs` is sorted by path.
pub(super) fn read_permissions(
    inputs: &Inputs,
    outputs: &[PathId],
    since: Moment,
) -> io::Result<OutputPermissions> {
    let paths = &inputs.graph.paths;
    let mut folder_modes = Vec::new();
    let mut readers = Readers::Everyone;
    let mut seen = HashSet::new();
    let mut record = |folder: PathId, mode: u32| {
        folder_modes.push((StoredPath(paths.bytes(folder).to_vec()), mode as u16));
    };
    // A folder comes before what it holds.
    for &path in outputs {
        match inputs.files.stat(path, since)? {
            PathState::File(file) => readers = readers.min(Readers::of_file(file.mode.into())),
            PathState::Folder if seen.insert(path) => {
                if let Some(mode) = custom_mode(paths.path(path))? {
                    record(path, mode);
                }
            }
            _ => {}
        }
        for above in paths.ancestors(path).skip(1).filter(|&above| above != PathId::ROOT) {
            if !seen.insert(above) {
                break;
            }
            if let Some(mode) = custom_mode(paths.path(above))?
                && Readers::of_folder(mode) < Readers::Everyone
            {
                record(above, mode);
            }
        }
    }
    folder_modes.sort_unstable();
    for &(_, mode) in &folder_modes {
        readers = readers.min(Readers::of_folder(mode.into()));
    }
    Ok(OutputPermissions { folder_modes, readers })
}

/// A folder's permission bits, if it exists and a plain `mkdir` would give others.
fn custom_mode(folder: &Path) -> io::Result<Option<u32>> {
    let mode = mode_of(folder)?.map(|mode| mode & 0o777);
    Ok(mode.filter(|&mode| mode != 0o777 & !umask()))
}

/// Lets the owner add and remove a folder's files. Some tools make their folders read-only.
pub(super) fn make_writable(folder: &Path) -> io::Result<()> {
    match mode_of(folder)? {
        Some(mode) if mode & 0o700 != 0o700 => set_mode(folder, mode | 0o700),
        _ => Ok(()),
    }
}

/// Creates the folders with a recorded mode that are missing, so that a private one is never open.
pub(super) fn create_folders(inputs: &Inputs, entry: &Entry) -> io::Result<()> {
    let paths = &inputs.graph.paths;
    for (folder, mode) in &entry.folder_modes {
        let folder = paths.path(paths.intern(&folder.0));
        if !folder.exists() {
            if let Some(parent) = folder.parent() {
                fs_err::create_dir_all(parent)?;
            }
            // Another task may have an output in it too, and be making it now.
            std::fs::DirBuilder::new()
                .recursive(true)
                .mode(u32::from(*mode) & 0o777 | 0o700)
                .create(folder)?;
        }
    }
    Ok(())
}

/// Gives the folders among the outputs their modes, once they have been filled.
pub(super) fn apply(inputs: &Inputs, entry: &Entry) -> io::Result<()> {
    let paths = &inputs.graph.paths;
    let own = entry.folder_modes.iter().filter(|(folder, _)| entry.output(&folder.0).is_some());
    for (folder, mode) in own.rev() {
        let folder = paths.path(paths.intern(&folder.0));
        let Some(now) = mode_of(folder)? else { continue };
        let wanted = now & !0o777 | u32::from(*mode) & 0o777 & !umask();
        if wanted != now && !folder.is_symlink() && !is_mount_point(folder) {
            set_mode(folder, wanted)?;
        }
    }
    Ok(())
}

fn set_mode(folder: &Path, mode: u32) -> io::Result<()> {
    fs_err::set_permissions(folder, Permissions::from_mode(mode))
}
