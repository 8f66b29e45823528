//! Before anything is scheduled, all cores check the tasks that were up to date the last time. In a
//! run with nothing to do that ends every action, and no scheduler is started.

use std::borrow::Cow;

use rayon::prelude::*;

use crate::engine::actions::{Action, Actions, Kind};
use crate::engine::check::Need;
use crate::engine::context::Context;
use crate::engine::facts::Checker;
use crate::engine::finished::Finished;
use crate::engine::keys;
use crate::engine::prepare::Prepared;
use crate::engine::upstream::Upstream;
use crate::fingerprint::Moment;
use crate::graph::Node;

struct Ended {
    reason: Cow<'static, str>,
    saved_ms: u32,
}

pub fn finish_up_to_date<'c>(prepared: &'c Prepared<'c>) -> Actions<'c> {
    let context = &prepared.context;
    let mut actions = Actions::new(prepared);
    for layer in context.graph.dag.layers(&prepared.selection.order) {
        let check = |node: &Node| finish_if_up_to_date(context, &actions[(*node).into()]);
        let checked: Vec<_> = match layer.len() {
            ..256 => layer.iter().map(check).collect(),
            _ => layer.par_iter().with_min_len(64).map(check).collect(),
        };
        for (&node, up_to_date) in layer.iter().zip(checked) {
            match up_to_date {
                Some(Ended { reason, saved_ms }) => {
                    actions.select_up_to_date(node, reason, saved_ms)
                }
                None => actions.select(node),
            }
        }
    }
    actions
}

/// `None` leaves the action to the scheduler. Those that it would check again anyway are not checked
/// here: a task with a checkpoint needs a commit, and one with a new key is not up to date.
fn finish_if_up_to_date(context: &Context, action: &Action) -> Option<Ended> {
    let task = match action.kind {
        _ if action.is_blocked() => return None,
        Kind::Group(task) => task,
        Kind::Command(task)
            if task.cacheable && context.records.checkpoints.get(&task.name).is_none() =>
        {
            task
        }
        _ => return None,
    };
    let mut checker = Checker::new(context, task, Upstream::default());
    checker.ignores_doubt = true;
    let last = if task.command.is_some() { Some(checker.memo?) } else { None };
    let key = keys::key(context, task, Moment::START).ok()?;
    if last.is_some_and(|last| last.key != key || context.mirror.needs_every_result()) {
        return None;
    }
    let Ok(Need::Nothing(found)) = checker.check(Some(key)) else { return None };
    let finished = Finished::up_to_date(context, task, &found);
    let memo = finished.memo;
    if finished.to_commit.is_some() {
        return None;
    }
    if last.is_some_and(|last| last != memo) {
        context.memos.set(&task.name, &task.name, memo);
    }
    context.pass_on(task, finished.passed_on);
    Some(Ended { reason: finished.reason, saved_ms: memo.millis })
}
