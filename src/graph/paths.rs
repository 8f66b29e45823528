//! Interned paths. Each is normalized (no `./`, no doubled or trailing slash), has one id, and
//! knows its parent. The table only grows, and any thread may add to it.

use std::borrow::Cow;
use std::ffi::OsStr;
use std::hash::BuildHasher;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use hashbrown::{DefaultHashBuilder, HashTable};
use parking_lot::Mutex;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PathId(u32);

impl PathId {
    /// The workspace itself, spelled `.`.
    pub const ROOT: Self = Self(0);

    pub fn index(self) -> usize {
        self.0 as usize
    }
}

pub struct Paths {
    entries: boxcar::Vec<Interned>,
    lookup: Mutex<Lookup>,
    hasher: DefaultHashBuilder,
}

type Lookup = HashTable<(ShortHash, PathId)>;

/// Kept in the table, so that it can grow, and tell most paths apart, without reading them.
#[derive(Clone, Copy, PartialEq)]
struct ShortHash(u32);

impl ShortHash {
    /// The table takes its index from the low bits, and its tag from the high ones.
    fn widened(self) -> u64 {
        u64::from(self.0) << 32 | u64::from(self.0)
    }
}

struct Interned {
    bytes: Box<[u8]>,
    parent: Option<PathId>,
}

impl Paths {
    pub fn with_capacity(capacity: usize) -> Self {
        let paths = Self {
            entries: boxcar::Vec::new(),
            lookup: Mutex::new(HashTable::with_capacity(capacity)),
            hasher: DefaultHashBuilder::default(),
        };
        paths.intern(".");
        paths
    }

    /// Interns the folders above it too. `path` must be normalized already; see [`normalize`].
    pub fn intern(&self, path: impl AsRef<[u8]>) -> PathId {
        self.intern_bytes(path.as_ref())
    }

    fn intern_bytes(&self, path: &[u8]) -> PathId {
        let hash = self.hash(path);
        let mut lookup = self.lookup.lock();
        if let Some(known) = self.find(&lookup, hash, path) {
            return known;
        }
        let folder = parent(path).map(|folder| self.intern_folder(&mut lookup, folder));
        self.add(&mut lookup, hash, path, folder)
    }

    fn intern_folder(&self, lookup: &mut Lookup, folder: &[u8]) -> PathId {
        let mut missing = Vec::new();
        let mut known = None;
        for ancestor in std::iter::successors(Some(folder), |path| parent(path)) {
            let hash = self.hash(ancestor);
            known = self.find(lookup, hash, ancestor);
            if known.is_some() {
                break;
            }
            missing.push((hash, ancestor));
        }
        while let Some((hash, path)) = missing.pop() {
            known = Some(self.add(lookup, hash, path, known));
        }
        known.unwrap_or(PathId::ROOT)
    }

    /// Quicker for paths that come in the order in which they were first interned.
    pub fn intern_after(&self, previous: PathId, path: &[u8]) -> PathId {
        let is_it = |&id: &u32| self.entries.get(id as usize).is_some_and(|it| *it.bytes == *path);
        // To read past the last entry would map a page that the next one must then fault in again.
        let end = (previous.0 + 4).min(self.entries.count() as u32);
        (previous.0 + 1..end).find(is_it).map_or_else(|| self.intern(path), PathId)
    }

    /// For a path that is known not to be there yet, in a folder that is.
    pub fn add_new(&self, path: &[u8], parent: Option<PathId>) -> PathId {
        self.add(&mut self.lookup.lock(), self.hash(path), path, parent)
    }

    fn add(
        &self,
        lookup: &mut Lookup,
        hash: ShortHash,
        path: &[u8],
        parent: Option<PathId>,
    ) -> PathId {
        let id = PathId(self.entries.push(Interned { bytes: path.into(), parent }) as u32);
        lookup.insert_unique(hash.widened(), (hash, id), |(hash, _)| hash.widened());
        id
    }

    fn hash(&self, path: &[u8]) -> ShortHash {
        ShortHash(self.hasher.hash_one(path) as u32)
    }

    fn find(&self, lookup: &Lookup, hash: ShortHash, path: &[u8]) -> Option<PathId> {
        let is_path = |&(other, id): &(ShortHash, PathId)| other == hash && self.bytes(id) == path;
        lookup.find(hash.widened(), is_path).map(|&(_, id)| id)
    }

    pub fn child(&self, folder: PathId, name: &[u8]) -> PathId {
        match self.bytes(folder) {
            b"." => self.intern(name),
            b"/" => self.intern([b"/", name].concat()),
            folder => self.intern([folder, b"/", name].concat()),
        }
    }

    pub fn bytes(&self, id: PathId) -> &[u8] {
        &self.entries[id.index()].bytes
    }

    pub fn path(&self, id: PathId) -> &Path {
        as_path(self.bytes(id))
    }

