//! The step of one task or item in a dry run: its check, and what that means for those downstream.

use super::pending::Pending;
use super::plan::{Forecast, Plan, Question, Step};
use super::unseen::unseen_input;
use crate::cache::{self, Content, OutputError, StoredEntry};
use crate::digest::Digest;
use crate::engine::check::{Hit, Need};
use crate::engine::context::Context;
use crate::engine::facts::{Candidate, Checker, RemoteAccess};
use crate::engine::finished::Finished;
use crate::engine::keys;
use crate::engine::ownership::check_links;
use crate::engine::prepare::Prepared;
use crate::engine::reason::{TAKEN_AS_DONE, changes_since_last_success, fixed_reason};
use crate::fingerprint::Moment;
use crate::graph::{Task, TaskId};
use crate::resume::{Answers, Doubt, Scope};
use crate::runs::{Choice, Failure, Outcome};

/// What is kept of a step for the tasks that follow it.
#[derive(Clone, Copy)]
pub struct Visited<'c> {
    pub forecast: Forecast,
    pub key: Option<Digest>,
    /// `None` unless its result is known.
    pub output_hash: Option<Digest>,
    pub pending: Pending<'c>,
}

pub struct Visitor<'c> {
    context: &'c Context<'c>,
    pub scope: &'c Scope,
    answers: Answers<'c>,
    remote: RemoteAccess,
    pub plan: Plan<'c>,
    /// By task.
    is_restoring: Vec<bool>,
    is_any_restoring: bool,
}

impl<'c> Visitor<'c> {
    pub fn new(prepared: &'c Prepared<'c>, remote: RemoteAccess) -> Self {
        let context = &prepared.context;
        Self {
            context,
            scope: &prepared.scope,
            answers: prepared.answers(),
            remote,
            plan: Plan::default(),
            is_restoring: vec![false; context.graph.tasks.len()],
            is_any_restoring: false,
        }
    }

