//! Keeps the names in a large folder current with inotify, so that it need not be read again around
//! each of thousands of commands. The kernel queues an event within the call that changes a name, so
//! once the queue is empty, the names are as a new read would find them. On any doubt, such as an
//! overflow of the queue, a folder is no longer followed.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::CStr;
use std::io;
use std::mem::MaybeUninit;
use std::ops::Bound::{Included, Unbounded};
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::Path;

use hashbrown::{HashMap, HashSet};
use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};
use rustix::fs::{AtFlags, FileType, Mode, OFlags, Stat};
use rustix::io::Errno;

use super::folder_entry::{FileKind, FolderEntry, is_reserved, read_entries};
use super::stamp::Moment;
use crate::durable::{is_absent, is_local};
use crate::graph::{NameFilter, PathId, Paths};

/// `FS_CASEFOLD_FL`. An event in such a folder may spell a name in another case.
const IGNORES_CASE: u32 = 0x4000_0000;

/// Each takes a descriptor.
const MAX_FOLDERS: usize = 16;

#[derive(Default)]
pub(super) struct FollowedFolders {
    inotify: Option<OwnedFd>,
    folders: HashMap<PathId, Followed>,
    /// Those that cannot be followed.
    refused: HashSet<PathId>,
}

struct Followed {
    /// While it is open, no other folder gets its inode.
    opened: OwnedFd,
    watch: i32,
    /// The device and the inode.
    identity: (u64, u64),
    seen_at: Moment,
    names: SortedNames,
}

/// What a folder holds that fits some filters.
pub(super) struct Found {
    pub entries: Vec<FolderEntry>,
    pub is_folder_empty: bool,
    pub seen_at: Moment,
}

impl FollowedFolders {
    /// Reads a folder, and follows it from then on if that can be done.
    pub fn follow(&mut self, paths: &Paths, folder: PathId) {
        if self.folders.len() == MAX_FOLDERS
            || self.folders.contains_key(&folder)
            || self.refused.contains(&folder)
        {
            return;
        }
        match self.start(paths.path(folder)) {
            Ok(followed) => _ = self.folders.insert(folder, followed),
            Err(error) if is_absent(&error) => {}
            Err(error) => {
                tracing::debug!("`{}` is read again each time: {error}", paths.text(folder));
                self.refused.insert(folder);
            }
        }
    }

    fn start(&mut self, path: &Path) -> io::Result<Followed> {
        let opened = rustix::fs::open(path, OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?;
        let ignores_case =
            rustix::fs::ioctl_getflags(&opened).is_ok_and(|it| it.bits() & IGNORES_CASE != 0);
        if ignores_case || !is_local(&opened) {
            return Err(io::ErrorKind::Unsupported.into());
        }
        let inotify = match &mut self.inotify {
            Some(inotify) => inotify,
            none => none.insert(inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK)?),
        };
        // The watch and the names are of the folder that was opened, whatever its path leads to by now.
        let same = format!("/proc/self/fd/{}", opened.as_raw_fd());
        let events = WatchFlags::CREATE | WatchFlags::DELETE | WatchFlags::MOVE;
        let watch = inotify::add_watch(&*inotify, &same, events)?;
        let mut names = SortedNames::default();
        for FolderEntry { name, kind } in read_entries(same.as_ref())? {
            names.set(&name, Some(kind));
        }
        let Stat { st_dev, st_ino, .. } = rustix::fs::fstat(&opened)?;
        Ok(Followed { opened, watch, identity: (st_dev, st_ino), seen_at: Moment::START, names })
    }

