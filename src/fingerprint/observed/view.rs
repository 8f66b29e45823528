//! The files as one task sees them: without what it ignores, and without the outputs of the tasks that
//! it does not run after. Observations are both taken and checked through this, so the two agree.

use std::cell::LazyCell;
use std::sync::Arc;

use hashbrown::HashSet;

use super::ancestry::Ancestry;
use super::listings::{Name, Names, OutputName, digest_of};
use super::observation::{Base, Observation, Seen};
use super::places::join;
use super::table::{List, Loaded, Resolved, Row};
use super::tool_caches::{
    ignored_part, ignored_part_for_edges, is_kernels, is_transient_in_build, tools_folder,
};
use crate::digest::{Digest, Hasher};
use crate::fingerprint::difference::{Change, Difference, ObservedKind};
use crate::fingerprint::inputs::Inputs;
use crate::fingerprint::path_state::PathState;
use crate::fingerprint::stamp::Moment;
use crate::graph::{Glob, PathId, RESERVED_NAMES, Reach, Task, TaskId, below};

/// The most bytes of a listing's names that are kept to explain a change.
const MAX_NAMES: usize = 4096;

pub struct View<'a> {
    inputs: &'a Inputs<'a>,
    task: &'a Task,
    upstream: Ancestry<'a>,
}

impl<'a> View<'a> {
    pub fn new(inputs: &'a Inputs<'a>, task: &'a Task) -> Self {
        Self { inputs, task, upstream: Ancestry::new(inputs.graph, task, &inputs.barriers) }
    }

    fn ignore_globs(&self) -> impl Iterator<Item = &Glob> {
        let Task { options, excludes, .. } = self.task;
        let lists = [&options.ignore, excludes].into_iter().flatten();
        lists.flat_map(|globs| globs.iter()).chain(self.task.output_excludes())
    }

    /// The digest of all in the task that decides what is observed, and is not in its key.
    pub fn rules(&self) -> Digest {
        let mut hasher = Hasher::of("observation rules");
        hasher.field(self.task.options.depfile.as_deref().unwrap_or_default());
        for glob in self.ignore_globs() {
            hasher.field(glob.text());
        }
        hasher.finish()
    }

    /// Whether the task depends on another, by any chain of edges.
    pub fn is_after(&self, other: TaskId) -> bool {
        self.upstream.has_task(other)
    }

    /// The same for the owner of a path, which may be another item of the task's own batch.
    pub fn is_after_writer(&self, owner: TaskId, path: PathId) -> bool {
        self.upstream.has_task(owner) || self.upstream.has_item_writing(path)
    }

    /// Whether a local path is ignored. A tool's cache is not, where a task declares it as an output.
    pub fn is_ignored(&self, path: &[u8]) -> bool {
        self.is_ignored_by_task(path) || self.is_ignored_by_all(path)
    }

    fn is_ignored_by_all(&self, path: &[u8]) -> bool {
        let ignored = if self.task.edge.is_some() { ignored_part_for_edges } else { ignored_part };
        ignored(self.inputs.places(), path).is_some_and(|part| !self.is_declared_in(path, part))
    }

