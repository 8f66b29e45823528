//! The index file: file digests by stamp, the memos, and their observations. A run that ends appends
//! one checksummed frame of what it learned, so a run that crashed has recorded nothing. The file is
//! never synced, and losing any of it costs only time.
//!
//! After the header come the frames. The content of each is the boot id's digest, the time of writing, and
//! tagged records.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::files::{Files, SaveScope};
use super::index_frames::{FRAME_HEADER, FrameReader, FrameWriter, find_frames};
use super::index_records::{
    FileRecord, Reader, Record, encode_file, encode_memo, encode_observations,
};
use super::memo::{MemoSlot, Memos, NameHash};
use super::observed::ObservationTable;
use super::path_state::FileState;
use super::stamp::Stamp;
use super::stats_ahead::StatsAhead;
use crate::digest::Digest;
use crate::durable::{self, Appender, Staged};
use crate::graph::PathId;

const HEADER: &[u8] = b"weaver-index 1\n";

/// The bytes of a frame's content, if it has no records.
const EMPTY_FRAME: usize = 32 + 8;

/// After a power cut a file may have its stamp but not its data. The kernel writes data back within
/// about half a minute, so after a restart a file is read again if it changed less than this many
/// nanoseconds before its frame was written.
pub(super) const MAY_BE_UNWRITTEN: i64 = 600 * 1_000_000_000;

/// The bytes of a memo's record, at the least.
const MEMO_RECORD: usize = 150;

/// A frame that is appended is put together in memory, and has at most this many bytes.
const MAX_APPENDED: usize = 4 << 20;

/// So many bytes of observations are decoded beside the other records.
const WORTH_A_THREAD: usize = 100 << 10;

pub struct Index {
    path: PathBuf,
    boot: Digest,
    /// Open until it has been loaded. It is only ever appended to, or replaced by a rename.
    file: Option<Arc<File>>,
    /// Where in the file the content of each intact frame is.
    frames: Vec<Range<u64>>,
    damaged: bool,
    /// Of the files of the first frame.
    stats_ahead: Option<StatsAhead>,
}

impl Index {
    pub fn read(path: &Path) -> Self {
        Self::read_in_boot(path, Digest::of(crate::boot::id()))
    }

    /// One that knows nothing, and is never written.
    pub fn empty() -> Self {
        let (path, boot) = (PathBuf::new(), Digest::of(crate::boot::id()));
        Self { path, boot, file: None, frames: Vec::new(), damaged: false, stats_ahead: None }
    }

    fn read_in_boot(path: &Path, boot: Digest) -> Self {
        let has_content =
            |file: &File| file.metadata().is_ok_and(|it| it.is_file() && it.len() > 0);
        let file = File::open(path).ok().filter(has_content).map(Arc::new);
        let mut header = [0; HEADER.len()];
        let (frames, is_whole) = match &file {
            Some(file) if file.read_exact_at(&mut header, 0).is_ok() && header == HEADER => {
                find_frames(file, HEADER.len() as u64)
            }
            file => (Vec::new(), file.is_none()),
        };
        Self { path: path.to_owned(), boot, file, frames, damaged: !is_whole, stats_ahead: None }
    }

    /// Has another core stat its files, until it has been loaded.
    pub fn stat_ahead(&mut self) {
        let (Some(file), Some(first)) = (&self.file, self.frames.first()) else { return };
        let mut frame = FrameReader::new(file, first.clone());
        let Some(length) = frame.record(|it| it.bytes(EMPTY_FRAME).and(it.observations_length()))
        else {
            return;
        };
        let after = frame.position().saturating_add(length as u64);
        self.stats_ahead = Some(StatsAhead::start(file.clone(), after.min(first.end)..first.end));
    }

    pub fn is_empty(&self) -> bool {
        self.frames.is_empty()
    }

    pub fn is_damaged(&self) -> bool {
        self.damaged
    }

    /// Returns the memos, and puts the digests and the observations into `into`. Keeps only what
    /// [`Self::save`] needs.
    pub fn load(&mut self, into: Option<(&Files, &ObservationTable)>) -> Memos {
        let mut memos = Memos::default();
        let Some(file) = self.file.take() else { return memos };
        memos.reserve(self.frames.last().map_or(0, |last| last.end as usize / MEMO_RECORD));
        for range in &self.frames {
            let frame = FrameReader::new(&file, range.clone());
            if load_frame(frame, self.boot, into, &mut memos, self.stats_ahead.take()).is_none() {
                // The frames that follow refer to its observations by their numbers.
                self.damaged = true;
                break;
            }
        }
        memos
    }

