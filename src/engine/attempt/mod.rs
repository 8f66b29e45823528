//! One attempt at a task, in its job slot: clear its outputs, run its command, and harvest what it
//! made or leave a receipt of how it failed.

mod command;
mod exchange;
mod outcome;
mod placement;
mod undeclared;

use std::time::Duration;

use hashbrown::HashMap;

use self::outcome::Made;
pub use self::placement::Placement;
use super::context::{Context, Upstream};
use super::doubts::Answers;
use super::finished::{Finished, Settled};
use super::jobs;
use super::recorder::{Recorder, Topic};
use crate::cache;
use crate::digest::Digest;
use crate::fingerprint::{Fingerprint, Found, Moment};
use crate::graph::{PathId, Size, Task};
use crate::resume::{Decision, Why};
use crate::runner::{Cut, Stop};
use crate::runs::*;

/// A task may have waited long for its slot. Files that were looked at longer ago than this are
/// looked at again, so that it starts from the key of what it will really read.
const FRESH: Duration = Duration::from_secs(1);

/// The means to execute tasks.
pub struct Means<'e, 'c> {
    pub context: &'c Context<'c>,
    pub recorder: &'e Recorder<'e>,
    pub placement: Placement<'e>,
    pub stop: &'e Stop,
    pub answers: &'e Answers,
}

/// The share of the machine, or of an executor's, that an attempt may use.
#[derive(Clone, Copy)]
pub struct Grant {
    pub cpus: u32,
    pub memory: Option<Size>,
}

struct Attempt<'c> {
    task: &'c Task,
    /// Counted from 1 in each run.
    number: u32,
    grant: Grant,
    fingerprint: Fingerprint,
    why: Why,
    reason: String,
    /// The digest of the files that git tracks, for a task that declares none.
    tracked: Option<Digest>,
}

/// An attempt, or a look at a task, that did not succeed.
pub struct Setback {
    pub failure: Box<Failure>,
    pub key: Option<Digest>,
    pub may_retry: bool,
    pub duration: Duration,
    /// The names of variables that the command may have needed, and did not get.
    pub withheld: Vec<String>,
}

impl<E: Into<Failure>> From<E> for Setback {
    fn from(failure: E) -> Self {
        Self {
            failure: Box::new(failure.into()),
            key: None,
            may_retry: false,
            duration: Duration::ZERO,
            withheld: Vec::new(),
        }
    }
}

/// What became of a job that an earlier run left.
enum Leftover<'c> {
    Finished(Box<Finished<'c>>),
    Gone { may_have_run: bool },
}

