//! An attempt at an edge of a Ninja manifest. As in Ninja, old outputs stay where they are, and one that the
//! command does not create is no error.

use std::io;

use super::active_run::ActiveRun;
use super::capture::leave_receipt;
use super::command::{Attempt, EndedCommand, run_command};
use super::edge_result::finish;
use crate::durable;
use crate::engine::context::Context;
use crate::engine::finished::{Finished, Unfinished};
use crate::engine::ninja::inputs::{missing_at_start, missing_message};
use crate::engine::ninja::prerequisites::{self, Prerequisites};
use crate::engine::ninja::ruling::needs_marker;
use crate::fingerprint::Moment;
use crate::graph::{Deps, NinjaEdge, PathId, Task, as_path};
use crate::runs::{ErrorCode, Failure, file_failure};

pub fn execute_edge<'c>(
    attempt: Attempt<'_, 'c>,
    edge: &NinjaEdge,
    since: Moment,
) -> Result<Finished<'c>, Unfinished> {
    let Attempt { active, task, .. } = attempt;
    let result = run_edge(attempt, edge, since);
    if let Some(build) = &active.context.request.ninja {
        let progress = &mut *build.progress.lock();
        if result.is_ok() { &mut progress.built } else { &mut progress.failed }
            .insert(task.name.clone());
    }
    result
}

fn run_edge<'c>(
    attempt: Attempt<'_, 'c>,
    edge: &NinjaEdge,
    since: Moment,
) -> Result<Finished<'c>, Unfinished> {
    let Attempt { active, task, grant, .. } = attempt;
    let ActiveRun { context, journal, .. } = *active;
    if let Some(path) = missing_at_start(context, task, since) {
        let message = missing_message(&context.graph.paths.text(path), &task.name);
        return Err(Failure::new(ErrorCode::MissingInput, message).into());
    }
    prepare_files(context, task, edge).map_err(file_failure)?;
    let times_before = output_times(context, task);
    let is_marked = needs_marker(context, task);
    if is_marked {
        journal.record_invalidations(&[task.name.to_string()])?;
    }
    let mut ended = run_command(&attempt, None)?;
    let is_interrupted = active.stop_if_interrupted(&mut ended.termination);
    let included = take_included_files(context, edge, &mut ended)?;
    journal.events.listener.command_ended(task, ended.termination.status());

    if !ended.termination.succeeded() {
        let written: Vec<_> = output_times(context, task)
            .into_iter()
            .filter(|it| !times_before.contains(it))
            .collect();
        if edge.generator
            && written.is_empty()
            && context.records.markers.invalidation(&task.name).is_none()
        {
            journal.forget_invalidation(&task.name)?;
        }
        // The next command may take an output that is there for a whole one.
        if is_interrupted {
            for (path, _) in written {
                let _ = durable::remove(context.graph.paths.path(path));
            }
        }
        return Err(leave_receipt(
            active,
            task,
            grant.attempt,
            &ended,
            ended.termination.failure(task),
        ));
    }
    let listed =
        included.map_or_else(|| prerequisites::of_depfile(edge).map(Option::unwrap_or_default), Ok);
    let listed = listed.map_err(|cause| Failure::new(ErrorCode::BadFile, cause));
    let finished = listed.and_then(|listed| {
        remove_transient_files(context, edge).map_err(file_failure)?;
        finish(attempt, edge, &mut ended, &listed)
    });
    let mut finished =
        finished.map_err(|failure| leave_receipt(active, task, grant.attempt, &ended, failure))?;
    finished.to_commit.get_or_insert_default().is_marked = is_marked;
    Ok(finished)
}

fn prepare_files(context: &Context, task: &Task, edge: &NinjaEdge) -> io::Result<()> {
    let outputs = task.output_paths().map(|path| context.graph.paths.bytes(path));
    let others = edge.depfile.as_deref().into_iter().chain(edge.rspfile.iter().map(|it| &*it.path));
    for folder in outputs.chain(others).filter_map(|path| as_path(path).parent()) {
        if !(folder.as_os_str().is_empty() || folder.is_dir()) {
            fs_err::create_dir_all(folder)?;
        }
    }
    edge.rspfile.as_ref().map_or(Ok(()), |it| fs_err::write(as_path(&it.path), &it.content))
}

fn output_times(context: &Context, task: &Task) -> Vec<(PathId, Option<i64>)> {
    let now = Moment::now();
    task.output_paths().map(|path| (path, context.inputs.files.modified(path, now))).collect()
}

/// With `deps = msvc`: takes the lines that name included files out of the log, and returns those.
fn take_included_files(
    context: &Context,
    edge: &NinjaEdge,
    ended: &mut EndedCommand,
) -> io::Result<Option<Prerequisites>> {
    let Deps::Msvc { prefix } = &edge.deps else { return Ok(None) };
    let Some(log) = ended.log.as_ref().map(|log| context.run_dir().path().join(log)) else {
        return Ok(Some(Vec::new()));
    };
    let (included, shown) = prerequisites::of_msvc_output(&fs_err::read(&log)?, prefix);
    fs_err::write(&log, shown)?;
    Ok(Some(included))
}

fn remove_transient_files(context: &Context, edge: &NinjaEdge) -> io::Result<()> {
    let build = context.request.ninja.as_deref();
    let depfile = edge
        .depfile
        .as_deref()
        .filter(|_| edge.deps == Deps::Gcc && !build.is_some_and(|it| it.keeps_depfiles));
    let rspfile = edge.rspfile.as_ref().filter(|_| !build.is_some_and(|it| it.keeps_rspfiles));
    depfile
        .into_iter()
        .chain(rspfile.map(|it| &*it.path))
        .try_for_each(|path| durable::remove(as_path(path)))
}
