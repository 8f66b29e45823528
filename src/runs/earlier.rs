//! What earlier runs left that bears on this one: the checkpoints of the lineage that it resumes,
//! the markers, and the jobs that may still be running. They are read once, before any task starts.

use std::sync::Arc;

use hashbrown::{HashMap, HashSet};

use super::checkpoint::{Checkpoint, Checkpoints};
use super::file_stem::FileStem;
use super::history::History;
use super::id::RunId;
use super::markers::{Marker, Markers, Start, StartRecord};
use super::once::OnceRecord;
use super::record::RecordError;
use super::run::{Run, Status};
use super::submission::{Submission, Submissions};
use crate::digest::Digest;
use crate::graph::{Graph, Task};

pub struct EarlierRecords<'g> {
    graph: &'g Graph,
    history: &'g History,
    pub checkpoints: Checkpoints,
    pub markers: Markers,
    pub jobs: Submissions,
    /// The start records of lineages that have completed since. A run removes those as it ends, but
    /// it may have been killed first.
    pub obsolete_starts: Vec<FileStem>,
    /// Start records that are among `markers`, and not on disk yet.
    pub unwritten_starts: Vec<Start>,
    /// If the lineage began with `--mode clean`: the tasks and items that have started in it.
    pub started_since_clean: Option<HashSet<Arc<str>>>,
    /// The runs behind `checkpoints` that made their keys under schema 1.
    pub runs_of_first_schema: Vec<RunId>,
}

impl<'g> EarlierRecords<'g> {
    /// Reads all but the checkpoints.
    pub fn read(graph: &'g Graph, history: &'g History) -> Result<Self, RecordError> {
        let workspace = &history.workspace;
        let mut markers = Markers::read(workspace)?;
        // For each lineage, the run that completed it.
        let mut completions: HashMap<RunId, Option<RunId>> = HashMap::new();
        let is_obsolete = |stem: &FileStem, marker: &mut Marker<Start>| {
            let Some(start) = marker.intact() else { return false };
            let find_completion = || {
                let runs = history.lineage(start.lineage);
                runs.iter().find(|run| run.status == Status::Completed).map(|run| run.run_id)
            };
            workspace.has_checkpoint(stem, start.run_id)
                && *completions.entry(start.lineage).or_insert_with(find_completion)
                    >= Some(start.run_id)
        };
        let obsolete_starts =
            markers.started.extract_if(is_obsolete).map(|(stem, _)| stem).collect();
        Ok(Self {
            graph,
            history,
            checkpoints: Checkpoints::default(),
            markers,
            jobs: Submissions::read(workspace)?,
            obsolete_starts,
            unwritten_starts: Vec::new(),
            started_since_clean: None,
            runs_of_first_schema: Vec::new(),
        })
    }

    /// Reads the wanted checkpoints of a lineage, whose runs come newest first.
    pub fn read_checkpoints(
        &mut self,
        lineage: &[Run],
        is_wanted: impl Fn(&Checkpoint) -> bool,
    ) -> Result<(), RecordError> {
        let history = self.history;
        let root = lineage.first().map(|run| run.lineage);
        let mut runs: Vec<RunId> = lineage.iter().map(|run| run.run_id).collect();
        self.checkpoints = Checkpoints::read(&history.workspace, &runs)?;
        let later = history.ids().iter().copied().take_while(|&id| Some(id) > root);
        self.checkpoints.adopt_forced(&history.workspace, later.filter(|id| !runs.contains(id)))?;
        self.checkpoints.retain(is_wanted);

        runs.extend(self.checkpoints.iter().map(|last| last.made_in()));
        runs.sort_unstable();
        runs.dedup();
        runs.retain(|&run| history.may_use_first_key_schema(run));
        self.runs_of_first_schema = runs;
        Ok(())
    }

    /// Counts a start record from now on, unless its task has one. The journal writes it.
    pub fn add_start(&mut self, start: Start) {
        let stem = FileStem::of(&start.node_id);
        self.obsolete_starts.retain(|obsolete| *obsolete != stem);
        if self.markers.started.try_insert(stem, Marker::Intact(start.clone())).is_ok() {
            self.unwritten_starts.push(start);
        }
    }

    pub fn checkpoint(&self, task: &Task) -> Option<&Checkpoint> {
        self.checkpoints.get(&task.name)?.checkpoint()
    }

    /// Unlike the other records, this one is read anew each time: the run may have written it.
    pub fn once_record(&self, task: &Task, key: Digest) -> OnceRecord {
        if task.options.once {
            OnceRecord::read(&self.history.workspace, key)
        } else {
            OnceRecord::Absent
        }
    }

    /// A task needs a start record if it must not run twice, or did when it last started.
    pub fn needs_start_record(&self, task: &Task) -> bool {
        !task.options.idempotent || self.markers.start(&task.name).is_some()
    }

    /// Whether an invalidation still applies to the task. `succeeded_in` is the run of its success,
    /// if it has `once`.
    pub fn is_invalidated(&self, task: &Task, succeeded_in: Option<RunId>) -> bool {
        self.has_invalidation(task, || {
            let checkpointed_in = match self.checkpoint(task) {
                Some(checkpoint) => Some(checkpoint.run_id),
                None if task.item.is_some() => {
                    self.history.last_checkpoint(&task.name).map(|last| last.run_id)
                }
                None => None,
            };
            checkpointed_in.max(succeeded_in)
        })
    }

    pub fn is_job_invalidated(&self, task: &Task, job: &Submission) -> bool {
        self.has_invalidation(task, || Some(job.run_id))
    }

    /// An item is invalidated by its batch's marker too.
    fn has_invalidation(&self, task: &Task, executed_in: impl Fn() -> Option<RunId>) -> bool {
        let applies = |name: &str| {
            self.markers.invalidation(name).is_some_and(|marker| marker.applies(&executed_in))
        };
        applies(&task.name) || (task.item.is_some() && applies(&self.graph.task(task.id).name))
    }

    /// Whether the task has `keep_outputs`, and a clean run has left it unfinished. Its cached
    /// result may hold the very files that the clean run was meant to remove.
    pub fn awaits_clean_start(&self, task: &Task) -> bool {
        task.options.keep_outputs
            && self.started_since_clean.is_some()
            && self.checkpoints.get(&task.name).is_none()
    }

    /// Whether the task [awaits a clean start](Self::awaits_clean_start) and the clean run never
    /// started it, so that its outputs are still the old ones.
    pub fn has_outputs_from_before_clean(&self, task: &Task) -> bool {
        self.awaits_clean_start(task)
            && self
                .started_since_clean
                .as_ref()
                .is_some_and(|started| !started.contains(&task.name))
    }

    pub fn start_record(&self, name: &str) -> StartRecord {
        let Some(marker) = self.markers.start(name) else { return StartRecord::Absent };
        match StartRecord::read(&self.history.workspace, marker) {
            // The checkpoint may have outlived its run, as a link in a later one.
            StartRecord::Unfinished(run)
                if self.checkpoints.get(name).is_some_and(|last| last.made_in() == run) =>
            {
                StartRecord::Finished(run)
            }
            record => record,
        }
    }
}
