//! The file system's events. Each is only a hint to look again: one that says that others were lost has
//! everything looked at, and where there are none, a watch looks at intervals.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender};
use hashbrown::HashSet;
use notify::event::ModifyKind;
use notify::{
    Config, ErrorKind, EventKind, EventKindMask, RecommendedWatcher, RecursiveMode, Watcher,
};
use parking_lot::Mutex;

/// One save is several events within this time.
const SAVE: Duration = Duration::from_millis(3);

/// No run starts until the files have been quiet for the first. Once a run has been prepared in vain, the
/// next is not until they have been for the second.
const QUIET: Duration = Duration::from_millis(50);
const QUIET_AFTER_BURST: Duration = Duration::from_millis(200);

/// A run starts after this long although files keep changing.
const LONGEST_BURST: Duration = Duration::from_secs(5);

/// Of more files than this, none is looked at by itself.
const MOST_NAMED: usize = 64;

/// Absolute paths without symlinks.
#[derive(Default, PartialEq)]
pub struct Coverage {
    pub files: HashSet<PathBuf>,
    pub folders: HashSet<PathBuf>,
}

pub struct Hints {
    heard: Arc<Mutex<Heard>>,
    /// Gets a message when there is a new hint.
    pub arrived: Receiver<()>,
    announce: Sender<()>,
    watcher: Mutex<Option<RecommendedWatcher>>,
    /// Set once events cannot be relied on, with why.
    cause_of_polling: Mutex<Option<String>>,
}

#[derive(Default)]
struct Heard {
    coverage: Coverage,
    /// The covered files that events have named since they were last taken.
    named: HashSet<PathBuf>,
    latest: Option<Instant>,
    /// A watched folder is gone or replaced, or may be.
    has_lost_watch: bool,
}

impl Heard {
    /// Returns whether the event may mean a change.
    fn add(&mut self, event: notify::Result<notify::Event>) -> bool {
        match event {
            Ok(event) if !event.need_rescan() => {
                let is_of_name = !matches!(
                    event.kind,
                    EventKind::Modify(ModifyKind::Data(_) | ModifyKind::Metadata(_))
                );
                self.has_lost_watch |= is_of_name
                    && event.paths.iter().any(|path| self.coverage.folders.contains(path));
                let mut covered = event
                    .paths
                    .into_iter()
                    .filter(|path| self.coverage.files.contains(path))
                    .peekable();
                if covered.peek().is_none() && !is_of_name {
                    return false;
                }
                self.named.extend(covered.take(MOST_NAMED.saturating_sub(self.named.len())));
            }
            _ => self.has_lost_watch = true,
        }
        self.latest = Some(Instant::now());
        true
    }
}

impl Hints {
    pub fn new(only_polls: bool) -> Self {
        let (announce, arrived) = crossbeam_channel::bounded(1);
        let cause_of_polling = Mutex::new(only_polls.then(|| "--poll is given".into()));
        Self {
            heard: Arc::default(),
            arrived,
            announce,
            watcher: Mutex::default(),
            cause_of_polling,
        }
    }

    pub fn cause_of_polling(&self) -> Option<String> {
        self.cause_of_polling.lock().clone()
    }

    /// Returns whether anything is covered that was not before. It may have changed unheard until now.
    pub fn cover(&self, coverage: Coverage) -> bool {
        let mut heard = self.heard.lock();
        let has_new_file = !coverage.files.is_subset(&heard.coverage.files);
        let must_rebuild =
            std::mem::take(&mut heard.has_lost_watch) || coverage.folders != heard.coverage.folders;
        let folders = must_rebuild.then(|| coverage.folders.clone());
        heard.coverage = coverage;
        drop(heard);
        if self.cause_of_polling().is_some() {
            return false;
        }
        if let Some(folders) = folders {
            let mut watcher = self.watcher.lock();
            // Its watches count against the limit.
            *watcher = None;
            match self.watch(&folders) {
                Ok(new) => *watcher = Some(new),
                Err(cause) => *self.cause_of_polling.lock() = Some(cause),
            }
        }
        must_rebuild || has_new_file
    }

