//! Finds the tasks and items that a person names on the command line: by name, by an item's id, by an
//! output's path, or by a pattern.

use std::borrow::Cow;

use hashbrown::HashSet;

use super::batch::{items_of, known_items_of};
use super::context::Context;
use super::error::EngineError;
use crate::fingerprint::Moment;
use crate::graph::{Selection, Target, Task, UnknownTask, find_targets, nearest};
use crate::load::Expansion;

/// The part of the graph that the request's targets need. A target that no item answers is refused
/// here, unless its batch's list is yet to be made.
pub fn select(context: &Context) -> Result<Selection, EngineError> {
    let graph = context.graph;
    if context.request.targets.is_empty() {
        let Some(default) = &graph.default_targets else { return Ok(Selection::bare(graph)) };
        // Those of one path stand side by side.
        let is_same_path = |a: &Target, b: &Target| matches!((a, b), (Target::Output { path, .. }, Target::Output { path: other, .. }) if path == other);
        let chosen =
            default.chunk_by(is_same_path).map(|it| likeliest(context, it).unwrap_or(&it[0]));
        return Ok(Selection::of(graph, Some(chosen.cloned().collect())));
    }
    let mut targets = Vec::new();
    for name in &context.request.targets {
        match &find_targets(graph, name)?[..] {
            all @ [Target::Task(_), ..] => targets.extend_from_slice(all),
            candidates => match likeliest(context, candidates) {
                Some(target) => targets.push(target.clone()),
                None => return Err(unknown(context, name).into()),
            },
        }
    }
    Ok(Selection::of(graph, Some(targets)))
}

/// Of the batches that may have what a word names, the one that has it; else, of those whose lists are
/// not known yet, the one whose outputs are spelled out furthest.
fn likeliest<'t>(context: &Context, candidates: &'t [Target]) -> Option<&'t Target> {
    let graph = context.graph;
    let mut unlisted = Vec::new();
    for target in candidates {
        match known_items_of(context, graph.task(target.task())) {
            Some(expansion) if expansion.find(graph, target).is_ok() => return Some(target),
            Some(_) => {}
            None => unlisted.push(target),
        }
    }
    unlisted.into_iter().max_by_key(|target| {
        let Target::Output { batch, path } = target else { return None };
        let globs = graph.task(*batch).batch.iter().flat_map(|batch| batch.output_globs());
        let covering = globs.filter(|glob| glob.covers(graph.paths.bytes(*path)));
        covering.map(|glob| glob.text().chars().filter(|c| !"*{},/".contains(*c)).count()).max()
    })
}

/// The tasks and items that these names stand for. A group or a pattern stands for the tasks in it,
/// but for those with `once`, which must be named themselves, and for services, which have no result.
pub fn resolve_names<'c>(
    context: &'c Context,
    names: &[String],
) -> Result<Vec<&'c Task>, EngineError> {
    let graph = context.graph;
    let mut resolved = Vec::new();
    let mut seen = HashSet::new();
    let may_be_implied =
        |task: &&Task| !task.options.service && (task.command.is_none() || !task.options.once);
    for name in names {
        let mut pending = find_tasks(context, name)?;
        if graph.lookup(name).is_none() && name.contains(['*', '?']) {
            pending.retain(|task| *task.name == **name || may_be_implied(task));
        }
        pending.reverse();
        while let Some(task) = pending.pop() {
            if !seen.insert(&task.name) {
                continue;
            }
            if task.options.service {
                return Err(EngineError::Usage {
                    message: format!("`{}` is a service, and has no result", task.name),
                    hint: Some("name a task that needs it".into()),
                });
            }
            if task.command.is_some() {
                resolved.push(task);
                continue;
            }
            pending.extend(task.deps.iter().map(|&dep| graph.task(dep)).filter(may_be_implied));
            for selector in &task.item_deps {
                let expansion = listed(context, graph.task(selector.batch))?;
                let positions = expansion.select(graph, selector).map_err(usage)?;
                let items = positions.into_iter().map(|it| &expansion.items[it as usize]);
                pending.extend(items.filter(may_be_implied));
            }
        }
    }
    Ok(resolved)
}

