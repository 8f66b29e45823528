//! The runs of a workspace, newest first. A record is read only when someone asks for it, so a
//! long history costs a new run no more than the listing of one folder.

use std::io::{self, BufRead};
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use hashbrown::{HashMap, HashSet};
use jiff::Timestamp;

use super::checkpoint::Checkpoint;
use super::event::{Event, TimedEvent};
use super::failure::{ErrorCode, Failure};
use super::file_stem::FileStem;
use super::id::RunId;
use super::ledger::{bad_lines, read_ledger};
use super::lock::Lock;
use super::record::{Record, RecordError};
use super::run::{Run, Status};
use super::workspace::Workspace;
use crate::durable::{self, Commit, redo};
use crate::fingerprint::KeySchema;
use crate::graph::nearest;

pub struct History {
    pub workspace: Workspace,
    /// Newest first.
    ids: Vec<RunId>,
    /// For each task, the newest run that has a checkpoint of it.
    checkpointed: OnceLock<HashMap<FileStem, RunId>>,
}

#[derive(Debug, thiserror::Error)]
pub enum UnknownRun {
    #[error("there is no run `{name}` in this workspace")]
    NoMatch { name: String, nearest: Option<String> },
    #[error("`{name}` is the beginning of {count} runs' ids")]
    Ambiguous { name: String, count: usize },
    #[error("nothing has run in this workspace yet")]
    NoRuns,
}

impl History {
    pub fn list(workspace: &Workspace) -> io::Result<Self> {
        let entries = durable::list(&workspace.runs())?;
        let mut ids: Vec<RunId> =
            entries.iter().filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect();
        ids.sort_unstable_by(|a, b| b.cmp(a));
        Ok(Self { workspace: workspace.clone(), ids, checkpointed: OnceLock::new() })
    }

    pub fn ids(&self) -> &[RunId] {
        &self.ids
    }

    pub fn newest(&self) -> Option<RunId> {
        self.ids.first().copied()
    }

    /// `None` for a run that died before it had a record, and so ran nothing. A damaged record is
    /// rebuilt from the ledger.
    pub fn run(&self, id: RunId) -> Result<Option<Run>, RecordError> {
        let path = self.workspace.run(id).record();
        let damage = match Run::read(&path) {
            Ok(Some(run)) if run.run_id != id => {
                RecordError::Damaged { path, cause: "it names another run".into() }
            }
            Err(error @ RecordError::Damaged { .. }) => error,
            result => return result,
        };
        match self.rebuild_from_ledger(id)? {
            Some(run) => Ok(Some(run)),
            None => Err(damage),
        }
    }

    fn rebuild_from_ledger(&self, id: RunId) -> io::Result<Option<Run>> {
        let mut rebuilt = None;
        read_ledger(&self.workspace.run(id).ledger(), |timed| match timed.event {
            Event::RunStarted { run, .. } if run.run_id == id => rebuilt = Some(*run),
            Event::RunFinished { status, .. } => {
                if let Some(run) = &mut rebuilt {
                    run.status = status;
                    run.end_time = Some(timed.time);
                }
            }
            _ => {}
        })?;
        Ok(rebuilt)
    }

    /// Newest first. Skips the runs that have no record, or one that is damaged beyond rebuilding.
    pub fn runs(&self) -> impl Iterator<Item = Result<Run, RecordError>> {
        self.ids.iter().filter_map(|&id| match self.run(id) {
            Err(RecordError::Damaged { .. }) => None,
            result => result.transpose(),
        })
    }

    /// The runs that this weaver can read.
    pub fn readable(&self) -> impl Iterator<Item = Run> {
        self.runs().flatten()
    }

    /// The run whose id begins with `name`, in either case.
    pub fn find(&self, name: &str) -> Result<RunId, UnknownRun> {
        let typed = name.to_uppercase();
        let ids: Vec<String> = self.ids.iter().map(RunId::to_string).collect();
        let matching: Vec<usize> =
            (0..ids.len()).filter(|&at| ids[at].starts_with(&typed)).collect();
        match matching[..] {
            [only] => Ok(self.ids[only]),
            [] => {
                let nearest =
                    nearest(&typed, ids.iter().map(|id| &id[..typed.len().clamp(1, id.len())]));
                let whole = nearest.and_then(|start| ids.iter().find(|id| id.starts_with(start)));
                Err(UnknownRun::NoMatch { name: name.to_owned(), nearest: whole.cloned() })
            }
            _ => Err(UnknownRun::Ambiguous { name: name.to_owned(), count: matching.len() }),
        }
    }

    /// The runs of a lineage, newest first.
    pub fn lineage(&self, root: RunId) -> Vec<Run> {
        let later = self.ids.iter().take_while(|&&id| id >= root);
        later
            .filter_map(|&id| self.run(id).ok().flatten())
            .filter(|run| run.lineage == root)
            .collect()
    }

    pub fn failure(&self, id: RunId) -> Result<Option<Failure>, RecordError> {
        Failure::read(&self.workspace.run(id).failure())
    }

    /// What is wrong with a run's record or ledger, though a resume can do without them.
    pub fn damage(&self, id: RunId) -> Vec<String> {
        let dir = self.workspace.run(id);
        let mut warnings = Vec::new();
        if let Err(error) = Run::read(&dir.record()) {
            warnings.push(format!("{error}; the ledger stands in for it"));
        }
        let ledger = dir.ledger();
        let bad = bad_lines(&ledger).unwrap_or_default();
        if let Some(first) = bad.first() {
            let count = bad.len();
            warnings
                .push(format!("{}:{first}: skipped {count} torn or bad line(s)", ledger.display()));
        }
        warnings
    }

