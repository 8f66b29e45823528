//! Puts a result's outputs in place, exactly. All that is needed is verified before anything in
//! the workspace changes, and a file that is right already is not touched.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use fs_err::os::unix::fs::OpenOptionsExt;

use super::times::{Unchanged, restore_order};
use super::vet::{check_entry, check_way};
use super::{
    Blob, Cache, Clearing, Content, InPlace, OutputError, Produced, Stored, harvest, make_room,
    modes,
};
use crate::durable::{self, Readers, Staged};
use crate::fingerprint::{Found, Inputs};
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

enum Source<'a> {
    Bytes(std::borrow::Cow<'a, [u8]>),
    Copy(Staged),
    /// A folder or a symlink.
    Nothing,
}

/// How much of a restore is held in memory rather than in temporary files.
const IN_MEMORY: u64 = 4 << 20;

pub struct Restore<'a> {
    pub cache: &'a Cache,
    pub inputs: &'a Inputs<'a>,
    pub stored: &'a Stored,
    /// The task's last success in this workspace is this very result.
    pub was_last_in_place: bool,
    /// A folder for temporary files.
    pub scratch: &'a Path,
}

impl<'a> Restore<'a> {
    /// Replaces `current`, and returns the files that were displaced.
    pub fn over(
        &self,
        current: &InPlace,
        clearing: &Clearing,
    ) -> Result<Vec<PathId>, RestoreError> {
        let (inputs, task) = (self.inputs, clearing.task);
        let (entry, paths) = (&self.stored.entry, &inputs.graph.paths);
        check_entry(inputs, task, entry).map_err(RestoreError::Unusable)?;
        let (right, wrong): (Vec<_>, Vec<_>) = current.files.iter().partition(|(path, found)| {
            entry
                .output(paths.bytes(*path))
                .is_some_and(|wanted| wanted.identity() == found.identity())
        });
        let is_right =
            |path: &[u8]| right.binary_search_by_key(&path, |(id, _)| paths.bytes(*id)).is_ok();
        let missing =
            self.fetch_all(entry.outputs.iter().filter(|file| !is_right(&file.path.0)))?;
        let is_in_the_way = |folder: PathId| wrong.iter().any(|(path, _)| *path == folder);
        check_way(inputs, task, missing.iter().map(|(file, _)| *file), is_in_the_way)
            .map_err(RestoreError::Unusable)?;
        let written = missing.iter().map(|(file, _)| paths.intern(&file.path.0));
        let touched = wrong.iter().map(|&(path, _)| path).chain(written);
        inputs.graph.check_own(task, touched).map_err(OutputError::Shared)?;
        make_room(inputs, task, false)?;

        for (folder, _) in right.iter().filter(|(_, found)| *found == Found::Folder) {
            modes::make_writable(paths.path(*folder))?;
        }
        let displaced = clearing.clear(inputs, &wrong)?;
        modes::create_folders(inputs, entry)?;
        make_room(inputs, task, true)?;
        let unchanged = right.iter().filter_map(|&(path, found)| {
            Some(Unchanged { file: entry.produced(paths.bytes(path))?, path, found })
        });
        put_in_place(inputs, task, missing, &Vec::from_iter(unchanged), self.was_last_in_place)?;
        modes::apply(inputs, entry)?;
        self.cache.touch(entry.id);
        Ok(displaced)
    }

    fn fetch_all(
        &self,
        files: impl Iterator<Item = &'a Produced>,
    ) -> Result<Vec<(&'a Produced, Source<'a>)>, RestoreError> {
        let (entry, mut scratch) = (&self.stored.entry, self.scratch.to_owned());
        if entry.readers() != Readers::Everyone {
            scratch.push("private");
            durable::create_private_dir(&scratch)?;
        }
        let (mut fetched, mut held) = (Vec::new(), 0);
        for file in files {
            let (name, Content::File { blob, mode, .. }) = (&file.path, &file.content) else {
                fetched.push((file, Source::Nothing));
                continue;
            };
            if !entry.outputs_stored {
                let cause = format!("output {name} is missing or changed, and no copy is kept");
                return Err(RestoreError::Unusable(cause));
            }
            held += blob.size;
            let source = self.fetch(*blob, *mode, (held > IN_MEMORY).then_some(&scratch))?;
            let lost = || {
                RestoreError::Unusable(format!("the cached copy of {name} is missing or damaged"))
            };
            fetched.push((file, source.ok_or_else(lost)?));
        }
        Ok(fetched)
    }

    /// `None` if the cache has no good copy.
    fn fetch(
        &self,
        blob: Blob,
        mode: u16,
        scratch: Option<&Path>,
    ) -> io::Result<Option<Source<'a>>> {
        if let Some(bytes) = self.stored.inline(blob.digest) {
            return Ok(Some(Source::Bytes(bytes.into())));
        }
        let path = self.cache.blob_path(blob.digest);
        if !std::fs::metadata(&path).is_ok_and(|meta| meta.len() == blob.size) {
            return Ok(None);
        }
        let Some(scratch) = scratch else {
            let bytes = self.cache.read_blob(self.stored, blob.digest);
            return Ok(bytes.map(|bytes| Source::Bytes(bytes.into())));
        };
        match harvest::copy(&self.inputs.files, &path, scratch, permissions(mode)) {
            Ok((copied, mut staged)) => {
                staged.close();
                Ok((copied == blob).then_some(Source::Copy(staged)))
            }
            Err(_) if !durable::is_readable(&path) => Ok(None),
            Err(error) => Err(error),
        }
    }
}

/// Puts what a task made elsewhere at its outputs, which have been cleared. `files` is sorted, and
/// has the staged content of each regular file.
#[cfg(feature = "reapi")]
pub fn install(
    inputs: &Inputs,
    task: &Task,
    files: Vec<(Produced, Option<Staged>)>,
) -> Result<(), RestoreError> {
    let (outputs, staged): (Vec<_>, Vec<_>) = files.into_iter().unzip();
    super::vet::check_outputs(inputs, task, &outputs).map_err(RestoreError::Unusable)?;
    check_way(inputs, task, outputs.iter(), |_| false).map_err(RestoreError::Unusable)?;
    make_room(inputs, task, true)?;
    let sources = staged.into_iter().map(|staged| staged.map_or(Source::Nothing, Source::Copy));
    Ok(put_in_place(inputs, task, outputs.iter().zip(sources).collect(), &[], false)?)
}

fn put_in_place(
    inputs: &Inputs,
    task: &Task,
    files: Vec<(&Produced, Source)>,
    unchanged: &[Unchanged],
    was_last_in_place: bool,
) -> io::Result<()> {
    let mut written = Vec::with_capacity(files.len());
    for (file, source) in files {
        write(inputs, task, file, source)?;
        written.push(file);
    }
    restore_order(inputs, &written, unchanged, was_last_in_place)?;
    for file in written {
        let path = inputs.graph.paths.intern(&file.path.0);
        inputs.files.learn(path, |_, _| Ok(file.content.identity().1))?;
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
