//! After a run of `weaver watch`: takes the sources as they are now, and finds whether a change during
//! the run has left a task out of date. One that no task has missed, such as a task's own, is no cause
//! for another run.

use std::sync::Arc;

use hashbrown::{HashMap, HashSet};

use super::state::{Aftermath, Change, ChangeKind, Noted, Watch};
use crate::engine::actions::{Action, Actions, Kind, State};
use crate::engine::batch::items_of;
use crate::engine::context::Context;
use crate::engine::keys;
use crate::engine::prepare::Prepared;
use crate::fingerprint::{Baseline, Moment, PathState, Recheck, Seen, View};
use crate::graph::{Input, PathId, Task, TaskId};
use crate::load::Expansion;
use crate::resume::Scope;
use crate::runs::Outcome;

/// `actions` is `None` for a run that was refused.
pub fn record_aftermath(prepared: &Prepared, watch: &Watch, actions: Option<&Actions>) {
    let context = &prepared.context;
    let since = Moment::now();
    let noted = std::mem::take(&mut *watch.noted.lock());
    let lists: HashMap<TaskId, &Expansion> =
        context.item_lists.iter().map(|(_, list)| (list.batch, &list.expansion)).collect();
    let items =
        prepared.tasks().filter_map(|task| lists.get(&task.id)).flat_map(|list| &list.items);
    let tasks = Vec::from_iter(prepared.tasks().chain(items));
    let mut baseline = Baseline::of_declared(&context.inputs, &tasks, context.cache.dir(), since);

    let actions = Vec::from_iter(actions.iter().flat_map(|it| it.iter()).map(|(_, action)| action));
    let (mut changed, unscanned) = changed_sources(prepared, &baseline);
    let outdated_reads = add_observed(context, &tasks, &actions, &noted, &mut baseline, since);
    changed.extend(outdated_reads.iter().chain(&noted.changed_paths).map(|&path| (path, false)));
    let is_as_before = changed.is_empty();
    drop_own_edits(context, &actions, &noted, &mut changed, since);
    if changed.is_empty() {
        changed.extend(unscanned.into_iter().map(|path| (path, false)));
    }

    let mut changes = Vec::new();
    let is_any_outdated = || {
        noted.has_unstable_result
            || !(outdated_reads.is_empty() && noted.changed_paths.is_empty())
            || actions.iter().any(|action| is_outdated(context, action, &noted, since))
    };
    if !changed.is_empty() && is_any_outdated() {
        let change = |(path, &is_rewrite)| {
            let kind = match baseline.files().get(path) {
                Some(PathState::File(file)) if file.has_changed_after(noted.last_command_at) => {
                    ChangeKind::AfterCommands
                }
                _ if is_rewrite => ChangeKind::Rewrite,
                _ => ChangeKind::Other,
            };
            Change { path: context.graph.paths.text(*path).into_owned(), kind }
        };
        changes.extend(changed.iter().map(change));
    }
    changes
        .extend(noted.abandoned_for.clone().map(|path| Change { path, kind: ChangeKind::Other }));
    if is_as_before && changes.is_empty() {
        changes.extend(
            actions.iter().filter_map(|action| passing_change(context, action, &noted, since)),
        );
    }
    for (&batch, list) in &lists {
        changes.extend(change_of_list(context, context.graph.task(batch), list, &changed, since));
    }
    let started = actions.iter().filter_map(|action| match action.kind {
        Kind::Command(task) | Kind::Service(task) if action.attempts > 0 => {
            Some(context.declared_name(task).clone())
        }
        _ => None,
    });
    let mut aftermath = Aftermath {
        baseline,
        changes,
        started: started.collect(),
        dealt_with: Vec::new(),
        held_back: Vec::new(),
        has_abandoned_service: noted.abandoned_for.is_some(),
        results: Vec::new(),
    };
    actions.iter().for_each(|action| add_outcome(context, action, &mut aftermath));
    *watch.aftermath.lock() = Some(aftermath);
}

/// The declared sources that have been written or removed since the run began, each with whether its
/// content is the same. Apart from them, those that are older but were not scanned then: they may have
/// been moved in, or belong to an item that was not known yet.
fn changed_sources(
    prepared: &Prepared,
    baseline: &Baseline,
) -> (HashMap<PathId, bool>, Vec<PathId>) {
    let context = &prepared.context;
    let began = context.inputs.files.clock.at(context.run.start_time);
    let mut before: HashMap<PathId, PathState> = prepared.sources.iter().copied().collect();
    let (mut changed, mut unscanned) = (HashMap::new(), Vec::new());
    for (&path, now) in baseline.files() {
        match (before.remove(&path), now) {
            (Some(then), _) if now.is_untouched_since(&then) => {}
            (Some(then), _) => _ = changed.insert(path, now.identity() == then.identity()),
            (None, PathState::File(file)) if file.has_changed_after(began) => {
                _ = changed.insert(path, false)
            }
            (None, _) => unscanned.push(path),
        }
    }
    changed.extend(before.into_keys().map(|path| (path, false)));
    (changed, unscanned)
}

