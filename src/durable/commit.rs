//! Group commit: many records made durable with one sync for each folder. Barriers order the
//! group, so that nothing after a barrier has its name before all that precedes it is durable.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use fs_err::os::unix::fs::OpenOptionsExt;

use super::appender::Appender;
use super::disk;
use super::redo::{NewFile, RedoLog};
use super::staged::Staged;

/// The most files that wait for their sync with an open descriptor.
const MAX_OPEN_FILES: usize = 50;

/// From this many files on, syncing their whole file system may be cheaper than syncing each.
const MIN_FILES_FOR_SYNCFS: usize = 12;

/// The largest file that is worth writing twice, to spare its sync.
const MAX_LOGGED: usize = 32 << 10;

#[derive(Default)]
pub struct Commit<'a> {
    steps: Vec<Step<'a>>,
    /// Every file before this step has been synced.
    synced: usize,
}

enum Step<'a> {
    /// With a copy of the content if a redo log may take it.
    Place {
        staged: Staged,
        target: PathBuf,
        copy: Option<Vec<u8>>,
    },
    Link {
        existing: PathBuf,
        target: PathBuf,
        content: Vec<u8>,
    },
    Remove(PathBuf),
    SyncFolder(PathBuf),
    SyncLog(&'a Appender),
    Barrier,
}

impl<'a> Commit<'a> {
    /// Stages `bytes` now, and renames them to `target` with the group.
    pub fn put(&mut self, target: &Path, bytes: &[u8]) -> io::Result<()> {
        self.put_with_mode(target, bytes, 0o666)
    }

    pub fn put_with_mode(&mut self, target: &Path, bytes: &[u8], mode: u32) -> io::Result<()> {
        let mut staged = Staged::with_mode(disk::folder_of(target), mode)?;
        staged.write(bytes)?;
        // The log is not private.
        let copy = (bytes.len() <= MAX_LOGGED && mode == 0o666).then(|| bytes.to_vec());
        self.add_file(Step::Place { staged, target: target.to_owned(), copy })
    }

    /// Renames a staged file to `target` with the group.
    pub fn place(&mut self, staged: Staged, target: PathBuf) -> io::Result<()> {
        self.add_file(Step::Place { staged, target, copy: None })
    }

    fn add_file(&mut self, step: Step<'a>) -> io::Result<()> {
        self.steps.push(step);
        if self.steps.len() - self.synced >= MAX_OPEN_FILES {
            self.sync_files()?;
        }
        Ok(())
    }

    /// Gives a record that is already durable a second name, which costs no sync of its own.
    /// Where that cannot be done, `content` is written instead.
    pub fn link(&mut self, existing: PathBuf, target: PathBuf, content: Vec<u8>) {
        self.steps.push(Step::Link { existing, target, content });
    }

    pub fn remove(&mut self, path: PathBuf) {
        self.steps.push(Step::Remove(path));
    }

    /// Creates a folder now, and makes it durable with the group.
    pub fn make_dir(&mut self, path: &Path) -> io::Result<()> {
        disk::make_dir(path)?;
        self.sync_folder(disk::folder_of(path));
        Ok(())
    }

    pub fn sync_folder(&mut self, folder: &Path) {
        self.steps.push(Step::SyncFolder(folder.to_owned()));
    }

    pub fn sync_log(&mut self, log: &'a Appender) {
        self.steps.push(Step::SyncLog(log));
    }

    /// Every step so far is durable before any later step is taken.
    pub fn barrier(&mut self) {
        self.steps.push(Step::Barrier);
    }

