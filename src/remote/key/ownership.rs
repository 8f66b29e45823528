//! Whether this run still owns its run key. The heartbeat and the mirror both find out, and share
//! what they know here. A key that has been lost is never regained.

use parking_lot::Mutex;

use super::key_store::KeyStore;
use crate::remote::error::RemoteError;

pub struct Ownership {
    pub key_store: KeyStore,
    /// The number that this run has claimed.
    pub number: u32,
    /// Why the key is, or may be, another run's.
    lost_because: Mutex<Option<String>>,
}

impl Ownership {
    pub fn new(key_store: KeyStore, number: u32) -> Self {
        Self { key_store, number, lost_because: Mutex::default() }
    }

    /// Asks the store whether another run has claimed the next number. If so, the key is lost.
    pub fn check_for_successor(&self) -> Result<(), RemoteError> {
        let key_store = &self.key_store;
        if key_store.store.exists(&key_store.claim_name(self.number + 1))? {
            self.mark_lost(format!("another run has taken over the run key `{}`", key_store.key));
        }
        Ok(())
    }

    pub fn mark_lost(&self, cause: String) {
        *self.lost_because.lock() = Some(cause);
    }

    /// Fails if the key has been marked as lost. It does not ask the store.
    pub fn ensure_held(&self) -> Result<(), RemoteError> {
        match &*self.lost_because.lock() {
            Some(cause) => Err(RemoteError::KeyLost(cause.clone())),
            None => Ok(()),
        }
    }
}
