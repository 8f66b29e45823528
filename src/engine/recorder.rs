//! The record of the run that is under way: its folder, its ledger, and the two commits that open
//! and close it.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;

use super::{Context, Observer};
use crate::durable::{self, Commit};
use crate::runs::*;

pub struct Recorder<'a> {
    pub observer: &'a dyn Observer,
    pub ledger: Ledger,
    /// The absolute path of the folder for temporary files.
    pub scratch: PathBuf,
    workspace: Workspace,
    /// The folders of markers that are known to be durable.
    prepared: Mutex<Vec<PathBuf>>,
    said: Mutex<hashbrown::HashSet<String>>,
    warned_of: Mutex<hashbrown::HashSet<(Arc<str>, Topic)>>,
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
        let (ledger, scratch) =
            (Ledger::open(&dir)?, std::env::current_dir()?.join(workspace.tmp()));
        Ok(Self {
            observer,
            ledger,
            scratch,
            workspace,
            prepared: Mutex::default(),
            said: Mutex::default(),
            warned_of: Mutex::default(),
        })
    }

    /// What `$WEAVER_UPSTREAM` names when no dependency has a handoff.
    pub fn no_upstream(&self) -> PathBuf {
        self.scratch.join("upstream.json")
    }

    /// Makes what only a run with work to do needs.
    pub fn make_room_for_tasks(&self, context: &Context, commit: &mut Commit) -> io::Result<()> {
        commit.make_dir(&context.dir().checkpoints())?;
        commit.make_dir(&context.dir().logs())?;
        commit.make_dir(&context.dir().receipts())?;
        fs_err::write(self.no_upstream(), "{}\n")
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

    /// What holds of one item of a batch mostly holds of all, so only the first is heard.
    pub fn warn_once_of(&self, task: &Arc<str>, topic: Topic, message: String) -> io::Result<()> {
        let is_new = self.warned_of.lock().insert((task.clone(), topic));
        if is_new { self.warn(message) } else { Ok(()) }
    }

    /// A ledger that cannot be written will fail the next event that matters.
    pub fn note_once(&self, message: String) {
        if self.said.lock().insert(message.clone()) {
            let _ = self.emit(Event::Note { message });
        }
    }

    /// One thread makes the folder, and no other goes on before it is durable.
    pub fn prepare_markers(&self, folder: &Path) -> io::Result<()> {
        let mut prepared = self.prepared.lock();
        if !prepared.iter().any(|done| done == folder) {
            durable::create_dir(folder)?;
            folder.ancestors().skip(1).take(2).try_for_each(durable::sync_path)?;
            prepared.push(folder.to_owned());
        }
        Ok(())
    }
}

/// What a task, or all the items of a batch, may be warned of once in a run.
#[derive(PartialEq, Eq, Hash)]
pub enum Topic {
    UndeclaredFile,
    SourceAmongOutputs,
    MissingEdits,
}
