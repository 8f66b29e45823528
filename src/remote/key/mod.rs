//! A run key: runs that share their records through the store, whatever machines they are on. Each
//! claims the next number by a create-only write, and then keeps a journal under that number.
//!
//! A run writes to its journal and then looks for a successor; a successor claims its number and
//! then reads the journals. So the successor knows of the write, or the writer of the successor.

mod claiming;
mod heartbeat;
mod import;
mod piece;

use std::io::{self, Read, Seek};
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use hashbrown::HashSet;
use parking_lot::Mutex;

pub use self::claiming::{ClaimError, Terms};
use self::heartbeat::Heartbeat;
use self::piece::{Kind, Piece};
use super::blobs::Blobs;
use super::store::{Store, at_once};
use crate::cache::{Cache, Stored};
use crate::digest::Digest;
use crate::durable::{Readers, if_present};
use crate::runs::{RemoteFault, RunId, Workspace};

/// Of a failed attempt's log, the end that goes into the journal.
const LOG_TAIL: u64 = 64 << 10;

pub struct Claim {
    pub run_id: RunId,
    seat: Arc<Seat>,
    blobs: Blobs,
    workspace: Workspace,
    /// The number of the next piece, and how much of the ledger the earlier ones hold.
    written: Mutex<(u64, u64)>,
    /// The digests of the results' files that earlier journals hold.
    held: Mutex<HashSet<Digest>>,
    waiting: Mutex<Waiting>,
    turn: Mutex<()>,
    _heartbeat: Heartbeat,
}

/// The records of the next piece, and how writing that went.
#[derive(Default)]
struct Waiting {
    records: Vec<PathBuf>,
    outcome: Arc<OnceLock<io::Result<()>>>,
}

/// Where a key's objects are.
#[derive(Clone)]
struct Place {
    store: Arc<dyn Store>,
    key: String,
    address: String,
    folder: String,
}

/// One number of a key, and whether the run that claimed it still holds it.
struct Seat {
    place: Place,
    number: u32,
    stale_after: Duration,
    lost: Mutex<Option<String>>,
}

impl Place {
    fn claims(&self) -> String {
        format!("{}/claims", self.folder)
    }

    fn claim(&self, number: u32) -> String {
        format!("{}/{number:06}", self.claims())
    }

    fn heartbeat(&self, number: u32) -> String {
        format!("{}/heartbeats/{number:06}", self.folder)
    }

    fn journal(&self, number: u32) -> String {
        format!("{}/journals/{number:06}", self.folder)
    }

    /// Says what a failure of the store is a failure of.
    fn blame(&self, error: io::Error) -> io::Error {
        match RemoteFault::is(&error) {
            true => RemoteFault::error(format!(
                "the remote {}, which holds the run key `{}`, failed: {error}",
                self.address, self.key
            )),
            false => error,
        }
    }
}

impl Seat {
    fn look_for_successor(&self) -> io::Result<()> {
        if self.place.store.written(&self.place.claim(self.number + 1))?.is_some() {
            let cause = format!("another run has taken over the run key `{}`", self.place.key);
            *self.lost.lock() = Some(cause);
        }
        Ok(())
    }

    fn check(&self) -> io::Result<()> {
        self.lost.lock().clone().map_or(Ok(()), |cause| Err(RemoteFault::error(cause)))
    }
}

impl Claim {
    /// Fails once the key is, or may be, another run's.
    pub fn check(&self) -> io::Result<()> {
        self.seat.check()
    }

    pub fn give_up(&self) {
        self.blobs.give_up();
    }

