//! All that is settled before a task starts: the selection, the sources' digests, and whether this
//! run resumes another. Without a claim on a run key it writes nothing, so a dry run prepares in
//! the same way.

use std::path::Path;

use parking_lot::Mutex;

use super::context::Passed;
use super::transitive::Behind;
use super::{Again, Context, Error, Exit, Request, resolve_names};
use crate::cache::Cache;
use crate::digest::Digest;
use crate::fingerprint::{Clock, Found, Index, Inputs, Moment, changed_after};
use crate::graph::{Graph, Input, PathId, Selection, Task, is_in_bytecode_folder};
use crate::remote::Remote;
use crate::resume::{Refusal, Terms, eligibility, previous_run};
use crate::runs::*;

pub struct Prepared<'g> {
    pub context: Context<'g>,
    pub selection: Selection,
    pub resume: Resume,
    pub warnings: Vec<String>,
    /// The tasks and items that are to execute whatever their checkpoints say.
    pub(super) asked: Vec<String>,
    /// For `weaver retry`: by node, whether it may execute; and the one item that may.
    allowed: Option<(Vec<bool>, Option<String>)>,
    pub(super) sources: Vec<(PathId, Found)>,
    pub(super) index: Index,
}

/// Where earlier runs have left things.
#[derive(Clone, Copy)]
pub struct Stores<'g> {
    pub cache: &'g Cache,
    pub history: &'g History,
    pub remote: &'g Remote,
}

pub enum Resume {
    Resumes {
        previous: Box<Run>,
        failure: Option<Failure>,
    },
    Refused(Refusal),
    /// The person asked for a fresh start, with this flag.
    NotWanted(&'static str),
}

impl<'g> Prepared<'g> {
    pub fn new(
        graph: &'g Graph,
        request: &'g Request,
        Stores { cache, history, remote }: Stores<'g>,
        (run_id, clock, mut index): (RunId, Clock, Index),
    ) -> Result<Self, Error> {
        let workspace = &history.workspace;
        let selection = graph.select(&request.targets)?;
        let inputs = Inputs::new(graph, clock, cache.dir());
        let memos = index.recall(Some(&inputs.files));
        let mut run = Run::new(run_id, &graph.file, &request.targets, request.mode);
        run.shard = request.shard;
        run.cache_dir = workspace.name_of(cache);
        (run.run_key, run.executor) = (request.run_key.clone(), request.executor.clone());
        let nothing = || Mutex::new(Passed { output_hash: Digest([0; 32]), handoff: None });
        let context = Context {
            graph,
            request,
            cache,
            history,
            remote,
            inputs,
            memos,
            run,
            checkpoints: Checkpoints::default(),
            markers: live_markers(history)?,
            submissions: Submissions::read(workspace)?,
            passed: std::iter::repeat_with(nothing).take(graph.tasks.len()).collect(),
            behind: Behind::new(graph),
            listers: Default::default(),
            origins: Default::default(),
            once_editors: Default::default(),
            started_since_clean: None,
            runs_of_first_schema: Vec::new(),
            expansions: boxcar::Vec::new(),
        };
        let mut warnings = Vec::new();
        if index.is_damaged() {
            warnings.push("the index is damaged, so some files are read again".into());
        }
        let (graph_hash, sources) =
            beside(graph.tasks.len(), || graph.hash(), || context.survey(&selection));
        let resume = Resume::Refused(Refusal::NoPreviousRun);
        let mut prepared = Self {
            context,
            selection,
            resume,
            warnings,
            asked: Vec::new(),
            allowed: None,
            sources,
            index,
        };
        prepared.context.run.graph_hash = Some(graph_hash);
        prepared.take_again()?;
        prepared.resume = prepared.find_previous(graph_hash)?;
        prepared.guard_carried();
        if let Some(claim) = &remote.claim
            && graph.tasks.iter().any(|task| task.options.once)
        {
            claim.complete(cache, &workspace.once_entries()?)?;
        }
        Ok(prepared)
    }

    fn take_again(&mut self) -> Result<(), Error> {
        let (graph, request) = (self.context.graph, self.context.request);
        let Some(Again::From(name) | Again::Only(name)) = &request.again else { return Ok(()) };
        let named = resolve_names(&self.context, std::slice::from_ref(name))?;
        let ids: Vec<_> = named.iter().map(|(id, _)| *id).collect();
        if !ids.iter().all(|&id| self.selection.contains(id)) {
            let error = Error::new(Exit::Usage, format!("`{name}` is no part of that run"));
            return Err(error.hint(format!("run it with `weaver run {name}`")));
        }
        self.asked = named.into_iter().map(|(_, name)| name).collect();
        if matches!(request.again, Some(Again::From(_))) {
            let downstream = graph.dag.downstream_of(&ids);
            let later = graph
                .tasks_of(&self.selection)
                .filter(|id| downstream[id.index()] && !ids.contains(id));
            let later = later
                .map(|id| graph.task(id))
                .filter(|task| task.command.is_some() && !task.options.once);
            self.asked.extend(later.map(|task| task.name.to_string()));
        } else {
            let item = self.asked.first().filter(|name| graph.lookup(name).is_none()).cloned();
            self.allowed = Some((graph.dag.upstream_of(&ids), item));
        }
        for name in &self.asked {
            self.context.markers.add_invalidation(name, self.context.history.newest());
        }
        Ok(())
    }

