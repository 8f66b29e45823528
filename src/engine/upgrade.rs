//! Resuming what was finished under key schema 1, which had no default for `transitive` and counted
//! Python's bytecode as input. In such a lineage a finished task keeps its old key, so that its
//! checkpoint holds, and those of the tasks downstream do too.

use hashbrown::HashSet;

use super::Context;
use crate::digest::Digest;
use crate::fingerprint::{KeySchema, Moment};
use crate::graph::Task;
use crate::runs::RunId;

impl Context<'_> {
    pub(super) fn key_schema_for(&self, task: &Task, since: Moment) -> KeySchema {
        if self.runs_of_first_schema.is_empty() {
            return KeySchema::Current;
        }
        let key = |schema| self.key_under(schema, task, since).ok();
        let old_key = key(KeySchema::First).filter(|&old| Some(old) != key(KeySchema::Current));
        // The old key says nothing of what is further upstream, so that is compared here.
        match old_key.and_then(|old_key| self.last_finished_under(task, old_key)) {
            Some(run) if !task.is_transitive() || self.is_upstream_as_in(task, run) => {
                KeySchema::First
            }
            _ => KeySchema::Current,
        }
    }

    /// The latest run that is known to have taken the task's result for this key.
    fn last_finished_under(&self, task: &Task, key: Digest) -> Option<RunId> {
        let checkpoint_of = |task: &Task| self.checkpoints.get(&task.name)?.checkpoint.as_ref();
        if let Some(own) = checkpoint_of(task) {
            return (own.key() == Some(key)).then_some(own.run_id);
        }
        // A task that was up to date has no checkpoint, but one that ran after it may have.
        let made_by =
            task.cacheable.then(|| self.cache.lookup(key).hit())?.map(|it| RunId(it.entry.made_by));
        if made_by.is_none() && self.memos.get(&task.name).is_none_or(|memo| memo.key != key) {
            return None;
        }
        let mut taken_in = made_by;
        if task.item.is_none() {
            let downstream = self.graph.dag.downstream_of(&[task.id]);
            let later = self.graph.tasks.iter().filter(|it| downstream[it.id.index()]);
            let runs = later.filter_map(checkpoint_of).map(|checkpoint| checkpoint.run_id);
            taken_in =
                taken_in.max(runs.filter(|run| self.runs_of_first_schema.contains(run)).max());
        }
        taken_in
    }

    /// Whether all that is upstream through `deps` has the outputs that it had in that run.
    fn is_upstream_as_in(&self, task: &Task, run: RunId) -> bool {
        let (mut pending, mut seen) = (task.deps.to_vec(), HashSet::new());
        while let Some(dep) = pending.pop().map(|id| self.graph.task(id)) {
            if !seen.insert(dep.id) {
                continue;
            }
            pending.extend(&dep.deps);
            if dep.outputs.is_empty() && dep.batch.is_none() {
                continue;
            }
            let is_same = match self.history.checkpoint_as_of(&dep.name, run) {
                Some(then) => then.output_hash == self.passed(dep.id).output_hash,
                // The run that made it has been collected.
                None => self.last_success(dep).is_none_or(|now| RunId(now.entry.made_by) <= run),
            };
            if !is_same {
                return false;
            }
        }
        true
    }
}
