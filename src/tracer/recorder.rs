//! Resolves the paths that a command names as the kernel is about to, and records each symlink on the
//! way and what is at the end. The command is stopped meanwhile, so that is what it will find too.

use std::ffi::OsStr;
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use hashbrown::HashMap;
use rustix::fs::FileType;
use rustix::io::Errno;
use serde_bytes::ByteBuf;

use super::access::{Access, Found, Uses};
use crate::fingerprint::{FileState, MAX_OBSERVATIONS};
use crate::graph::below;

/// Linux gives up on a path after as many.
const MAX_LINKS: usize = 40;

const MAX_NAME: usize = 255;

/// pytest looks for these below every entry of a folder that it collects, to find virtual environments.
/// Its next call is a stat of the entry, which it makes only to learn whether that is a folder.
const PYTEST_PROBES: [&[u8]; 3] = [b"/bin", b"/pyvenv.cfg", b"/conda-meta/history"];

/// Whether a symlink that is the last name of a path is followed.
#[derive(Clone, Copy, PartialEq)]
pub enum Follow {
    Yes,
    No,
}

pub struct Recorder {
    /// The workspace's absolute path.
    root: Vec<u8>,
    records: HashMap<Vec<u8>, Record>,
    /// The folders that paths have led through, which are statted only once.
    folders: hashbrown::HashSet<Vec<u8>>,
    /// The process that `/proc/self` stands for.
    pub process: i32,
    /// By process: the file below which its last call tried one of [`PYTEST_PROBES`].
    probed_by_pytest: HashMap<i32, Vec<u8>>,
    /// Why the trace is incomplete.
    gap: Option<String>,
}

struct Record {
    found: Found,
    uses: Uses,
    names: Option<Vec<ByteBuf>>,
}

impl Recorder {
    pub fn new(root: &[u8]) -> Self {
        Self {
            root: root.to_vec(),
            records: HashMap::new(),
            folders: hashbrown::HashSet::new(),
            process: std::process::id() as i32,
            probed_by_pytest: HashMap::new(),
            gap: None,
        }
    }

    /// Makes the trace incomplete. The first reason is kept.
    pub fn note_gap(&mut self, reason: &str) {
        self.gap.get_or_insert_with(|| reason.to_owned());
    }

    pub fn is_in_workspace(&self, path: &[u8]) -> bool {
        below(path, &self.root).is_some()
    }

    pub fn was_written(&self, path: &[u8]) -> bool {
        self.records.get(path).is_some_and(|record| record.uses.written)
    }

