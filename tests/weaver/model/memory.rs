//! What weaver has promised so far, and so what it may not execute again. Where a change leaves that
//! open, the promise is forgotten.

use std::collections::{HashMap, HashSet};

use super::clean::{Cause, Clean};
use super::tasks::{Repeats, TaskOption};
use super::world::{Action, MAX_ROWS, Storage, World};

#[derive(Default)]
pub struct Memory {
    /// Reported as finished, by a task that is cached or has `once`.
    finished: HashMap<Cause, Action>,
    /// Those of them that a run executed and then lived to upload.
    uploaded: HashSet<Cause>,
    /// Not cached, and reported as finished in an unfinished lineage, with no change since.
    checkpointed: HashSet<Action>,
    /// Not idempotent, and started in a lineage that has not completed.
    started: HashSet<Action>,
    /// With `once`, and started.
    started_once: HashMap<Cause, Action>,
    /// Named in `invalidate` or `retry`, and not finished since.
    invalidated: HashSet<Action>,
    /// The cache has been emptied, so a task that is up to date may have nothing there.
    has_evicted: bool,
    /// A resume of a `--mode clean` run executes the tasks with `keep_outputs` that it has not finished, though
    /// a run with other targets has.
    pub may_resume_clean_run: bool,
    /// The sums with which a command has started, and was not made to fail.
    tried: HashSet<(Action, u64)>,
}

impl Memory {
    /// Why this execution breaks a promise. `was_asked`: the user has allowed a task in doubt to run.
    pub fn objection(
        &self,
        world: &World,
        action: Action,
        cause: Cause,
        was_asked: bool,
    ) -> Option<&'static str> {
        let task = &world.tasks[action.task];
        let awaits_clean_start = self.may_resume_clean_run
            && task.has(TaskOption::KeepOutputs)
            && task.repeats == Repeats::Cached;
        if self.invalidated.contains(&action) || awaits_clean_start {
            None
        } else if self.finished.contains_key(&cause) {
            Some("it had been reported as finished with all that it depends on")
        } else if self.checkpointed.contains(&action) {
            Some("it had been reported as finished in this lineage")
        } else if !was_asked && self.started_once.contains_key(&cause) {
            Some("it has `once`, and had started with all that it depends on")
        } else if !was_asked && self.started.contains(&action) {
            Some("it is not idempotent, and had started in an unfinished lineage")
        } else {
            None
        }
    }

    pub fn has_tried(&self, action: Action, sum: u64) -> bool {
        self.tried.contains(&(action, sum))
    }

    pub fn note_start(&mut self, world: &World, clean: &Clean, action: Action, fails: bool) {
        match world.tasks[action.task].repeats {
            Repeats::Once => _ = self.started_once.insert(clean[&action].cause, action),
            Repeats::NonIdempotent if fails => _ = self.started.remove(&action),
            Repeats::NonIdempotent => _ = self.started.insert(action),
            Repeats::Cached | Repeats::Uncached => {}
        }
        if !fails {
            self.tried.insert((action, clean[&action].sum));
        }
    }

    pub fn note_finish(&mut self, world: &World, action: Action, cause: Cause, has_executed: bool) {
        self.invalidated.remove(&action);
        match world.tasks[action.task].repeats {
            Repeats::Cached if self.has_evicted && !has_executed => {}
            Repeats::Cached | Repeats::Once => _ = self.finished.insert(cause, action),
            Repeats::Uncached | Repeats::NonIdempotent => _ = self.checkpointed.insert(action),
        }
    }

    /// The user has allowed one more start, which may come in a later run if this one is stopped first.
    pub fn note_consent(&mut self, action: Action, cause: Cause) {
        self.started.remove(&action);
        self.started_once.remove(&cause);
    }

    pub fn note_upload(&mut self, cause: Cause) {
        self.uploaded.insert(cause);
    }

    /// The next run need not be a resume, or its checkpoints need not hold.
    pub fn forget_checkpoints(&mut self) {
        self.checkpointed.clear();
    }

    /// A run has completed, or the user has asked for a new lineage.
    pub fn end_lineage(&mut self) {
        self.checkpointed.clear();
        self.started.clear();
    }

    pub fn invalidate(&mut self, task: usize) {
        let items = (0..MAX_ROWS).map(Some).chain([None]);
        self.invalidated.extend(items.map(|item| Action { task, item }));
        self.checkpointed.clear();
    }

    /// The cache no longer has, or is not to use, any result but those of `once`.
    pub fn forget_cache(&mut self, world: &World) {
        self.has_evicted = true;
        self.finished.retain(|_, action| world.tasks[action.task].repeats == Repeats::Once);
    }

    /// Outputs that the cache has no copy of are gone with the files.
    pub fn forget_unstored(&mut self, world: &World, is_gone: impl Fn(Cause, Action) -> bool) {
        self.finished.retain(|cause, action| {
            !(world.tasks[action.task].has(TaskOption::Unstored) && is_gone(*cause, *action))
        });
    }

    pub fn move_to_new_machine(&mut self, world: &World) {
        self.forget_unstored(world, |_, _| true);
        if world.storage == Storage::RunKey {
            return;
        }
        self.end_lineage();
        self.started_once.clear();
        self.finished.retain(|cause, action| {
            let is_shared = world.storage == Storage::CacheDir
                || (world.storage == Storage::Remote && self.uploaded.contains(cause));
            is_shared && world.tasks[action.task].repeats == Repeats::Cached
        });
    }
}
