//! A batch's collect file, indexed by the offset of each line. It is only appended to or replaced
//! whole, and its content is not held in memory.

use std::io::{self, BufRead, BufReader};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use hashbrown::HashMap;

use super::collect_line::ItemId;
use crate::digest::{Digest, Hasher};
use crate::durable::{self, Appender, Staged, if_present};

pub struct CollectFile {
    path: PathBuf,
    /// The good lines, in the order of the file.
    lines: Vec<Line>,
    /// Indexes into `lines`.
    positions: HashMap<ItemId, usize>,
    /// `None` if there is no file.
    length: Option<u64>,
    /// The numbers of the lines that are torn or bad, or that contradict an earlier one.
    bad_lines: Vec<usize>,
    /// The file holds something besides its good lines, even if only a blank line.
    has_extra_bytes: bool,
    /// New lines for ids that it has already. No id may appear twice, so they wait for a rewrite.
    replacements: HashMap<ItemId, Vec<u8>>,
    /// Open, and not synced, once something has been appended.
    appender: Option<Appender>,
}

#[derive(Clone, Copy)]
struct Line {
    id: ItemId,
    offset: u64,
    length: u32,
    digest: Digest,
}

impl CollectFile {
    fn empty(path: &Path) -> Self {
        Self {
            path: path.to_owned(),
            lines: Vec::new(),
            positions: HashMap::new(),
            length: None,
            bad_lines: Vec::new(),
            has_extra_bytes: false,
            replacements: HashMap::new(),
            appender: None,
        }
    }

    pub fn read(path: &Path) -> io::Result<Self> {
        let mut collect = Self::empty(path);
        let Some(file) = if_present(fs_err::File::open(path))? else { return Ok(collect) };
        let mut reader = BufReader::with_capacity(256 << 10, file);
        let mut raw = Vec::new();
        let mut offset = 0;
        for number in 1.. {
            raw.clear();
            if reader.read_until(b'\n', &mut raw)? == 0 {
                break;
            }
            collect.index_line(&raw, number, offset);
            offset += raw.len() as u64;
        }
        collect.length = Some(offset);
        Ok(collect)
    }

    /// Adds a line as it was read, with any byte order mark, white space and line break.
    fn index_line(&mut self, raw: &[u8], number: usize, offset: u64) {
        let start = raw.strip_prefix("\u{feff}".as_bytes()).unwrap_or(raw).trim_ascii_start();
        let line = start.trim_ascii_end();
        let (Some((id, _)), Ok(length)) = (ItemId::of_line(line), u32::try_from(line.len())) else {
            self.has_extra_bytes = true;
            if !line.is_empty() {
                self.bad_lines.push(number);
            }
            return;
        };
        let digest = Digest::of(line);
        if let Some(earlier) = self.digest_of(id) {
            self.has_extra_bytes = true;
            if earlier != digest {
                self.bad_lines.push(number);
            }
            return;
        }
        let offset = offset + (raw.len() - start.len()) as u64;
        self.add(Line { id, offset, length, digest });
        self.has_extra_bytes |= raw.strip_suffix(b"\n") != Some(line);
    }

    fn add(&mut self, line: Line) {
        self.positions.insert(line.id, self.lines.len());
        self.lines.push(line);
    }

    pub fn warning(&self) -> Option<String> {
        let first = self.bad_lines.first()?;
        let count = self.bad_lines.len();
        let path = self.path.display();
        Some(format!("{path}:{first}: skipped {count} line(s) that are torn, bad or repeated"))
    }

    pub fn is_empty(&self) -> bool {
        self.lines.is_empty()
    }

    pub fn ids(&self) -> Vec<ItemId> {
        self.lines.iter().map(|line| line.id).collect()
    }

    /// For each line whose item's JSON has a position in the batch: that position, and the id.
    pub fn ids_by_item(
        &self,
        position_of: impl Fn(&str) -> Option<usize>,
    ) -> io::Result<Vec<(usize, ItemId)>> {
        let Some(file) = if_present(fs_err::File::open(&self.path))? else { return Ok(Vec::new()) };
        let mut ids = Vec::new();
        let mut bytes = Vec::new();
        for line in &self.lines {
            bytes.clear();
            self.read_line(&file, line.id, &mut bytes)?;
            if let Some((id, item)) = ItemId::of_line(&bytes)
                && let Some(position) = position_of(item)
            {
                ids.push((position, id));
            }
        }
        Ok(ids)
    }

    pub fn digest_of(&self, id: ItemId) -> Option<Digest> {
        self.positions.get(&id).map(|&at| self.lines[at].digest)
    }

    /// The digest of the whole file; `None` if it holds anything but good lines.
    pub fn digest(&self) -> Option<Digest> {
        if self.has_extra_bytes {
            return None;
        }
        Some(Hasher::of("collect").list(self.lines.iter().map(|line| line.digest.0)).finish())
    }

