//! What a task needs, now that its key is known: nothing, a restore, or an execution. This only
//! reads, so a dry run asks exactly what a run does.

use hashbrown::HashSet;

use super::context::{Context, Upstream, file_failure};
use super::reason::holds_only_at;
use crate::cache::{self, InPlace, Lookup, Stored};
use crate::digest::Digest;
use crate::fingerprint::{Memo, Moment};
use crate::graph::Task;
use crate::remote::SharedCache;
use crate::resume::{Decision, Facts, Why, decide, is_invalidated};
use crate::runs::{Failure, Mode, RunId};

pub enum Need {
    /// The outputs are in place. `stored` is there if the result had to be read.
    Nothing {
        memo: Memo,
        stored: Option<Box<Stored>>,
    },
    Restore {
        stored: Box<Stored>,
        current: InPlace,
    },
    /// `unknown`: the cache might have answered, and knows nothing of this key.
    Execute {
        why: Why,
        unknown: bool,
    },
}

/// Whether a file that git tracks differs from when a result was made.
#[derive(Clone, Copy, PartialEq)]
pub enum Edits {
    None,
    Some,
    Unknown,
}

pub struct Assessment {
    pub key: Digest,
    pub need: Need,
    /// The answer is the task's checkpoint.
    pub reused: bool,
    /// It has a checkpoint that no longer holds. That lays a marker on what is downstream, and a
    /// new checkpoint must take its place even if the cache answers.
    pub outdated: bool,
}

