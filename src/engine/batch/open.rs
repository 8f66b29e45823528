//! A batch whose items are known, with its collect file.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use hashbrown::{HashMap, HashSet};
use parking_lot::Mutex;

use super::lists::{exclude_lists_from_keys, items_of, link_to_items};
use crate::cache;
use crate::digest::{Digest, Hasher};
use crate::engine::context::Context;
use crate::engine::facts::Checker;
use crate::engine::journal::Journal;
use crate::engine::upstream::Upstream;
use crate::graph::Task;
use crate::load::{Expansion, Links};
use crate::runs::{
    CollectFile, CollectManifest, ErrorCode, Failure, ItemId, RunId, Status, file_failure,
};

pub struct OpenBatch<'c> {
    pub context: &'c Context<'c>,
    pub task: &'c Task,
    /// That of its items, but for what the items that they wait for add to it.
    pub upstream: Upstream,
    pub expansion: &'c Expansion,
    /// `None` if no item waits for another.
    pub links: Option<Arc<Links>>,
    /// Only some of its items are needed.
    pub is_partial: bool,
    /// The positions of the items that are targets of the run.
    pub targets: Vec<u32>,
    pub file: Option<Arc<Mutex<CollectFile>>>,
    /// A line of the collect file may stand for an item that nothing else knows of.
    pub may_adopt_lines: bool,
    /// If it is not cached and may adopt lines: the lineages that have completed with only some of its items.
    completed_lineages: HashSet<RunId>,
    /// The collect file has a line that this workspace did not make.
    pub has_foreign_line: AtomicBool,
    /// The collect file was as weaver had left it, so every line in it can be made again.
    pub was_recorded: bool,
    /// Expanding it has changed something in the workspace.
    pub has_written: bool,
    /// The items that have no key now, as an input is missing or yet to be made, and no result but
    /// perhaps their line.
    pub keyless_items: HashSet<&'c str>,
    /// By position: whether the item could not be checked when the batch was expanded. Empty if all were.
    pub is_unchecked: Vec<bool>,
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
        let bad_items = |cause| Failure::new(ErrorCode::BadItems, cause);
        if expansion.edges.is_some() && context.request.shard.is_some() {
            return Err(bad_items(
                "its items wait for each other, so it cannot be split into shards".into(),
            ));
        }
        let mut targets = Vec::new();
        for target in context.demand.targets_in(task.id) {
            targets.extend(expansion.find(context.graph, target).map_err(bad_items)?);
        }
        if context.demand.edges.has_edges_from_items(task.id) {
            context.finished.begin_items(task.id, expansion.items.len());
        }
        let links = link_to_items(context, task)?;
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
        let mut completed_lineages = HashSet::new();
        if may_adopt_lines && !task.cacheable {
            let runs = context.history.readable();
            let completed =
                runs.filter(|run| run.status == Status::Completed && run.shard.is_none());
            completed_lineages.extend(completed.map(|run| run.lineage));
        }
        let recorded = context.memos.get(&task.name).map(|memo| memo.outputs);
        Ok(Self {
            context,
            task,
            upstream,
            expansion,
            links,
            is_partial: context.demand.is_partial(task.id),
            targets,
            was_recorded: file
                .as_ref()
                .is_some_and(|it| recorded.is_some() && it.digest() == recorded),
            file: file.map(|file| Arc::new(Mutex::new(file))),
            may_adopt_lines,
            completed_lineages,
            has_foreign_line: AtomicBool::new(false),
            has_written: false,
            keyless_items: HashSet::new(),
            is_unchecked: Vec::new(),
        })
    }

    /// Those of this run's shard.
    pub fn items(&self) -> impl Iterator<Item = &'c Task> + use<'c> {
        let context = self.context;
        self.expansion.items.iter().filter(move |item| is_in_shard(context, item))
    }

    /// Whether the item at this position could not be checked when the batch was expanded.
    pub fn is_unchecked(&self, position: usize) -> bool {
        self.is_unchecked.get(position) == Some(&true)
    }

    pub fn checker<'a>(&'a self, item: &'a Task, upstream: Upstream) -> Checker<'a> {
        let mut checker = Checker::new(self.context, item, upstream);
        checker.collect_file = self.file.as_deref();
        checker.may_adopt_line = self.may_adopt_lines && !self.has_completed_with(item);
        checker
    }

    /// Such an item has had its turn in this workspace, though its batch has not.
    fn has_completed_with(&self, item: &Task) -> bool {
        let history = self.context.history;
        let run = || history.run(history.last_checkpoint(&item.name)?.run_id).ok()?;
        !self.completed_lineages.is_empty()
            && run().is_some_and(|run| self.completed_lineages.contains(&run.lineage))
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
    /// list: those of items without a key, of other shards, whose inputs may be on another machine, and
    /// of the items for whose positions `keeps_line` says so.
    pub fn kept_lines(
        &self,
        keeps_line: impl Fn(usize) -> bool,
    ) -> io::Result<Vec<(usize, ItemId)>> {
        let Some(file) = &self.file else { return Ok(Vec::new()) };
        let Self { context, expansion, .. } = *self;
        let mut positions: HashMap<&str, usize> = HashMap::new();
        // Equal items have equal values in their lines, so of those only the last id of each is kept.
        let has_repeats = expansion.items.iter().flat_map(|it| &it.item).any(|it| it.ordinal > 0);
        let mut last_ids: HashMap<&str, Option<Vec<ItemId>>> = HashMap::new();
        for (position, task) in expansion.items.iter().enumerate() {
            let Some(item) = &task.item else { continue };
            let is_foreign =
                !is_in_shard(context, task) || self.keyless_items.contains(&*task.name);
            if !is_foreign && !keeps_line(position) {
                continue;
            }
            positions.insert(&item.line, position);
            if has_repeats {
                let last = context.memos.get(&task.name).filter(|_| !is_foreign);
                match (last_ids.entry(&item.line).or_insert(Some(Vec::new())), last) {
                    (Some(ids), Some(memo)) => ids.push(ItemId::of(memo.key)),
                    (ids, _) => *ids = None,
                }
            }
        }
        if positions.is_empty() {
            return Ok(Vec::new());
        }
        let mut lines = file.lock().ids_by_item(|it| positions.get(it).copied())?;
        lines.retain(|&(position, id)| {
            let item = expansion.items[position].item.as_ref();
            let known = item.and_then(|item| last_ids.get(&*item.line)?.as_ref());
            known.is_none_or(|ids| ids.contains(&id))
        });
        Ok(lines)
    }

    /// The lines of the items that succeeded and those that are kept, in the order of the list.
    /// `keys` has one for each of [`Self::items`] that succeeded, and `None` for each other.
    pub fn final_lines(
        &self,
        keys: impl Iterator<Item = Option<Digest>>,
        keeps_line: impl Fn(usize) -> bool,
    ) -> io::Result<Vec<ItemId>> {
        let items = self.expansion.items.iter().enumerate();
        let own_items = items.filter(|(_, item)| is_in_shard(self.context, item));
        let mut lines: Vec<(usize, ItemId)> = own_items
            .zip(keys)
            .filter_map(|((position, _), key)| Some((position, ItemId::of(key?))))
            .collect();
        let mut kept = self.kept_lines(keeps_line)?;
        if !kept.is_empty() {
            let (positions, ids): (HashSet<usize>, HashSet<ItemId>) = lines.iter().copied().unzip();
            kept.retain(|(position, id)| !positions.contains(position) && !ids.contains(id));
            lines.extend(kept);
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
        if (file.rewrite_drops_lines(ids) && !self.was_recorded) || file.has_grown() {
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
