//! The shared cache, a second level behind the local one. A result is stored after its blobs, and
//! is verified before any of it is kept. The first failure turns it off for the rest of the run.

use std::io;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use hashbrown::HashSet;
use parking_lot::Mutex;

use super::Address;
use super::blobs::Blobs;
use super::store::{Patience, connect};
use crate::cache::{self, Cache, Stored};
use crate::digest::Digest;
use crate::fingerprint::Inputs;
use crate::graph::Task;
use crate::runs::RemoteFault;

/// Together, the most that a store which fails can add to a run.
const PATIENCE: Patience =
    Patience { retries: Duration::from_secs(2), stall: Duration::from_secs(5) };

const MOST_REJECTIONS_SHOWN: usize = 5;

pub struct SharedCache {
    address: String,
    /// `None` if it could not be set up.
    blobs: Option<Blobs>,
    reading: AtomicBool,
    writing: AtomicBool,
    has_failed: AtomicBool,
    rejections: AtomicUsize,
    /// The results that came from it in this run.
    fetched: Mutex<HashSet<Digest>>,
    warnings: Mutex<Vec<String>>,
}

/// A result of the local cache, for the shared one.
#[derive(Clone, Copy)]
pub struct Offer {
    pub key: Digest,
    /// Its id in the local cache.
    pub entry: Digest,
    /// It has just been made, and replaces what is there. One from an earlier run may be there already.
    pub is_new: bool,
}

fn name_of(key: Digest) -> String {
    format!("results/{key}")
}

impl SharedCache {
    pub fn new(address: &Address, read_only: bool) -> Self {
        let (blobs, error) = match connect(address, PATIENCE) {
            Ok(store) => (Some(Blobs::new(store.into())), None),
            Err(error) => (None, Some(error)),
        };
        let (has_failed, rejections, fetched, warnings) = Default::default();
        let (address, reading, writing) = (address.to_string(), true.into(), (!read_only).into());
        let own =
            Self { address, blobs, reading, writing, has_failed, rejections, fetched, warnings };
        error.into_iter().for_each(|error| own.fail(&error));
        own
    }

    fn while_on(&self, switch: &AtomicBool) -> Option<&Blobs> {
        self.blobs.as_ref().filter(|_| switch.load(Ordering::SeqCst))
    }

    pub fn is_writing(&self) -> bool {
        self.writing.load(Ordering::SeqCst)
    }

    /// The task's result, if there is one that names nothing but the task's own outputs.
    pub fn look_up(&self, inputs: &Inputs, task: &Task, key: Digest) -> Option<Stored> {
        let bytes = self.while_on(&self.reading)?.store.get(&name_of(key));
        let checked = Stored::decode_any(bytes.inspect_err(|error| self.fail(error)).ok()??)
            .and_then(|stored| match stored.entry.key == key && stored.entry.is_shared() {
                true => cache::check_entry(inputs, task, &stored.entry).map(|()| stored),
                false => Err("it is filed under another key".into()),
            });
        let stored = checked.inspect_err(|cause| self.reject(task, cause)).ok()?;
        let is_foreign = stored.entry.foreign_workspace(inputs).is_some()
            || stored.entry.is_of_unknown_workspace(task);
        (!is_foreign).then_some(stored)
    }

    /// Copies the task's result into the local cache, if it can be had. An error is this machine's.
    pub fn fetch(
        &self,
        (cache, inputs): (&Cache, &Inputs),
        task: &Task,
        key: Digest,
    ) -> io::Result<Option<Stored>> {
        let (Some(stored), Some(blobs)) = (self.look_up(inputs, task, key), &self.blobs) else {
            return Ok(None);
        };
        let _lease = cache.lease()?;
        match blobs.fetch(cache, &stored.entry) {
            Ok(Ok(staged)) => {
                self.fetched.lock().insert(key);
                return cache.admit(staged, std::slice::from_ref(&stored)).map(|()| Some(stored));
            }
            Ok(Err(cause)) => self.reject(task, &cause),
            Err(error) if RemoteFault::is(&error) => self.fail(&error),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
        Ok(None)
    }

    /// The remote has one result for a key. If that holds at one workspace path only, it is the latest.
    pub fn store(&self, cache: &Cache, Offer { key, entry, is_new }: Offer) {
        let send = |blobs: &Blobs| {
            if !is_new
                && (self.fetched.lock().contains(&key)
                    || blobs.store.written(&name_of(key))?.is_some())
            {
                return Ok(());
            }
            let _lease = cache.lease()?;
            let Some(stored) = cache.lookup(entry).hit() else { return Ok(()) };
            blobs.send(cache, [&stored.entry].into_iter())?;
            blobs.check_patience()?;
            blobs.store.put_for(stored.entry.readers(), &name_of(key), stored.bytes().to_vec())
        };
        match self.while_on(&self.writing).map(send) {
            Some(Err(error)) if !RemoteFault::is(&error) => {
                tracing::debug!("the result {key} is not shared: {error}");
            }
            // Credentials that may only read are common, and reading goes on with them.
            Some(Err(error)) if error.kind() == io::ErrorKind::PermissionDenied => {
                self.writing.store(false, Ordering::SeqCst);
                self.warn_once(&error, "nothing is stored there in this run");
            }
            Some(Err(error)) => self.fail(&error),
            _ => {}
        }
    }

    pub fn give_up(&self) {
        self.has_failed.store(true, Ordering::SeqCst);
        self.reading.store(false, Ordering::SeqCst);
        self.writing.store(false, Ordering::SeqCst);
        self.blobs.iter().for_each(Blobs::give_up);
    }

    fn fail(&self, error: &io::Error) {
        self.warn_once(error, "the run goes on without it");
        self.give_up();
    }

    fn warn_once(&self, error: &io::Error, consequence: &str) {
        if !self.has_failed.swap(true, Ordering::SeqCst) {
            let warning =
                format!("the remote cache {} failed: {error}; {consequence}", self.address);
            self.warnings.lock().push(warning);
        }
    }

    fn reject(&self, task: &Task, cause: &str) {
        if self.rejections.fetch_add(1, Ordering::SeqCst) < MOST_REJECTIONS_SHOWN {
            let warning =
                format!("the remote cache's result of `{}` is rejected: {cause}", task.name);
            self.warnings.lock().push(warning);
        }
    }

    pub fn take_warnings(&self) -> Vec<String> {
        std::mem::take(&mut self.warnings.lock())
    }
}
