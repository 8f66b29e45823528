//! Makes way for new outputs. A file is deleted only if a recorded result has exactly its content
//! at exactly its path; any other is moved aside.

use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use super::OutputError;
use crate::durable::{self, Commit, if_present};
use crate::fingerprint::{Found, Inputs, Moment};
use crate::graph::{PathId, Paths, RESERVED_NAMES, Task};

pub struct Clearing<'a> {
    /// Whether weaver saw the task produce this.
    pub is_recorded: &'a dyn Fn(&[u8], &Found) -> bool,
    /// Where other files go. With none, they stay.
    pub displace_to: Option<&'a Path>,
}

impl Clearing<'_> {
    /// Removes `files`, which are sorted by path. Returns those that were not recorded.
    pub fn clear(&self, inputs: &Inputs, files: &[(PathId, Found)]) -> io::Result<Vec<PathId>> {
        let paths = &inputs.graph.paths;
        for (folder, _) in files.iter().filter(|(_, found)| *found == Found::Folder) {
            // Some tools make their folders read-only.
            let mode = fs_err::symlink_metadata(paths.path(*folder))?.permissions().mode();
            if mode & 0o700 != 0o700 {
                fs_err::set_permissions(
                    paths.path(*folder),
                    PermissionsExt::from_mode(mode | 0o700),
                )?;
            }
        }
        let mut unrecorded = Vec::new();
        let mut moved = Commit::default();
        for (id, found) in files.iter().rev() {
            let path = paths.path(*id);
            if *found == Found::Folder {
                match if_present(fs_err::remove_dir(path)) {
                    Err(error) if error.kind() == io::ErrorKind::DirectoryNotEmpty => {}
                    result => drop(result?),
                }
            } else if (self.is_recorded)(paths.bytes(*id), found) {
                if_present(fs_err::remove_file(path))?;
            } else {
                unrecorded.push(*id);
                if let Some(folder) = self.displace_to {
                    moved.sync_folder(&displace(path, found, folder)?);
                }
            }
            // An earlier listing of its folder still names it.
            inputs.files.glance(*id, Moment::now())?;
        }
        unrecorded.reverse();
        moved.finish().map(|()| unrecorded)
    }
}

/// A file's own path below `folder`, or below `folder/2` and so on if that is taken; and the folder
/// of that, which exists.
fn free_place(path: &Path, folder: &Path) -> io::Result<(PathBuf, PathBuf)> {
    let is_free = |target: &PathBuf| {
        std::fs::symlink_metadata(target)
            .is_err_and(|error| error.kind() != io::ErrorKind::NotADirectory)
            && !target.ancestors().take_while(|above| *above != folder).any(Path::is_symlink)
    };
    let numbered = (2u32..).map(|number| folder.join(number.to_string()).join(path));
    let target =
        std::iter::once(folder.join(path)).chain(numbered).find(is_free).unwrap_or_default();
    let parent = target.parent().unwrap_or(folder).to_owned();
    durable::create_dir(&parent).map(|()| (target, parent))
}

/// Keeps a copy of a file that is about to be replaced.
pub fn displace_copy(path: &Path, folder: &Path) -> io::Result<()> {
    let (target, parent) = free_place(path, folder)?;
    fs_err::copy(path, &target)?;
    [target, parent].iter().try_for_each(|path| durable::sync_path(path))
}

/// Returns the folder that the file went into.
fn displace(path: &Path, found: &Found, folder: &Path) -> io::Result<PathBuf> {
    let (target, parent) = free_place(path, folder)?;
    match durable::rename(path, &target) {
        Err(error) if error.kind() == io::ErrorKind::CrossesDevices => {
            match found {
                Found::File(_) => {
                    fs_err::copy(path, &target).and_then(|_| durable::sync_path(&target))?
                }
                Found::Link(_) => fs_err::os::unix::fs::symlink(fs_err::read_link(path)?, &target)?,
                _ => {}
            }
            durable::sync_path(&parent)?;
            fs_err::remove_file(path)?;
        }
        result => result?,
    }
    Ok(parent)
}

/// Checks that no symlink leads the outputs elsewhere, and with `create` makes their folders.
pub fn make_room(inputs: &Inputs, task: &Task, create: bool) -> Result<(), OutputError> {
    let paths = &inputs.graph.paths;
    let mut folders: Vec<PathId> = task.outputs.iter().filter_map(|it| it.folder(paths)).collect();
    folders.dedup();
    make_folders(paths, folders.into_iter(), create)
}

pub fn make_folders(
    paths: &Paths,
    folders: impl Iterator<Item = PathId>,
    create: bool,
) -> Result<(), OutputError> {
    for folder in folders {
        let mut exists = true;
        for above in paths.ancestors(folder).filter(|&above| above != PathId::ROOT) {
            match if_present(fs_err::symlink_metadata(paths.path(above)))? {
                Some(meta) if meta.is_symlink() && !stays_inside(paths.path(above))? => {
                    return Err(OutputError::Escapes(paths.text(above).into_owned()));
                }
                meta => exists &= meta.is_some_and(|meta| !meta.is_file()),
            }
        }
        if create && !exists {
            fs_err::create_dir_all(paths.path(folder))?;
        }
    }
    Ok(())
}

fn stays_inside(link: &Path) -> io::Result<bool> {
    let (real, root) = (fs_err::canonicalize(link)?, fs_err::canonicalize(".")?);
    let is_reserved =
        |name: &std::ffi::OsStr| RESERVED_NAMES.iter().any(|reserved| name == *reserved);
    Ok(real.strip_prefix(root).is_ok_and(|inside| !inside.iter().any(is_reserved)))
}
