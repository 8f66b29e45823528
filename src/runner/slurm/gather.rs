//! Lets the threads of many jobs share one command. The first to come waits a moment for others,
//! acts for them all, and hands each its answer.

use std::hash::Hash;
use std::sync::mpsc::{Sender, channel};
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use parking_lot::Mutex;

const QUIET: Duration = Duration::from_millis(100);
const LONGEST_WAIT: Duration = Duration::from_secs(2);

/// Slurm's default `MaxArraySize` allows the indices up to 1,000.
const MOST: usize = 1000;

type Waiting<T, R> = Vec<(T, Sender<R>)>;

pub struct Gather<K, T, R>(Mutex<HashMap<K, Waiting<T, R>>>);

impl<K, T, R> Default for Gather<K, T, R> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<K: Clone + Eq + Hash, T, R> Gather<K, T, R> {
    /// `act` returns an answer for each. `None` if the thread that acted has panicked.
    pub fn join(&self, key: K, own: T, act: impl Fn(Vec<T>) -> Vec<R>) -> Option<R> {
        let (answer, answered) = channel();
        let mut count = {
            let mut all = self.0.lock();
            let waiting = all.entry(key.clone()).or_default();
            waiting.push((own, answer));
            waiting.len()
        };
        if count == 1 {
            let (began, mut before) = (Instant::now(), 0);
            while count > before && began.elapsed() < LONGEST_WAIT {
                std::thread::sleep(QUIET);
                (before, count) = (count, self.0.lock()[&key].len());
            }
            let mut waiting = self.0.lock().remove(&key).unwrap_or_default();
            while !waiting.is_empty() {
                let share = waiting.drain(..waiting.len().min(MOST));
                let (items, answers): (Vec<_>, Vec<_>) = share.unzip();
                answers.iter().zip(act(items)).for_each(|(answer, result)| _ = answer.send(result));
            }
        }
        answered.recv().ok()
    }
}
