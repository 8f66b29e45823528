//! Results that go by modification times. Such a command may have read or done anything, so it runs
//! again whenever Ninja would run it.

use std::borrow::Cow;

use super::commands::only_leaves_a_stamp;
use super::inputs::{behind_phonies, direct};
use crate::cache;
use crate::digest::{Digest, Hasher};
use crate::engine::context::Context;
use crate::graph::{PathId, Task, TaskId};

/// Why an edge's result is timed.
#[derive(thiserror::Error, Debug)]
pub enum TimedCause {
    #[error("it leaves an empty file, which is a stamp for work done elsewhere")]
    Stamp,
    #[error("{0}")]
    Other(Cow<'static, str>),
}

/// Why an edge's result will be timed whatever its command does. It is then not worth tracing.
pub fn cause_beforehand(context: &Context, task: &Task) -> Option<TimedCause> {
    match task.edge.as_deref()? {
        edge if edge.generator => Some(TimedCause::Other("it is a generator".into())),
        edge if edge.console => Some(TimedCause::Other("it is in the console pool".into())),
        _ => only_leaves_a_stamp(context.graph, task).then_some(TimedCause::Stamp),
    }
}

/// One digest of the results upstream after which Ninja would run the edge: all that its inputs follow
/// from, as far back as an edge with `restat`. Times alone would not do. When a library is restored, the
/// program that loads it may be the same bytes as before, and its test must still run again.
pub fn history_behind(context: &Context, task: &Task) -> Digest {
    let graph = context.graph;
    let followed = |task: &Task| -> Vec<TaskId> {
        let passes_on = |id: &TaskId| {
            graph.task(*id).edge.as_ref().is_some_and(|it| !it.restat && !it.generator)
        };
        direct(task).iter().filter_map(|input| input.producer).filter(passes_on).collect()
    };
    let mut known = context.ninja.histories.lock();
    let mut pending = followed(task);
    while let Some(&id) = pending.last() {
        let before = pending.len();
        if !known.contains_key(&id) {
            let upstream = followed(graph.task(id));
            pending.extend(upstream.iter().filter(|&it| !known.contains_key(it)));
            if pending.len() > before {
                continue;
            }
            let own = cache::id_with_observations(
                context.finished.output_hash(id).unwrap_or(Digest::ZERO),
                context.finished.observations(id),
            );
            let history = Hasher::of("history")
                .digest(&own)
                .list(upstream.iter().map(|it| known[it].0))
                .finish();
            known.insert(id, history);
        }
        pending.pop();
    }
    Hasher::of("histories").list(followed(task).iter().map(|it| known[it].0)).finish()
}

/// The declared paths whose times count.
pub(super) fn timed_inputs(context: &Context, task: &Task) -> Vec<PathId> {
    behind_phonies(context.graph, task).into_iter().map(|input| input.path).collect()
}