    /// Makes these files of `.weaver/` durable on the remote as they are now, present or absent.
    pub fn mirror(&self, records: &[PathBuf]) -> io::Result<()> {
        // Those who come while a piece is being written share the next one.
        let outcome = {
            let mut waiting = self.waiting.lock();
            waiting.records.extend_from_slice(records);
            waiting.outcome.clone()
        };
        let _turn = self.turn.lock();
        let write = || {
            let records = std::mem::take(&mut *self.waiting.lock()).records;
            self.write(Kind::Records, Piece::default(), &records)
        };
        outcome.get_or_init(write).as_ref().copied().map_err(|error| match RemoteFault::is(error) {
            true => RemoteFault::error(error.to_string()),
            false => io::Error::new(error.kind(), error.to_string()),
        })
    }

    /// The same for finished tasks: their results' blobs, and then the results and the records.
    pub fn mirror_finished(
        &self,
        cache: &Cache,
        results: &[Digest],
        records: &[PathBuf],
    ) -> io::Result<()> {
        self.check()?;
        let read = |&id: &Digest| {
            let gone = || io::Error::other(format!("the result {id:.12} has left the cache"));
            cache.lookup(id).hit().ok_or_else(gone)
        };
        let mut results: Vec<Box<Stored>> = results.iter().map(read).collect::<io::Result<_>>()?;
        let sent = self.blobs.send(cache, results.iter().map(|stored| &stored.entry));
        sent.map_err(|error| self.seat.place.blame(error))?;
        results.retain(|stored| !self.held.lock().contains(&Digest::of(stored.bytes())));
        let mut piece = Piece::default();
        results.iter().for_each(|stored| piece.add_result(stored));
        self.write(Kind::Results, piece, records)
    }

    fn write(&self, kind: Kind, mut piece: Piece, records: &[PathBuf]) -> io::Result<()> {
        self.check()?;
        for path in records {
            let is_log = path.extension().is_some_and(|extension| extension == "log");
            let start = |length: u64| if is_log { length.saturating_sub(LOG_TAIL) } else { 0 };
            let name = path.strip_prefix(self.workspace.dir()).unwrap_or(path);
            piece.add_file(&name.to_string_lossy(), read_from(path, start)?.as_deref());
        }
        let number = {
            let (next, taken) = &mut *self.written.lock();
            let ledger = self.workspace.run(self.run_id).ledger();
            let mut lines = read_from(&ledger, |_| *taken)?.unwrap_or_default();
            lines.truncate(memchr::memrchr(b'\n', &lines).map_or(0, |end| end + 1));
            piece.add_events(&lines);
            (*next, *taken) = (*next + 1, *taken + lines.len() as u64);
            *next
        };
        let place = &self.seat.place;
        let name = format!("{}/{}", place.journal(self.seat.number), kind.name_of(number));
        let written =
            place.store.put_for(piece.readers.unwrap_or(Readers::Everyone), &name, piece.encode());
        written
            .and_then(|()| self.seat.look_for_successor())
            .map_err(|error| place.blame(error))?;
        self.check()
    }

    /// Fetches the blobs of imported results. A result whose blobs cannot be had stays without them.
    pub fn complete(&self, cache: &Cache, results: &[Digest]) -> io::Result<()> {
        let complete = |&id: &Digest| {
            let Some(stored) = cache.lookup(id).hit() else { return Ok(()) };
            match self.blobs.fetch(cache, &stored.entry)? {
                Ok(staged) if !staged.is_empty() => cache.admit(staged, &[]),
                _ => Ok(()),
            }
        };
        let may_have_any = !results.is_empty() && cache.results_dir().is_dir();
        let _lease = may_have_any.then(|| cache.lease()).transpose()?;
        at_once(results, complete).map(drop).map_err(|error| self.seat.place.blame(error))
    }
}

/// `start` is given the file's length.
fn read_from(path: &std::path::Path, start: impl Fn(u64) -> u64) -> io::Result<Option<Vec<u8>>> {
    let Some(mut file) = if_present(fs_err::File::open(path))? else { return Ok(None) };
    let mut bytes = Vec::new();
    file.seek(io::SeekFrom::Start(start(file.metadata()?.len())))?;
    file.read_to_end(&mut bytes).map(|_| Some(bytes))
}
