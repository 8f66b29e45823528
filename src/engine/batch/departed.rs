//! The outputs of items that have left their batch's list. A clean run would not have them, and a
//! glob downstream would read them. Those that the cache can restore are removed, and what an
//! attempt left unfinished is displaced.

use std::cell::OnceCell;
use std::io;

use hashbrown::{HashMap, HashSet};

use super::leftovers::Leftovers;
use crate::cache::{self, Clearing, OutputsOnDisk};
use crate::engine::context::Context;
use crate::engine::journal::Journal;
use crate::engine::parallel::in_parallel;
use crate::fingerprint::{Memo, Moment, PathState};
use crate::graph::{Output, PathId, Task, escape};
use crate::load;
use crate::runs::Roster;

/// Clears up after the items that have left, and then records the others. Returns whether any
/// output has gone.
pub fn clear_departed_items(journal: &Journal, batch: &Task, items: &[Task]) -> io::Result<bool> {
    let context = journal.context;
    let paths = &context.graph.paths;
    let memos = context.memos.former_items(&batch.name, items.iter().map(|item| &*item.name));
    let mut clearance = Clearance {
        context,
        journal,
        batch,
        leftovers: Leftovers::of(context, batch),
        in_use: OnceCell::new(),
        since: Moment::now(),
        changed: HashSet::new(),
        undeclared: Vec::new(),
    };
    if Roster::is_kept_for(batch) {
        let (before, now) = rosters(context, batch, items)?;
        if before.as_ref() != Some(&now) {
            let before = before.unwrap_or_else(|| remembered(context, batch, memos.iter()));
            hand_over(context, batch, &before, &now);
            for item in left_by(context, batch, &before, &now) {
                clearance.clear(&item)?;
            }
            clearance.warn_of_undeclared()?;
            journal
                .record_roster(&now, clearance.changed.iter().map(|&folder| paths.path(folder)))?;
        }
    }
    context.memos.forget(memos);
    Ok(!clearance.changed.is_empty())
}

/// Whether these are the items that the batch had when it last began, so that there is nothing to clear
/// or to record.
pub fn has_same_items(context: &Context, batch: &Task, items: &[Task]) -> bool {
    let memos = context.memos.former_items(&batch.name, items.iter().map(|item| &*item.name));
    memos.iter().next().is_none()
        && (!Roster::is_kept_for(batch)
            || rosters(context, batch, items).is_ok_and(|(before, now)| before == Some(now)))
}

/// The batch's last roster, and that of these items.
fn rosters(
    context: &Context,
    batch: &Task,
    items: &[Task],
) -> io::Result<(Option<Roster>, Roster)> {
    let last = || Roster::last(context.workspace(), batch);
    let now = || Roster::of(batch, items, &context.graph.paths);
    let (before, now) = in_parallel(items.len(), last, now);
    Ok((before?, now))
}

/// The items that have left since the batch last began, each with what lies at its outputs, if
/// anything does. Changes nothing on disk.
pub fn departed_items(
    context: &Context,
    batch: &Task,
    items: &[Task],
) -> io::Result<Vec<(Task, OutputsOnDisk)>> {
    let Some(before) = Roster::last(context.workspace(), batch)? else { return Ok(Vec::new()) };
    let now = Roster::of(batch, items, &context.graph.paths);
    let mut departed = Vec::new();
    hand_over(context, batch, &before, &now);
    for item in left_by(context, batch, &before, &now) {
        let (left, _) = orphans(context, batch, &item, Moment::START)?;
        if !left.files.is_empty() {
            departed.push((item, left));
        }
    }
    Ok(departed)
}

