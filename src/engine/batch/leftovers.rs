//! Tells what a batch's earlier items left from what a person has put at the same paths. Nothing is
//! read before there is a file to ask about.

use std::cell::OnceCell;
use std::sync::Arc;

use hashbrown::HashMap;
use jiff::Timestamp;

use crate::cache::Stored;
use crate::engine::context::Context;
use crate::fingerprint::{Found, Moment};
use crate::graph::{Output, PathId, Task};
use crate::runs::{Event, Roster, Run, RunId, Status, read_ledger};

pub struct Leftovers<'a, 'c> {
    context: &'a Context<'c>,
    batch: &'a Task,
    /// The items of the batch's last list, and each output's item.
    items: OnceCell<(Vec<Task>, HashMap<PathId, usize>)>,
    /// By item: the last run that started it and did not complete.
    attempts: OnceCell<HashMap<Arc<str>, Attempt>>,
}

#[derive(Clone, Copy)]
struct Attempt {
    run: RunId,
    /// Known of a run that failed. One that crashed has only the time of its last sign of life.
    end: Option<Timestamp>,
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
        if !self.batch.may_write_by_item(paths.bytes(path)) {
            return false;
        }
        let (items, by_output) = self.items.get_or_init(|| self.last_list());
        let Some(&number) = paths.ancestors(path).find_map(|it| by_output.get(&it)) else {
            return false;
        };
        let state = context.inputs.files.look(path, Moment::now()).unwrap_or(Found::Missing);
        let restorable = self.restorable(&items[number]);
        restorable.is_some_and(|result| result.entry.made(paths.bytes(path), &state))
            || self.is_partial(&items[number], path)
    }

    /// The item's last result, if the cache has a copy of its outputs.
    pub fn restorable(&self, item: &Task) -> Option<Box<Stored>> {
        self.context.last_success(item).filter(|last| last.entry.outputs_stored)
    }

    /// Whether an attempt that failed or was cut off may have written this. Outputs that are too
    /// large to copy, or that a command continues from, never count.
    pub fn is_partial(&self, item: &Task, path: PathId) -> bool {
        let context = self.context;
        let Some(&Attempt { run, end }) =
            self.attempts.get_or_init(|| self.attempts()).get(&item.name)
        else {
            return false;
        };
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
            self.context.graph.former_item(self.batch, &name, &outputs)
        };
        let items: Vec<Task> = roster.into_iter().flat_map(|it| it.items).map(item).collect();
        let outputs = items.iter().enumerate().flat_map(|(number, item)| {
            item.outputs.iter().filter_map(Output::path).map(move |path| (path, number))
        });
        let by_output = outputs.collect();
        (items, by_output)
    }

    fn attempts(&self) -> HashMap<Arc<str>, Attempt> {
        let history = self.context.history;
        let mut attempts = HashMap::new();
        for Run { run_id, end_time, status, .. } in
            history.readable().filter(|run| run.status != Status::Completed)
        {
            let attempt =
                Attempt { run: run_id, end: end_time.filter(|_| status == Status::Failed) };
            // A start that the ledger has lost leaves its files where they are, with a warning.
            let _ = read_ledger(&history.workspace.run(run_id).ledger(), |stamped| {
                if let Event::TaskStarted { subject, .. } = stamped.event
                    && subject.task == self.batch.name
                {
                    attempts.entry(subject.name().clone()).or_insert(attempt);
                }
            });
        }
        attempts
    }
}
