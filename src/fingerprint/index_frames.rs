//! The frames of the index file. Each is its content's length and CRC-32, little-endian, and then the
//! content. A frame is written and read a piece at a time: the whole of a large one would be a good part of
//! a run's memory.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use super::index_records::Reader;

pub const FRAME_HEADER: usize = 8 + 4;

const PIECE: usize = 64 << 10;

/// More than any record but that of the observations: a path that could be statted is at most half of it.
const MAX_RECORD: usize = 8 << 10;

/// Where the content of each intact frame from `start` on is, and whether those are all.
pub fn find_frames(file: &File, mut start: u64) -> (Vec<Range<u64>>, bool) {
    let length = file.metadata().map_or(0, |meta| meta.len());
    let mut frames = Vec::new();
    let mut rest = FrameReader::new(file, start..length);
    while let Some(size) = rest.skip_frame() {
        start += FRAME_HEADER as u64;
        frames.push(start..start + size);
        start += size;
    }
    (frames, start == length)
}

pub struct FrameReader<'f> {
    file: &'f File,
    /// What has not been read from the file yet.
    unread: Range<u64>,
    buffer: Vec<u8>,
    /// How much of the buffer has been decoded.
    used: usize,
}

impl<'f> FrameReader<'f> {
    pub fn new(file: &'f File, range: Range<u64>) -> Self {
        Self { file, unread: range, buffer: Vec::new(), used: 0 }
    }

    pub fn is_at_end(&self) -> bool {
        self.used == self.buffer.len() && self.unread.is_empty()
    }

    /// In the file.
    pub fn position(&self) -> u64 {
        self.unread.start - (self.buffer.len() - self.used) as u64
    }

    /// Decodes one record. `None` if it is malformed.
    pub fn record<T>(&mut self, decode: impl FnOnce(&mut Reader) -> Option<T>) -> Option<T> {
        self.with_at_least(MAX_RECORD, decode)
    }

    /// `decode` is given `length` bytes or more, or else all that is left.
    pub fn with_at_least<T>(
        &mut self,
        length: usize,
        decode: impl FnOnce(&mut Reader) -> Option<T>,
    ) -> Option<T> {
        if self.buffer.len() - self.used < length && !self.unread.is_empty() {
            self.read_more(length.max(PIECE)).ok()?;
        }
        let mut reader = Reader(&self.buffer[self.used..]);
        let decoded = decode(&mut reader);
        self.used = self.buffer.len() - reader.0.len();
        decoded
    }

    fn read_more(&mut self, length: usize) -> io::Result<()> {
        let length = (self.unread.end - self.unread.start).min(length as u64) as usize;
        self.buffer.copy_within(self.used.., 0);
        let kept = self.buffer.len() - std::mem::take(&mut self.used);
        self.buffer.resize(kept + length, 0);
        self.file.read_exact_at(&mut self.buffer[kept..], self.unread.start)?;
        self.unread.start += length as u64;
        Ok(())
    }

    /// Passes over one frame, and returns the length of its content if its checksum is right.
    fn skip_frame(&mut self) -> Option<u64> {
        let (length, checksum) =
            self.record(|it| Some((it.u64()?, u32::from_le_bytes(it.take()?))))?;
        let mut hasher = crc32fast::Hasher::new();
        let mut left = length;
        while left > 0 {
            left -= self.with_at_least(1, |reader| {
                let piece = reader.bytes(left.min(reader.0.len().max(1) as u64) as usize)?;
                hasher.update(piece);
                Some(piece.len() as u64)
            })?;
        }
        (hasher.finalize() == checksum).then_some(length)
    }
}

/// Hands on a frame's content a piece at a time.
pub struct FrameWriter<W> {
    write: W,
    piece: Vec<u8>,
    length: u64,
    checksum: crc32fast::Hasher,
    /// Nothing is written after an error.
    result: io::Result<()>,
}

impl<W: FnMut(&[u8]) -> io::Result<()>> FrameWriter<W> {
    pub fn new(write: W) -> Self {
        Self { write, piece: Vec::new(), length: 0, checksum: Default::default(), result: Ok(()) }
    }

    /// Where to put the next record.
    pub fn record(&mut self) -> &mut Vec<u8> {
        if self.piece.len() >= PIECE {
            self.hand_on();
        }
        &mut self.piece
    }

    fn hand_on(&mut self) {
        self.length += self.piece.len() as u64;
        self.checksum.update(&self.piece);
        if self.result.is_ok() {
            self.result = (self.write)(&self.piece);
        }
        self.piece.clear();
    }

    /// Returns the frame's header.
    pub fn finish(mut self) -> io::Result<Vec<u8>> {
        self.hand_on();
        self.result?;
        Ok([&self.length.to_le_bytes()[..], &self.checksum.finalize().to_le_bytes()].concat())
    }
}