    /// Whether the file holds these lines, in this order, and nothing else.
    pub fn holds_exactly(&self, ids: &[ItemId]) -> bool {
        self.length.is_some()
            && !self.has_extra_bytes
            && self.replacements.is_empty()
            && self.lines.len() == ids.len()
            && self.lines.iter().map(|line| &line.id).eq(ids)
            && self.length_on_disk() == self.length
    }

    /// Whether another program has added to it since it was read.
    pub fn has_grown(&self) -> bool {
        self.length_on_disk() > self.length
    }

    fn length_on_disk(&self) -> Option<u64> {
        std::fs::metadata(&self.path).ok().map(|meta| meta.len())
    }

    /// Whether a rewrite with these of its lines would drop any, good or bad.
    pub fn rewrite_drops_lines(&self, ids: &[ItemId]) -> bool {
        !self.bad_lines.is_empty() || ids.len() < self.lines.len() || !self.replacements.is_empty()
    }

    /// Appends the lines whose ids the file lacks, and keeps others for a rewrite. Each comes with its item's key. The caller has made
    /// sure that the file holds only good lines.
    pub fn append<'a>(
        &mut self,
        lines: impl Iterator<Item = (Digest, &'a [u8])>,
    ) -> io::Result<()> {
        let start = self.length.unwrap_or(0);
        let mut bytes = Vec::new();
        let mut added = Vec::new();
        for (key, line) in lines {
            let id = ItemId::of(key);
            if let Some(earlier) = self.digest_of(id) {
                if earlier != Digest::of(line) {
                    self.replacements.insert(id, line.to_vec());
                }
                continue;
            }
            let offset = start + bytes.len() as u64;
            added.push(Line { id, offset, length: line.len() as u32, digest: Digest::of(line) });
            bytes.extend_from_slice(line);
            bytes.push(b'\n');
        }
        if bytes.is_empty() {
            return Ok(());
        }
        let appender = match &self.appender {
            Some(appender) => appender,
            None => self.appender.insert(Appender::open(&self.path)?),
        };
        if let Err(error) = appender.append(&bytes) {
            // A full disk may have left half a line.
            self.has_extra_bytes = true;
            return Err(error);
        }
        self.length = Some(start + bytes.len() as u64);
        for line in added {
            self.add(line);
        }
        Ok(())
    }

    pub fn sync(&mut self) -> io::Result<()> {
        match self.appender.take() {
            Some(appender) => appender.sync(),
            None => Ok(()),
        }
    }

    pub fn line(&self, id: ItemId) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.read_line(&fs_err::File::open(&self.path)?, id, &mut bytes)?;
        Ok(bytes)
    }

    /// Appends a line's bytes to `onto`, and verifies them against its digest.
    fn read_line(&self, file: &fs_err::File, id: ItemId, onto: &mut Vec<u8>) -> io::Result<Line> {
        let changed = || {
            io::Error::other(format!(
                "{} was changed by another program during the run",
                self.path.display()
            ))
        };
        let line = self.lines[*self.positions.get(&id).ok_or_else(changed)?];
        let start = onto.len();
        onto.resize(start + line.length as usize, 0);
        let is_read = file.file().read_exact_at(&mut onto[start..], line.offset).is_ok();
        if is_read && Digest::of(&onto[start..]) == line.digest { Ok(line) } else { Err(changed()) }
    }

    /// Replaces the file, atomically and durably, with these of its lines.
    pub fn rewrite(&mut self, ids: &[ItemId], scratch: &Path) -> io::Result<()> {
        // With no line to copy, the file need not exist.
        let old = if ids.is_empty() { None } else { Some(fs_err::File::open(&self.path)?) };
        let mut staged = Staged::for_target(&self.path, scratch)?;
        let mut new = Self::empty(&self.path);
        let mut length = 0;
        let mut buffer = Vec::new();
        if let Some(old) = &old {
            for &id in ids {
                let line = match self.replacements.get(&id) {
                    Some(bytes) => {
                        buffer.extend_from_slice(bytes);
                        Line {
                            id,
                            offset: 0,
                            length: bytes.len() as u32,
                            digest: Digest::of(bytes),
                        }
                    }
                    None => self.read_line(old, id, &mut buffer)?,
                };
                buffer.push(b'\n');
                new.add(Line { offset: length, ..line });
                length += u64::from(line.length) + 1;
                if buffer.len() >= 1 << 20 {
                    staged.write(&std::mem::take(&mut buffer))?;
                }
            }
        }
        staged.write(&buffer)?;
        durable::place(staged, &self.path)?;
        *self = Self { length: Some(length), ..new };
        Ok(())
    }
}