    /// The folder that may be one tool's cache, of those that an edge of a manifest does not ignore.
    pub fn tools_folder<'p>(&self, path: &'p [u8]) -> Option<&'p [u8]> {
        tools_folder(self.inputs.places(), path)
    }

    /// The folder `target` beside a `Cargo.toml` that a local path lies in, unless the path is a
    /// declared output.
    pub fn cargo_target<'p>(&self, path: &'p [u8]) -> Option<&'p [u8]> {
        const NAME: &[u8] = b"target";
        let paths = &self.inputs.graph.paths;
        let is_target = |start: &usize| {
            let manifest = || paths.intern([&path[..*start], b"Cargo.toml"].concat());
            (*start == 0 || path[start - 1] == b'/')
                && matches!(path.get(start + NAME.len()), None | Some(b'/'))
                && matches!(
                    self.inputs.files.stat(manifest(), Moment::START),
                    Ok(PathState::File(_))
                )
        };
        let start = memchr::memmem::find_iter(path, NAME).find(is_target)?;
        Some(&path[..start + NAME.len()]).filter(|part| !self.is_declared_in(path, part))
    }

    /// Whether a path is an output that was declared with the name of the cache in it.
    fn is_declared_in(&self, path: &[u8], cache: &[u8]) -> bool {
        let graph = self.inputs.graph;
        let owner = |path| graph.owner(path, None);
        !path.starts_with(b"/")
            && owner(graph.paths.intern(path)).is_some()
            && graph.paths.parent(graph.paths.intern(cache)).and_then(owner).is_none()
    }

    /// A keyed input counts by its keys alone.
    fn is_ignored_by_task(&self, path: &[u8]) -> bool {
        let places = self.inputs.places();
        self.task.options.keys_of(path).next().is_some() || self.ignore_globs().any(|glob| match glob.text().as_bytes() {
            _ if !path.starts_with(b"/") => glob.covers(path),
            [b'~', b'/', ..] => matches!(places.portable(path), (Base::Home, rest) if glob.covers(&join(b"~", &rest))),
            text if below(text, b"..").is_some() => glob.covers(&places.relative(path)),
            _ => glob.covers(path),
        })
    }

    /// A name that leaves no trace in the folder's listing, whether it is there or not.
    pub fn hides(&self, folder: PathId, name: &[u8]) -> bool {
        let graph = self.inputs.graph;
        let path = graph.paths.child(folder, name);
        let bytes = graph.paths.bytes(path);
        RESERVED_NAMES.iter().any(|it| it.as_bytes() == name)
            || self.is_tool_cache(bytes)
            || self.is_ignored_by_task(bytes)
            || self.task.writes(&graph.paths, bytes)
            || (graph.owners.may_hold_output(&graph.paths, path)
                && !graph.paths.path(path).is_file())
            || graph.certain_owner(path).is_some_and(|owner| !self.is_after_writer(owner, path))
    }

    fn is_tool_cache(&self, path: &[u8]) -> bool {
        let graph = self.inputs.graph;
        let is_transient = || {
            !path.starts_with(b"/")
                && path.rsplit(|&byte| byte == b'/').next().is_some_and(is_transient_in_build)
                && graph.named_producer(graph.paths.intern(path)).is_none()
        };
        self.is_ignored_by_all(path)
            || self.cargo_target(path) == Some(path)
            || (self.task.edge.is_some() && is_transient())
    }

    fn names(&self, folder: PathId, since: Moment) -> Arc<Names> {
        let Inputs { graph, observed_listings, .. } = self.inputs;
        let is_tool_cache =
            |name: &[u8]| self.is_tool_cache(&join(graph.paths.bytes(folder), name));
        observed_listings.get(graph, self.inputs.folders(), folder, since, is_tool_cache)
    }

    fn is_wanted(&self, folder: PathId, name: &Name) -> bool {
        let path = || join(self.inputs.graph.paths.bytes(folder), &name.bytes);
        self.ignore_globs().next().is_none() || !self.is_ignored_by_task(&path())
    }

    fn has_source(&self, folder: PathId, since: Moment) -> bool {
        let names = self.names(folder, self.inputs.observed_listings.relaxed(folder, since));
        names.sources.iter().any(|name| self.is_wanted(folder, name))
            || names.output_folders.iter().any(|(_, inner)| self.has_source(*inner, since))
    }

    /// A path that only matches the pattern of a batch's outputs may be a source.
    fn shows(&self, output: &OutputName) -> bool {
        if self.is_after_writer(output.owner, output.path) {
            return true;
        }
        if output.is_certain.get().is_none()
            && self.inputs.graph.certain_owner(output.path).is_some()
        {
            let _ = output.is_certain.set(());
        }
        // Which files an item's wildcard covers is not known for the others of its batch.
        let may_be_siblings =
            output.owner == self.task.id && self.task.outputs.iter().any(|it| it.path().is_none());
        output.is_certain.get().is_none() && !may_be_siblings
    }

    /// The names that the task sees in a folder, as of `since` or later.
    pub fn listing(&self, folder: PathId, since: Moment) -> Seen {
        let names = self.names(folder, since);
        let sources = || names.sources.iter().filter(|name| self.is_wanted(folder, name));
        let outputs = names.outputs.iter().filter(|it| self.shows(it)).map(|it| &it.name);
        let folders = names.output_folders.iter().filter(|(_, path)| self.has_source(*path, since));
        let mut others: Vec<&Name> = outputs.chain(folders.map(|(name, _)| name)).collect();
        others.retain(|name| self.is_wanted(folder, name));
        let of_sources = match self.ignore_globs().next() {
            None => names.sources_digest(),
            Some(_) => digest_of(sources()),
        };
        let digest = Hasher::of("listing")
            .digest(&of_sources)
            .digest(&digest_of(others.iter().copied()))
            .finish();
        let mut text = Vec::new();
        let is_kept = !self.inputs.graph.paths.bytes(folder).starts_with(b"/")
            && sources().chain(others).all(|name| {
                text.extend(name.bytes.iter().chain(b"/"));
                text.len() <= MAX_NAMES
            });
        Seen::Listing { digest, names: is_kept.then(|| text.into()) }
    }

    /// What is at a path as of `since` or later, with a file's digest if `hashes` says so for its size.
    pub fn look(&self, path: PathId, since: Moment, hashes: impl Fn(u64) -> bool) -> Seen {
        let inputs = self.inputs;
        let assumed = inputs.assumed(path);
        match assumed
            .unwrap_or_else(|| inputs.files.stat(path, since).unwrap_or(PathState::Missing))
        {
            PathState::Missing => Seen::Absent,
            PathState::Folder => Seen::Folder,
            PathState::Link(target) => Seen::Link(target),
            PathState::Special => Seen::Special,
            PathState::File(file) => {
                let digest = match assumed {
                    Some(state) => Some(inputs.identity(path, &state).1),
                    None if !hashes(file.size()) => None,
                    // The kernel's own files say so too, and reading one may never end.
                    None if file.size() == 0 => Some(Digest::of("")),
                    None => {
                        inputs.files.hash(path, since).ok().map(|it| inputs.identity(path, &it).1)
                    }
                };
                Seen::File { is_executable: file.is_executable(), size: Some(file.size()), digest }
            }
        }
    }

    /// Whether all of a result's observations hold, as of `since` or later. The list of system paths
    /// is checked once for all the results that share it.
    pub fn holds(&self, loaded: &Loaded, since: Moment) -> bool {
        let is_edge = self.task.edge.is_some();
        let all_hold = |list: &List| {
            let mut rows = self.inputs.observations.rows(list);
            rows.all(|row| (is_edge && row.observation.is_leftover) || self.row_holds(row, since))
        };
        if !all_hold(&loaded.workspace) {
            return false;
        }
        let rules = self.rules();
        let mut held = loaded.system.held.lock();
        if !held.is_some_and(|(its_rules, as_of)| its_rules == rules && as_of >= since) {
            if !all_hold(&loaded.system) {
                return false;
            }
            *held = Some((rules, since));
        }
        true
    }

    fn row_holds(&self, row: &Row, since: Moment) -> bool {
        row.held.covers(since) || self.change(row, since).is_none()
    }

    /// The paths that are not as the command of an edge left them, or should have.
    pub fn changed_leftovers(
        &self,
        loaded: &'a Loaded,
        since: Moment,
    ) -> impl Iterator<Item = PathId> {
        let rows = self.inputs.observations.rows(&loaded.workspace);
        let changed =
            rows.filter(move |row| row.observation.is_leftover && !self.row_holds(row, since));
        changed.map(|row| self.resolve(row).path)
    }

    /// An unrelated edge's output that the command found absent, and that is there now. That is no cause to
    /// run an edge again, but if the edge is to run, its command would find it.
    pub fn appeared_by_chance(&self, loaded: &Loaded, since: Moment) -> Option<PathId> {
        let absent = self
            .inputs
            .observations
            .rows(&loaded.workspace)
            .filter(|row| row.observation.seen == Seen::Absent);
        let mut outputs =
            absent.map(|row| self.resolve(row)).filter(|it| it.writer.is_some()).map(|it| it.path);
        outputs.find(|&path| self.look(path, since, |_| false) != Seen::Absent)
    }

    /// The paths among a result's observations that are there and that a task writes, each with that task.
    pub fn generated_reads(&self, loaded: &'a Loaded) -> impl Iterator<Item = (PathId, TaskId)> {
        let is_read =
            |row: &&Row| !row.observation.is_leftover && row.observation.seen != Seen::Absent;
        let resolved = self
            .inputs
            .observations
            .rows(&loaded.workspace)
            .filter(is_read)
            .map(|row| self.resolve(row));
        resolved.filter_map(|it| Some((it.path, it.writer?)))
    }

    /// A result's observations of what no task writes, each with its path, and with whether it holds.
    pub fn sources(
        &self,
        loaded: &'a Loaded,
        since: Moment,
    ) -> impl Iterator<Item = (PathId, &'a Observation, bool)> {
        let table = &self.inputs.observations;
        let rows = table.rows(&loaded.workspace).chain(table.rows(&loaded.system));
        let is_source = |row: &&Row| {
            let Observation { seen, is_leftover, .. } = &row.observation;
            let is_listing = matches!(seen, Seen::Listing { .. });
            !is_leftover && !matches!(seen, Seen::Program(_)) && {
                let Resolved { path, may_be_output, .. } = self.resolve(row);
                let graph = self.inputs.graph;
                !(may_be_output && graph.certain_owner(path).is_some()
                    || !is_listing && graph.holds_outputs(path)
                    || is_kernels(graph.paths.bytes(path)))
            }
        };
        rows.filter(is_source)
            .map(move |row| (self.resolve(row).path, &row.observation, self.row_holds(row, since)))
    }

    /// The observations that no longer hold.
    pub fn differences(&self, loaded: &Loaded, since: Moment) -> Vec<Difference> {
        let table = &self.inputs.observations;
        let mut differences = Vec::new();
        for row in table.rows(&loaded.workspace).chain(table.rows(&loaded.system)) {
            let Some(now) = self.change(row, since) else { continue };
            differences.extend(describe(self.task, &row.observation, &now));
        }
        // A new file is both a path that was absent and a name in a listing.
        let mut seen = HashSet::new();
        differences.retain(|difference| seen.insert((difference.kind, difference.name.clone())));
        differences
    }

    /// A task upstream that writes one of the observed paths, or in a folder that was listed, and that is
    /// yet to be restored. A dry run cannot see what will be there. `restoring` is by task.
    pub fn pending_writer(&self, loaded: &Loaded, restoring: &[bool]) -> Option<TaskId> {
        let graph = self.inputs.graph;
        let pending = LazyCell::new(|| {
            graph.ids().filter(|&id| restoring[id.index()] && self.is_after(id)).collect::<Vec<_>>()
        });
        self.inputs.observations.rows(&loaded.workspace).find_map(|row| {
            let path = self.resolve(row).path;
            let owner = graph
                .owner(path, None)
                .filter(|&owner| restoring[owner.index()] && self.is_after_writer(owner, path));
            if !matches!(row.observation.seen, Seen::Listing { .. }) {
                return owner.filter(|_| !self.inputs.is_assumed(path));
            }
            let writes_there = |&id: &TaskId| {
                let mut outputs = graph.task(id).outputs_as_globs(&graph.paths);
                outputs.any(|glob| glob.reach_folder(graph.paths.bytes(path)) != Reach::No)
            };
            owner.or_else(|| pending.iter().copied().find(writes_there))
        })
    }

    fn resolve(&self, row: &Row) -> Resolved {
        let Observation { base, path, seen, .. } = &row.observation;
        let graph = self.inputs.graph;
        *row.resolved.get_or_init(|| {
            let path = graph.paths.intern(self.inputs.places().resolve(*base, path));
            let may_be_output = graph.owner(path, None).is_some();
            let writer = match seen {
                _ if !may_be_output => None,
                Seen::Absent => graph.named_producer(path),
                _ => graph.owners.writer(&graph.paths, path),
            };
            Resolved { path, writer, may_be_output }
        })
    }

    /// What is there now, if that is not what was observed.
    fn change(&self, row: &Row, since: Moment) -> Option<Now> {
        let then = &row.observation.seen;
        if let Seen::Program(location) = then {
            let now = self.inputs.places().locate_program(&row.observation.path, since);
            return (now != *location).then_some(Now::Seen(Seen::Program(now)));
        }
        let Resolved { path, writer, may_be_output } = self.resolve(row);
        let is_edge = self.task.edge.is_some();
        let is_unordered = || writer.is_some_and(|writer| !self.is_after(writer));
        if !is_edge && is_unordered() {
            return Some(Now::Unordered);
        }
        let is_worth_hashing = |size| {
            matches!(then, Seen::File { size: its, digest: Some(_), .. } if its.is_none_or(|its| its == size))
                && !is_kernels(self.inputs.graph.paths.bytes(path))
        };
        let mut now = match then {
            Seen::Modified(_) => {
                self.inputs.files.modified(path, since).map_or(Seen::Absent, Seen::Modified)
            }
            _ => self.look(path, since, is_worth_hashing),
        };
        match (then, &mut now) {
            (Seen::File { size: None, .. }, Seen::File { size, .. }) => *size = None,
            (Seen::Listing { .. }, Seen::Folder) => now = self.listing(path, since),
            // weaver makes this folder when it needs it.
            (Seen::Listing { .. }, Seen::Absent) if self.is_output_folder(path) => {
                now = self.listing(path, since);
            }
            _ => {}
        }
        if now != *then {
            // Whether an unrelated edge has run yet is chance, and no cause to run this one again.
            let is_chance = is_edge && *then == Seen::Absent && is_unordered();
            return (!is_chance).then_some(Now::Seen(now));
        }
        if !may_be_output && !matches!(then, Seen::Listing { .. }) {
            row.held.set(since);
        }
        None
    }

    /// Whether weaver makes this folder for the outputs below it.
    pub fn is_output_folder(&self, folder: PathId) -> bool {
        let paths = &self.inputs.graph.paths;
        let mut named = self.task.outputs.iter().filter_map(|output| output.path());
        self.inputs.graph.holds_outputs(folder)
            || (self.task.item.is_some()
                && named.any(|it| paths.ancestors(it).any(|above| above == folder)))
    }
}