    /// Whether the run is asked not to execute this task.
    pub(super) fn holds_back(&self, task: &Task) -> bool {
        self.allowed.as_ref().is_some_and(|(nodes, item)| {
            let is_sibling = |item: &String| {
                task.item.is_some()
                    && *item != *task.name
                    && item.starts_with(&format!("{}[", self.context.family(task)))
            };
            !nodes[task.id.index()] || item.as_ref().is_some_and(is_sibling)
        })
    }

    fn find_previous(&mut self, graph_hash: Digest) -> Result<Resume, Error> {
        let (request, history) = (self.context.request, self.context.history);
        if request.starts_afresh() {
            return Ok(Resume::NotWanted(if request.no_resume {
                "--no-resume"
            } else {
                "--mode clean"
            }));
        }
        let previous = match request.previous {
            Some(id) => history.run(id)?,
            None => previous_run(&self.context.run, history.runs())?,
        };
        let failure = match previous
            .as_ref()
            .filter(|run| run.is_unfinished())
            .map(|run| history.failure(run.run_id))
        {
            // Its status shows that it did not finish, and its checkpoints speak for themselves.
            Some(Err(error @ RecordError::Damaged { .. })) => {
                self.warnings.push(error.to_string());
                Some(Failure::new(ErrorCode::Crashed, "the record of its failure is damaged"))
            }
            failure => failure.transpose()?.flatten(),
        };
        let terms = Terms {
            graph_hash,
            allow_graph_change: request.allow_graph_change,
            max_retries: request.max_retries,
        };
        let lineage = previous
            .as_ref()
            .filter(|run| run.is_unfinished())
            .map(|run| history.lineage(run.lineage))
            .unwrap_or_default();
        let (retry_count, previous) =
            match (eligibility(previous.as_ref(), failure.as_ref(), &lineage, &terms), previous) {
                (Ok(retry_count), Some(previous)) => (retry_count, previous),
                (Err(Refusal::Completed(id)), Some(completed)) if request.again.is_some() => {
                    // Only the named tasks are asked for, so what the cache does not answer for is
                    // carried into the new lineage rather than executed again.
                    self.read_checkpoints(&history.lineage(completed.lineage), false)?;
                    return Ok(Resume::Refused(Refusal::Completed(id)));
                }
                (refusal, _) => {
                    return Ok(Resume::Refused(refusal.err().unwrap_or(Refusal::NoPreviousRun)));
                }
            };
        let run = &mut self.context.run;
        (run.previous_run_id, run.retry_count, run.lineage) =
            (Some(previous.run_id), retry_count, previous.lineage);
        self.read_checkpoints(&lineage, true)?;
        if lineage.last().is_some_and(|first| first.mode == Mode::Clean)
            && self.context.graph.tasks.iter().any(|task| task.options.keep_outputs)
        {
            self.context.started_since_clean = Some(history.started_in(&lineage));
        }
        Ok(Resume::Resumes { previous: Box::new(previous), failure })
    }

    /// `lineage` is newest first.
    fn read_checkpoints(&mut self, lineage: &[Run], also_cached: bool) -> Result<(), Error> {
        let (history, root) = (self.context.history, lineage.first().map(|run| run.lineage));
        let lineage: Vec<RunId> = lineage.iter().map(|run| run.run_id).collect();
        let mut checkpoints = Checkpoints::read(&history.workspace, &lineage)?;
        let later = history.ids().iter().copied().take_while(|&id| Some(id) > root);
        checkpoints.yield_to(&history.workspace, later.filter(|id| !lineage.contains(id)))?;
        checkpoints.retain(|checkpoint| {
            also_cached
                || !checkpoint.valid
                || checkpoint.entry().is_some_and(|id| Some(id) != checkpoint.key())
        });
        let mut runs: Vec<RunId> =
            checkpoints.iter().map(|(_, kept)| kept.made_in()).chain(lineage).collect();
        runs.sort_unstable();
        runs.dedup();
        runs.retain(|&run| history.may_have_first_keys(run));
        self.context.runs_of_first_schema = runs;
        self.context.checkpoints = checkpoints;
        let Context { checkpoints, cache, remote, .. } = &mut self.context;
        checkpoints.verify(cache);
        if let Some(claim) = &remote.claim {
            let lost = checkpoints.iter().map(|(_, kept)| kept).filter(|kept| kept.lost.is_some());
            let lost: Vec<_> = lost.filter_map(|kept| kept.checkpoint.as_ref()?.entry()).collect();
            claim.complete(cache, &lost)?;
            checkpoints.verify_lost(cache);
        }
        Ok(())
    }

