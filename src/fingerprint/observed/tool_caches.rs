//! What is never observed: the kernel's folders, what only names this machine, and the caches that
//! tools keep for themselves. A cache changes with every use, and no output depends on it.
//! `docs/observing.md` lists the same.

use super::places::Places;
use crate::graph::{BYTECODE_FOLDER, STATE_DIR, below};

const KERNEL_FOLDERS: [&str; 3] = ["/proc", "/sys", "/dev"];

const MACHINE_FILES: [&str; 4] =
    ["/etc/hostname", "/etc/hosts", "/etc/machine-id", "/etc/resolv.conf"];

/// In any folder.
const NAMES: [&str; 7] = [
    STATE_DIR,
    BYTECODE_FOLDER,
    ".pytest_cache",
    ".mypy_cache",
    ".ruff_cache",
    ".vite-temp",
    ".rustc_info.json",
];

const IN_NODE_MODULES: [&str; 2] = [".cache", ".vite"];

/// In cargo's home, wherever that is.
const IN_CARGO_HOME: [&str; 4] =
    [".global-cache", ".global-cache-journal", ".package-cache", ".package-cache-mutate"];

const IN_HOME: [&str; 4] = [".cache", ".npm", ".ccache", ".config/go/telemetry"];

/// The beginnings of names in a folder for temporary files.
const IN_TEMPORARY: [&str; 5] =
    ["pytest-of-", "node-compile-cache", "v8-compile-cache", "jest_", "hsperfdata_"];

/// The ignored folder or file that a local path is, or lies in.
pub fn ignored_part<'p>(places: &Places, path: &'p [u8]) -> Option<&'p [u8]> {
    ignored_part_for_edges(places, path).or_else(|| cache_folder(places, path).map(|_| path))
}

/// The folder for caches that a local path is, or lies in.
fn cache_folder<'p>(places: &Places, path: &'p [u8]) -> Option<&'p [u8]> {
    let named =
        places.caches.iter().filter(|cache| *cache != b".").find_map(|cache| below(path, cache));
    let in_home = || {
        let rest = below(path, places.home.as_ref()?)?;
        IN_HOME.iter().find_map(|folder| below(rest, folder.as_bytes()))
    };
    let rest = named.or_else(in_home)?;
    Some(&path[..path.len() - rest.len() - usize::from(!rest.is_empty())])
}

/// The folder of one tool's cache that a local path is, or lies in. Sources are downloaded to such
/// folders too, so for an edge of a manifest it is a cache only if the command writes there.
pub fn tools_folder<'p>(places: &Places, path: &'p [u8]) -> Option<&'p [u8]> {
    if let Some(cache) =
        places.compiler_caches.iter().find(|it| *it != b"." && below(path, it).is_some())
    {
        return Some(&path[..cache.len()]);
    }
    let folder = cache_folder(places, path)?;
    if [&b"/.npm"[..], b"/.ccache"].iter().any(|name| folder.ends_with(name)) {
        return Some(folder);
    }
    let end = memchr::memchr_iter(b'/', &path[folder.len()..]).nth(1);
    Some(end.map_or(path, |end| &path[..folder.len() + end]))
}

/// What comes and goes in a build folder: Ninja's own files, depfiles and response files.
pub fn is_transient_in_build(name: &[u8]) -> bool {
    name.starts_with(b".ninja_") || name.ends_with(b".d") || name.ends_with(b".rsp")
}

/// Like [`ignored_part`], but for the folders that [`tools_folder`] finds.
pub fn ignored_part_for_edges<'p>(places: &Places, path: &'p [u8]) -> Option<&'p [u8]> {
    let is_among = |names: &[&str], name: &[u8]| names.iter().any(|it| it.as_bytes() == name);
    let mut previous: &[u8] = b"";
    let mut end = 0;
    for name in path.split(|&byte| byte == b'/') {
        end += name.len();
        if is_among(&NAMES, name)
            || is_of_open_editor(name)
            || is_among(&IN_CARGO_HOME, name)
            || (previous == b"node_modules" && is_among(&IN_NODE_MODULES, name))
        {
            return Some(&path[..end]);
        }
        (previous, end) = (name, end + 1);
    }
    let is_in = |path: &[u8], folders: &[&str]| {
        folders.iter().any(|folder| below(path, folder.as_bytes()).is_some())
    };
    let mut in_temporary = places.temporary.iter().filter_map(|folder| below(path, folder));
    let is_ignored = is_kernels(path)
        || is_in(path, &MACHINE_FILES)
        || in_temporary.any(|rest| {
            rest.is_empty() || IN_TEMPORARY.iter().any(|start| rest.starts_with(start.as_bytes()))
        });
    is_ignored.then_some(path)
}

/// Vim's swap file or Emacs's lock, which come and go with no save.
pub fn is_of_open_editor(name: &[u8]) -> bool {
    matches!(name, [b'.', .., b'.', b's', b'w', b'a'..=b'p'] | [b'.', b'#', ..])
}

/// Reading such a file may never end.
pub fn is_kernels(path: &[u8]) -> bool {
    KERNEL_FOLDERS.iter().any(|folder| below(path, folder.as_bytes()).is_some())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_manual_names_all_that_is_ignored() {
        let manual = include_str!("../../../docs/observing.md");
        let lists: [&[&str]; 7] = [
            &KERNEL_FOLDERS,
            &MACHINE_FILES,
            &NAMES,
            &IN_NODE_MODULES,
            &IN_CARGO_HOME,
            &IN_HOME,
            &IN_TEMPORARY,
        ];
        for name in lists.concat() {
            assert!(manual.contains(&format!("`{name}`")), "{name}");
        }
    }
}
