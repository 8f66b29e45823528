//! The runs of a workspace, newest first. A record is read only when someone asks for it, so a
//! long history costs a new run no more than the listing of one folder.

use std::io::{self, BufRead};
use std::sync::{Arc, OnceLock};

use hashbrown::HashMap;
use jiff::Timestamp;

use super::*;
use crate::durable::{self, Commit};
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
        match Run::read(&path) {
            Ok(Some(run)) if run.run_id != id => {
                let cause = "it names another run".into();
                self.rebuilt(id)?.map(Some).ok_or(RecordError::Damaged { path, cause })
            }
            Err(error @ RecordError::Damaged { .. }) => self.rebuilt(id)?.map(Some).ok_or(error),
            result => result,
        }
    }

    pub(super) fn rebuilt(&self, id: RunId) -> io::Result<Option<Run>> {
        let mut rebuilt = None;
        read_ledger(&self.workspace.run(id).ledger(), |stamped| {
            match (stamped.event, &mut rebuilt) {
                (Event::RunStarted { run, .. }, _) if run.run_id == id => rebuilt = Some(*run),
                (Event::RunFinished { status, .. }, Some(run)) => {
                    (run.status, run.end_time) = (status, Some(stamped.time))
                }
                _ => {}
            }
        })?;
        Ok(rebuilt)
    }

    /// Passes over the runs of which nothing can be read.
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
        let (typed, ids) =
            (name.to_uppercase(), self.ids.iter().map(RunId::to_string).collect::<Vec<_>>());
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
        let record = Run::read(&dir.record())
            .err()
            .map(|error| format!("{error}; the ledger stands in for it"));
        let bad = super::ledger::bad_lines(&dir.ledger()).unwrap_or_default();
        let ledger = bad.first().map(|line| {
            format!("{}:{line}: skipped {} torn or bad line(s)", dir.ledger().display(), bad.len())
        });
        record.into_iter().chain(ledger).collect()
    }

    /// A task's newest checkpoint in any run.
    pub fn last_checkpoint(&self, task: &str) -> Option<Checkpoint> {
        let stem = FileStem::of(task);
        Checkpoint::read(&self.workspace.run(*self.checkpointed().get(&stem)?).checkpoint(&stem))
            .ok()?
    }

    /// A task's newest checkpoint in this run or before it.
    pub fn checkpoint_as_of(&self, task: &str, run: RunId) -> Option<Checkpoint> {
        let (stem, mut earlier) = (FileStem::of(task), self.ids.iter().filter(|&&id| id <= run));
        earlier.find_map(|&id| Checkpoint::read(&self.workspace.run(id).checkpoint(&stem)).ok()?)
    }

    /// Whether a run's keys may be of schema 1. Its ledger begins by saying so, if it has not been lost.
    pub fn may_have_first_keys(&self, run: RunId) -> bool {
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
    pub fn started_in(&self, runs: &[Run]) -> hashbrown::HashSet<Arc<str>> {
        let mut started = hashbrown::HashSet::new();
        for run in runs {
            let _ = read_ledger(&self.workspace.run(run.run_id).ledger(), |stamped| {
                if let Event::TaskStarted { subject, .. } = stamped.event {
                    started.insert(subject.name().clone());
                }
            });
        }
        started
    }

    /// The name of the item that a ledger tells of under this id, however it ended.
    pub fn item_with_id(&self, id: &str) -> Option<Arc<str>> {
        self.ids.iter().find_map(|&run| {
            let mut found = None;
            let _ = read_ledger(&self.workspace.run(run).ledger(), |stamped| {
                if let Event::TaskStarted { subject, .. } | Event::TaskFinished { subject, .. } =
                    stamped.event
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
            let of_run = |&id: &RunId| {
                self.workspace
                    .run(id)
                    .checkpointed()
                    .unwrap_or_default()
                    .into_iter()
                    .map(move |stem| (stem, id))
            };
            self.ids.iter().rev().flat_map(of_run).collect()
        })
    }

    /// Gives a run that is still marked `running` its failure. The caller holds the lock, so that
    /// run has crashed.
    pub fn close_crashed(&self, run: &mut Run) -> io::Result<()> {
        let last_sign = fs_err::metadata(self.workspace.run(run.run_id).ledger())
            .and_then(|meta| meta.modified());
        let last_sign = last_sign.ok().and_then(|time| Timestamp::try_from(time).ok());
        run.end_time = Some(last_sign.unwrap_or(run.start_time).max(run.start_time));
        // It may have died between the two writes with which a run ends.
        let (status, failure) = match self.failure(run.run_id) {
            Ok(Some(failure)) if failure.error_code == ErrorCode::Aborted => {
                (Status::Aborted, None)
            }
            Ok(Some(failure)) if failure.resumable => (Status::Failed, None),
            _ => (
                Status::Interrupted,
                Some(Failure::new(
                    ErrorCode::Crashed,
                    "weaver was killed, or the machine went down",
                )),
            ),
        };
        run.status = status;
        self.workspace.close_run(Commit::default(), run, failure.as_ref())
    }

    pub fn close_aborted(&self, run: &mut Run) -> io::Result<()> {
        (run.status, run.end_time) = (Status::Aborted, run.end_time.or(Some(Timestamp::now())));
        let failure = match self.failure(run.run_id) {
            Ok(Some(failure)) => Failure { resumable: false, ..failure },
            _ => Failure::new(ErrorCode::Aborted, "the run was aborted"),
        };
        self.workspace.close_run(Commit::default(), run, Some(&failure))
    }
}
