//! Sorts what a traced edge's command wrote: its side files, its own business, and what keeps its result
//! from being restored. What it only read is left for the survey.

use hashbrown::HashSet;

use super::own_files::{is_another_edges, side_files};
use crate::cache::{self, StoredPath};
use crate::engine::context::Context;
use crate::fingerprint::{Moment, PathState, Recheck, View};
use crate::graph::{NinjaEdge, PathId, STATE_DIR, Task, below};
use crate::tracer::{Access, Follow, Found, Recorder, Uses};

#[derive(Default)]
pub(super) struct Effects {
    pub reads: Vec<Access>,
    pub side_files: Vec<PathId>,
    /// What it has changed that is not its own.
    pub edited: Vec<PathId>,
    /// One of its own files from before, which it has read, added to or kept.
    pub old_output: Option<PathId>,
    /// It has run weaver or Ninja.
    pub has_nested_build: bool,
}

struct Sorter<'a> {
    context: &'a Context<'a>,
    task: &'a Task,
    edge: &'a NinjaEdge,
    view: View<'a>,
    ended: Moment,
    /// Those of its last result.
    old_side_files: HashSet<PathId>,
    /// Those of them that are no longer as it left them. If the command has not done that, a person has.
    changed_side_files: HashSet<PathId>,
    /// The absolute paths that its depfile lists.
    listed: &'a HashSet<&'a [u8]>,
    /// The folders of the tools' caches that it has written to.
    caches: HashSet<Vec<u8>>,
    effects: Effects,
}

impl Effects {
    pub fn of(
        context: &Context,
        task: &Task,
        edge: &NinjaEdge,
        mut accesses: Vec<Access>,
        listed: &HashSet<&[u8]>,
    ) -> Self {
        let inputs = &context.inputs;
        add_moved_files(&inputs.root, &mut accesses);
        let view = View::new(inputs, task);
        let written = accesses
            .iter()
            .filter(|it| (it.uses.written || it.uses.touched) && it.found != Found::Folder);
        let written = written
            .map(|it| inputs.places().local(&it.path))
            .filter(|local| !view.is_ignored(local));
        let caches = written.filter_map(|local| view.tools_folder(&local).map(<[u8]>::to_vec));
        let caches = caches.filter(|folder| below(&inputs.root, folder).is_none()).collect();
        let last = context
            .memos
            .get(&task.name)
            .and_then(|memo| inputs.observations.get(memo.observations?));
        let old_side_files = last.iter().flat_map(|loaded| side_files(context, loaded)).collect();
        let ended = Moment::now();
        let changed_side_files = last
            .iter()
            .flat_map(|loaded| Recheck::with(&view).changed_leftovers(loaded, ended))
            .collect();
        let mut sorter = Sorter {
            context,
            task,
            edge,
            view,
            ended,
            old_side_files,
            changed_side_files,
            listed,
            caches,
            effects: Self::default(),
        };
        for access in accesses {
            sorter.visit(access);
        }
        sorter.effects
    }
}

/// No call has named the files in a folder that was moved into place.
fn add_moved_files(root: &[u8], accesses: &mut Vec<Access>) {
    let mut recorder = Recorder::new(root);
    let is_folder = |path: &[u8]| {
        rustix::fs::lstat(path)
            .is_ok_and(|it| rustix::fs::FileType::from_raw_mode(it.st_mode).is_dir())
    };
    for moved in accesses.iter().filter(|it| it.uses.renamed && is_folder(&it.path)) {
        recorder.record_tree(b"/", &moved.path, Follow::No, Uses::LOOK);
    }
    let inside = recorder.finish().unwrap_or_default();
    let paths: HashSet<&[u8]> = inside.iter().map(|it| &it.path[..]).collect();
    accesses.retain(|it| !paths.contains(&it.path[..]));
    drop(paths);
    accesses.extend(inside.into_iter().map(|it| Access {
        found: Found::Missing,
        uses: Uses::WRITE,
        names: None,
        ..it
    }));
}

