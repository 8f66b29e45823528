//! Tasks that may already have had their effect. They are asked about before anything runs, and
//! again, for the few that cannot be foreseen, at the moment they would start.

use std::collections::BTreeMap;

use hashbrown::{HashMap, HashSet};

use super::{Action, Context, Error, Exit, Observer, Prepared, Step};
use crate::digest::Digest;
use crate::durable::Commit;
use crate::fingerprint::Moment;
use crate::graph::Task;
use crate::resume::{Doubt, doubt};
use crate::runs::{
    Checkpoint, Choice, ErrorCode, Failure, FileStem, Kept, Markers, RunId, Start, Status,
    Submission,
};

const HOW_TO_DECIDE: &str =
    "check whether it took effect, then run with --in-doubt retry, skip or abort";

#[derive(Default)]
pub struct Answers {
    /// By task or item; a batch's name stands for all its items.
    given: HashMap<String, Choice>,
    /// The answer for any other.
    otherwise: Option<Choice>,
    /// The person has asked for a fresh start, which is an answer for all but tasks with `once`.
    starts_afresh: bool,
}

impl Context<'_> {
    /// A task whose job can be reattached to is in no doubt until that has failed.
    pub(super) fn doubt(&self, task: &Task, key: Option<Digest>) -> Option<Doubt> {
        if self.submissions.get(&task.name).is_some() {
            return None;
        }
        if let Some(doubt) = self.doubt_from_once(task, key) {
            return Some(doubt);
        }
        // A checkpoint that only repeats an earlier lineage's success says nothing of this one.
        let start = self.markers.start(&task.name);
        let is_from_before = |kept: &&Kept| {
            let key = kept.checkpoint.as_ref().and_then(Checkpoint::key);
            start.is_none() && key.is_some_and(|key| self.once_record(task, key).intact().is_some())
        };
        let kept = self.checkpoints.get(&task.name).filter(|kept| !is_from_before(kept));
        match doubt(task.options.idempotent, start, kept)? {
            Doubt::Started(run)
                if self.workspace().has_finished(&FileStem::of(&task.name), run) =>
            {
                Some(Doubt::Finished(run))
            }
            doubt => Some(doubt),
        }
    }

    /// Whether any task could be in doubt, which spares most runs the making of a plan.
    pub(super) fn may_have_doubts(&self) -> bool {
        !self.markers.started.is_empty()
            || self.graph.tasks.iter().any(|task| task.options.once)
            || (self.checkpoints.iter().next().is_some()
                && self.graph.tasks.iter().any(|task| !task.options.idempotent))
    }

    /// Items that were cut off and have left the batch. One that is new may be the same, edited.
    fn former_items_in_doubt(&self, batch: &Task) -> Vec<(&str, Option<&Task>, Doubt)> {
        let is_cut_off = |(stem, start): &(&FileStem, &Start)| {
            start.task == *batch.name
                && start.node_id != start.task
                && !self.workspace().has_finished(stem, start.run_id)
        };
        let starts =
            self.markers.started.iter().filter_map(|(stem, it)| Some((stem, it.as_ref()?)));
        let mut starts: BTreeMap<&str, RunId> =
            starts.filter(is_cut_off).map(|(_, it)| (&*it.node_id, it.run_id)).collect();
        let items = self.expand(batch, Moment::START).map_or(&[][..], |expansion| &expansion.items);
        items.iter().for_each(|item| _ = starts.remove(&*item.name));
        let cut_off = starts.into_iter().map(|(name, run)| (name, Doubt::Started(run)));
        let all = cut_off.chain(self.replaced_items(batch, items));
        all.map(|(name, doubt)| (name, None, doubt)).collect()
    }

    /// Finished items that have left the batch since it last began, if an item may be one of them
    /// under another name: a new one, or a repeat whose number has changed.
    fn replaced_items(&self, batch: &Task, items: &[Task]) -> Vec<(&str, Doubt)> {
        let roster = (!self.markers.started.is_empty() && !items.is_empty())
            .then(|| self.workspace().roster(batch).ok()?);
        let Some(mut left) = roster.flatten().map(|roster| roster.items) else { return Vec::new() };
        let new = items.iter().filter(|item| left.remove(&*item.name).is_none()).count();
        let finished = |name: &String| {
            let start = self.markers.start(name)?.as_ref()?;
            let is_finished = self.workspace().has_finished(&FileStem::of(name), start.run_id);
            is_finished.then_some((&*start.node_id, Doubt::Replaced(start.run_id)))
        };
        left.keys().filter(|name| new > 0 || !name.ends_with(']')).filter_map(finished).collect()
    }

    /// The tasks and items that the plan will, or may, start although they are in doubt.
    pub fn doubts<'p>(&'p self, plan: &[Step<'p>]) -> Vec<(&'p str, Option<&'p Task>, Doubt)> {
        let starts = self.markers.started.values().flatten();
        let batches: HashSet<&str> =
            starts.filter(|it| it.node_id != it.task).map(|it| &*it.task).collect();
        let mut doubts = Vec::new();
        for step in plan {
            let is_due = match step.action {
                Action::Execute | Action::Fail => true,
                Action::Unknown => step.task.batch.is_none(),
                _ => self.request.in_doubt.is_some(),
            };
            if is_due && batches.contains(&*step.task.name) {
                doubts.extend(self.former_items_in_doubt(step.task));
            }
            match (&step.action, self.doubt(step.task, step.key)) {
                (Action::Unknown, _) if step.task.batch.is_some() => {
                    let starts = self.markers.started.values().flatten().filter(|start| {
                        start.task == *step.task.name
                            && self.submissions.get(&start.node_id).is_none()
                    });
                    for start in starts {
                        let found = doubt(
                            false,
                            Some(&Some(start.clone())),
                            self.checkpoints.get(&start.node_id),
                        );
                        doubts.extend(
                            found
                                .filter(|d| matches!(d, Doubt::Started(_)))
                                .map(|d| (&*start.node_id, None, d)),
                        );
                    }
                }
                _ if step.task.batch.is_some() => {}
                (Action::Unknown, Some(Doubt::Finished(_))) | (_, None) => {}
                (Action::Execute | Action::Unknown, Some(doubt)) => {
                    doubts.push((&*step.task.name, Some(step.task), doubt))
                }
                _ => {}
            }
        }
        doubts
    }
}

