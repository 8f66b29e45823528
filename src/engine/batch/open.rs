//! A batch whose items are known, with its collect file.

use std::io;
use std::sync::Arc;

use hashbrown::{HashMap, HashSet};
use parking_lot::Mutex;

use super::lists::{exclude_lists_from_keys, items_of};
use crate::cache;
use crate::digest::{Digest, Hasher};
use crate::engine::context::Context;
use crate::engine::facts::Checker;
use crate::engine::journal::Journal;
use crate::engine::upstream::Upstream;
use crate::graph::Task;
use crate::load::Expansion;
use crate::runs::{CollectFile, CollectManifest, Failure, ItemId, file_failure};

pub struct OpenBatch<'c> {
    pub context: &'c Context<'c>,
    pub task: &'c Task,
    /// That of its items.
    pub upstream: Upstream,
    pub expansion: &'c Expansion,
    pub file: Option<Arc<Mutex<CollectFile>>>,
    /// A line of the collect file may stand for an item that nothing else knows of.
    pub may_adopt_lines: bool,
    /// The collect file has a line that this workspace did not make.
    pub has_foreign_line: bool,
    /// Expanding it has changed something in the workspace.
    pub has_written: bool,
    /// The items that have no key now, as an input is missing, and no result but perhaps their line.
    pub keyless_items: HashSet<&'c str>,
}

/// What a batch passes to its dependents: its items' output hashes, in order.
pub fn batch_output_hash(items: &[Digest]) -> Digest {
    Hasher::of("batch").list(items.iter().map(|hash| hash.0)).finish()
}

impl<'c> OpenBatch<'c> {
    /// Changes nothing on disk.
    pub fn read(
        context: &'c Context<'c>,
        task: &'c Task,
        upstream: Upstream,
    ) -> Result<Self, Failure> {
        let expansion = items_of(context, task, upstream.since)?;
        exclude_lists_from_keys(context, task, upstream.since).map_err(file_failure)?;
        let file = match task.collect() {
            Some(collect) => Some(
                CollectFile::read(context.graph.paths.path(collect.file)).map_err(file_failure)?,
            ),
            None => None,
        };
        // A batch that is not cached executes anew in every fresh run, so its file speaks only for a
        // workspace in which it has never completed.
        let has_never_completed = || {
            !context.request.no_resume
                && context.memos.get(&task.name).is_none_or(|memo| !memo.has_key())
                && context.history.last_checkpoint(&task.name).is_none()
        };
        let may_adopt_lines = file.as_ref().is_some_and(|file| !file.is_empty())
            && !task.batch.as_ref().is_some_and(|batch| batch.has_outputs())
            && (task.cacheable || has_never_completed());
        Ok(Self {
            context,
            task,
            upstream,
            expansion,
            file: file.map(|file| Arc::new(Mutex::new(file))),
            may_adopt_lines,
            has_foreign_line: false,
            has_written: false,
            keyless_items: HashSet::new(),
        })
    }

    /// Those of this run's shard.
    pub fn items(&self) -> impl Iterator<Item = &'c Task> + use<'c> {
        let context = self.context;
        self.expansion.items.iter().filter(move |item| is_in_shard(context, item))
    }

    pub fn checker<'a>(&'a self, item: &'a Task) -> Checker<'a> {
        let mut checker = Checker::new(self.context, item, self.upstream);
        checker.collect_file = self.file.as_deref();
        checker.may_adopt_line = self.may_adopt_lines;
        checker
    }

    /// Whether the collect file and its manifest, if there are any, are as these lines would leave them.
    pub fn is_written(&self, ids: &[ItemId]) -> bool {
        let graph = self.context.graph;
        let (Some(file), Some(collect)) = (&self.file, self.task.collect()) else { return true };
        file.lock().holds_exactly(ids)
            && CollectManifest::new(graph, self.task, ids, 0)
                .matches_file(graph.paths.path(collect.manifest))
    }

    /// The lines that stay though their ids cannot be checked, each with its item's position in the
    /// list: those of items without a key, and of other shards, whose inputs may be on another machine.
    pub fn spared_lines(&self) -> io::Result<Vec<(usize, ItemId)>> {
        let mut positions: HashMap<&str, usize> = HashMap::new();
        for (position, task) in self.expansion.items.iter().enumerate() {
            if let Some(item) = &task.item
                && (!is_in_shard(self.context, task) || self.keyless_items.contains(&*task.name))
            {
                positions.insert(&item.line, position);
            }
        }
        match &self.file {
            Some(file) if !positions.is_empty() => {
                file.lock().ids_by_item(|it| positions.get(it).copied())
            }
            _ => Ok(Vec::new()),
        }
    }

    /// The lines of the items that succeeded and those that are spared, in the order of the list.
    /// `keys` has one for each of [`Self::items`] that succeeded, and `None` for each other.
    pub fn final_lines(
        &self,
        keys: impl Iterator<Item = Option<Digest>>,
    ) -> io::Result<Vec<ItemId>> {
        let items = self.expansion.items.iter().enumerate();
        let own_items = items.filter(|(_, item)| is_in_shard(self.context, item));
        let mut lines: Vec<(usize, ItemId)> = own_items
            .zip(keys)
            .filter_map(|((position, _), key)| Some((position, ItemId::of(key?))))
            .collect();
        let mut spared = self.spared_lines()?;
        if !spared.is_empty() {
            let (positions, ids): (HashSet<usize>, HashSet<ItemId>) = lines.iter().copied().unzip();
            spared.retain(|(position, id)| !positions.contains(position) && !ids.contains(id));
            lines.extend(spared);
            lines.sort_by_key(|(position, _)| *position);
        }
        Ok(lines.into_iter().map(|(_, id)| id).collect())
    }

    /// Leaves exactly these lines in the collect file, in this order, and returns whether that changed
    /// it. If it drops anything that weaver cannot vouch for, the file as it was is displaced.
    pub fn write_lines(&self, journal: &Journal, ids: &[ItemId]) -> Result<bool, Failure> {
        let Self { context, task, .. } = *self;
        let (Some(file), Some(collect)) = (&self.file, task.collect()) else { return Ok(false) };
        let mut file = file.lock();
        if file.holds_exactly(ids) {
            file.sync()?;
            return Ok(false);
        }
        let paths = &context.graph.paths;
        if let Some(folder) = paths.parent(collect.file) {
            cache::create_folder(context.graph, folder)?;
        }
        let is_recorded =
            context.memos.get(&task.name).is_some_and(|memo| Some(memo.outputs) == file.digest());
        if (file.rewrite_drops_lines(ids) && !is_recorded) || file.has_grown() {
            cache::displace_copy(paths.path(collect.file), &context.run_dir().displaced())?;
            journal.events.displaced(task, &[collect.file])?;
        }
        file.rewrite(ids, &context.workspace().tmp())?;
        Ok(true)
    }

    /// Returns whether the manifest had to be written.
    pub fn write_manifest(&self, ids: &[ItemId], failed: usize) -> io::Result<bool> {
        let context = self.context;
        let Some(collect) = self.task.collect() else { return Ok(false) };
        let manifest = CollectManifest::new(context.graph, self.task, ids, failed);
        let path = context.graph.paths.path(collect.manifest);
        manifest.write(path, &context.run_dir().displaced(), &context.workspace().tmp())
    }
}

fn is_in_shard(context: &Context, task: &Task) -> bool {
    let shard = context.request.shard;
    shard.zip(task.item.as_ref()).is_none_or(|(shard, item)| shard.holds(item.identity()))
}