/// How many departed items have outputs that the next run will remove or displace.
pub fn count_items_to_clear(context: &Context, batch: &Task, items: &[Task]) -> io::Result<usize> {
    let leftovers = Leftovers::of(context, batch);
    let will_clear = |(item, on_disk): &&(Task, OutputsOnDisk)| {
        let result = leftovers.restorable(item);
        let made = |(path, state): &(PathId, PathState)| {
            result.as_ref().is_some_and(|it| it.entry.made(context.graph.paths.bytes(*path), state))
        };
        on_disk.files.iter().any(made)
            || leftovers.is_rest_partial(item, result.as_deref(), &on_disk.files)
    };
    Ok(departed_items(context, batch, items)?.iter().filter(will_clear).count())
}

/// What lies at a former item's outputs and is no other item's or task's: first where the batch
/// still declares such a path, and then where it does not.
fn orphans(
    context: &Context,
    batch: &Task,
    item: &Task,
    since: Moment,
) -> io::Result<(OutputsOnDisk, Vec<PathId>)> {
    let graph = context.graph;
    let mut files = cache::hash_outputs(&context.inputs, item, since)?.files;
    files.retain(|&(path, _)| graph.owner(path, Some(batch.id)).is_none());
    let is_declared = |path: &[u8]| {
        let mut globs = batch.batch.iter().flat_map(|batch| batch.former_output_globs());
        globs.any(|glob| glob.covers(path)) && !batch.excludes_output(path)
    };
    let undeclared = files.extract_if(.., |(path, _)| !is_declared(graph.paths.bytes(*path)));
    let undeclared =
        undeclared.filter(|(_, state)| *state != PathState::Folder).map(|(path, _)| path).collect();
    Ok((OutputsOnDisk { files }, undeclared))
}

/// In place of a roster that is missing, the results that the index knows.
fn remembered<'m>(
    context: &Context,
    batch: &Task,
    memos: impl Iterator<Item = &'m Memo>,
) -> Roster {
    let results = memos.filter_map(|memo| context.cache.lookup(memo.entry).hit());
    let items = results.map(|stored| {
        let outputs = stored.entry.outputs.iter().map(|file| escape(&file.path.to_string()));
        (stored.entry.task.clone(), outputs.collect())
    });
    Roster::new(&batch.name, items)
}

/// An edited row is a new item, which often writes where the old one did. It inherits that one's
/// last result, so the old outputs are known as weaver's own, and its reason names the change.
fn hand_over(context: &Context, batch: &Task, before: &Roster, now: &Roster) {
    let mut former = HashMap::new();
    for (name, outputs) in before.items.iter().filter(|(name, _)| !now.items.contains_key(*name)) {
        let outputs = outputs.iter().filter(|output| !output.starts_with('!'));
        former.extend(outputs.map(|output| (output, name)));
    }
    for (name, outputs) in now.items.iter().filter(|(name, _)| !before.items.contains_key(*name)) {
        let old = outputs.iter().find_map(|output| former.get(output));
        let last = old.and_then(|old| {
            context.last_success(&load::former_item(context.graph, batch, old, &[]))
        });
        if let Some(last) = last {
            // The key stays behind, as it is the old item's id.
            context.memos.set(name, &batch.name, last.entry.memo().without_key());
        }
    }
}

/// Each earlier item, with those of its outputs that no item declares now, unless a symlink leads
/// them out of the workspace.
fn left_by<'a>(
    context: &'a Context,
    batch: &'a Task,
    before: &'a Roster,
    now: &'a Roster,
) -> impl Iterator<Item = Task> + 'a {
    let declared: HashSet<&String> = now.items.values().flatten().collect();
    before.items.iter().filter_map(move |(name, outputs)| {
        let is_left = |output: &String| !output.starts_with('!') && !declared.contains(output);
        if !outputs.iter().any(is_left) {
            return None;
        }
        let mut left = outputs.clone();
        left.retain(|output| output.starts_with('!') || is_left(output));
        let item = load::former_item(context.graph, batch, name, &left);
        cache::check_output_folders(context.graph, &item).is_ok().then_some(item)
    })
}