/// The one task or item that a word stands for.
pub fn find_task<'c>(context: &'c Context, name: &str) -> Result<&'c Task, EngineError> {
    match find_tasks(context, name)?[..] {
        [only] => Ok(only),
        ref many => Err(EngineError::Usage {
            message: format!("`{name}` stands for {} tasks or items", many.len()),
            hint: many.first().map(|first| format!("name one, as in `{}`", first.name)),
        }),
    }
}

fn find_tasks<'c>(context: &'c Context, name: &str) -> Result<Vec<&'c Task>, EngineError> {
    let graph = context.graph;
    let mut found = Vec::new();
    for target in find_targets(graph, name).unwrap_or_default() {
        let task = graph.task(target.task());
        let expansion = match target {
            Target::Task(_) => {
                found.push(task);
                continue;
            }
            Target::Items { .. } => listed(context, task)?,
            Target::Output { .. } => {
                let Ok(expansion) = listed(context, task) else { continue };
                expansion
            }
        };
        let positions = expansion.find(graph, &target).unwrap_or_default();
        found.extend(positions.into_iter().map(|position| &expansion.items[position as usize]));
    }
    if found.is_empty() {
        found.push(item_with_id(context, name).ok_or_else(|| unknown(context, name))?);
    }
    Ok(found)
}

fn usage(message: String) -> EngineError {
    EngineError::Usage { message, hint: None }
}

fn listed<'c>(context: &'c Context, batch: &Task) -> Result<&'c Expansion, EngineError> {
    items_of(context, batch, Moment::START).map_err(|failure| {
        usage(format!("the items of `{}` are not known: {}", batch.name, failure.error_message))
    })
}

fn item_with_id<'c>(context: &'c Context, id: &str) -> Option<&'c Task> {
    if !is_item_id(id) {
        return None;
    }
    let batches = context.graph.tasks.iter().filter(|task| task.batch.is_some());
    let mut items = batches.filter_map(|it| listed(context, it).ok()).flat_map(|it| &it.items);
    let has_id = |item: &&Task| {
        context.memos.get(&item.name).is_some_and(|memo| format!("{:.16}", memo.key) == id)
    };
    items.clone().find(has_id).or_else(|| {
        let name = context.history.item_with_id(id)?;
        items.find(|item| *item.name == *name)
    })
}

pub fn is_item_id(word: &str) -> bool {
    word.len() == 16 && word.bytes().all(|byte| byte.is_ascii_hexdigit())
}

/// With the nearest item of the batch that it names, or the nearest output, or the nearest task.
fn unknown(context: &Context, name: &str) -> UnknownTask {
    let graph = context.graph;
    let mut unknown = graph.unknown_task(name);
    let targets = find_targets(graph, name).unwrap_or_default();
    let lists = targets.iter().filter_map(|it| listed(context, graph.task(it.task())).ok());
    let items = lists.flat_map(|expansion| &expansion.items);
    let known: Vec<Cow<str>> = match targets.first() {
        Some(Target::Items { .. }) => items.map(|item| Cow::from(&*item.name)).collect(),
        _ => {
            let outputs = items.flat_map(|item| &item.outputs).filter_map(|output| output.path());
            outputs.map(|path| graph.paths.text(path)).collect()
        }
    };
    let known = || known.iter().map(|it| &**it);
    // A long name ends in a digest, which is hard to guess and would outweigh the rest.
    let abridged = format!("{}~", name.trim_end_matches(']'));
    if let Some(like) =
        known().find(|it| it.starts_with(&abridged)).or_else(|| nearest(name, known()))
    {
        unknown.nearest = Some(like.to_owned());
    }
    unknown
}