    /// The error says why events cannot be relied on.
    fn watch(&self, folders: &HashSet<PathBuf>) -> Result<RecommendedWatcher, String> {
        let (heard, announce) = (self.heard.clone(), self.announce.clone());
        let on_event = move |event| {
            if heard.lock().add(event) {
                let _ = announce.try_send(());
            }
        };
        let config = Config::default().with_event_kinds(EventKindMask::CORE);
        let mut watcher = RecommendedWatcher::new(on_event, config)
            .map_err(|error| format!("the system gives no events: {error}"))?;
        for folder in folders {
            if is_shared_with_other_machines(folder) {
                return Err(format!(
                    "`{}` is on a file system that does not announce every change",
                    folder.display()
                ));
            }
            match watcher.watch(folder, RecursiveMode::NonRecursive).map_err(|error| error.kind) {
                Ok(()) => {}
                // The next look finds it gone.
                Err(_) if !folder.is_dir() => self.heard.lock().has_lost_watch = true,
                Err(ErrorKind::MaxFilesWatch) => {
                    return Err(
                        "the system's limit on watches, fs.inotify.max_user_watches, is reached"
                            .into(),
                    );
                }
                Err(kind) => {
                    return Err(format!(
                        "`{}` cannot be watched: {}",
                        folder.display(),
                        notify::Error::new(kind)
                    ));
                }
            }
        }
        Ok(watcher)
    }

    /// The covered files that events have named, once the save that is under way is over.
    pub fn take_named(&self) -> Vec<PathBuf> {
        self.wait_for_quiet(SAVE, Instant::now() + QUIET);
        self.heard.lock().named.drain().collect()
    }

    /// Forgets the hints so far, before everything is looked at.
    pub fn clear(&self) {
        let _ = self.arrived.try_recv();
        self.heard.lock().named.clear();
    }

    fn latest(&self) -> Option<Instant> {
        self.heard.lock().latest
    }

    fn wait_for_quiet(&self, quiet: Duration, deadline: Instant) {
        while let Some(left) = self.latest().and_then(|latest| {
            (latest + quiet).min(deadline).checked_duration_since(Instant::now())
        }) {
            std::thread::sleep(left);
        }
    }
}

/// The changes that have started a run, from when that is prepared.
#[derive(Clone)]
pub struct Burst {
    hints: Arc<Hints>,
    /// The latest hint by then.
    latest: Option<Instant>,
    deadline: Instant,
}

impl Burst {
    /// `began` is when the first of its changes was found.
    pub fn new(hints: &Arc<Hints>, began: Instant) -> Self {
        Self { hints: hints.clone(), latest: hints.latest(), deadline: began + LONGEST_BURST }
    }

    /// Waits until the files have been quiet for long enough, unless they have changed again.
    pub fn has_settled(&self) -> bool {
        std::thread::sleep(
            self.latest.map_or(Duration::ZERO, |latest| QUIET.saturating_sub(latest.elapsed())),
        );
        self.hints.latest() == self.latest || Instant::now() >= self.deadline
    }

    pub fn wait_for_end(&self) {
        self.hints.wait_for_quiet(QUIET_AFTER_BURST, self.deadline);
    }
}

/// There an event tells only of this machine's changes.
#[cfg(target_os = "linux")]
fn is_shared_with_other_machines(folder: &Path) -> bool {
    // NFS, three of SMB, FUSE, 9P, Lustre, GPFS, BeeGFS, Ceph, AFS and VirtualBox.
    const KINDS: [u32; 12] = [
        0x6969,
        0x517b,
        0xff53_4d42,
        0xfe53_4d42,
        0x6573_5546,
        0x0102_1997,
        0x0bd0_0bd0,
        0x4750_4653,
        0x1983_0326,
        0x00c3_6400,
        0x5346_414f,
        0x786f_4256,
    ];
    rustix::fs::statfs(folder).is_ok_and(|it| KINDS.contains(&(it.f_type as u32)))
}

#[cfg(not(target_os = "linux"))]
fn is_shared_with_other_machines(_folder: &Path) -> bool {
    false
}
