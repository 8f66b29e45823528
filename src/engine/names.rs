//! Finds the tasks and items that a person names on the command line.

use hashbrown::HashSet;

use super::batch::items_of;
use super::context::Context;
use super::error::EngineError;
use crate::fingerprint::Moment;
use crate::graph::{Task, UnknownTask, nearest};

/// The tasks and items that these names stand for. A group stands for the tasks that it groups,
/// but for those with `once`, which must be named themselves.
pub fn resolve_names<'c>(
    context: &'c Context,
    names: &[String],
) -> Result<Vec<&'c Task>, EngineError> {
    let mut resolved = Vec::new();
    let mut seen = HashSet::new();
    for name in names {
        let mut pending = vec![find_task(context, name)?];
        while let Some(task) = pending.pop() {
            if !seen.insert(&task.name) {
                continue;
            }
            if task.command.is_some() {
                resolved.push(task);
            } else {
                let members = task.deps.iter().map(|&dep| context.graph.task(dep));
                pending.extend(members.filter(|it| it.command.is_none() || !it.options.once));
            }
        }
    }
    Ok(resolved)
}

/// A task by its name, or an item by its name or its id.
pub fn find_task<'c>(context: &'c Context, name: &str) -> Result<&'c Task, EngineError> {
    let graph = context.graph;
    let unknown = match graph.find(name) {
        Ok(id) => return Ok(graph.task(id)),
        Err(unknown) => unknown,
    };
    let is_id = name.len() == 16 && name.bytes().all(|byte| byte.is_ascii_hexdigit());
    let named_batch = graph.batch_of(name).map(|batch| batch.id);
    let mut items = Vec::new();
    for batch in
        graph.tasks.iter().filter(|it| it.batch.is_some() && (is_id || Some(it.id) == named_batch))
    {
        match items_of(context, batch, Moment::START) {
            Ok(expansion) => items.extend(&expansion.items),
            Err(_) if is_id => {}
            Err(failure) => {
                let message = format!(
                    "the items of `{}` are not known: {}",
                    batch.name, failure.error_message
                );
                return Err(EngineError::Usage { message, hint: None });
            }
        }
    }
    let by_name = |name: &str| items.iter().copied().find(|item| *item.name == *name);
    let has_id = |item: &&Task| {
        context.memos.get(&item.name).is_some_and(|memo| format!("{:.16}", memo.key) == name)
    };
    let mut found = by_name(name);
    if found.is_none() && is_id {
        let in_ledger = || by_name(&context.history.item_with_id(name)?);
        found = items.iter().copied().find(has_id).or_else(in_ledger);
    }
    found.ok_or_else(|| {
        let names = || items.iter().map(|item| &*item.name);
        // A long name ends in a digest, which is hard to guess and would outweigh the rest.
        let abridged = format!("{}~", name.trim_end_matches(']'));
        let item = names().find(|it| it.starts_with(&abridged)).or_else(|| nearest(name, names()));
        UnknownTask { nearest: item.map(str::to_owned).or(unknown.nearest.clone()), ..unknown }
            .into()
    })
}
