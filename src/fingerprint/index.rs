//! The index file: file digests by stamp, and the memos. A run that ends appends one checksummed
//! frame of what it learned, so a run that crashed has vouched for nothing. The file is never
//! synced, and losing any of it costs only time.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::fs::{FileType, Stat};

use super::memo::Kept;
use super::stamp::{Stamp, mode_and_links};
use super::{Files, Memo, Memos};
use crate::digest::Digest;
use crate::durable::{self, Appender, Staged};

const HEADER: &[u8] = b"weaver-index 1\n";

/// After a power cut a file may have its stamp but not its data. The kernel writes data back
/// within about half a minute, so after a restart files this close to their frame are read again.
const MAY_BE_UNWRITTEN: i64 = 600 * 1_000_000_000;

const FILE: u8 = 1;
const MEMO: u8 = 2;
const FORGOTTEN: u8 = 3;

pub struct Index {
    path: PathBuf,
    boot: Digest,
    /// The bytes of the frames that are whole.
    bytes: Vec<u8>,
    frames: Vec<std::ops::Range<usize>>,
    damaged: bool,
    /// For the first files of the first frame: the mode and the link count, if the stamp still holds.
    scouted: Vec<Option<(u16, u16)>>,
}

impl Index {
    pub fn read(path: &Path) -> Self {
        let boot = Digest::of(std::fs::read("/proc/sys/kernel/random/boot_id").unwrap_or_default());
        Self::from_bytes(path, boot, std::fs::read(path).unwrap_or_default())
    }

    fn from_bytes(path: &Path, boot: Digest, bytes: Vec<u8>) -> Self {
        let mut frames = Vec::new();
        let mut rest = Reader(bytes.strip_prefix(HEADER).unwrap_or_default());
        let mut damaged = !bytes.is_empty() && !bytes.starts_with(HEADER);
        while !rest.0.is_empty() && !damaged {
            match rest.frame() {
                Some(length) => {
                    frames.push(bytes.len() - rest.0.len() - length..bytes.len() - rest.0.len())
                }
                None => damaged = true,
            }
        }
        Self { path: path.to_owned(), boot, bytes, frames, damaged, scouted: Vec::new() }
    }

    /// Looks at the listed files until `enough` is set. A run does this on a core that would
    /// otherwise idle while the graph is parsed, and need not look at those files again.
    pub fn scout(&mut self, enough: &AtomicBool) {
        let mut frame = Reader(self.frames.first().map_or(&[], |frame| &self.bytes[frame.clone()]));
        frame.bytes(32 + 8);
        while let Some((path, stamp, _)) =
            (frame.take() == Some([FILE])).then(|| frame.file()).flatten()
        {
            let stat = rustix::fs::lstat(path).ok().filter(|stat| Stamp::of(stat) == stamp);
            let is_file = |stat: &Stat| FileType::from_raw_mode(stat.st_mode).is_file();
            self.scouted.push(stat.filter(is_file).as_ref().map(mode_and_links));
            if enough.load(Ordering::Relaxed) {
                return;
            }
        }
    }

    pub fn is_damaged(&self) -> bool {
        self.damaged
    }

    /// Hands the entries over, and keeps only what [`Self::save`] needs.
    pub fn recall(&mut self, files: Option<&Files>) -> Memos {
        let mut memos = Memos::default();
        // A task with one input and one output takes about this many bytes.
        memos.0.get_mut().reserve(self.bytes.len() / 320);
        let bytes = std::mem::take(&mut self.bytes);
        let mut scouted = std::mem::take(&mut self.scouted).into_iter();
        for frame in &self.frames {
            self.damaged |= recall_frame(
                Reader(&bytes[frame.clone()]),
                self.boot,
                files,
                &mut memos,
                &mut scouted,
            )
            .is_none();
        }
        memos
    }

    pub fn save(&self, files: &Files, memos: &Memos) -> io::Result<()> {
        if !(files.has_news() || memos.has_news() || self.damaged) {
            return Ok(());
        }
        files.settle();
        let appended: usize = self.frames.iter().skip(1).map(|frame| frame.len()).sum();
        if let Some(first) = self.frames.first().filter(|_| !self.damaged) {
            let Some(news) = self.frame(files, memos, false) else { return Ok(()) };
            if appended + news.len() < first.len() / 2 + 4096 {
                return Appender::open(&self.path)?.append(&news);
            }
        }
        let mut staged = Staged::holding(self.path.parent().unwrap_or(&self.path), HEADER)?;
        staged.write(&self.frame(files, memos, true).unwrap_or_default())?;
        // A rename over an existing file would make ext4 write the new one out at once.
        durable::remove(&self.path)?;
        staged.rename_to(&self.path)
    }

