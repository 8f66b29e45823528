//! Detects a new worker that prints before it first reads. Such a banner would pass for its first
//! answer and shift all the others. The worker reads sooner than weaver can wake up and check the
//! pipes, so the order comes from inotify. Where inotify is not available, no banner is detected.

use std::io::{PipeReader, PipeWriter};
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use hashbrown::HashMap;
use parking_lot::Mutex;
use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};

/// Holds one inotify instance for all workers, because a user may have only a few.
#[derive(Default)]
pub struct BannerDetector(OnceLock<Option<Arc<Inotify>>>);

/// Watches for one worker's first read and first write.
pub struct BannerWatch {
    read: FirstEvent,
    write: FirstEvent,
    /// It had printed before the watches were set up.
    had_printed: bool,
}

struct Inotify {
    fd: OwnedFd,
    order: Mutex<EventOrder>,
}

/// The order in which the watches have fired.
#[derive(Default)]
struct EventOrder {
    next: u64,
    by_watch: HashMap<i32, u64>,
}

/// A one-shot watch for one kind of event on one pipe.
struct FirstEvent {
    inotify: Arc<Inotify>,
    watch: i32,
}

impl BannerDetector {
    /// Call it before the worker is given anything to read.
    pub fn watch(&self, stdin: &PipeWriter, stdout: &PipeReader) -> Option<BannerWatch> {
        let open = || {
            let fd = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK).ok()?;
            Some(Arc::new(Inotify { fd, order: Mutex::default() }))
        };
        let inotify = self.0.get_or_init(open).as_ref()?;
        Some(BannerWatch {
            read: FirstEvent::watch(inotify, stdin, WatchFlags::ACCESS)?,
            write: FirstEvent::watch(inotify, stdout, WatchFlags::MODIFY)?,
            had_printed: matches!(rustix::io::ioctl_fionread(stdout), Ok(1..)),
        })
    }
}

impl BannerWatch {
    /// Call it once the worker has both read and printed.
    pub fn printed_before_reading(&self) -> bool {
        if self.had_printed {
            return true;
        }
        // An event arrives after its system call has taken effect, so the read's is waited for. But
        // not for long, because some ways of reading cause no event.
        for _ in 0..50 {
            match (self.write.position(), self.read.position()) {
                (Some(write), Some(read)) => return write < read,
                (Some(_), None) => std::thread::sleep(Duration::from_millis(1)),
                (None, _) => break,
            }
        }
        false
    }
}

impl FirstEvent {
    fn watch(inotify: &Arc<Inotify>, pipe: &impl AsRawFd, kind: WatchFlags) -> Option<Self> {
        let path = format!("/proc/self/fd/{}", pipe.as_raw_fd());
        let watch = inotify::add_watch(&inotify.fd, path, kind | WatchFlags::ONESHOT).ok()?;
        Some(Self { inotify: inotify.clone(), watch })
    }

    /// Reads the pending events. Returns how many watches fired before this one, if it has fired.
    fn position(&self) -> Option<u64> {
        let order = &mut *self.inotify.order.lock();
        let mut buffer = [MaybeUninit::uninit(); 1024];
        let mut events = inotify::Reader::new(&self.inotify.fd, &mut buffer);
        while let Ok(event) = events.next() {
            if event.events().intersects(ReadFlags::ACCESS | ReadFlags::MODIFY) {
                order.by_watch.insert(event.wd(), order.next);
                order.next += 1;
            }
        }
        order.by_watch.get(&self.watch).copied()
    }
}

impl Drop for FirstEvent {
    fn drop(&mut self) {
        // This fails for a watch that has fired, because the kernel has removed it already.
        let _ = inotify::remove_watch(&self.inotify.fd, self.watch);
        // An event that is still pending would put the watch back in the map later.
        self.position();
        self.inotify.order.lock().by_watch.remove(&self.watch);
    }
}
