//! Puts a result's outputs in place, exactly. All that is needed is verified before anything in
//! the workspace changes, and a file that is right already is not touched.

use std::ffi::OsStr;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use fs_err::os::unix::fs::OpenOptionsExt;

use super::{
    Blob, Cache, Clearing, Content, Entry, InPlace, OutputError, Stored, harvest, make_room,
};
use crate::durable::{Staged, is_absent};
use crate::fingerprint::Inputs;
use crate::graph::{Output, PathId, RESERVED_NAMES, Task};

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
        let name = || String::from_utf8_lossy(&file.path.0);
        let source = match file.content {
            Content::File { .. } if !entry.outputs_stored => {
                return Err(RestoreError::Unusable(format!(
                    "output {} is missing or changed, and no copy is kept",
                    name()
                )));
            }
            Content::File { blob, mode, .. } => {
                held += blob.size;
                fetch(cache, inputs, stored, (blob, mode), (held > IN_MEMORY).then_some(scratch))?
                    .ok_or_else(|| {
                    RestoreError::Unusable(format!(
                        "the cached copy of {} is missing or damaged",
                        name()
                    ))
                })?
            }
            Content::Link(_) | Content::Folder => Source::Nothing,
        };
        missing.push((file, source));
    }
    make_room(inputs, task, true)?;
    let displaced = clearing.clear(inputs, &wrong)?;
    let has_globs = task.outputs.iter().any(|output| matches!(output, Output::Glob(_)));
    for (file, source) in missing {
        let id = paths.intern(&file.path.0);
        let path = paths.path(id);
        if has_globs {
            make_folders_below_glob(inputs, task, id)?;
        }
        match (&file.content, source) {
            (Content::File { mode, .. }, Source::Bytes(bytes)) => {
                create(path, *mode)?.write_all(&bytes)?
            }
            (Content::File { mode, .. }, Source::Copy(mut staged)) => {
                match staged.rename_to(path) {
                    Err(error) if error.kind() == io::ErrorKind::CrossesDevices => {
                        io::copy(
                            &mut fs_err::File::open(staged.path())?,
                            &mut create(path, *mode)?,
                        )?;
                    }
                    result => result?,
                }
            }
            (Content::Link(target), _) => {
                fs_err::os::unix::fs::symlink(OsStr::from_bytes(&target.0), path)?
            }
            _ => fs_err::create_dir_all(path)?,
        }
        inputs.files.learn(id, |_, _| Ok(file.content.identity().1))?;
    }
    cache.touch(entry.id);
    Ok(displaced)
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

/// The folders between a glob's base and its match are no outputs, so nothing has vouched for them.
fn make_folders_below_glob(inputs: &Inputs, task: &Task, file: PathId) -> Result<(), OutputError> {
    let paths = &inputs.graph.paths;
    let is_declared = |folder: PathId| {
        task.outputs.iter().any(|output| match output {
            Output::Glob(glob) => glob.base().as_bytes() == paths.bytes(folder),
            Output::Path(path) => paths.parent(*path) == Some(folder),
        })
    };
    let mut between = paths.ancestors(file).skip(1).take_while(|&folder| !is_declared(folder));
    if let Some(link) = between.find(|&folder| paths.path(folder).is_symlink()) {
        return Err(OutputError::Escapes(paths.text(link).into_owned()));
    }
    Ok(fs_err::create_dir_all(paths.path(paths.parent(file).unwrap_or(PathId::ROOT)))?)
}

/// A result may come from anywhere. It may name only paths inside the task's declared outputs, and
/// none of them below one of its own symlinks or files.
fn check_entry(inputs: &Inputs, task: &Task, entry: &Entry) -> Result<(), String> {
    let (graph, paths) = (inputs.graph, &inputs.graph.paths);
    if !entry.outputs.is_sorted_by(|a, b| a.path < b.path) {
        return Err("the cached result lists its outputs out of order".into());
    }
    for file in &entry.outputs {
        let path = &file.path.0[..];
        let names = || path.split(|&byte| byte == b'/');
        let is_plain =
            names().all(|name| !matches!(name, b"" | b"." | b"..") && !name.contains(&0));
        let is_reserved = names()
            .any(|name| RESERVED_NAMES.iter().any(|r| name.eq_ignore_ascii_case(r.as_bytes())));
        let covers = |output: &Output| {
            output.covers(paths, path) && !(is_reserved && output.path().is_none())
        };
        let is_declared = is_plain
            && (graph.named_producer(paths.intern(path)) == Some(task.id)
                || task.outputs.iter().any(covers));
        let is_sound = |folder: PathId| match entry.output(paths.bytes(folder)) {
            Some(content) => matches!(content, Content::Folder),
            None => {
                graph.named_producer(folder).is_none()
                    && !task.outputs.iter().any(|output| output.path() == Some(folder))
            }
        };
        if !is_declared || !paths.ancestors(paths.intern(path)).skip(1).all(is_sound) {
            let path = String::from_utf8_lossy(path);
            return Err(format!(
                "the cached result names `{path}`, which is not one of the task's outputs"
            ));
        }
    }
    let is_listed = |output: &&Output| match output {
        Output::Path(path) => entry.output(paths.bytes(*path)).is_some(),
        Output::Glob(glob) => entry.outputs.iter().any(|file| glob.covers(&file.path.0)),
    };
    match task.outputs.iter().find(|output| !is_listed(output)) {
        Some(output) => Err(format!(
            "the cached result lacks `{}`",
            String::from_utf8_lossy(&output.declaration(paths))
        )),
        None => Ok(()),
    }
}
