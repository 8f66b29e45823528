//! A dry run: the check of each selected task, in order, over an overlay of the files in which
//! every restore has happened. What follows an execution is mostly unknown.

use hashbrown::HashSet;
use serde::Serialize;

use super::actions::Kind;
use super::batch::{
    OpenBatch, batch_output_hash, count_items_to_clear, departed_items_in_doubt,
    started_items_in_doubt,
};
use super::check::{Hit, Need, Proof};
use super::context::Context;
use super::facts::{Candidate, Checker, RemoteAccess};
use super::finished::Finished;
use super::keys;
use super::ownership::check_links;
use super::prepare::Prepared;
use super::reason::{TAKEN_AS_DONE, changes_since_last_success, fixed_reason};
use super::upstream::{PassedOn, Upstream};
use crate::cache::{self, Content, OutputError, StoredEntry};
use crate::digest::Digest;
use crate::fingerprint::Moment;
use crate::graph::{Input, Task, TaskId};
use crate::resume::{Answers, Doubt, Scope};
use crate::runs::{Choice, Failure, Outcome, file_failure};

/// What a run would do with a task. A batch has the last of its items' in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Forecast {
    UpToDate,
    Reuse,
    Restore,
    /// It depends on a result that is not known yet.
    Unknown,
    Execute,
    Fail,
    /// The run is asked to leave it for later.
    Leave,
}

impl Forecast {
    /// Whether the run will, or may, have to start the task.
    fn is_work(self) -> bool {
        matches!(self, Self::Unknown | Self::Execute | Self::Fail)
    }
}

pub struct Step<'c> {
    pub task: &'c Task,
    pub forecast: Forecast,
    pub reason: String,
    pub key: Option<Digest>,
}

#[derive(Default)]
pub struct Plan<'c> {
    /// Each comes after those it depends on, and a batch after its items.
    pub steps: Vec<Step<'c>>,
    /// The tasks and items that the run will, or may, start although they are in doubt.
    pub doubts: Vec<Question<'c>>,
}

pub struct Question<'c> {
    pub name: &'c str,
    /// `None` for an item that has left its batch, or whose batch cannot be expanded yet.
    pub task: Option<&'c Task>,
    pub doubt: Doubt,
}

/// What the dry run knows of all that is upstream of a node. Each names the nearest such task.
#[derive(Clone, Copy, Default)]
struct Pending {
    changed: bool,
    unknown: Option<TaskId>,
    /// Its outputs are known, and not on disk yet.
    restoring: Option<TaskId>,
    /// It will not have run.
    left: Option<TaskId>,
}

impl Pending {
    fn or(self, other: Self) -> Self {
        Self {
            changed: self.changed || other.changed,
            unknown: self.unknown.or(other.unknown),
            restoring: self.restoring.or(other.restoring),
            left: self.left.or(other.left),
        }
    }

    fn upstream(self) -> Upstream {
        Upstream { since: Moment::START, changed: self.changed }
    }
}

struct DryRun<'c> {
    context: &'c Context<'c>,
    scope: &'c Scope,
    answers: Answers<'c>,
    remote: RemoteAccess,
    plan: Plan<'c>,
    /// By task.
    is_restoring: Vec<bool>,
    is_any_restoring: bool,
    /// The batches of which an item has a start record.
    started_batches: HashSet<&'c str>,
    /// The output hashes of the current batch's items.
    item_hashes: Vec<Digest>,
}

/// Costs a request for each task that the shared cache might have.
pub fn dry_run<'c>(prepared: &'c Prepared<'c>) -> Plan<'c> {
    plan(prepared, RemoteAccess::Read)
}

pub fn plan<'c>(prepared: &'c Prepared<'c>, remote: RemoteAccess) -> Plan<'c> {
    let context = &prepared.context;
    let graph = context.graph;
    let item_starts = context.records.markers.intact_starts().filter(|it| it.node_id != it.task);
    let mut dry_run = DryRun {
        context,
        scope: &prepared.scope,
        answers: prepared.answers(),
        remote,
        plan: Plan::default(),
        is_restoring: vec![false; graph.tasks.len()],
        is_any_restoring: false,
        started_batches: item_starts.map(|start| &*start.task).collect(),
        item_hashes: Vec::new(),
    };
    let mut by_node = vec![Pending::default(); graph.dag.len()];
    for &node in &prepared.selection.order {
        let upstream = graph.dag.predecessors(node).map(|it| by_node[it.index()]);
        let mut pending = upstream.fold(Pending::default(), Pending::or);
        let kind = Kind::of(graph, node);
        if let Some(task) = kind.task() {
            pending = dry_run.visit(&kind, task, pending).or(pending);
            dry_run.ask_of_unlisted_items();
        }
        by_node[node.index()] = pending;
    }
    context.inputs.assume_nothing();
    dry_run.plan
}

