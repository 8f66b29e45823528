//! Forwards calls that still pass two arguments as a tuple.

use std::io;

use super::address::Address;
use super::key::{Claim, ClaimError, Terms};
use super::shared::SharedCache;
use crate::cache::{Cache, Stored};
use crate::digest::Digest;
use crate::fingerprint::Inputs;
use crate::graph::Task;
use crate::runs::History;

impl Claim {
    /// Replaced by [`Claim::acquire`].
    pub fn take(
        address: &Address,
        options: &Terms,
        (history, lock): (&History, Digest),
    ) -> Result<Self, ClaimError> {
        Self::acquire(address, options, history, lock)
    }
}

impl SharedCache {
    /// Replaced by [`SharedCache::download`].
    pub fn fetch(
        &self,
        (cache, inputs): (&Cache, &Inputs),
        task: &Task,
        key: Digest,
    ) -> io::Result<Option<Stored>> {
        self.download(cache, inputs, task, key)
    }
}