impl Sorter<'_> {
    fn visit(&mut self, access: Access) {
        let graph = self.context.graph;
        let local = self.context.inputs.places().local(&access.path);
        let mut names = local.split(|&byte| byte == b'/');
        self.effects.has_nested_build |= access.uses.written
            && names.any(|it| it == STATE_DIR.as_bytes() || it == b".ninja_log");
        let is_cache =
            self.view.tools_folder(&local).is_some_and(|folder| self.caches.contains(folder));
        let is_ninjas = local
            .rsplit(|&byte| byte == b'/')
            .next()
            .is_some_and(|name| name.starts_with(b".ninja_"));
        if is_ninjas
            || self.edge.is_transient(&local)
            || self.view.is_ignored(&local)
            || (is_cache && !self.listed.contains(&access.path[..]))
        {
            return;
        }
        let path = graph.paths.intern(&local);
        if self.task.names_output(&graph.paths, path) {
            return self.check_use_of_old(path, &access);
        }
        if self.has_written(path, &access) {
            return self.written(path, &access);
        }
        if self.old_side_files.contains(&path) && !self.changed_side_files.contains(&path) {
            self.effects.side_files.push(path);
            return self.check_use_of_old(path, &access);
        }
        // Whether an unrelated edge has run yet is chance. It counts only if the command read the file.
        let is_only_seen = matches!(access.found, Found::File(_)) && !access.uses.read;
        if !is_only_seen || graph.named_producer(path).is_none_or(|other| self.view.is_after(other))
        {
            self.effects.reads.push(access);
        }
    }

    fn now(&self, path: PathId) -> PathState {
        self.context.inputs.files.stat(path, self.ended).unwrap_or(PathState::Missing)
    }

    /// A file that was opened for writing and stayed as it was has only been read. `mkdir -p` counts in the
    /// build folder, so that a result is the same whichever edge came first.
    fn has_written(&self, path: PathId, Access { found, uses, .. }: &Access) -> bool {
        if !(uses.written || uses.touched) {
            return false;
        }
        match (found, self.now(path)) {
            (Found::File(then), PathState::File(now)) if uses.written => {
                !now.is_untouched_since(then)
            }
            (Found::File(then), PathState::File(now)) => {
                (now.mode, now.modified()) != (then.mode, then.modified())
            }
            (Found::Folder, PathState::Folder) => uses.written && self.may_be_side_file(path),
            (Found::Special, PathState::Special) => false,
            _ => uses.written,
        }
    }

    fn may_be_side_file(&self, path: PathId) -> bool {
        let stored = StoredPath(self.context.graph.paths.bytes(path).to_vec());
        cache::may_be_side_file(&self.context.inputs, self.task, &stored)
    }

    fn written(&mut self, path: PathId, access: &Access) {
        let is_new = access.found == Found::Missing;
        let was_own = self.old_side_files.contains(&path);
        let is_own =
            || self.may_be_side_file(path) && !is_another_edges(self.context, self.task, path);
        match self.now(path) {
            PathState::Missing if is_new || was_own || access.found == Found::Folder => {}
            PathState::Folder if self.may_be_side_file(path) => self.effects.side_files.push(path),
            // Many edges may add to one log, in any order.
            PathState::File(_) | PathState::Link(_)
                if !access.uses.appended
                    && (is_new || was_own || !access.uses.read)
                    && is_own() =>
            {
                self.effects.side_files.push(path);
                self.check_use_of_old(path, access);
            }
            _ => self.effects.edited.push(path),
        }
    }

    /// What a command makes of its old output may not be what it would make of nothing, as with `ar r`.
    fn check_use_of_old(&mut self, path: PathId, Access { found, uses, .. }: &Access) {
        let name = self.context.graph.paths.bytes(path);
        // A Fortran compiler only compares a module with the new one, to leave it alone if they are equal.
        let is_module = name.ends_with(b".mod") || name.ends_with(b".smod");
        let was_there = matches!(found, Found::File(_) | Found::Link(_));
        if was_there
            && (uses.read || uses.appended || !uses.written)
            && !(is_module && self.edge.restat)
        {
            self.effects.old_output.get_or_insert(path);
        }
    }
}
