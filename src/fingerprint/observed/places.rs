//! Where things lie on this machine: the workspace, the home folder, the folders of `PATH`. It turns a
//! path that a command used into one that means the same elsewhere, and back.

use std::ffi::OsStr;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use hashbrown::HashMap;
use parking_lot::Mutex;

use super::observation::Base;
use crate::digest::{Digest, Hasher};
use crate::fingerprint::stamp::Moment;
use crate::fingerprint::tools::which;
use crate::graph::{Graph, as_path, below};

/// Every path here is absolute and has no symlinks. A *local* path is how the rest of weaver spells
/// one: relative if it lies in the workspace, and else absolute.
pub struct Places {
    root: Vec<u8>,
    pub(super) home: Option<Vec<u8>>,
    pub(super) temporary: Vec<Vec<u8>>,
    /// The local paths of the folders that variables and options name as caches.
    pub(super) caches: Vec<Vec<u8>>,
    /// Those that only the edges of a manifest take for caches: ccache's, and the one for sockets and locks.
    pub(super) compiler_caches: Vec<Vec<u8>>,
    /// Where each of `external_dirs` leads, and its name in the workspace.
    external: Vec<(Vec<u8>, Vec<u8>)>,
    /// The local paths of the folders of the caller's `PATH`.
    program_folders: Vec<Vec<u8>>,
    programs: Mutex<HashMap<Vec<u8>, Located>>,
}

/// When a program was looked for, and the digest of where it was found.
type Located = (Moment, Option<Digest>);

impl Places {
    pub(in crate::fingerprint) fn new(graph: &Graph, root: &[u8], cache: &Path) -> Self {
        let real = |path: PathBuf| {
            let absolute = as_path(root).join(path);
            let lexical = || absolute.components().collect();
            absolute.canonicalize().unwrap_or_else(|_| lexical()).into_os_string().into_vec()
        };
        let variable = |name| std::env::var_os(name).filter(|it| !it.is_empty()).map(PathBuf::from);
        let temporary = variable("TMPDIR").into_iter().chain(["/tmp", "/var/tmp"].map(Into::into));
        let external = graph.external_dirs.iter().map(|&link| {
            (real(graph.paths.path(link).to_owned()), graph.paths.bytes(link).to_vec())
        });
        let mut places = Self {
            root: root.to_vec(),
            home: variable("HOME").map(real).filter(|home| home != b"/"),
            temporary: temporary.map(real).collect(),
            caches: Vec::new(),
            compiler_caches: Vec::new(),
            external: external.collect(),
            program_folders: Vec::new(),
            programs: Mutex::default(),
        };
        let local = |path| places.local(&real(path));
        let search = std::env::var_os("PATH").unwrap_or_default();
        let program_folders = std::env::split_paths(&search).map(local).collect();
        let named =
            ["CCACHE_DIR", "CCACHE_TEMPDIR", "XDG_RUNTIME_DIR"].into_iter().filter_map(variable);
        let compiler_caches = named.chain(["/run/user".into()]).map(local).collect();
        places.caches =
            variable("XDG_CACHE_HOME").into_iter().chain([cache.into()]).map(local).collect();
        places.compiler_caches = compiler_caches;
        places.program_folders = program_folders;
        places
    }

    pub fn local(&self, absolute: &[u8]) -> Vec<u8> {
        if let Some(inside) = below(absolute, &self.root) {
            return join(b".", inside);
        }
        let mut external = self.external.iter();
        let behind_link =
            external.find_map(|(real, link)| Some(join(link, below(absolute, real)?)));
        behind_link.unwrap_or_else(|| absolute.to_vec())
    }

    /// A local path as an observation has it.
    pub fn portable(&self, local: &[u8]) -> (Base, Vec<u8>) {
        match self.home.as_ref().and_then(|home| below(local, home)) {
            _ if !local.starts_with(b"/") => (Base::Workspace, local.to_vec()),
            Some(inside) => (Base::Home, join(b".", inside)),
            None => (Base::Root, local.to_vec()),
        }
    }

