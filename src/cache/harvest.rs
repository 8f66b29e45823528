//! Takes a finished task's outputs into the cache. Each file is hashed as it is copied, so what is
//! stored is what was hashed. Nothing has its final name until the harvest is committed.

use std::io::{self, Read};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::atomic::Ordering;
use std::sync::mpsc::sync_channel;

use hashbrown::HashSet;

use super::entry::SCHEMA_VERSION;
use super::{
    Blob, Bracketed, Cache, Content, Entry, Handoff, Lease, OutputError, Produced, StoredPath,
    modes, outputs, relocation, times,
};
use crate::digest::{Digest, Hasher};
use crate::durable::{self, Commit, Readers, Staged};
use crate::fingerprint::{Files, Fingerprint, Found, Inputs, Moment, read_chunks};
use crate::graph::{PathId, Task};

/// A blob up to this size goes inside the result's file, until that holds `INLINE_TOTAL`.
const INLINE_BLOB: usize = 16 << 10;
const INLINE_TOTAL: usize = 256 << 10;

/// A file up to this size is read whole.
const CHUNK: usize = 1 << 20;

/// `normalize` applies to text files up to this size.
const MAX_NORMALIZED: u64 = 256 << 20;

pub struct Harvest<'c> {
    cache: &'c Cache,
    _lease: Lease,
    pub entry: Entry,
    payload: Vec<u8>,
    staged: Vec<(Blob, Staged)>,
    taken: HashSet<Digest>,
    /// It names a blob that is a file of its own.
    has_blobs: bool,
    /// Who may read its files. It is known before the first is written.
    readers: Readers,
}

