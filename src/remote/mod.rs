//! The object store behind the remote cache and run keys. As a remote cache it may fail at any time,
//! at the cost of one warning. Under a run key it holds the lineage, and its failure stops the run.

mod address;
mod availability;
mod backoff;
mod blobs;
mod cache;
mod connect;
mod error;
mod key;
#[cfg(feature = "remote")]
mod objects;
mod parallel;
#[cfg_attr(not(any(feature = "remote", feature = "reapi")), expect(dead_code))]
mod retries;
#[cfg(any(feature = "remote", feature = "reapi"))]
pub mod runtime;
mod slots;
mod store;

pub use address::Address;
pub use backoff::Backoff;
pub use cache::{RemoteCache, Upload};
pub use error::RemoteError;
pub use key::{Claim, ClaimOptions};
pub use parallel::parallel_map;
#[cfg(feature = "reapi")]
pub use retries::{Retries, Timeouts};

/// What one run uses the remote for.
#[derive(Default)]
pub struct Remote {
    pub cache: Option<RemoteCache>,
    pub claim: Option<Claim>,
}
