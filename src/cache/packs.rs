//! A pack is a blob that holds the content of many small outputs, one after the other. A result with
//! thousands of them then costs a few files, syncs and requests, and not one each.

use std::io;
use std::ops::Range;

use hashbrown::HashMap;
use rayon::prelude::*;

use super::content::{Content, Place, Produced};
use super::entry::Entry;
use super::store::Cache;
use crate::digest::{Blob, Digest};
use crate::durable::{Readers, Staged};
use crate::fingerprint::{Files, Moment, PathState, append_file};
use crate::graph::PathId;

/// The largest file that is packed, and how many such files a result must have.
const SMALL_FILE: u64 = 256 << 10;
const MANY_FILES: usize = 64;

/// A pack ends after one path in so many, or at this size. The paths decide, so that a new or a changed
/// file leaves the other packs as they were, and two results share them.
const FILES_A_PACK: u32 = 512;
const FULL_PACK: u64 = 4 << 20;

pub(super) struct NewPack {
    pub blob: Blob,
    /// `None` if the cache has it already.
    pub staged: Option<Staged>,
    pub files: Vec<(PathId, PackedFile)>,
}

pub(super) struct PackedFile {
    pub state: PathState,
    pub blob: Blob,
    pub place: Place,
}

/// Packs the small files among the sorted `outputs`, on all cores, if there are many.
pub(super) fn pack(
    cache: &Cache,
    files: &Files,
    outputs: &[PathId],
    readers: Readers,
    since: Moment,
) -> io::Result<Vec<NewPack>> {
    let small = |&path: &PathId| match files.stat(path, since) {
        Ok(PathState::File(file)) if file.size() <= SMALL_FILE => Some((path, file.size())),
        _ => None,
    };
    let small = if outputs.len() < MANY_FILES {
        Vec::new()
    } else {
        outputs.iter().filter_map(small).collect()
    };
    if small.len() < MANY_FILES {
        return Ok(Vec::new());
    }
    let mut size = 0;
    let mut members = vec![Vec::new()];
    for (path, own_size) in small {
        if let Some(last) = members.last_mut() {
            last.push(path);
        }
        size += own_size;
        if size >= FULL_PACK
            || crc32fast::hash(files.paths.bytes(path)).is_multiple_of(FILES_A_PACK)
        {
            members.push(Vec::new());
            size = 0;
        }
    }
    members.pop_if(|last| last.is_empty());
    let fill = |(number, paths): (usize, &Vec<PathId>)| {
        let mut bytes = Vec::new();
        let files = read_members(files, number as u32, paths, &mut bytes)?;
        let blob = Blob::of(&bytes);
        Ok(NewPack { blob, staged: cache.stage_blob(blob, &bytes, readers)?, files })
    };
    members.par_iter().with_max_len(1).enumerate().map(fill).collect()
}

/// One that is no regular file any more is left out.
fn read_members(
    files: &Files,
    pack: u32,
    paths: &[PathId],
    bytes: &mut Vec<u8>,
) -> io::Result<Vec<(PathId, PackedFile)>> {
    let mut offsets = HashMap::new();
    let mut members = Vec::with_capacity(paths.len());
    for &id in paths {
        files.check_cancelled()?;
        let mut taken = None;
        let state = files.hash_with(id, |path, _| {
            let start = bytes.len();
            append_file(path, bytes)?;
            let blob = Blob::of(&bytes[start..]);
            let offset = *offsets.entry(blob.digest).or_insert(start);
            if offset != start {
                bytes.truncate(start);
            }
            taken = Some((blob, Place(pack, offset as u64)));
            Ok(blob.digest)
        })?;
        members.extend(taken.map(|(blob, place)| (id, PackedFile { state, blob, place })));
    }
    Ok(members)
}

/// Some of a result's files that lie in one pack.
pub(super) struct Members<'e> {
    pack: Blob,
    pub files: Vec<&'e Produced>,
}

impl<'e> Members<'e> {
    /// By pack. Also returns the files that are in none.
    pub fn of(
        entry: &Entry,
        files: impl Iterator<Item = &'e Produced>,
    ) -> (Vec<Self>, Vec<&'e Produced>) {
        let mut packs =
            Vec::from_iter(entry.packs.iter().map(|&pack| Self { pack, files: Vec::new() }));
        let mut others = Vec::new();
        for file in files {
            match file.packed.and_then(|Place(pack, _)| packs.get_mut(pack as usize)) {
                Some(members) => members.files.push(file),
                None => others.push(file),
            }
        }
        packs.retain(|members| !members.files.is_empty());
        (packs, others)
    }

    pub fn pack_size(&self) -> u64 {
        self.pack.size
    }

    /// The pack's bytes, once each file's have been verified. The error is a file with no good copy.
    pub fn read(&self, cache: &Cache) -> Result<Vec<u8>, &'e Produced> {
        let read = || std::fs::read(cache.blob_path(self.pack.digest)).ok();
        let bytes = cache.has_blob(self.pack).then(read).flatten().ok_or(self.files[0])?;
        let is_right = |file: &Produced| {
            let content = range_of(file).and_then(|range| bytes.get(range));
            content.map(Digest::of) == Some(file.content.identity().1)
        };
        match self.files.iter().find(|file| !is_right(file)) {
            Some(file) => Err(file),
            None => Ok(bytes),
        }
    }
}

/// Where in its pack a file's content is.
pub(super) fn range_of(file: &Produced) -> Option<Range<usize>> {
    let (Content::File { blob, .. }, Place(_, offset)) = (&file.content, file.packed?) else {
        return None;
    };
    Some(offset.try_into().ok()?..offset.checked_add(blob.size)?.try_into().ok()?)
}
