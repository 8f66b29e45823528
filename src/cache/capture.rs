//! Captures a finished task's outputs into the cache. Each file is hashed as it is copied, so what
//! is stored is what was hashed. The result has no name until the capture is committed.

use std::io;
use std::os::unix::ffi::OsStringExt;
use std::path::Path;

use hashbrown::{HashMap, HashSet};

use super::alternatives::id_with_observations;
use super::brackets::BracketedOutputs;
use super::content::{Content, Produced, StoredPath};
use super::copy::{CHUNK, Durability, copy_and_hash};
use super::entry::{Entry, SCHEMA_VERSION};
use super::error::OutputError;
use super::handoff::Handoff;
use super::packs::{self, PackedFile};
use super::store::{Cache, Lease};
use super::{modes, outputs, relocation, stored_entry, times};
use crate::digest::{Blob, Digest, Hasher};
use crate::durable::{self, Commit, Readers, Staged};
use crate::fingerprint::{
    Files, Fingerprint, InputState, Inputs, Loaded, Moment, PathState, append_file,
};
use crate::graph::{PathId, Task};

/// A blob up to this size goes inside the result's file, until that holds `INLINE_TOTAL`.
const INLINE_BLOB: usize = 16 << 10;
const INLINE_TOTAL: usize = 256 << 10;

/// What many results share goes inside the result's file only up to this size: a glob's manifest, or
/// a list of system paths.
const INLINE_SHARED: usize = 1024;

/// A larger manifest is put in place at once, or each reader that ends before the next commit would write
/// it too. The blobs that the result has staged by then, its outputs', go with it.
const LARGE_MANIFEST: usize = 64 << 10;

/// `normalize` applies to text files up to this size.
const MAX_NORMALIZED: u64 = 256 << 20;

/// A result that is being put together.
pub struct Capture<'c> {
    cache: &'c Cache,
    _lease: Lease,
    pub entry: Entry,
    /// The content of the inline blobs.
    payload: Vec<u8>,
    /// The separate blobs that wait for the commit.
    staged: Vec<(Blob, Staged)>,
    /// The small blobs that it has, so that two equal files are stored once.
    small_blobs: HashSet<Digest>,
    /// It names a blob that is a file of its own.
    has_separate_blobs: bool,
    /// Who may read its files. It is known before the first is written.
    readers: Readers,
}

impl<'c> Capture<'c> {
    pub fn new(
        cache: &'c Cache,
        task: &Task,
        id: Digest,
        key: Digest,
        made_by: ulid::Ulid,
    ) -> io::Result<Self> {
        let entry = Entry {
            schema_version: SCHEMA_VERSION,
            task: task.name.to_string(),
            id,
            key,
            output_hash: key,
            made_by,
            duration_ms: 0,
            parts: Vec::new(),
            outputs: Vec::new(),
            packs: Vec::new(),
            folder_modes: Vec::new(),
            workspace: None,
            tracked: None,
            observed: None,
            prerequisites: None,
            not_cached: None,
            outputs_stored: task.options.store_outputs,
            handoff: None,
            log: None,
            collected: None,
            inline: Vec::new(),
        };
        Ok(Self {
            cache,
            _lease: cache.lease()?,
            entry,
            payload: Vec::new(),
            staged: Vec::new(),
            small_blobs: HashSet::new(),
            has_separate_blobs: false,
            readers: Readers::Everyone,
        })
    }

    /// Records all that is at the task's outputs. `is_inherited` tells a file that was there before
    /// the command ran.
    pub fn take_outputs(
        &mut self,
        inputs: &Inputs,
        task: &Task,
        is_inherited: impl Fn(PathId, &PathState) -> bool,
    ) -> Result<(), OutputError> {
        let since = Moment::now();
        let listed = paths_to_capture(inputs, task, since, &is_inherited)?;
        self.take_paths(inputs, task, listed, since, is_inherited)
    }

