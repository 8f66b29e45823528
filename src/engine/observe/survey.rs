//! Sorts the paths that a command used, once it has ended: what it depends on, what it left behind,
//! what was only its own business, and what it should not have touched.

use hashbrown::{HashMap, HashSet};

use super::problem::Problem;
use super::tools::Tools;
use crate::digest::Digest;
use crate::engine::context::Context;
use crate::fingerprint::{Base, Inputs, Moment, Observation, PathState, Seen, View, join};
use crate::graph::{PathId, Task, TaskId, below};
use crate::tracer::{Access, Follow, Found, Recorder, Uses};

/// A file outside the workspace that was only statted counts by its size if it is larger than this.
const MAX_HASHED_UNREAD: u64 = 4 << 20;

#[derive(Default)]
pub struct Survey {
    pub observations: Vec<Observation>,
    pub problems: Vec<Problem>,
    /// The files and symlinks in the workspace, and the folders there that were listed.
    pub used: Vec<(PathId, Role)>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    Read,
    Listed,
    /// The command made it, and the task does not declare it.
    Written,
    /// The same, but it read what was there before.
    Edited,
}

/// Where the accesses come from.
#[derive(Clone, Copy)]
pub enum Witness {
    /// It has what was at each path when the command came to it.
    Tracer { has_failed: bool },
    /// It has only what is there now. The command started at this time on the file system's clock.
    Depfile { started: i64 },
}

struct Surveyor<'a> {
    inputs: &'a Inputs<'a>,
    task: &'a Task,
    view: &'a View<'a>,
    witness: Witness,
    ended: Moment,
    by_path: HashMap<&'a [u8], &'a Access>,
    tools: Tools<'a>,
    /// What the task's last result left behind in the workspace.
    earlier_leftovers: HashMap<&'a [u8], &'a Seen>,
    survey: Survey,
}

impl Survey {
    pub fn of(
        context: &Context,
        task: &Task,
        view: &View,
        accesses: &[Access],
        witness: Witness,
    ) -> Self {
        let inputs = &context.inputs;
        let last = context
            .memos
            .get(&task.name)
            .and_then(|memo| inputs.observations.get(memo.observations?));
        let earlier = last.iter().flat_map(|last| inputs.observations.in_workspace(last));
        let mut surveyor = Surveyor {
            inputs,
            task,
            view,
            witness,
            ended: Moment::now(),
            by_path: accesses.iter().map(|access| (&access.path[..], access)).collect(),
            tools: Tools::of(inputs, view, accesses),
            earlier_leftovers: earlier
                .filter(|it| it.is_leftover)
                .map(|it| (&it.path[..], &it.seen))
                .collect(),
            survey: Self::default(),
        };
        for access in accesses {
            surveyor.visit(access);
        }
        let mut survey = surveyor.survey;
        survey.problems.sort_by_key(|it| {
            (matches!(it, Problem::Changed(_)), inputs.graph.paths.bytes(it.path()))
        });
        if let Some(watch) = &context.request.watch {
            let changed = survey.problems.iter().filter(|it| matches!(it, Problem::Changed(_)));
            watch.noted.lock().changed_paths.extend(changed.map(|it| it.path()));
        }
        survey
    }
}

