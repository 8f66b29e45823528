//! The records in a frame of the index, as bytes. Each begins with its tag, and numbers are
//! little-endian.

use rustix::fs::FileType;

use super::memo::{Memo, MemoSlot, NameHash};
use super::open_folders::OpenFolders;
use super::stamp::{ModeAndLinks, Stamp};
use crate::digest::Digest;

// The tags of the records.
pub const FILE: u8 = 1;
pub const MEMO: u8 = 2;
pub const FORGOTTEN: u8 = 3;
const OBSERVATIONS: u8 = 4;

// The flags of a memo's record.
const NEEDS_ENTRY: u8 = 1;
const OUTSIDE_CACHE: u8 = 2;
const OBSERVED: u8 = 4;

pub fn encode_file(out: &mut Vec<u8>, file: &FileRecord) {
    let path = file.path;
    let Stamp { size, mtime, ctime, inode } = file.stamp;
    out.push(FILE);
    out.extend((path.len() as u32).to_le_bytes());
    out.extend_from_slice(path);
    for number in [size, mtime as u64, ctime as u64, inode] {
        out.extend(number.to_le_bytes());
    }
    out.extend(file.digest.0);
}

pub fn encode_memo(out: &mut Vec<u8>, name: NameHash, slot: &MemoSlot) {
    out.push(if slot.memo.is_some() { MEMO } else { FORGOTTEN });
    out.extend(name.to_le_bytes());
    let Some(memo) = slot.memo else { return };
    out.extend(slot.declared_task.to_le_bytes());
    for digest in [memo.key, memo.entry, memo.outputs, memo.output_hash] {
        out.extend(digest.0);
    }
    out.extend(memo.millis.to_le_bytes());
    let mut flags = 0;
    if memo.needs_entry {
        flags |= NEEDS_ENTRY;
    }
    if memo.outside_cache {
        flags |= OUTSIDE_CACHE;
    }
    if memo.observations.is_some() {
        flags |= OBSERVED;
    }
    out.push(flags);
    out.extend(memo.observations.iter().flat_map(|id| id.0));
}

pub fn encode_observations(out: &mut Vec<u8>, bytes: &[u8]) {
    out.push(OBSERVATIONS);
    out.extend((bytes.len() as u64).to_le_bytes());
    out.extend(bytes);
}

pub enum Record<'a> {
    File(FileRecord<'a>),
    Memo(NameHash, MemoSlot),
    Forgotten(NameHash),
}

pub struct FileRecord<'a> {
    pub path: &'a [u8],
    pub stamp: Stamp,
    pub digest: Digest,
}

impl FileRecord<'_> {
    /// Stats the path. `None` unless a regular file with this stamp is there.
    pub fn confirm(&self, folders: &mut OpenFolders) -> Option<ModeAndLinks> {
        let stat = folders.lstat(self.path).ok()?;
        let is_same =
            Stamp::of(&stat) == self.stamp && FileType::from_raw_mode(stat.st_mode).is_file();
        is_same.then(|| ModeAndLinks::of(&stat))
    }
}

/// The bytes that are left to decode. Each method gives `None` if there are too few.
pub struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    pub fn bytes(&mut self, length: usize) -> Option<&'a [u8]> {
        self.0.split_off(..length)
    }

    pub fn take<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.bytes(N)?.try_into().ok()
    }

    pub fn u64(&mut self) -> Option<u64> {
        self.take().map(u64::from_le_bytes)
    }

    pub fn digest(&mut self) -> Option<Digest> {
        self.take().map(Digest)
    }

    pub fn record(&mut self) -> Option<Record<'a>> {
        match self.take()? {
            [FILE] => self.file().map(Record::File),
            [MEMO] => {
                let (name, declared_task) = (self.u64()?, self.u64()?);
                Some(Record::Memo(name, MemoSlot { memo: Some(self.memo()?), declared_task }))
            }
            [FORGOTTEN] => self.u64().map(Record::Forgotten),
            _ => None,
        }
    }

    pub fn file(&mut self) -> Option<FileRecord<'a>> {
        let length = u32::from_le_bytes(self.take()?);
        let path = self.bytes(length as usize)?;
        let stamp = Stamp {
            size: self.u64()?,
            mtime: self.u64()? as i64,
            ctime: self.u64()? as i64,
            inode: self.u64()?,
        };
        Some(FileRecord { path, stamp, digest: self.digest()? })
    }

    /// The length of the observations that follow. They come first in a frame, if it has any.
    pub fn observations_length(&mut self) -> Option<usize> {
        let Some(rest) = self.0.strip_prefix(&[OBSERVATIONS]) else { return Some(0) };
        self.0 = rest;
        usize::try_from(self.u64()?).ok()
    }

    fn memo(&mut self) -> Option<Memo> {
        let key = self.digest()?;
        let entry = self.digest()?;
        let outputs = self.digest()?;
        let output_hash = self.digest()?;
        let millis = u32::from_le_bytes(self.take()?);
        let [flags] = self.take()?;
        Some(Memo {
            key,
            entry,
            outputs,
            output_hash,
            millis,
            needs_entry: flags & NEEDS_ENTRY != 0,
            outside_cache: flags & OUTSIDE_CACHE != 0,
            observations: if flags & OBSERVED != 0 { Some(self.digest()?) } else { None },
        })
    }
}
