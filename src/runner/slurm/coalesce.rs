//! Lets the threads of many jobs share one `sbatch` or `scancel`. The first thread to arrive waits
//! a moment for others with the same key, runs the command for them all, and hands each its reply.

use std::hash::Hash;
use std::sync::mpsc::{Sender, channel};
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use parking_lot::Mutex;

/// The first thread stops waiting once no request has arrived for this long, or after `MAX_WAIT`.
const QUIET_PERIOD: Duration = Duration::from_millis(100);
const MAX_WAIT: Duration = Duration::from_secs(2);

/// The most requests in one command. Slurm's default `MaxArraySize` allows the indices up to 1,000.
const MAX_REQUESTS: usize = 1000;

/// Requests, each with the channel for its reply.
type Pending<T, R> = Vec<(T, Sender<R>)>;

pub struct Coalescer<K, T, R> {
    pending: Mutex<HashMap<K, Pending<T, R>>>,
}

impl<K, T, R> Default for Coalescer<K, T, R> {
    fn default() -> Self {
        Self { pending: Mutex::default() }
    }
}

impl<K: Clone + Eq + Hash, T, R> Coalescer<K, T, R> {
    /// Blocks until `request` has been handled, by this thread or by another. `handle` returns one
    /// reply for each request, in order. `None` if the thread that called it has panicked.
    pub fn call(&self, key: K, request: T, handle: impl Fn(Vec<T>) -> Vec<R>) -> Option<R> {
        let (sender, reply) = channel();
        let is_first = {
            let mut all = self.pending.lock();
            let pending = all.entry(key.clone()).or_default();
            pending.push((request, sender));
            pending.len() == 1
        };
        if is_first {
            self.wait_for_others(&key);
            let mut pending = self.pending.lock().remove(&key).unwrap_or_default();
            while !pending.is_empty() {
                let chunk = pending.drain(..pending.len().min(MAX_REQUESTS));
                let (requests, senders): (Vec<_>, Vec<_>) = chunk.unzip();
                for (sender, reply) in senders.iter().zip(handle(requests)) {
                    let _ = sender.send(reply);
                }
            }
        }
        reply.recv().ok()
    }

    fn wait_for_others(&self, key: &K) {
        let began = Instant::now();
        let mut seen = 1;
        while began.elapsed() < MAX_WAIT {
            std::thread::sleep(QUIET_PERIOD);
            let count = self.pending.lock()[key].len();
            if count <= seen {
                break;
            }
            seen = count;
        }
    }
}
