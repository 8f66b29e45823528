//! Before anything runs, asks a person about each task that a dry run finds in doubt.

use super::context::Context;
use super::dry_run::Question;
use super::error::EngineError;
use super::journal::Journal;
use super::prepare::Prepared;
use super::recorded::recorded_result;
use super::refusals::abridge;
use crate::cache;
use crate::fingerprint::Moment;
use crate::graph::Task;
use crate::resume::{Answers, Doubt, HOW_TO_DECIDE};
use crate::runs::{Choice, Status};

/// Whether any task could be in doubt, which spares most runs a dry run beforehand.
pub fn may_have_doubts(context: &Context) -> bool {
    let tasks = &context.graph.tasks;
    !context.records.markers.started.is_empty()
        || tasks.iter().any(|task| task.options.once)
        || (context.records.checkpoints.iter().next().is_some()
            && tasks.iter().any(|task| !task.options.idempotent))
}

/// Gets an answer to each question, or refuses the run.
pub fn gather_answers<'g>(
    prepared: &Prepared<'g>,
    questions: &[Question],
    journal: &Journal,
) -> Result<Answers<'g>, EngineError> {
    let context = &prepared.context;
    let mut answers = prepared.answers();
    let mut unanswered = Vec::new();
    for &Question { name, task, doubt } in questions {
        let mut choice = answers.get(name, task.or(context.graph.batch_of(name)));
        if choice.is_none() && unanswered.is_empty() {
            choice = journal.events.listener.ask(name, doubt);
        }
        let Some(choice) = choice else {
            unanswered.push(format!("`{name}` is in doubt: {doubt}"));
            continue;
        };
        match (choice, task) {
            (Choice::Abort, _) => return Err(abort(context, journal, name, doubt)),
            (Choice::Skip, Some(task)) => check_outputs_exist(context, task, doubt)?,
            _ => {}
        }
        answers.given.insert(name.to_owned(), choice);
    }
    if !unanswered.is_empty() {
        return Err(EngineError::refused(abridge(unanswered, 10).join("\n"), HOW_TO_DECIDE));
    }
    Ok(answers)
}

fn check_outputs_exist(context: &Context, task: &Task, doubt: Doubt) -> Result<(), EngineError> {
    if recorded_result(context, task, doubt).is_some_and(|it| it.entry.outputs_stored) {
        return Ok(());
    }
    let Some(missing) = cache::missing_output(&context.inputs, task, Moment::now())? else {
        return Ok(());
    };
    let message =
        format!("`{}` cannot be skipped: its output `{missing}` does not exist", task.name);
    Err(EngineError::refused(message, "put the output in place by hand, or use --in-doubt retry"))
}

/// Closes the lineage that the doubt comes from, and says so.
fn abort(context: &Context, journal: &Journal, name: &str, doubt: Doubt) -> EngineError {
    let history = context.history;
    let lineage = match doubt {
        Doubt::Started(run) | Doubt::Finished(run) | Doubt::Replaced(run) => {
            history.run(run).ok().flatten().map(|run| run.lineage)
        }
        Doubt::SameOrigin(_) | Doubt::EditsMissing(_) | Doubt::Unreadable => {
            Some(context.run.lineage)
        }
    };
    let last = lineage.and_then(|root| history.lineage(root).into_iter().next());
    let mut message = format!("nothing was run, because `{name}` is in doubt");
    if let Some(mut run) = last.filter(|run| run.status != Status::Completed) {
        if let Err(error) = journal.run_record().abort_earlier_run(&mut run) {
            return error.into();
        }
        message = format!("run {} is aborted; {message}", run.run_id);
    }
    EngineError::refused(message, "it stays in doubt until a run is given --in-doubt retry or skip")
}