impl Prepared<'_> {
    /// A retry after a completed run takes that run's checkpoints along, but a resume of the retry
    /// would not. Start records keep it from repeating a finished task unasked.
    pub(super) fn guard_carried(&mut self) {
        let Context { graph, run, checkpoints, .. } = &self.context;
        let carried = checkpoints.iter().filter(|_| run.previous_run_id.is_none());
        let start = |checkpoint: &Checkpoint| {
            let name = &checkpoint.node_id;
            let task = graph.lookup(name).map(|id| graph.task(id)).or(graph.batch_of(name))?;
            let is_asked = self.asked.iter().any(|asked| asked == name || **asked == *task.name);
            let is_wanted = !task.options.idempotent
                && !task.options.once
                && !is_asked
                && !self.holds_back(task);
            is_wanted.then(|| Start::new(name, &task.name, checkpoint.run_id, run.lineage))
        };
        let starts: Vec<Start> =
            carried.filter_map(|(_, kept)| start(kept.checkpoint.as_ref()?)).collect();
        let Markers { started, settled, unwritten, .. } = &mut self.context.markers;
        for start in starts {
            if started.try_insert(FileStem::of(&start.node_id), Some(start.clone())).is_ok() {
                unwritten.push(start);
            }
        }
        settled.retain(|stem| !started.contains_key(stem));
    }
}

impl Answers {
    /// `asked` are the tasks that the person has named to execute again.
    pub fn new(context: &Context, asked: &[String]) -> Self {
        let request = context.request;
        let given = asked.iter().map(|name| (name.clone(), Choice::Retry)).collect();
        Self { given, otherwise: request.in_doubt, starts_afresh: request.starts_afresh() }
    }

    /// `task` is the one that has this name, or its batch.
    fn known(&self, context: &Context, name: &str, task: Option<&Task>) -> Option<Choice> {
        let of_batch = || self.given.get(&**context.family(task?));
        let is_covered = self.starts_afresh && task.is_none_or(|task| !task.options.once);
        self.given
            .get(name)
            .or_else(of_batch)
            .copied()
            .or(self.otherwise)
            .or(is_covered.then_some(Choice::Retry))
    }

    /// Gets an answer for each task in doubt, or refuses the run.
    pub fn gather(
        &mut self,
        context: &Context,
        plan: &[Step],
        observer: &dyn Observer,
    ) -> Result<(), Error> {
        let mut open = Vec::new();
        for (name, task, doubt) in context.doubts(plan) {
            let choice = self
                .known(context, name, task.or(context.graph.batch_of(name)))
                .or_else(|| open.is_empty().then(|| observer.ask(name, doubt))?);
            match (choice, task) {
                (None, _) => open.push(format!("`{name}` is in doubt: {doubt}")),
                (Some(Choice::Abort), _) => return Err(abort(context, name, doubt)),
                (Some(Choice::Skip), Some(task)) => check_outputs(context, task)?,
                _ => {}
            }
            self.given.extend(choice.map(|choice| (name.to_owned(), choice)));
        }
        if open.len() > 10 {
            open.splice(10.., [format!("and {} more", open.len() - 10)]);
        }
        if open.is_empty() {
            Ok(())
        } else {
            Err(Error::new(Exit::Refused, open.join("\n")).hint(HOW_TO_DECIDE))
        }
    }

