//! Restores a result's outputs, exactly. All that is needed is verified before anything in
//! the workspace changes, and a file that is right already is not touched.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use fs_err::os::unix::fs::OpenOptionsExt;

use super::clear::Clearing;
use super::content::{Content, Produced};
use super::copy::copy_and_hash;
use super::entry::Entry;
use super::error::OutputError;
use super::modes;
use super::on_disk::OutputsOnDisk;
use super::output_folders::{check_output_folders, create_output_folders};
use super::store::Cache;
use super::stored_entry::StoredEntry;
use super::times::{Dating, Unchanged, restore_order};
use super::validate::{validate_entry, validate_parents};
use crate::digest::Blob;
use crate::durable::{self, Readers, Staged};
use crate::fingerprint::{Inputs, Moment, PathState};
use crate::graph::{Output, PathId, Task};

#[derive(Debug, thiserror::Error)]
pub enum RestoreError {
    /// The task has to execute.
    #[error("{0}")]
    Unusable(String),
    #[error(transparent)]
    Output(#[from] OutputError),
}

impl From<io::Error> for RestoreError {
    fn from(error: io::Error) -> Self {
        Self::Output(error.into())
    }
}

/// The verified content of an output that is to be written.
enum Source<'a> {
    Bytes(std::borrow::Cow<'a, [u8]>),
    Copy(Staged),
    /// A folder or a symlink.
    Nothing,
}

/// How much of a restore is held in memory rather than in temporary files.
const MAX_IN_MEMORY: u64 = 4 << 20;

pub struct Restore<'a> {
    pub cache: &'a Cache,
    pub inputs: &'a Inputs<'a>,
    pub stored: &'a StoredEntry,
    /// The task's last success in this workspace is this very result.
    pub is_last_success: bool,
    /// A folder for temporary files.
    pub scratch: &'a Path,
}

impl<'a> Restore<'a> {
    /// Replaces `current`, and returns the files that were displaced.
    pub fn replace(
        &self,
        current: &OutputsOnDisk,
        clearing: &Clearing,
    ) -> Result<Vec<PathId>, RestoreError> {
        let inputs = self.inputs;
        let paths = &inputs.graph.paths;
        let task = clearing.task;
        let entry = &self.stored.entry;
        validate_entry(inputs, task, entry).map_err(RestoreError::Unusable)?;
        let (right, wrong): (Vec<_>, Vec<_>) = current.files.iter().partition(|(path, state)| {
            entry
                .output(paths.bytes(*path))
                .is_some_and(|wanted| wanted.identity() == state.identity())
        });
        let is_right =
            |path: &[u8]| right.binary_search_by_key(&path, |(id, _)| paths.bytes(*id)).is_ok();
        let missing =
            self.fetch_all(entry.outputs.iter().filter(|file| !is_right(&file.path.0)))?;
        let is_in_the_way = |folder: PathId| wrong.iter().any(|(path, _)| *path == folder);
        validate_parents(inputs, task, missing.iter().map(|(file, _)| *file), is_in_the_way)
            .map_err(RestoreError::Unusable)?;
        let written = missing.iter().map(|(file, _)| paths.intern(&file.path.0));
        let touched = wrong.iter().map(|&(path, _)| path).chain(written);
        inputs.graph.check_outputs_unshared(task, touched).map_err(OutputError::Shared)?;
        check_output_folders(inputs.graph, task)?;

        // All is verified. From here on the workspace changes.
        for (folder, _) in right.iter().filter(|(_, state)| *state == PathState::Folder) {
            modes::make_writable(paths.path(*folder))?;
        }
        let displaced = clearing.clear(inputs, &wrong)?;
        modes::create_folders(inputs, entry)?;
        create_output_folders(inputs.graph, task)?;
        let unchanged = right.iter().filter_map(|&(path, state)| {
            Some(Unchanged { file: entry.produced(paths.bytes(path))?, path, state })
        });
        let dating = if self.is_last_success { Dating::Backdate } else { Dating::Now };
        write_all(inputs, task, missing, &Vec::from_iter(unchanged), dating)?;
        modes::apply(inputs, entry)?;
        self.cache.touch(entry.id);
        Ok(displaced)
    }

