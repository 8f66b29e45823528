//! Restores a result's outputs, exactly. All that is needed is verified before anything in
//! the workspace changes, and a file that is right already is not touched.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use fs_err::os::unix::fs::OpenOptionsExt;
use hashbrown::HashSet;
use rayon::prelude::*;

use super::clear::Clearing;
use super::content::{Content, Place, Produced};
use super::error::{OutputError, RestoreError};
use super::fetch::{Fetched, FetchedPack, Source, no_copy_of, permissions};
use super::modes;
use super::on_disk::OutputsOnDisk;
use super::output_folders::{check_output_folders, create_output_folders};
use super::packs::range_of;
use super::spread::each_of_many;
use super::store::Cache;
use super::stored_entry::StoredEntry;
use super::times::{Dating, Unchanged, restore_order};
use super::validate::{validate_entry, validate_parents};
use crate::digest::Blob;
use crate::durable;
use crate::fingerprint::{Inputs, Moment, PathState};
use crate::graph::{Output, PathId, Task, as_path};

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
        validate_parents(inputs, task, missing.files(), is_in_the_way)
            .map_err(RestoreError::Unusable)?;
        let written = missing.files().map(|file| paths.intern(&file.path.0));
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

    fn fetch_all(
        &self,
        files: impl Iterator<Item = &'a Produced>,
    ) -> Result<Fetched<'a>, RestoreError> {
        Fetched::of(self.cache, self.stored, files, &self.inputs.files, self.scratch)
    }
}

/// Puts what a remote job made at the task's outputs, which have been cleared. `files` is sorted,
/// and has the staged content of each regular file.
#[cfg(feature = "reapi")]
pub fn install(
    inputs: &Inputs,
    task: &Task,
    files: Vec<(Produced, Option<durable::Staged>)>,
) -> Result<(), RestoreError> {
    let (outputs, staged): (Vec<_>, Vec<_>) = files.into_iter().unzip();
    super::validate::validate_outputs(inputs, task, &outputs).map_err(RestoreError::Unusable)?;
    validate_parents(inputs, task, outputs.iter(), |_| false).map_err(RestoreError::Unusable)?;
    create_output_folders(inputs.graph, task)?;
    let sources = staged.into_iter().map(|staged| staged.map_or(Source::Nothing, Source::Copy));
    let fetched = Fetched { unpacked: outputs.iter().zip(sources).collect(), packs: Vec::new() };
    Ok(write_all(inputs, task, fetched, &[], Dating::Now)?)
}

/// Writes the files, sets their times, and records their digests so that they are not read again.
fn write_all(
    inputs: &Inputs,
    task: &Task,
    fetched: Fetched,
    unchanged: &[Unchanged],
    dating: Dating,
) -> io::Result<()> {
    let paths = &inputs.graph.paths;
    let written = Vec::from_iter(fetched.files().map(|file| (file, paths.intern(&file.path.0))));
    let mut folders = HashSet::new();
    let has_globs = task.outputs.iter().any(|output| matches!(output, Output::Glob(_)));
    for folder in written.iter().filter(|_| has_globs).filter_map(|&(_, id)| paths.parent(id)) {
        if folders.insert(folder) {
            fs_err::create_dir_all(paths.path(folder))?;
        }
    }
    for (file, source) in fetched.unpacked {
        write(file, source)?;
    }
    if !fetched.packs.is_empty() {
        fetched.packs.into_par_iter().with_max_len(1).try_for_each(unpack)?;
    }
    restore_order(inputs, &written, unchanged, dating)?;
    each_of_many(&written, |&(file, path)| {
        let (_, digest) = file.content.identity();
        inputs.files.assume_digest(path, digest)
    })
}

fn unpack(mut pack: FetchedPack) -> io::Result<()> {
    let bytes = pack.take_bytes()?;
    for file in pack.members.files {
        // They have been found there.
        let content = range_of(file).and_then(|range| bytes.get(range)).unwrap_or_default();
        write(file, Source::Bytes(content.into()))?;
    }
    Ok(())
}

fn write(file: &Produced, source: Source) -> io::Result<()> {
    let path = as_path(&file.path.0);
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
    let has_pack = Vec::from_iter(entry.packs.iter().map(|&pack| cache.has_blob(pack)));
    let is_lost = |file: &&Produced| match (&file.content, file.packed) {
        _ if is_right(file) => false,
        (_, Some(Place(pack, _))) => has_pack.get(pack as usize) != Some(&true),
        (&Content::File { blob, .. }, None) => !(entry.outputs_stored && has_copy(blob)),
        _ => false,
    };
    entry.outputs.iter().find(is_lost).map(|file| no_copy_of(file, entry))
}

pub const LINE_IS_LOST: &str = "its cached line is missing or damaged";
