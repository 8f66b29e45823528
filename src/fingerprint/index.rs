//! The index file: file digests by stamp, the memos, and their observations. A run that ends appends
//! one checksummed frame of what it learned, so a run that crashed has recorded nothing. The file is
//! never synced, and losing any of it costs only time.
//!
//! After the header, each frame is its content's length and CRC-32, and then the content: the boot
//! id's digest, the time of writing, and tagged records. Numbers are little-endian.

use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};

use super::files::{Files, SaveScope};
use super::index_records::{
    FILE, FORGOTTEN, FileRecord, MEMO, Reader, encode_file, encode_memo, encode_observations,
};
use super::memo::{MemoSlot, Memos};
use super::observed::ObservationTable;
use super::stamp::{ModeAndLinks, Stamp};
use crate::digest::Digest;
use crate::durable::{self, Appender, Staged};

const HEADER: &[u8] = b"weaver-index 1\n";

/// The bytes of a frame's length and checksum.
const FRAME_HEADER: usize = 8 + 4;

/// After a power cut a file may have its stamp but not its data. The kernel writes data back within
/// about half a minute, so after a restart a file is read again if it changed less than this many
/// nanoseconds before its frame was written.
pub(super) const MAY_BE_UNWRITTEN: i64 = 600 * 1_000_000_000;

/// So many bytes of observations are decoded beside the other records.
const WORTH_A_THREAD: usize = 100 << 10;

pub struct Index {
    path: PathBuf,
    boot: Digest,
    /// The whole file, until it has been loaded.
    bytes: Vec<u8>,
    /// Where in the file the content of each intact frame is.
    frames: Vec<Range<usize>>,
    damaged: bool,
    /// For the first files of the first frame: what a stat found, if the stamp still holds.
    confirmed: Vec<Option<ModeAndLinks>>,
}

impl Index {
    pub fn read(path: &Path) -> Self {
        let boot = Digest::of(crate::boot::id());
        Self::from_bytes(path, boot, std::fs::read(path).unwrap_or_default())
    }

    fn from_bytes(path: &Path, boot: Digest, bytes: Vec<u8>) -> Self {
        let mut frames = Vec::new();
        let mut rest = Reader(bytes.strip_prefix(HEADER).unwrap_or_default());
        let mut damaged = !bytes.is_empty() && !bytes.starts_with(HEADER);
        while !rest.0.is_empty() && !damaged {
            match rest.skip_frame() {
                Some(length) => {
                    let end = bytes.len() - rest.0.len();
                    frames.push(end - length..end);
                }
                None => damaged = true,
            }
        }
        Self { path: path.to_owned(), boot, bytes, frames, damaged, confirmed: Vec::new() }
    }

    /// Stats the files of the first frame until `stop` is set. A run does this on a core that would
    /// otherwise idle while the graph is parsed, and need not stat those files again.
    pub fn stat_ahead(&mut self, stop: &AtomicBool) {
        let Some(first) = self.frames.first() else { return };
        let mut frame = Reader(&self.bytes[first.clone()]);
        // The boot id and the time.
        frame.bytes(32 + 8);
        frame.observations();
        while frame.take() == Some([FILE])
            && let Some(file) = frame.file()
        {
            self.confirmed.push(file.confirm());
            if stop.load(Ordering::Relaxed) {
                return;
            }
        }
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
        // A task with one input and one output takes about this many bytes.
        memos.by_name.get_mut().reserve(self.bytes.len() / 320);
        let bytes = std::mem::take(&mut self.bytes);
        let mut confirmed = std::mem::take(&mut self.confirmed).into_iter();
        for range in &self.frames {
            let frame = Reader(&bytes[range.clone()]);
            if load_frame(frame, self.boot, into, &mut memos, &mut confirmed).is_none() {
                // The frames that follow refer to its observations by their numbers.
                self.damaged = true;
                break;
            }
        }
        memos
    }

    /// Appends a frame of the changes. The file is rewritten as one frame if it is damaged, or if
    /// the appended frames would reach half the size of the first.
    pub fn save(&self, files: &Files, table: &ObservationTable, memos: &Memos) -> io::Result<()> {
        if !(files.has_hashed() || memos.has_unsaved() || self.damaged) {
            return Ok(());
        }
        files.rehash_racy();
        if !self.damaged
            && let Some((first, later)) = self.frames.split_first()
        {
            let Some(changes) = self.encode_frame(files, table, memos, SaveScope::Changes) else {
                return Ok(());
            };
            let appended: usize = later.iter().map(|frame| frame.len()).sum();
            if appended + changes.len() < first.len() / 2 + 4096 {
                return Appender::open(&self.path)?.append(&changes);
            }
        }
        let mut staged = Staged::with_content(self.path.parent().unwrap_or(&self.path), HEADER)?;
        staged
            .write(&self.encode_frame(files, table, memos, SaveScope::All).unwrap_or_default())?;
        // A rename over an existing file would make ext4 write the new one out at once.
        durable::remove(&self.path)?;
        staged.rename_to(&self.path)
    }