    /// For an edge of a manifest: writes the files that differ, over what is there, as its command would.
    /// They get the present time.
    pub fn overwrite(&self, task: &Task) -> Result<(), RestoreError> {
        let inputs = self.inputs;
        let paths = &inputs.graph.paths;
        let entry = &self.stored.entry;
        validate_entry(inputs, task, entry).map_err(RestoreError::Unusable)?;
        let since = Moment::now();
        let mut wrong = Vec::new();
        for file in &entry.outputs {
            let id = paths.intern(&file.path.0);
            let state = inputs.files.hash(id, since)?;
            if state.identity() == file.content.identity() {
                continue;
            }
            let is_link = |above| matches!(inputs.files.stat(above, since), Ok(PathState::Link(_)));
            if state == PathState::Folder || (file.side && paths.ancestors(id).skip(1).any(is_link))
            {
                return Err(RestoreError::Unusable(format!(
                    "a folder or a symlink is in the way of {}",
                    file.path
                )));
            }
            wrong.push((file, id, state));
        }
        let fetched = self.fetch_all(wrong.iter().map(|&(file, ..)| file))?;

        // All is verified. From here on the build folder changes.
        modes::create_folders(inputs, entry)?;
        for &(_, id, state) in &wrong {
            match paths.parent(id) {
                _ if state != PathState::Missing => durable::remove(paths.path(id))?,
                Some(folder) if !paths.path(folder).is_dir() => {
                    fs_err::create_dir_all(paths.path(folder))?
                }
                _ => {}
            }
        }
        write_all(inputs, task, fetched, &[], Dating::Now)?;
        modes::apply(inputs, entry)?;
        self.cache.touch(entry.id);
        Ok(())
    }

    /// Takes the content of each file from the cache, and verifies it.
    fn fetch_all(
        &self,
        files: impl Iterator<Item = &'a Produced>,
    ) -> Result<Vec<(&'a Produced, Source<'a>)>, RestoreError> {
        let entry = &self.stored.entry;
        let mut scratch = self.scratch.to_owned();
        if entry.readers() != Readers::Everyone {
            scratch.push("private");
            durable::create_private_dir(&scratch)?;
        }
        let mut fetched = Vec::new();
        let mut total_size = 0;
        for file in files {
            let Content::File { blob, mode, .. } = file.content else {
                fetched.push((file, Source::Nothing));
                continue;
            };
            if !entry.outputs_stored {
                return Err(RestoreError::Unusable(no_copy_of(file, entry)));
            }
            total_size += blob.size;
            let stage_in = (total_size > MAX_IN_MEMORY).then_some(scratch.as_path());
            let Some(source) = self.fetch(blob, mode, stage_in)? else {
                return Err(RestoreError::Unusable(no_copy_of(file, entry)));
            };
            fetched.push((file, source));
        }
        Ok(fetched)
    }

    /// Copies a blob to a temporary file in `stage_in`, or without that reads it into memory.
    /// `None` if the cache has no good copy.
    fn fetch(
        &self,
        blob: Blob,
        mode: u16,
        stage_in: Option<&Path>,
    ) -> io::Result<Option<Source<'a>>> {
        if let Some(bytes) = self.stored.inline(blob.digest) {
            return Ok(Some(Source::Bytes(bytes.into())));
        }
        let path = self.cache.blob_path(blob.digest);
        if !self.cache.has_blob(blob) {
            return Ok(None);
        }
        let Some(scratch) = stage_in else {
            let bytes = self.cache.read_blob(self.stored, blob.digest);
            return Ok(bytes.map(|bytes| Source::Bytes(bytes.into())));
        };
        match copy_and_hash(&self.inputs.files, &path, scratch, permissions(mode)) {
            Ok((copied, mut staged)) => {
                staged.close();
                Ok((copied == blob).then_some(Source::Copy(staged)))
            }
            Err(_) if !durable::is_readable(&path) => Ok(None),
            Err(error) => Err(error),
        }
    }
}