impl<'c> DryRun<'c> {
    /// Adds the steps of a task, and returns what it leaves pending.
    fn visit(&mut self, kind: &Kind, task: &'c Task, pending: Pending) -> Pending {
        if let Some(left) = pending.left {
            let reason = format!("it needs {}", self.context.graph.task(left).name);
            return self.add(Step { task, forecast: Forecast::Leave, reason, key: None });
        }
        // A tool's command may run what is yet to be restored, and its answer holds for the whole run.
        let unseen_tool = pending.restoring.filter(|_| !task.options.tool_commands.is_empty());
        let awaited = pending.unknown.or(unseen_tool).or_else(|| self.unseen_input(task, pending));
        let visited = match (kind, awaited) {
            (Kind::Group(_) | Kind::Command(_), _) => {
                self.check(task, Checker::new(self.context, task, pending.upstream()), awaited)
            }
            (Kind::Expand(_), Some(awaited)) => Ok(self.unknown(task, awaited)),
            (Kind::Expand(_), None) => self.visit_batch(task, pending),
            // The first has no task, and the second is part of `visit_batch`.
            (Kind::Junction | Kind::Collect(..), _) => Ok(Pending::default()),
        };
        let mut own = visited.unwrap_or_else(|failure| self.fail(task, failure));
        // A shard runs nothing downstream of its batch.
        if matches!(kind, Kind::Expand(_)) && self.context.request.shard.is_some() {
            own.left.get_or_insert(task.id);
        }
        own
    }

    /// For the task of the last step: the doubts about items that have no step of their own.
    fn ask_of_unlisted_items(&mut self) {
        let context = self.context;
        let Some(&Step { task, forecast, .. }) = self.plan.steps.last() else { return };
        let doubts = if forecast == Forecast::Unknown
            && task.batch.is_some()
            && !self.scope.holds_back(task)
        {
            started_items_in_doubt(context, task)
        } else if self.started_batches.contains(&*task.name)
            && (forecast.is_work() || context.request.in_doubt.is_some())
        {
            departed_items_in_doubt(context, task)
        } else {
            return;
        };
        for (name, doubt) in doubts {
            self.plan.doubts.push(Question { name, task: None, doubt });
        }
    }

    /// `awaited` is a task without whose result the key cannot be known.
    fn check(
        &mut self,
        task: &'c Task,
        checker: Checker,
        awaited: Option<TaskId>,
    ) -> Result<Pending, Failure> {
        let context = self.context;
        let key = match awaited {
            Some(_) => None,
            None => Some(keys::key(context, task, Moment::START)?),
        };
        let (need, unseen) = self.need(checker, key)?;
        if let Some(awaited) = unseen {
            return Ok(self.unknown(task, awaited));
        }
        if key.is_some() && matches!(need, Need::Ask(..) | Need::Execute(_) | Need::Reattach(_)) {
            self.check_output_paths(task, None)?;
        }
        let mut reason = None;
        let why = match need {
            Need::Nothing(found) => {
                return Ok(self.finish(Finished::up_to_date(context, task, &found), key));
            }
            Need::Restore(hit, basis) => {
                self.assume_restored(task, &hit)?;
                let own = self.finish(Finished::restored(context, task, &hit, basis), key);
                return Ok(Pending { restoring: Some(task.id), ..own });
            }
            Need::Unknown(doubt) => {
                self.ask(task, doubt);
                return Ok(self.unknown(task, awaited.unwrap_or(task.id)));
            }
            Need::Later(reason) => {
                return Ok(self.add(Step {
                    task,
                    forecast: Forecast::Unknown,
                    reason: reason.into(),
                    key,
                }));
            }
            Need::Reattach(job) => {
                reason = Some("an earlier run left a job of it".into());
                job.why
            }
            Need::Ask(doubt, why) => {
                self.ask(task, Some(doubt));
                match self.answers.get(&task.name, Some(task)) {
                    Some(Choice::Skip) if !self.scope.holds_back(task) => {
                        let reason = TAKEN_AS_DONE.into();
                        self.add(Step { task, forecast: Forecast::Reuse, reason, key });
                        return Ok(Pending { unknown: Some(task.id), ..Pending::default() });
                    }
                    Some(Choice::Retry) => {}
                    _ => reason = Some(format!("only if asked, as it is in doubt: {doubt}")),
                }
                why
            }
            Need::Execute(why) => why,
        };
        let reason = match (reason.or_else(|| fixed_reason(task, &why)), awaited) {
            (Some(reason), _) => reason,
            (None, Some(awaited)) => format!("it follows {}", context.graph.task(awaited).name),
            (None, None) => changes_since_last_success(
                context,
                task,
                &keys::fingerprint(context, task, Moment::START)?,
            ),
        };
        let own = self.add(Step { task, forecast: Forecast::Execute, reason, key });
        Ok(Pending { changed: why.outdates_downstream(), ..own })
    }