/// Adds what the tasks were last seen to read. Returns what has changed since one read it in this run.
fn add_observed(
    context: &Context,
    tasks: &[&Task],
    actions: &[&Action],
    noted: &Noted,
    baseline: &mut Baseline,
    since: Moment,
) -> Vec<PathId> {
    let inputs = &context.inputs;
    let succeeded =
        actions.iter().filter(|it| it.outcome().is_some_and(|(outcome, _)| outcome.is_success()));
    let succeeded: HashSet<&Arc<str>> =
        succeeded.filter_map(|it| Some(&it.kind.task()?.name)).collect();
    let mut outdated = Vec::new();
    for task in tasks {
        // A command that failed may not have got as far as the last that succeeded.
        let of_result = context
            .memos
            .get(&task.name)
            .and_then(|memo| inputs.observations.get(memo.observations?));
        let of_result = of_result.map(|loaded| (loaded, succeeded.contains(&task.name)));
        let of_failure = noted
            .failed_reads
            .get(&task.name)
            .map(|loaded| (loaded.clone(), !succeeded.contains(&task.name)));
        for (loaded, is_of_this_run) in of_result.iter().chain(&of_failure) {
            for (path, observation, holds) in
                Recheck::with(&View::new(inputs, task)).sources(loaded, since)
            {
                outdated.extend((*is_of_this_run && !holds).then_some(path));
                match observation.seen {
                    Seen::Listing { .. } => baseline.add_listing(inputs, task, path, since),
                    Seen::File { digest: None, .. } => {
                        baseline.add_unread_file(inputs, path, since)
                    }
                    _ => baseline.add_file(inputs, path, since),
                }
            }
        }
    }
    outdated
}

/// Takes out the files that are as a task with `modifies` has left them.
fn drop_own_edits(
    context: &Context,
    actions: &[&Action],
    noted: &Noted,
    changed: &mut HashMap<PathId, bool>,
    since: Moment,
) {
    let editors =
        actions.iter().filter(|it| it.attempts > 0).filter_map(|it| Some((it, it.kind.task()?)));
    for (action, task) in editors.filter(|(_, task)| task.edits_files()) {
        if !changed.is_empty() && !is_outdated(context, action, noted, since) {
            changed.retain(|&path, _| !task.modifies(context.graph.paths.bytes(path)));
        }
    }
}

/// Whether it has had its turn, and has a key now that it did not have then.
fn is_outdated(context: &Context, action: &Action, noted: &Noted, since: Moment) -> bool {
    let has_failed = match &action.state {
        State::Ended(Outcome::Failed, _) => true,
        State::Ended(outcome, _) if outcome.is_success() => false,
        State::Passed => false,
        _ => return false,
    };
    let (task, key) = match action.kind {
        Kind::Expand(batch) => return has_failed && items_of(context, batch, since).is_ok(),
        Kind::Command(task) if has_failed => (task, noted.failed_keys.get(&task.name).copied()),
        Kind::Command(task) => (task, context.memos.get(&task.name).map(|memo| memo.key)),
        Kind::Group(task) | Kind::Service(task) => (task, context.finished.output_hash(task.id)),
        Kind::Junction | Kind::Collect(..) => return false,
    };
    keys::key(context, task, since).ok() != key
}

/// For a task that has gone by a file that was there, or was different, for a part of the run only.
fn passing_change(
    context: &Context,
    action: &Action,
    noted: &Noted,
    since: Moment,
) -> Option<Change> {
    let has_written =
        action.attempts > 0 || matches!(action.outcome(), Some((Outcome::Restored, _)));
    let task =
        action.kind.task().filter(|_| has_written && is_outdated(context, action, noted, since))?;
    Some(Change { path: format!("an input of {}", task.name), kind: ChangeKind::Other })
}

/// If the batch would have other items now, the file or the glob that lists them.
fn change_of_list(
    context: &Context,
    batch: &Task,
    list: &Expansion,
    changed: &HashMap<PathId, bool>,
    since: Moment,
) -> Option<Change> {
    let mut lists = batch.batch.as_ref()?.axes.iter().filter_map(|axis| axis.input.as_ref());
    let source =
        lists.find(|input| !matches!(input, Input::Path(path) if !changed.contains_key(path)))?;
    let lines = |list: &Expansion| {
        Vec::from_iter(list.items.iter().flat_map(|it| &it.item).map(|item| item.line.clone()))
    };
    let is_same = items_of(context, batch, since).is_ok_and(|now| lines(now) == lines(list));
    let path = String::from_utf8_lossy(&source.declaration(&context.graph.paths)).into_owned();
    (!is_same).then_some(Change { path, kind: ChangeKind::Other })
}

fn add_outcome(context: &Context, action: &Action, aftermath: &mut Aftermath) {
    let (Kind::Command(task), Some((outcome, reason))) = (&action.kind, action.outcome()) else {
        return;
    };
    let name = context.declared_name(task);
    if outcome == Outcome::Executed {
        aftermath
            .results
            .extend(context.memos.get(&task.name).map(|memo| (task.name.clone(), memo.entry)));
    }
    let list = match outcome {
        _ if task.options.idempotent => return,
        Outcome::Skipped if reason == Scope::HELD_BACK => &mut aftermath.held_back,
        Outcome::Skipped => return,
        _ => &mut aftermath.dealt_with,
    };
    if list.last() != Some(name) {
        list.push(name.clone());
    }
}
