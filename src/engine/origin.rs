//! A task's origin: what its key would be if every cached task upstream always made the same bytes.
//! A key moves without its origin when a virtual environment is built at another path, or an archive
//! is made again with new times in it. That is no new release, so a task with `once` asks first.

use super::batch::lists::items_of;
use super::context::Context;
use super::keys;
use crate::digest::Hasher;
use crate::fingerprint::{Fingerprint, ListingDigests, Moment, sources_digest};
use crate::graph::{Task, TaskId};
use crate::runs::Origin;

/// `None` for a task without `once`, or with no cached task upstream.
pub fn origin(context: &Context, task: &Task, fingerprint: &Fingerprint) -> Option<Origin> {
    if !task.options.once {
        return None;
    }
    let mut known = context.upstream_origins.lock();
    let upstream =
        known.entry(task.id).or_insert_with(|| upstream_origin(context, task.id)).clone()?;
    drop(known);
    let sources = sources_digest(context.graph, task, fingerprint);
    let declared = Hasher::of("origin").digest(&upstream.declared).digest(&sources).finish();
    Some(Origin { declared, ..upstream })
}

fn upstream_origin(context: &Context, id: TaskId) -> Option<Origin> {
    let graph = context.graph;
    let is_needed = graph.dag.needed_by(&[id]);
    let mut upstream: Vec<&Task> =
        graph.tasks.iter().filter(|it| is_needed[it.id.index()] && it.id != id).collect();
    if !upstream.iter().any(|task| task.cacheable) {
        return None;
    }
    upstream.sort_unstable_by_key(|task| &task.name);
    let mut hasher = Hasher::of("origin upstream");
    let (mut observed, mut listings) = (Vec::new(), ListingDigests::default());
    for task in upstream {
        // What an uncached task makes may be new each time, as a download is.
        let may_be_new = match &task.batch {
            Some(_) => !task.cacheable && !task.options.once,
            None => {
                !task.cacheable
                    && (!task.outputs.is_empty() || context.finished.handoff(task.id).is_some())
            }
        };
        if may_be_new {
            hasher.digest(&context.finished.output_hash(task.id)?);
            continue;
        }
        let mut commands = match task.batch {
            Some(_) => Vec::from_iter(&items_of(context, task, Moment::START).ok()?.items),
            None => vec![task],
        };
        commands.sort_unstable_by_key(|command| &command.name);
        for command in commands {
            let fingerprint = keys::fingerprint(context, command, Moment::START).ok()?;
            let (sources, id) = match command.item {
                Some(_) => (
                    listings.sources_of_item(graph, command, &fingerprint),
                    context.finished.observations_of_item(command),
                ),
                None => (
                    sources_digest(graph, command, &fingerprint),
                    context.finished.observations(task.id),
                ),
            };
            hasher.digest(&sources);
            observed.extend(context.inputs.observations.reads_of(command, id));
        }
    }
    let sources =
        observed.iter().flat_map(|loaded| context.inputs.observations.sources(graph, loaded));
    Some(Origin::new(hasher.finish(), (!observed.is_empty()).then_some(sources)))
}