    /// For an edge of a manifest: its outputs in the build folder, and its side files. No folder is entered.
    pub fn take_edge_files(
        &mut self,
        inputs: &Inputs,
        task: &Task,
        mut files: Vec<PathId>,
    ) -> Result<(), OutputError> {
        let paths = &inputs.graph.paths;
        files.sort_unstable_by_key(|&path| paths.bytes(path));
        files.dedup();
        let is_side: Vec<bool> =
            files.iter().map(|&path| !task.names_output(paths, path)).collect();
        self.take_paths(inputs, task, files, Moment::now(), |_, _| false)?;
        for (file, is_side) in self.entry.outputs.iter_mut().zip(is_side) {
            file.side = is_side;
        }
        Ok(())
    }

    /// `listed` is sorted.
    fn take_paths(
        &mut self,
        inputs: &Inputs,
        task: &Task,
        listed: Vec<PathId>,
        since: Moment,
        is_inherited: impl Fn(PathId, &PathState) -> bool,
    ) -> Result<(), OutputError> {
        let paths = &inputs.graph.paths;
        inputs.files.prefetch(&[], &listed, since);
        let permissions = modes::read_permissions(inputs, &listed, since)?;
        self.entry.folder_modes = permissions.folder_modes;
        self.readers = permissions.readers;
        let mut folder_syncs = Commit::default();
        let mut modified = Vec::with_capacity(listed.len());
        let packed = self.take_packs(&inputs.files, &listed, since)?;
        for id in listed {
            let packed = packed.get(&id);
            let (state, content) = self.take_output(&inputs.files, task, id, packed)?;
            if !self.entry.outputs_stored {
                // These files are the only copy, so their names must be durable too.
                for folder in paths.ancestors(id).skip(1) {
                    folder_syncs.sync_folder(paths.path(folder));
                }
            }
            self.entry.outputs.push(Produced {
                path: StoredPath(paths.bytes(id).to_vec()),
                content,
                inherited: is_inherited(id, &state),
                side: false,
                order: 0,
                packed: packed.map(|file| file.place),
            });
            modified.push(if let PathState::File(file) = state {
                Some(file.modified())
            } else {
                None
            });
        }
        times::record_order(&mut self.entry.outputs, &modified);
        if relocation::may_embed_workspace_path(task) {
            self.record_workspace_if_embedded(&inputs.root)?;
        }
        Ok(folder_syncs.finish()?)
    }

    fn take_packs(
        &mut self,
        files: &Files,
        listed: &[PathId],
        since: Moment,
    ) -> io::Result<HashMap<PathId, PackedFile>> {
        let mut packed = HashMap::new();
        if self.entry.outputs_stored {
            for pack in packs::pack(self.cache, files, listed, self.readers, since)? {
                self.entry.packs.push(pack.blob);
                self.has_separate_blobs = true;
                self.staged.extend(pack.staged.map(|staged| (pack.blob, staged)));
                packed.extend(pack.files);
            }
        }
        Ok(packed)
    }

    /// Stats one output, and if it is a regular file, hashes and stores it in one read. That has been done
    /// for one that is `packed`.
    fn take_output(
        &mut self,
        files: &Files,
        task: &Task,
        id: PathId,
        packed: Option<&PackedFile>,
    ) -> Result<(PathState, Content), OutputError> {
        let path = files.paths.path(id);
        let mut blob = packed.map(|file| file.blob);
        let take = |path: &Path, size| {
            let taken = if self.entry.outputs_stored {
                self.take_file(files, path, size)?
            } else {
                Blob { digest: hash_and_sync(files, path)?, size }
            };
            blob = Some(taken);
            Ok(taken.digest)
        };
        let state = packed.map_or_else(|| files.hash_with(id, take), |file| Ok(file.state))?;
        let content = match (state, blob) {
            (PathState::File(file), Some(blob)) => {
                Content::File { blob, mode: file.mode, masked: masked_digest(task, path, blob)? }
            }
            (PathState::Link(_), _) => {
                Content::Link(StoredPath(fs_err::read_link(path)?.into_os_string().into_vec()))
            }
            (PathState::Folder, _) => Content::Folder,
            (PathState::Special, _) => {
                return Err(OutputError::Special(files.paths.text(id).into()));
            }
            _ => return Err(OutputError::Missing(files.paths.text(id).into())),
        };
        Ok((state, content))
    }

