//! What Ninja's own rules say of an edge, before any result of it is looked at.

use super::inputs::{behind_phonies, direct, exists};
use super::prerequisites;
use crate::cache;
use crate::engine::check::Ruling;
use crate::engine::context::Context;
use crate::fingerprint::{Coverage, Moment, PathState};
use crate::graph::{Deps, NinjaEdge, PathId, Task};

/// Each of the edge's inputs has been built, and for a phony one this has been called.
pub fn ruling(context: &Context, task: &Task, edge: &NinjaEdge, since: Moment) -> Ruling {
    let forcing = forcing_path(context, task, edge, since);
    if task.command.is_none() {
        if let Some(path) = forcing {
            context.ninja.forcing.write().insert(task.id, path);
        }
        return Ruling::ByResults;
    }
    if let Some(ruling) = by_earlier_runs(context, task, edge, since) {
        return ruling;
    }
    if let Some(path) = forcing {
        return Ruling::Dirty(format!(
            "{} does not exist, so it always runs",
            context.graph.paths.text(path)
        ));
    }
    if context.ninja.learned.lock().due.contains(&*task.name) {
        return Ruling::Due;
    }
    if !edge.generator {
        return Ruling::ByResults;
    }
    match why_generator_is_old(context, task, edge, since) {
        None => Ruling::Clean,
        // It may have run since, and left its outputs alone.
        Some(_) if edge.restat && in_place_result(context, task).is_some() => Ruling::ByResults,
        Some(cause) => Ruling::Dirty(cause),
    }
}

/// A phony edge with no inputs forces its dependents unless its file exists. So does an output that was
/// not created, unless its edge has `restat`.
fn forcing_path(context: &Context, task: &Task, edge: &NinjaEdge, since: Moment) -> Option<PathId> {
    let is_missing = |&path: &PathId| !exists(context, path, since);
    let of_inputs = || {
        direct(task).iter().find_map(|input| {
            let producer = context.graph.task(input.producer?);
            match &producer.edge {
                _ if producer.command.is_none() => {
                    context.ninja.forcing.read().get(&producer.id).copied()
                }
                Some(its) if its.restat => None,
                _ => Some(input.path).filter(is_missing),
            }
        })
    };
    edge.stands_for.iter().copied().find(is_missing).or_else(of_inputs)
}

/// Keeps an edge from running twice in one build, or before the graph has its dyndep file.
fn by_earlier_runs(
    context: &Context,
    task: &Task,
    edge: &NinjaEdge,
    since: Moment,
) -> Option<Ruling> {
    let has_new_dyndep = edge.dyndep.as_ref().is_some_and(|dyndep| {
        let now = context
            .inputs
            .assumed(dyndep.file)
            .or_else(|| context.inputs.files.follow(dyndep.file, since).ok());
        !matches!(now, Some(PathState::File(file)) if Some(file.digest) == dyndep.applied)
    });
    let mut progress = context.request.ninja.as_ref().map(|build| build.progress.lock());
    match &mut progress {
        Some(progress) if progress.built.contains(&task.name) => Some(Ruling::Clean),
        Some(progress) if progress.failed.contains(&task.name) => {
            Some(Ruling::Later("it has failed in this build"))
        }
        _ if has_new_dyndep => {
            if let Some(progress) = &mut progress {
                progress.waiting.insert(task.name.clone());
            }
            Some(Ruling::Later("its dyndep file is new, and the next run reads that first"))
        }
        _ => None,
    }
}

/// Whether nothing but a marker would tell that an attempt at the edge did not finish. A generator goes by
/// times alone. One whose result holds in place may have changed files that weaver does not check.
pub fn needs_marker(context: &Context, task: &Task) -> bool {
    let goes_by_content = |it: Box<cache::StoredEntry>| {
        it.entry.observed.is_some_and(|it| it.coverage != Coverage::Timed)
    };
    task.is_generator() || in_place_result(context, task).is_some_and(goes_by_content)
}

fn in_place_result(context: &Context, task: &Task) -> Option<Box<cache::StoredEntry>> {
    context.cache.lookup(cache::id_in_place(task, &context.inputs.root)).hit()
}

/// A generator goes by times alone, and needs no record: CMake has written the manifest without it.
fn why_generator_is_old(
    context: &Context,
    task: &Task,
    edge: &NinjaEdge,
    since: Moment,
) -> Option<String> {
    let paths = &context.graph.paths;
    let modified = |path| context.inputs.files.modified(path, since);
    let outputs = task.output_paths();
    let (oldest, output) = outputs.map(|path| (modified(path), path)).min()?;
    if oldest.is_none() {
        return Some(format!("output {} does not exist", paths.text(output)));
    }
    let listed = match edge.deps {
        Deps::None if edge.depfile.is_none() => Some(Vec::new()),
        Deps::None => prerequisites::of_depfile(edge).ok().flatten(),
        _ => in_place_result(context, task)
            .and_then(|stored| prerequisites::of_result(context.cache, &stored)),
    };
    let Some(listed) = listed else {
        return Some("its depfile is missing or cannot be read".into());
    };
    let listed: Vec<PathId> =
        listed.iter().map(|name| prerequisites::local(context, name)).collect();
    if let Some(&gone) = listed.iter().find(|&&path| modified(path).is_none()) {
        return Some(format!("{} vanished", paths.text(gone)));
    }
    let inputs = behind_phonies(context.graph, task).into_iter().map(|input| input.path);
    let newer = inputs
        .chain(listed)
        .find(|&path| context.inputs.is_assumed(path) || modified(path) > oldest)?;
    Some(format!("{} is newer than {}", paths.text(newer), paths.text(output)))
}
