//! All that is decided before a task starts: the selection, the sources' digests, and whether this
//! run resumes another. It writes no record, so a dry run prepares in the same way.

use rayon::prelude::*;

use super::again::scope_of;
use super::batch::known_items_of;
use super::context::Context;
use super::demand::Demand;
use super::error::EngineError;
use super::journal::mirror::Mirror;
use super::names::select;
use super::ninja::state::NinjaState;
use super::parallel::in_parallel;
use super::request::Request;
use super::upstream::FinishedTasks;
use crate::cache::Cache;
use crate::digest::Digest;
use crate::fingerprint::{Clock, Index, Inputs, Moment, PathState, ToolDigests};
use crate::graph::{Graph, PathId, Selection, ServiceNeeds, Task, TaskId};
use crate::remote::RemoteCache;
use crate::resume::{Answers, Refusal, Resume, ResumeLimits, Scope, eligibility, previous_run};
use crate::runs::{
    Checkpoint, Choice, EarlierRecords, ErrorCode, Failure, History, Lock, Mode, RecordError, Run,
    RunId, Start, Submission, Success,
};

pub struct Prepared<'g> {
    pub context: Context<'g>,
    pub warnings: Vec<String>,
    pub(super) selection: Selection,
    pub(super) resume: Resume,
    pub(super) scope: Scope,
    pub(super) sources: Vec<(PathId, PathState)>,
    pub(super) index: Index,
}

/// Where earlier runs have left things.
#[derive(Clone, Copy)]
pub struct Stores<'g> {
    pub history: &'g History,
    pub cache: &'g Cache,
    pub remote_cache: Option<&'g RemoteCache>,
    pub mirror: Mirror<'g>,
}

/// What a command has at hand by the time that its graph is loaded.
pub struct Startup {
    pub run_id: RunId,
    pub clock: Clock,
    pub index: Index,
}

impl<'g> Prepared<'g> {
    pub fn new(
        graph: &'g Graph,
        request: &'g Request,
        stores: Stores<'g>,
        startup: Startup,
    ) -> Result<Self, EngineError> {
        let prepare = || Self::prepare(graph, request, stores, startup);
        // The graph keeps its hash for when that is asked for.
        in_parallel(graph.tasks.len(), || graph.hash(), prepare).1
    }

    fn prepare(
        graph: &'g Graph,
        request: &'g Request,
        stores: Stores<'g>,
        startup: Startup,
    ) -> Result<Self, EngineError> {
        let Stores { history, cache, remote_cache, mirror } = stores;
        let Startup { run_id, clock, mut index } = startup;
        let inputs = Inputs::new(graph, clock, cache.dir());
        let mut run = Run {
            shard: request.shard,
            cache_dir: history.workspace.recorded_cache_dir(cache),
            executor: request.executor.clone(),
            observe: request.observe,
            ninja: graph.ninja.is_some(),
            set: request.set.clone(),
            args: request.args.clone(),
            params_hash: graph.params.as_ref().map(|params| Digest::of(params.to_string())),
            ..Run::new(run_id, &graph.file, &request.targets, request.mode)
        };
        mirror.label(&mut run);
        let mut context = Context {
            graph,
            request,
            run,
            history,
            cache,
            remote_cache,
            mirror,
            memos: index.load(Some((&inputs.files, &inputs.observations))),
            inputs,
            records: EarlierRecords::read(graph, history)?,
            demand: Demand::default(),
            service_needs: ServiceNeeds::default(),
            finished: FinishedTasks::new(graph),
            group_reads: Default::default(),
            item_lists: boxcar::Vec::new(),
            upstream_origins: Default::default(),
            missing_edits: Default::default(),
            tracers: Default::default(),
            ninja: NinjaState::of(graph),
            obstacles: Default::default(),
        };
        let selection = select(&context)?;
        context.demand = Demand::of(graph, &selection, request);
        context.service_needs = ServiceNeeds::new(graph, &selection);
        if request.keeps_no_services() {
            context.service_needs.targets.clear();
        }
        if request.ninja.is_some() && index.is_empty() {
            ToolDigests::in_cache(cache.dir()).load(&context.inputs.files);
        }
        let mut warnings = Vec::new();
        if index.is_damaged() {
            warnings.push("the index is damaged, so some files are read again".into());
        }
        if request.shard.is_some() {
            let follows_batch = graph.dag.downstream_of(&batches_in(graph, &selection));
            let tasks = selection.tasks(graph).map(|id| graph.task(id));
            let of_shard = tasks.filter(|it| it.batch.is_some() || !follows_batch[it.id.index()]);
            warnings.extend(mirror.check_shard(of_shard)?);
        }
        let sources = scan_sources(&context, &selection, &context.demand);
        let graph_hash = graph.hash();
        context.run.graph_hash = Some(graph_hash);

        let scope = scope_of(&context, &selection)?;
        for name in &scope.forced {
            context.records.markers.add_invalidation(name, history.newest());
        }
        let resume = find_previous(&mut context, graph_hash, &mut warnings)?;
        if context.run.previous_run_id.is_none() {
            guard_carried_checkpoints(&mut context, &scope);
        }
        if graph.tasks.iter().any(|task| task.options.once) {
            mirror.fetch(cache, || Success::entries(&history.workspace))?;
        }
        Ok(Self { context, warnings, selection, resume, scope, sources, index })
    }

