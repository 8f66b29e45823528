//! Runs blocking network calls on a few threads of their own, because they wait and do not compute.

use std::sync::atomic::{AtomicUsize, Ordering};

const MAX_THREADS: usize = 8;

/// Calls `work` for each item, several at a time, and returns the results in the items' order.
/// After an error no further call begins.
pub fn parallel_map<T: Sync, R: Send, E: Send>(
    items: &[T],
    work: impl Fn(&T) -> Result<R, E> + Sync,
) -> Result<Vec<R>, E> {
    let next = AtomicUsize::new(0);
    let work_through = || {
        let mut results = Vec::new();
        loop {
            let index = next.fetch_add(1, Ordering::Relaxed);
            let Some(item) = items.get(index) else { return results };
            let result = work(item);
            if result.is_err() {
                next.store(items.len(), Ordering::Relaxed);
            }
            results.push((index, result));
        }
    };
    let mut results = std::thread::scope(|scope| {
        // This thread works too, so it does no harm if another cannot be started.
        let spawn = |_| std::thread::Builder::new().spawn_scoped(scope, work_through).ok();
        let threads: Vec<_> = (1..items.len().min(MAX_THREADS)).filter_map(spawn).collect();
        let mut results = work_through();
        for thread in threads {
            results.extend(thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
        }
        results
    });
    results.sort_unstable_by_key(|(index, _)| *index);
    results.into_iter().map(|(_, result)| result).collect()
}
