//! The objects of one run key in the store. All are under `keys/<digest>/`, and the nth run under
//! the key writes only those with the number n, apart from the clock.

use std::sync::Arc;

use crate::digest::Hasher;
use crate::remote::address::Address;
use crate::remote::connect::connect;
use crate::remote::error::RemoteError;
use crate::remote::retries::Timeouts;
use crate::remote::store::Store;
use crate::runs::Record;

pub struct KeyStore {
    pub store: Arc<dyn Store>,
    /// The run key, as the user gave it.
    pub key: String,
    pub address: String,
    folder: String,
}

impl KeyStore {
    pub fn connect(address: &Address, key: &str, timeouts: Timeouts) -> Result<Self, RemoteError> {
        let store = connect(address, timeouts)
            .map_err(|error| RemoteError::Store(format!("{address}: {error}")))?;
        Ok(Self {
            store: store.into(),
            key: key.to_owned(),
            address: address.to_string(),
            folder: format!("keys/{:.32}", Hasher::of("run key").field(key).finish()),
        })
    }

    pub fn claims_folder(&self) -> String {
        format!("{}/claims", self.folder)
    }

    pub fn claim_name(&self, number: u32) -> String {
        format!("{}/{number:06}", self.claims_folder())
    }

    pub fn heartbeat_name(&self, number: u32) -> String {
        format!("{}/heartbeats/{number:06}", self.folder)
    }

    /// Holds the segments of a run's mirror.
    pub fn mirror_folder(&self, number: u32) -> String {
        format!("{}/journals/{number:06}", self.folder)
    }

    /// An object that is written only to learn the store's time, and to prove its create-only writes.
    pub fn clock_name(&self) -> String {
        format!("{}/clock", self.folder)
    }

    /// Names an object in messages.
    pub fn url_of(&self, name: &str) -> String {
        format!("{}/{name}", self.address)
    }

    pub fn read<T: Record>(&self, name: &str) -> Result<Option<T>, RemoteError> {
        let Some(bytes) = self.store.get(name)? else { return Ok(None) };
        Ok(Some(T::decode(self.url_of(name).as_ref(), &bytes)?))
    }

    /// For an error that ends the run. A failure of the store gets the address and the run key, and the
    /// run's last writes then do not wait for the store all over again. Any other error stays as it is.
    pub fn give_up(&self, error: RemoteError) -> RemoteError {
        if !matches!(
            error,
            RemoteError::Store(_) | RemoteError::Refused(_) | RemoteError::Denied(_)
        ) {
            return error;
        }
        self.store.hurry();
        RemoteError::Store(format!(
            "the remote {}, which holds the run key `{}`, failed: {error}",
            self.address, self.key
        ))
    }
}
