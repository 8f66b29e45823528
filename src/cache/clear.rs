//! Makes way for new outputs. A file is deleted only if a recorded result has exactly its content
//! at exactly its path; any other is moved aside.

use std::io;
use std::io::ErrorKind::{DirectoryNotEmpty, ResourceBusy};
use std::path::{Path, PathBuf};

use super::{Bracketed, is_bytecode, modes};
use crate::durable::{self, Commit, Staged, if_present};
use crate::fingerprint::{Found, Inputs, Moment};
use crate::graph::{PathId, Task};

pub struct Clearing<'a> {
    pub task: &'a Task,
    /// Whether weaver saw the task produce this.
    pub is_recorded: &'a dyn Fn(&[u8], &Found) -> bool,
    /// Whether an attempt at the task may have written it.
    pub is_from_attempt: &'a dyn Fn(PathId) -> bool,
    /// Where other files go. With none, they stay.
    pub displace_to: Option<&'a Path>,
}

impl Clearing<'_> {
    /// Removes `files`, which are sorted by path. Returns those that were not recorded, but for
    /// bystanders.
    pub fn clear(&self, inputs: &Inputs, files: &[(PathId, Found)]) -> io::Result<Vec<PathId>> {
        let paths = &inputs.graph.paths;
        for (folder, _) in files.iter().filter(|(_, found)| *found == Found::Folder) {
            modes::make_writable(paths.path(*folder))?;
        }
        let bracketed = Bracketed::of(inputs, self.task);
        let mut unrecorded = Vec::new();
        let mut moved = Commit::default();
        for (id, found) in files.iter().rev() {
            let path = paths.path(*id);
            if *found == Found::Folder {
                // One stays if it holds what is excluded, or is a mount point or an external folder.
                match if_present(fs_err::remove_dir(path)) {
                    Err(error) if matches!(error.kind(), DirectoryNotEmpty | ResourceBusy) => {}
                    result => drop(result?),
                }
            } else if (self.is_recorded)(paths.bytes(*id), found) {
                if_present(fs_err::remove_file(path))?;
            } else if !bracketed.is_neighbour(inputs, *id) || (self.is_from_attempt)(*id) {
                // Old bytecode must not outlive its sources, but nobody will miss it.
                if !is_bytecode(inputs, self.task, *id) {
                    unrecorded.push(*id);
                }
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
    // A file's own mode does not tell that the folder it came from was private.
    if !folder.is_dir() {
        durable::create_private_dir(folder)?;
    }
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
                Found::File(_) => durable::place(Staged::copy_of(path, &parent)?, &target)?,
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