    /// A task's newest checkpoint in any run.
    pub fn last_checkpoint(&self, task: &str) -> Option<Checkpoint> {
        let stem = FileStem::of(task);
        let run = *self.checkpointed().get(&stem)?;
        self.read_checkpoint(run, &stem)
    }

    /// A task's newest checkpoint in this run or before it.
    pub fn checkpoint_as_of(&self, task: &str, run: RunId) -> Option<Checkpoint> {
        let stem = FileStem::of(task);
        self.ids.iter().filter(|&&id| id <= run).find_map(|&id| self.read_checkpoint(id, &stem))
    }

    fn read_checkpoint(&self, run: RunId, task: &FileStem) -> Option<Checkpoint> {
        Checkpoint::read(&self.workspace.run(run).checkpoint(task)).ok()?
    }

    /// Whether a run's keys may be of schema 1. The first line of its ledger has the schema; if
    /// that line is lost, they may.
    pub(super) fn may_use_first_key_schema(&self, run: RunId) -> bool {
        let ledger = std::fs::File::open(self.workspace.run(run).ledger());
        let first_line = ledger.ok().and_then(|file| io::BufReader::new(file).lines().next()?.ok());
        match first_line.and_then(|line| serde_json::from_str(&line).ok()) {
            Some(TimedEvent { event: Event::RunStarted { key_schema, .. }, .. }) => {
                key_schema == KeySchema::First as u32
            }
            _ => true,
        }
    }

    /// The tasks and items that have started in these runs, as far as their ledgers tell.
    pub fn started_in(&self, runs: &[Run]) -> HashSet<Arc<str>> {
        let mut started = HashSet::new();
        for run in runs {
            let _ = read_ledger(&self.workspace.run(run.run_id).ledger(), |timed| {
                if let Event::TaskStarted { subject, .. } = timed.event {
                    started.insert(subject.name().clone());
                }
            });
        }
        started
    }

    /// The name of the item that has this id in some ledger, however it ended.
    pub fn item_with_id(&self, id: &str) -> Option<Arc<str>> {
        self.ids.iter().find_map(|&run| {
            let mut found = None;
            let _ = read_ledger(&self.workspace.run(run).ledger(), |timed| {
                if let Event::TaskStarted { subject, .. } | Event::TaskFinished { subject, .. } =
                    timed.event
                    && subject.item_id.as_deref() == Some(id)
                {
                    found = subject.item;
                }
            });
            found
        })
    }

    /// The first call lists every run's checkpoints.
    fn checkpointed(&self) -> &HashMap<FileStem, RunId> {
        self.checkpointed.get_or_init(|| {
            let mut newest = HashMap::new();
            // Oldest first, so that a later run overwrites an earlier one.
            for &id in self.ids.iter().rev() {
                for stem in self.workspace.run(id).checkpointed().unwrap_or_default() {
                    newest.insert(stem, id);
                }
            }
            newest
        })
    }

    /// Only the newest run can have left one. The caller holds the lock.
    pub fn replay_redo_log(&self) -> io::Result<()> {
        self.redo_log().map_or(Ok(()), |log| redo::replay(&log, self.workspace.dir()))
    }

    /// For a command that takes no lock: brings back the records that a power cut has lost.
    pub fn catch_up_with_redo_log(&self) -> io::Result<()> {
        let lock = || Lock::take_briefly(&self.workspace);
        self.redo_log().map_or(Ok(()), |log| redo::catch_up(&log, self.workspace.dir(), lock))
    }

    fn redo_log(&self) -> Option<PathBuf> {
        Some(self.workspace.run(self.newest()?).redo_log())
    }

    /// Gives a run that is still marked `running` its failure. The caller holds the lock, so that
    /// run has crashed.
    pub fn close_crashed(&self, run: &mut Run) -> io::Result<()> {
        let ledger = self.workspace.run(run.run_id).ledger();
        let modified = fs_err::metadata(ledger).and_then(|meta| meta.modified());
        let last_write = modified.ok().and_then(|time| Timestamp::try_from(time).ok());
        run.end_time = Some(last_write.unwrap_or(run.start_time).max(run.start_time));
        // It may have died after writing `failure.json`, and before `run.json`.
        run.status = match self.failure(run.run_id) {
            Ok(Some(failure)) if failure.error_code == ErrorCode::Aborted => Status::Aborted,
            Ok(Some(failure)) if failure.resumable => Status::Failed,
            _ => Status::Interrupted,
        };
        let crash = (run.status == Status::Interrupted).then(|| {
            Failure::new(ErrorCode::Crashed, "weaver was killed, or the machine went down")
        });
        self.workspace.close_run(Commit::default(), run, crash.as_ref())
    }

    pub fn close_aborted(&self, run: &mut Run) -> io::Result<()> {
        run.status = Status::Aborted;
        run.end_time.get_or_insert_with(Timestamp::now);
        let failure = match self.failure(run.run_id) {
            Ok(Some(failure)) => Failure { resumable: false, ..failure },
            _ => Failure::new(ErrorCode::Aborted, "the run was aborted"),
        };
        self.workspace.close_run(Commit::default(), run, Some(&failure))
    }
}
