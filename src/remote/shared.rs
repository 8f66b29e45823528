//! The shared cache, a second level behind the local one. A result is uploaded after its blobs, and
//! is validated before any of it is kept. The first failure disables it for the rest of the run.

use std::io;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use hashbrown::HashSet;
use parking_lot::Mutex;

use super::address::Address;
use super::blobs::Blobs;
use super::connect::connect;
use super::error::RemoteError;
use super::store::Timeouts;
use crate::cache::{self, Cache, StoredEntry};
use crate::digest::Digest;
use crate::fingerprint::Inputs;
use crate::graph::Task;

/// Their sum is the most time that a failing store can add to a run.
const TIMEOUTS: Timeouts =
    Timeouts { retry: Duration::from_secs(2), stall: Duration::from_secs(5) };

const MAX_REJECTIONS_SHOWN: usize = 5;

pub struct SharedCache {
    address: String,
    /// `None` if the store could not be set up.
    blobs: Option<Blobs>,
    reading: AtomicBool,
    writing: AtomicBool,
    /// Set after the one warning about a failure, and when the cache is disabled.
    is_muted: AtomicBool,
    rejections: AtomicUsize,
    /// The keys of the results that this run has downloaded.
    downloaded: Mutex<HashSet<Digest>>,
    warnings: Mutex<Vec<String>>,
}

/// A result in the local cache that is to be uploaded to the shared one.
#[derive(Clone, Copy)]
pub struct Upload {
    pub key: Digest,
    /// Its id in the local cache.
    pub entry: Digest,
    /// This run produced it, so it replaces the shared cache's result for the key. A result from an
    /// earlier run is uploaded only if there is none.
    pub is_new: bool,
}

fn object_name(key: Digest) -> String {
    format!("results/{key}")
}

impl SharedCache {
    /// If the store cannot be set up, the cache starts out disabled and with a warning.
    pub fn new(address: &Address, read_only: bool) -> Self {
        let mut shared = Self {
            address: address.to_string(),
            blobs: None,
            reading: AtomicBool::new(true),
            writing: AtomicBool::new(!read_only),
            is_muted: AtomicBool::new(false),
            rejections: AtomicUsize::new(0),
            downloaded: Mutex::default(),
            warnings: Mutex::default(),
        };
        match connect(address, TIMEOUTS) {
            Ok(store) => shared.blobs = Some(Blobs::new(store.into())),
            Err(error) => shared.fail(&error),
        }
        shared
    }

    pub fn is_writing(&self) -> bool {
        self.writing.load(Ordering::SeqCst)
    }

    /// The result for `key`, if there is one that is valid for this task and this workspace. Its
    /// blobs are not downloaded.
    pub fn look_up(&self, inputs: &Inputs, task: &Task, key: Digest) -> Option<StoredEntry> {
        let blobs = self.blobs.as_ref()?;
        if !self.reading.load(Ordering::SeqCst) {
            return None;
        }
        let bytes = match blobs.store.get(&object_name(key)) {
            Ok(bytes) => bytes?,
            Err(error) => {
                self.fail(&error);
                return None;
            }
        };
        let stored = match validate(bytes, inputs, task, key) {
            Ok(stored) => stored,
            Err(cause) => {
                self.warn_rejected(task, &cause);
                return None;
            }
        };
        let is_foreign = stored.entry.foreign_workspace(inputs).is_some()
            || stored.entry.is_of_unknown_workspace(task);
        (!is_foreign).then_some(stored)
    }

    /// Copies the result for `key` into the local cache. A failure of the remote counts as a cache
    /// miss, so any error is a local one.
    pub fn download(
        &self,
        cache: &Cache,
        inputs: &Inputs,
        task: &Task,
        key: Digest,
    ) -> io::Result<Option<StoredEntry>> {
        let Some(blobs) = &self.blobs else { return Ok(None) };
        let Some(stored) = self.look_up(inputs, task, key) else { return Ok(None) };
        let _lease = cache.lease()?;
        match blobs.download(cache, &stored.entry) {
            Ok(Ok(staged)) => {
                self.downloaded.lock().insert(key);
                cache.admit(staged, std::slice::from_ref(&stored))?;
                return Ok(Some(stored));
            }
            Ok(Err(cause)) => self.warn_rejected(task, &cause),
            Err(RemoteError::Io(error)) => return Err(error),
            Err(RemoteError::Cancelled) => {}
            Err(error) => self.fail(&error),
        }
        Ok(None)
    }

    /// Uploads a result. The remote keeps one for each key, so of results that are valid only at
    /// their own workspace's path, it has the latest.
    pub fn upload(&self, cache: &Cache, upload: Upload) {
        let Some(blobs) = &self.blobs else { return };
        if !self.is_writing() {
            return;
        }
        let Err(error) = self.try_upload(blobs, cache, upload) else { return };
        match error {
            RemoteError::Io(_) | RemoteError::Cancelled => {
                tracing::debug!("the result {} is not shared: {error}", upload.key);
            }
            RemoteError::Denied(_) => {
                // Credentials that may only read are common, and reading goes on with them.
                self.writing.store(false, Ordering::SeqCst);
                self.warn_once(&error, "nothing is stored there in this run");
            }
            _ => self.fail(&error),
        }
    }

    fn try_upload(&self, blobs: &Blobs, cache: &Cache, upload: Upload) -> Result<(), RemoteError> {
        let Upload { key, entry, is_new } = upload;
        if !is_new
            && (self.downloaded.lock().contains(&key) || blobs.store.exists(&object_name(key))?)
        {
            return Ok(());
        }
        let _lease = cache.lease()?;
        let Some(stored) = cache.lookup(entry).hit() else { return Ok(()) };
        blobs.upload(cache, [&stored.entry])?;
        blobs.ensure_not_cancelled()?;
        blobs.store.put_for(stored.entry.readers(), &object_name(key), stored.bytes().to_vec())
    }

    /// Turns the cache off for the rest of the run, and cancels its transfers without a warning.
    pub fn disable(&self) {
        self.is_muted.store(true, Ordering::SeqCst);
        self.reading.store(false, Ordering::SeqCst);
        self.writing.store(false, Ordering::SeqCst);
        if let Some(blobs) = &self.blobs {
            blobs.cancel();
        }
    }

    fn fail(&self, error: &RemoteError) {
        self.warn_once(error, "the run goes on without it");
        self.disable();
    }

    fn warn_once(&self, error: &RemoteError, consequence: &str) {
        if !self.is_muted.swap(true, Ordering::SeqCst) {
            let warning =
                format!("the remote cache {} failed: {error}; {consequence}", self.address);
            self.warnings.lock().push(warning);
        }
    }

    fn warn_rejected(&self, task: &Task, cause: &str) {
        if self.rejections.fetch_add(1, Ordering::SeqCst) < MAX_REJECTIONS_SHOWN {
            let warning =
                format!("the remote cache's result of `{}` is rejected: {cause}", task.name);
            self.warnings.lock().push(warning);
        }
    }

    pub fn take_warnings(&self) -> Vec<String> {
        std::mem::take(&mut self.warnings.lock())
    }
}

/// Decodes a downloaded result, which must be for `key` and name only the task's own outputs.
fn validate(
    bytes: Vec<u8>,
    inputs: &Inputs,
    task: &Task,
    key: Digest,
) -> Result<StoredEntry, String> {
    let stored = StoredEntry::decode_any(bytes)?;
    if stored.entry.key != key || !stored.entry.is_shared() {
        return Err("it is filed under another key".into());
    }
    cache::validate_entry(inputs, task, &stored.entry)?;
    Ok(stored)
}
