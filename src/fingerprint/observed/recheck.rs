//! Compares a result's observations with what its task sees now: whether they hold, and how they differ.

use std::cell::LazyCell;

use hashbrown::HashSet;

use super::observation::{Observation, Seen};
use super::places::join;
use super::table::{List, Loaded, Resolved, Row};
use super::tool_caches::is_kernels;
use super::view::View;
use crate::fingerprint::difference::{Change, Difference, ObservedKind};
use crate::fingerprint::stamp::Moment;
use crate::graph::{PathId, Reach, Task, TaskId};

#[derive(Clone, Copy)]
pub struct Recheck<'v, 'a> {
    view: &'v View<'a>,
}

impl<'v, 'a> Recheck<'v, 'a> {
    pub fn with(view: &'v View<'a>) -> Self {
        Self { view }
    }

    /// Whether all of a result's observations hold, as of `since` or later. The list of system paths
    /// is checked once for all the results that share it.
    pub fn holds(self, loaded: &Loaded, since: Moment) -> bool {
        let is_edge = self.view.task.edge.is_some();
        let all_hold = |list: &List| {
            let mut rows = self.view.inputs.observations.rows(list);
            rows.all(|row| (is_edge && row.observation.is_leftover) || self.row_holds(row, since))
        };
        if !all_hold(&loaded.workspace) {
            return false;
        }
        let rules = self.view.rules();
        let mut held = loaded.system.held.lock();
        if !held.is_some_and(|(its_rules, as_of)| its_rules == rules && as_of >= since) {
            if !all_hold(&loaded.system) {
                return false;
            }
            *held = Some((rules, since));
        }
        true
    }

    fn row_holds(self, row: &Row, since: Moment) -> bool {
        row.held.covers(since) || self.change(row, since).is_none()
    }

    /// The paths that are not as the command of an edge left them, or should have.
    pub fn changed_leftovers(
        self,
        loaded: &'a Loaded,
        since: Moment,
    ) -> impl Iterator<Item = PathId> {
        let rows = self.view.inputs.observations.rows(&loaded.workspace);
        let changed =
            rows.filter(move |row| row.observation.is_leftover && !self.row_holds(row, since));
        changed.map(move |row| self.resolve(row).path)
    }

    /// An unrelated edge's output that the command found absent, and that is there now. That is no cause to
    /// run an edge again, but if the edge is to run, its command would find it.
    pub fn appeared_by_chance(self, loaded: &Loaded, since: Moment) -> Option<PathId> {
        let absent = self
            .view
            .inputs
            .observations
            .rows(&loaded.workspace)
            .filter(|row| row.observation.seen == Seen::Absent);
        let mut outputs =
            absent.map(|row| self.resolve(row)).filter(|it| it.writer.is_some()).map(|it| it.path);
        outputs.find(|&path| self.view.look(path, since, |_| false) != Seen::Absent)
    }

    /// The paths among a result's observations that are there and that a task writes, each with that task.
    pub fn generated_reads(self, loaded: &'a Loaded) -> impl Iterator<Item = (PathId, TaskId)> {
        let is_read =
            |row: &&Row| !row.observation.is_leftover && row.observation.seen != Seen::Absent;
        let resolved = self
            .view
            .inputs
            .observations
            .rows(&loaded.workspace)
            .filter(is_read)
            .map(move |row| self.resolve(row));
        resolved.filter_map(|it| Some((it.path, it.writer?)))
    }

    /// A result's observations of what no task writes, each with its path, and with whether it holds.
    pub fn sources(
        self,
        loaded: &'a Loaded,
        since: Moment,
    ) -> impl Iterator<Item = (PathId, &'a Observation, bool)> {
        let table = &self.view.inputs.observations;
        let rows = table.rows(&loaded.workspace).chain(table.rows(&loaded.system));
        let is_source = move |row: &&Row| {
            let Observation { seen, is_leftover, .. } = &row.observation;
            let is_listing = matches!(seen, Seen::Listing { .. });
            !is_leftover && !matches!(seen, Seen::Program(_)) && {
                let Resolved { path, may_be_output, .. } = self.resolve(row);
                let graph = self.view.inputs.graph;
                !(may_be_output && graph.certain_owner(path).is_some()
                    || !is_listing && graph.holds_outputs(path)
                    || is_kernels(graph.paths.bytes(path)))
            }
        };
        rows.filter(is_source)
            .map(move |row| (self.resolve(row).path, &row.observation, self.row_holds(row, since)))
    }

