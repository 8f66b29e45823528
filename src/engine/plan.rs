//! The plan: what each selected task would do, and why, as far as that can be known without
//! running anything.

use serde::Serialize;

use super::assess::Need;
use super::batch::{OpenBatch, departed};
use super::context::{Context, Passed, Upstream, file_failure};
use super::finished::FROM_REMOTE;
use super::prepare::Prepared;
use crate::cache::{self, Content, OutputError, Stored};
use crate::digest::Digest;
use crate::fingerprint::Moment;
use crate::graph::{Input, Task, TaskId};
use crate::resume::{Decision, Why};
use crate::runs::Failure;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Action {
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

pub struct Step<'c> {
    pub task: &'c Task,
    pub action: Action,
    pub reason: String,
    pub key: Option<Digest>,
}

/// What the plan knows of all that is upstream of a node.
#[derive(Clone, Copy, Default)]
struct Foresight {
    marked: bool,
    /// A task whose result is not known.
    awaits: Option<TaskId>,
    /// A task whose outputs are known, and not on disk yet.
    restoring: Option<TaskId>,
    /// A task that will not have run.
    lacks: Option<TaskId>,
}

impl Foresight {
    fn merge(&mut self, other: Self) {
        self.marked |= other.marked;
        self.awaits = self.awaits.or(other.awaits);
        self.restoring = self.restoring.or(other.restoring);
        self.lacks = self.lacks.or(other.lacks);
    }
}

struct Planner<'c> {
    prepared: &'c Prepared<'c>,
    context: &'c Context<'c>,
    asks_remote: bool,
    steps: Vec<Step<'c>>,
    /// By task.
    restoring: Vec<bool>,
}

