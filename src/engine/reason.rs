//! Why a task executes, in words. Where its key has changed, the reason names the part.

use super::Context;
use crate::cache::Stored;
use crate::fingerprint::{Difference, Fingerprint, Memo, differences};
use crate::graph::Task;
use crate::resume::Why;

pub(super) fn holds_only_at(place: &str) -> String {
    format!("its result is not relocatable: it holds only at {place}")
}

impl Context<'_> {
    /// The task's latest successful result that the cache still has.
    pub fn last_success(&self, task: &Task) -> Option<Box<Stored>> {
        let read = |id| self.cache.lookup(id).hit();
        let of_lineage =
            self.checkpoints.get(&task.name).and_then(|kept| kept.checkpoint.as_ref()?.entry());
        let remembered = || self.memos.get(&task.name).and_then(|memo| read(memo.entry));
        of_lineage
            .and_then(read)
            .or_else(remembered)
            .or_else(|| read(self.history.last_checkpoint(&task.name)?.entry()?))
    }

    pub fn differences(&self, last: &Stored, now: &Fingerprint) -> Vec<Difference> {
        differences(&last.entry.parts, now, |digest| self.cache.read_blob(last, digest))
    }

    /// The reason, where it needs no comparison of keys.
    pub(super) fn fixed_reason<'w>(&self, task: &Task, why: &'w Why) -> Option<&'w str> {
        Some(match why {
            Why::Clean => "--mode clean",
            Why::Invalidated => "invalidated by hand",
            Why::InputChangedWhileRunning => "an input changed while it last ran",
            Why::TrackedFileChanged => {
                "it declares no inputs, and a file that git tracks has changed"
            }
            Why::Lost(cause) => cause,
            Why::Changed => return None,
            Why::UpstreamMarked | Why::NoCheckpoint if task.cacheable => return None,
            Why::UpstreamMarked => "something upstream changed or executed",
            Why::NoCheckpoint if task.options.once => {
                "it has `once`, and has not succeeded for this key"
            }
            Why::NoCheckpoint if task.options.cache.is_some() => "cache = false",
            Why::NoCheckpoint if !task.options.idempotent => {
                "idempotent = false, so it is not cached"
            }
            Why::NoCheckpoint => "it declares no inputs or outputs, so it is not cached",
        })
    }

    pub(super) fn reason(&self, task: &Task, why: &Why, now: &Fingerprint) -> String {
        if let Some(fixed) = self.fixed_reason(task, why) {
            return fixed.to_owned();
        }
        let memo = self.memos.get(&task.name);
        let last = self.last_success(task);
        if let Some(other) = last.as_ref().and_then(|it| it.entry.foreign_workspace(&self.inputs)) {
            return holds_only_at(&other);
        }
        let is_uncached =
            |memo: Memo| memo.key == now.key && !self.is_shared_id(memo.entry, now.key);
        if task.cacheable && memo.is_some_and(is_uncached) {
            return "its last result was not cached".into();
        }
        let Some(last) = last else {
            return match memo {
                Some(memo) if memo.key == now.key => {
                    "its outputs changed, and its result has left the cache"
                }
                Some(_) => "the cache has no result for its inputs",
                None => "no earlier result",
            }
            .into();
        };
        match &self.differences(&last, now)[..] {
            [] if last.entry.key == now.key => "its last result was not cached".into(),
            [] => "the way its inputs are declared changed".into(),
            [only] => only.to_string(),
            [first, second] => format!("{first}, {second}"),
            [first, rest @ ..] => format!("{first}, and {} more changes", rest.len()),
        }
    }
}