/// Puts what a remote job made at the task's outputs, which have been cleared. `files` is sorted,
/// and has the staged content of each regular file.
#[cfg(feature = "reapi")]
pub fn install(
    inputs: &Inputs,
    task: &Task,
    files: Vec<(Produced, Option<Staged>)>,
) -> Result<(), RestoreError> {
    let (outputs, staged): (Vec<_>, Vec<_>) = files.into_iter().unzip();
    super::validate::validate_outputs(inputs, task, &outputs).map_err(RestoreError::Unusable)?;
    validate_parents(inputs, task, outputs.iter(), |_| false).map_err(RestoreError::Unusable)?;
    create_output_folders(inputs.graph, task)?;
    let sources = staged.into_iter().map(|staged| staged.map_or(Source::Nothing, Source::Copy));
    Ok(write_all(inputs, task, outputs.iter().zip(sources).collect(), &[], Dating::Now)?)
}

/// Writes the files, sets their times, and records their digests so that they are not read again.
fn write_all(
    inputs: &Inputs,
    task: &Task,
    files: Vec<(&Produced, Source)>,
    unchanged: &[Unchanged],
    dating: Dating,
) -> io::Result<()> {
    let mut written = Vec::with_capacity(files.len());
    for (file, source) in files {
        write(inputs, task, file, source)?;
        written.push(file);
    }
    restore_order(inputs, &written, unchanged, dating)?;
    for file in written {
        let path = inputs.graph.paths.intern(&file.path.0);
        let (_, digest) = file.content.identity();
        inputs.files.hash_with(path, |_, _| Ok(digest))?;
    }
    Ok(())
}

fn write(inputs: &Inputs, task: &Task, file: &Produced, source: Source) -> io::Result<()> {
    let paths = &inputs.graph.paths;
    let id = paths.intern(&file.path.0);
    let path = paths.path(id);
    if task.outputs.iter().any(|output| matches!(output, Output::Glob(_))) {
        fs_err::create_dir_all(paths.path(paths.parent(id).unwrap_or(PathId::ROOT)))?;
    }
    match (&file.content, source) {
        (Content::File { mode, .. }, Source::Bytes(bytes)) => {
            durable::write_sparse(&create(path, *mode)?, &bytes)
        }
        (Content::File { mode, .. }, Source::Copy(mut staged)) => match staged.rename_to(path) {
            Err(error) if error.kind() == io::ErrorKind::CrossesDevices => {
                durable::copy_sparse(staged.path(), &create(path, *mode)?)
            }
            result => result,
        },
        (Content::Link(target), _) => {
            fs_err::os::unix::fs::symlink(OsStr::from_bytes(&target.0), path)
        }
        _ => fs_err::create_dir_all(path),
    }
}

fn permissions(mode: u16) -> u32 {
    u32::from(mode) & 0o777 | 0o400
}

fn create(path: &Path, mode: u16) -> io::Result<fs_err::File> {
    fs_err::OpenOptions::new().write(true).create_new(true).mode(permissions(mode)).open(path)
}

/// Why a restore over `current` is sure to fail, as far as that shows without reading the blobs.
pub fn why_unrestorable(
    cache: &Cache,
    inputs: &Inputs,
    stored: &StoredEntry,
    current: &OutputsOnDisk,
) -> Option<String> {
    let entry = &stored.entry;
    let paths = &inputs.graph.paths;
    let has_copy = |blob: Blob| stored.inline(blob.digest).is_some() || cache.has_blob(blob);
    if entry.collected.is_some_and(|line| !has_copy(line)) {
        return Some(LINE_IS_LOST.into());
    }
    let is_right = |file: &Produced| {
        let at = current.files.binary_search_by_key(&&*file.path.0, |(path, _)| paths.bytes(*path));
        at.is_ok_and(|at| current.files[at].1.identity() == file.content.identity())
    };
    let is_lost = |file: &&Produced| match file.content {
        Content::File { blob, .. } => !(is_right(file) || (entry.outputs_stored && has_copy(blob))),
        _ => false,
    };
    entry.outputs.iter().find(is_lost).map(|file| no_copy_of(file, entry))
}

pub const LINE_IS_LOST: &str = "its cached line is missing or damaged";

fn no_copy_of(file: &Produced, entry: &Entry) -> String {
    let name = &file.path;
    if entry.outputs_stored {
        format!("the cached copy of {name} is missing or damaged")
    } else {
        format!("output {name} is missing or changed, and no copy is kept")
    }
}
