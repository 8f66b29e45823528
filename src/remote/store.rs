//! What weaver asks of an object store. Every call blocks, and returns or fails in a bounded time
//! while no bytes move. An error of the store's own is a [`crate::runs::RemoteFault`].

use std::io;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use jiff::Timestamp;

use super::Address;
use crate::cache::Sink;
use crate::durable::Readers;
use crate::graph::Size;
use crate::runs::RemoteFault;

/// The most that is read into memory of one object.
const LARGEST_RECORD: Size = Size(256 << 20);

/// Gives the next so many bytes.
pub type Source<'a> = &'a mut dyn FnMut(usize) -> io::Result<Vec<u8>>;

pub trait Store: Send + Sync {
    /// `false` if there is no such object.
    fn read(&self, name: &str, sink: Sink) -> io::Result<bool>;

    /// When the object was last written, by the store's clock.
    fn written(&self, name: &str) -> io::Result<Option<Timestamp>>;

    /// A folder heeds `readers`. Who may read any other store is that store's to say.
    fn put_for(&self, readers: Readers, name: &str, bytes: Vec<u8>) -> io::Result<()>;

    fn put(&self, name: &str, bytes: Vec<u8>) -> io::Result<()> {
        self.put_for(Readers::Everyone, name, bytes)
    }

    /// `false` if the object exists. Of several who try at once, at most one gets `true`.
    fn create(&self, name: &str, bytes: Vec<u8>) -> io::Result<bool>;

    /// The names of the objects directly in a folder, sorted and without the folder.
    fn list(&self, folder: &str) -> io::Result<Vec<String>>;

    /// A blob may be of any size, and is never held in memory whole.
    fn read_blob(&self, name: &str, size: u64, sink: Sink) -> io::Result<bool>;

    fn has_blob(&self, name: &str, size: u64) -> io::Result<bool>;

    fn put_blob(&self, readers: Readers, name: &str, size: u64, source: Source) -> io::Result<()>;

    /// Fails the calls that are under way.
    fn interrupt(&self);

    fn get(&self, name: &str) -> io::Result<Option<Vec<u8>>> {
        let mut bytes = Vec::new();
        let is_there = self.read(name, &mut |chunk| {
            bytes.extend_from_slice(chunk);
            match bytes.len() as u64 > LARGEST_RECORD.0 {
                true => Err(RemoteFault::error(format!("`{name}` is over {LARGEST_RECORD}"))),
                false => Ok(()),
            }
        })?;
        Ok(is_there.then_some(bytes))
    }
}

#[derive(Clone, Copy)]
#[cfg_attr(not(feature = "remote"), expect(dead_code))]
pub struct Patience {
    /// A request that fails is tried again until this long after it began.
    pub retries: Duration,
    /// A request is given up when no byte has moved for this long.
    pub stall: Duration,
}

#[cfg(feature = "remote")]
pub fn connect(address: &Address, patience: Patience) -> io::Result<Box<dyn Store>> {
    Ok(Box::new(super::objects::Objects::connect(address, patience)?))
}

#[cfg(not(feature = "remote"))]
pub fn connect(_: &Address, _: Patience) -> io::Result<Box<dyn Store>> {
    Err(RemoteFault::error("this weaver was built without the feature `remote`"))
}

/// Does `work` for each item, several at a time. After an error no further one begins.
pub fn at_once<T: Sync, R: Send>(
    items: &[T],
    work: impl Fn(&T) -> io::Result<R> + Sync,
) -> io::Result<Vec<R>> {
    const THREADS: usize = 8;
    let next = AtomicUsize::new(0);
    let share = || {
        let take = || Some(next.fetch_add(1, Ordering::Relaxed)).filter(|&at| at < items.len());
        let give_up = |_: &io::Error| next.store(items.len(), Ordering::Relaxed);
        let one = |at: usize| (at, work(&items[at]).inspect_err(give_up));
        std::iter::from_fn(take).map(one).collect::<Vec<_>>()
    };
    let mut done = std::thread::scope(|scope| {
        let start = |_| std::thread::Builder::new().spawn_scoped(scope, share).ok();
        let others: Vec<_> = (1..items.len().min(THREADS)).filter_map(start).collect();
        let mut done = share();
        for other in others {
            done.extend(other.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
        }
        done
    });
    done.sort_unstable_by_key(|(at, _)| *at);
    done.into_iter().map(|(_, result)| result).collect()
}