    /// The selected tasks, each after those it depends on.
    pub(super) fn tasks(&self) -> impl Iterator<Item = &'g Task> {
        let graph = self.context.graph;
        self.selection.tasks(graph).map(|id| graph.task(id))
    }

    pub fn runs_all_items_of(&self, batch: &Task) -> bool {
        !self.context.demand.is_partial(batch.id)
    }

    /// The jobs that earlier runs left of the selected tasks, and that this run has not dealt with.
    pub(super) fn jobs_left(&self) -> Vec<Submission> {
        let mut jobs = self.context.records.jobs.all();
        jobs.retain(|job| {
            self.context.graph.lookup(&job.task).is_some_and(|id| self.selection.contains(id))
        });
        jobs
    }

    /// Those that the command line gives.
    pub(super) fn answers(&self) -> Answers<'g> {
        Answers {
            graph: self.context.graph,
            given: self.scope.forced.iter().map(|name| (name.clone(), Choice::Retry)).collect(),
            otherwise: self.context.request.in_doubt,
            starts_afresh: self.context.request.starts_afresh(),
        }
    }

    /// Why the run resumes another, or does not.
    pub fn verdict(&self) -> String {
        self.resume.verdict(|| Lock::holder(self.context.workspace()).is_some())
    }
}

fn batches_in(graph: &Graph, selection: &Selection) -> Vec<TaskId> {
    selection.tasks(graph).filter(|&id| graph.task(id).batch.is_some()).collect()
}

