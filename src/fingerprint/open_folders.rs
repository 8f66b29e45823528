//! Stats many paths relative to their open folders, which spares the kernel the walk to each folder.

use std::os::fd::OwnedFd;

use rustix::fs::{AtFlags, Mode, OFlags, Stat};

/// How many of the latest folders are remembered, and at which use one is opened.
const FOLDERS: usize = 4;
const WORTH_OPENING: usize = 4;

#[derive(Default)]
pub(super) struct OpenFolders {
    latest: [Folder; FOLDERS],
    next_to_replace: usize,
}

#[derive(Default)]
struct Folder {
    path: Vec<u8>,
    uses: usize,
    opened: Option<OwnedFd>,
}

impl OpenFolders {
    pub fn lstat(&mut self, path: &[u8]) -> rustix::io::Result<Stat> {
        if let Some(slash) = memchr::memrchr(b'/', path)
            && let Some(folder) = self.open(&path[..=slash])
        {
            return rustix::fs::statat(folder, &path[slash + 1..], AtFlags::SYMLINK_NOFOLLOW);
        }
        rustix::fs::lstat(path)
    }

    fn open(&mut self, path: &[u8]) -> Option<&OwnedFd> {
        let Some(known) = self.latest.iter().position(|folder| folder.path == path) else {
            self.latest[self.next_to_replace] = Folder { path: path.into(), uses: 1, opened: None };
            self.next_to_replace = (self.next_to_replace + 1) % FOLDERS;
            return None;
        };
        let folder = &mut self.latest[known];
        folder.uses += 1;
        if folder.uses == WORTH_OPENING {
            folder.opened =
                rustix::fs::open(path, OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty()).ok();
        }
        folder.opened.as_ref()
    }
}
