//! Hands a group of finished tasks to the journal, after a last check of their inputs.

use std::io;

use super::active_run::ActiveRun;
use crate::digest::Hasher;
use crate::engine::finished::Finished;
use crate::fingerprint::{Moment, first_change};
use crate::remote::RemoteError;
use crate::runs::{TimedEvent, forget_id};

/// Returns the events to report, one for each task.
pub fn commit(active: &ActiveRun, tasks: &mut [Finished]) -> Result<Vec<TimedEvent>, RemoteError> {
    // One stat of each input serves the whole group, because all of its commands have ended.
    let since =
        tasks.iter().map(|finished| finished.effect.since).max().unwrap_or_else(Moment::now);
    for finished in &mut *tasks {
        verify_inputs(active, finished, since)?;
    }
    let events = active.journal.commit(tasks)?;
    for items in tasks.chunk_by(|a, b| a.task.id == b.task.id) {
        let Some(file) = active.collect_files.lock().get(&items[0].task.id).cloned() else {
            continue;
        };
        let lines = items
            .iter()
            .filter_map(|item| Some((item.memo.key, item.to_commit.as_ref()?.line.as_deref()?)));
        file.lock().append(lines)?;
    }
    Ok(events)
}

/// A result made from inputs that changed meanwhile belongs to no key, and is not cached.
fn verify_inputs(active: &ActiveRun, finished: &mut Finished, since: Moment) -> io::Result<()> {
    let context = active.context;

    let Some(to_commit) = &mut finished.to_commit else { return Ok(()) };
    // Under a watch a save during a run is usual, and the next run follows.
    let is_told = to_commit.invalid_because.is_some() || context.request.watch.is_none();
    if to_commit.invalid_because.is_none() {
        let changed = first_change(&context.inputs, &to_commit.reads, since, |_| false);
        to_commit.invalid_because =
            changed.map(|it| it.warning(&context.graph.paths, &finished.task.name));
    }
    if to_commit.invalid_because.is_none() && to_commit.new_result.is_some() {
        to_commit.invalid_because =
            context.group_reads.change_behind(&context.inputs, finished.task, since);
    }
    let Some(warning) = &to_commit.invalid_because else { return Ok(()) };
    active.journal.events.warn_all(is_told.then(|| warning.clone()))?;
    if let Some(watch) = &context.request.watch {
        watch.noted.lock().has_unstable_result = true;
    }
    to_commit.new_result = None;
    let run = context.run.run_id.0.to_bytes();
    let unique = Hasher::of("unstable").digest(&finished.memo.key).field(run).finish();
    // The memo still shows that the outputs are weaver's own, and is a hit for no key.
    finished.memo.entry = unique;
    finished.memo.observations = None;
    if finished.task.outputs.is_empty() {
        finished.passed_on.output_hash = unique;
    }
    if let Some(line) = &mut to_commit.line {
        forget_id(line, unique);
    }
    Ok(())
}
