//! The object store behind the shared cache and run keys. As a shared cache it may fail at any time,
//! at the cost of one warning. Under a run key it holds the lineage, and its failure stops the run.

mod address;
mod blobs;
mod connect;
mod key;
#[cfg(feature = "remote")]
mod objects;
mod parallel;
#[cfg(any(feature = "remote", feature = "reapi"))]
pub mod runtime;
mod shared;
mod shims;
mod store;

pub use address::Address;
pub use key::{Claim, ClaimError, Terms};
pub use parallel::at_once;
pub use shared::{Offer, SharedCache};

/// What one run uses the remote for.
#[derive(Default)]
pub struct Remote {
    pub cache: Option<SharedCache>,
    pub claim: Option<Claim>,
}

impl Remote {
    pub const NONE: &'static Self = &Self { cache: None, claim: None };

    /// Cancels the transfers that are under way, and all later ones of blobs. The run's last records
    /// can still be mirrored under its run key.
    // RENAME: cancel_transfers
    pub fn give_up(&self) {
        if let Some(cache) = &self.cache {
            cache.give_up();
        }
        if let Some(claim) = &self.claim {
            claim.cancel_transfers();
        }
    }
}