    /// Appends a frame of the changes. The file is rewritten as one frame if it is damaged, if the changes
    /// are very many, or if the appended frames would reach half the size of the first.
    pub fn save(&self, files: &Files, table: &ObservationTable, memos: &Memos) -> io::Result<()> {
        if !(files.has_hashed() || memos.has_unsaved() || self.damaged) {
            return Ok(());
        }
        files.rehash_racy();
        if !self.damaged
            && let Some((first, later)) = self.frames.split_first()
        {
            let size = |frame: &Range<u64>| (frame.end - frame.start) as usize;
            let room = (size(first) / 2 + 4096).saturating_sub(later.iter().map(size).sum());
            let room = room.min(MAX_APPENDED);
            let mut changes = Vec::with_capacity(room);
            let keep = |bytes: &[u8]| {
                if changes.len() + bytes.len() >= room {
                    return Err(io::ErrorKind::FileTooLarge.into());
                }
                changes.extend_from_slice(bytes);
                Ok(())
            };
            if let Ok(header) = self.encode_frame(files, table, memos, SaveScope::Changes, keep) {
                if changes.len() == EMPTY_FRAME {
                    return Ok(());
                }
                return Appender::open(&self.path)?.append(&[&header[..], &changes].concat());
            }
        }
        let mut staged = Staged::with_content(self.path.parent().unwrap_or(&self.path), HEADER)?;
        staged.write(&[0; FRAME_HEADER])?;
        let header =
            self.encode_frame(files, table, memos, SaveScope::All, |it| staged.write(it))?;
        staged.write_at(&header, HEADER.len() as u64)?;
        // A rename over an existing file would make ext4 write the new one out at once.
        durable::remove(&self.path)?;
        staged.rename_to(&self.path)
    }

    /// Hands a frame's content to `write` in pieces, because a large run's memory peaks here. Returns the
    /// frame's header.
    fn encode_frame(
        &self,
        files: &Files,
        table: &ObservationTable,
        memos: &Memos,
        scope: SaveScope,
        write: impl FnMut(&[u8]) -> io::Result<()>,
    ) -> io::Result<Vec<u8>> {
        let for_each_memo = |visit: &mut dyn FnMut(NameHash, &MemoSlot)| match scope {
            SaveScope::Changes => memos.for_each_unsaved(visit),
            SaveScope::All => memos.for_each(visit),
        };
        let mut frame = FrameWriter::new(write);
        frame.record().extend(self.boot.0);
        frame.record().extend(files.clock.now().to_le_bytes());
        let mut observations = Vec::new();
        for_each_memo(&mut |_, slot| observations.extend(slot.memo.and_then(|it| it.observations)));
        if let Some(bytes) = table.save(observations.into_iter(), scope) {
            encode_observations(frame.record(), &bytes);
        }
        for (id, FileState { stamp, digest, .. }) in files.trusted(scope) {
            encode_file(frame.record(), &FileRecord { path: files.paths.bytes(id), stamp, digest });
        }
        for_each_memo(&mut |name, slot| encode_memo(frame.record(), name, slot));
        frame.finish()
    }
}

