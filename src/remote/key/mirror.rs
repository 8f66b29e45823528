//! Writes a run's mirror: the log of its changes to `.weaver/` on the remote, as numbered segments.
//! A write succeeds only if, after the segment is stored, no other run has taken the key over.

use std::io::{self, Read, Seek};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use hashbrown::HashSet;
use parking_lot::Mutex;

use super::ownership::Ownership;
use super::segment::{Segment, SegmentKind};
use crate::cache::StoredEntry;
use crate::digest::Digest;
use crate::durable::if_present;
use crate::remote::error::RemoteError;
use crate::runs::{RunId, Workspace};

/// How much of the end of a failed attempt's log is mirrored.
const LOG_TAIL: u64 = 64 << 10;

pub struct Mirror {
    ownership: Arc<Ownership>,
    workspace: Workspace,
    run_id: RunId,
    position: Mutex<Position>,
    /// The digests of the encoded results that the mirrors of earlier runs hold.
    imported_results: Mutex<HashSet<Digest>>,
    pending: Mutex<PendingRecords>,
    /// Held while a segment of records is written.
    writing_records: Mutex<()>,
}

#[derive(Default)]
struct Position {
    /// The number of the latest segment. The first has the number 1.
    segment: u64,
    /// How many bytes of the run's ledger the segments so far hold.
    ledger_offset: u64,
}

/// The records for the next segment.
#[derive(Default)]
struct PendingRecords {
    paths: Vec<PathBuf>,
    /// How writing that segment went, for every thread that has added to it.
    outcome: Arc<OnceLock<Result<(), RemoteError>>>,
}

impl Mirror {
    pub fn new(ownership: Arc<Ownership>, workspace: Workspace, run_id: RunId) -> Self {
        Self {
            ownership,
            workspace,
            run_id,
            position: Mutex::default(),
            imported_results: Mutex::default(),
            pending: Mutex::default(),
            writing_records: Mutex::default(),
        }
    }

    /// Notes that an earlier run's mirror holds this encoded result, so that it is not sent again.
    pub fn note_imported_result(&self, encoded: &[u8]) {
        self.imported_results.lock().insert(Digest::of(encoded));
    }

    /// A group commit: the threads that arrive while a segment is being written share the next one.
    pub fn write_records(&self, records: &[PathBuf]) -> Result<(), RemoteError> {
        let outcome = {
            let mut pending = self.pending.lock();
            pending.paths.extend_from_slice(records);
            pending.outcome.clone()
        };
        let _writing = self.writing_records.lock();
        let written = outcome.get_or_init(|| {
            let paths = std::mem::take(&mut *self.pending.lock()).paths;
            self.write(SegmentKind::Records, Segment::default(), &paths)
        });
        match written {
            Ok(()) => Ok(()),
            // Each thread needs its own copy, and an `io::Error` cannot be cloned.
            Err(RemoteError::Io(error)) => {
                Err(io::Error::new(error.kind(), error.to_string()).into())
            }
            Err(RemoteError::Cancelled) => Err(RemoteError::Cancelled),
            Err(RemoteError::KeyLost(cause)) => Err(RemoteError::KeyLost(cause.clone())),
            Err(error) => Err(RemoteError::Store(error.to_string())),
        }
    }

    /// Writes results and their tasks' records as one segment. The blobs must be uploaded already.
    pub fn write_results(
        &self,
        results: &[Box<StoredEntry>],
        records: &[PathBuf],
    ) -> Result<(), RemoteError> {
        let mut segment = Segment::default();
        for stored in results {
            if !self.imported_results.lock().contains(&Digest::of(stored.bytes())) {
                segment.add_result(stored);
            }
        }
        self.write(SegmentKind::Results, segment, records)
    }

    fn write(
        &self,
        kind: SegmentKind,
        mut segment: Segment,
        records: &[PathBuf],
    ) -> Result<(), RemoteError> {
        self.ownership.ensure_held()?;
        for path in records {
            let name = path.strip_prefix(self.workspace.dir()).unwrap_or(path);
            segment.add_file(&name.to_string_lossy(), read_record(path)?.as_deref());
        }
        let number = self.add_new_events(&mut segment)?;
        let key_store = &self.ownership.key_store;
        let folder = key_store.mirror_folder(self.ownership.number);
        let name = format!("{folder}/{}", kind.object_name(number));
        key_store
            .store
            .put_for(segment.readers(), &name, segment.encode())
            .and_then(|()| self.ownership.check_for_successor())
            .map_err(|error| key_store.give_up(error))?;
        self.ownership.ensure_held()
    }

    /// Adds the ledger's complete lines that no segment has yet, and returns the segment's number.
    /// One lock covers both, so that the segments in their order give the lines in theirs.
    fn add_new_events(&self, segment: &mut Segment) -> io::Result<u64> {
        let mut position = self.position.lock();
        let ledger = self.workspace.run(self.run_id).ledger();
        let mut lines = read_from(&ledger, |_| position.ledger_offset)?.unwrap_or_default();
        lines.truncate(memchr::memrchr(b'\n', &lines).map_or(0, |end| end + 1));
        segment.add_events(&lines);
        position.ledger_offset += lines.len() as u64;
        position.segment += 1;
        Ok(position.segment)
    }
}

/// The whole file, or of a log its end; `None` if there is no such file.
fn read_record(path: &Path) -> io::Result<Option<Vec<u8>>> {
    let is_log = path.extension().is_some_and(|extension| extension == "log");
    read_from(path, |length| if is_log { length.saturating_sub(LOG_TAIL) } else { 0 })
}

/// Reads a file from the offset that `start` returns for its length.
fn read_from(path: &Path, start: impl Fn(u64) -> u64) -> io::Result<Option<Vec<u8>>> {
    let Some(mut file) = if_present(fs_err::File::open(path))? else { return Ok(None) };
    let mut bytes = Vec::new();
    file.seek(io::SeekFrom::Start(start(file.metadata()?.len())))?;
    file.read_to_end(&mut bytes)?;
    Ok(Some(bytes))
}