    /// Records a use of `path`, which starts from the folder `base` if it is relative. `base` is
    /// absolute and has no symlinks. Returns the path as it was recorded.
    pub fn record(
        &mut self,
        base: &[u8],
        path: &[u8],
        follow: Follow,
        mut uses: Uses,
    ) -> Option<Vec<u8>> {
        let probed = self.probed_by_pytest.remove(&self.process).filter(|_| uses == Uses::LOOK);
        let is_relative = !path.starts_with(b"/");
        uses.from_workspace = is_relative
            && (self.is_in_workspace(base)
                || self.records.get(base).is_some_and(|it| it.uses.from_workspace));
        let mut resolved = if is_relative && base != b"/" { base.to_vec() } else { Vec::new() };
        // The names that are left begin at `next`. The root of the file system is the empty path.
        let mut pending = path.to_vec();
        let mut next = 0;
        let mut links = 0;
        while next < pending.len() {
            let end = memchr::memchr(b'/', &pending[next..]).map_or(pending.len(), |at| next + at);
            let name = &pending[next..end];
            let is_last = end == pending.len();
            next = end + 1;
            let parent = resolved.len();
            match name {
                b"" | b"." => continue,
                b".." => {
                    uses.from_workspace |= resolved == self.root;
                    // No later path shows whether this is still a folder, and no symlink.
                    if !resolved.is_empty() && !self.records.contains_key(&resolved) {
                        self.add(
                            &resolved,
                            Found::Folder,
                            Uses { from_workspace: uses.from_workspace, ..Uses::LOOK },
                        );
                    }
                    resolved.truncate(memchr::memrchr(b'/', &resolved).unwrap_or(0));
                    continue;
                }
                _ if name.len() > MAX_NAME => return None,
                b"self" | b"thread-self" if resolved == b"/proc" => {
                    resolved.extend(format!("/{}", self.process).bytes());
                }
                _ => resolved.extend([b"/", name].into_iter().flatten()),
            }
            if self.folders.contains(&resolved) {
                continue;
            }
            match self.look(&resolved)? {
                Found::Folder => self.pass_folder(&resolved),
                Found::Link(target) if !is_last || follow == Follow::Yes => {
                    let on_the_way = Uses { from_workspace: uses.from_workspace, ..Uses::LOOK };
                    self.add(&resolved, Found::Link(target.clone()), on_the_way);
                    links += 1;
                    if links > MAX_LINKS {
                        return None;
                    }
                    let is_absolute = target.starts_with(b"/");
                    uses.from_workspace &= !is_absolute;
                    resolved.truncate(if is_absolute { 0 } else { parent });
                    pending = [&target[..], &pending[end..]].concat();
                    next = 0;
                }
                found if is_last => {
                    uses.kind_only = probed.as_ref() == Some(&resolved);
                    self.add(&resolved, found, uses);
                    return Some(resolved);
                }
                // The call will fail. What it depends on is that the whole path is missing, and not
                // that its folder is, unless the rest climbs out of that again.
                found => {
                    let rest = pending[end..].split(|&byte| byte == b'/');
                    let rest: Vec<&[u8]> = rest.filter(|it| !matches!(*it, b"" | b".")).collect();
                    if found == Found::Missing && !rest.contains(&&b".."[..]) {
                        for name in &rest {
                            resolved.extend([b"/", *name].into_iter().flatten());
                        }
                    }
                    if !(found == Found::Missing && rest.is_empty()) {
                        uses = Uses { from_workspace: uses.from_workspace, ..Uses::LOOK };
                    }
                    uses.kind_only = found != Found::Missing;
                    if uses.kind_only && PYTEST_PROBES.contains(&&pending[end..]) {
                        self.probed_by_pytest.insert(self.process, resolved.clone());
                    }
                    self.add(&resolved, found, uses);
                    return None;
                }
            }
        }
        if resolved.is_empty() {
            resolved.push(b'/');
        }
        self.add(&resolved, Found::Folder, uses);
        Some(resolved)
    }

    /// Records that the command reads the names in a folder. `folder` has no symlinks.
    pub fn record_listing(&mut self, folder: &[u8]) {
        if is_in_proc(folder) || self.records.get(folder).is_some_and(|it| it.names.is_some()) {
            return;
        }
        if !self.records.contains_key(folder) {
            self.add(folder, Found::Folder, Uses::LOOK);
        }
        let entries = std::fs::read_dir(OsStr::from_bytes(folder)).into_iter().flatten().flatten();
        if let Some(record) = self.records.get_mut(folder) {
            record.names = Some(entries.map(|it| it.file_name().into_vec().into()).collect());
        }
    }

    /// Records a use of a path, and if that is a folder, its listing and a use of all that lies below it.
    pub fn record_tree(&mut self, base: &[u8], path: &[u8], follow: Follow, uses: Uses) {
        let mut pending = Vec::from_iter(self.record(base, path, follow, uses));
        while let Some(folder) = pending.pop() {
            let is_unlisted = |it: &Record| it.found == Found::Folder && it.names.is_none();
            if !self.records.get(&folder).is_some_and(is_unlisted) {
                continue;
            }
            self.record_listing(&folder);
            for name in self.records[&folder].names.clone().unwrap_or_default() {
                pending.extend(self.record(&folder, &name, follow, uses));
            }
        }
    }

    /// The error says why they are not all known.
    pub fn finish(self) -> Result<Vec<Access>, String> {
        let access = |(path, Record { found, uses, names })| Access { path, found, uses, names };
        self.gap.map_or_else(|| Ok(self.records.into_iter().map(access).collect()), Err)
    }

    /// What the command changes may be something else the next time, so it is statted each time.
    fn pass_folder(&mut self, folder: &[u8]) {
        let is_known = self.records.get(folder).map(|record| record.uses.written);
        if is_known == Some(false) {
            self.add(folder, Found::Folder, Uses::LOOK);
        }
        if is_known != Some(true) && !is_in_proc(folder) {
            self.folders.insert(folder.to_vec());
        }
    }