    /// What the check says, and a task yet to be restored whose outputs might make it say otherwise.
    fn need<'a>(
        &'a self,
        mut checker: Checker<'a>,
        key: Option<Digest>,
    ) -> Result<(Need<Candidate>, Option<TaskId>), Failure> {
        checker.is_dry = true;
        checker.judge.restoring = if self.is_any_restoring { &self.is_restoring } else { &[] };
        let mut need = checker.check(key)?;
        // A run checks twice too: an item without its line, which expanding its batch has dropped by
        // then, and a task with an outdated job once that is cancelled.
        let had_line = checker.collect_file.take().is_some();
        let is_pending =
            !matches!(&need, Need::Nothing(it) if !matches!(it.proof, Proof::MemoWithoutResult));
        if let Need::Reattach(job) = &need {
            checker.ignores_job = job.outdated.is_some();
        } else if self.context.shared_cache.is_some() {
            checker.remote = self.remote;
        }
        if is_pending && (had_line || checker.ignores_job || checker.remote != RemoteAccess::None) {
            need = checker.check(key)?;
        }
        Ok((need, checker.judge.awaited))
    }

    /// A producer, yet to be restored, of something that the task reads and the overlay cannot show.
    fn unseen_input(&self, task: &Task, pending: Pending) -> Option<TaskId> {
        pending.restoring?;
        let graph = self.context.graph;
        let is_restoring = |id: &TaskId| self.is_restoring[id.index()];
        let producer = |input: &Input| match input {
            Input::Path(path) => graph.owner(*path, None).filter(is_restoring),
            Input::Tree(tree) => tree.visible.iter().copied().find(is_restoring),
        };
        // The overlay has a file's digest. Dotenv files and lists of items are read for their content.
        let is_in_overlay = |input: &&Input| matches!(input, Input::Path(path) if self.context.inputs.is_assumed(*path));
        if let Some(edge) = &task.edge {
            let unseen = edge.inputs.iter().filter(|it| !self.context.inputs.is_assumed(it.path));
            let dyndep = || {
                graph.named_producer(
                    edge.dyndep
                        .as_ref()
                        .filter(|it| !self.context.inputs.is_assumed(it.file))?
                        .file,
                )
            };
            return unseen.filter_map(|it| it.producer).chain(dyndep()).find(is_restoring);
        }
        let mut env_files =
            task.options.env_file.iter().map(|it| Input::Path(graph.paths.intern(it)));
        let lists =
            task.batch.iter().flat_map(|batch| &batch.axes).filter_map(|axis| axis.input.as_ref());
        env_files.find_map(|it| producer(&it)).or_else(|| {
            task.inputs.iter().filter(|it| !is_in_overlay(it)).chain(lists).find_map(producer)
        })
    }

    fn assume_restored(&mut self, task: &Task, hit: &Hit<Candidate>) -> Result<(), Failure> {
        let stored = &hit.candidate.stored;
        self.check_output_paths(task, Some(stored))?;
        for file in &stored.entry.outputs {
            if let Content::File { blob, mode, .. } = file.content {
                let path = self.context.graph.paths.intern(&file.path.0);
                self.context.inputs.assume(path, blob.digest, mode);
            }
        }
        self.is_restoring[task.id.index()] = true;
        self.is_any_restoring = true;
        Ok(())
    }

    /// Fails as the run would if a symlink leads the task's outputs out of the workspace.
    fn check_output_paths(&self, task: &Task, wanted: Option<&StoredEntry>) -> Result<(), Failure> {
        check_links(self.context, task, wanted, Moment::START)?;
        match cache::check_output_folders(self.context.graph, task) {
            // A task upstream may yet make the folder.
            Err(OutputError::LeadsNowhere(_)) => Ok(()),
            checked => Ok(checked?),
        }
    }

    fn visit_batch(&mut self, task: &'c Task, pending: Pending) -> Result<Pending, Failure> {
        let context = self.context;
        let batch = OpenBatch::read(context, task, pending.upstream())?;
        let departed =
            count_items_to_clear(context, task, &batch.expansion.items).map_err(file_failure)?;
        let first = self.plan.steps.len();
        let mut all = Pending::default();
        for item in batch.items() {
            let awaited = self.unseen_input(item, pending).filter(|&producer| producer != task.id);
            let own = self.check(item, batch.checker(item), awaited);
            all = all.or(own.unwrap_or_else(|failure| self.fail(item, failure)));
        }
        let output_hash = batch_output_hash(&std::mem::take(&mut self.item_hashes));
        context.pass_on(task, PassedOn { output_hash, handoff: None, observations: None });

        let items = &self.plan.steps[first..];
        let mut forecast =
            items.iter().map(|step| step.forecast).max().unwrap_or(Forecast::UpToDate);
        let count = items.iter().filter(|step| step.forecast == forecast).count();
        let mut reason = format!("{count} of {} items", items.len());
        let clearing = format!("{departed} former item(s) have left outputs to clear");
        let will_write = departed > 0
            || !batch.is_written(&batch.final_lines(items.iter().map(|step| step.key))?);
        if will_write && forecast == Forecast::UpToDate {
            forecast = Forecast::Restore;
            reason = if departed > 0 { clearing } else { "its collect file is out of date".into() };
        } else if departed > 0 {
            reason = format!("{reason}; {clearing}");
        }
        self.plan.steps.push(Step { task, forecast, reason, key: None });
        // What a reader of the collect file will see is known only if the file stays as it is.
        if will_write || forecast == Forecast::Restore {
            all.restoring = Some(task.id);
            self.is_restoring[task.id.index()] = true;
            self.is_any_restoring = true;
        }
        Ok(all)
    }

    /// A task with a job is asked about only when that job has been dealt with.
    fn ask(&mut self, task: &'c Task, doubt: Option<Doubt>) {
        if let Some(doubt) = doubt
            && !self.scope.holds_back(task)
            && self.context.records.jobs.get(&task.name).is_none()
        {
            self.plan.doubts.push(Question { name: &task.name, task: Some(task), doubt });
        }
    }

    fn finish(&mut self, finished: Finished<'c>, key: Option<Digest>) -> Pending {
        let forecast = match finished.outcome {
            Outcome::Reused => Forecast::Reuse,
            Outcome::Restored => Forecast::Restore,
            _ => Forecast::UpToDate,
        };
        if finished.task.item.is_some() {
            self.item_hashes.push(finished.passed_on.output_hash);
        }
        self.context.pass_on(finished.task, finished.passed_on);
        let own =
            self.add(Step { task: finished.task, forecast, reason: finished.reason.into(), key });
        Pending { changed: finished.effect.changed, ..own }
    }

    fn unknown(&mut self, task: &'c Task, awaited: TaskId) -> Pending {
        let reason = format!("depends on {}'s result", self.context.graph.task(awaited).name);
        self.add(Step { task, forecast: Forecast::Unknown, reason, key: None })
    }

    fn fail(&mut self, task: &'c Task, failure: Failure) -> Pending {
        self.add(Step { task, forecast: Forecast::Fail, reason: failure.error_message, key: None })
    }

    fn add(&mut self, mut step: Step<'c>) -> Pending {
        let task = step.task;
        // One that is held back may still turn out to be a cache hit.
        let may_be_hit = step.forecast == Forecast::Unknown && task.cacheable;
        if step.forecast.is_work()
            && !may_be_hit
            && task.command.is_some()
            && self.scope.holds_back(task)
        {
            step.forecast = Forecast::Leave;
            step.reason = Scope::HELD_BACK.into();
        }
        let left = (step.forecast == Forecast::Leave).then_some(task.id);
        let unknown = step.forecast.is_work().then_some(task.id);
        self.plan.steps.push(step);
        // What only comes after an edge of a manifest, and reads none of its files, is known all the same.
        if task.edge.is_some() && unknown.is_some() {
            (self.is_restoring[task.id.index()], self.is_any_restoring) = (true, true);
            return Pending { restoring: unknown, ..Pending::default() };
        }
        Pending { left, unknown, ..Pending::default() }
    }
}