    /// Why the run resumes another or does not, and whether a person would care to know.
    pub fn verdict(&self) -> (String, bool) {
        match &self.resume {
            Resume::Resumes { previous, failure } => {
                let ending = match failure {
                    Some(Failure { node_id: Some(task), .. }) => format!("stopped at {task}"),
                    None if Lock::holder(self.context.workspace()).is_some() => {
                        "is still running".into()
                    }
                    None | Some(Failure { error_code: ErrorCode::Crashed, .. }) => "crashed".into(),
                    Some(Failure { error_code: ErrorCode::Signal, .. }) => "was interrupted".into(),
                    Some(_) => "did not finish".into(),
                };
                (
                    format!(
                        "resuming run {}, which {ending} (retry {})",
                        previous.run_id, self.context.run.retry_count
                    ),
                    true,
                )
            }
            Resume::Refused(refusal) => {
                let is_routine = matches!(refusal, Refusal::NoPreviousRun | Refusal::Completed(_));
                (format!("fresh run: {refusal}"), !is_routine)
            }
            Resume::NotWanted(flag) => (format!("fresh run: {flag}"), false),
        }
    }

    /// The source inputs that differ from an earlier run's; `None` if its snapshot is lost.
    pub fn drift(&self, earlier: &Run) -> Option<Vec<String>> {
        let (context, id) = (&self.context, earlier.snapshot_id?);
        let other = (!earlier.has_same_goal(&context.run))
            .then(|| context.graph.select(&earlier.targets).ok())
            .flatten();
        let other = other.map(|selection| context.survey(&selection));
        let now = Sources::new(&context.graph.paths, other.as_ref().unwrap_or(&self.sources));
        if now.id() == id {
            return Some(Vec::new());
        }
        let snapshot = Snapshot::read(&context.workspace().snapshot(id)).ok()??;
        let editors: Vec<&Task> =
            context.graph.tasks.iter().filter(|it| it.edits_files()).collect();
        let is_drift = |path: &str| {
            let is_runs_own_edit = |end| {
                let present = Path::new(path).ancestors().find(|it| it.symlink_metadata().is_ok());
                editors.iter().any(|editor| editor.modifies(path.as_bytes()))
                    && !changed_after(present.unwrap_or(Path::new(".")), end)
            };
            // A snapshot from under key schema 1 has bytecode in it.
            let is_bytecode = is_in_bytecode_folder(path.as_bytes());
            !is_bytecode && !earlier.end_time.is_some_and(is_runs_own_edit)
        };
        Some(now.drift_from(&snapshot.sources(id)?, is_drift))
    }
}

impl Context<'_> {
    /// Looks at every file of the selection, and returns the source inputs. A batch's items are
    /// included where no task makes their list.
    fn survey(&self, selection: &Selection) -> Vec<(PathId, Found)> {
        let graph = self.graph;
        let tasks: Vec<&Task> = graph.tasks_of(selection).map(|id| graph.task(id)).collect();
        let is_source = |input: &Input| match input {
            Input::Path(path) => graph.owner(*path, None).is_none(),
            Input::Tree(tree) => tree.visible.is_empty(),
        };
        let is_fixed = |task: &&&Task| {
            task.batch.as_ref().is_some_and(|batch| {
                batch.axes.iter().filter_map(|axis| axis.input.as_ref()).all(is_source)
            })
        };
        let expansions: Vec<_> = tasks
            .iter()
            .filter(is_fixed)
            .filter_map(|task| self.expand(task, Moment::START).ok())
            .collect();
        self.inputs.survey(
            tasks.iter().copied().chain(expansions.iter().flat_map(|expansion| &expansion.items)),
        )
    }
}

/// The markers, without the start records of lineages that have completed since. A run removes
/// those as it ends, but it may have been killed first.
fn live_markers(history: &History) -> Result<Markers, RecordError> {
    let mut markers = Markers::read(&history.workspace)?;
    let mut completed = hashbrown::HashMap::new();
    let completed_in = |lineage| {
        history
            .lineage(lineage)
            .iter()
            .find(|run| run.status == Status::Completed)
            .map(|run| run.run_id)
    };
    let is_settled = |stem: &FileStem, start: &mut Option<Start>| {
        start.as_ref().is_some_and(|start| {
            history.workspace.has_finished(stem, start.run_id)
                && *completed.entry(start.lineage).or_insert_with(|| completed_in(start.lineage))
                    >= Some(start.run_id)
        })
    };
    markers.settled = markers.started.extract_if(is_settled).map(|(stem, _)| stem).collect();
    Ok(markers)
}

/// Does two things at once, if the graph is large enough to repay a thread.
pub(super) fn beside<A: Send, B>(
    tasks: usize,
    aside: impl FnOnce() -> A + Send,
    here: impl FnOnce() -> B,
) -> (A, B) {
    if tasks < 500 {
        return (aside(), here());
    }
    let mut a = None;
    let b = rayon::in_place_scope(|scope| {
        scope.spawn(|_| a = Some(aside()));
        here()
    });
    (a.expect("the scope waits for its job, and passes on a panic"), b)
}
