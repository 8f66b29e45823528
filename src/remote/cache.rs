//! The remote cache, a second level behind the local one. A result is uploaded after its blobs, and
//! is validated before any of it is kept. A failure costs a warning and cache misses, never the run.

use std::convert::Infallible;
use std::io;
use std::mem::{Discriminant, discriminant};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use hashbrown::HashSet;
use parking_lot::Mutex;

use super::address::Address;
use super::availability::Availability;
use super::blobs::Blobs;
use super::connect::connect;
use super::error::RemoteError;
use super::retries::Timeouts;
use super::slots::{read_slots, slot_for};
use super::store::FIRST_STALL;
use crate::cache::{self, Cache, StoredEntry};
use crate::digest::{Blob, Digest};
use crate::fingerprint::Inputs;
use crate::graph::Task;

/// A store that is down adds at most `silence` to a run, and the wait for one probe.
const TIMEOUTS: Timeouts = Timeouts {
    retry: Duration::from_secs(2),
    first_stall: FIRST_STALL,
    silence: Duration::from_secs(8),
};

const MAX_REJECTIONS_SHOWN: usize = 5;

pub struct RemoteCache {
    address: String,
    /// `None` if the store could not be set up.
    blobs: Option<Blobs>,
    reading: Availability,
    writing: Availability,
    /// Each class of failure gets one warning.
    warned_of: Mutex<HashSet<Discriminant<RemoteError>>>,
    rejections: AtomicUsize,
    /// The ids of the results that this run has downloaded.
    downloaded: Mutex<HashSet<Digest>>,
    warnings: Mutex<Vec<String>>,
}

/// A result in the local cache that is to be uploaded to the remote one.
#[derive(Clone, Copy)]
pub struct Upload {
    /// Its id in the local cache.
    pub entry: Digest,
    /// This run produced it, so it replaces the remote cache's result for the key. A result from an
    /// earlier run is uploaded only if there is none.
    pub is_new: bool,
    /// The store has failed at it once already.
    pub is_retry: bool,
}

#[derive(Clone, Copy)]
enum Access {
    Read,
    Write,
}

fn object_name(key: Digest) -> String {
    format!("results/{key}")
}

impl RemoteCache {
    /// If the store cannot be set up, the cache starts out disabled and with a warning.
    pub fn new(address: &Address, read_only: bool) -> Self {
        let mut shared = Self {
            address: address.to_string(),
            blobs: None,
            reading: Availability::default(),
            writing: Availability::default(),
            warned_of: Mutex::default(),
            rejections: AtomicUsize::new(0),
            downloaded: Mutex::default(),
            warnings: Mutex::default(),
        };
        match connect(address, TIMEOUTS) {
            Ok(store) => shared.blobs = Some(Blobs::new(store.into())),
            Err(error) => shared.fail(Access::Read, &error),
        }
        if read_only {
            shared.writing.turn_off();
        }
        shared
    }

    /// Whether results are to be uploaded, now or once the store answers again.
    pub fn is_writing(&self) -> bool {
        !self.writing.is_off()
    }

    /// Uploads need not find out for themselves that the store is down.
    pub fn can_upload_now(&self) -> bool {
        self.writing.is_up() && !self.reading.is_down()
    }

    /// The result for `key` that has no observations, if there is one that is valid for this task and
    /// this workspace. Its blobs are not downloaded.
    pub fn look_up(&self, inputs: &Inputs, task: &Task, key: Digest) -> Option<Box<StoredEntry>> {
        let stored = self.accept(self.get(&object_name(key))?, inputs, task, key)?;
        stored.entry.observed.is_none().then_some(stored)
    }

    /// The same for the results with observations. Each is requested only when it is asked for, or
    /// together with one that is.
    pub fn look_up_observed(
        &self,
        inputs: &Inputs,
        task: &Task,
        key: Digest,
    ) -> impl Iterator<Item = Box<StoredEntry>> {
        let slots = read_slots(key, |name| Ok::<_, Infallible>(self.get(name)));
        let slots = slots.flatten().flatten().flatten();
        let accepted = slots.filter_map(move |bytes| self.accept(bytes, inputs, task, key));
        accepted.filter(|stored| stored.entry.observed.is_some())
    }

    /// A list of observations, before the rest of its result is wanted.
    pub fn read_list(&self, list: Blob) -> Option<Vec<u8>> {
        self.readable()?.read(list).inspect_err(|error| self.fail(Access::Read, error)).ok()?
    }

    fn readable(&self) -> Option<&Blobs> {
        self.blobs.as_ref().filter(|_| self.reading.wait_until_known())
    }

    fn get(&self, name: &str) -> Option<Vec<u8>> {
        self.readable()?.store.get(name).inspect_err(|error| self.fail(Access::Read, error)).ok()?
    }

    fn accept(
        &self,
        bytes: Vec<u8>,
        inputs: &Inputs,
        task: &Task,
        key: Digest,
    ) -> Option<Box<StoredEntry>> {
        let stored = match validate(bytes, inputs, task, key) {
            Ok(stored) => stored,
            Err(cause) => {
                self.warn_rejected(task, &cause);
                return None;
            }
        };
        let is_foreign = stored.entry.foreign_workspace(inputs).is_some()
            || stored.entry.is_of_unknown_workspace(task);
        (!is_foreign).then(|| Box::new(stored))
    }

