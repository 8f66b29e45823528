//! Finds the result that answers a task among those that a cache has for its key.

use super::context::Context;
use super::observe::{Judge, Verdict};
use crate::cache::{self, Lookup, StoredEntry};
use crate::digest::Digest;
use crate::graph::Task;
use crate::remote::RemoteCache;

pub enum Answer {
    Found(Lookup),
    /// There are results, but what their commands read has changed, or was not seen.
    Outdated,
}

pub struct Search<'a, 'c> {
    pub context: &'c Context<'c>,
    pub task: &'c Task,
    pub judge: &'a mut Judge<'c>,
}

impl<'c> Search<'_, 'c> {
    /// A run key's results are imported without their blobs, so their lists of observations may be there alone.
    fn remote_with_imported_lists(&self) -> Option<&'c RemoteCache> {
        self.context.remote_cache.filter(|_| self.context.mirror.imports_results())
    }

    /// The very result that a checkpoint names.
    pub fn by_id(&mut self, id: Digest) -> Answer {
        let lists = self.remote_with_imported_lists();
        match self.context.cache.lookup(id) {
            Lookup::Hit(stored) => {
                match self.judge.of_result(&stored, |list| lists?.read_list(list)) {
                    Verdict::Holds => Answer::Found(Lookup::Hit(stored)),
                    Verdict::Unreadable(cause) => Answer::Found(Lookup::Damaged(cause.into())),
                    Verdict::Refuted | Verdict::Unfit(_) => Answer::Outdated,
                }
            }
            other => Answer::Found(other),
        }
    }

    /// The task's `last` result comes first. Of those without observations, one that holds only in this
    /// workspace does.
    pub fn local(&mut self, key: Digest, last: Option<Digest>) -> Answer {
        let Self { context, task, .. } = *self;
        let cache = context.cache;
        let listed = cache.alternatives.of(key).into_iter().filter(|&id| Some(id) != last);
        let observed = last.into_iter().chain(listed).filter_map(|id| cache.lookup(id).hit());
        let is_usable = |entry: &cache::Entry| {
            entry.key == key
                && entry.is_filed_under_key()
                && entry.foreign_workspace(&context.inputs).is_none()
        };
        let unobserved = || {
            if cache::may_embed_workspace_path(task)
                && let hit @ Lookup::Hit(_) =
                    cache.lookup(cache::id_at_workspace(key, &context.inputs.root))
            {
                return hit;
            }
            cache.lookup(key)
        };
        self.choose(observed.filter(|stored| is_usable(&stored.entry)), unobserved, None)
    }

    /// Asks only for the kinds of result that could answer, as each costs a request.
    pub fn remote(&mut self, remote: &RemoteCache, key: Digest) -> Answer {
        let Self { context, task, .. } = *self;
        let observed = self
            .judge
            .makes_observations()
            .then(|| remote.look_up_observed(&context.inputs, task, key));
        let accepts_unobserved = self.judge.accepts_unobserved();
        let unobserved = || {
            let stored = accepts_unobserved.then(|| remote.look_up(&context.inputs, task, key));
            stored.flatten().map_or(Lookup::Miss, Lookup::Hit)
        };
        self.choose(observed.into_iter().flatten(), unobserved, Some(remote))
    }

    /// A result that goes by the declaration alone answers only if it is newer than every one that has
    /// shown a change beyond the declaration.
    fn choose(
        &mut self,
        observed: impl Iterator<Item = Box<StoredEntry>>,
        unobserved: impl FnOnce() -> Lookup,
        remote: Option<&RemoteCache>,
    ) -> Answer {
        let mut by_declaration = Vec::new();
        let lists = remote.or(self.remote_with_imported_lists());
        let mut is_outdated = false;
        for stored in observed {
            let has_seen_reads = self.judge.has_seen_reads(&stored.entry);
            match self.judge.of_result(&stored, |list| lists?.read_list(list)) {
                Verdict::Holds if has_seen_reads => return Answer::Found(Lookup::Hit(stored)),
                Verdict::Holds => by_declaration.push(stored),
                Verdict::Refuted | Verdict::Unfit(_) => {
                    is_outdated = true;
                    self.judge.last_refuted =
                        self.judge.last_refuted.max(has_seen_reads.then_some(stored.entry.made_by));
                }
                Verdict::Unreadable(cause) => {
                    if let Some(remote) = remote {
                        remote.warn_rejected(self.task, cause);
                    }
                }
            }
        }

        let otherwise = match unobserved() {
            Lookup::Hit(stored) => {
                if self.judge.of_result(&stored, |_| None) == Verdict::Holds {
                    by_declaration.push(stored);
                }
                Answer::Outdated
            }
            _ if is_outdated => Answer::Outdated,
            other => Answer::Found(other),
        };
        let newest = by_declaration.into_iter().max_by_key(|stored| stored.entry.made_by);
        newest
            .filter(|it| Some(it.entry.made_by) > self.judge.last_refuted)
            .map_or(otherwise, |it| Answer::Found(Lookup::Hit(it)))
    }
}
