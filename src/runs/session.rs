//! The workspace under its lock, with whatever a crash left behind put in order: stray processes
//! ended, the crashed run given its failure, temporary files removed.

use std::io;
use std::path::PathBuf;

use super::failure::Failure;
use super::history::History;
use super::id::RunId;
use super::lock::{Lock, LockError};
use super::record::RecordError;
use super::run::{Run, Status};
use super::workspace::Workspace;
use crate::durable::{self, Commit};
use crate::fingerprint::Clock;

pub struct Session {
    pub history: History,
    pub clock: Clock,
    /// The id of the run that this session may make.
    pub run_id: RunId,
    /// The last run had crashed.
    pub after_crash: bool,
    pub warnings: Vec<String>,
    /// What `.weaver/` holds that weaver did not put there.
    pub unknown_entries: Vec<PathBuf>,
    pub lock: Lock,
}

impl Session {
    /// `command` names a holder that is not a run. `kill_orphans` ends the process groups that a killed
    /// run has left, and returns how many there were.
    pub fn open(
        workspace: Workspace,
        command: Option<&str>,
        waiting: Option<&dyn Fn(&LockError)>,
        kill_orphans: fn(&Workspace) -> io::Result<usize>,
    ) -> Result<Self, LockError> {
        workspace.prepare()?;
        let lock = Lock::acquire(&workspace, waiting)?;
        let history = History::list(&workspace)?;
        let run_id = RunId::after(history.newest());
        let clock = lock.write_label(command.unwrap_or(&run_id.to_string()))?;
        let mut warnings = Vec::new();
        if let groups @ 1.. = kill_orphans(&workspace)? {
            warnings.push(format!("ended {groups} process group(s) that a killed run left behind"));
        }
        let stray = workspace.stray_entries()?;
        workspace.clear_tmp(&stray.temporary)?;
        let unknown_entries = stray.unknown;
        let mut session =
            Self { history, clock, run_id, after_crash: false, warnings, unknown_entries, lock };
        session.close_crashed()?;
        Ok(session)
    }

    /// Makes way for a further run under the same lock.
    pub fn next_run(&mut self) -> io::Result<()> {
        self.history = History::list(self.workspace())?;
        self.history.replay_redo_log()?;
        self.run_id = RunId::after(self.history.newest());
        self.clock = self.lock.write_label(&self.run_id.to_string())?;
        self.after_crash = false;
        self.warnings.clear();
        Ok(())
    }

    pub fn workspace(&self) -> &Workspace {
        &self.history.workspace
    }

    /// Every session does this, so only the newest run can have crashed unnoticed.
    fn close_crashed(&mut self) -> io::Result<()> {
        let Some(newest) = self.history.newest() else { return Ok(()) };
        self.history.replay_redo_log()?;
        match self.history.run(newest) {
            Ok(Some(mut run)) if run.status == Status::Running => {
                self.after_crash = true;
                // It may have died just after saving the index, with its outputs still unwritten.
                let index = self.workspace().index();
                let saved = std::fs::metadata(&index).and_then(|meta| meta.modified());
                if saved.is_ok_and(|time| {
                    jiff::Timestamp::try_from(time).is_ok_and(|time| time > run.start_time)
                }) {
                    durable::remove(&index)?;
                }
                self.history.close_crashed(&mut run)?;
            }
            Err(error @ RecordError::Damaged { .. }) => {
                self.warnings.push(format!("{error}; that run cannot be resumed"));
            }
            _ => {}
        }
        Ok(())
    }

    /// Records a run that ended before it could start a task.
    pub fn record_refusal(&self, mut run: Run, failure: &Failure) -> io::Result<()> {
        let workspace = self.workspace();
        run.status = Status::Failed;
        run.end_time = Some(jiff::Timestamp::now());
        run.graph_hash = None;
        let mut commit = Commit::default();
        commit.make_dir(workspace.run(run.run_id).path())?;
        workspace.close_run(commit, &run, Some(failure))?;
        workspace.set_latest(run.run_id)
    }
}