enum Now {
    Seen(Seen),
    /// The path has become the output of a task that this one does not run after.
    Unordered,
}

fn describe(task: &Task, then: &Observation, now: &Now) -> Vec<Difference> {
    let kind = match then.seen {
        Seen::Program(_) => ObservedKind::Program,
        _ if then.is_leftover && task.edge.is_none() => ObservedKind::Leftover,
        _ => ObservedKind::Observed,
    };
    let Now::Seen(now) = now else {
        return vec![Difference::observed(ObservedKind::Unordered, then.name(), Change::Changed)];
    };
    let change = match (&then.seen, now) {
        (Seen::Listing { names: Some(before), .. }, Seen::Listing { names: Some(after), .. }) => {
            let names = |text| <[u8]>::split(text, |&byte| byte == b'/').collect::<Vec<_>>();
            let (before, after) = (names(before), names(after));
            let difference = |name: &[u8], change| {
                let name = String::from_utf8_lossy(&join(&then.path, name)).into_owned();
                Difference::observed(ObservedKind::Observed, name, change)
            };
            let added = after.iter().filter(|name| !before.contains(name));
            let removed = before.iter().filter(|name| !after.contains(name));
            let named: Vec<Difference> = (added.map(|name| difference(name, Change::Added)))
                .chain(removed.map(|name| difference(name, Change::Removed)))
                .collect();
            if !named.is_empty() {
                return named;
            }
            Change::Changed
        }
        (Seen::Modified(_), Seen::Modified(_)) => Change::Touched,
        (Seen::Lacking, _) => Change::Lacking,
        (Seen::Absent | Seen::Program(None), _) => Change::Added,
        (_, Seen::Absent | Seen::Program(None)) => Change::Removed,
        (Seen::File { digest: before @ Some(_), .. }, Seen::File { digest: after, .. })
            if before == after =>
        {
            Change::Kind
        }
        _ => Change::Changed,
    };
    vec![Difference::observed(kind, then.name(), change)]
}
