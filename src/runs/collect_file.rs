//! A collect file, known by where each of its lines is. It is only appended to or replaced whole,
//! and its content is never held in memory.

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
    positions: HashMap<ItemId, usize>,
    /// `None` if there is no file.
    length: Option<u64>,
    /// The numbers of the lines that are torn or bad, or that contradict an earlier one.
    bad: Vec<usize>,
    /// It holds something besides its good lines, be it only a blank one.
    irregular: bool,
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
    fn empty(path: &Path, length: Option<u64>) -> Self {
        Self {
            path: path.to_owned(),
            lines: Vec::new(),
            positions: HashMap::new(),
            length,
            bad: Vec::new(),
            irregular: false,
            appender: None,
        }
    }

    pub fn read(path: &Path) -> io::Result<Self> {
        let Some(file) = if_present(fs_err::File::open(path))? else {
            return Ok(Self::empty(path, None));
        };
        let (mut own, mut offset) = (Self::empty(path, None), 0);
        let (mut reader, mut raw) = (BufReader::with_capacity(256 << 10, file), Vec::new());
        for number in 1.. {
            raw.clear();
            if reader.read_until(b'\n', &mut raw)? == 0 {
                break;
            }
            let start = raw.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&raw).trim_ascii_start();
            let (line, before) = (start.trim_ascii_end(), own.lines.len());
            let digest = Digest::of(line);
            match ItemId::of_line(line).map(|(id, _)| id).zip(u32::try_from(line.len()).ok()) {
                Some((id, length)) if !own.positions.contains_key(&id) => {
                    own.add(Line {
                        id,
                        offset: offset + (raw.len() - start.len()) as u64,
                        length,
                        digest,
                    });
                }
                Some((id, _)) if own.digest_of(id) == Some(digest) => {}
                _ => own.bad.extend((!line.is_empty()).then_some(number)),
            }
            own.irregular |= own.lines.len() == before || raw.strip_suffix(b"\n") != Some(line);
            offset += raw.len() as u64;
        }
        Ok(Self { length: Some(offset), ..own })
    }

    fn add(&mut self, line: Line) {
        self.positions.insert(line.id, self.lines.len());
        self.lines.push(line);
    }

    pub fn warning(&self) -> Option<String> {
        let (path, first, count) = (self.path.display(), self.bad.first()?, self.bad.len());
        Some(format!("{path}:{first}: skipped {count} line(s) that are torn, bad or repeated"))
    }

    pub fn is_empty(&self) -> bool {
        self.lines.is_empty()
    }

    pub fn ids(&self) -> Vec<ItemId> {
        self.lines.iter().map(|line| line.id).collect()
    }

    /// The ids of the lines whose item's JSON has a `place`, each with that.
    pub fn ids_by_item(
        &self,
        place: impl Fn(&str) -> Option<usize>,
    ) -> io::Result<Vec<(usize, ItemId)>> {
        let Some(file) = if_present(fs_err::File::open(&self.path))? else { return Ok(Vec::new()) };
        let (mut ids, mut bytes) = (Vec::new(), Vec::new());
        for line in &self.lines {
            bytes.clear();
            self.read_line(&file, line.id, &mut bytes)?;
            ids.extend(ItemId::of_line(&bytes).and_then(|(id, item)| Some((place(item)?, id))));
        }
        Ok(ids)
    }

    pub fn digest_of(&self, id: ItemId) -> Option<Digest> {
        self.positions.get(&id).map(|&at| self.lines[at].digest)
    }

    /// Of the whole; `None` if it holds anything but good lines.
    pub fn digest(&self) -> Option<Digest> {
        (!self.irregular).then(|| {
            Hasher::of("collect").list(self.lines.iter().map(|line| line.digest.0)).finish()
        })
    }

    fn holds_exactly(&self, lines: usize) -> bool {
        self.length.is_some() && !self.irregular && self.lines.len() == lines
    }

    pub fn is_arranged(&self, ids: &[ItemId]) -> bool {
        self.holds_exactly(ids.len())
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

    pub fn would_lose_by(&self, ids: &[ItemId]) -> bool {
        !self.bad.is_empty() || ids.len() < self.lines.len()
    }

    /// Each line comes with its item's key. The file has been arranged before.
    pub fn append<'a>(
        &mut self,
        lines: impl Iterator<Item = (Digest, &'a [u8])>,
    ) -> io::Result<()> {
        let (start, mut bytes) = (self.length.unwrap_or(0), Vec::new());
        let mut added = Vec::new();
        for (key, line) in lines.filter(|(key, _)| !self.positions.contains_key(&ItemId::of(*key)))
        {
            let offset = start + bytes.len() as u64;
            added.push(Line {
                id: ItemId::of(key),
                offset,
                length: line.len() as u32,
                digest: Digest::of(line),
            });
            bytes.extend_from_slice(line);
            bytes.push(b'\n');
        }
        if bytes.is_empty() {
            return Ok(());
        }
        let appender = self.appender.take().map_or_else(|| Appender::open(&self.path), Ok)?;
        self.appender.insert(appender).append(&bytes).inspect_err(|_| self.irregular = true)?;
        self.length = Some(start + bytes.len() as u64);
        added.into_iter().for_each(|line| self.add(line));
        Ok(())
    }

    pub fn sync(&mut self) -> io::Result<()> {
        self.appender.take().map_or(Ok(()), |appender| appender.sync())
    }

    pub fn line(&self, id: ItemId) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.read_line(&fs_err::File::open(&self.path)?, id, &mut bytes).map(|_| bytes)
    }

    fn read_line(&self, file: &fs_err::File, id: ItemId, onto: &mut Vec<u8>) -> io::Result<Line> {
        let changed = || {
            io::Error::other(format!(
                "{} was changed by another program during the run",
                self.path.display()
            ))
        };
        let (line, start) = (self.lines[*self.positions.get(&id).ok_or_else(changed)?], onto.len());
        onto.resize(start + line.length as usize, 0);
        let is_read = file.file().read_exact_at(&mut onto[start..], line.offset).is_ok();
        if is_read && Digest::of(&onto[start..]) == line.digest { Ok(line) } else { Err(changed()) }
    }

    /// Replaces the file, atomically and durably, with these of its lines.
    pub fn rewrite(&mut self, ids: &[ItemId], scratch: &Path) -> io::Result<()> {
        let old = (!ids.is_empty()).then(|| fs_err::File::open(&self.path)).transpose()?;
        let (mut new, mut length) = (Self::empty(&self.path, None), 0);
        let (mut staged, mut buffer) = (Staged::for_target(&self.path, scratch)?, Vec::new());
        for (old, &id) in old.iter().flat_map(|old| ids.iter().map(move |id| (old, id))) {
            let line = self.read_line(old, id, &mut buffer)?;
            buffer.push(b'\n');
            new.add(Line { offset: length, ..line });
            length += u64::from(line.length) + 1;
            if buffer.len() >= 1 << 20 {
                staged.write(&std::mem::take(&mut buffer))?;
            }
        }
        staged.write(&buffer)?;
        durable::place(staged, &self.path)?;
        *self = Self { length: Some(length), ..new };
        Ok(())
    }
}