    /// If an output has the workspace's path in it, makes the result valid in this workspace only.
    fn record_workspace_if_embedded(&mut self, root: &[u8]) -> io::Result<()> {
        for file in &self.entry.outputs {
            if relocation::embeds_workspace_path(file, root)? {
                self.entry.workspace = Some(StoredPath(root.to_vec()));
                if self.entry.id == self.entry.key {
                    self.entry.id = relocation::id_at_workspace(self.entry.key, root);
                }
                break;
            }
        }
        Ok(())
    }

    /// Keeps the key's parts, and the manifests by which a later change in a glob is named.
    pub fn take_parts(&mut self, fingerprint: &mut Fingerprint) -> io::Result<()> {
        self.entry.parts = std::mem::take(&mut fingerprint.parts);
        for read in &fingerprint.reads {
            let InputState::Tree(listing) = read else { continue };
            let blob = Blob { digest: listing.digest, size: listing.manifest.len() as u64 };
            if listing.manifest.len() <= INLINE_SHARED {
                self.add_inline(blob, &listing.manifest);
            } else if !self.cache.blob_path(blob.digest).exists() {
                // One that exists is not verified: many tasks share it, and it only serves to
                // explain.
                self.add_separate(blob, &listing.manifest)?;
                if listing.manifest.len() > LARGE_MANIFEST {
                    let mut commit = Commit::default();
                    self.commit_blobs(&mut commit)?;
                    commit.finish()?;
                }
            }
        }
        Ok(())
    }

    /// Comes after the outputs, as both bear on the result's id.
    pub fn take_observations(&mut self, inputs: &Inputs, loaded: &Loaded) -> io::Result<()> {
        let [workspace, system] = inputs.observations.encoded(loaded).map_err(io::Error::other)?;
        self.take_bytes(&workspace)?;
        if system.len() <= INLINE_SHARED {
            self.take_bytes(&system)?;
        } else {
            self.add_separate(loaded.observed.system, &system)?;
        }
        self.entry.observed = Some(loaded.observed);
        self.entry.id = id_with_observations(self.entry.id, Some(loaded.observed.id()));
        Ok(())
    }

    pub fn take_prerequisites(&mut self, list: &[u8]) -> io::Result<()> {
        self.entry.prerequisites = Some(self.take_bytes(list)?);
        Ok(())
    }

    pub fn take_log(&mut self, files: &Files, log: &Path) -> io::Result<()> {
        self.entry.log = Some(self.take_file(files, log, fs_err::metadata(log)?.len())?);
        Ok(())
    }

    /// Completes the entry, and computes its output hash.
    pub fn complete(
        &mut self,
        handoff: Option<Handoff>,
        collected: Option<&[u8]>,
    ) -> io::Result<()> {
        self.entry.handoff = handoff;
        self.entry.collected = collected.map(|line| self.take_bytes(line)).transpose()?;
        self.entry.output_hash = self.entry.compute_output_hash();
        Ok(())
    }

    fn take_bytes(&mut self, bytes: &[u8]) -> io::Result<Blob> {
        let blob = Blob::of(bytes);
        if bytes.len() <= INLINE_BLOB && self.payload.len() + bytes.len() <= INLINE_TOTAL {
            self.add_inline(blob, bytes);
        } else {
            self.add_separate(blob, bytes)?;
        }
        Ok(blob)
    }

    fn add_inline(&mut self, blob: Blob, bytes: &[u8]) {
        if self.small_blobs.insert(blob.digest) {
            self.payload.extend_from_slice(bytes);
            self.entry.inline.push(blob);
        }
    }

