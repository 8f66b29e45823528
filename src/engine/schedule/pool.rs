//! Threads for jobs that block, which they take first come, first served. There are about as many
//! as there have been jobs at once; the scheduler bounds that.

use std::collections::VecDeque;
use std::thread::{Builder, Scope};

use parking_lot::{Condvar, Mutex, MutexGuard};

/// Does a job, and returns those that follow from it.
pub trait Work<J>: Fn(J) -> Vec<J> + Copy + Send {}

impl<J, F: Fn(J) -> Vec<J> + Copy + Send> Work<J> for F {}

pub struct Pool<J> {
    queue: Mutex<Queue<J>>,
    changed: Condvar,
}

struct Queue<J> {
    jobs: VecDeque<J>,
    threads: usize,
    /// The threads that have no job, be they asleep or still starting.
    idle: usize,
    is_closed: bool,
}

impl<J: Send> Pool<J> {
    pub fn new() -> Self {
        let queue = Queue { jobs: VecDeque::new(), threads: 0, idle: 0, is_closed: false };
        Self { queue: Mutex::new(queue), changed: Condvar::new() }
    }

    /// `work` must be the same in every call.
    pub fn start<'s>(&'s self, scope: &'s Scope<'s, '_>, jobs: Vec<J>, work: impl Work<J> + 's) {
        let (mut queue, added) = (self.queue.lock(), jobs.len());
        queue.jobs.extend(jobs);
        self.rouse(scope, queue, added, work);
    }

    /// Lets each thread end when it has nothing more to do.
    pub fn close(&self) {
        self.queue.lock().is_closed = true;
        self.changed.notify_all();
    }

    /// Finds a thread for each of the jobs that were `added`.
    fn rouse<'s>(
        &'s self,
        scope: &'s Scope<'s, '_>,
        mut queue: MutexGuard<Queue<J>>,
        added: usize,
        work: impl Work<J> + 's,
    ) {
        let missing = queue.jobs.len().saturating_sub(queue.idle).min(added);
        (queue.threads, queue.idle) = (queue.threads + missing, queue.idle + missing);
        drop(queue);
        (missing..added).for_each(|_| _ = self.changed.notify_one());
        let spawn = || Builder::new().spawn_scoped(scope, move || self.serve(scope, work));
        let refused = (0..missing).filter(|_| spawn().is_err()).count();
        if refused > 0 {
            // At the system's limit the jobs wait for a thread, or with none at all are done here.
            let mut queue = self.queue.lock();
            (queue.threads, queue.idle) = (queue.threads - refused, queue.idle - refused);
            while queue.threads == 0
                && let Some(job) = queue.jobs.pop_front()
            {
                let following = MutexGuard::unlocked(&mut queue, || work(job));
                queue.jobs.extend(following);
            }
        }
    }

    /// A thread that adds jobs takes one itself, and so wakes one thread fewer.
    fn serve<'s>(&'s self, scope: &'s Scope<'s, '_>, work: impl Work<J> + 's) {
        let (mut queue, mut added) = (self.queue.lock(), 0_usize);
        loop {
            self.changed.wait_while(&mut queue, |queue| queue.jobs.is_empty() && !queue.is_closed);
            let Some(job) = queue.jobs.pop_front() else { return };
            queue.idle -= 1;
            self.rouse(scope, queue, added.saturating_sub(1), work);
            let following = work(job);
            (queue, added) = (self.queue.lock(), following.len());
            queue.jobs.extend(following);
            queue.idle += 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Barrier;

    use super::*;

    /// Each job waits for all the others of its round, so a job left without a thread hangs the test.
    #[test]
    fn every_job_gets_a_thread_and_threads_are_used_again() {
        const WIDTH: usize = 8;
        let (pool, all_began) = (Pool::new(), Barrier::new(WIDTH));
        let (done, is_done) = std::sync::mpsc::channel();
        let work = |round: usize| match all_began.wait().is_leader() {
            true if round < 500 => vec![round + 1; WIDTH],
            true => done.send(()).map(|()| Vec::new()).unwrap(),
            false => Vec::new(),
        };
        std::thread::scope(|scope| {
            pool.start(scope, vec![0; WIDTH], work);
            is_done.recv().unwrap();
            pool.close();
        });
        assert!(pool.queue.lock().threads < 500, "a new thread for each round");
    }
}
