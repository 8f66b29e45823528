//! A run key: runs that share their records through the store, whatever machines they are on. Each
//! claims the next number by a create-only write, and then keeps a mirror under that number.
//!
//! A run writes to its mirror and then checks for a successor. A successor claims its number and
//! then reads the mirrors. So either the successor sees the write, or the writer sees the successor.

mod claiming;
mod heartbeat;
mod import;
mod key_store;
mod mirror;
mod ownership;
mod segment;

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

pub use self::claiming::ClaimOptions;
use self::claiming::{Claimed, claim_next};
use self::heartbeat::Heartbeat;
use self::import::{Imported, Importer};
use self::key_store::KeyStore;
use self::mirror::Mirror;
use self::ownership::Ownership;
use super::address::Address;
use super::blobs::Blobs;
use super::error::RemoteError;
use super::parallel::parallel_map;
use crate::cache::Cache;
use crate::digest::Digest;
use crate::runs::{History, RunId, Workspace};

/// This run's hold on a run key. Dropping it tells the next run that it need not wait.
pub struct Claim {
    pub run_id: RunId,
    ownership: Arc<Ownership>,
    mirror: Mirror,
    blobs: Blobs,
    workspace: Workspace,
    _heartbeat: Heartbeat,
}

impl Claim {
    /// `lock` identifies the workspace's lock, which the caller holds.
    pub fn acquire(
        address: &Address,
        options: &ClaimOptions,
        history: &History,
        lock: Digest,
    ) -> Result<Self, RemoteError> {
        let key_store = KeyStore::connect(address, options.key, options.store_timeouts())?;
        let Claimed { number, run_id } = claim_next(&key_store, options, history, lock)
            .map_err(|error| key_store.give_up(error))?;
        let blobs = Blobs::new(key_store.store.clone());
        let ownership = Arc::new(Ownership::new(key_store, number));
        Ok(Self {
            run_id,
            mirror: Mirror::new(ownership.clone(), history.workspace.clone(), run_id),
            blobs,
            workspace: history.workspace.clone(),
            _heartbeat: Heartbeat::start(ownership.clone(), options.stale_after)?,
            ownership,
        })
    }

    /// Fails once the key is, or may be, another run's.
    pub fn ensure_held(&self) -> Result<(), RemoteError> {
        self.ownership.ensure_held()
    }

    pub fn cancel_transfers(&self) {
        self.blobs.store.hurry();
        self.blobs.cancel();
    }

    /// Copies the key's earlier runs into the workspace, and their results into the cache. The
    /// results' blobs stay on the remote until `download_blobs` is called.
    pub fn import(&self, cache: &Cache) -> Result<Imported, RemoteError> {
        let key_store = &self.ownership.key_store;
        let importer = Importer::new(key_store, &self.mirror, &self.workspace, cache);
        importer.import_before(self.ownership.number).map_err(|error| key_store.give_up(error))
    }

    /// Downloads the blobs of imported results. A result with a blob that is missing or damaged on
    /// the remote stays without its blobs.
    pub fn download_blobs(&self, cache: &Cache, results: &[Digest]) -> Result<(), RemoteError> {
        let download = |&id: &Digest| {
            let Some(stored) = cache.lookup(id).hit() else { return Ok(()) };
            match self.blobs.download(cache, &stored.entry)? {
                Ok(staged) if !staged.is_empty() => Ok(cache.admit(staged, &[])?),
                _ => Ok(()),
            }
        };
        let may_have_any = !results.is_empty() && cache.results_dir().is_dir();
        let _lease = if may_have_any { Some(cache.lease()?) } else { None };
        parallel_map(results, download).map_err(|error| self.ownership.key_store.give_up(error))?;
        Ok(())
    }

    /// Makes these files of `.weaver/` durable on the remote as they are now, present or absent.
    pub fn mirror(&self, records: &[PathBuf]) -> Result<(), RemoteError> {
        self.mirror.write_records(records)
    }

    /// Makes finished tasks durable on the remote: first their results' blobs, and then the results
    /// together with the records.
    pub fn mirror_finished(
        &self,
        cache: &Cache,
        results: &[Digest],
        records: &[PathBuf],
    ) -> Result<(), RemoteError> {
        self.ownership.ensure_held()?;
        let read = |&id: &Digest| {
            let gone = || io::Error::other(format!("the result {id:.12} has left the cache"));
            cache.lookup(id).hit().ok_or_else(gone)
        };
        let results = results.iter().map(read).collect::<io::Result<Vec<_>>>()?;
        self.blobs
            .upload(cache, results.iter().map(|stored| &stored.entry))
            .map_err(|error| self.ownership.key_store.give_up(error))?;
        self.mirror.write_results(&results, records)
    }
}
