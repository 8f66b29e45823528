//! What stops a prepared run before it has a record or has started anything.

use hashbrown::HashSet;

use super::drift::drift;
use super::dry_run::{Forecast, Plan, Step};
use super::error::EngineError;
use super::ninja::inputs::{missing_message, missing_source};
use super::prepare::Prepared;
use crate::fingerprint::Moment;
use crate::resume::{Refusal, Resume};
use crate::runs::{CollectManifest, Mode, Run, Session, Submission};

pub fn validate_workspace(session: &Session) -> Result<(), EngineError> {
    let Some(first) = session.unknown_entries.first() else { return Ok(()) };
    Err(EngineError::InvalidWorkspace {
        message: format!("the workspace is invalid: weaver does not know `{}`", first.display()),
        hint: "move it out of .weaver/, or let `weaver fsck --repair` set it aside",
    })
}

/// The refusals that need no plan.
pub fn check_request(prepared: &Prepared) -> Result<(), EngineError> {
    let context = &prepared.context;
    let request = context.request;
    if request.strict {
        check_drift(prepared)?;
    }
    check_executor(prepared)?;
    check_sources(prepared)?;
    if request.audit.is_some()
        && let Some(refusal) = context.tracers.refusal()
    {
        let message = format!("commands cannot be observed here: {refusal}");
        let hint =
            Some("audit on Linux, outside any debugger or sandbox that forbids `ptrace`".into());
        return Err(EngineError::Usage { message, hint });
    }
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
        return Err(EngineError::refused(format!("cannot resume: {refusal}"), hint));
    }
    if request.mode == Mode::ResumeOnly
        && let Some((task, cause)) = context.records.checkpoints.lost().first()
    {
        let message = format!("cannot resume: the checkpoint of `{task}` is not intact: {cause}");
        let hint = "a plain `weaver run` executes only what is lost";
        return Err(EngineError::InvalidWorkspace { message, hint });
    }
    Ok(())
}

/// `resume-only` also refuses a resume that would spare nothing.
pub fn check_plan(prepared: &Prepared, plan: &Plan) -> Result<(), EngineError> {
    let is_reusable = |step: &Step| step.task.has_result() && step.forecast <= Forecast::Restore;
    if prepared.context.request.mode == Mode::ResumeOnly && !plan.steps.iter().any(is_reusable) {
        let message = "cannot resume: nothing of the previous run can be reused";
        return Err(EngineError::refused(message, "a plain `weaver run` executes it all"));
    }
    Ok(())
}

/// Ninja starts nothing if a source is missing. What a dyndep file adds may be from an earlier build, so
/// an edge with one is checked only when it starts.
fn check_sources(prepared: &Prepared) -> Result<(), EngineError> {
    let context = &prepared.context;
    if context.graph.ninja.is_none() {
        return Ok(());
    }
    for task in prepared.tasks() {
        if let Some(edge) = task.edge.as_ref().filter(|edge| edge.dyndep.is_none())
            && let Some(input) = missing_source(context, task, Moment::START)
        {
            let message =
                missing_message(&context.graph.paths.text(edge.inputs[input].path), &task.name);
            return Err(EngineError::MissingSource { edge: task.id, input, message });
        }
    }
    Ok(())
}

/// A forgotten `--executor` should not cost a job that has run for hours.
fn check_executor(prepared: &Prepared) -> Result<(), EngineError> {
    let request = prepared.context.request;
    let elsewhere = prepared.jobs_left().into_iter().find(|job| job.executor != request.executor);
    let Some(Submission { node_id, executor, .. }) = elsewhere.filter(|_| !request.starts_afresh())
    else {
        return Ok(());
    };
    let abort = if prepared.context.mirror.can_abort_locally() { "`weaver abort` or " } else { "" };
    let hint = format!("go on with --executor {executor}, or cancel it with {abort}--no-resume");
    Err(EngineError::refused(format!("`{node_id}` may still be running on {executor}"), hint))
}

/// `--strict-resume`.
fn check_drift(prepared: &Prepared) -> Result<(), EngineError> {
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
        let mut changes = drift(prepared, &earlier).unwrap_or(vec!["a source changed".into()]);
        if earlier.graph_hash != run.graph_hash {
            changes.insert(0, format!("the graph in {} changed", run.graph));
        }
        if !changes.is_empty() {
            let changes = abridge(changes, 20).join("\n  ");
            let message = format!(
                "--strict-resume: since the unfinished run {}:\n  {changes}",
                earlier.run_id
            );
            let hint = "undo the change, close that run with `weaver abort RUN`, or run without --strict-resume";
            return Err(EngineError::refused(message, hint));
        }
    }
    let mismatch = prepared.tasks().find_map(|task| CollectManifest::mismatch(context.graph, task));
    let Some(message) = mismatch else { return Ok(()) };
    let hint = "undo the change, move that file away, or run without --strict-resume";
    Err(EngineError::refused(message, hint))
}

/// The first lines of a long list, and how many more there are.
pub fn abridge(mut lines: Vec<String>, most: usize) -> Vec<String> {
    if lines.len() > most {
        lines.splice(most.., [format!("and {} more", lines.len() - most)]);
    }
    lines
}
