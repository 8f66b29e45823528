//! A task's key in this run, from its inputs and what its `deps` have passed on.
//!
//! Key schema 1 had no default for `transitive`, and counted Python's bytecode as input. In a lineage
//! that began under it, a finished task keeps its old key, so that its checkpoint holds, and those of
//! the tasks downstream do too.

use hashbrown::HashSet;

use super::context::Context;
use crate::digest::Digest;
use crate::fingerprint::{Fingerprint, KeySchema, Moment, task_fingerprint, task_key};
use crate::graph::Task;
use crate::runs::{Failure, RunId};

pub fn key(context: &Context, task: &Task, since: Moment) -> Result<Digest, Failure> {
    key_under(schema_for(context, task, since), context, task, since)
}

/// The key with its parts, and the files that went into it.
pub fn fingerprint(context: &Context, task: &Task, since: Moment) -> Result<Fingerprint, Failure> {
    let schema = schema_for(context, task, since);
    Ok(task_fingerprint(&context.inputs, task, &context.finished, schema, since)?)
}

fn key_under(
    schema: KeySchema,
    context: &Context,
    task: &Task,
    since: Moment,
) -> Result<Digest, Failure> {
    Ok(task_key(&context.inputs, task, &context.finished, schema, since)?)
}

fn schema_for(context: &Context, task: &Task, since: Moment) -> KeySchema {
    // The old key says nothing of what is further upstream, so that is compared here.
    if !context.records.runs_of_first_schema.is_empty()
        && let Ok(old_key) = key_under(KeySchema::First, context, task, since)
        && key_under(KeySchema::Current, context, task, since).ok() != Some(old_key)
        && let Some(run) = last_finished_under(context, task, old_key)
        && (!task.is_transitive() || is_upstream_as_in(context, task, run))
    {
        return KeySchema::First;
    }
    KeySchema::Current
}

/// The latest run that is known to have taken the task's result for this key.
fn last_finished_under(context: &Context, task: &Task, key: Digest) -> Option<RunId> {
    let records = &context.records;
    if let Some(own) = records.checkpoint(task) {
        return (own.key() == Some(key)).then_some(own.run_id);
    }
    if !task.cacheable {
        return None;
    }
    let mut latest = context.cache.lookup(key).hit().map(|stored| RunId(stored.entry.made_by));
    if latest.is_none() && context.memos.get(&task.name).is_none_or(|memo| memo.key != key) {
        return None;
    }
    // A task that was up to date has no checkpoint, but one that ran after it may have.
    if task.item.is_none() {
        let is_downstream = context.graph.dag.downstream_of(&[task.id]);
        for later in context.graph.tasks.iter().filter(|it| is_downstream[it.id.index()]) {
            if let Some(checkpoint) = records.checkpoint(later)
                && records.runs_of_first_schema.contains(&checkpoint.run_id)
            {
                latest = latest.max(Some(checkpoint.run_id));
            }
        }
    }
    latest
}

/// Whether all that is upstream through `deps` has the outputs that it had in that run.
fn is_upstream_as_in(context: &Context, task: &Task, run: RunId) -> bool {
    let mut pending = task.deps.to_vec();
    let mut seen = HashSet::new();
    while let Some(id) = pending.pop() {
        if !seen.insert(id) {
            continue;
        }
        let dep = context.graph.task(id);
        pending.extend(&dep.deps);
        if dep.outputs.is_empty() && dep.batch.is_none() {
            continue;
        }
        let is_same = match context.history.checkpoint_as_of(&dep.name, run) {
            Some(then) => Some(then.output_hash) == context.finished.output_hash(id),
            // `gc` has removed the run that made it.
            None => context.last_success(dep).is_none_or(|now| RunId(now.entry.made_by) <= run),
        };
        if !is_same {
            return false;
        }
    }
    true
}