/// `None` if the frame is malformed. The records before the bad one have been loaded by then.
fn load_frame(
    mut frame: FrameReader,
    boot: Digest,
    into: Option<(&Files, &ObservationTable)>,
    memos: &mut Memos,
    stats_ahead: Option<StatsAhead>,
) -> Option<()> {
    let (is_same_boot, written_at, length) = frame
        .record(|it| Some((it.digest()? == boot, it.u64()? as i64, it.observations_length()?)))?;
    let (files, table) = into.unzip();
    let observations = frame.with_at_least(length, |it| Some(it.bytes(length)?.to_vec()))?;
    let load_observations = || {
        table
            .filter(|_| !observations.is_empty())
            .map_or(Some(()), |it| it.load_saved(&observations))
    };
    let is_trusted =
        |stamp: &Stamp| is_same_boot || stamp.ctime < written_at.saturating_sub(MAY_BE_UNWRITTEN);
    // By record of a file, unless that is not trusted.
    let mut ids = Vec::new();
    let mut previous = PathId::ROOT;
    let mut load = |reader: &mut Reader| {
        match (reader.record()?, files) {
            (Record::File(FileRecord { path, stamp, digest }), Some(files))
                if is_trusted(&stamp) =>
            {
                previous = files.paths.intern_after(previous, path);
                files.insert_indexed(previous, stamp, digest);
                ids.push(Some(previous));
            }
            (Record::File(_), _) => ids.push(None),
            (Record::Memo(name, slot), _) => memos.insert_indexed(name, slot),
            (Record::Forgotten(name), _) => memos.remove_indexed(name),
        }
        Some(())
    };
    let mut load_others = || {
        while !frame.is_at_end() {
            frame.record(&mut load)?;
        }
        Some(())
    };
    let (first, second) = if observations.len() < WORTH_A_THREAD {
        (load_observations(), load_others())
    } else {
        rayon::join(load_observations, load_others)
    };
    for (id, found) in ids.into_iter().zip(stats_ahead.map(StatsAhead::stop).unwrap_or_default()) {
        if let (Some(files), Some(id), Some(found)) = (files, id, found) {
            files.confirm_indexed(id, found);
        }
    }
    first.and(second)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fingerprint::index_records::{FILE, FORGOTTEN, MEMO};
    use crate::fingerprint::stamp::Clock;
    use crate::graph::Paths;

    /// Which of one new and one old file an index written in boot "a" gives back.
    fn loaded_in(boot: &str) -> Vec<String> {
        let mut frame = Digest::of("a").0.to_vec();
        let written = 2 * MAY_BE_UNWRITTEN;
        frame.extend(written.to_le_bytes());
        for (name, ctime) in [("old", 1), ("new", written - 1)] {
            frame.extend([FILE, 3, 0, 0, 0].into_iter().chain(name.bytes()));
            frame.extend([0, 0, ctime, 0, 0, 0, 0, 0].into_iter().flat_map(i64::to_le_bytes));
        }
        let paths = Paths::with_capacity(0);
        let files = Files::new(&paths, Clock::default());
        let file = tempfile::tempfile().unwrap();
        file.write_all_at(&frame, 0).unwrap();
        load_frame(
            FrameReader::new(&file, 0..frame.len() as u64),
            Digest::of(boot),
            Some((&files, &ObservationTable::default())),
            &mut Memos::default(),
            None,
        )
        .unwrap();
        paths.ids().skip(1).map(|id| paths.text(id).into_owned()).collect()
    }

    #[test]
    fn fuzz_any_frame_is_read_and_damage_is_noticed() {
        let mut frame =
            [&Digest::of("a").0[..], &[0; 8], &[FILE, 3, 0, 0, 0], b"a/b", &[1; 64]].concat();
        frame.extend([&[MEMO][..], &[2; 149], &[FORGOTTEN], &[3; 8]].concat());
        let file = |checksummed: &[u8], frame: &[u8]| {
            let (length, checksum) = (checksummed.len() as u64, crc32fast::hash(checksummed));
            [HEADER, &length.to_le_bytes(), &checksum.to_le_bytes(), frame].concat()
        };
        let is_damaged = |bytes: Vec<u8>| {
            let file = tempfile::NamedTempFile::new().unwrap();
            file.as_file().write_all_at(&bytes, 0).unwrap();
            let mut index = Index::read_in_boot(file.path(), Digest::of("a"));
            let paths = Paths::with_capacity(0);
            index.stat_ahead();
            index.load(Some((&Files::new(&paths, Clock::default()), &ObservationTable::default())));
            index.is_damaged()
        };
        assert!(!is_damaged(file(&frame, &frame)));
        crate::fuzz::check(3000, crate::fuzz::mutations_of(frame.clone()), |other| {
            is_damaged(file(&other, &other));
            assert_eq!(is_damaged(file(&frame, &other)), other != frame);
        });
    }

    #[test]
    fn after_a_restart_recently_written_files_are_read_again() {
        assert_eq!(loaded_in("a"), ["old", "new"]);
        assert_eq!(loaded_in("b"), ["old"]);
    }
}