impl<'c> Harvest<'c> {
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
            folder_modes: Vec::new(),
            workspace: None,
            tracked: None,
            outputs_stored: task.options.store_outputs,
            handoff: None,
            log: None,
            collected: None,
            inline: Vec::new(),
        };
        let (payload, staged, taken) = Default::default();
        let (_lease, readers) = (cache.lease()?, Readers::Everyone);
        Ok(Self { cache, _lease, entry, payload, staged, taken, has_blobs: false, readers })
    }

    pub fn take_outputs(
        &mut self,
        inputs: &Inputs,
        task: &Task,
        is_inherited: impl Fn(PathId, &Found) -> bool,
    ) -> Result<(), OutputError> {
        let (paths, files) = (&inputs.graph.paths, &inputs.files);
        let since = Moment::now();
        let (mut listed, missing) = outputs::list(inputs, task, since)?;
        if let Some(output) = missing {
            return Err(OutputError::Missing(
                String::from_utf8_lossy(&output.declaration(paths)).into(),
            ));
        }
        inputs.graph.check_own(task, listed.iter().copied()).map_err(OutputError::Shared)?;
        let bracketed = Bracketed::of(inputs, task);
        let was_there =
            |path| files.glance(path, since).is_ok_and(|found| is_inherited(path, &found));
        listed.retain(|&path| !(bracketed.is_surely_neighbour(inputs, path) && was_there(path)));
        (self.entry.folder_modes, self.readers) = modes::survey(inputs, &listed, since)?;
        let (mut in_place, mut times) = (Commit::default(), Vec::with_capacity(listed.len()));
        for id in listed {
            let (path, mut blob) = (paths.path(id), None);
            let found = files.learn(id, |path, size| {
                let taken = match task.options.store_outputs {
                    true => self.take_file(files, path, size)?,
                    false => Blob { digest: hash_and_sync(files, path)?, size },
                };
                Ok(blob.insert(taken).digest)
            })?;
            let content = match (found, blob) {
                (Found::File(file), Some(blob)) => {
                    Content::File { blob, mode: file.mode, masked: masked(task, path, blob)? }
                }
                (Found::Link(_), _) => {
                    Content::Link(StoredPath(fs_err::read_link(path)?.into_os_string().into_vec()))
                }
                (Found::Folder, _) => Content::Folder,
                (Found::Special, _) => return Err(OutputError::Special(paths.text(id).into())),
                _ => return Err(OutputError::Missing(paths.text(id).into())),
            };
            if !task.options.store_outputs {
                // These files are the only copy, so their names must be durable too.
                paths
                    .ancestors(id)
                    .skip(1)
                    .for_each(|folder| in_place.sync_folder(paths.path(folder)));
            }
            self.entry.outputs.push(Produced {
                path: StoredPath(paths.bytes(id).to_vec()),
                content,
                inherited: is_inherited(id, &found),
                order: 0,
            });
            times.push(if let Found::File(file) = found { Some(file.modified()) } else { None });
        }
        times::record_order(&mut self.entry.outputs, &times);
        if relocation::may_be_bound(task) {
            self.look_for_root(&inputs.root)?;
        }
        Ok(in_place.finish()?)
    }

    fn look_for_root(&mut self, root: &[u8]) -> io::Result<()> {
        for file in &self.entry.outputs {
            if relocation::binds(file, root)? {
                self.entry.workspace = Some(StoredPath(root.to_vec()));
                if self.entry.id == self.entry.key {
                    self.entry.id = relocation::id_at(self.entry.key, root);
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
            let crate::fingerprint::Read::Tree(listing) = read else { continue };
            // Many tasks share a large manifest, and it only serves to explain: it is not re-read.
            if listing.manifest.len() <= 1024 || !self.cache.blob_path(listing.digest).exists() {
                self.keep(listing.digest, &listing.manifest, listing.manifest.len() <= 1024)?;
            }
        }
        Ok(())
    }

    pub fn take_log(&mut self, files: &Files, log: &Path) -> io::Result<()> {
        self.entry.log = Some(self.take_file(files, log, fs_err::metadata(log)?.len())?);
        Ok(())
    }

    /// Completes the entry.
    pub fn seal(&mut self, handoff: Option<Handoff>, collected: Option<&[u8]>) -> io::Result<()> {
        self.entry.handoff = handoff;
        self.entry.collected = collected.map(|line| self.take_bytes(line)).transpose()?;
        self.entry.output_hash = self.entry.compute_output_hash();
        Ok(())
    }

    fn take_bytes(&mut self, bytes: &[u8]) -> io::Result<Blob> {
        let inline = bytes.len() <= INLINE_BLOB && self.payload.len() + bytes.len() <= INLINE_TOTAL;
        self.keep(Digest::of(bytes), bytes, inline)
    }

    fn keep(&mut self, digest: Digest, bytes: &[u8], inline: bool) -> io::Result<Blob> {
        let blob = Blob { digest, size: bytes.len() as u64 };
        if !self.taken.insert(digest) {
            return Ok(blob);
        }
        self.has_blobs |= !inline;
        if inline {
            self.payload.extend_from_slice(bytes);
            self.entry.inline.push(blob);
        } else if !(self.cache.blob_is_intact(digest) && self.can_share(digest)) {
            let mut staged = Staged::with_mode(&self.cache.blobs, self.readers.mode())?;
            staged.write_sparse(bytes)?;
            staged.start_writeback();
            staged.close();
            self.staged.push((blob, staged));
        }
        Ok(blob)
    }

    /// Whether all who may read this result can read the blob that the cache has.
    fn can_share(&self, blob: Digest) -> bool {
        let wanted = Readers::of_file(self.readers.mode() & !durable::umask());
        let meta = std::fs::metadata(self.cache.blob_path(blob));
        meta.is_ok_and(|meta| Readers::of_file(meta.permissions().mode()) >= wanted)
    }

    fn take_file(&mut self, files: &Files, path: &Path, size: u64) -> io::Result<Blob> {
        if size <= CHUNK as u64 {
            let mut bytes = Vec::with_capacity(size as usize + 1);
            fs_err::File::open(path)?.take(u64::MAX).read_to_end(&mut bytes)?;
            return self.take_bytes(&bytes);
        }
        let (blob, mut staged) = copy(files, path, &self.cache.blobs, self.readers.mode())?;
        // Here rather than in the commit, where every other finished task would wait for it.
        staged.sync()?;
        self.has_blobs = true;
        self.staged.push((blob, staged));
        Ok(blob)
    }

    /// The blobs go into a commit before the barrier that precedes the result.
    pub fn commit_blobs(&mut self, commit: &mut Commit) -> io::Result<()> {
        for (blob, staged) in self.staged.drain(..) {
            self.cache.add_blob(commit, blob, staged)?;
        }
        if self.has_blobs {
            // A blob that was there already may be one that another process has not synced yet.
            commit.sync_folder(&self.cache.blobs);
        }
        Ok(())
    }

    pub fn commit_result(&self, commit: &mut Commit) -> io::Result<()> {
        self.cache.add_result(commit, &self.entry, &self.entry.encode(&self.payload))
    }
}

impl Cache {
    pub(super) fn add_blob(
        &self,
        commit: &mut Commit,
        blob: Blob,
        staged: Staged,
    ) -> io::Result<()> {
        self.count(durable::disk_usage(&fs_err::metadata(staged.path())?));
        commit.place(staged, self.blob_path(blob.digest))
    }

    pub(super) fn add_result(
        &self,
        commit: &mut Commit,
        entry: &Entry,
        bytes: &[u8],
    ) -> io::Result<()> {
        self.count(bytes.len() as u64);
        let mut staged = Staged::with_mode(&self.results, entry.readers().mode())?;
        staged.write(bytes)?;
        commit.place(staged, self.result_path(entry.id))
    }

    fn count(&self, bytes: u64) {
        self.added.fetch_add(bytes.next_multiple_of(4096), Ordering::Relaxed);
    }
}

/// Copies a large file into `dir`, by reflink where that works, and hashes the copy. Otherwise one
/// thread reads and hashes while another writes.
pub(super) fn copy(
    files: &Files,
    source: &Path,
    dir: &Path,
    mode: u32,
) -> io::Result<(Blob, Staged)> {
    let (mut hasher, mut size) = (Hasher::default(), 0);
    let mut hash = |chunk: &[u8]| {
        hasher.stream(chunk);
        size += chunk.len() as u64;
        files.check_patience()
    };
    if let Some(clone) = Staged::reflink(source, dir, mode) {
        read_chunks(fs_err::File::open(clone.path())?, &mut hash)?;
        return Ok((Blob { digest: hasher.finish(), size }, clone));
    }
    let mut file = fs_err::File::open(source)?;
    let mut staged = Staged::with_mode(dir, mode)?;
    let (full, to_write) = sync_channel::<Vec<u8>>(8);
    let (written, empty) = std::sync::mpsc::channel();
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            for (number, chunk) in to_write.into_iter().enumerate() {
                staged.write_sparse(&chunk)?;
                if number % 2 == 1 {
                    staged.start_writeback();
                }
                let _ = written.send(chunk);
            }
            io::Result::Ok(())
        });
        let full = full;
        loop {
            let mut chunk = empty.try_recv().unwrap_or_else(|_| vec![0; CHUNK]);
            chunk.resize(CHUNK, 0);
            let length = file.read(&mut chunk)?;
            chunk.truncate(length);
            hash(&chunk)?;
            if length == 0 || full.send(chunk).is_err() {
                break;
            }
        }
        drop(full);
        writer.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })?;
    Ok((Blob { digest: hasher.finish(), size }, staged))
}

fn hash_and_sync(files: &Files, path: &Path) -> io::Result<Digest> {
    let digest = files.hash(path)?;
    durable::sync_path(path).map(|()| digest)
}

fn masked(task: &Task, path: &Path, blob: Blob) -> io::Result<Option<Digest>> {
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
