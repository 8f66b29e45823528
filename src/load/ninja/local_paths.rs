//! From a manifest's spelling of a path to the graph's: relative in the build folder, and else
//! absolute. CMake names a generated file both ways, and a trace must find either to be the same.

use std::borrow::Cow;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use hashbrown::HashSet;

use super::path::canonical;
use crate::graph::{PathId, Paths, below, is_outside};

pub struct LocalPaths<'a> {
    paths: &'a Paths,
    /// The build folder's real path, and then any others that have been found to lead there.
    roots: Vec<Vec<u8>>,
    /// The absolute folders that have been found to lead elsewhere.
    elsewhere: HashSet<Vec<u8>>,
}

impl<'a> LocalPaths<'a> {
    pub fn new(paths: &'a Paths, root: &[u8]) -> Self {
        Self { paths, roots: vec![root.to_vec()], elsewhere: HashSet::new() }
    }

    /// `path` is canonical.
    pub fn spelled<'p>(&self, path: &'p [u8]) -> Cow<'p, [u8]> {
        if !is_outside(path) {
            return path.into();
        }
        let absolute = match path.starts_with(b"/") {
            true => Cow::Borrowed(path),
            false => canonical([&self.roots[0][..], b"/", path].concat().into()),
        };
        match self.roots.iter().find_map(|root| below(&absolute, root)) {
            Some([]) => Cow::Borrowed(b"."),
            Some(inside) => inside.to_vec().into(),
            None => absolute,
        }
    }

    pub fn of(&self, path: &[u8]) -> PathId {
        self.paths.intern(self.spelled(path))
    }

    /// The same, but it asks the disk whether the path reaches the build folder through a symlink.
    pub fn of_output(&mut self, path: &[u8]) -> PathId {
        if path.starts_with(b"/") && self.spelled(path).starts_with(b"/") {
            for folder in memchr::memrchr_iter(b'/', path).map(|end| &path[..end]) {
                if !self.elsewhere.insert(folder.to_vec()) {
                    break;
                }
                let real = std::fs::canonicalize(OsStr::from_bytes(folder));
                if real.is_ok_and(|real| real.as_os_str().as_bytes() == self.roots[0]) {
                    self.roots.push(folder.to_vec());
                    break;
                }
            }
        }
        self.of(path)
    }
}
