//! An edge's own files are its outputs and its side files. This says whose a file is, and whether a
//! result's are in place.

use hashbrown::HashMap;
use parking_lot::{Mutex, MutexGuard};

use super::state::Claim;
use crate::cache::{self, Content, Entry, Produced};
use crate::digest::{Digest, Hasher};
use crate::engine::context::Context;
use crate::engine::ownership::is_from_attempt;
use crate::fingerprint::{Base, Loaded, Memo, Moment, PathState, Recheck, Seen, View};
use crate::graph::{PathId, Task};

/// Stands for a result, wherever it is filed.
pub(super) fn identity(memo: &Memo) -> Digest {
    cache::id_with_observations(memo.key, memo.observations)
}

/// Stands for what is at a path.
pub(super) fn content_at(context: &Context, path: PathId, since: Moment) -> Digest {
    let (kind, digest) =
        context.inputs.files.hash(path, since).unwrap_or(PathState::Missing).identity();
    Hasher::of("edit").field([kind]).digest(&digest).finish()
}

/// One of a result's files that is not as its command, or an editor after it, has left it. Else a side
/// file that only another result of the edge has.
pub fn out_of_place(
    context: &Context,
    task: &Task,
    entry: &Entry,
    since: Moment,
) -> Option<PathId> {
    let Context { inputs, graph, .. } = context;
    let memo = entry.memo();
    let differing = entry.outputs.iter().filter(|file| !context.is_on_disk(file, since));
    let loaded = memo.observations.and_then(|id| inputs.observations.get(id));
    let view = View::new(inputs, task);
    let leftovers =
        loaded.iter().flat_map(|loaded| Recheck::with(&view).changed_leftovers(loaded, since));
    let is_edited = |&path: &PathId| {
        let edit = context
            .ninja
            .learned
            .lock()
            .edits
            .get(&*graph.paths.text(path))
            .map(|it| (it.of_result, it.left));
        edit.is_some_and(|edit| edit == (identity(&memo), content_at(context, path, since)))
    };
    let mut changed = differing.map(|file| graph.paths.intern(&file.path.0)).chain(leftovers);
    changed
        .find(|path| !is_edited(path))
        .or_else(|| stale_side_files(context, task, entry, since).pop())
}

/// The side files of the edge's last result that this one lacks, and that are still as they were made. A
/// clean build would not have them.
pub fn stale_side_files(
    context: &Context,
    task: &Task,
    entry: &Entry,
    since: Moment,
) -> Vec<PathId> {
    let is_last = context.memos.get(&task.name).is_some_and(|memo| memo.entry == entry.id);
    let last = if is_last { None } else { context.last_success(task) };
    let files = last.iter().flat_map(|last| &last.entry.outputs);
    let is_stale = |file: &&Produced| {
        file.side
            && !matches!(file.content, Content::Folder)
            && entry.output(&file.path.0).is_none()
            && context.is_on_disk(file, since)
    };
    let paths = files.filter(is_stale).map(|file| context.graph.paths.intern(&file.path.0));
    paths.filter(|&path| !is_another_edges(context, task, path)).collect()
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
pub(super) fn other_owner(context: &Context, task: &Task, path: PathId) -> Option<Digest> {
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

pub(super) fn is_another_edges(context: &Context, task: &Task, path: PathId) -> bool {
    other_owner(context, task, path).is_some()
}

/// A side file is not written over what another edge or a person has put there. The command may well
/// leave that alone, as with a file of settings that it only creates, so it is for the command to decide.
pub fn check_side_files(context: &Context, task: &Task, entry: &Entry) -> Result<(), String> {
    let now = Moment::now();
    let last = std::cell::LazyCell::new(|| context.last_success(task));
    for file @ Produced { path: name, .. } in entry.outputs.iter().filter(|file| file.side) {
        let path = context.graph.paths.intern(&name.0);
        if is_another_edges(context, task, path) {
            return Err(format!("another edge writes {name} too"));
        }
        let Ok(state @ PathState::File(on_disk)) = context.inputs.files.hash(path, now) else {
            continue;
        };
        let is_edited = || context.ninja.learned.lock().edits.contains_key(&name.to_string());
        // After a power cut a file may be empty.
        let is_ours = on_disk.size() == 0
            || context.is_on_disk(file, now)
            || last.as_ref().is_some_and(|last| last.entry.made(&name.0, &state))
            || is_edited()
            || is_from_attempt(context, task, path);
        if !is_ours {
            return Err(format!("its side file {name} was changed by something else"));
        }
    }
    Ok(())
}