    /// `None` if there is nothing to write.
    fn encode_frame(
        &self,
        files: &Files,
        table: &ObservationTable,
        memos: &Memos,
        scope: SaveScope,
    ) -> Option<Vec<u8>> {
        let capacity = match scope {
            SaveScope::Changes => 0,
            // Growing it would hold two copies at the moment when a large run's memory peaks.
            SaveScope::All => max_frame_size(files, memos),
        };
        let mut out = Vec::with_capacity(capacity);
        out.extend([0; FRAME_HEADER]);
        out.extend(self.boot.0);
        out.extend(files.clock.now().to_le_bytes());
        let empty_length = out.len();
        let slots = memos.by_name.read();
        let in_scope = slots.iter().filter(|(_, slot)| match scope {
            SaveScope::Changes => !slot.is_saved,
            SaveScope::All => slot.memo.is_some(),
        });
        if let Some(bytes) =
            table.save(in_scope.clone().filter_map(|(_, slot)| slot.memo?.observations), scope)
        {
            encode_observations(&mut out, &bytes);
        }
        for (id, file) in files.trusted(scope) {
            encode_file(
                &mut out,
                &FileRecord { path: files.paths.bytes(id), stamp: file.stamp, digest: file.digest },
            );
        }
        for (&name, slot) in in_scope {
            encode_memo(&mut out, name, slot);
        }
        let has_records = out.len() > empty_length;
        let (header, content) = out.split_at_mut(FRAME_HEADER);
        header[..8].copy_from_slice(&(content.len() as u64).to_le_bytes());
        header[8..].copy_from_slice(&crc32fast::hash(content).to_le_bytes());
        (has_records || self.damaged).then_some(out)
    }
}

/// The size of a frame in which every path is a file, and every memo is there.
fn max_frame_size(files: &Files, memos: &Memos) -> usize {
    const FILE_RECORD_WITHOUT_PATH: usize = 69;
    const MEMO_RECORD: usize = 182;
    let paths = files.paths;
    let of_files: usize =
        paths.ids().map(|id| paths.bytes(id).len() + FILE_RECORD_WITHOUT_PATH).sum();
    64 + of_files + memos.by_name.read().len() * MEMO_RECORD
}

/// `None` if the frame is malformed. The records before the bad one have been loaded by then.
fn load_frame(
    mut frame: Reader,
    boot: Digest,
    into: Option<(&Files, &ObservationTable)>,
    memos: &mut Memos,
    confirmed: &mut (impl Iterator<Item = Option<ModeAndLinks>> + Send),
) -> Option<()> {
    let is_same_boot = frame.digest()? == boot;
    let written_at = frame.u64()? as i64;
    let (files, table) = into.unzip();
    let observations = frame.observations()?;
    let load_observations = || {
        table
            .filter(|_| !observations.is_empty())
            .map_or(Some(()), |it| it.load_saved(observations))
    };
    let is_trusted =
        |stamp: &Stamp| is_same_boot || stamp.ctime < written_at.saturating_sub(MAY_BE_UNWRITTEN);
    let load_others = || load_records(frame, files, is_trusted, memos, confirmed);
    let (first, second) = if observations.len() < WORTH_A_THREAD {
        (load_observations(), load_others())
    } else {
        rayon::join(load_observations, load_others)
    };
    first.and(second)
}

fn load_records(
    mut frame: Reader,
    files: Option<&Files>,
    is_trusted: impl Fn(&Stamp) -> bool,
    memos: &mut Memos,
    confirmed: &mut impl Iterator<Item = Option<ModeAndLinks>>,
) -> Option<()> {
    let memos = memos.by_name.get_mut();
    while let Some([tag]) = frame.take() {
        match tag {
            FILE => {
                let FileRecord { path, stamp, digest } = frame.file()?;
                let confirmed = confirmed.next().flatten();
                if let Some(files) = files.filter(|_| is_trusted(&stamp)) {
                    files.insert_indexed(files.paths.intern(path), stamp, digest, confirmed);
                }
            }
            MEMO => {
                let name = frame.u64()?;
                let declared_task = frame.u64()?;
                let memo = Some(frame.memo()?);
                memos.insert(name, MemoSlot { memo, declared_task, is_saved: true });
            }
            FORGOTTEN => _ = memos.remove(&frame.u64()?),
            _ => return None,
        }
    }
    Some(())
}

#[cfg(test)]
mod tests {
    use super::*;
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
        load_frame(
            Reader(&frame),
            Digest::of(boot),
            Some((&files, &ObservationTable::default())),
            &mut Memos::default(),
            &mut std::iter::empty(),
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
            let mut index = Index::from_bytes("index".as_ref(), Digest::of("a"), bytes);
            let paths = Paths::with_capacity(0);
            index.stat_ahead(&AtomicBool::new(false));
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
