//! A batch in a run. Opening it expands its items and finds those that are done; closing it puts
//! the collect file in order. In between, its items are scheduled like any task.

mod collect_file;
mod former;
mod leftovers;
mod line;
mod lists;
mod manifest;

use std::io;
use std::sync::Arc;

use hashbrown::{HashMap, HashSet};
use parking_lot::Mutex;

use self::collect_file::CollectFile;
pub use self::former::departed;
pub use self::leftovers::Leftovers;
use self::line::ItemId;
pub use self::line::{collect_line, forget_id};
pub use self::lists::Listers;
pub use self::manifest::foreign_manifest;
use super::assess::{Assessment, Edits, Need};
use super::context::{Context, Passed, Upstream, file_failure};
use super::finished::{Finished, ToCommit};
use super::recorder::Recorder;
use super::tidy::Cleaned;
use crate::cache;
use crate::digest::{Digest, Hasher};
use crate::durable;
use crate::fingerprint::{Memo, Moment};
use crate::graph::batch::{Collect, Expansion};
use crate::graph::{Task, TaskId};
use crate::resume::Why;
use crate::runs::{Counts, Failure, Outcome};

pub struct OpenBatch<'c> {
    context: &'c Context<'c>,
    pub task: &'c Task,
    /// What its items go by, once it is open.
    pub upstream: Upstream,
    pub expansion: &'c Expansion,
    file: Option<Arc<Mutex<CollectFile>>>,
    /// A line of the collect file may stand for an item that nothing else knows of.
    adopts: bool,
    /// Something in the workspace has been changed for it.
    touched: bool,
    /// The collect file has a line that this workspace did not make, and so must never just be deleted.
    has_adopted: bool,
    /// The names of the items that have no key now, as an input is missing, and no result but
    /// perhaps their line.
    keyless: HashSet<&'c str>,
}

/// Each item, with its result if it needs nothing.
pub type Items<'c> = Vec<(&'c Task, Option<Finished<'c>>)>;

#[derive(Clone, Copy)]
pub struct Succeeded {
    pub key: Digest,
    pub output_hash: Digest,
}

/// The collect files of the open batches, for the commit that appends to them.
#[derive(Default)]
pub struct Collectors(Mutex<HashMap<TaskId, Arc<Mutex<CollectFile>>>>);

impl Collectors {
    pub fn append(&self, group: &[Finished]) -> io::Result<()> {
        for items in group.chunk_by(|a, b| a.task.id == b.task.id) {
            let lines = items.iter().filter_map(|item| {
                Some((item.memo.key, item.to_commit.as_ref()?.line.as_deref()?))
            });
            let file = self.0.lock().get(&items[0].task.id).cloned();
            file.map(|file| file.lock().append(lines)).transpose()?;
        }
        Ok(())
    }
}

/// What a batch passes to its dependents: its items' output hashes, in order.
pub fn output_hash(items: impl ExactSizeIterator<Item = Digest>) -> Digest {
    Hasher::of("batch").list(items.map(|hash| hash.0)).finish()
}

fn collect_of(task: &Task) -> Option<&Collect> {
    task.batch.as_ref()?.collect.as_ref()
}

impl<'c> OpenBatch<'c> {
    /// Changes nothing.
    pub fn read(
        context: &'c Context<'c>,
        task: &'c Task,
        upstream: Upstream,
    ) -> Result<Self, Failure> {
        let expansion = context.expand(task, upstream.since)?;
        context.listers.look(context, task, upstream.since).map_err(file_failure)?;
        let read = |collect: &Collect| {
            CollectFile::read(context.graph.paths.path(collect.file)).map_err(file_failure)
        };
        let file = collect_of(task).map(read).transpose()?;
        // A batch that is not cached executes anew in every fresh run, so its file speaks only for a
        // workspace in which it has never completed.
        let is_new_here = || {
            !context.request.no_resume
                && context.memos.get(&task.name).is_none_or(|memo| memo.output_hash != memo.key)
                && context.history.last_checkpoint(&task.name).is_none()
        };
        let adopts = file.as_ref().is_some_and(|file| !file.is_empty())
            && !task.batch.as_ref().is_some_and(|batch| batch.has_outputs())
            && (task.cacheable || is_new_here());
        Ok(Self {
            context,
            task,
            upstream,
            expansion,
            file: file.map(|file| Arc::new(Mutex::new(file))),
            adopts,
            touched: false,
            has_adopted: false,
            keyless: HashSet::new(),
        })
    }

    /// Files of former items have come or gone, which the globs of the others may match.
    pub fn look_again(&mut self) {
        self.upstream.since = Moment::now();
    }

    pub fn items(&self) -> impl Iterator<Item = &'c Task> + use<'c> {
        let context = self.context;
        self.expansion.items.iter().filter(move |item| context.in_shard(item))
    }