    fn look(&mut self, path: &[u8]) -> Option<Found> {
        let stat = match rustix::fs::lstat(path) {
            Ok(stat) => stat,
            Err(Errno::NAMETOOLONG) => {
                self.note_gap("it uses a path that is too long to be checked");
                return None;
            }
            Err(_) => return Some(Found::Missing),
        };
        Some(match FileType::from_raw_mode(stat.st_mode) {
            FileType::RegularFile => Found::File(FileState::unhashed(&stat)),
            FileType::Directory => Found::Folder,
            FileType::Symlink => {
                let target = rustix::fs::readlink(path, Vec::new()).ok()?.into_bytes();
                // A descriptor of a file without a name, which was recorded when it was opened.
                if is_in_proc(path) && target.ends_with(b" (deleted)") {
                    return None;
                }
                Found::Link(target)
            }
            _ => Found::Special,
        })
    }

    fn add(&mut self, path: &[u8], found: Found, mut uses: Uses) {
        if is_in_proc(path) {
            return;
        }
        uses.from_root = !uses.from_workspace;
        if found == Found::Missing && uses.needs_existing {
            (uses.written, uses.renamed) = (false, false);
        }
        if found == Found::Folder && uses.renamed {
            self.folders.retain(|folder| below(folder, path).is_none());
        } else if uses.written {
            self.folders.remove(path);
        }

        if let Some(record) = self.records.get_mut(path) {
            let is_own_doing = record.uses.written || record.uses.touched;
            record.uses.found_changed |= !is_own_doing && !is_same(&record.found, &found);
            record.uses.add(uses);
        } else if self.records.len() < MAX_OBSERVATIONS {
            self.records.insert(path.to_vec(), Record { found, uses, names: None });
        } else {
            self.note_gap(&format!("it uses more than {MAX_OBSERVATIONS} paths"));
        }
    }
}

fn is_in_proc(path: &[u8]) -> bool {
    below(path, b"/proc").is_some()
}

fn is_same(earlier: &Found, now: &Found) -> bool {
    match (earlier, now) {
        (Found::File(earlier), Found::File(now)) => now.is_untouched_since(earlier),
        _ => earlier == now,
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    /// What is recorded for a path in a small tree: each path, and a letter for what was found.
    fn recorded(path: &str, follow: Follow) -> Vec<String> {
        let folder = tempfile::tempdir().unwrap();
        let root = folder.path().canonicalize().unwrap();
        std::fs::create_dir_all(root.join("a/b")).unwrap();
        std::fs::write(root.join("a/file"), "").unwrap();
        for (link, target) in [("deep", "a/b"), ("chain", "deep/../file"), ("loop", "loop")] {
            symlink(target, root.join(link)).unwrap();
        }
        let root = root.as_os_str().as_bytes();
        let mut recorder = Recorder::new(root);
        recorder.record(root, path.as_bytes(), follow, Uses::READ);
        let accesses = recorder.finish().unwrap();
        let describe = |access: &Access| {
            let kind = format!("{:?}", access.found).remove(0);
            format!("{} {kind}", String::from_utf8_lossy(below(&access.path, root).unwrap()))
        };
        let mut described: Vec<String> = accesses.iter().map(describe).collect();
        described.sort();
        described
    }

    #[test]
    fn paths_resolve_as_in_the_kernel() {
        assert_eq!(recorded("./a//file", Follow::Yes), ["a/file F"]);
        assert_eq!(recorded("chain", Follow::Yes), ["a/b F", "a/file F", "chain L", "deep L"]);
        assert_eq!(recorded("chain", Follow::No), ["chain L"]);
        assert_eq!(recorded("deep/", Follow::No), ["a/b F", "deep L"]);
        assert_eq!(recorded("loop", Follow::Yes), ["loop L"]);
        assert_eq!(recorded("none/x/y", Follow::Yes), ["none/x/y M"]);
        assert_eq!(recorded("none/../a/file", Follow::Yes), ["none M"]);
        assert_eq!(recorded("a/file/x", Follow::Yes), ["a/file F"]);
    }
}
