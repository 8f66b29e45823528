//! Claims a run key's next number, once the run that holds the last one has ended or crashed. Ages
//! are measured by the store's own clock, so the machines' clocks need not agree.

use std::time::{Duration, Instant};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::heartbeat::HeartbeatRecord;
use super::key_store::KeyStore;
use crate::digest::Digest;
use crate::graph::Span;
use crate::remote::error::RemoteError;
use crate::remote::retries::Timeouts;
use crate::remote::store::FIRST_STALL;
use crate::runs::{History, Record, RecordError, RunId, Version};

const POLL_INTERVAL: Duration = Duration::from_millis(500);

pub struct ClaimOptions<'a> {
    pub key: &'a str,
    /// A run counts as crashed after this long without a heartbeat.
    pub stale_after: Duration,
    /// Wait for a holder that is alive, in place of failing.
    pub wait: bool,
    /// Tells the user why claiming takes long.
    pub notify: &'a dyn Fn(String),
}

impl ClaimOptions<'_> {
    /// Scaled so that a run notices a failing store before it would count as crashed.
    pub(super) fn store_timeouts(&self) -> Timeouts {
        let retry = (self.stale_after / 4).clamp(Duration::from_secs(1), Duration::from_secs(30));
        let silence = retry.max(Duration::from_secs(2)) + 2 * FIRST_STALL;
        Timeouts { retry, first_stall: FIRST_STALL, silence }
    }
}

/// The object `claims/<n>`: the run that has claimed the number n.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Claimant {
    schema_version: Version,
    pub run_id: RunId,
    start_time: Timestamp,
    /// Identifies the lock of its workspace, on its machine.
    lock: Digest,
}

impl Record for Claimant {}

/// The number that this run has won, and the id under which it did.
pub struct Claimed {
    pub number: u32,
    pub run_id: RunId,
}

/// `lock` identifies the workspace's lock, which the caller holds.
pub fn claim_next(
    key_store: &KeyStore,
    options: &ClaimOptions,
    history: &History,
    lock: Digest,
) -> Result<Claimed, RemoteError> {
    let read_claim = |number| key_store.read::<Claimant>(&key_store.claim_name(number));
    let held_by = |holder: Option<Claimant>| RemoteError::KeyHeld {
        key: key_store.key.clone(),
        holder: holder.map_or("another run".into(), |holder| format!("run {}", holder.run_id)),
    };
    prove_create_only_writes(key_store)?;
    loop {
        let names = key_store.store.list(&key_store.claims_folder())?;
        let last = names.iter().filter_map(|name| name.parse::<u32>().ok()).max();
        let mut previous_run = None;
        if let Some(last) = last
            && let Some(holder) = read_claim(last)?
        {
            // A run that held this very lock is over, however recent its heartbeat.
            let ran_in_this_workspace =
                holder.lock == lock && history.ids().contains(&holder.run_id);
            if !ran_in_this_workspace && !wait_for_end(key_store, last, holder.run_id, options)? {
                return Err(held_by(Some(holder)));
            }
            previous_run = Some(holder.run_id);
        }
        let number = last.map_or(0, |last| last.saturating_add(1));
        let run_id = RunId::after(history.newest().max(previous_run));
        let own = Claimant { schema_version: Version, run_id, start_time: Timestamp::now(), lock };
        if key_store.store.create(&key_store.claim_name(number), own.encode())? {
            return Ok(Claimed { number, run_id });
        }
        let winner = read_claim(number)?;
        // If the response to the write was lost, its retry has failed on this run's own claim.
        if winner.as_ref().is_some_and(|winner| winner.run_id == run_id) {
            return Ok(Claimed { number, run_id });
        }
        if !options.wait {
            return Err(held_by(winner));
        }
        std::thread::sleep(POLL_INTERVAL);
    }
}

/// Some stores ignore the condition of a create-only write, and on those every run would win its claim.
/// So the store must refuse one, of an object that exists.
fn prove_create_only_writes(key_store: &KeyStore) -> Result<(), RemoteError> {
    let create = || key_store.store.create(&key_store.clock_name(), b"\n".to_vec());
    if create()? && create()? {
        return Err(RemoteError::Unfit(format!(
            "{} ignores `If-None-Match`, so two runs could hold the key at once",
            key_store.address
        )));
    }
    Ok(())
}

/// Polls the heartbeat of `run`, which holds `number`, until the run has ended or counts as crashed.
/// Unless the options say to wait, it returns `false` as soon as a new heartbeat arrives.
fn wait_for_end(
    key_store: &KeyStore,
    number: u32,
    run: RunId,
    options: &ClaimOptions,
) -> Result<bool, RemoteError> {
    let store = &key_store.store;
    let heartbeat_name = key_store.heartbeat_name(number);
    let read_heartbeat = || match key_store.read::<HeartbeatRecord>(&heartbeat_name) {
        Err(RemoteError::Record(RecordError::Damaged { .. })) => Ok(None),
        result => result,
    };
    let first = read_heartbeat()?;
    if first.is_some_and(|heartbeat| heartbeat.ended) {
        return Ok(true);
    }
    // The store's time is read once. From then on, this machine's monotonic clock is added to it.
    let clock_name = key_store.clock_name();
    store.put(&clock_name, b"\n".to_vec())?;
    let store_time = store.modified(&clock_name)?.unwrap_or_default();
    let began = Instant::now();
    let mut has_notified = false;
    loop {
        let last_alive = match store.modified(&heartbeat_name)? {
            Some(time) => time,
            None => store.modified(&key_store.claim_name(number))?.unwrap_or_default(),
        };
        let age =
            store_time.duration_since(last_alive).as_secs_f64() + began.elapsed().as_secs_f64();
        let latest = read_heartbeat()?;
        if latest != first && !options.wait {
            return Ok(false);
        }
        let has_ended = latest.is_some_and(|heartbeat| heartbeat.ended);
        if has_ended || age > options.stale_after.as_secs_f64() {
            return Ok(true);
        }
        if !has_notified {
            has_notified = true;
            (options.notify)(format!(
                "run {run} holds the run key `{}`; it counts as crashed after {} without a heartbeat; waiting",
                key_store.key,
                Span(options.stale_after)
            ));
        }
        std::thread::sleep(POLL_INTERVAL);
    }
}
