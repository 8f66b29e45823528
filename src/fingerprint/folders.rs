//! The names in folders. One read of a folder is shared by every glob that needs none fresher, and
//! a glob tries only the names that begin or end as it does, so many globs over one folder stay
//! linear. One that is read again and again is followed instead, where the system allows.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use hashbrown::HashMap;
use parking_lot::Mutex;

use super::folder_entry::{FileKind, FolderEntry, read_entries};
#[cfg(target_os = "linux")]
use super::followed::{FollowedFolders, Found};
use super::stamp::Moment;
use crate::graph::{Cursor, Glob, NameFilter, PathId, Paths};

/// When so many of a folder's names have been read again, that has cost more than to follow it will.
#[cfg(target_os = "linux")]
const WORTH_FOLLOWING: usize = 50_000;

#[derive(Default)]
pub struct Folders {
    listed: Mutex<HashMap<PathId, Arc<Folder>>>,
    #[cfg(target_os = "linux")]
    followed: Mutex<FollowedFolders>,
}

#[derive(Default)]
pub struct Folder {
    pub seen_at: Moment,
    /// In no order, and without the reserved names.
    entries: Vec<FolderEntry>,
    /// It may have further entries, which the glob that it was listed for cannot match.
    has_others: bool,
    /// How many names the earlier reads of it had.
    names_read_before: usize,
    /// The index is built at the second search. Most folders get only one, for which sorting would
    /// not pay.
    was_searched: AtomicBool,
    index: OnceLock<NameIndex>,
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
        self.listed.lock().keys().copied().collect()
    }

    /// A folder as of `since` or later. One that does not exist is empty.
    pub fn list(&self, paths: &Paths, folder: PathId, since: Moment) -> io::Result<Arc<Folder>> {
        let names_read_before = match self.listed.lock().get(&folder) {
            Some(last) if last.seen_at.is_fresh_for(since) => return Ok(last.clone()),
            last => last.map_or(0, |last| last.names_read_before + last.entries.len()),
        };
        let seen_at = Moment::now();
        let entries = read_entries(paths.path(folder))?;
        let listed = Arc::new(Folder { seen_at, entries, names_read_before, ..Folder::default() });
        // Named, so that it is freed after the lock has been released.
        let _outdated = self.listed.lock().insert(folder, listed.clone());
        Ok(listed)
    }

    /// The same, but it may lack the entries that are of no use to a glob whose cursor is `at`.
    #[cfg_attr(not(target_os = "linux"), allow(unused_variables))]
    pub fn list_for(
        &self,
        paths: &Paths,
        folder: PathId,
        since: Moment,
        glob: &Glob,
        at: &Cursor,
    ) -> io::Result<Arc<Folder>> {
        #[cfg(target_os = "linux")]
        if self.listed.lock().get(&folder).is_some_and(|it| it.names_read_before >= WORTH_FOLLOWING)
        {
            let filters = glob.name_filters(at);
            let mut followed = self.followed.lock();
            followed.follow(paths, folder);
            if let Some(Found { entries, is_folder_empty, seen_at }) =
                followed.find(paths, folder, &filters, since)
            {
                let has_others = !is_folder_empty;
                return Ok(Arc::new(Folder { seen_at, entries, has_others, ..Folder::default() }));
            }
        }
        self.list(paths, folder, since)
    }
}

impl Folder {
    pub fn entries(&self) -> &[FolderEntry] {
        &self.entries
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty() && !self.has_others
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
        let fits = |position: usize, outline: &NameFilter| self.entries[position].fits(outline);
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