    /// Stages a blob as a file of its own, unless the cache has a good copy.
    fn add_separate(&mut self, blob: Blob, bytes: &[u8]) -> io::Result<()> {
        if !self.small_blobs.insert(blob.digest) {
            return Ok(());
        }
        self.has_separate_blobs = true;
        let staged = self.cache.stage_blob(blob, bytes, self.readers)?;
        self.staged.extend(staged.map(|staged| (blob, staged)));
        Ok(())
    }

    /// A file of one chunk is read whole, and a larger one is copied.
    fn take_file(&mut self, files: &Files, path: &Path, size: u64) -> io::Result<Blob> {
        if size <= CHUNK as u64 {
            let mut bytes = Vec::with_capacity(size as usize + 1);
            append_file(path, &mut bytes)?;
            return self.take_bytes(&bytes);
        }
        // It is synced here rather than in the commit, where every other finished task would wait for it.
        let (blob, staged) = copy_and_hash(
            files,
            path,
            self.cache.blobs_dir(),
            self.readers.mode(),
            Durability::Synced,
        )?;
        self.has_separate_blobs = true;
        self.staged.push((blob, staged));
        Ok(blob)
    }

    /// The blobs go into a commit before the barrier that precedes the result.
    pub fn commit_blobs(&mut self, commit: &mut Commit) -> io::Result<()> {
        for (blob, staged) in self.staged.drain(..) {
            self.cache.add_blob(commit, blob, staged)?;
        }
        if self.has_separate_blobs {
            // A blob that was there already may be one that another process has not synced yet.
            commit.sync_folder(self.cache.blobs_dir());
        }
        Ok(())
    }

    pub fn commit_result(&self, commit: &mut Commit) -> io::Result<()> {
        self.cache.add_result(
            commit,
            &self.entry,
            &stored_entry::encode(&self.entry, &self.payload),
        )
    }
}

/// The paths at the task's outputs that belong in its result, sorted.
fn paths_to_capture(
    inputs: &Inputs,
    task: &Task,
    since: Moment,
    is_inherited: impl Fn(PathId, &PathState) -> bool,
) -> Result<Vec<PathId>, OutputError> {
    let listed = outputs::list(inputs, task, since)?;
    if let Some(output) = listed.missing {
        let declaration = output.declaration(&inputs.graph.paths);
        return Err(OutputError::Missing(String::from_utf8_lossy(&declaration).into()));
    }
    let mut paths = listed.paths;
    inputs
        .graph
        .check_outputs_unshared(task, paths.iter().copied())
        .map_err(OutputError::Shared)?;
    let bracketed = BracketedOutputs::of(inputs, task);
    let was_there =
        |path| inputs.files.stat(path, since).is_ok_and(|state| is_inherited(path, &state));
    paths.retain(|&path| !(bracketed.is_proven_accidental_match(inputs, path) && was_there(path)));
    Ok(paths)
}

/// For an output of which no copy is stored, and which must therefore be durable itself.
fn hash_and_sync(files: &Files, path: &Path) -> io::Result<Digest> {
    let digest = files.read_digest(path)?;
    durable::sync_path(path)?;
    Ok(digest)
}

/// The digest of a text file with the matches of `normalize` masked. `None` if nothing matches.
fn masked_digest(task: &Task, path: &Path, blob: Blob) -> io::Result<Option<Digest>> {
    if task.options.normalize.is_empty() || blob.size > MAX_NORMALIZED {
        return Ok(None);
    }
    let mut text = fs_err::read(path)?;
    if text.contains(&0) {
        return Ok(None);
    }
    // Text has no NUL, so the mask cannot be confused with anything that was there.
    for regex in &task.options.normalize {
        text = regex.replace_all(&text, regex::bytes::NoExpand(b"\0")).into_owned();
    }
    Ok(text.contains(&0).then(|| Hasher::of("masked").field(&text).finish()))
}