struct Clearance<'a, 'c> {
    context: &'a Context<'c>,
    journal: &'a Journal<'a>,
    batch: &'a Task,
    leftovers: Leftovers<'a, 'c>,
    in_use: OnceCell<HashSet<PathId>>,
    /// One listing of a folder serves all the items.
    since: Moment,
    /// The folders from which something has gone, and those above them.
    changed: HashSet<PathId>,
    undeclared: Vec<PathId>,
}

impl Clearance<'_, '_> {
    /// The folders into which the items of other batches write, which may be running now.
    fn in_use(&self) -> &HashSet<PathId> {
        self.in_use.get_or_init(|| {
            let others =
                self.context.item_lists.iter().filter(|(_, list)| list.batch != self.batch.id);
            let outputs =
                others.flat_map(|(_, list)| &list.expansion.items).flat_map(|item| &item.outputs);
            outputs.filter_map(|output| output.folder(&self.context.graph.paths)).collect()
        })
    }

    fn clear(&mut self, item: &Task) -> io::Result<()> {
        let context = self.context;
        let graph = context.graph;
        let (OutputsOnDisk { files }, undeclared) = orphans(context, self.batch, item, self.since)?;
        self.undeclared.extend(undeclared);
        let restorable = self.leftovers.restorable(item);
        let is_recorded = |path: &[u8], state: &PathState| {
            restorable.as_ref().is_some_and(|result| result.entry.made(path, state))
        };
        let are_partial = self.leftovers.is_rest_partial(item, restorable.as_deref(), &files);
        let displaced = are_partial.then(|| context.run_dir().displaced());
        let clearing = Clearing {
            task: item,
            is_recorded: &is_recorded,
            is_from_attempt: &|path| self.leftovers.may_be_half_written(item, path),
            displace_to: displaced.as_deref(),
        };
        let others = clearing.clear(&context.inputs, &files)?;
        match others.first() {
            Some(_) if displaced.is_some() => self.journal.events.displaced(item, &others)?,
            Some(&path) => {
                let name = &item.name;
                let path = graph.paths.text(path);
                let cause = match restorable {
                    Some(_) => "it is not as the item made it",
                    None => "the cache has no copy of it",
                };
                self.journal.events.warn(format!(
                    "`{name}` has left its batch, but its output {path} stays, because {cause}"
                ))?;
            }
            None => {}
        }
        if others.len() < files.len() || displaced.is_some() {
            let folders = files.iter().filter_map(|&(path, _)| graph.paths.parent(path));
            self.changed.extend(folders.flat_map(|folder| graph.paths.ancestors(folder)));
        }
        for output in &item.outputs {
            self.remove_folders_made_for(output);
        }
        Ok(())
    }

    /// Like any output that is taken out of the graph, these stay. A glob may still read them.
    fn warn_of_undeclared(&self) -> io::Result<()> {
        let Some(&first) = self.undeclared.first() else { return Ok(()) };
        let name = &self.batch.name;
        let path = self.context.graph.paths.text(first);
        let count = self.undeclared.len();
        self.journal.events.warn(format!(
            "`{name}` no longer declares {count} file(s) that its items wrote, such as {path}; they stay until you remove them"
        ))
    }

    /// Removes the folders above an output that are named after its item, if they are empty.
    fn remove_folders_made_for(&mut self, output: &Output) {
        let paths = &self.context.graph.paths;
        let is_own = |folder: &PathId| {
            let mut globs = self.batch.batch.iter().flat_map(|batch| batch.former_output_globs());
            globs.any(|glob| glob.may_lead_through(paths.bytes(*folder)))
                && !self.context.graph.holds_outputs(*folder)
                && !self.in_use().contains(folder)
        };
        let folders = output.folder(paths).into_iter().flat_map(|folder| paths.ancestors(folder));
        let gone = folders
            .take_while(is_own)
            .take_while(|&folder| std::fs::remove_dir(paths.path(folder)).is_ok());
        let above: Vec<PathId> = gone.filter_map(|folder| paths.parent(folder)).collect();
        self.changed.extend(above);
    }
}