    /// As of `since` or later. `None` if the folder is not followed.
    pub fn find(
        &mut self,
        paths: &Paths,
        folder: PathId,
        filters: &[NameFilter],
        since: Moment,
    ) -> Option<Found> {
        if !self.folders.get(&folder)?.seen_at.is_fresh_for(since) {
            let seen_at = Moment::now();
            if self.take_events().is_err() {
                self.folders.clear();
                self.inotify = None;
            }
            let followed = self.folders.get_mut(&folder)?;
            followed.seen_at = seen_at;
            let now = rustix::fs::stat(paths.path(folder)).map(|it| (it.st_dev, it.st_ino));
            if now != Ok(followed.identity) {
                self.folders.remove(&folder);
            }
        }
        let Followed { names, seen_at, .. } = self.folders.get(&folder)?;
        let entries = names.fitting(filters);
        Some(Found { entries, is_folder_empty: names.by_start.is_empty(), seen_at: *seen_at })
    }

    /// An event only says which name to look at, so it does not matter how a rename is reported.
    fn take_events(&mut self) -> Result<(), Errno> {
        let Some(inotify) = &self.inotify else { return Ok(()) };
        let mut buffer = [MaybeUninit::uninit(); 4096];
        let mut events = inotify::Reader::new(inotify, &mut buffer);
        loop {
            let event = match events.next() {
                Err(Errno::AGAIN) => return Ok(()),
                Ok(event) if event.events().contains(ReadFlags::QUEUE_OVERFLOW) => {
                    return Err(Errno::OVERFLOW);
                }
                event => event?,
            };
            let Some(name) = event.file_name().filter(|it| !is_reserved(it.to_bytes())) else {
                continue;
            };
            // Two paths may lead to one folder.
            for followed in self.folders.values_mut().filter(|it| it.watch == event.wd()) {
                followed.names.set(name.to_bytes(), kind_of(&followed.opened, name)?);
            }
        }
    }
}

/// `None` if the name is gone.
fn kind_of(folder: &OwnedFd, name: &CStr) -> Result<Option<FileKind>, Errno> {
    let stat = match rustix::fs::statat(folder, name, AtFlags::SYMLINK_NOFOLLOW) {
        Err(Errno::NOENT) => return Ok(None),
        stat => stat?,
    };
    Ok(Some(match FileType::from_raw_mode(stat.st_mode) {
        FileType::Directory => FileKind::Folder,
        FileType::Symlink => FileKind::Link,
        _ => FileKind::Other,
    }))
}

#[derive(Default)]
struct SortedNames {
    by_start: BTreeMap<Vec<u8>, FileKind>,
    /// Each name backwards.
    by_end: BTreeMap<Vec<u8>, FileKind>,
    may_be_folders: BTreeSet<Vec<u8>>,
}

impl SortedNames {
    /// `None` if the name is gone.
    fn set(&mut self, name: &[u8], kind: Option<FileKind>) {
        self.may_be_folders.remove(name);
        let Some(kind) = kind else {
            self.by_start.remove(name);
            self.by_end.remove(&backwards(name));
            return;
        };
        self.by_start.insert(name.to_vec(), kind);
        self.by_end.insert(backwards(name), kind);
        if kind != FileKind::Other {
            self.may_be_folders.insert(name.to_vec());
        }
    }

    fn fitting(&self, filters: &[NameFilter]) -> Vec<FolderEntry> {
        let mut found = BTreeSet::new();
        for filter in filters {
            let NameFilter::Name { start, end } = *filter else {
                found.extend(self.may_be_folders.iter().cloned());
                continue;
            };
            let end_backwards = backwards(end);
            let starting = || with_prefix(&self.by_start, start);
            let ending = || with_prefix(&self.by_end, &end_backwards);
            // Only the shorter of the two is gone through to its end.
            let shorter = starting().zip(ending()).count();
            if starting().nth(shorter).is_none() {
                found.extend(starting().filter(|name| name.ends_with(end)).map(<[u8]>::to_vec));
            } else {
                found.extend(ending().map(backwards).filter(|name| name.starts_with(start)));
            }
        }
        let entry = |name: Vec<u8>| FolderEntry { kind: self.by_start[&name], name: name.into() };
        found.into_iter().map(entry).collect()
    }
}

