//! Opens and closes the record of the run itself: its folder, its snapshot and `run.json`.

use std::io;

use super::events::Events;
use crate::digest::Digest;
use crate::durable::{Commit, Staged};
use crate::engine::context::Context;
use crate::engine::error::Exit;
use crate::remote::RemoteError;
use crate::runs::{
    Event, Failure, Ledger, Markers, Record, Run, SourceDigests, TimedEvent, register_workspace,
};

pub struct RunRecord<'j, 'c> {
    pub(super) context: &'c Context<'c>,
    pub(super) events: &'j Events<'c>,
}

/// Whether a run's record has to survive a power cut.
#[derive(Clone, Copy)]
pub enum Importance {
    Essential,
    /// It is whole or absent afterwards.
    Expendable,
}

impl RunRecord<'_, '_> {
    pub fn abort_earlier_run(&self, run: &mut Run) -> Result<(), RemoteError> {
        self.context.history.close_aborted(run)?;
        self.mirror_ending(run)
    }

    /// `None` if the workspace has it already.
    pub fn stage_snapshot(
        &self,
        id: Digest,
        sources: &SourceDigests,
    ) -> io::Result<Option<Staged>> {
        if self.context.workspace().snapshot(id).exists() {
            return Ok(None);
        }
        let mut staged = Staged::create(&self.context.workspace().snapshots())?;
        sources.encode(|piece| staged.write(piece))?;
        staged.start_writeback();
        Ok(Some(staged))
    }

    /// Makes the run's folder, which counts for nothing until `open` has finished the commit that is
    /// returned. A run with nothing to do needs nothing else.
    pub fn begin(&self, snapshot: Option<(Digest, Staged)>) -> io::Result<Commit<'static>> {
        let mut commit = Commit::default();
        let dir = self.context.run_dir();
        commit.make_dir(dir.path())?;
        let _ = self.events.ledger.set(Ledger::open(&dir)?);
        if let Some((id, staged)) = snapshot {
            commit.place(staged, self.context.workspace().snapshot(id))?;
        }
        Ok(commit)
    }

    /// What a run with work to do needs besides.
    pub fn make_room_for_tasks(&self, commit: &mut Commit) -> io::Result<()> {
        let context = self.context;
        context.cache.prepare()?;
        if let Some(build) = &context.request.ninja {
            (build.before_writing)()?;
        }
        if context.run.cache_dir.is_some() {
            register_workspace(self.context.workspace(), context.cache)?;
        }
        let dir = context.run_dir();
        [dir.checkpoints(), dir.logs(), dir.receipts()]
            .iter()
            .try_for_each(|folder| commit.make_dir(folder))
    }

    /// Writes `run.json` for the first time, and then points `run-id` at it.
    pub fn open<'e>(
        &self,
        run: &Run,
        events: impl IntoIterator<Item = &'e TimedEvent>,
        mut commit: Commit,
        importance: Importance,
    ) -> io::Result<()> {
        self.events.ledger()?.append(events)?;
        commit.put(&self.context.run_dir().record(), &run.encode())?;
        match importance {
            Importance::Essential => commit.finish()?,
            Importance::Expendable => commit.finish_without_folders()?,
        }
        self.context.workspace().set_latest(run.run_id)
    }

    /// Gives the mirror the run's record, and what this workspace alone may know of its lineage.
    pub fn publish_opening(&self, run: &Run) -> Result<(), RemoteError> {
        let Markers { invalidated, started } = &self.context.records.markers;
        let mut records = vec![self.context.run_dir().record()];
        records.extend(run.snapshot_id.map(|id| self.context.workspace().snapshot(id)));
        records.extend(
            invalidated.keys().map(|stem| self.context.workspace().invalidated().join(stem.json())),
        );
        for (stem, marker) in started {
            if marker.intact().is_some_and(|start| start.lineage == run.lineage) {
                records.push(self.context.workspace().started().join(stem.json()));
            }
        }
        self.context.mirror.put(&records)
    }

    /// Writes how the run ended. `last` is its last event.
    pub fn close(
        &self,
        run: &Run,
        failure: Option<&Failure>,
        last: &TimedEvent,
    ) -> Result<(), RemoteError> {
        let mut commit = Commit::default();
        let ledger = self.events.ledger()?;
        let appended = ledger.append([last]);
        // A ledger that cannot be written may be the very failure that is to be recorded.
        if !matches!(last.event, Event::RunFinished { exit_code, .. } if exit_code == Exit::System as u8)
        {
            appended?;
            commit.sync_log(ledger.file());
        }
        self.context.workspace().close_run(commit, run, failure)?;
        self.mirror_ending(run)
    }

    fn mirror_ending(&self, run: &Run) -> Result<(), RemoteError> {
        let dir = self.context.workspace().run(run.run_id);
        self.context.mirror.put(&[dir.failure(), dir.record()])
    }
}