    /// Copies a result that was looked up into the local cache, and returns whether that worked. A
    /// failure of the remote counts as a cache miss, so any error is a local one.
    pub fn download(&self, cache: &Cache, task: &Task, stored: &StoredEntry) -> io::Result<bool> {
        let Some(blobs) = self.readable() else { return Ok(false) };
        let _lease = cache.lease()?;
        match blobs.download(cache, &stored.entry) {
            Ok(Ok(staged)) => {
                self.reading.note_transfer();
                self.downloaded.lock().insert(stored.entry.id);
                cache.admit(staged, std::slice::from_ref(stored))?;
                return Ok(true);
            }
            Ok(Err(cause)) => self.warn_rejected(task, &cause),
            Err(RemoteError::Io(error)) => return Err(error),
            Err(error) => self.fail(Access::Read, &error),
        }
        Ok(false)
    }

    /// Uploads a result. The remote keeps one without observations for each key, so of those that are
    /// valid only at their own workspace's path, it has the latest.
    ///
    /// Returns the upload if it is to be made again once the store answers.
    pub fn upload(&self, cache: &Cache, upload: Upload) -> Option<Upload> {
        let Some(blobs) = self.blobs.as_ref().filter(|_| self.can_upload_now()) else {
            return Some(upload);
        };
        let error = self.try_upload(blobs, cache, upload).err()?;
        tracing::debug!("the result {} is not shared: {error}", upload.entry);
        self.fail(Access::Write, &error);
        let may_work_later = matches!(error, RemoteError::Store(_)) && !upload.is_retry;
        may_work_later.then_some(Upload { is_retry: true, ..upload })
    }

    fn try_upload(&self, blobs: &Blobs, cache: &Cache, upload: Upload) -> Result<(), RemoteError> {
        let Upload { entry, is_new, .. } = upload;
        if !is_new && self.downloaded.lock().contains(&entry) {
            return Ok(());
        }
        let _lease = cache.lease()?;
        let Some(stored) = cache.lookup(entry).hit() else { return Ok(()) };
        let (name, is_needless) = if stored.entry.observed.is_some() {
            let (name, is_there) = slot_for(&*blobs.store, &stored.entry)?;
            (name, !is_new && is_there)
        } else {
            let name = object_name(stored.entry.key);
            let is_needless = !is_new && blobs.store.exists(&name)?;
            (name, is_needless)
        };
        if is_needless {
            return Ok(());
        }
        blobs.upload(cache, [&stored.entry])?;
        blobs.ensure_not_cancelled()?;
        blobs.store.put_for(stored.entry.readers(), &name, stored.bytes().to_vec())?;
        self.writing.note_transfer();
        Ok(())
    }

    /// Turns the cache off for the rest of the run, and cancels its transfers without a warning.
    pub fn disable(&self) {
        self.reading.turn_off();
        self.writing.turn_off();
        if let Some(blobs) = &self.blobs {
            blobs.cancel();
        }
    }

    /// Acts on the class of an error. No failure of a write stops reads.
    fn fail(&self, access: Access, error: &RemoteError) {
        match (error, access, &self.blobs) {
            (RemoteError::Io(_) | RemoteError::Cancelled, ..) => {}
            (RemoteError::Refused(_), Access::Read, _) => {
                self.warn_once(error, "what it refuses counts as a cache miss");
            }
            (RemoteError::Refused(_), Access::Write, _) => {
                self.warn_once(error, "what it refuses is not shared");
            }
            (RemoteError::Store(_), _, Some(blobs)) => {
                let (availability, consequence) = match access {
                    Access::Read => {
                        (&self.reading, "the run goes on without it until it answers again")
                    }
                    Access::Write => (
                        &self.writing,
                        "results are stored there if it takes them again before the run ends",
                    ),
                };
                self.warn_once(error, consequence);
                availability.note_failure(&blobs.store);
                // The run must not end, with uploads left, a moment before the store is known to be up.
                availability.wait_until_known();
            }
            (_, Access::Write, _) => {
                self.warn_once(error, "nothing is stored there in this run");
                self.writing.turn_off();
            }
            (_, Access::Read, _) => {
                self.warn_once(error, "the run goes on without it");
                self.disable();
            }
        }
    }

    fn warn_once(&self, error: &RemoteError, consequence: &str) {
        if !self.reading.is_off() && self.warned_of.lock().insert(discriminant(error)) {
            let warning =
                format!("the remote cache {} failed: {error}; {consequence}", self.address);
            self.warnings.lock().push(warning);
        }
    }

    pub fn warn_rejected(&self, task: &Task, cause: &str) {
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
    if stored.entry.key != key || !stored.entry.is_filed_under_key() {
        return Err("it is filed under another key".into());
    }
    cache::validate_entry(inputs, task, &stored.entry)?;
    Ok(stored)
}
