//! An edge's own files are its outputs and its side files. Another edge may change one, as `strip` does
//! a program. That is then put on record, and the first edge's result stays in place.

use hashbrown::HashMap;
use parking_lot::{Mutex, MutexGuard};

use super::state::Claim;
use crate::cache::{self, Entry};
use crate::digest::{Digest, Hasher};
use crate::engine::context::Context;
use crate::fingerprint::{Base, Loaded, Memo, Moment, PathState, Seen, View};
use crate::graph::{PathId, Task};
use crate::runs::Edit;

/// Stands for a result, wherever it is filed.
fn identity(memo: &Memo) -> Digest {
    cache::id_with_observations(memo.key, memo.observations)
}

/// One of a result's files that is not as its command, or another after it, has left it.
pub fn out_of_place(
    context: &Context,
    task: &Task,
    entry: &Entry,
    since: Moment,
) -> Option<PathId> {
    let inputs = &context.inputs;
    let differs = |file: &cache::Produced| {
        let path = context.graph.paths.intern(&file.path.0);
        let is_same =
            inputs.files.hash(path, since).is_ok_and(|it| it.identity() == file.content.identity());
        (!is_same).then_some(path)
    };
    let memo = entry.memo();
    let loaded = memo.observations.and_then(|id| inputs.observations.get(id));
    let view = View::new(inputs, task);
    let leftovers = loaded.iter().flat_map(|loaded| view.changed_leftovers(loaded, since));
    let is_edited = |&path: &PathId| {
        let edit =
            context.ninja.learned.lock().edits.get(&*context.graph.paths.text(path)).copied();
        edit.is_some_and(|it| {
            it == Edit { of_result: identity(&memo), left: what_is_at(context, path, since) }
        })
    };
    entry.outputs.iter().filter_map(differs).chain(leftovers).find(|path| !is_edited(path))
}

fn what_is_at(context: &Context, path: PathId, since: Moment) -> Digest {
    let (kind, digest) =
        context.inputs.files.hash(path, since).unwrap_or(PathState::Missing).identity();
    Hasher::of("edit").field([kind]).digest(&digest).finish()
}

/// The side files among a result's observations. A folder is nobody's: many edges make the same.
pub(super) fn side_files<'a>(
    context: &'a Context,
    loaded: &'a Loaded,
) -> impl Iterator<Item = PathId> {
    let own = context
        .inputs
        .observations
        .in_workspace(loaded)
        .filter(|it| it.is_leftover && it.base == Base::Workspace);
    let files =
        own.filter(|it| matches!(it.seen, Seen::File { digest: Some(_), .. } | Seen::Link(_)));
    files.map(|it| context.graph.paths.intern(&it.path))
}

fn add_claims(context: &Context, task: &Task, memo: &Memo, claims: &mut HashMap<PathId, Claim>) {
    let Some(loaded) = memo.observations.and_then(|id| context.inputs.observations.get(id)) else {
        return;
    };
    claims.extend(
        side_files(context, &loaded)
            .map(|path| (path, Claim { edge: task.id, result: identity(memo) })),
    );
}

fn claims<'c>(context: &'c Context) -> MutexGuard<'c, HashMap<PathId, Claim>> {
    let of_memos = || {
        let mut claims = HashMap::new();
        for task in &context.graph.tasks {
            if let Some(memo) = context.memos.get(&task.name) {
                add_claims(context, task, &memo, &mut claims);
            }
        }
        Mutex::new(claims)
    };
    context.ninja.claims.get_or_init(of_memos).lock()
}

/// Makes it known whose the side files of a new or a restored result are.
pub fn claim(context: &Context, task: &Task, entry: &Entry) {
    if entry.outputs.iter().any(|file| file.side) {
        add_claims(context, task, &entry.memo(), &mut claims(context));
    }
}

/// What stands for the result of the other edge whose file this is.
fn other_owner(context: &Context, task: &Task, path: PathId) -> Option<Digest> {
    match context.graph.named_producer(path) {
        Some(owner) if owner == task.id => None,
        Some(owner) => Some(
            context
                .memos
                .get(&context.graph.task(owner).name)
                .map_or(Digest::ZERO, |it| identity(&it)),
        ),
        None => claims(context)
            .get(&path)
            .filter(|claim| claim.edge != task.id)
            .map(|claim| claim.result),
    }
}

pub fn is_another_edges(context: &Context, task: &Task, path: PathId) -> bool {
    other_owner(context, task, path).is_some()
}

/// For a path that an edge's command has changed, in case that is another's.
pub(super) fn note_edit(context: &Context, task: &Task, path: PathId) {
    let Some(of_result) = other_owner(context, task, path) else { return };
    let edit = Edit { of_result, left: what_is_at(context, path, Moment::now()) };
    if context.ninja.learned.lock().edits.insert(context.graph.paths.text(path).into(), edit)
        != Some(edit)
    {
        *context.ninja.is_unsaved.lock() = true;
    }
}