    /// `None` if there is nothing to write.
    fn frame(&self, files: &Files, memos: &Memos, all: bool) -> Option<Vec<u8>> {
        // Growing it would hold two copies at the moment when a large run's memory peaks.
        let room = files.paths.ids().map(|id| files.paths.bytes(id).len() + 69).sum::<usize>()
            + memos.0.read().len() * 150;
        let mut out = Vec::with_capacity(if all { room + 64 } else { 0 });
        out.extend([0; 12]);
        out.extend(self.boot.0);
        out.extend(files.clock.now().to_le_bytes());
        let empty = out.len();
        for (id, file) in files.settled(all) {
            let Stamp { size, mtime, ctime, inode } = file.stamp;
            let path = files.paths.bytes(id);
            out.push(FILE);
            out.extend((path.len() as u32).to_le_bytes());
            out.extend_from_slice(path);
            [size, mtime as u64, ctime as u64, inode]
                .iter()
                .for_each(|n| out.extend(n.to_le_bytes()));
            out.extend(file.digest.0);
        }
        for (name, kept) in memos.0.read().iter() {
            if if all { kept.memo.is_none() } else { kept.saved } {
                continue;
            }
            out.push(if kept.memo.is_some() { MEMO } else { FORGOTTEN });
            out.extend(name.to_le_bytes());
            let Some(memo) = kept.memo else { continue };
            out.extend(kept.family.to_le_bytes());
            [memo.key, memo.entry, memo.outputs, memo.output_hash]
                .iter()
                .for_each(|d| out.extend(d.0));
            out.extend(memo.millis.to_le_bytes());
            out.push(u8::from(memo.needs_entry) | u8::from(memo.adopted) << 1);
        }
        let (length, checksum) = (out.len() as u64 - 12, crc32fast::hash(&out[12..]));
        out[..8].copy_from_slice(&length.to_le_bytes());
        out[8..12].copy_from_slice(&checksum.to_le_bytes());
        (out.len() > empty || self.damaged).then_some(out)
    }
}

fn recall_frame(
    mut frame: Reader,
    boot: Digest,
    files: Option<&Files>,
    memos: &mut Memos,
    scouted: &mut impl Iterator<Item = Option<(u16, u16)>>,
) -> Option<()> {
    let (same_boot, written) = (frame.digest()? == boot, frame.u64()? as i64);
    let memos = memos.0.get_mut();
    while let Some([tag]) = frame.take() {
        match tag {
            FILE => {
                let ((path, stamp, digest), seen) = (frame.file()?, scouted.next().flatten());
                if let Some(files) = files
                    && (same_boot || stamp.ctime < written.saturating_sub(MAY_BE_UNWRITTEN))
                {
                    files.recall(files.paths.intern(path), stamp, digest, seen);
                }
            }
            MEMO => {
                let (name, family) = (frame.u64()?, frame.u64()?);
                let (key, entry) = (frame.digest()?, frame.digest()?);
                let (outputs, output_hash) = (frame.digest()?, frame.digest()?);
                let (millis, [flags]) = (u32::from_le_bytes(frame.take()?), frame.take()?);
                let (needs_entry, adopted) = (flags & 1 != 0, flags & 2 != 0);
                let memo = Memo { key, entry, outputs, output_hash, millis, needs_entry, adopted };
                memos.insert(name, Kept { memo: Some(memo), family, saved: true });
            }
            FORGOTTEN => drop(memos.remove(&frame.u64()?)),
            _ => return None,
        }
    }
    Some(())
}

struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn bytes(&mut self, length: usize) -> Option<&'a [u8]> {
        self.0.split_off(..length)
    }

    fn take<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.bytes(N)?.try_into().ok()
    }

    fn u64(&mut self) -> Option<u64> {
        self.take().map(u64::from_le_bytes)
    }

    fn digest(&mut self) -> Option<Digest> {
        self.take().map(Digest)
    }

    fn file(&mut self) -> Option<(&'a [u8], Stamp, Digest)> {
        let length = u32::from_le_bytes(self.take()?);
        let path = self.bytes(length as usize)?;
        let (size, mtime, ctime) = (self.u64()?, self.u64()? as i64, self.u64()? as i64);
        Some((path, Stamp { size, mtime, ctime, inode: self.u64()? }, self.digest()?))
    }

    /// Passes over one whole frame, and returns the length of its content.
    fn frame(&mut self) -> Option<usize> {
        let (length, checksum) =
            (usize::try_from(self.u64()?).ok()?, u32::from_le_bytes(self.take()?));
        (crc32fast::hash(self.bytes(length)?) == checksum).then_some(length)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fingerprint::Clock;
    use crate::graph::Paths;

    /// How many of one young and one old file an index written in boot "a" gives back.
    fn recalled_in(boot: &str) -> Vec<String> {
        let mut frame = Digest::of("a").0.to_vec();
        let written = 2 * MAY_BE_UNWRITTEN;
        frame.extend(written.to_le_bytes());
        for (name, ctime) in [("old", 1), ("new", written - 1)] {
            frame.extend([FILE, 3, 0, 0, 0].into_iter().chain(name.bytes()));
            frame.extend([0, 0, ctime, 0, 0, 0, 0, 0].into_iter().flat_map(i64::to_le_bytes));
        }
        let paths = Paths::with_capacity(0);
        let files = Files::new(&paths, Clock::default());
        recall_frame(
            Reader(&frame),
            Digest::of(boot),
            Some(&files),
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
        let file = |vouched: &[u8], frame: &[u8]| {
            let (length, checksum) = (vouched.len() as u64, crc32fast::hash(vouched));
            [HEADER, &length.to_le_bytes(), &checksum.to_le_bytes(), frame].concat()
        };
        let is_damaged = |bytes: Vec<u8>| {
            let (mut index, paths) = (
                Index::from_bytes("index".as_ref(), Digest::of("a"), bytes),
                Paths::with_capacity(0),
            );
            index.scout(&AtomicBool::new(false));
            index.recall(Some(&Files::new(&paths, Clock::default())));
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
        assert_eq!(recalled_in("a"), ["old", "new"]);
        assert_eq!(recalled_in("b"), ["old"]);
    }
}
