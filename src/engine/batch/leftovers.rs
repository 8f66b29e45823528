//! Tells what a batch's earlier items left from what a person has put at the same paths. Nothing is
//! read before there is a file to ask about.

use std::cell::OnceCell;
use std::sync::Arc;

use hashbrown::HashMap;
use jiff::Timestamp;

use crate::cache::{self, StoredEntry};
use crate::engine::context::Context;
use crate::fingerprint::{Moment, PathState};
use crate::graph::{PathId, Task};
use crate::load;
use crate::runs::{IncompleteRun, Roster, incomplete_runs_by_item};

pub struct Leftovers<'a, 'c> {
    context: &'a Context<'c>,
    batch: &'a Task,
    /// The items of the batch's last list, and each output's item.
    items: OnceCell<(Vec<Task>, HashMap<PathId, usize>)>,
    attempts: OnceCell<HashMap<Arc<str>, IncompleteRun>>,
}

impl<'a, 'c> Leftovers<'a, 'c> {
    pub fn of(context: &'a Context<'c>, batch: &'a Task) -> Self {
        Self { context, batch, items: OnceCell::new(), attempts: OnceCell::new() }
    }

    /// Whether a path is an earlier item's output that will go if that item has left. A glob axis
    /// must not take it for a source.
    pub fn holds(&self, path: PathId) -> bool {
        let context = self.context;
        let paths = &context.graph.paths;
        if !self.batch.items_may_write(paths.bytes(path)) {
            return false;
        }
        let (items, by_output) = self.items.get_or_init(|| self.last_list());
        let Some(&number) = paths.ancestors(path).find_map(|it| by_output.get(&it)) else {
            return false;
        };
        let state = context.inputs.files.hash(path, Moment::now()).unwrap_or(PathState::Missing);
        let restorable = self.restorable(&items[number]);
        restorable.is_some_and(|result| result.entry.made(paths.bytes(path), &state))
            || self.may_be_half_written(&items[number], path)
    }

    /// The item's recent result that is on disk, or else its last, if the cache has a copy of its outputs.
    pub fn restorable(&self, item: &Task) -> Option<Box<StoredEntry>> {
        let is_on_disk = |result: &StoredEntry| {
            result.entry.outputs.iter().all(|file| self.context.is_on_disk(file, Moment::START))
        };
        let mut results = self.context.recent_results(item);
        let last = results.next()?;
        let other = if is_on_disk(&last) { None } else { results.find(|it| is_on_disk(it)) };
        Some(other.unwrap_or(last)).filter(|it| it.entry.outputs_stored)
    }

    /// Whether an attempt that failed or was cut off may have written this. Outputs that are too
    /// large to copy, or that a command continues from, never count.
    pub fn may_be_half_written(&self, item: &Task, path: PathId) -> bool {
        let context = self.context;
        let attempts = self
            .attempts
            .get_or_init(|| incomplete_runs_by_item(context.history, &self.batch.name));
        let Some(&IncompleteRun { id: run, end }) = attempts.get(&item.name) else { return false };
        let meta = std::fs::symlink_metadata(context.graph.paths.path(path));
        let written = meta.and_then(|meta| meta.modified()).ok().map(Timestamp::try_from);
        item.options.store_outputs
            && !item.options.keep_outputs
            && context.history.last_checkpoint(&item.name).is_none_or(|last| last.run_id < run)
            && matches!(written, Some(Ok(written)) if end.is_none_or(|end| written <= end))
    }

    fn last_list(&self) -> (Vec<Task>, HashMap<PathId, usize>) {
        // A list that cannot be read fails the batch when it begins.
        let roster = Roster::last(self.context.workspace(), self.batch).ok().flatten();
        let item = |(name, outputs): (String, Vec<String>)| {
            load::former_item(self.context.graph, self.batch, &name, &outputs)
        };
        let items: Vec<Task> = roster.into_iter().flat_map(|it| it.items).map(item).collect();
        let outputs = items
            .iter()
            .enumerate()
            .flat_map(|(number, item)| item.output_paths().map(move |path| (path, number)));
        let by_output = outputs.collect();
        (items, by_output)
    }

    /// Whether every file that is not `result`'s is partial, so that all of them may go.
    pub fn is_rest_partial(
        &self,
        item: &Task,
        result: Option<&StoredEntry>,
        files: &[(PathId, PathState)],
    ) -> bool {
        files.iter().all(|(path, state)| {
            *state == PathState::Folder
                || result
                    .is_some_and(|it| it.entry.made(self.context.graph.paths.bytes(*path), state))
                || cache::is_bytecode(&self.context.inputs, item, *path)
                || self.may_be_half_written(item, *path)
        })
    }
}
