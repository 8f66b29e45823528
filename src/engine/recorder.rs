//! The record of the run that is under way: its folder, its ledger, and the two commits that open
//! and close it.

use std::io;
use std::path::PathBuf;

use parking_lot::Mutex;

use super::{Context, Observer};
use crate::durable::{self, Commit};
use crate::runs::*;

pub struct Recorder<'a> {
    pub observer: &'a dyn Observer,
    pub ledger: Ledger,
    /// The workspace's absolute path.
    pub root: PathBuf,
    /// What `$WEAVER_UPSTREAM` names when no dependency has a handoff.
    pub no_upstream: PathBuf,
    workspace: Workspace,
    has_start_records: Mutex<bool>,
}

impl<'a> Recorder<'a> {
    /// Makes the run's folder, which counts for nothing until `commit` has been given its record.
    pub fn create(
        context: &Context,
        observer: &'a dyn Observer,
        commit: &mut Commit,
    ) -> io::Result<Self> {
        let (dir, workspace) = (context.dir(), context.workspace().clone());
        commit.make_dir(dir.path())?;
        let (ledger, root, no_upstream) =
            (Ledger::open(&dir)?, std::env::current_dir()?, workspace.tmp().join("upstream.json"));
        Ok(Self {
            observer,
            ledger,
            root,
            no_upstream,
            workspace,
            has_start_records: Mutex::new(false),
        })
    }

    /// Makes what only a run with work to do needs.
    pub fn make_room_for_tasks(&self, context: &Context, commit: &mut Commit) -> io::Result<()> {
        commit.make_dir(&context.dir().checkpoints())?;
        commit.make_dir(&context.dir().logs())?;
        commit.make_dir(&context.dir().receipts())?;
        fs_err::write(&self.no_upstream, "{}\n")
    }

    /// Writes `run.json` for the first time, and then points `run-id` at it.
    pub fn open(&self, run: &Run, mut commit: Commit) -> io::Result<()> {
        commit.put(&self.workspace.run(run.run_id).record(), &run.encode())?;
        commit.barrier();
        commit.put(&self.workspace.latest(), format!("{}\n", run.run_id).as_bytes())?;
        commit.finish()
    }

    pub fn emit(&self, event: Event) -> io::Result<()> {
        let event = Stamped::from(event);
        let written = self.ledger.append([&event]);
        self.observer.event(event);
        written
    }

    pub fn warn(&self, message: String) -> io::Result<()> {
        self.emit(Event::Warning { message })
    }

    /// One thread makes the folder, and no other goes on before it is durable.
    pub fn prepare_start_records(&self) -> io::Result<()> {
        let mut prepared = self.has_start_records.lock();
        if !*prepared {
            let folder = self.workspace.started();
            durable::create_dir(&folder)?;
            folder.ancestors().skip(1).take(2).try_for_each(durable::sync_path)?;
            *prepared = true;
        }
        Ok(())
    }
}