impl Surveyor<'_> {
    fn visit(&mut self, access: &Access) {
        let Some(path) = self.path_of_interest(access) else { return };
        let Access { found, uses, .. } = access;
        if let Some(folder) = self.made_folder_above(&access.path) {
            if !self.is_scratch(folder) {
                let is_there = self.stat(path) != PathState::Missing;
                if is_there || !uses.written {
                    self.leave(path, access, is_there);
                }
            }
        } else if (uses.written || uses.touched) && self.has_altered(path, access) {
            if !self.is_scratch(access) {
                self.leave(path, access, true);
            }
        } else if !(uses.written && self.is_scratch(access)) {
            match self.unordered_writer(path, found) {
                // What only walks the tree would have done as well without it.
                Some(_) if self.is_only_walked(access) && !self.tools.is_compiled(access) => {}
                Some(writer) => self.survey.problems.push(Problem::Unordered(path, writer)),
                None => self.depend(path, access),
            }
        }
    }

    /// `None` for a path that is ignored, or that the task's declaration has dealt with.
    fn path_of_interest(&self, access: &Access) -> Option<PathId> {
        let Self { inputs, task, view, .. } = *self;
        let graph = inputs.graph;
        let local = inputs.places().local(&access.path);
        let is_listed = access.names.is_some();
        if (local == b"." && !is_listed)
            || (inputs.places().is_above_workspace(&access.path)
                && !(is_listed && access.uses.from_workspace))
            || view.is_ignored(&local)
            || self.is_cargos_own(&local, access)
        {
            return None;
        }
        let path = graph.paths.intern(&local);
        let is_declared = !local.starts_with(b"/")
            && ((task.edge.is_none() && task.writes(&graph.paths, &local))
                || task.modifies(&local)
                || graph.external_dirs.contains(&path) && !is_listed
                || view.is_output_folder(path) && !is_listed);
        (!is_declared).then_some(path)
    }

    /// A task that builds in a target folder depends on the sources, which cargo stats. One that does
    /// not depends on what it uses there, unless it only comes by as it walks the tree.
    fn is_cargos_own(&self, local: &[u8], access: &Access) -> bool {
        self.tools.is_built_in(local)
            || (self.is_only_walked(access) && self.view.cargo_target(local).is_some())
    }

    /// The uppermost folder above a path that the command created or renamed.
    fn made_folder_above(&self, path: &[u8]) -> Option<&Access> {
        let above =
            memchr::memchr_iter(b'/', path).filter_map(|end| self.by_path.get(&path[..end]));
        above.copied().find(|it| it.uses.renamed || (it.uses.written && it.found == Found::Missing))
    }

    /// Whether a path that the command wrote is one of its own temporary files: it has come and gone,
    /// or lies in a folder for such files.
    fn is_scratch(&self, access: &Access) -> bool {
        let places = self.inputs.places();
        let local = places.local(&access.path);
        let has_read_old = access.uses.read && access.found != Found::Missing;
        if local.starts_with(b"/") && places.is_temporary(&local) && !has_read_old {
            return true;
        }
        access.found == Found::Missing
            && self.stat(self.inputs.graph.paths.intern(local)) == PathState::Missing
    }

    fn stat(&self, path: PathId) -> PathState {
        self.inputs.files.stat(path, self.ended).unwrap_or(PathState::Missing)
    }

    /// A call to write may have failed, or changed nothing, as `mkdir -p` often does.
    fn has_altered(&self, path: PathId, Access { found, uses, .. }: &Access) -> bool {
        match (found, self.stat(path)) {
            (Found::File(then), PathState::File(now)) if uses.written => {
                !now.is_untouched_since(then)
            }
            (Found::File(then), PathState::File(now)) => now.mode != then.mode,
            (Found::Link(then), PathState::Link(now)) => now != Digest::of(then),
            (Found::Folder, PathState::Folder) => uses.renamed,
            (Found::Special, PathState::Special) => false,
            _ => uses.written,
        }
    }

    /// The other task that is certain to write at a path.
    fn other_writer(&self, path: PathId) -> Option<TaskId> {
        let graph = self.inputs.graph;
        if graph.paths.bytes(path).starts_with(b"/") {
            return None;
        }
        graph.certain_owner(path)
    }

    /// A search may try many paths in vain that lie in another task's folder. That matters only if the
    /// command then failed.
    fn unordered_writer(&self, path: PathId, found: &Found) -> Option<TaskId> {
        // An edge of a manifest may, and the next build orders the two.
        if self.task.edge.is_some() {
            return None;
        }
        let writer = match (found, self.witness) {
            (Found::Missing, Witness::Tracer { has_failed: false }) => {
                self.inputs.graph.named_producer(path)
            }
            _ => self.other_writer(path),
        };
        writer.filter(|&writer| !self.view.is_after_writer(writer, path))
    }

    /// Whether the command came to a path in a folder that it listed, and did not read it.
    fn is_only_walked(&self, access: &Access) -> bool {
        let parent = &access.path[..memchr::memrchr(b'/', &access.path).unwrap_or(0)];
        let is_read = access.uses.read && access.found != Found::Folder;
        !is_read && self.by_path.get(parent).is_some_and(|it| it.names.is_some())
    }

    /// Observes a path as the command has left it.
    fn leave(&mut self, path: PathId, access: &Access, is_leftover: bool) {
        if let Some(writer) = self.other_writer(path).filter(|_| is_leftover) {
            return self.survey.problems.push(Problem::Overwrote(path, writer));
        }
        let mut seen = self.look(path, self.ended, true);
        if seen == Seen::Folder && access.names.is_some() {
            seen = self.view.listing(path, self.ended);
        }
        if seen == Seen::Folder && access.uses.renamed {
            self.leave_tree(access);
        }
        let has_read_old = access.uses.read && matches!(access.found, Found::File(_));
        let role = if has_read_old { Role::Edited } else { Role::Written };
        self.add(path, access, seen, is_leftover.then_some(role));
    }

    /// No call has named the files in a folder that was moved into place.
    fn leave_tree(&mut self, folder: &Access) {
        let mut recorder = Recorder::new(&self.inputs.root);
        recorder.record_tree(b"/", &folder.path, Follow::No, Uses::LOOK);
        let Ok(inside) = recorder.finish() else {
            let path = self.inputs.graph.paths.intern(self.inputs.places().local(&folder.path));
            return self.survey.problems.push(Problem::Changed(path));
        };
        for access in inside.into_iter().filter(|it| it.path != folder.path) {
            let access = Access {
                uses: Uses { read: false, renamed: false, ..folder.uses },
                names: None,
                ..access
            };
            if let Some(path) = self.path_of_interest(&access) {
                self.leave(path, &access, true);
            }
        }
    }

    /// Observes a path as the command found it.
    fn depend(&mut self, path: PathId, access: &Access) {
        let is_outside = self.inputs.graph.paths.bytes(path).starts_with(b"/");
        let seen = match &access.found {
            Found::File(file) if access.uses.kind_only => {
                Ok(Seen::File { is_executable: file.is_executable(), size: None, digest: None })
            }
            _ if access.uses.found_changed => Err(Problem::Changed(path)),
            Found::Missing if matches!(self.witness, Witness::Depfile { .. }) && !is_outside => {
                Err(Problem::NoSuchPrerequisite(path))
            }
            Found::Missing => Ok(Seen::Absent),
            Found::Link(target) => Ok(Seen::Link(Digest::of(target))),
            Found::Special => Ok(Seen::Special),
            Found::Folder if access.names.is_none() => Ok(Seen::Folder),
            Found::Folder => self.unchanged_listing(path, access),
            Found::File(_) if !is_outside && self.tools.has_old_bytecode(access) => {
                Err(Problem::OldBytecode(path))
            }
            Found::File(_) => self.unchanged_file(path, access, is_outside),
        };
        match seen {
            Ok(seen) => self.add(path, access, seen, None),
            Err(problem) => self.survey.problems.push(problem),
        }
    }

    /// The file is statted after it is hashed, so the digest is of what the command read. For one outside
    /// the workspace, an earlier stat with the same stamp vouches for a digest from before.
    fn unchanged_file(
        &self,
        path: PathId,
        access: &Access,
        is_outside: bool,
    ) -> Result<Seen, Problem> {
        let Access { found: Found::File(then), uses, .. } = access else {
            return Err(Problem::Changed(path));
        };
        let is_same = |since| {
            matches!(self.inputs.files.stat(path, since), Ok(PathState::File(now))
                if now.is_untouched_since(then) || (uses.touched && now.size() == then.size()))
        };
        let since = if is_outside && !uses.touched && is_same(Moment::START) {
            Moment::START
        } else {
            self.ended
        };
        let seen = self.look(path, since, uses.read);
        // A task upstream may have written its output within the same tick of the clock.
        let is_newer = matches!(self.witness, Witness::Depfile { started } if then.has_changed_after(started))
            && self.other_writer(path).is_none();
        if is_same(Moment::now()) && !is_newer { Ok(seen) } else { Err(Problem::Changed(path)) }
    }

    /// A name may have come or gone only if the task does not see it, or has done that itself.
    fn unchanged_listing(&self, folder: PathId, access: &Access) -> Result<Seen, Problem> {
        let paths = &self.inputs.graph.paths;
        let seen = self.view.listing(folder, self.ended);
        // In a Ninja build folder, other edges' side files come and go.
        if self.task.edge.is_some() && !paths.bytes(folder).starts_with(b"/") {
            return Ok(seen);
        }
        let listed = self.inputs.folders().list(paths, folder, self.ended).unwrap_or_default();
        let now: HashSet<&[u8]> = listed.entries().iter().map(|entry| &*entry.name).collect();
        let then: HashSet<&[u8]> = access.names.iter().flatten().map(|name| &name[..]).collect();
        let is_others_doing = |name: &[u8]| {
            !self.by_path.get(&*join(&access.path, name)).is_some_and(|it| it.uses.written)
                && !self.view.hides(folder, name)
        };
        match now.symmetric_difference(&then).find(|name| is_others_doing(name)) {
            Some(name) => Err(Problem::Changed(paths.child(folder, name))),
            None => Ok(seen),
        }
    }

    fn look(&self, path: PathId, since: Moment, was_read: bool) -> Seen {
        let is_inside = !self.inputs.graph.paths.bytes(path).starts_with(b"/");
        let mut seen =
            self.view.look(path, since, |size| is_inside || was_read || size <= MAX_HASHED_UNREAD);
        if is_inside && let Seen::File { size, digest: Some(_), .. } = &mut seen {
            *size = None;
        }
        seen
    }

    /// `left_as` is given for a leftover.
    fn add(&mut self, path: PathId, access: &Access, seen: Seen, left_as: Option<Role>) {
        let places = self.inputs.places();
        let local = self.inputs.graph.paths.bytes(path);
        // A tool with a warm cache only looks at what it left the last time. That makes it no source.
        let is_as_left = self
            .earlier_leftovers
            .get(local)
            .is_some_and(|left| **left == seen && seen != Seen::Absent);
        let left_as = left_as
            .or(is_as_left.then_some(Role::Written))
            .filter(|_| below(local, b".git").is_none());
        let Survey { observations, used, .. } = &mut self.survey;
        let is_leftover = left_as.is_some();
        let mut observe =
            |(base, path), seen| observations.push(Observation { base, path, seen, is_leftover });
        if let Some(name) = places.program_name(local).filter(|_| !is_leftover)
            && matches!(self.witness, Witness::Tracer { .. })
        {
            observe(
                (Base::SearchPath, name.to_vec()),
                Seen::Program(places.locate_program(name, self.ended)),
            );
        }
        if !local.starts_with(b"/") {
            match seen {
                _ if access.uses.kind_only => {}
                Seen::File { .. } | Seen::Link(_) => {
                    used.push((path, left_as.unwrap_or(Role::Read)))
                }
                Seen::Listing { .. } if !is_leftover => used.push((path, Role::Listed)),
                _ => {}
            }
            return observe(places.portable(local), seen);
        }
        // An edge's result holds at one path only, and its commands spell out the others.
        if self.task.edge.is_some() {
            return observe((Base::Root, local.to_vec()), seen);
        }
        // In another checkout, a path that was reached from the workspace leads somewhere else.
        if access.uses.from_workspace || places.may_be_relative(local, seen == Seen::Absent) {
            observe((Base::Workspace, places.relative(local)), seen.clone());
        }
        if access.uses.from_root {
            observe(places.portable(local), seen);
        }
    }
}
