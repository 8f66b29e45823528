//! The modes of a result's folders. Only those that a plain `mkdir` would not give are recorded: of
//! folders among the outputs, and of the private folders above them.

use std::fs::Permissions;
use std::io;
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::Path;

use hashbrown::HashSet;

use super::{Entry, StoredPath};
use crate::durable::{Readers, if_present, umask};
use crate::fingerprint::{Found, Inputs, Moment};
use crate::graph::PathId;

fn mode_of(path: &Path) -> io::Result<Option<u32>> {
    Ok(if_present(fs_err::metadata(path))?.map(|meta| meta.permissions().mode()))
}

/// The modes to record for these outputs, sorted by path; and who can read all of them.
pub(super) fn survey(
    inputs: &Inputs,
    outputs: &[PathId],
    since: Moment,
) -> io::Result<(Vec<(StoredPath, u16)>, Readers)> {
    let paths = &inputs.graph.paths;
    let (mut modes, mut readers, mut seen) = (Vec::new(), Readers::Everyone, HashSet::new());
    let mut note = |folder: PathId, is_output: bool| {
        let Some(mode) = mode_of(paths.path(folder))?.map(|mode| mode & 0o777) else {
            return Ok(());
        };
        if mode != 0o777 & !umask() && (is_output || Readers::of_folder(mode) < Readers::Everyone) {
            modes.push((StoredPath(paths.bytes(folder).to_vec()), mode as u16));
        }
        io::Result::Ok(())
    };
    // A folder comes before what it holds.
    for &path in outputs {
        match inputs.files.glance(path, since)? {
            Found::File(file) => readers = readers.min(Readers::of_file(file.mode.into())),
            Found::Folder if seen.insert(path) => note(path, true)?,
            _ => {}
        }
        for above in paths.ancestors(path).skip(1).filter(|&above| above != PathId::ROOT) {
            if !seen.insert(above) {
                break;
            }
            note(above, false)?;
        }
    }
    modes.sort_unstable();
    let readers =
        modes.iter().map(|&(_, mode)| Readers::of_folder(mode.into())).fold(readers, Ord::min);
    Ok((modes, readers))
}

/// Some tools make their folders read-only.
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
            folder.parent().map(fs_err::create_dir_all).transpose()?;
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
        if wanted != now && !folder.is_symlink() && !super::outputs::is_mount_point(folder) {
            set_mode(folder, wanted)?;
        }
    }
    Ok(())
}

fn set_mode(folder: &Path, mode: u32) -> io::Result<()> {
    fs_err::set_permissions(folder, Permissions::from_mode(mode))
}
