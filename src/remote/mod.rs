//! The object store behind the cache and the runs. As a shared cache it may fail at any time, at the
//! cost of one warning. Under a run key it holds the lineage, and a failure of it stops the run.

mod address;
mod blobs;
mod key;
#[cfg(feature = "remote")]
mod objects;
#[cfg(any(feature = "remote", feature = "reapi"))]
pub mod runtime;
mod shared;
mod store;

pub use address::Address;
pub use key::{Claim, ClaimError, Terms};
pub use shared::{Offer, SharedCache};
pub use store::at_once;

#[derive(Default)]
pub struct Remote {
    pub cache: Option<SharedCache>,
    pub claim: Option<Claim>,
}

impl Remote {
    pub const NONE: &'static Self = &Self { cache: None, claim: None };

    /// Ends the transfers that are under way. A run key can still take the run's last records.
    pub fn give_up(&self) {
        self.cache.iter().for_each(SharedCache::give_up);
        self.claim.iter().for_each(Claim::give_up);
    }
}
