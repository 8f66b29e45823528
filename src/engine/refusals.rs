//! What stops a prepared run before it has a record or has started anything.

use hashbrown::HashSet;

use super::drift::drift;
use super::dry_run::{Forecast, Plan, Step};
use super::error::{Error, Exit, abridge};
use super::prepare::Prepared;
use crate::resume::{Refusal, Resume};
use crate::runs::{CollectManifest, Mode, Run, Submission};

/// The refusals that need no plan.
pub fn check_request(prepared: &Prepared) -> Result<(), Error> {
    let context = &prepared.context;
    let request = context.request;
    if request.strict {
        check_drift(prepared)?;
    }
    check_executor(prepared)?;
    if let Resume::Resumes { previous, .. } = &prepared.resume {
        context.mirror.check_resume(previous, prepared.tasks())?;
    }
    if let Resume::Refused(refusal) = &prepared.resume
        && (request.must_resume
            || request.mode == Mode::ResumeOnly
            || matches!(refusal, Refusal::TooManyRetries { .. }))
    {
        let hint = match refusal {
            Refusal::GraphChanged(_) => {
                "--allow-graph-change keeps the checkpoints whose keys still match"
            }
            Refusal::TooManyRetries { .. } => {
                "raise --max-retries, or start a new lineage with --no-resume"
            }
            _ => "a plain `weaver run` starts afresh, and uses the cache",
        };
        return Err(Error::new(Exit::Refused, format!("cannot resume: {refusal}")).hint(hint));
    }
    if request.mode == Mode::ResumeOnly
        && let Some((task, cause)) = context.records.checkpoints.lost().first()
    {
        let message = format!("cannot resume: the checkpoint of `{task}` is not intact: {cause}");
        return Err(Error::new(Exit::Workspace, message)
            .hint("a plain `weaver run` executes only what is lost"));
    }
    Ok(())
}

/// `resume-only` also refuses a resume that would spare nothing.
pub fn check_plan(prepared: &Prepared, plan: &Plan) -> Result<(), Error> {
    let is_spared = |step: &Step| step.task.command.is_some() && step.forecast <= Forecast::Restore;
    if prepared.context.request.mode == Mode::ResumeOnly && !plan.steps.iter().any(is_spared) {
        let error =
            Error::new(Exit::Refused, "cannot resume: nothing of the previous run can be reused");
        return Err(error.hint("a plain `weaver run` executes it all"));
    }
    Ok(())
}

/// A forgotten `--executor` should not cost a job that has run for hours.
fn check_executor(prepared: &Prepared) -> Result<(), Error> {
    let request = prepared.context.request;
    let elsewhere = prepared.jobs_left().into_iter().find(|job| job.executor != request.executor);
    let Some(Submission { node_id, executor, .. }) = elsewhere.filter(|_| !request.starts_afresh())
    else {
        return Ok(());
    };
    let abort = if prepared.context.mirror.can_abort_locally() { "`weaver abort` or " } else { "" };
    Err(Error::new(Exit::Refused, format!("`{node_id}` may still be running on {executor}"))
        .hint(format!("go on with --executor {executor}, or cancel it with {abort}--no-resume")))
}

/// `--strict-resume`.
fn check_drift(prepared: &Prepared) -> Result<(), Error> {
    let context = &prepared.context;
    let run = &context.run;
    let named = context.request.previous.and_then(|id| context.history.run(id).ok().flatten());
    let mut goals = HashSet::new();
    let latest_of_each_goal = context.history.readable().filter(|earlier| {
        earlier.has_loaded_graph()
            && earlier.graph == run.graph
            && goals.insert((earlier.targets.clone(), earlier.shard))
    });
    for earlier in named.into_iter().chain(latest_of_each_goal).filter(Run::is_unfinished) {
        let mut changes =
            drift(prepared, &earlier).unwrap_or(vec!["a source input changed".into()]);
        if earlier.graph_hash != run.graph_hash {
            changes.insert(0, format!("the graph in {} changed", run.graph));
        }
        if !changes.is_empty() {
            let changes = abridge(changes, 20).join("\n  ");
            let message = format!(
                "--strict-resume: since the unfinished run {}:\n  {changes}",
                earlier.run_id
            );
            return Err(Error::new(Exit::Refused, message)
                .hint("undo the change, close that run with `weaver abort RUN`, or run without --strict-resume"));
        }
    }
    match prepared.tasks().find_map(|task| CollectManifest::mismatch(context.graph, task)) {
        Some(message) => Err(Error::new(Exit::Refused, message)
            .hint("undo the change, move that file away, or run without --strict-resume")),
        None => Ok(()),
    }
}
