//! An attempt's part in observing: it runs the command again if a tracer was in its way, and tells the
//! person what could not be seen.

use std::io;

use super::active_run::ActiveRun;
use super::clear::clear_outputs;
use crate::durable;
use crate::engine::journal::Topic;
use crate::engine::observe::{
    Assessment, Evidence, Problem, Tracing, assess, missing_edges, remember_obstacle,
};
use crate::graph::Task;
use crate::runner::{Invocation, Termination};
use crate::runs::{Event, Failure, LogWriter};
use crate::tracer::Trace;

/// Runs a local command. One that cannot run under a tracer is run again without, and only that counts.
pub fn run_locally(
    active: &ActiveRun,
    invocation: &Invocation,
    log: &mut LogWriter,
) -> Result<Termination, Failure> {
    let ActiveRun { context, journal, .. } = *active;
    let task = invocation.task;
    let first = active.local.run(invocation, log)?;
    let Some(trace) = &first.trace else { return Ok(first) };
    let reason = trace.accesses().err().unwrap_or_default();
    match trace {
        Trace::Obstructed(_) => remember_obstacle(context, task, Some(reason))?,
        _ if first.succeeded() => {
            remember_obstacle(context, task, None)?;
            return Ok(first);
        }
        Trace::MayBeObstructed(_) | Trace::Lost if first.abnormal.is_none() => {}
        _ => return Ok(first),
    }
    if active.stop.signal().is_none() {
        let message = format!("`{}` starts again, unobserved: {reason}", task.name);
        journal.events.emit(Event::Note { message })?;
        if !task.options.keep_outputs {
            clear_outputs(active, task)?;
        }
        if let Some(handoff) = invocation.handoff.as_ref().filter(|it| it.exists()) {
            durable::remove(handoff)?;
        }
    }
    let second = active.local.run(&Invocation { tracers: None, ..invocation.clone() }, log)?;
    if matches!(trace, Trace::MayBeObstructed(_)) && second.succeeded() {
        remember_obstacle(context, task, Some(reason))?;
    }
    Ok(Termination { trace: Some(Trace::Incomplete(reason.into())), ..second })
}

/// For a command that has succeeded.
pub fn assess_and_tell(
    active: &ActiveRun,
    task: &Task,
    evidence: &Evidence,
) -> Result<Assessment, Failure> {
    let ActiveRun { context, journal, .. } = *active;
    let assessment = assess(context, task, evidence)?;
    let name = context.declared_name(task);
    match (&assessment.gap, evidence.tracing) {
        (Some(reason), _) => {
            let consequence = match assessment.is_blind {
                true if task.cacheable => "it declares no inputs, so it is not cached; declare them",
                true => "edits to what it reads cannot be seen; declare its inputs",
                false => "weaver goes by what it declares; check that this is all",
            };
            let message = format!("`{name}` is not observed: {reason}; {consequence}, and give it observe = false");
            journal.events.warn_once(name, Topic::Unobserved, message)?;
        }
        (None, Tracing::Refused(reason)) => journal.events.warn_once_a_run(format!(
            "commands cannot be observed here: {reason}; weaver goes by declared inputs, and does not cache a task that declares none"
        ))?,
        (None, Tracing::Elsewhere) => journal.events.note_once(format!(
            "commands are not observed on {}; there weaver goes by `inputs` and `depfile`",
            context.request.executor
        )),
        (None, Tracing::Off | Tracing::On | Tracing::Impossible(_)) => {}
    }
    Ok(assessment)
}

/// The warning for a result that is not cached, if there is a problem.
pub fn not_cached_warning(active: &ActiveRun, task: &Task, problems: &[Problem]) -> Option<String> {
    let graph = active.context.graph;
    let first = problems.first()?;
    let (fact, remedy) = (first.fact(graph, task, &task.name), first.remedy(graph, task, problems));
    Some(format!("{fact}, so its result is not cached; {remedy}"))
}

/// Names a missing edge that may be why a command failed, and returns all of them.
pub fn tell_of_missing_edges(
    active: &ActiveRun,
    task: &Task,
    trace: Option<&Trace>,
) -> io::Result<Vec<Problem>> {
    let ActiveRun { context, journal, .. } = *active;
    let problems = missing_edges(context, task, trace);
    if let Some(first) = problems.first() {
        let (graph, name) = (context.graph, context.declared_name(task));
        let message = format!(
            "{}; {}",
            first.fact(graph, task, &task.name),
            first.remedy(graph, task, &problems)
        );
        journal.events.warn_once(name, Topic::MissingEdge, message)?;
    }
    Ok(problems)
}
