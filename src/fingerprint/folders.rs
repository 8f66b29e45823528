//! The names in folders. One read of a folder is shared by every glob that needs none fresher, and
//! a glob tries only the names that begin or end as it does, so many globs over one folder stay
//! linear.

use std::io;
use std::os::unix::ffi::OsStringExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use hashbrown::HashMap;
use parking_lot::Mutex;

use super::stamp::Moment;
use crate::durable::if_present;
use crate::graph::{Cursor, Glob, NameFilter, PathId, Paths, RESERVED_NAMES};

#[derive(Default)]
pub struct Folders(Mutex<HashMap<PathId, Arc<Folder>>>);

#[derive(Default)]
pub struct Folder {
    pub seen_at: Moment,
    /// In no order, and without the reserved names.
    entries: Vec<FolderEntry>,
    /// The index is built at the second search. Most folders get only one, for which sorting would
    /// not pay.
    was_searched: AtomicBool,
    index: OnceLock<NameIndex>,
}

pub struct FolderEntry {
    pub name: Box<[u8]>,
    pub kind: FileKind,
}

#[derive(Clone, Copy, PartialEq)]
pub enum FileKind {
    Folder,
    Link,
    Other,
}

/// Positions in a folder's entries, for binary search.
struct NameIndex {
    /// Sorted by name.
    by_start: Vec<usize>,
    /// Sorted by the name read backwards.
    by_end: Vec<usize>,
    may_be_folders: Vec<usize>,
}

impl Folders {
    /// Those that have been listed.
    pub fn ids(&self) -> Vec<PathId> {
        self.0.lock().keys().copied().collect()
    }

    /// A folder as of `since` or later. One that does not exist is empty.
    pub fn list(&self, paths: &Paths, folder: PathId, since: Moment) -> io::Result<Arc<Folder>> {
        if let Some(listed) = self.0.lock().get(&folder).filter(|it| it.seen_at.is_fresh_for(since))
        {
            return Ok(listed.clone());
        }
        let seen_at = Moment::now();
        let entries = read_entries(paths.path(folder))?;
        let listed = Arc::new(Folder { seen_at, entries, ..Folder::default() });
        // Named, so that it is freed after the lock has been released.
        let _outdated = self.0.lock().insert(folder, listed.clone());
        Ok(listed)
    }
}

fn read_entries(folder: &Path) -> io::Result<Vec<FolderEntry>> {
    let mut entries = Vec::new();
    let Some(reader) = if_present(fs_err::read_dir(folder))? else { return Ok(entries) };
    for entry in reader {
        let entry = entry?;
        let name = entry.file_name().into_vec().into_boxed_slice();
        let Some(file_type) = if_present(entry.file_type())? else { continue };
        if RESERVED_NAMES.iter().any(|reserved| reserved.as_bytes() == &*name) {
            continue;
        }
        let kind = if file_type.is_dir() {
            FileKind::Folder
        } else if file_type.is_symlink() {
            FileKind::Link
        } else {
            FileKind::Other
        };
        entries.push(FolderEntry { name, kind });
    }
    Ok(entries)
}

impl Folder {
    pub fn entries(&self) -> &[FolderEntry] {
        &self.entries
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// The entries that the glob matches, or within which it may match, each with its cursor.
    /// `at` is the cursor of this folder.
    pub fn steps<'a>(
        &'a self,
        glob: &'a Glob,
        at: &'a Cursor,
    ) -> impl Iterator<Item = (&'a FolderEntry, Cursor)> {
        self.candidates(glob.name_filters(at)).into_iter().filter_map(|position| {
            let entry = &self.entries[position];
            let cursor = glob.step(at, &entry.name);
            (cursor.is_match() || (entry.kind != FileKind::Other && !cursor.is_dead()))
                .then_some((entry, cursor))
        })
    }

    /// The positions of the entries that fit any of the outlines, in order.
    fn candidates(&self, outlines: Vec<NameFilter>) -> Vec<usize> {
        let fits = |position: usize, outline: &NameFilter| match (&self.entries[position], outline)
        {
            (entry, NameFilter::AnyFolder) => entry.kind != FileKind::Other,
            (FolderEntry { name, .. }, NameFilter::Name { start, end }) => {
                name.starts_with(start) && name.ends_with(end)
            }
        };
        let takes_all = outlines.contains(&NameFilter::ANY);
        if takes_all || !self.was_searched.swap(true, Ordering::Relaxed) {
            let all = 0..self.entries.len();
            return all.filter(|&position| outlines.iter().any(|it| fits(position, it))).collect();
        }
        let index = self.index.get_or_init(|| NameIndex::of(&self.entries));
        let mut positions = Vec::new();
        for outline in &outlines {
            positions.extend(
                index.narrow(&self.entries, outline).iter().filter(|&&at| fits(at, outline)),
            );
        }
        positions.sort_unstable();
        positions.dedup();
        positions
    }
}

