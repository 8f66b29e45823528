//! Whether a new worker printed before it first read. Such a banner would pass for its first answer
//! and shift all the others. The worker reads sooner than weaver can wake up and look at the pipes,
//! so the order comes from inotify. Where that is not to be had, no banner is found here.

use std::io::{PipeReader, PipeWriter};
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use hashbrown::HashMap;
use parking_lot::Mutex;
use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};

/// One inotify instance for all workers, because a user may have only a few.
#[derive(Default)]
pub struct Banners(OnceLock<Option<Arc<Queue>>>);

struct Queue {
    descriptor: OwnedFd,
    fired: Mutex<Fired>,
}

#[derive(Default)]
struct Fired {
    count: u64,
    /// By watch: how many had fired before it.
    turns: HashMap<i32, u64>,
}

/// The first event of one kind on one pipe.
struct First {
    queue: Arc<Queue>,
    watch: i32,
}

pub struct FirstMoves {
    read: First,
    print: First,
    printed_already: bool,
}

impl Banners {
    /// For a worker that has not been given anything to read yet.
    pub fn watch(&self, stdin: &PipeWriter, stdout: &PipeReader) -> Option<FirstMoves> {
        let open = || {
            let descriptor = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK).ok()?;
            Some(Arc::new(Queue { descriptor, fired: Mutex::default() }))
        };
        let queue = self.0.get_or_init(open).as_ref()?;
        Some(FirstMoves {
            read: First::of(queue, stdin, WatchFlags::ACCESS)?,
            print: First::of(queue, stdout, WatchFlags::MODIFY)?,
            printed_already: matches!(rustix::io::ioctl_fionread(stdout), Ok(1..)),
        })
    }
}

impl FirstMoves {
    /// For a worker that has both read and printed.
    pub fn began_with_a_banner(&self) -> bool {
        // An event follows its system call's effect, and for some ways of reading there is none.
        for _ in 0..50 {
            match (self.print.turn(), self.read.turn()) {
                _ if self.printed_already => return true,
                (Some(print), Some(read)) => return print < read,
                (Some(_), None) => std::thread::sleep(Duration::from_millis(1)),
                (None, _) => break,
            }
        }
        false
    }
}

impl First {
    fn of(queue: &Arc<Queue>, pipe: &impl AsRawFd, kind: WatchFlags) -> Option<Self> {
        let path = format!("/proc/self/fd/{}", pipe.as_raw_fd());
        let watch = inotify::add_watch(&queue.descriptor, path, kind | WatchFlags::ONESHOT).ok()?;
        Some(Self { queue: queue.clone(), watch })
    }

    fn turn(&self) -> Option<u64> {
        let (fired, mut buffer) = (&mut *self.queue.fired.lock(), [MaybeUninit::uninit(); 1024]);
        let mut events = inotify::Reader::new(&self.queue.descriptor, &mut buffer);
        while let Ok(event) = events.next() {
            if event.events().intersects(ReadFlags::ACCESS | ReadFlags::MODIFY) {
                fired.turns.insert(event.wd(), fired.count);
                fired.count += 1;
            }
        }
        fired.turns.get(&self.watch).copied()
    }
}

impl Drop for First {
    fn drop(&mut self) {
        // One that has fired is gone already.
        let _ = inotify::remove_watch(&self.queue.descriptor, self.watch);
        self.turn();
        self.queue.fired.lock().turns.remove(&self.watch);
    }
}