impl Context<'_> {
    pub(super) fn decide(&self, task: &Task, key: Digest, upstream: Upstream) -> Decision {
        let success = self.once_record(task, key).intact();
        decide(&Facts {
            key,
            clean: self.request.mode == Mode::Clean || self.awaits_clean_start(task),
            cacheable: task.cacheable,
            invalidated: self.is_invalidated(task, success.as_ref().map(|it| it.run_id)),
            upstream_marked: upstream.marked,
            checkpoint: self.checkpoints.get(&task.name),
            success: success.as_deref(),
        })
    }

    /// A task with `keep_outputs` that a clean run has left unfinished. Its cached result may hold
    /// the very files that the clean run was to be rid of.
    fn awaits_clean_start(&self, task: &Task) -> bool {
        task.options.keep_outputs
            && self.started_since_clean.is_some()
            && self.checkpoints.get(&task.name).is_none()
    }

    /// Whether the task's first attempt in this run is not to continue from its outputs.
    pub(super) fn starts_from_nothing(&self, task: &Task) -> bool {
        let is_unstarted = |started: &HashSet<_>| !started.contains(&task.name);
        self.request.mode == Mode::Clean
            || (self.awaits_clean_start(task)
                && self.started_since_clean.as_ref().is_some_and(is_unstarted))
    }

    /// `succeeded_in` is the run of its success, if it has `once`.
    pub(super) fn is_invalidated(&self, task: &Task, succeeded_in: Option<RunId>) -> bool {
        let finished_in = || {
            let kept = self.checkpoints.get(&task.name);
            let of_lineage = kept.and_then(|kept| kept.checkpoint.as_ref()).map(|own| own.run_id);
            let of_any_run =
                || task.item.as_ref().and_then(|_| self.history.last_checkpoint(&task.name));
            of_lineage.or_else(|| of_any_run().map(|last| last.run_id)).max(succeeded_in)
        };
        let marked = |name: &str| is_invalidated(self.markers.invalidation(name), finished_in);
        marked(&task.name) || (task.item.is_some() && marked(self.family(task)))
    }

    /// The memo of a task that is up to date, and lacks only the result that a run key needs of it.
    pub(super) fn outlived_its_result(
        &self,
        task: &Task,
        key: Digest,
        upstream: Upstream,
    ) -> Option<Memo> {
        let memo = self.checkpoints_all().then(|| self.memos.get(&task.name))??;
        let may_stand = matches!(
            self.decide(task, key, upstream),
            Decision::Execute { cache_may_answer: true, .. }
        );
        let current = cache::in_place(&self.inputs, task, upstream.since).ok()?;
        let is_in_place = !memo.needs_entry && current.digest(&self.inputs, None) == memo.outputs;
        (may_stand && memo.entry == key && is_in_place).then_some(memo)
    }

    /// The shared cache, if a result from it could spare the task an execution.
    pub(super) fn shared_cache_for(
        &self,
        task: &Task,
        key: Digest,
        upstream: Upstream,
    ) -> Option<&SharedCache> {
        let may_answer = || match self.decide(task, key, upstream) {
            Decision::Execute { cache_may_answer, .. } => cache_may_answer,
            Decision::ReuseCache { entry } => self.is_shared_id(entry, key),
        };
        self.remote
            .cache
            .as_ref()
            .filter(|_| may_answer() && self.submissions.get(&task.name).is_none())
    }

    /// `line` is the digest of an item's line in its collect file.
    pub(super) fn assess(
        &self,
        task: &Task,
        key: Digest,
        upstream: Upstream,
        line: Option<Digest>,
    ) -> Result<Assessment, Failure> {
        self.assess_with(task, (key, self.memos.get(&task.name)), upstream, line)
    }

    /// The same, for one who has the task's memo at hand.
    pub(super) fn assess_with(
        &self,
        task: &Task,
        (key, memo): (Digest, Option<Memo>),
        upstream: Upstream,
        line: Option<Digest>,
    ) -> Result<Assessment, Failure> {
        let (entry, why) = match self.decide(task, key, upstream) {
            Decision::ReuseCache { entry } => (Some(entry), None),
            Decision::Execute { why, cache_may_answer } => {
                (cache_may_answer.then_some(key), Some(why))
            }
        };
        let (reused, outdated) =
            (why.is_none(), matches!(why, Some(Why::Changed | Why::InputChangedWhileRunning)));
        if reused && task.options.once {
            self.note_missing_edits(task, key);
        }
        let assessed = |need| Ok(Assessment { key, need, reused, outdated });
        let execute = |why: Option<Why>, unknown| {
            assessed(Need::Execute {
                why: why.unwrap_or(Why::Lost("its result has left the cache".into())),
                unknown,
            })
        };
        if self.submissions.get(&task.name).is_some() {
            // Its job may be writing the outputs, so nothing is said of them before that is dealt with.
            return execute(Some(Why::Lost("an earlier run left a job of it".into())), false);
        }
        let Some(entry) = entry else { return execute(why, false) };
        let in_place = || cache::in_place(&self.inputs, task, upstream.since).map_err(file_failure);
        let memo = memo.filter(|memo| memo.key == key && memo.entry == entry && !task.options.once);
        if let Some(memo) = memo.filter(|memo| {
            !memo.needs_entry && !outdated && (memo.adopted || !self.checkpoints_all())
        }) && in_place()?.digest(&self.inputs, line) == memo.outputs
        {
            return assessed(Need::Nothing { memo, stored: None });
        }
        let lookup = self.look_up(task, key, entry);
        if !matches!(lookup, Lookup::Hit(_))
            && let Some(memo) = self.once_record(task, key).intact().and_then(|it| it.memo(key))
            && in_place()?.digest(&self.inputs, line) == memo.outputs
        {
            return assessed(Need::Nothing { memo, stored: None });
        }
        match lookup {
            Lookup::Miss => execute(why, true),
            Lookup::Damaged(cause) => {
                execute(Some(Why::Lost(format!("its cached result is damaged: {cause}"))), false)
            }
            Lookup::Hit(stored) => {
                if let Some(other) = stored.entry.foreign_workspace(&self.inputs) {
                    return execute(Some(Why::Lost(holds_only_at(&other))), false);
                }
                if !self.request.asks_to_resume()
                    && self.edits_since(&stored, upstream.since) == Edits::Some
                {
                    return execute(Some(Why::TrackedFileChanged), false);
                }
                let current = in_place()?;
                if current.matches(&self.inputs, task, &stored.entry, line) {
                    return assessed(Need::Nothing {
                        memo: stored.entry.memo(),
                        stored: Some(stored),
                    });
                }
                if !reused && stored.entry.is_of_unknown_workspace(task) {
                    return execute(
                        Some(Why::Lost(holds_only_at("the path where it was made"))),
                        false,
                    );
                }
                assessed(Need::Restore { stored, current })
            }
        }
    }

    /// For the result of a task that declares no files.
    pub(super) fn edits_since(&self, stored: &Stored, since: Moment) -> Edits {
        let Some(then) = stored.entry.tracked else { return Edits::Unknown };
        match self.inputs.tracked_files(since) {
            Some(now) if now == then => Edits::None,
            Some(_) => Edits::Some,
            None => Edits::Unknown,
        }
    }

    /// Where the key itself is asked for, a result that holds only in this workspace comes first.
    fn look_up(&self, task: &Task, key: Digest, entry: Digest) -> Lookup {
        if entry == key
            && cache::may_be_bound(task)
            && let hit @ Lookup::Hit(_) = self.cache.lookup(cache::id_at(key, &self.inputs.root))
        {
            return hit;
        }
        self.cache.lookup(entry)
    }

    /// Whether a result with this id answers for the key in any run here, and not in one lineage only.
    pub(super) fn is_shared_id(&self, id: Digest, key: Digest) -> bool {
        id == key || id == cache::id_at(key, &self.inputs.root)
    }
}