impl NameIndex {
    fn of(entries: &[FolderEntry]) -> Self {
        let name = |&position: &usize| &*entries[position].name;
        let all = 0..entries.len();
        let mut by_start = Vec::from_iter(all.clone());
        let mut by_end = Vec::from_iter(all.clone());
        by_start.sort_unstable_by_key(name);
        by_end.sort_unstable_by(|a, b| name(a).iter().rev().cmp(name(b).iter().rev()));
        let may_be_folders =
            all.filter(|&position| entries[position].kind != FileKind::Other).collect();
        Self { by_start, by_end, may_be_folders }
    }

    /// The shortest run of positions that holds all that fit the outline.
    fn narrow(&self, entries: &[FolderEntry], outline: &NameFilter) -> &[usize] {
        let NameFilter::Name { start, end } = *outline else { return &self.may_be_folders };
        let name = |&position: &usize| &*entries[position].name;
        let starting = &self.by_start[self.by_start.partition_point(|at| name(at) < start)..];
        let starting = &starting[..starting.partition_point(|at| name(at).starts_with(start))];
        let is_before = |at: &usize| name(at).iter().rev().lt(end.iter().rev());
        let ending = &self.by_end[self.by_end.partition_point(is_before)..];
        let ending = &ending[..ending.partition_point(|at| name(at).ends_with(end))];
        std::cmp::min_by_key(starting, ending, |run| run.len())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn folder(entries: impl Iterator<Item = (String, FileKind)>) -> Folder {
        let entries =
            entries.map(|(name, kind)| FolderEntry { name: name.as_bytes().into(), kind });
        Folder { entries: entries.collect(), ..Folder::default() }
    }

    #[test]
    fn fuzz_the_index_finds_what_trying_every_name_does() {
        const PIECES: &[&str] = &["a", "b", "é", "*", "?", "[ab]", "**/", "/", "{a*,*b}", "\\*"];
        let letters = ["", "a", "b", "é", "*", "[ab]"];
        let names = letters.iter().flat_map(|a| letters.map(|b| format!("{a}{b}")));
        let names = names.flat_map(|two| letters.map(|c| format!("{two}{c}"))).skip(1);
        let kinds = [FileKind::Other, FileKind::Folder, FileKind::Other, FileKind::Link]
            .into_iter()
            .cycle();
        let entries: Vec<_> = names.zip(kinds).collect();
        crate::fuzz::check(500, crate::fuzz::text_of(PIECES, 5), |text| {
            let Ok(glob) = Glob::parse(&text) else { return };
            let folder = folder(entries.iter().cloned());
            let leads_on = |(name, kind): &&(String, FileKind)| {
                let cursor = glob.step(glob.start(), name.as_bytes());
                cursor.is_match() || (*kind != FileKind::Other && !cursor.is_dead())
            };
            let expected =
                Vec::from_iter(entries.iter().filter(leads_on).map(|it| it.0.as_bytes()));
            for _without_and_with_the_index in 0..2 {
                let found = folder.steps(&glob, glob.start()).map(|(entry, _)| &*entry.name);
                assert_eq!(Vec::from_iter(found), expected);
            }
        });
    }

    #[test]
    fn a_fixed_beginning_or_end_narrows_the_search() {
        let folder = folder((0..1000).map(|n| (format!("{n}_x_{n}.txt"), FileKind::Other)));
        let index = NameIndex::of(&folder.entries);
        let searched = |text: &str| {
            let glob = Glob::parse(text).unwrap();
            let outlines = glob.name_filters(glob.start());
            outlines.iter().map(|it| index.narrow(&folder.entries, it).len()).sum::<usize>()
        };
        assert_eq!(["7_*.txt", "*_7.txt", "**/7_x_7.txt", "{7,8}_*"].map(searched), [1, 1, 1, 2]);
    }
}
