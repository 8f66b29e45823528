//! One run at a time. The kernel holds the lock, so a crash leaves nothing to unlock.
//!
//! There are two locks. `lock` is shared with the guardian, and stays held until a killed run's
//! tasks are gone. `tmp/live` belongs to weaver's own process alone, and can be asked about without
//! being taken: it is how a reader tells a live run from a crashed one.

use std::fmt;
use std::fs::TryLockError;
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use fs_err::File;
use rustix::fs::FlockOperation;
use rustix::process::{Flock, FlockType};

use super::{RunId, Workspace};
use crate::digest::{Digest, Hasher};
use crate::fingerprint::Clock;

/// How long a holder that is alive gets to go away: it may have been killed a moment ago.
const LIVE_PATIENCE: Duration = Duration::from_millis(300);

/// How long a killed run's guardian gets to end its tasks.
const GUARDIAN_PATIENCE: Duration = Duration::from_secs(15);

const LABEL: usize = 64;

/// Closing any descriptor of `tmp/live` would release this process's lock on it.
static HELD: AtomicBool = AtomicBool::new(false);

pub struct Lock {
    file: File,
    live: File,
}

#[derive(Clone, Debug)]
pub struct Holder {
    /// `None` if it is on another machine or in another container.
    pub pid: Option<i32>,
    /// A run's id, or the name of a command.
    label: String,
}

#[derive(Debug, thiserror::Error)]
pub enum LockError {
    #[error("this workspace is locked by {}", .0.as_ref().map_or("another process".into(), Holder::to_string))]
    Held(Option<Holder>),
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl Holder {
    pub fn run(&self) -> Option<RunId> {
        self.label.parse().ok()
    }
}

impl fmt::Display for Holder {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self.run() {
            Some(run) => write!(f, "run {run}")?,
            None => write!(f, "`weaver {}`", self.label)?,
        }
        self.pid.map_or(Ok(()), |pid| write!(f, " (pid {pid})"))
    }
}

impl Lock {
    /// With `waiting`, queues for the lock, and calls it first if that will take a while.
    pub fn acquire(
        workspace: &Workspace,
        waiting: Option<&dyn Fn(&LockError)>,
    ) -> Result<Self, LockError> {
        let open = |path| {
            fs_err::OpenOptions::new()
                .read(true)
                .write(true)
                .create(true)
                .truncate(false)
                .open(path)
        };
        let file = open(workspace.lock())?;
        let (started, mut pause) = (Instant::now(), Duration::from_millis(1));
        loop {
            match file.file().try_lock() {
                Ok(()) => break,
                Err(TryLockError::Error(error)) => return Err(error.into()),
                Err(TryLockError::WouldBlock) => {}
            }
            let holder = Self::holder(workspace);
            let is_guarded = holder.is_none() && workspace.groups().exists();
            if started.elapsed() > if is_guarded { GUARDIAN_PATIENCE } else { LIVE_PATIENCE } {
                let held = LockError::Held(holder);
                let Some(waiting) = waiting else { return Err(held) };
                waiting(&held);
                file.file().lock()?;
                break;
            }
            std::thread::sleep(pause);
            pause = (pause * 2).min(Duration::from_millis(20));
        }
        let live = open(workspace.live())?;
        rustix::fs::fcntl_lock(live.file(), FlockOperation::LockExclusive)
            .map_err(io::Error::from)?;
        HELD.store(true, Ordering::SeqCst);
        Ok(Self { file, live })
    }

    /// Says who holds the lock. The write also shows what time the file system thinks it is.
    pub fn announce(&self, label: &str) -> io::Result<Clock> {
        self.live.file().write_all_at(format!("{label:LABEL$.LABEL$}").as_bytes(), 0)?;
        Ok(Clock::calibrated(self.live.metadata()?.modified()?))
    }

    /// The same for every process that holds this very lock, until the machine restarts.
    pub fn identity(&self) -> io::Result<Digest> {
        let meta = self.file.metadata()?;
        // Where the boot cannot be told, no two holders are taken for the same.
        let boot = std::fs::read("/proc/sys/kernel/random/boot_id")
            .unwrap_or_else(|_| ulid::Ulid::generate().to_bytes().into());
        let file = [meta.dev(), meta.ino()].map(u64::to_le_bytes);
        Ok(Hasher::of("lock").field(boot).list(file.iter()).finish())
    }

    /// A second handle, which keeps the lock held for as long as it is open.
    pub fn share(&self) -> io::Result<std::fs::File> {
        self.file.file().try_clone()
    }

    /// The other weaver process that is at work here, if any. Takes no lock and writes nothing.
    pub fn holder(workspace: &Workspace) -> Option<Holder> {
        if HELD.load(Ordering::SeqCst) {
            return None;
        }
        let live = std::fs::File::open(workspace.live()).ok()?;
        let lock =
            rustix::process::fcntl_getlk(&live, &Flock::from(FlockType::WriteLock)).ok()??;
        let mut label = [b' '; LABEL];
        live.read_at(&mut label, 0).ok()?;
        let label = String::from_utf8_lossy(label.trim_ascii()).into_owned();
        Some(Holder { pid: lock.pid.map(|pid| pid.as_raw_pid()), label })
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        HELD.store(false, Ordering::SeqCst);
    }
}