    pub fn text(&self, id: PathId) -> Cow<'_, str> {
        let bytes = self.bytes(id);
        // The plain check is several times as fast as the lossy one.
        str::from_utf8(bytes).map_or_else(|_| String::from_utf8_lossy(bytes), Cow::from)
    }

    pub fn parent(&self, id: PathId) -> Option<PathId> {
        self.entries[id.index()].parent
    }

    /// The path itself, then the folders above it.
    pub fn ancestors(&self, id: PathId) -> impl Iterator<Item = PathId> {
        std::iter::successors(Some(id), |&id| self.parent(id))
    }

    /// Every id so far, in order.
    pub fn ids(&self) -> impl ExactSizeIterator<Item = PathId> + use<> {
        // Under the lock no entry is half added.
        let _lookup = self.lookup.lock();
        (0..self.entries.count() as u32).map(PathId)
    }
}

fn parent(path: &[u8]) -> Option<&[u8]> {
    if matches!(path, b"." | b"/" | b"..") || path.ends_with(b"/..") {
        return None;
    }
    Some(match memchr::memrchr(b'/', path) {
        None => b".",
        Some(0) => b"/",
        Some(slash) => &path[..slash],
    })
}

/// The canonical spelling of a path. `..` is resolved by its text, without reading the disk.
pub fn normalize(path: &str) -> Cow<'_, str> {
    if is_normal(path.as_bytes()) {
        return Cow::Borrowed(path);
    }
    let absolute = path.starts_with('/');
    let mut names: Vec<&str> = Vec::new();
    for name in path.split('/') {
        match (name, names.last()) {
            ("" | ".", _) => {}
            ("..", Some(&last)) if last != ".." && last != "**" => drop(names.pop()),
            ("..", None) if absolute => {}
            _ => names.push(name),
        }
    }
    Cow::Owned(match (absolute, names.is_empty()) {
        (true, _) => format!("/{}", names.join("/")),
        (false, true) => ".".into(),
        (false, false) => names.join("/"),
    })
}

/// Whether it is relative, and has no name that is empty, `.` or `..`.
fn is_normal(path: &[u8]) -> bool {
    // Most have no name that is empty or begins with a dot, which is seen without a branch for each byte.
    let is_odd_start = |byte: u8| (byte == b'/') | (byte == b'.');
    let pairs = path.iter().zip(path.get(1..).unwrap_or_default());
    let may_be_odd = pairs.fold(false, |any, (&a, &b)| any | (a == b'/') & is_odd_start(b))
        || path.first().is_none_or(|&first| is_odd_start(first))
        || path.ends_with(b"/");
    !may_be_odd || path.split(|&b| b == b'/').all(|name| !matches!(name, b"" | b"." | b".."))
}

/// The canonical spelling of a path that starts from a folder, unless it is absolute.
pub fn path_in(folder: &str, path: &str) -> String {
    if path.starts_with('/') {
        return normalize(path).into_owned();
    }
    normalize(&format!("{folder}/{path}")).into_owned()
}

/// The way from a folder of the workspace to a path. Both are normalized.
pub fn path_from(folder: &str, path: &str) -> String {
    if folder == "." || path.starts_with('/') {
        return path.to_owned();
    }
    let shared = folder.split('/').zip(path.split('/')).take_while(|(a, b)| a == b).count();
    let names = folder.split('/').skip(shared).map(|_| "..").chain(path.split('/').skip(shared));
    normalize(&names.collect::<Vec<_>>().join("/")).into_owned()
}

/// Whether a normalized path is absolute, or climbs out of the workspace.
pub fn is_outside(path: &[u8]) -> bool {
    path.starts_with(b"/") || path == b".." || path.starts_with(b"../")
}

/// What follows `folder/` in `path`; empty if the two are the same.
pub fn below<'a>(path: &'a [u8], folder: &[u8]) -> Option<&'a [u8]> {
    if path == folder {
        return Some(b"");
    }
    match folder {
        b"." => (!is_outside(path)).then_some(path),
        b"/" => path.strip_prefix(b"/"),
        _ => path.strip_prefix(folder)?.strip_prefix(b"/"),
    }
}

/// The path as seen from `root`, which is absolute, if it lies in that.
pub fn path_inside(root: &str, path: &str) -> Option<String> {
    let absolute = path_in(root, path);
    let inside = below(absolute.as_bytes(), root.as_bytes())?;
    Some(normalize(&String::from_utf8_lossy(inside)).into_owned())
}

pub fn as_path(bytes: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(bytes))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_of_one_path_agree() {
        for spelling in ["a/b", "./a//b/", "a/./b", "a/c/../b"] {
            assert_eq!(normalize(spelling), "a/b");
        }
        assert_eq!(normalize("a/.."), ".");
        assert_eq!(normalize("a/../../b"), "../b");
        assert_eq!(normalize("/../a/"), "/a");
    }

    #[test]
    fn a_path_knows_the_folders_above_it() {
        let paths = Paths::with_capacity(0);
        let above =
            |path| paths.ancestors(paths.intern(path)).map(|id| paths.text(id)).collect::<Vec<_>>();
        assert_eq!(above("a/b/c"), ["a/b/c", "a/b", "a", "."]);
        assert_eq!(above("../x"), ["../x", ".."]);
        assert_eq!(above("/usr/x"), ["/usr/x", "/usr", "/"]);
    }
}
