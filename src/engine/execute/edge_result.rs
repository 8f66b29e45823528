//! Makes the result of an edge of a Ninja manifest, once its command has succeeded.

use std::path::Path;

use super::capture::new_result;
use super::command::{Attempt, EndedCommand};
use crate::cache::{self, Capture, OutputError};
use crate::digest::Digest;
use crate::durable;
use crate::engine::context::Context;
use crate::engine::finished::{Finished, ToCommit};
use crate::engine::keys;
use crate::engine::ninja::edits::undo_edits;
use crate::engine::ninja::learn::learn_inputs;
use crate::engine::ninja::own_files::claim;
use crate::engine::ninja::prerequisites::{self, Prerequisites};
use crate::engine::ninja::{EdgeAssessment, Keeping, SucceededEdge, assess_edge};
use crate::engine::observe::{Judge, Tracing};
use crate::fingerprint::{Base, Moment, Observation, PathState, View};
use crate::graph::{NinjaEdge, Task, below};
use crate::resume::Why;
use crate::runs::{ErrorCode, Failure, Outcome};
use crate::tracer::Trace;

/// What lies in these is the same for many edges, whose results then share one list of it.
const SYSTEM_FOLDERS: [&str; 9] =
    ["/usr", "/lib", "/lib64", "/bin", "/sbin", "/etc", "/opt", "/nix", "/Library"];

pub(super) fn finish<'c>(
    attempt: Attempt<'_, 'c>,
    edge: &NinjaEdge,
    command: &mut EndedCommand,
    listed: &Prerequisites,
) -> Result<Finished<'c>, Failure> {
    let Attempt { active, task, mut fingerprint, why, reason, tracing, free_slot, .. } = attempt;
    let context = active.context;
    free_slot();
    let accesses = match (command.termination.trace.take(), tracing) {
        (Some(Trace::Complete(accesses)), _) => Ok(accesses),
        (Some(trace), _) => Err(trace.accesses().err().unwrap_or_default().to_owned()),
        (None, Tracing::Refused(cause)) => {
            active.journal.events.note_once(format!(
                "commands cannot be observed here, so only plain compiles are cached: {cause}"
            ));
            Err(cause)
        }
        (None, Tracing::Impossible(cause)) => Err(cause),
        (None, _) => Err("observing is off in this build".to_owned()),
    };
    let always_runs = matches!(why, Why::Dirty(_));
    let ended = SucceededEdge {
        task,
        edge,
        fingerprint: &fingerprint,
        started: command.start_time,
        always_runs,
        prerequisites: listed,
    };
    let mut assessed = assess_edge(context, &ended, accesses);
    if assessed.has_edited_input {
        fingerprint = keys::fingerprint(context, task, Moment::now())?;
    }
    make_effects_durable(context, &assessed)?;

    let mut result = take_files(context, task, fingerprint.key, &mut assessed)?;
    result.entry.duration_ms = command.duration.as_millis() as u64;
    result.take_parts(&mut fingerprint)?;
    if edge.lists_reads() {
        result.take_prerequisites(&prerequisites::encode(listed))?;
    }
    if let Some(log) = &command.log {
        result.take_log(&context.inputs.files, &context.run_dir().path().join(log))?;
    }
    let changed = assessed.changed;
    take_observations(context, task, assessed, &mut result)?;
    if !result.entry.outputs_stored {
        result.entry.id = cache::id_in_place(task, &context.inputs.root);
    }
    result.complete(None, None)?;

    let memo = result.entry.memo();
    claim(context, task, &result.entry);
    undo_edits(context, &result.entry);
    learn_inputs(context, task, &memo, || listed.clone());
    let mut finished = Finished::new(task, Outcome::Executed, reason, memo);
    finished.effect.since = Moment::now();
    finished.to_commit = Some(Box::new(ToCommit {
        new_result: Some(result),
        invalid_because: changed.map(|path| {
            let path = context.graph.paths.text(path);
            format!(
                "`{path}` changed while `{}` was being built, so the next build does that again",
                task.name
            )
        }),
        log: command.log.clone(),
        forced: why.is_forced(),
        ..ToCommit::default()
    }));
    Ok(finished)
}

/// A result must not outlive a power cut that what else its command wrote does not.
fn make_effects_durable(context: &Context, assessed: &EdgeAssessment) -> std::io::Result<()> {
    let is_few = assessed.edited.len() <= 8;
    if assessed.has_unseen_effects || !is_few {
        durable::sync_file_system(Path::new("."))?;
    }
    for &path in assessed.edited.iter().filter(|_| is_few) {
        let is_file =
            matches!(context.inputs.files.stat(path, Moment::now()), Ok(PathState::File(_)));
        let path = context.graph.paths.path(path);
        if is_file && durable::is_readable(path) {
            durable::sync_path(path)?;
        }
    }
    Ok(())
}

/// A side file may be gone by now, or be unreadable. That is no failure of the command.
fn take_files<'c>(
    context: &Context<'c>,
    task: &Task,
    key: Digest,
    assessed: &mut EdgeAssessment,
) -> Result<Capture<'c>, Failure> {
    let inputs = &context.inputs;
    let now = Moment::now();
    let can_be_held = |&path: &_| {
        !matches!(inputs.files.stat(path, now), Ok(PathState::Missing | PathState::Special))
    };
    let take = |files, not_cached: Option<&String>| {
        let mut result = new_result(context, task, key, true)?;
        result.entry.outputs_stored = not_cached.is_none();
        result.entry.not_cached = not_cached.cloned();
        result.take_edge_files(inputs, task, files)?;
        Ok::<_, OutputError>(result)
    };
    let outputs = || cache::in_build_folder(inputs, task).filter(can_be_held);
    let not_cached = match &assessed.keeping {
        Keeping::Cached => None,
        Keeping::InPlace(cause) | Keeping::Timed(cause) => Some(cause),
    };
    match take(outputs().chain(assessed.side_files.iter().copied()).collect(), not_cached)
        .map_err(Failure::from)
    {
        Err(failure)
            if matches!(failure.error_code, ErrorCode::BadFile | ErrorCode::MissingOutput) =>
        {
            let cause =
                format!("one of its side files cannot be stored: {}", failure.error_message);
            Ok(take(outputs().collect(), Some(not_cached.unwrap_or(&cause)))?)
        }
        result => result,
    }
}

/// The side files are among them too, so that a memo is enough to find a result in place.
fn take_observations(
    context: &Context,
    task: &Task,
    mut assessed: EdgeAssessment,
    result: &mut Capture,
) -> Result<(), Failure> {
    let inputs = &context.inputs;
    let view = View::new(inputs, task);
    for file in result.entry.outputs.iter().filter(|file| file.side) {
        let path = context.graph.paths.intern(&file.path.0);
        assessed.observe(context, path, view.look(path, Moment::START, |_| true), true);
    }
    let is_systems = |it: &Observation| {
        let is_below = |folder: &&str| below(&it.path, folder.as_bytes()).is_some();
        let may_be_output =
            || context.graph.named_producer(context.graph.paths.intern(&it.path)).is_some();
        it.base == Base::SearchPath
            || (SYSTEM_FOLDERS.iter().any(is_below) && !it.is_leftover && !may_be_output())
    };
    let rules = Judge::new(context, task, Moment::START).rules_for(assessed.coverage);
    let loaded =
        inputs.observations.add(assessed.observations, is_systems, assessed.coverage, rules);
    let loaded = loaded.map_err(|cause| Failure::new(ErrorCode::BadFile, cause))?;
    Ok(result.take_observations(inputs, &loaded)?)
}
