//! Takes a key's next number, once the run that holds the last one has ended or crashed. Ages are
//! measured by the store's own clock, so the machines' clocks need not agree.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::heartbeat::{Beat, Heartbeat};
use super::{Claim, Place, Seat};
use crate::digest::{Digest, Hasher};
use crate::graph::Span;
use crate::remote::Address;
use crate::remote::blobs::Blobs;
use crate::remote::store::{Patience, connect};
use crate::runs::{History, Record, RecordError, RemoteFault, RunId, Version};

const LOOK_EVERY: Duration = Duration::from_millis(500);

pub struct Terms<'a> {
    pub key: &'a str,
    pub stale_after: Duration,
    /// Queue behind a run that is alive.
    pub wait: bool,
    /// Told why claiming takes a while.
    pub say: &'a dyn Fn(String),
}

#[derive(Debug, thiserror::Error)]
pub enum ClaimError {
    #[error("the run key `{key}` is held by {holder}, which is alive")]
    Held { key: String, holder: String },
    #[error(transparent)]
    Record(#[from] RecordError),
}

impl From<io::Error> for ClaimError {
    fn from(error: io::Error) -> Self {
        Self::Record(error.into())
    }
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Claimant {
    schema_version: Version,
    pub run_id: RunId,
    start_time: Timestamp,
    /// Names its workspace's lock, on its machine.
    lock: Digest,
}

impl Record for Claimant {}

impl Claim {
    /// `lock` names the workspace's lock, which the caller holds.
    pub fn take(
        address: &Address,
        terms: &Terms,
        (history, lock): (&History, Digest),
    ) -> Result<Self, ClaimError> {
        let patience =
            (terms.stale_after / 4).clamp(Duration::from_secs(1), Duration::from_secs(30));
        let patience = Patience { retries: patience, stall: patience.max(Duration::from_secs(5)) };
        let store = connect(address, patience);
        let place = Place {
            store: store.map_err(|error| RemoteFault::error(format!("{address}: {error}")))?.into(),
            key: terms.key.to_owned(),
            address: address.to_string(),
            folder: format!("keys/{:.32}", Hasher::of("run key").field(terms.key).finish()),
        };
        let (number, run_id) =
            place.claim_next(terms, history, lock).map_err(|error| match error {
                ClaimError::Record(RecordError::Io(error)) => place.blame(error).into(),
                error => error,
            })?;
        let blobs = Blobs::new(place.store.clone());
        let (stale_after, workspace) = (terms.stale_after, history.workspace.clone());
        let seat = Arc::new(Seat { place, number, stale_after, lost: None.into() });
        let (written, held, waiting, turn) = Default::default();
        let _heartbeat = Heartbeat::start(seat.clone())?;
        Ok(Self { run_id, seat, blobs, workspace, written, held, waiting, turn, _heartbeat })
    }
}

impl Place {
    pub(super) fn read<T: Record>(&self, name: &str) -> Result<Option<T>, RecordError> {
        let path = format!("{}/{name}", self.address);
        self.store.get(name)?.map(|bytes| T::decode(path.as_ref(), &bytes)).transpose()
    }

    fn claim_next(
        &self,
        terms: &Terms,
        history: &History,
        lock: Digest,
    ) -> Result<(u32, RunId), ClaimError> {
        let held_by = |claimant: Option<Claimant>| ClaimError::Held {
            key: self.key.clone(),
            holder: claimant.map_or("another run".into(), |it| format!("run {}", it.run_id)),
        };
        loop {
            let numbers = self.store.list(&self.claims())?;
            let last = numbers.iter().filter_map(|name| name.parse::<u32>().ok()).max();
            let holder = last.map(|last| self.read::<Claimant>(&self.claim(last))).transpose()?;
            let holder = holder.flatten();
            if let (Some(last), Some(it)) = (last, &holder) {
                // The run that had this very lock is over, however young its heartbeat.
                let was_here = it.lock == lock && history.ids().contains(&it.run_id);
                if !was_here && !self.outlast(last, it.run_id, terms)? {
                    return Err(held_by(holder));
                }
            }
            let number = last.map_or(0, |last| last.saturating_add(1));
            let run_id = RunId::after(history.newest().max(holder.map(|it| it.run_id)));
            let own =
                Claimant { schema_version: Version, run_id, start_time: Timestamp::now(), lock };
            if self.store.create(&self.claim(number), own.encode())? {
                return Ok((number, run_id));
            }
            match self.read::<Claimant>(&self.claim(number))? {
                // The answer to the first try was lost, and the second met what that had written.
                Some(winner) if winner.run_id == run_id => return Ok((number, run_id)),
                winner if !terms.wait => return Err(held_by(winner)),
                _ => std::thread::sleep(LOOK_EVERY),
            }
        }
    }

    /// Watches a run's heartbeat until it has ended or is stale. `false` at a sign of life, unless
    /// the terms are to wait.
    fn outlast(&self, number: u32, run: RunId, terms: &Terms) -> Result<bool, RecordError> {
        let beat = || match self.read::<Beat>(&self.heartbeat(number)) {
            Err(RecordError::Damaged { .. }) => Ok(None),
            result => result,
        };
        let first = beat()?;
        if first.is_some_and(|beat| beat.ended) {
            return Ok(true);
        }
        let clock = format!("{}/clock", self.folder);
        self.store.put(&clock, b"\n".to_vec())?;
        let (then, since) = (self.store.written(&clock)?.unwrap_or_default(), Instant::now());
        let mut has_said = false;
        loop {
            let last_sign = match self.store.written(&self.heartbeat(number))? {
                None => self.store.written(&self.claim(number))?,
                beat => beat,
            };
            let age = then.duration_since(last_sign.unwrap_or_default()).as_secs_f64()
                + since.elapsed().as_secs_f64();
            match beat()? {
                now if now != first && !terms.wait => return Ok(false),
                Some(Beat { ended: true, .. }) => return Ok(true),
                _ if age > terms.stale_after.as_secs_f64() => return Ok(true),
                _ => {}
            }
            if !std::mem::replace(&mut has_said, true) {
                (terms.say)(format!(
                    "run {run} holds the run key `{}`; it counts as crashed after {} without a heartbeat; waiting",
                    self.key,
                    Span(terms.stale_after)
                ));
            }
            std::thread::sleep(LOOK_EVERY);
        }
    }
}
