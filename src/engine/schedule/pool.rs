//! Threads for work that blocks, which they take first come, first served. There are about as many
//! as there have been pieces of work at once; the scheduler bounds that.

use std::collections::VecDeque;
use std::thread::{Builder, Scope};

use parking_lot::{Condvar, Mutex, MutexGuard};

/// Does a piece of work, and returns those that follow from it.
pub trait Perform<W>: Fn(W) -> Vec<W> + Copy + Send {}

impl<W, F: Fn(W) -> Vec<W> + Copy + Send> Perform<W> for F {}

pub struct Pool<W> {
    queue: Mutex<Queue<W>>,
    changed: Condvar,
}

struct Queue<W> {
    waiting: VecDeque<W>,
    threads: usize,
    /// The threads that have no work, be they asleep or still starting.
    idle: usize,
    is_closed: bool,
}

impl<W: Send> Pool<W> {
    pub fn new() -> Self {
        let queue = Queue { waiting: VecDeque::new(), threads: 0, idle: 0, is_closed: false };
        Self { queue: Mutex::new(queue), changed: Condvar::new() }
    }

    /// `perform` must be the same in every call.
    pub fn start<'s>(
        &'s self,
        scope: &'s Scope<'s, '_>,
        work: Vec<W>,
        perform: impl Perform<W> + 's,
    ) {
        let added = work.len();
        let mut queue = self.queue.lock();
        queue.waiting.extend(work);
        self.wake_threads(scope, queue, added, perform);
    }

    /// Lets each thread end when it has nothing more to do.
    pub fn close(&self) {
        self.queue.lock().is_closed = true;
        self.changed.notify_all();
    }

    /// Finds a thread for each of the pieces that were `added`.
    fn wake_threads<'s>(
        &'s self,
        scope: &'s Scope<'s, '_>,
        mut queue: MutexGuard<Queue<W>>,
        added: usize,
        perform: impl Perform<W> + 's,
    ) {
        let missing = queue.waiting.len().saturating_sub(queue.idle).min(added);
        queue.threads += missing;
        queue.idle += missing;
        drop(queue);
        for _ in missing..added {
            self.changed.notify_one();
        }
        let spawn = || Builder::new().spawn_scoped(scope, move || self.serve(scope, perform));
        let refused = (0..missing).filter(|_| spawn().is_err()).count();
        if refused > 0 {
            // At the system's limit the work waits for a thread, or with none at all is done here.
            let mut queue = self.queue.lock();
            queue.threads -= refused;
            queue.idle -= refused;
            while queue.threads == 0
                && let Some(work) = queue.waiting.pop_front()
            {
                let following = MutexGuard::unlocked(&mut queue, || perform(work));
                queue.waiting.extend(following);
            }
        }
    }

    /// A thread that adds work takes a piece itself, and so wakes one thread fewer.
    fn serve<'s>(&'s self, scope: &'s Scope<'s, '_>, perform: impl Perform<W> + 's) {
        let mut queue = self.queue.lock();
        let mut added = 0_usize;
        loop {
            self.changed
                .wait_while(&mut queue, |queue| queue.waiting.is_empty() && !queue.is_closed);
            let Some(work) = queue.waiting.pop_front() else { return };
            queue.idle -= 1;
            self.wake_threads(scope, queue, added.saturating_sub(1), perform);
            let following = perform(work);
            added = following.len();
            queue = self.queue.lock();
            queue.waiting.extend(following);
            queue.idle += 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Barrier;

    use super::*;

    /// Each piece waits for all the others of its round, so one left without a thread hangs the test.
    #[test]
    fn all_work_gets_a_thread_and_threads_are_used_again() {
        const WIDTH: usize = 8;
        let (pool, all_began) = (Pool::new(), Barrier::new(WIDTH));
        let (done, is_done) = std::sync::mpsc::channel();
        let perform = |round: usize| match all_began.wait().is_leader() {
            true if round < 500 => vec![round + 1; WIDTH],
            true => done.send(()).map(|()| Vec::new()).unwrap(),
            false => Vec::new(),
        };
        std::thread::scope(|scope| {
            pool.start(scope, vec![0; WIDTH], perform);
            is_done.recv().unwrap();
            pool.close();
        });
        assert!(pool.queue.lock().threads < 500, "a new thread for each round");
    }
}
