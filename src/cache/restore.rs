//! Puts a result's outputs in place, exactly. All that is needed is verified before anything in
//! the workspace changes, and a file that is right already is not touched.

use std::ffi::OsStr;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use fs_err::os::unix::fs::OpenOptionsExt;

use super::vet::{check_entry, check_way};
use super::{
    Blob, Cache, Clearing, Content, InPlace, OutputError, Produced, Stored, harvest, make_room,
};
use crate::durable::{Staged, is_absent};
use crate::fingerprint::Inputs;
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

/// Returns the files that were displaced. `scratch` is a folder for temporary files.
pub fn restore(
    (cache, inputs): (&Cache, &Inputs),
    task: &Task,
    stored: &Stored,
    current: &InPlace,
    clearing: &Clearing,
    scratch: &Path,
) -> Result<Vec<PathId>, RestoreError> {
    let (entry, paths) = (&stored.entry, &inputs.graph.paths);
    check_entry(inputs, task, entry).map_err(RestoreError::Unusable)?;
    let (right, wrong): (Vec<_>, Vec<_>) = current.files.iter().partition(|(path, found)| {
        entry.output(paths.bytes(*path)).is_some_and(|wanted| wanted.identity() == found.identity())
    });
    let is_right =
        |path: &[u8]| right.binary_search_by_key(&path, |(id, _)| paths.bytes(*id)).is_ok();
    let (mut missing, mut held) = (Vec::new(), 0);
    for file in entry.outputs.iter().filter(|file| !is_right(&file.path.0)) {
        let name = &file.path;
        let source = match file.content {
            Content::File { .. } if !entry.outputs_stored => {
                return Err(RestoreError::Unusable(format!(
                    "output {name} is missing or changed, and no copy is kept"
                )));
            }
            Content::File { blob, mode, .. } => {
                held += blob.size;
                fetch(cache, inputs, stored, (blob, mode), (held > IN_MEMORY).then_some(scratch))?
                    .ok_or_else(|| {
                    RestoreError::Unusable(format!(
                        "the cached copy of {name} is missing or damaged"
                    ))
                })?
            }
            Content::Link(_) | Content::Folder => Source::Nothing,
        };
        missing.push((file, source));
    }
    let is_in_the_way = |folder: PathId| wrong.iter().any(|(path, _)| *path == folder);
    check_way(inputs, task, missing.iter().map(|(file, _)| *file), is_in_the_way)
        .map_err(RestoreError::Unusable)?;
    let written = missing.iter().map(|(file, _)| paths.intern(&file.path.0));
    let touched = wrong.iter().map(|&(path, _)| path).chain(written);
    inputs.graph.check_own(task, touched).map_err(OutputError::Shared)?;
    make_room(inputs, task, true)?;
    let displaced = clearing.clear(inputs, &wrong)?;
    for (file, source) in missing {
        put_in_place(inputs, task, file, source)?;
    }
    cache.touch(entry.id);
    Ok(displaced)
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
    for (file, staged) in outputs.iter().zip(staged) {
        put_in_place(inputs, task, file, staged.map_or(Source::Nothing, Source::Copy))?;
    }
    Ok(())
}

fn put_in_place(inputs: &Inputs, task: &Task, file: &Produced, source: Source) -> io::Result<()> {
    let paths = &inputs.graph.paths;
    let id = paths.intern(&file.path.0);
    let path = paths.path(id);
    if task.outputs.iter().any(|output| matches!(output, Output::Glob(_))) {
        fs_err::create_dir_all(paths.path(paths.parent(id).unwrap_or(PathId::ROOT)))?;
    }
    match (&file.content, source) {
        (Content::File { mode, .. }, Source::Bytes(bytes)) => {
            create(path, *mode)?.write_all(&bytes)?
        }
        (Content::File { mode, .. }, Source::Copy(mut staged)) => match staged.rename_to(path) {
            Err(error) if error.kind() == io::ErrorKind::CrossesDevices => {
                io::copy(&mut fs_err::File::open(staged.path())?, &mut create(path, *mode)?)?;
            }
            result => result?,
        },
        (Content::Link(target), _) => {
            fs_err::os::unix::fs::symlink(OsStr::from_bytes(&target.0), path)?
        }
        _ => fs_err::create_dir_all(path)?,
    }
    inputs.files.learn(id, |_, _| Ok(file.content.identity().1)).map(drop)
}

/// `None` if the cache has no good copy.
fn fetch<'a>(
    cache: &Cache,
    inputs: &Inputs,
    stored: &'a Stored,
    (blob, mode): (Blob, u16),
    scratch: Option<&Path>,
) -> io::Result<Option<Source<'a>>> {
    if let Some(bytes) = stored.inline(blob.digest) {
        return Ok(Some(Source::Bytes(bytes.into())));
    }
    let path = cache.blob_path(blob.digest);
    if !std::fs::metadata(&path).is_ok_and(|meta| meta.len() == blob.size) {
        return Ok(None);
    }
    let Some(scratch) = scratch else {
        return Ok(cache.read_blob(stored, blob.digest).map(|bytes| Source::Bytes(bytes.into())));
    };
    match harvest::copy(&inputs.files, &path, scratch, permissions(mode)) {
        Ok((copied, mut staged)) => {
            staged.close();
            Ok((copied == blob).then_some(Source::Copy(staged)))
        }
        Err(error) if is_absent(&error) => Ok(None),
        Err(error) => Err(error),
    }
}

fn permissions(mode: u16) -> u32 {
    u32::from(mode) & 0o777 | 0o400
}

fn create(path: &Path, mode: u16) -> io::Result<fs_err::File> {
    fs_err::OpenOptions::new().write(true).create_new(true).mode(permissions(mode)).open(path)
}
