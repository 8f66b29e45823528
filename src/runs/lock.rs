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

use super::id::RunId;
use super::workspace::Workspace;
use crate::digest::{Digest, Hasher};
use crate::fingerprint::Clock;

/// How long to wait for a live holder to exit: it may have been killed a moment ago.
const LIVE_HOLDER_TIMEOUT: Duration = Duration::from_millis(300);

/// How long to wait for a killed run's guardian to end its tasks.
const GUARDIAN_TIMEOUT: Duration = Duration::from_secs(15);

/// The label in `tmp/live` is padded to this length, so one write replaces the last holder's.
const LABEL_LEN: usize = 64;

/// Whether this process holds the lock. If so it must not open `tmp/live` again: closing any
/// descriptor of that file would release its `fcntl` lock.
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
        if let Some(pid) = self.pid {
            write!(f, " (pid {pid})")?;
        }
        Ok(())
    }
}

impl Lock {
    /// Takes the lock. If it stays held by another process, this fails without `on_wait`; with it,
    /// this calls it and then blocks until the lock is free.
    pub fn acquire(
        workspace: &Workspace,
        on_wait: Option<&dyn Fn(&LockError)>,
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
        let started = Instant::now();
        let mut pause = Duration::from_millis(1);
        loop {
            match file.file().try_lock() {
                Ok(()) => break,
                Err(TryLockError::Error(error)) => return Err(error.into()),
                Err(TryLockError::WouldBlock) => {}
            }
            let holder = Self::holder(workspace);
            let is_held_by_guardian = holder.is_none() && workspace.groups().exists();
            let timeout = if is_held_by_guardian { GUARDIAN_TIMEOUT } else { LIVE_HOLDER_TIMEOUT };
            if started.elapsed() > timeout {
                let held = LockError::Held(holder);
                let Some(on_wait) = on_wait else { return Err(held) };
                on_wait(&held);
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

    /// Records who holds the lock. The write's modification time also calibrates the returned
    /// clock against the file system's.
    pub fn write_label(&self, label: &str) -> io::Result<Clock> {
        let label = format!("{label:LABEL_LEN$.LABEL_LEN$}");
        Clock::calibrated(|| {
            self.live.file().write_all_at(label.as_bytes(), 0)?;
            Ok(rustix::fs::fstat(self.live.file())?)
        })
    }

    /// A digest that is the same for every process that holds this lock file, until a reboot.
    pub fn identity(&self) -> io::Result<Digest> {
        let meta = self.file.metadata()?;
        // Without a boot id, a random one makes sure that no two holders count as the same.
        let boot = crate::boot::unique_id().unwrap_or_else(|| ulid::Ulid::generate().to_string());
        let file = [meta.dev(), meta.ino()].map(u64::to_le_bytes);
        Ok(Hasher::of("lock").field(boot).list(file.iter()).finish())
    }

    /// A second handle, which keeps the lock held for as long as it is open.
    pub fn share(&self) -> io::Result<std::fs::File> {
        self.file.file().try_clone()
    }

    /// Keeps others out while the file is open, for less time than they wait. `None` if the lock is held, be it
    /// by this process.
    pub fn take_briefly(workspace: &Workspace) -> Option<std::fs::File> {
        std::fs::File::open(workspace.lock()).ok().filter(|file| file.try_lock().is_ok())
    }

    /// The other weaver process that is using the workspace, if any. Takes no lock, writes nothing.
    pub fn holder(workspace: &Workspace) -> Option<Holder> {
        if HELD.load(Ordering::SeqCst) {
            return None;
        }
        let live = std::fs::File::open(workspace.live()).ok()?;
        let lock =
            rustix::process::fcntl_getlk(&live, &Flock::from(FlockType::WriteLock)).ok()??;
        let mut label = [b' '; LABEL_LEN];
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
