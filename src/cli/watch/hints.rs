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

/// A run starts after the first although sources keep changing. After the second, it no longer waits for
/// new files that may not be sources.
const LONGEST_BURST: Duration = Duration::from_secs(5);
const LONGEST_BURST_OF_OTHERS: Duration = Duration::from_millis(500);

/// Of more files than this, none is looked at by itself.
const MOST_NAMED: usize = 64;

const MOST_OTHERS: usize = 1024;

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
    /// The other paths that they have. Each may be a new source, or a tool's own file that comes and goes.
    others: HashSet<PathBuf>,
    latest: Latest,
    /// A watched folder is gone or replaced, or may be.
    has_lost_watch: bool,
}

/// The times of the last events that may belong to a burst.
#[derive(Clone, Copy, Default)]
struct Latest {
    of_covered: Option<Instant>,
    /// Only the first event of each such path counts.
    of_other: Option<Instant>,
}

impl Heard {
    /// Returns whether the event may mean a change.
    fn add(&mut self, event: notify::Result<notify::Event>) -> bool {
        let now = Some(Instant::now());
        let Some(event) = event.ok().filter(|event| !event.need_rescan()) else {
            (self.has_lost_watch, self.latest.of_covered) = (true, now);
            return true;
        };
        let is_of_name =
            !matches!(event.kind, EventKind::Modify(ModifyKind::Data(_) | ModifyKind::Metadata(_)));
        let mut is_hint = is_of_name;
        for path in event.paths {
            self.has_lost_watch |= is_of_name && self.coverage.folders.contains(&path);
            if self.coverage.files.contains(&path) {
                (is_hint, self.latest.of_covered) = (true, now);
                self.named.extend((self.named.len() < MOST_NAMED).then_some(path));
            } else if is_of_name && self.others.insert(path) {
                self.latest.of_other = now;
            }
        }
        if self.others.len() > MOST_OTHERS {
            self.others.clear();
        }
        is_hint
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
        if has_new_file {
            heard.others.clear();
        }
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
        self.wait_for_quiet(SAVE, Instant::now(), QUIET);
        self.heard.lock().named.drain().collect()
    }

    /// Forgets the hints so far, before everything is looked at.
    pub fn clear(&self) {
        let _ = self.arrived.try_recv();
        self.heard.lock().named.clear();
    }

    /// The time of the last event that counts, for a burst that has begun then.
    fn latest(&self, began: Instant) -> Option<Instant> {
        let Latest { of_covered, of_other } = self.heard.lock().latest;
        of_covered.max(of_other.map(|at| at.min(began + LONGEST_BURST_OF_OTHERS)))
    }

    fn wait_for_quiet(&self, quiet: Duration, began: Instant, longest: Duration) {
        let left = |latest: Instant| {
            (latest + quiet).min(began + longest).checked_duration_since(Instant::now())
        };
        while let Some(left) = self.latest(began).and_then(left) {
            std::thread::sleep(left);
        }
    }
}

/// The changes that have started a run, from when that is prepared.
#[derive(Clone)]
pub struct Burst {
    hints: Arc<Hints>,
    /// When the first of them was found.
    began: Instant,
    /// The latest hint before the preparation.
    latest: Option<Instant>,
}

impl Burst {
    pub fn new(hints: &Arc<Hints>, began: Instant) -> Self {
        Self { hints: hints.clone(), began, latest: hints.latest(began) }
    }

    /// Waits until the files have been quiet for long enough, unless they have changed again.
    pub fn has_settled(&self) -> bool {
        std::thread::sleep(
            self.latest.map_or(Duration::ZERO, |latest| QUIET.saturating_sub(latest.elapsed())),
        );
        self.hints.latest(self.began) == self.latest || self.began.elapsed() >= LONGEST_BURST
    }

    pub fn wait_for_end(&self) {
        self.hints.wait_for_quiet(QUIET_AFTER_BURST, self.began, LONGEST_BURST);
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