    /// Syncs the staged files, then takes the steps in order. Each folder that they changed is
    /// synced at the next barrier, or at the end.
    pub fn finish(mut self) -> io::Result<()> {
        if self.steps.is_empty() {
            return Ok(());
        }
        self.sync_files()?;
        self.barrier();
        let mut folders = BTreeSet::<OsString>::new();
        for step in &mut self.steps {
            let folder = match step {
                Step::Place { staged, target, .. } => {
                    staged.move_to(target)?;
                    disk::folder_of(target)
                }
                Step::Link { existing, target, content } => {
                    if disk::link(existing, target).is_err() {
                        write(target, content)?;
                    }
                    disk::folder_of(target)
                }
                Step::Remove(path) => {
                    disk::remove(path)?;
                    disk::folder_of(path)
                }
                Step::SyncFolder(folder) => folder,
                Step::SyncLog(log) => {
                    log.sync()?;
                    continue;
                }
                Step::Barrier => {
                    for folder in std::mem::take(&mut folders) {
                        disk::sync_path(folder.as_ref())?;
                    }
                    continue;
                }
            };
            if !folders.contains(folder.as_os_str()) {
                folders.insert(folder.into());
            }
        }
        Ok(())
    }

    /// Makes the whole group durable at once, by the log, if it has only small files and the lines of one
    /// ledger. The files then get their names in order.
    pub fn finish_through(self, log: &mut RedoLog) -> io::Result<()> {
        let mut files = Vec::new();
        let mut folders = Vec::new();
        let mut ledgers = Vec::new();
        for step in &self.steps {
            match step {
                Step::Place { target, copy: Some(bytes), .. } => {
                    files.push(NewFile { target, bytes });
                }
                Step::SyncFolder(folder) => folders.push(folder),
                Step::SyncLog(ledger) => ledgers.push(*ledger),
                Step::Barrier => {}
                Step::Place { .. } | Step::Link { .. } | Step::Remove(_) => return self.finish(),
            }
        }
        let ([ledger], true) = (&ledgers[..], files.iter().all(|file| log.takes(file))) else {
            return self.finish();
        };
        folders.into_iter().try_for_each(|folder| disk::sync_path(folder))?;
        log.log(&files, ledger)?;
        self.rename_files()
    }

    /// For a group that a power cut may undo without harm. Each of its files is then whole or absent.
    pub fn finish_without_folders(mut self) -> io::Result<()> {
        self.sync_files()?;
        self.rename_files()
    }

    fn rename_files(self) -> io::Result<()> {
        for step in self.steps {
            if let Step::Place { mut staged, target, .. } = step {
                staged.move_to(&target)?;
            }
        }
        Ok(())
    }

    fn sync_files(&mut self) -> io::Result<()> {
        let mut files: Vec<&mut Staged> = self.steps[self.synced..]
            .iter_mut()
            .filter_map(
                |step| if let Step::Place { staged, .. } = step { Some(staged) } else { None },
            )
            .collect();
        if files.len() >= MIN_FILES_FOR_SYNCFS {
            Staged::sync_together(&mut files)?;
        }
        if files.len() > 1 {
            for staged in &files {
                staged.start_writeback();
            }
        }
        for staged in files {
            staged.sync()?;
        }
        self.synced = self.steps.len();
        Ok(())
    }
}

/// Replaces `path` with `bytes`, durably.
pub fn write(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let mut commit = Commit::default();
    commit.put(path, bytes)?;
    commit.finish()
}

/// For a few bytes that replace as many, and of which a power cut may keep either. A disk writes one sector
/// whole, so that takes no sync.
pub fn overwrite(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let mut options = fs_err::OpenOptions::new();
    match options.write(true).custom_flags(libc::O_NOFOLLOW).open(path) {
        Ok(file)
            if file
                .metadata()
                .is_ok_and(|it| it.len() == bytes.len() as u64 && it.nlink() == 1) =>
        {
            disk::write_at(&file, bytes, 0)
        }
        _ => write(path, bytes),
    }
}

/// Gives a staged file its name, durably.
pub fn place(staged: Staged, path: &Path) -> io::Result<()> {
    let mut commit = Commit::default();
    commit.place(staged, path.to_owned())?;
    commit.finish()
}
