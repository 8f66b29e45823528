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
    let is_among = |names: &[&str], name: &[u8]| names.iter().any(|it| it.as_bytes() == name);
    let mut previous: &[u8] = b"";
    let mut end = 0;
    for name in path.split(|&byte| byte == b'/') {
        end += name.len();
        if is_among(&NAMES, name)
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
    let in_home = places.home.as_ref().and_then(|home| below(path, home));
    let mut in_temporary = places.temporary.iter().filter_map(|folder| below(path, folder));
    let is_ignored = is_kernels(path)
        || is_in(path, &MACHINE_FILES)
        || places.caches.iter().any(|cache| cache != b"." && below(path, cache).is_some())
        || in_home.is_some_and(|rest| is_in(rest, &IN_HOME))
        || in_temporary.any(|rest| {
            rest.is_empty() || IN_TEMPORARY.iter().any(|start| rest.starts_with(start.as_bytes()))
        });
    is_ignored.then_some(path)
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
