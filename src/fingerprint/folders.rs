//! The names in folders. One listing serves every glob that needs none fresher, and a glob looks
//! only at the names that begin or end as it does, so many globs over one folder stay linear.

use std::io;
use std::os::unix::ffi::OsStringExt;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use hashbrown::HashMap;
use parking_lot::Mutex;

use super::Moment;
use crate::durable::if_present;
use crate::graph::{Cursor, Glob, Outline, PathId, Paths, RESERVED_NAMES};

#[derive(Default)]
pub struct Folders(Mutex<HashMap<PathId, Arc<Folder>>>);

#[derive(Default)]
pub struct Folder {
    pub seen: Moment,
    /// In no order, and without the reserved names.
    entries: Vec<Entry>,
    /// Most listings serve one glob, for which sorting would not pay.
    has_served: AtomicBool,
    index: OnceLock<Index>,
}

pub struct Entry {
    pub name: Box<[u8]>,
    pub kind: Kind,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Folder,
    Link,
    Other,
}

/// Places in a folder's entries.
struct Index {
    by_start: Vec<usize>,
    by_end: Vec<usize>,
    may_be_folders: Vec<usize>,
}

impl Folders {
    /// A folder as of `since` or later. One that does not exist is empty.
    pub fn list(&self, paths: &Paths, folder: PathId, since: Moment) -> io::Result<Arc<Folder>> {
        if let Some(listed) = self.0.lock().get(&folder).filter(|it| it.seen.serves(since)) {
            return Ok(listed.clone());
        }
        let mut listed = Folder { seen: Moment::now(), ..Folder::default() };
        for entry in if_present(fs_err::read_dir(paths.path(folder)))?.into_iter().flatten() {
            let entry = entry?;
            let name = entry.file_name().into_vec().into_boxed_slice();
            let kind = match if_present(entry.file_type())? {
                _ if RESERVED_NAMES.iter().any(|reserved| reserved.as_bytes() == &*name) => {
                    continue;
                }
                None => continue,
                Some(kind) if kind.is_dir() => Kind::Folder,
                Some(kind) if kind.is_symlink() => Kind::Link,
                Some(_) => Kind::Other,
            };
            listed.entries.push(Entry { name, kind });
        }
        let listed = Arc::new(listed);
        let _outdated = self.0.lock().insert(folder, listed.clone());
        Ok(listed)
    }
}

impl Folder {
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// The entries that the glob matches, or within which it may match, each with its cursor.
    /// `at` is the cursor of this folder.
    pub fn steps<'a>(
        &'a self,
        glob: &'a Glob,
        at: &'a Cursor,
    ) -> impl Iterator<Item = (&'a Entry, Cursor)> {
        self.candidates(glob.outlines(at)).into_iter().filter_map(|place| {
            let entry = &self.entries[place];
            let cursor = glob.step(at, &entry.name);
            (cursor.is_match() || (entry.kind != Kind::Other && !cursor.is_dead()))
                .then_some((entry, cursor))
        })
    }

    fn candidates(&self, outlines: Vec<Outline>) -> Vec<usize> {
        let fits = |place: usize, outline: &Outline| match (&self.entries[place], outline) {
            (entry, Outline::AnyFolder) => entry.kind != Kind::Other,
            (Entry { name, .. }, Outline::Name { start, end }) => {
                name.starts_with(start) && name.ends_with(end)
            }
        };
        let takes_all = outlines.contains(&Outline::ANY);
        if takes_all || !self.has_served.swap(true, Ordering::Relaxed) {
            let all = 0..self.entries.len();
            return all.filter(|&place| outlines.iter().any(|it| fits(place, it))).collect();
        }
        let index = self.index.get_or_init(|| Index::of(&self.entries));
        let mut places = Vec::new();
        for outline in &outlines {
            places
                .extend(index.near(&self.entries, outline).iter().filter(|&&at| fits(at, outline)));
        }
        places.sort_unstable();
        places.dedup();
        places
    }
}

impl Index {
    fn of(entries: &[Entry]) -> Self {
        let (name, all) = (|&place: &usize| &*entries[place].name, 0..entries.len());
        let (mut by_start, mut by_end) = (Vec::from_iter(all.clone()), Vec::from_iter(all.clone()));
        by_start.sort_unstable_by_key(name);
        by_end.sort_unstable_by(|a, b| name(a).iter().rev().cmp(name(b).iter().rev()));
        let may_be_folders = all.filter(|&place| entries[place].kind != Kind::Other).collect();
        Self { by_start, by_end, may_be_folders }
    }

    /// The shortest run of places that holds all that fit the outline.
    fn near(&self, entries: &[Entry], outline: &Outline) -> &[usize] {
        let Outline::Name { start, end } = *outline else { return &self.may_be_folders };
        let name = |&place: &usize| &*entries[place].name;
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

    fn folder(entries: impl Iterator<Item = (String, Kind)>) -> Folder {
        let entries = entries.map(|(name, kind)| Entry { name: name.as_bytes().into(), kind });
        Folder { entries: entries.collect(), ..Folder::default() }
    }

    #[test]
    fn fuzz_the_index_finds_what_trying_every_name_does() {
        const PIECES: &[&str] = &["a", "b", "é", "*", "?", "[ab]", "**/", "/", "{a*,*b}", "\\*"];
        let letters = ["", "a", "b", "é", "*", "[ab]"];
        let names = letters.iter().flat_map(|a| letters.map(|b| format!("{a}{b}")));
        let names = names.flat_map(|two| letters.map(|c| format!("{two}{c}"))).skip(1);
        let kinds = [Kind::Other, Kind::Folder, Kind::Other, Kind::Link].into_iter().cycle();
        let entries: Vec<_> = names.zip(kinds).collect();
        crate::fuzz::check(500, crate::fuzz::text_of(PIECES, 5), |text| {
            let (Ok(glob), folder) = (Glob::parse(&text), folder(entries.iter().cloned())) else {
                return;
            };
            let leads_on = |(name, kind): &&(String, Kind)| {
                let cursor = glob.step(glob.start(), name.as_bytes());
                cursor.is_match() || (*kind != Kind::Other && !cursor.is_dead())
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
        let folder = folder((0..1000).map(|n| (format!("{n}_x_{n}.txt"), Kind::Other)));
        let index = Index::of(&folder.entries);
        let searched = |text: &str| {
            let glob = Glob::parse(text).unwrap();
            let outlines = glob.outlines(glob.start());
            outlines.iter().map(|it| index.near(&folder.entries, it).len()).sum::<usize>()
        };
        assert_eq!(["7_*.txt", "*_7.txt", "**/7_x_7.txt", "{7,8}_*"].map(searched), [1, 1, 1, 2]);
    }
}