impl<'c> Prepared<'c> {
    /// Each step comes after those it depends on, and a batch after its items.
    pub fn plan(&'c self) -> Vec<Step<'c>> {
        self.plan_with(false)
    }

    /// The same, at the cost of a request for each task that the shared cache might have.
    pub fn plan_with_remote(&'c self) -> Vec<Step<'c>> {
        self.plan_with(true)
    }

    fn plan_with(&'c self, asks_remote: bool) -> Vec<Step<'c>> {
        let (context, graph) = (&self.context, self.context.graph);
        let mut planner = Planner {
            prepared: self,
            context,
            asks_remote,
            steps: Vec::new(),
            restoring: vec![false; graph.tasks.len()],
        };
        let mut foresight = vec![Foresight::default(); graph.dag.len()];
        for &node in &self.selection.order {
            let mut seen = Foresight::default();
            graph.dag.before(node).for_each(|before| seen.merge(foresight[before.index()]));
            if let Some(id) = graph.dag.task(node) {
                let mut own = planner.task(graph.task(id), seen);
                // The nearest cause is the one to name.
                own.merge(seen);
                seen = own;
            }
            foresight[node.index()] = seen;
        }
        context.inputs.assume_nothing();
        planner.steps
    }
}

impl<'c> Planner<'c> {
    fn add(
        &mut self,
        task: &'c Task,
        action: Action,
        reason: impl Into<String>,
        key: Option<Digest>,
    ) -> Foresight {
        let is_held = matches!(action, Action::Execute | Action::Unknown)
            && task.command.is_some()
            && self.prepared.holds_back(task);
        let (action, reason) = if is_held {
            (Action::Leave, "left for a later run".into())
        } else {
            (action, reason.into())
        };
        let doubt = (action == Action::Execute).then(|| self.context.doubt(task, key)).flatten();
        let reason =
            doubt.map_or(reason, |doubt| format!("only if asked, as it is in doubt: {doubt}"));
        self.steps.push(Step { task, action, reason, key });
        let id = Some(task.id);
        match action {
            Action::UpToDate | Action::Reuse | Action::Restore => Foresight::default(),
            Action::Unknown | Action::Execute | Action::Fail => {
                Foresight { awaits: id, ..Foresight::default() }
            }
            Action::Leave => Foresight { lacks: id, ..Foresight::default() },
        }
    }

    fn fail(&mut self, task: &'c Task, failure: Failure) -> Foresight {
        self.add(task, Action::Fail, failure.error_message, None)
    }

    fn task(&mut self, task: &'c Task, seen: Foresight) -> Foresight {
        let (context, graph) = (self.context, self.context.graph);
        if let Some(lacking) = seen.lacks {
            return self.add(
                task,
                Action::Leave,
                format!("it needs {}", graph.task(lacking).name),
                None,
            );
        }
        // A tool's command may run what is yet to be restored, and its answer holds for the whole run.
        let unseen_tool = seen.restoring.filter(|_| !task.options.tool_commands.is_empty());
        let unseen_input = || seen.restoring.and_then(|_| self.unseen_input(task));
        if let Some(awaited) = seen.awaits.or(unseen_tool).or_else(unseen_input) {
            return self.unknown(task, seen, awaited);
        }
        let upstream = Upstream { since: Moment::START, marked: seen.marked };
        if task.batch.is_some() {
            return self.batch(task, seen, upstream);
        }
        match context.key(task, Moment::START) {
            Err(failure) => self.fail(task, failure),
            Ok(key) if task.command.is_none() => {
                context.pass(task.id, Passed { output_hash: key, handoff: None });
                self.add(task, Action::UpToDate, "it only groups its dependencies", Some(key))
            }
            Ok(key) => match context.assess(task, key, upstream, None) {
                Ok(assessment) => self.assessed(task, assessment),
                Err(failure) => self.fail(task, failure),
            },
        }
    }

    /// Its key cannot be known, but it may be plain that no key would spare it an execution.
    fn unknown(&mut self, task: &'c Task, seen: Foresight, awaited: TaskId) -> Foresight {
        let context = self.context;
        let key =
            context.checkpoints.get(&task.name).and_then(|kept| kept.checkpoint.as_ref()?.key());
        let upstream = Upstream { since: Moment::START, marked: seen.marked };
        let awaited = &context.graph.task(awaited).name;
        match context.decide(task, key.unwrap_or(Digest([0; 32])), upstream) {
            Decision::Execute { why, cache_may_answer: false }
                if task.command.is_some()
                    && task.batch.is_none()
                    && (!task.options.once || why == Why::Invalidated) =>
            {
                let reason = context
                    .fixed_reason(task, &why)
                    .map_or(format!("it follows {awaited}"), str::to_owned);
                Foresight {
                    marked: why.marks_downstream(),
                    ..self.add(task, Action::Execute, reason, None)
                }
            }
            _ => self.add(task, Action::Unknown, format!("depends on {awaited}'s result"), None),
        }
    }

    /// A producer, yet to be restored, of something that the task reads and the plan cannot picture.
    fn unseen_input(&self, task: &Task) -> Option<TaskId> {
        let context = self.context;
        let pending = |id: &TaskId| self.restoring[id.index()];
        let mut env_files = task.options.env_file.iter().map(|it| context.graph.paths.intern(it));
        if let Some(producer) =
            env_files.find_map(|it| context.graph.owner(it, None).filter(pending))
        {
            return Some(producer);
        }
        let axes =
            task.batch.iter().flat_map(|batch| &batch.axes).filter_map(|axis| axis.input.as_ref());
        let inputs =
            task.inputs.iter().map(|input| (input, true)).chain(axes.map(|input| (input, false)));
        inputs.into_iter().find_map(|(input, by_digest)| match input {
            Input::Path(path) if by_digest && context.inputs.is_assumed(*path) => None,
            Input::Path(path) => context.graph.owner(*path, None).filter(pending),
            Input::Tree(tree) => tree.visible.iter().copied().find(pending),
        })
    }

    fn assessed(&mut self, task: &'c Task, assessment: super::assess::Assessment) -> Foresight {
        let (context, key) = (self.context, Some(assessment.key));
        let standing = (assessment.reused, assessment.outdated);
        let restored = |stored: &Stored| {
            for file in &stored.entry.outputs {
                if let Content::File { blob, mode, .. } = file.content {
                    context.inputs.assume(
                        context.graph.paths.intern(&file.path.0),
                        blob.digest,
                        mode,
                    );
                }
            }
            context.found(task, standing, stored.entry.memo(), Some(stored))
        };
        let (finished, source) = match assessment.need {
            Need::Execute { why, unknown } => {
                let shared = context.remote.cache.as_ref().filter(|_| self.asks_remote && unknown);
                let stored =
                    shared.and_then(|it| it.look_up(&context.inputs, task, assessment.key));
                match stored.filter(|stored| stored.entry.outputs_stored) {
                    Some(stored) => (restored(&stored), Some(FROM_REMOTE)),
                    None => return self.execute(task, &why, key),
                }
            }
            Need::Nothing { memo, stored } => {
                (context.found(task, standing, memo, stored.as_deref()), None)
            }
            Need::Restore { stored, .. } => {
                if let Some(cause) = context.cache.cannot_restore(&stored.entry) {
                    return self.execute(task, &Why::Lost(cause), key);
                }
                if let Err(failure) = self.check_way(task, Some(&stored)) {
                    return self.fail(task, failure);
                }
                (restored(&stored), Some("the cache has its result"))
            }
        };
        let restores = source.is_some();
        context.pass(task.id, finished.passed);
        self.restoring[task.id.index()] |= restores;
        let own = match (assessment.reused, source) {
            (true, _) => self.add(task, Action::Reuse, finished.reason, key),
            (false, Some(source)) => self.add(task, Action::Restore, source, key),
            (false, None) => self.add(task, Action::UpToDate, finished.reason, key),
        };
        Foresight { marked: assessment.outdated, restoring: restores.then_some(task.id), ..own }
    }

    /// Whether a symlink would lead the task's outputs out of the workspace.
    fn check_way(&self, task: &Task, wanted: Option<&Stored>) -> Result<(), Failure> {
        self.context.check_links(task, wanted, Moment::START)?;
        match cache::make_room(&self.context.inputs, task, false) {
            // A task upstream may yet make the folder.
            Err(OutputError::LeadsNowhere(_)) => Ok(()),
            checked => Ok(checked?),
        }
    }

    fn execute(&mut self, task: &'c Task, why: &Why, key: Option<Digest>) -> Foresight {
        match self
            .check_way(task, None)
            .and_then(|()| self.context.fingerprint(task, Moment::START))
        {
            Ok(fingerprint) => {
                let reason = self.context.reason(task, why, &fingerprint);
                Foresight {
                    marked: why.marks_downstream(),
                    ..self.add(task, Action::Execute, reason, key)
                }
            }
            Err(failure) => self.fail(task, failure),
        }
    }

    fn batch(&mut self, task: &'c Task, seen: Foresight, upstream: Upstream) -> Foresight {
        let context = self.context;
        let open = match OpenBatch::read(context, task, upstream) {
            Ok(open) => open,
            Err(failure) => return self.fail(task, failure),
        };
        let departed = match departed(context, task, &open.expansion.items) {
            Ok(departed) => departed.len(),
            Err(error) => return self.fail(task, file_failure(error)),
        };
        let (first, mut all, mut hashes) = (self.steps.len(), Foresight::default(), Vec::new());
        for item in open.items() {
            let unseen = seen
                .restoring
                .and_then(|_| self.unseen_input(item))
                .filter(|&producer| producer != task.id);
            all.merge(match (unseen, open.assess(item)) {
                (Some(awaited), _) => self.unknown(item, seen, awaited),
                (None, Ok(assessment)) => self.assessed(item, assessment),
                (None, Err(failure)) => self.fail(item, failure),
            });
            hashes.push(context.passed(task.id).output_hash);
        }
        context.pass(
            task.id,
            Passed { output_hash: super::batch::output_hash(hashes.into_iter()), handoff: None },
        );
        let items = &self.steps[first..];
        let count = items.len();
        let mut action = items.iter().map(|step| step.action).max().unwrap_or(Action::UpToDate);
        let mut reason = format!(
            "{} of {} items",
            items.iter().filter(|step| step.action == action).count(),
            items.len()
        );
        if departed > 0 {
            let clearing = format!("{departed} former item(s) have left outputs to clear");
            (action, reason) = match action < Action::Restore {
                true => (Action::Restore, clearing),
                false => (action, format!("{reason}; {clearing}")),
            };
        }
        self.steps.push(Step { task, action, reason, key: None });
        // What a reader of the collect file will see is known only if the file stays as it is.
        if action == Action::Restore || (action < Action::Restore && !open.holds_exactly(count)) {
            all.restoring = Some(task.id);
            self.restoring[task.id.index()] = true;
        }
        Foresight { lacks: all.lacks.or(context.request.shard.map(|_| task.id)), ..all }
    }
}