    /// The observations that no longer hold.
    pub fn differences(self, loaded: &Loaded, since: Moment) -> Vec<Difference> {
        let table = &self.view.inputs.observations;
        let mut differences = Vec::new();
        for row in table.rows(&loaded.workspace).chain(table.rows(&loaded.system)) {
            let Some(now) = self.change(row, since) else { continue };
            differences.extend(describe(self.view.task, &row.observation, &now));
        }
        // A new file is both a path that was absent and a name in a listing.
        let mut seen = HashSet::new();
        differences.retain(|difference| seen.insert((difference.kind, difference.name.clone())));
        differences
    }

    /// A task upstream that writes one of the observed paths, or in a folder that was listed, and that is
    /// yet to be restored. A dry run cannot see what will be there. `restoring` is by task.
    pub fn pending_writer(self, loaded: &Loaded, restoring: &[bool]) -> Option<TaskId> {
        let graph = self.view.inputs.graph;
        let pending = LazyCell::new(|| {
            graph
                .ids()
                .filter(|&id| restoring[id.index()] && self.view.is_after(id))
                .collect::<Vec<_>>()
        });
        self.view.inputs.observations.rows(&loaded.workspace).find_map(|row| {
            let path = self.resolve(row).path;
            let owner = graph.owner(path, None).filter(|&owner| {
                restoring[owner.index()] && self.view.is_after_writer(owner, path)
            });
            if !matches!(row.observation.seen, Seen::Listing { .. }) {
                return owner.filter(|_| !self.view.inputs.is_assumed(path));
            }
            let writes_there = |&id: &TaskId| {
                let mut outputs = graph.task(id).outputs_as_globs(&graph.paths);
                outputs.any(|glob| glob.reach_folder(graph.paths.bytes(path)) != Reach::No)
            };
            owner.or_else(|| pending.iter().copied().find(writes_there))
        })
    }

    fn resolve(self, row: &Row) -> Resolved {
        let Observation { base, path, seen, .. } = &row.observation;
        let graph = self.view.inputs.graph;
        *row.resolved.get_or_init(|| {
            let path = graph.paths.intern(self.view.inputs.places().resolve(*base, path));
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
    fn change(self, row: &Row, since: Moment) -> Option<Now> {
        let then = &row.observation.seen;
        if let Seen::Program(location) = then {
            let now = self.view.inputs.places().locate_program(&row.observation.path, since);
            return (now != *location).then_some(Now::Seen(Seen::Program(now)));
        }
        let Resolved { path, writer, may_be_output } = self.resolve(row);
        let is_edge = self.view.task.edge.is_some();
        let is_unordered = || writer.is_some_and(|writer| !self.view.is_after(writer));
        if !is_edge && is_unordered() {
            return Some(Now::Unordered);
        }
        let is_worth_hashing = |size| {
            matches!(then, Seen::File { size: its, digest: Some(_), .. } if its.is_none_or(|its| its == size))
                && !is_kernels(self.view.inputs.graph.paths.bytes(path))
        };
        let mut now = match then {
            Seen::Modified(_) => {
                self.view.inputs.files.modified(path, since).map_or(Seen::Absent, Seen::Modified)
            }
            _ => self.view.look(path, since, is_worth_hashing),
        };
        match (then, &mut now) {
            (Seen::File { size: None, .. }, Seen::File { size, .. }) => *size = None,
            (Seen::Listing { .. }, Seen::Folder) => now = self.view.listing(path, since),
            // weaver makes this folder when it needs it.
            (Seen::Listing { .. }, Seen::Absent) if self.view.is_output_folder(path) => {
                now = self.view.listing(path, since);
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