    /// Adds the step of a group, a command or an item.
    pub fn visit(&mut self, task: &'c Task, checker: Checker, pending: Pending<'c>) -> Visited<'c> {
        if let Some(left) = pending.left {
            return self.leave(task, left);
        }
        let awaited = self.awaited(task, pending);
        self.check(task, checker, awaited).unwrap_or_else(|failure| self.fail(task, failure))
    }

    /// Adds the step of a batch that cannot be expanded. `None` if it can.
    pub fn step_of_unlisted(
        &mut self,
        batch: &'c Task,
        pending: Pending<'c>,
    ) -> Option<Visited<'c>> {
        match pending.left {
            Some(left) => Some(self.leave(batch, left)),
            None => self.awaited(batch, pending).map(|awaited| self.unknown(batch, awaited)),
        }
    }

    /// A task without whose result the key of this one cannot be known.
    fn awaited(&self, task: &Task, pending: Pending<'c>) -> Option<&'c Task> {
        // A tool's command may run what is yet to be restored, and its answer holds for the whole run.
        let unseen_tool = pending.restoring.filter(|_| !task.options.tool_commands.is_empty());
        pending.unknown.or(unseen_tool).or_else(|| {
            pending.restoring?;
            Some(self.context.graph.task(unseen_input(self.context, task, &self.is_restoring)?))
        })
    }

    /// Some of the task's outputs, or of its items', are not on disk as they will be.
    pub fn mark_restoring(&mut self, task: &Task) {
        self.is_restoring[task.id.index()] = true;
        self.is_any_restoring = true;
    }

    /// `awaited` is a task without whose result the key cannot be known.
    fn check(
        &mut self,
        task: &'c Task,
        checker: Checker,
        awaited: Option<&'c Task>,
    ) -> Result<Visited<'c>, Failure> {
        let context = self.context;
        let key = match awaited {
            Some(_) => None,
            None => Some(keys::key(context, task, Moment::START)?),
        };
        let (need, unseen) = self.need(checker, key)?;
        if let Some(awaited) = unseen {
            return Ok(self.unknown(task, context.graph.task(awaited)));
        }
        if key.is_some() && matches!(need, Need::Ask(..) | Need::Execute(_) | Need::Reattach(_)) {
            self.check_output_paths(task, None)?;
        }
        let mut reason = None;
        let why = match need {
            Need::Nothing(found) => {
                return Ok(self.finish(Finished::up_to_date(context, task, &found), key));
            }
            Need::Capture(memo, basis) => {
                return Ok(self.finish(Finished::in_place(context, task, memo, basis), key));
            }
            Need::Restore(hit, basis) => {
                self.assume_restored(task, &hit)?;
                let mut visited = self.finish(Finished::restored(context, task, &hit, basis), key);
                visited.pending.restoring = Some(task);
                return Ok(visited);
            }
            Need::Unknown(doubt) => {
                self.ask(task, doubt);
                return Ok(self.unknown(task, awaited.unwrap_or(task)));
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
                        let mut visited =
                            self.add(Step { task, forecast: Forecast::Reuse, reason, key });
                        visited.pending.unknown = Some(task);
                        return Ok(visited);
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
            (None, Some(awaited)) => format!("it follows {}", awaited.name),
            (None, None) => changes_since_last_success(
                context,
                task,
                &keys::fingerprint(context, task, Moment::START)?,
            ),
        };
        let mut visited = self.add(Step { task, forecast: Forecast::Execute, reason, key });
        visited.pending.changed = why.outdates_downstream();
        Ok(visited)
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
        let is_pending = !matches!(need, Need::Nothing(_));
        if let Need::Reattach(job) = &need {
            checker.ignores_job = job.outdated.is_some();
        } else if self.context.remote_cache.is_some() {
            checker.remote = self.remote;
        }
        if is_pending && (had_line || checker.ignores_job || checker.remote != RemoteAccess::None) {
            need = checker.check(key)?;
        }
        Ok((need, checker.judge.awaited))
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
        self.mark_restoring(task);
        Ok(())
    }

    /// Fails as the run would if a symlink leads the task's outputs out of the workspace.
    fn check_output_paths(&self, task: &Task, wanted: Option<&StoredEntry>) -> Result<(), Failure> {
        // The output of an edge of a manifest may lie anywhere.
        if task.edge.is_some() {
            return Ok(());
        }
        check_links(self.context, task, wanted, Moment::START)?;
        match cache::check_output_folders(self.context.graph, task) {
            // A task upstream may yet make the folder.
            Err(OutputError::LeadsNowhere(_)) => Ok(()),
            checked => Ok(checked?),
        }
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

    fn finish(&mut self, finished: Finished<'c>, key: Option<Digest>) -> Visited<'c> {
        let Finished { task, outcome, reason, passed_on, effect, .. } = finished;
        let forecast = match outcome {
            Outcome::Reused => Forecast::Reuse,
            Outcome::Restored => Forecast::Restore,
            _ => Forecast::UpToDate,
        };
        let mut visited = self.add(Step { task, forecast, reason: reason.into(), key });
        visited.output_hash = Some(passed_on.output_hash);
        visited.pending.changed = effect.changed;
        self.context.pass_on(task, passed_on);
        visited
    }

    fn leave(&mut self, task: &'c Task, left: &Task) -> Visited<'c> {
        let reason = format!("it needs {}", left.name);
        self.add(Step { task, forecast: Forecast::Leave, reason, key: None })
    }

    fn unknown(&mut self, task: &'c Task, awaited: &Task) -> Visited<'c> {
        let reason = format!("depends on {}'s result", awaited.name);
        self.add(Step { task, forecast: Forecast::Unknown, reason, key: None })
    }

    pub fn fail(&mut self, task: &'c Task, failure: Failure) -> Visited<'c> {
        self.add(Step { task, forecast: Forecast::Fail, reason: failure.error_message, key: None })
    }

    fn add(&mut self, mut step: Step<'c>) -> Visited<'c> {
        let task = step.task;
        // One that is held back may still turn out to be a cache hit, or to have succeeded under `once`.
        let may_be_hit =
            step.forecast == Forecast::Unknown && (task.cacheable || task.options.once);
        if step.forecast.is_work()
            && !may_be_hit
            && task.has_result()
            && self.scope.holds_back(task)
        {
            step.forecast = Forecast::Leave;
            step.reason = Scope::HELD_BACK.into();
        }
        let Step { forecast, key, .. } = step;
        self.plan.steps.push(step);
        let left = (forecast == Forecast::Leave).then_some(task);
        let unknown = forecast.is_work().then_some(task);
        let mut pending = Pending { left, unknown, ..Pending::default() };
        // What only comes after an edge of a manifest, and reads none of its files, is known all the same.
        if task.edge.is_some() && unknown.is_some() {
            self.mark_restoring(task);
            pending = Pending { restoring: unknown, ..Pending::default() };
        }
        Visited { forecast, key, output_hash: None, pending }
    }
}