    /// The local path that an observation's path stands for here.
    pub(super) fn resolve(&self, base: Base, mut path: &[u8]) -> Vec<u8> {
        match base {
            Base::Home => self.local(&join(self.home.as_deref().unwrap_or(b"/"), path)),
            Base::Workspace if below(path, b"..").is_some() => {
                let mut folder = &self.root[..];
                while let Some(rest) = below(path, b"..") {
                    (folder, path) = (parent(folder), rest);
                }
                self.local(&join(folder, path))
            }
            Base::Workspace | Base::Root | Base::SearchPath => path.to_vec(),
        }
    }

    /// A path outside the workspace as it is reached from there, with `..`.
    pub fn relative(&self, absolute: &[u8]) -> Vec<u8> {
        let (climb, _, rest) = self.common_folder(absolute);
        join(vec![".."; climb].join("/").as_bytes(), rest)
    }

    /// How many levels above the workspace a folder holds the path too, that folder, and the rest.
    fn common_folder<'p>(&self, absolute: &'p [u8]) -> (usize, &[u8], &'p [u8]) {
        let mut folder = &self.root[..];
        let mut climb = 0;
        while below(absolute, folder).is_none() && folder != b"/" {
            (folder, climb) = (parent(folder), climb + 1);
        }
        (climb, folder, below(absolute, folder).unwrap_or(absolute))
    }

    /// Whether a folder lies above the workspace. Its name is then no more than where that is.
    pub fn is_above_workspace(&self, absolute: &[u8]) -> bool {
        below(&self.root, absolute).is_some_and(|rest| !rest.is_empty())
    }

    /// Whether a command may have come to an absolute path by going up from the workspace, as in the
    /// search for a `package.json`, and not through `PATH`, a dotfile of the home folder or a fixed name.
    pub fn may_be_relative(&self, absolute: &[u8], is_absent: bool) -> bool {
        let (_, common, rest) = self.common_folder(absolute);
        if common == b"/" {
            return is_absent && !rest.contains(&b'/');
        }
        let in_home = self.home.as_ref().and_then(|home| below(absolute, home));
        let is_installed = |folder: &Vec<u8>| {
            let prefix = parent(folder);
            let is_whole_prefix = !self.is_above_workspace(prefix) || prefix.starts_with(b"/usr");
            below(absolute, if is_whole_prefix { prefix } else { folder }).is_some()
        };
        !in_home.is_some_and(|path| path.starts_with(b"."))
            && !self.program_folders.iter().filter(|it| it.starts_with(b"/")).any(is_installed)
    }

    pub fn is_temporary(&self, absolute: &[u8]) -> bool {
        self.temporary.iter().any(|folder| below(absolute, folder).is_some())
    }

    /// The last name of a local path, if that lies in a folder of `PATH`.
    pub fn program_name<'p>(&self, local: &'p [u8]) -> Option<&'p [u8]> {
        let mut names = self.program_folders.iter().filter_map(|folder| below(local, folder));
        names.find(|name| !matches!(*name, b"" | b".") && !name.contains(&b'/'))
    }

    /// The digest of where `PATH` leads for a name, as of `since` or later. The program's own symlink
    /// is not followed: that of a virtual environment's `python` leads to the system's.
    pub fn locate_program(&self, name: &[u8], since: Moment) -> Option<Digest> {
        if let Some(&(seen_at, location)) = self.programs.lock().get(name)
            && seen_at.is_fresh_for(since)
        {
            return location;
        }
        let seen_at = Moment::now();
        let search = std::env::var_os("PATH").unwrap_or_default();
        let found = which(OsStr::from_bytes(name), &search, Path::new(""));
        let location = found.and_then(|it| it.parent()?.canonicalize().ok()).map(|folder| {
            let (base, path) = self.portable(&self.local(folder.as_os_str().as_bytes()));
            Hasher::of("program").field([base as u8]).field(path).finish()
        });
        self.programs.lock().insert(name.to_vec(), (seen_at, location));
        location
    }
}

/// The normalized path of `rest` in `folder`. An empty `rest`, or `.`, is the folder itself.
pub fn join(folder: &[u8], rest: &[u8]) -> Vec<u8> {
    match folder {
        _ if matches!(rest, b"" | b".") => folder.to_vec(),
        b"." => rest.to_vec(),
        b"/" => [b"/", rest].concat(),
        _ => [folder, b"/", rest].concat(),
    }
}

fn parent(absolute: &[u8]) -> &[u8] {
    match memchr::memrchr(b'/', absolute) {
        Some(0) | None => b"/",
        Some(slash) => &absolute[..slash],
    }
}