impl<'c> Means<'_, 'c> {
    /// `exited` frees the slot, before a harvest that will take a while. An attempt that fails keeps
    /// it, so that no other task starts before the failure is known. `None` if the run was stopped
    /// before the command could start.
    pub fn attempt(
        &self,
        task: &'c Task,
        upstream: Upstream,
        number: u32,
        grant: Grant,
        exited: &dyn Fn(),
    ) -> Result<Option<Finished<'c>>, Setback> {
        let context = self.context;
        // An earlier attempt has changed the outputs.
        let age = if number == 1 { FRESH } else { Duration::ZERO };
        let mut upstream =
            Upstream { since: upstream.since.max(Moment::now().earlier_by(age)), ..upstream };
        let fingerprint = context.fingerprint(task, upstream.since)?;
        let key = fingerprint.key;
        let of_key = |setback| Setback { key: Some(key), ..setback };
        let mut is_in_question = number == 1;
        if let Some(earlier) = context.submissions.get(&task.name) {
            let why = match context.decide(task, key, upstream) {
                Decision::Execute { why, .. } => why,
                Decision::ReuseCache { .. } => Why::NoCheckpoint,
            };
            let reason = jobs::reattaching(&earlier);
            let attempt = Attempt {
                task,
                number,
                grant,
                fingerprint: fingerprint.clone(),
                why,
                reason,
                tracked: None,
            };
            match self.take_over(attempt, &earlier, exited).map_err(of_key)? {
                Leftover::Finished(finished) => return Ok(Some(*finished)),
                Leftover::Gone { may_have_run } => is_in_question &= may_have_run,
            }
            // The job may have written the outputs until now.
            upstream.since = Moment::now();
        }
        let assessment = context.assess(task, key, upstream, None)?;
        let why = match context.settle(self.recorder, task, assessment)? {
            Settled::Finished(finished) => return Ok(Some(finished)),
            Settled::MustExecute(why) => why,
        };
        if let Some(memo) = context.outlived_its_result(task, key, upstream) {
            let duration = Duration::from_millis(memo.millis.into());
            let finished = self.harvest(task, fingerprint, Made { duration, ..Made::default() })?;
            let reason = "its outputs are in place".into();
            return Ok(Some(Finished { outcome: Outcome::UpToDate, reason, ..finished }));
        }
        if self.stop.signal().is_some() {
            return Ok(None);
        }
        let reason = context.reason(task, &why, &fingerprint);
        let tracked =
            task.declares_no_files().then(|| context.inputs.tracked_files(upstream.since));
        let attempt =
            Attempt { task, number, grant, fingerprint, why, reason, tracked: tracked.flatten() };
        self.execute(attempt, is_in_question, exited).map(Some).map_err(of_key)
    }

    fn execute(
        &self,
        attempt: Attempt<'c>,
        is_in_question: bool,
        exited: &dyn Fn(),
    ) -> Result<Finished<'c>, Setback> {
        let (context, task) = (self.context, attempt.task);
        let answer =
            is_in_question.then(|| self.answers.decide(context, task, attempt.fingerprint.key));
        if let Some(decision) = answer.transpose()?.flatten() {
            let subject = context.subject(task, Some(attempt.fingerprint.key));
            self.recorder.emit(Event::InDoubtDecided { subject, decision })?;
            if decision == Choice::Skip {
                self.record_start(&attempt, None)?;
                let (kept, stdout) = (cache::glance(&context.inputs, task)?, b"null");
                let made = Made { kept, stdout, ..Made::default() };
                let mut finished = self.harvest(task, attempt.fingerprint, made)?;
                (finished.outcome, finished.reason) =
                    (Outcome::Reused, "in doubt, and taken as done on request".into());
                return Ok(finished);
            }
        }
        // A retry in a clean run continues from what the first attempt left.
        let starts_from_nothing = context.starts_from_nothing(task) && attempt.number == 1;
        let keep = task.options.keep_outputs && !starts_from_nothing;
        let kept = context.clear_outputs(self.recorder, task, keep)?;
        if keep {
            self.warn_of_source(task, &kept)?;
        }
        if task.cacheable && attempt.number == 1 {
            self.warn_of_undeclared(&attempt)?;
        }
        let ran = self.run_command(&attempt, None)?;
        self.conclude(attempt, ran, kept, exited)
    }

    fn warn_of_undeclared(&self, attempt: &Attempt) -> std::io::Result<()> {
        let (inputs, name) = (&self.context.inputs, self.context.family(attempt.task));
        let files = undeclared::undeclared_files(inputs, attempt.task, &attempt.fingerprint);
        let Some(&first) = files.first() else { return Ok(()) };
        let first = inputs.graph.paths.text(first);
        let (files, them) = match files.len() - 1 {
            0 => (format!("`{first}`, which is"), "it"),
            more => (format!("`{first}` and {more} more file(s), which are"), "them"),
        };
        let message = format!(
            "the command of `{name}` names {files} not among its inputs, so edits to {them} will not be seen; add {them} to `inputs`, or as a `!` entry if that is meant"
        );
        self.recorder.warn_once_of(name, Topic::UndeclaredFile, message)
    }

    fn warn_of_source(&self, task: &Task, kept: &HashMap<PathId, Found>) -> std::io::Result<()> {
        let Some(source) = self.context.source_among(task, kept) else { return Ok(()) };
        let (name, source) = (self.context.family(task), self.context.graph.paths.text(source));
        let message = format!(
            "`{source}` matches both the inputs and the outputs of `{name}`, and counts only as an output, which a restore may revert; if the task edits it in place, declare it under `modifies` alone"
        );
        self.recorder.warn_once_of(name, Topic::SourceAmongOutputs, message)
    }

    /// Cancels the jobs of items that have left a batch, which may write the outputs of others, and
    /// refuses to go on while such an item is in doubt. Returns whether there were any jobs.
    pub fn cancel_former_items(&self, batch: &Task, items: &[Task]) -> Result<bool, Failure> {
        let (context, mut former) = (self.context, self.context.submissions.all());
        former.retain(|job| job.task == *batch.name);
        if !former.is_empty() {
            let current: hashbrown::HashSet<&str> = items.iter().map(|item| &*item.name).collect();
            former.retain(|job| !current.contains(&*job.node_id));
        }
        jobs::discard(context, &former, self.stop)?
            .into_iter()
            .try_for_each(|it| self.recorder.warn(it))?;
        self.answers.decide_on_former(context, (batch, items), &former)?;
        Ok(!former.is_empty())
    }

    /// Reattaches to the job, or if its result would not do, cancels it.
    fn take_over(
        &self,
        attempt: Attempt<'c>,
        earlier: &Submission,
        exited: &dyn Fn(),
    ) -> Result<Leftover<'c>, Setback> {
        let (context, task) = (self.context, attempt.task);
        context.submissions.remove(&task.name);
        let (cause, may_have_run) = match context.outdates(task, attempt.fingerprint.key, earlier) {
            Some(cause) => {
                let cancel =
                    |runner: &dyn crate::runner::Runner| runner.cancel(&earlier.job, self.stop);
                self.placement.away.map(cancel).transpose()?;
                (format!("its earlier job is cancelled, because {cause}"), true)
            }
            None => {
                // Outputs that are downloaded may be half there. A job on this file system owns them.
                let shares_files = self.placement.away.is_some_and(|it| it.shares_workspace());
                if !shares_files {
                    context.clear_outputs(self.recorder, task, task.options.keep_outputs)?;
                }
                let ran = self.run_command(&attempt, Some(earlier))?;
                let Some(Cut::Lost { cause, may_have_run }) = ran.ended.cut else {
                    let kept =
                        task.options.keep_outputs.then(|| cache::glance(&context.inputs, task));
                    let finished =
                        self.conclude(attempt, ran, kept.transpose()?.unwrap_or_default(), exited)?;
                    return Ok(Leftover::Finished(Box::new(finished)));
                };
                (cause, may_have_run)
            }
        };
        jobs::forget(context, earlier, !may_have_run)?;
        self.recorder
            .emit(Event::Note { message: format!("`{}` is not reattached: {cause}", task.name) })?;
        Ok(Leftover::Gone { may_have_run })
    }
}