    /// Whether the collect file, if there is one, has this many lines and nothing else.
    pub fn holds_exactly(&self, items: usize) -> bool {
        self.file.as_ref().is_none_or(|file| file.lock().holds_exactly(items))
    }

    pub fn assess(&self, item: &Task) -> Result<Assessment, Failure> {
        let context = self.context;
        let key = context.key(item, self.upstream.since)?;
        let line = self.file.as_ref().and_then(|file| file.lock().digest_of(ItemId::of(key)));
        let mut assessment = context.assess(item, key, self.upstream, line)?;
        if let (Need::Execute { why: Why::NoCheckpoint, unknown }, Some(line)) =
            (&assessment.need, line)
            && self.adopts
            && (*unknown || !item.cacheable)
        {
            assessment.need = Need::Nothing { memo: cache::memo_of_line(key, line), stored: None };
        }
        Ok(assessment)
    }

    /// The collect file is left with the lines of the items that need nothing and no others,
    /// so that no id can be appended a second time.
    pub fn open(
        &mut self,
        recorder: &Recorder,
        collectors: &Collectors,
    ) -> Result<Items<'c>, Failure> {
        let (context, task) = (self.context, self.task);
        let warnings =
            self.expansion.warnings.iter().cloned().chain(foreign_manifest(context, task));
        let warnings = warnings.chain(self.file.as_ref().and_then(|file| file.lock().warning()));
        warnings.into_iter().try_for_each(|warning| recorder.warn(warning))?;
        self.expansion.notes.iter().for_each(|note| recorder.note_once(note.clone()));
        if former::dismiss(context, recorder, task, &self.expansion.items).map_err(file_failure)? {
            self.touched = true;
            self.look_again();
        }
        let (mut items, mut done, mut pending) = (Vec::new(), HashSet::new(), HashSet::new());
        for item in self.items() {
            let assessment = self.assess(item).ok();
            if assessment.is_none() && self.adopts && context.last_success(item).is_none() {
                self.keyless.insert(&item.name);
            }
            let finished = match &assessment {
                Some(Assessment {
                    need: Need::Nothing { memo, stored }, reused, outdated, ..
                }) => {
                    let finished =
                        context.found(item, (*reused, *outdated), *memo, stored.as_deref());
                    Some(if item.cacheable || *reused { finished } else { self.adopt(finished)? })
                }
                _ => None,
            };
            self.has_adopted |= finished.as_ref().is_some_and(|finished| finished.memo.adopted);
            let ids = if finished.is_some() { &mut done } else { &mut pending };
            ids.extend(
                assessment
                    .filter(|_| self.file.is_some())
                    .map(|assessment| ItemId::of(assessment.key)),
            );
            items.push((item, finished));
        }
        if let (Some(file), Some(collect)) = (self.file.clone(), collect_of(task)) {
            if items.iter().any(|(_, finished)| finished.is_none()) {
                let spared: HashSet<ItemId> =
                    self.spared_lines()?.into_iter().map(|(_, id)| id).collect();
                let mut kept = file.lock().ids();
                kept.retain(|id| {
                    done.contains(id) || (spared.contains(id) && !pending.contains(id))
                });
                self.arrange(recorder, &kept)?;
                manifest::update(context, task, collect, &kept, 0)?;
            }
            collectors.0.lock().insert(task.id, file);
        }
        Ok(items)
    }

    /// The lines that stay though their ids cannot be checked, each with its item's place in the list:
    /// those of items without a key, and of other shards, whose inputs may not be on this machine.
    fn spared_lines(&self) -> io::Result<Vec<(usize, ItemId)>> {
        let is_spared =
            |item: &Task| !self.context.in_shard(item) || self.keyless.contains(&*item.name);
        let spared = self.expansion.items.iter().enumerate().filter(|(_, item)| is_spared(item));
        let places: HashMap<&str, usize> =
            spared.filter_map(|(place, task)| Some((&*task.item.as_ref()?.line, place))).collect();
        let file = self.file.as_ref().filter(|_| !places.is_empty());
        file.map_or(Ok(Vec::new()), |file| file.lock().ids_by_item(|it| places.get(it).copied()))
    }

    /// The lines of the items that succeeded and those that are spared, in the order of the list.
    fn final_lines(&self, results: &[Option<Succeeded>]) -> io::Result<Vec<ItemId>> {
        let places = self.expansion.items.iter().enumerate();
        let places = places.filter(|(_, item)| self.context.in_shard(item)).map(|(at, _)| at);
        let own = |(place, result): (usize, &Option<Succeeded>)| {
            Some((place, ItemId::of(result.as_ref()?.key)))
        };
        let mut lines: Vec<(usize, ItemId)> = places.zip(results).filter_map(own).collect();
        let mut spared = self.spared_lines()?;
        if !spared.is_empty() {
            let (places, ids): (HashSet<usize>, HashSet<ItemId>) = lines.iter().copied().unzip();
            spared.retain(|(place, id)| !places.contains(place) && !ids.contains(id));
            lines.extend(spared);
            lines.sort_by_key(|(place, _)| *place);
        }
        Ok(lines.into_iter().map(|(_, id)| id).collect())
    }

    /// An item that is not cached is remembered only by a checkpoint, so its line becomes a result.
    fn adopt(&self, mut finished: Finished<'c>) -> Result<Finished<'c>, Failure> {
        let (context, item, key) = (self.context, finished.task, finished.memo.key);
        let line = self.file.as_ref().map(|file| file.lock().line(ItemId::of(key))).transpose()?;
        let mut harvest = context.harvest(item, key)?;
        harvest.seal(None, line.as_deref())?;
        (finished.memo, finished.outcome) = (harvest.entry.memo(), Outcome::Reused);
        finished.reason = "its line is in the collect file".into();
        finished.to_commit = Some(Box::new(ToCommit {
            harvest: Some((harvest, Vec::new())),
            ..ToCommit::default()
        }));
        Ok(finished)
    }

    /// Leaves exactly these lines in the collect file, in this order. If that drops anything that
    /// weaver cannot vouch for, the file as it was goes to `displaced/`.
    fn arrange(&mut self, recorder: &Recorder, ids: &[ItemId]) -> Result<(), Failure> {
        let (context, task) = (self.context, self.task);
        let (Some(file), Some(collect)) = (&self.file, collect_of(task)) else { return Ok(()) };
        let mut file = file.lock();
        if file.is_arranged(ids) {
            return Ok(file.sync()?);
        }
        let paths = &context.graph.paths;
        cache::make_folders(context.graph, paths.parent(collect.file).into_iter(), true)?;
        let is_recorded =
            context.memos.get(&task.name).is_some_and(|memo| Some(memo.outputs) == file.digest());
        if (file.would_lose_by(ids) && !is_recorded) || file.has_grown() {
            cache::displace_copy(paths.path(collect.file), &context.dir().displaced())?;
            context.report_displaced(recorder, task, &[collect.file])?;
        }
        self.touched = true;
        Ok(file.rewrite(ids, &context.workspace().tmp())?)
    }

    /// `results` has a place for each of [`Self::items`].
    pub fn close(
        &mut self,
        recorder: &Recorder,
        results: &[Option<Succeeded>],
        counts: Counts,
    ) -> Result<Finished<'c>, Failure> {
        let (context, task) = (self.context, self.task);
        let hashes: Vec<Digest> = results.iter().flatten().map(|it| it.output_hash).collect();
        let (succeeded, hash) = (hashes.len(), output_hash(hashes.into_iter()));
        let mut memo = Memo::of_hash(hash);
        if let (Some(file), Some(collect)) = (self.file.clone(), collect_of(task)) {
            let ids = self.final_lines(results)?;
            self.arrange(recorder, &ids)?;
            self.touched |= manifest::update(context, task, collect, &ids, counts.failed)?;
            let is_own = !self.has_adopted && ids.len() == succeeded;
            memo.outputs = file.lock().digest().filter(|_| is_own).unwrap_or(hash);
        }
        // A memo whose key is not its hash says that the batch was left incomplete.
        if succeeded < counts.total() || context.request.shard.is_some() {
            memo.key = Digest([0; 32]);
        }
        context.memos.set(&task.name, &task.name, memo);
        let outcome = match counts {
            Counts { executed: 1.., .. } => Outcome::Executed,
            Counts { restored: 1.., .. } => Outcome::Restored,
            Counts { reused: 1.., .. } => Outcome::Reused,
            _ if self.touched => Outcome::Restored,
            _ => Outcome::UpToDate,
        };
        let wrote = self.touched || outcome != Outcome::UpToDate;
        Ok(Finished {
            task,
            outcome,
            reason: format!("{} items: {counts}", counts.total()).into(),
            memo,
            passed: Passed { output_hash: hash, handoff: None },
            unseen_edits: Edits::None,
            effect: Upstream {
                since: if wrote { Moment::now() } else { Moment::START },
                marked: false,
            },
            to_commit: (wrote && context.request.shard.is_none()).then(Box::default),
        })
    }
}

/// Removes a batch's collect file and its manifest, if the file is as weaver left it.
pub fn clean(context: &Context, task: &Task, cleaned: &mut Cleaned) -> io::Result<()> {
    let paths = &context.graph.paths;
    let Some(collect) = collect_of(task).filter(|collect| paths.path(collect.file).exists()) else {
        return Ok(());
    };
    let digest = CollectFile::read(paths.path(collect.file))?.digest();
    if context.memos.get(&task.name).is_none_or(|memo| Some(memo.outputs) != digest) {
        cleaned.kept.push(paths.text(collect.file).into_owned());
        return Ok(());
    }
    cleaned.removed += 1 + usize::from(paths.path(collect.manifest).exists());
    [collect.file, collect.manifest]
        .into_iter()
        .try_for_each(|file| durable::remove(paths.path(file)))
}