    /// For a task that is about to start: `None` if it is not in doubt.
    pub fn decide(
        &self,
        context: &Context,
        task: &Task,
        key: Digest,
    ) -> Result<Option<Choice>, Failure> {
        let Some(doubt) = context.doubt(task, Some(key)) else { return Ok(None) };
        match self.known(context, &task.name, Some(task)) {
            None | Some(Choice::Abort) => {
                Err(Failure::new(ErrorCode::InDoubt, format!("in doubt: {doubt}; {HOW_TO_DECIDE}")))
            }
            choice => Ok(choice),
        }
    }

    /// For the items that have left a batch that is about to begin, some of them with a job out.
    pub fn decide_on_former(
        &self,
        context: &Context,
        (batch, items): (&Task, &[Task]),
        jobs: &[Submission],
    ) -> Result<(), Failure> {
        let started = jobs.iter().filter(|job| context.markers.start(&job.node_id).is_some());
        let started = started.map(|job| (&*job.node_id, Doubt::Started(job.run_id)));
        let is_open = |(name, _): &(&str, Doubt)| {
            !matches!(self.known(context, name, Some(batch)), Some(Choice::Retry | Choice::Skip))
        };
        let Some((name, doubt)) = started.chain(context.replaced_items(batch, items)).find(is_open)
        else {
            return Ok(());
        };
        let message = format!("`{name}` is in doubt: {doubt}; {HOW_TO_DECIDE}");
        Err(Failure::new(ErrorCode::InDoubt, message))
    }

    /// Once a lineage has completed, the tasks that it finished may run again in another.
    pub fn forget_starts(&self, context: &Context) -> std::io::Result<()> {
        let workspace = context.workspace();
        let (mut commit, mut forgotten) = (Commit::default(), Vec::new());
        for (stem, start) in Markers::read(workspace).unwrap_or_default().started {
            let Some(start) = start else { continue };
            let is_finished =
                start.lineage == context.run.lineage && workspace.has_finished(&stem, start.run_id);
            // A shard may have been told about tasks that it leaves to others.
            let is_decided =
                self.given.contains_key(&start.node_id) && context.request.shard.is_none();
            if is_finished || is_decided {
                forgotten.push(workspace.started().join(stem.json()));
            }
        }
        forgotten.iter().for_each(|path| commit.remove(path.clone()));
        commit.finish()?;
        if forgotten.is_empty() { Ok(()) } else { context.mirror(&forgotten) }
    }
}

fn check_outputs(context: &Context, task: &Task) -> Result<(), Error> {
    let Some(missing) = crate::cache::missing_output(&context.inputs, task, Moment::now())? else {
        return Ok(());
    };
    let message =
        format!("`{}` cannot be skipped: its output `{missing}` does not exist", task.name);
    Err(Error::new(Exit::Refused, message)
        .hint("put the output in place by hand, or use --in-doubt retry"))
}

fn abort(context: &Context, name: &str, doubt: Doubt) -> Error {
    let history = context.history;
    let lineage_of = |id: RunId| history.run(id).ok().flatten().map(|run| run.lineage);
    let lineage = match doubt {
        Doubt::Started(run) | Doubt::Finished(run) | Doubt::Replaced(run) => lineage_of(run),
        Doubt::SameOrigin(_) | Doubt::EditsMissing(_) | Doubt::Unreadable => {
            Some(context.run.lineage)
        }
    };
    let last = lineage.and_then(|root| history.lineage(root).into_iter().next());
    let mut message = format!("nothing was run, because `{name}` is in doubt");
    if let Some(mut run) = last.filter(|run| run.status != Status::Completed) {
        let dir = context.workspace().run(run.run_id);
        if let Err(error) = history
            .close_aborted(&mut run)
            .and_then(|()| context.mirror(&[dir.failure(), dir.record()]))
        {
            return error.into();
        }
        message = format!("run {} is aborted; {message}", run.run_id);
    }
    Error::new(Exit::Refused, message)
        .hint("it stays in doubt until a run is given --in-doubt retry or skip")
}