fn with_prefix<'a>(
    names: &'a BTreeMap<Vec<u8>, FileKind>,
    prefix: &'a [u8],
) -> impl Iterator<Item = &'a [u8]> {
    let from_prefix = names.range::<[u8], _>((Included(prefix), Unbounded));
    from_prefix.map(|(name, _)| &name[..]).take_while(move |name| name.starts_with(prefix))
}

fn backwards(name: &[u8]) -> Vec<u8> {
    name.iter().rev().copied().collect()
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::os::unix::ffi::OsStrExt;

    use rustix::fs::{CWD, RenameFlags, renameat_with};

    use super::*;

    fn sorted(entries: Vec<FolderEntry>) -> Vec<(Box<[u8]>, FileKind)> {
        let mut pairs = Vec::from_iter(entries.into_iter().map(|it| (it.name, it.kind)));
        pairs.sort_by(|a, b| a.0.cmp(&b.0));
        pairs
    }

    #[test]
    fn after_any_changes_the_names_are_those_of_a_new_read() {
        let root = tempfile::tempdir().unwrap();
        let dir = root.path().join("out");
        let paths = Paths::with_capacity(0);
        let id = paths.intern(dir.as_os_str().as_bytes());
        let mut random = fastrand::Rng::with_seed(1);
        let mut followed = FollowedFolders::default();
        let mut answers = 0;
        for step in 0..1000 {
            fs::create_dir_all(&dir).unwrap();
            followed.follow(&paths, id);
            for _ in 0..random.usize(1..4) {
                let mut name = || String::from_iter([0; 2].map(|_| random.char('a'..='c')));
                let (a, b) = (dir.join(name()), dir.join(name()));
                let _ = match random.u8(..140) {
                    0 => fs::remove_dir_all(&dir).and_then(|()| fs::create_dir(&dir)),
                    1 => fs::rename(&dir, root.path().join(step.to_string())),
                    2..20 => fs::write(a, ""),
                    20..40 => fs::create_dir(a),
                    40..60 => std::os::unix::fs::symlink("nowhere/at/all", a),
                    60..80 => fs::rename(a, b),
                    80..100 => {
                        renameat_with(CWD, a, CWD, b, RenameFlags::EXCHANGE).map_err(Into::into)
                    }
                    _ => fs::remove_file(&a).or_else(|_| fs::remove_dir(a)),
                };
            }
            let mut piece = || *random.choice(&[&b""[..], b"a", b"b", b"ab"]).unwrap();
            let filters =
                [NameFilter::Name { start: piece(), end: piece() }, NameFilter::AnyFolder];
            let filters = &filters[..random.usize(1..=2)];
            let Some(found) = followed.find(&paths, id, filters, Moment::now()) else { continue };
            let mut read = read_entries(&dir).unwrap();
            assert_eq!(found.is_folder_empty, read.is_empty());
            read.retain(|entry| filters.iter().any(|filter| entry.fits(filter)));
            assert_eq!(sorted(found.entries), sorted(read), "step {step}");
            answers += 1;
        }
        assert!(answers > 900, "it was followed for {answers} steps");
    }

    #[test]
    fn a_folder_whose_events_were_lost_is_no_longer_followed() {
        let dir = tempfile::tempdir().unwrap();
        let paths = Paths::with_capacity(0);
        let id = paths.intern(dir.path().as_os_str().as_bytes());
        let mut followed = FollowedFolders::default();
        followed.follow(&paths, id);
        let (a, b) = (dir.path().join("a"), dir.path().join("b"));
        fs::write(&a, "").unwrap();
        assert!(followed.find(&paths, id, &[], Moment::now()).is_some());
        let limit = fs::read_to_string("/proc/sys/fs/inotify/max_queued_events").unwrap();
        for _ in 0..=limit.trim().parse::<usize>().unwrap() / 4 {
            fs::rename(&a, &b).and_then(|()| fs::rename(&b, &a)).unwrap();
        }
        assert!(followed.find(&paths, id, &[], Moment::now()).is_none());
    }
}
