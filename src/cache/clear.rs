//! Clears a task's outputs before new ones are written. A file is deleted only if a recorded result
//! has exactly its content at exactly its path; any other is displaced, that is, moved aside.

use std::io;
use std::io::ErrorKind::{DirectoryNotEmpty, ResourceBusy};
use std::ops::Range;
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, OFlags};

use super::brackets::BracketedOutputs;
use super::bytecode::is_bytecode;
use super::modes;
use crate::durable::{self, Commit, Staged, if_present};
use crate::fingerprint::{Inputs, Moment, PathState};
use crate::graph::{PathId, Task};

/// Of a few outputs, those of these sizes are freed by another thread. The room of a larger one may be needed
/// for its successor.
const FEW_FILES: usize = 4;
const FREED_ASIDE: Range<u64> = 512 << 10..256 << 20;

pub struct Clearing<'a> {
    pub task: &'a Task,
    /// Whether weaver saw the task produce this.
    pub is_recorded: &'a dyn Fn(&[u8], &PathState) -> bool,
    /// Whether an attempt at the task may have written it.
    pub is_from_attempt: &'a dyn Fn(PathId) -> bool,
    /// Where other files go. With none, they stay.
    pub displace_to: Option<&'a Path>,
}

impl Clearing<'_> {
    /// Removes `files`, which are sorted by path. Returns those that were not recorded, but for
    /// bytecode and for the accidental matches of brackets, which stay unless an attempt wrote
    /// them.
    pub fn clear(&self, inputs: &Inputs, files: &[(PathId, PathState)]) -> io::Result<Vec<PathId>> {
        let paths = &inputs.graph.paths;
        for (folder, _) in files.iter().filter(|(_, state)| *state == PathState::Folder) {
            modes::make_writable(paths.path(*folder))?;
        }
        let bracketed = BracketedOutputs::of(inputs, self.task);
        let mut unrecorded = Vec::new();
        let mut moved = Commit::default();
        for (id, state) in files.iter().rev() {
            let path = paths.path(*id);
            if *state == PathState::Folder {
                // One stays if it holds what is excluded, or is a mount point or an external
                // folder.
                match if_present(fs_err::remove_dir(path)) {
                    Err(error) if matches!(error.kind(), DirectoryNotEmpty | ResourceBusy) => {}
                    Err(error) => return Err(error),
                    Ok(_) => {}
                }
            } else if (self.is_recorded)(paths.bytes(*id), state) {
                remove(path, state, files.len() <= FEW_FILES)?;
            } else if !bracketed.is_accidental_match(inputs, *id) || (self.is_from_attempt)(*id) {
                // Old bytecode must not outlive its sources, but nobody will miss it.
                if !is_bytecode(inputs, self.task, *id) {
                    unrecorded.push(*id);
                }
                if let Some(folder) = self.displace_to {
                    moved.sync_folder(&displace(path, state, folder)?);
                }
            }
            // An earlier listing of its folder still names it, so its cached state must be renewed.
            inputs.files.stat(*id, Moment::now())?;
        }
        unrecorded.reverse();
        moved.finish()?;
        Ok(unrecorded)
    }
}

/// A large file's blocks are freed by whoever closes it last, which the command need not wait for.
fn remove(path: &Path, state: &PathState, is_one_of_few: bool) -> io::Result<()> {
    let is_large = is_one_of_few
        && matches!(state, PathState::File(file) if FREED_ASIDE.contains(&file.size()));
    let flags = OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
    let opened = is_large.then(|| rustix::fs::open(path, flags, Mode::empty()).ok()).flatten();
    let opened = opened.filter(|file| durable::is_local(file));
    if_present(fs_err::remove_file(path))?;
    if let Some(file) = opened {
        let _ = std::thread::Builder::new().spawn(move || drop(file));
    }
    Ok(())
}

/// Where a displaced file goes.
struct Destination {
    target: PathBuf,
    /// The folder of `target`, which exists.
    parent: PathBuf,
}

/// The file's own path below `folder`, or below `folder/2` and so on if that is taken.
fn prepare_destination(path: &Path, folder: &Path) -> io::Result<Destination> {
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
    durable::create_dir(&parent)?;
    Ok(Destination { target, parent })
}

/// Keeps a copy of a file that is about to be replaced.
pub fn displace_copy(path: &Path, folder: &Path) -> io::Result<()> {
    let Destination { target, parent } = prepare_destination(path, folder)?;
    fs_err::copy(path, &target)?;
    durable::sync_path(&target)?;
    durable::sync_path(&parent)
}

/// Moves a file below `folder`. Returns the folder that it went into, which the caller must sync.
fn displace(path: &Path, state: &PathState, folder: &Path) -> io::Result<PathBuf> {
    let Destination { target, parent } = prepare_destination(path, folder)?;
    match durable::rename(path, &target) {
        Err(error) if error.kind() == io::ErrorKind::CrossesDevices => {
            match state {
                PathState::File(_) => durable::place(Staged::copy_of(path, &parent)?, &target)?,
                PathState::Link(_) => {
                    fs_err::os::unix::fs::symlink(fs_err::read_link(path)?, &target)?
                }
                _ => {}
            }
            durable::sync_path(&parent)?;
            fs_err::remove_file(path)?;
        }
        result => result?,
    }
    Ok(parent)
}
