//! What people do to single tasks outside a run: name them, and remove what they produced.

use super::batch::departed;
use super::context::file_failure;
use super::{Context, Error, Exit};
use crate::cache::{self, InPlace};
use crate::fingerprint::{Found, Moment};
use crate::graph::{Task, TaskId, UnknownTask, nearest};
use crate::runs::Failure;

#[derive(Default)]
pub struct Cleaned {
    pub removed: usize,
    /// Files at declared outputs that weaver did not produce, or that have changed since.
    pub kept: Vec<String>,
    /// The tasks whose outputs stay because they have `once`, and the cache has no copy.
    pub spared: Vec<String>,
}

/// The tasks and items that these names stand for. A group stands for the tasks that it groups,
/// but for those with `once`, which must be named themselves.
pub fn resolve_names(context: &Context, names: &[String]) -> Result<Vec<(TaskId, String)>, Error> {
    let graph = context.graph;
    let (mut resolved, mut seen) = (Vec::new(), hashbrown::HashSet::new());
    for name in names {
        let task = context.find(name)?;
        let mut pending = vec![task];
        while let Some(task) = pending.pop() {
            match task.command {
                _ if !seen.insert(&task.name) => {}
                Some(_) => resolved.push((task.id, task.name.to_string())),
                None => {
                    let members = task.deps.iter().map(|&dep| graph.task(dep));
                    pending.extend(members.filter(|it| it.command.is_none() || !it.options.once));
                }
            }
        }
    }
    Ok(resolved)
}

impl<'g> Context<'g> {
    /// A task by its name, or an item by its name or its id.
    pub fn find(&self, name: &str) -> Result<&Task, Error> {
        let unknown = match self.graph.find(name) {
            Ok(id) => return Ok(self.graph.task(id)),
            Err(unknown) => unknown,
        };
        let is_id = name.len() == 16 && name.bytes().all(|byte| byte.is_ascii_hexdigit());
        let named = self.graph.batch_of(name).map(|batch| batch.id);
        let may_hold = |task: &&Task| task.batch.is_some() && (is_id || Some(task.id) == named);
        let mut items = Vec::new();
        for batch in self.graph.tasks.iter().filter(may_hold) {
            match self.expand(batch, Moment::START) {
                Ok(expansion) => items.extend(&expansion.items),
                Err(_) if is_id => {}
                Err(failure) => {
                    return Err(Error::new(
                        Exit::Usage,
                        format!(
                            "the items of `{}` are not known: {}",
                            batch.name, failure.error_message
                        ),
                    ));
                }
            }
        }
        let has_id = |item: &&Task| {
            self.memos.get(&item.name).is_some_and(|memo| format!("{:.16}", memo.key) == name)
        };
        let called = |name: &str| items.iter().copied().find(|item| *item.name == *name);
        let by_id = || {
            items.iter().copied().find(has_id).or_else(|| called(&self.history.item_with_id(name)?))
        };
        called(name).or_else(|| is_id.then(by_id)?).ok_or_else(|| {
            let names = || items.iter().map(|item| &*item.name);
            // A digest is hard to guess, and would outweigh the rest of the name.
            let abridged = format!("{}~", name.trim_end_matches(']'));
            let item =
                names().find(|it| it.starts_with(&abridged)).or_else(|| nearest(name, names()));
            UnknownTask { nearest: item.map(str::to_owned).or(unknown.nearest.clone()), ..unknown }
                .into()
        })
    }

    /// Removes those outputs of the tasks that are still as weaver saw them made. Readers go before
    /// their producers, so that a batch's list of items is still there when it is needed.
    pub fn clean(&self, tasks: &[&Task]) -> Result<Cleaned, Failure> {
        let (graph, mut cleaned) = (self.graph, Cleaned::default());
        let mut rank = vec![0; graph.dag.len()];
        graph.dag.order().iter().enumerate().for_each(|(at, node)| rank[node.index()] = at);
        let mut tasks = tasks.to_vec();
        tasks.sort_by_key(|task| std::cmp::Reverse(rank[task.id.index()]));
        for task in tasks {
            let has_outputs =
                !task.outputs.is_empty() || task.batch.as_ref().is_some_and(|it| it.has_outputs());
            if task.options.once && !task.options.store_outputs && has_outputs {
                cleaned.spared.push(task.name.to_string());
                continue;
            }
            let expansion = task.batch.as_ref().and_then(|_| self.expand(task, Moment::START).ok());
            let (items, mut left) = (expansion.map_or(&[][..], |it| &it.items), Vec::new());
            let mut clear = |task: &Task, current: &InPlace| {
                let kept = self.with_clearing(task, current, false, |clearing| {
                    clearing.clear(&self.inputs, &current.files)
                })?;
                let is_gone = |path| graph.paths.path(path).symlink_metadata().is_err();
                let files = current.files.iter().filter(|(_, found)| *found != Found::Folder);
                cleaned.removed += files.filter(|&&(path, _)| is_gone(path)).count();
                left.extend(kept);
                Ok(())
            };
            // Where the list cannot be read, these are all the items that there were.
            if task.batch.is_some() {
                let former = departed(self, task, items).map_err(file_failure)?;
                former
                    .iter()
                    .try_for_each(|(item, files)| clear(item, files))
                    .map_err(file_failure)?;
            }
            for task in items.iter().chain([task]) {
                cache::make_room(&self.inputs, task, false)?;
                let current = cache::in_place(&self.inputs, task, Moment::START);
                current.and_then(|current| clear(task, &current)).map_err(file_failure)?;
            }
            // One item's glob may match what another has made, and removed.
            left.retain(|&path| graph.paths.path(path).symlink_metadata().is_ok());
            cleaned.kept.extend(left.iter().map(|&path| graph.paths.text(path).into_owned()));
            super::batch::clean(self, task, &mut cleaned).map_err(file_failure)?;
        }
        Ok(cleaned)
    }
}
