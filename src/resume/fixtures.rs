//! Records made in memory, for the unit tests of the planner and of the engine's check.

use jiff::Timestamp;

use crate::digest::Digest;
use crate::fingerprint::Memo;
use crate::runs::{
    Checkpoint, CheckpointState, Executor, LastCheckpoint, RunId, Submission, Success, Ticket,
    Version,
};

pub const KEY: Digest = Digest([1; 32]);
pub const OTHER: Digest = Digest([2; 32]);
pub const ENTRY: Digest = Digest([3; 32]);
pub const RUN: RunId = run_id(5);

pub const fn run_id(number: u128) -> RunId {
    RunId(ulid::Ulid(number))
}

pub fn checkpoint_record(key: Digest) -> Checkpoint {
    Checkpoint {
        schema_version: Version,
        node_id: "task".into(),
        timestamp: Timestamp::UNIX_EPOCH,
        cache_keys: vec![key],
        output_hash: key,
        valid: true,
        run_id: RUN,
        batch: false,
        forced: false,
        checksum: String::new(),
    }
}

pub fn last_checkpoint(state: CheckpointState) -> &'static LastCheckpoint {
    Box::leak(Box::new(LastCheckpoint { run: RUN, state }))
}

pub fn checkpoint(key: Digest) -> &'static LastCheckpoint {
    last_checkpoint(CheckpointState::Intact(checkpoint_record(key)))
}

pub fn lost_checkpoint(key: Digest) -> &'static LastCheckpoint {
    last_checkpoint(CheckpointState::ResultLost {
        checkpoint: checkpoint_record(key),
        cause: "gone".into(),
    })
}

/// For `KEY`, with its result at `ENTRY`.
pub fn success() -> Box<Success> {
    Box::new(Success::new("task", RUN, Memo { entry: ENTRY, ..Memo::of_hash(KEY) }, None))
}

pub fn job(key: Digest) -> Box<Submission> {
    Box::new(Submission {
        schema_version: Version,
        node_id: "task".into(),
        task: "task".into(),
        key,
        run_id: RUN,
        timestamp: Timestamp::UNIX_EPOCH,
        executor: Executor::Slurm,
        job: Ticket::fresh().into(),
    })
}
