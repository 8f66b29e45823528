//! The check of an item against its batch's collect file. All items that wait for nothing get it when
//! their batch is expanded, on all cores, and any other when its turn comes.

use std::sync::atomic::Ordering;

use rayon::prelude::*;

use super::capture::new_result;
use crate::digest::Digest;
use crate::engine::batch::OpenBatch;
use crate::engine::check::{Need, Proof};
use crate::engine::finished::{Finished, ToCommit};
use crate::engine::keys;
use crate::engine::upstream::Upstream;
use crate::graph::Task;
use crate::load::Link;
use crate::runs::{Failure, ItemId};

/// The fewest items that are given to one thread.
const ITEMS_PER_THREAD: usize = 8;

pub struct CheckedItem<'c> {
    pub key: Digest,
    /// `None` unless it needs nothing, not even its line in the collect file.
    pub finished: Option<Box<Finished<'c>>>,
}

pub struct FirstCheck<'c> {
    pub upstream: Upstream,
    /// From [`check_with_line`].
    pub checked: Option<CheckedItem<'c>>,
}

/// For each of [`OpenBatch::items`]; `None` for one that waits for an unfinished item, or may not be needed.
pub fn check_items<'c>(batch: &OpenBatch<'c>) -> Result<Vec<Option<FirstCheck<'c>>>, Failure> {
    let context = batch.context;
    let groups = batch.links.iter().flat_map(|links| &links.groups);
    let groups: Vec<_> = groups.map(|items| context.finished.upstream_after(items)).collect();
    let check = |&item: &&'c Task| {
        let Some(upstream) = upstream_of(batch, item, &groups) else { return Ok(None) };
        Ok(Some(FirstCheck { upstream, checked: check_with_line(batch, item, upstream)? }))
    };
    let check_all = |items: &[&'c Task]| -> Result<Vec<_>, Failure> {
        match items.len() < 2 * ITEMS_PER_THREAD {
            true => items.iter().map(check).collect(),
            false => items.par_iter().with_min_len(ITEMS_PER_THREAD).map(check).collect(),
        }
    };
    let items: Vec<&Task> = batch.items().collect();
    let Some(edges) = &batch.expansion.edges else { return check_all(&items) };

    // An item that needs nothing passes its result on at once, for those of the batch that wait for it.
    let mut checks = Vec::from_iter(items.iter().map(|_| None));
    for layer in edges.layers(edges.order()) {
        let own = Vec::from_iter(layer.iter().map(|node| items[node.index()]));
        for (node, first) in layer.iter().zip(check_all(&own)?) {
            if let Some(FirstCheck {
                mut upstream,
                checked: Some(CheckedItem { finished: Some(ref done), .. }),
            }) = first
                && done.to_commit.is_none()
            {
                upstream.merge(done.effect);
                context.pass_on(done.task, done.passed_on.clone());
                context.finished.mark_durable(done.task, upstream);
            }
            checks[node.index()] = first;
        }
    }
    Ok(checks)
}

/// `None` unless all items that this one waits for are durable. `groups` has that for each group of links.
fn upstream_of(batch: &OpenBatch, item: &Task, groups: &[Option<Upstream>]) -> Option<Upstream> {
    let mut all = Some(batch.upstream).filter(|_| !batch.is_partial)?;
    let position = item.item_ref()?.position as usize;
    for link in batch.links.iter().flat_map(|links| &links.waits[position]) {
        all.merge(match *link {
            Link::Item(item) => batch.context.finished.upstream_after(&[item])?,
            Link::Group(group) => groups[group as usize]?,
        });
    }
    Some(all)
}

/// `None` after an error, which comes up again when the item is checked like any task, and fails it then.
pub fn check_with_line<'c>(
    batch: &OpenBatch<'c>,
    item: &'c Task,
    upstream: Upstream,
) -> Result<Option<CheckedItem<'c>>, Failure> {
    let context = batch.context;
    let mut checker = batch.checker(item, upstream);
    checker.ignores_doubt = true;
    let Ok(key) = keys::key(context, item, upstream.since) else { return Ok(None) };
    let found = match checker.check(Some(key)) {
        Ok(Need::Nothing(found)) => found,
        checked => return Ok(checked.ok().map(|_| CheckedItem { key, finished: None })),
    };
    let mut finished = Finished::up_to_date(context, item, &found);
    if matches!(found.proof, Proof::CollectedLine) && !item.cacheable {
        make_result_of_line(batch, &mut finished)?;
    }
    batch.has_foreign_line.fetch_or(finished.memo.outside_cache, Ordering::Relaxed);
    Ok(Some(CheckedItem { key, finished: Some(Box::new(finished)) }))
}

/// An item that is not cached is remembered only by a checkpoint, which needs a result.
fn make_result_of_line<'c>(batch: &OpenBatch<'c>, item: &mut Finished<'c>) -> Result<(), Failure> {
    let Some(file) = &batch.file else { return Ok(()) };
    let line = file.lock().line(ItemId::of(item.memo.key))?;
    let mut result = new_result(batch.context, item.task, item.memo.key, item.task.cacheable)?;
    result.complete(None, Some(&line))?;
    item.memo = result.entry.memo();
    item.to_commit = Some(Box::new(ToCommit { new_result: Some(result), ..ToCommit::default() }));
    Ok(())
}