/// Finds the run to resume. If there is one, this run joins its lineage and takes its checkpoints.
fn find_previous(
    context: &mut Context,
    graph_hash: Digest,
    warnings: &mut Vec<String>,
) -> Result<Resume, EngineError> {
    let Context { graph, request, history, .. } = *context;
    if request.starts_afresh() {
        return Ok(Resume::NotWanted(if request.no_resume {
            "--no-resume"
        } else {
            "--mode clean"
        }));
    }
    if request.watch.as_ref().is_some_and(|watch| !watch.may_resume) {
        return Ok(Resume::NotWanted("a watched file has changed"));
    }
    if !context.run.is_of_a_lineage() {
        return Ok(Resume::NotWanted("a Ninja build goes on from its results"));
    }
    let previous = match request.previous {
        Some(id) => history.run(id)?,
        None => previous_run(&context.run, history.runs())?,
    };
    let Some(previous) = previous else { return Ok(Resume::Refused(Refusal::NoPreviousRun)) };
    let mut failure = None;
    let mut lineage = Vec::new();
    if previous.is_unfinished() {
        failure = match history.failure(previous.run_id) {
            // Its status shows that it did not finish, and its checkpoints speak for themselves.
            Err(error @ RecordError::Damaged { .. }) => {
                warnings.push(error.to_string());
                Some(Failure::new(ErrorCode::Crashed, "the record of its failure is damaged"))
            }
            failure => failure?,
        };
        lineage = history.lineage(previous.lineage);
    }
    let limits = ResumeLimits {
        graph_hash,
        allow_graph_change: request.allow_graph_change,
        max_retries: request.max_retries,
    };
    context.run.retry_count = match eligibility(&previous, failure.as_ref(), &lineage, &limits) {
        Ok(retry_count) => retry_count,
        Err(refusal) => {
            if request.again.is_some() && matches!(refusal, Refusal::Completed(_)) {
                // Only the named tasks are asked for, so what the cache does not have is carried
                // into the new lineage rather than executed again.
                let cache = context.cache;
                let is_cached = |key, id| id == key || cache.alternatives.of(key).contains(&id);
                let is_uncached = |it: &Checkpoint| {
                    !it.valid
                        || it.key().zip(it.entry()).is_some_and(|(key, id)| !is_cached(key, id))
                };
                read_checkpoints(context, &history.lineage(previous.lineage), is_uncached)?;
            }
            return Ok(Resume::Refused(refusal));
        }
    };
    context.run.previous_run_id = Some(previous.run_id);
    context.run.lineage = previous.lineage;
    read_checkpoints(context, &lineage, |_| true)?;
    if lineage.last().is_some_and(|first| first.mode == Mode::Clean)
        && graph.tasks.iter().any(|task| task.options.keep_outputs)
    {
        context.records.started_since_clean = Some(history.started_in(&lineage));
    }
    Ok(Resume::Resumes { previous: Box::new(previous), failure })
}

fn read_checkpoints(
    context: &mut Context,
    lineage: &[Run],
    is_wanted: impl Fn(&Checkpoint) -> bool,
) -> Result<(), EngineError> {
    context.records.read_checkpoints(lineage, is_wanted)?;
    let checkpoints = &mut context.records.checkpoints;
    checkpoints.verify(context.cache, |_| true);
    let lost = checkpoints.iter().filter(|last| last.loss().is_some());
    if context
        .mirror
        .fetch(context.cache, || Ok(lost.filter_map(|last| last.checkpoint()?.entry()).collect()))?
    {
        checkpoints.verify(context.cache, |last| last.loss().is_some());
    }
    Ok(())
}

/// A retry after a completed run takes that run's checkpoints along, but a resume of the retry
/// would not. Start records keep it from repeating a finished task unasked.
fn guard_carried_checkpoints(context: &mut Context, scope: &Scope) {
    let graph = context.graph;
    let mut starts = Vec::new();
    for checkpoint in context.records.checkpoints.iter().filter_map(|last| last.checkpoint()) {
        let name = &checkpoint.node_id;
        let Some(task) = graph.task_or_batch(name) else {
            continue;
        };
        let is_forced = scope.forces(name) || scope.forces(&task.name);
        if !task.options.idempotent && !task.options.once && !is_forced && !scope.holds_back(task) {
            starts.push(Start::new(name, &task.name, checkpoint.run_id, context.run.lineage));
        }
    }
    for start in starts {
        context.records.add_start(start);
    }
}

/// Stats every file of the selection, and returns the source inputs. A batch's items are included
/// where all are needed, and no task makes their list.
pub fn scan_sources(
    context: &Context,
    selection: &Selection,
    demand: &Demand,
) -> Vec<(PathId, PathState)> {
    let graph = context.graph;
    let mut tasks: Vec<&Task> = selection.tasks(graph).map(|id| graph.task(id)).collect();
    let batches = tasks.iter().filter(|task| task.batch.is_some() && !demand.is_partial(task.id));
    let list = |batch: &&Task| known_items_of(context, batch);
    let lists: Vec<_> = match &Vec::from_iter(batches.copied())[..] {
        few @ ([] | [_]) => few.iter().filter_map(list).collect(),
        many => many.par_iter().filter_map(list).collect(),
    };
    tasks.extend(lists.into_iter().flat_map(|expansion| &expansion.items));
    context.inputs.scan(tasks.iter().copied(), Moment::START).sources
}
