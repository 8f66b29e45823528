//! The sources of a run as they were when it ended, with which `weaver watch` compares the disk. A file
//! is read only if its stamp is new, so touching one is no change.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use hashbrown::{HashMap, HashSet};

use super::inputs::{Inputs, Scan};
use super::observed::{Seen, View};
use super::path_state::PathState;
use super::stamp::{Clock, Moment};
use crate::digest::Digest;
use crate::graph::{Graph, Input, PathId, Task, TaskId, Tree, TreeKind};

/// A file that had changed so shortly before it was read may have changed again under the same stamp.
const RACY_NANOS: i64 = 2_100_000_000;

pub struct Baseline {
    /// Through symlinks. The digest of one that has not been read is zero.
    files: HashMap<PathId, PathState>,
    /// The globs and folders, each with the batch whose item reads it.
    trees: Vec<(Arc<Tree>, Option<TaskId>)>,
    /// The globs of axes, by identity, each with the sources that it matched.
    axes: HashMap<Digest, (Arc<Tree>, HashSet<PathId>)>,
    /// By folder and rules of observation: a task that was seen to list it, and what that sees there.
    listings: HashMap<(PathId, Digest), (TaskId, Seen)>,
    /// When the files were last known to be so, on the file system's clock.
    as_of: i64,
    clock: Clock,
    cache_dir: PathBuf,
}

/// What a comparison of all sources has found.
pub struct Comparison {
    pub changed: Vec<PathId>,
    /// Those in which a new name may be a change.
    pub folders: Vec<PathId>,
    /// The sources that are symlinks, each with what it leads to.
    pub links: Vec<(PathId, PathId)>,
}

impl Baseline {
    /// Of what the tasks declare. They are scanned as of `since`, which is a moment ago.
    pub fn of_declared(inputs: &Inputs, tasks: &[&Task], cache_dir: &Path, since: Moment) -> Self {
        let (graph, clock) = (inputs.graph, inputs.files.clock);
        let as_of = clock.now();
        let Scan { sources, missing, trees } = inputs.scan(tasks.iter().copied(), since);
        let mut baseline = Self {
            files: sources.into_iter().collect(),
            trees,
            axes: HashMap::new(),
            listings: HashMap::new(),
            as_of,
            clock,
            cache_dir: cache_dir.to_owned(),
        };
        missing.into_iter().for_each(|path| baseline.add_file(inputs, path, since));
        // Where one file cannot be read, the scan has none of its tree.
        for (tree, batch) in baseline.trees.clone() {
            if inputs.listing(&tree, since).is_err() {
                sources_in(inputs, &tree, batch, since)
                    .for_each(|path| baseline.add_file(inputs, path, since));
            }
            if tree.kind == TreeKind::Git {
                for folder in graph
                    .paths
                    .ancestors(graph.paths.intern(tree.glob.base()))
                    .chain([PathId::ROOT])
                {
                    baseline.add_file(inputs, graph.paths.child(folder, b".gitignore"), since);
                }
            }
        }
        let axes = tasks.iter().flat_map(|task| &task.batch).flat_map(|batch| &batch.axes);
        for input in axes.filter_map(|axis| axis.input.as_ref()) {
            if let Input::Tree(tree) = input {
                baseline
                    .axes
                    .insert(tree.identity, (tree.clone(), source_matches(inputs, tree, since)));
            }
        }
        // An item has the options of its batch.
        for task in tasks.iter().filter(|task| task.item.is_none()) {
            let env_files = task.options.env_file.iter().map(|file| graph.paths.intern(file));
            let named = task.options.tools.iter().filter(|name| !name.contains('/'));
            let tools = named
                .filter_map(|name| inputs.tools.locate(&graph.paths, task, name, &[], since).ok());
            for path in env_files.chain(tools.map(|tool| tool.real)) {
                if graph.owner(graph.relative_path(path).unwrap_or(path), None).is_none() {
                    baseline.add_file(inputs, path, since);
                }
            }
        }
        baseline
    }

    pub fn add_file(&mut self, inputs: &Inputs, path: PathId, since: Moment) {
        self.files.entry(path).or_insert_with(|| state_of(inputs, path, since));
    }

    /// For a file that was only statted, and may be very large. Any write to it is a change.
    pub fn add_unread_file(&mut self, inputs: &Inputs, path: PathId, since: Moment) {
        match inputs.files.stat(path, since) {
            Ok(state @ PathState::File(_)) => _ = self.files.entry(path).or_insert(state),
            _ => self.add_file(inputs, path, since),
        }
    }

    /// For a folder that the task, or an item of it, was seen to list.
    pub fn add_listing(&mut self, inputs: &Inputs, task: &Task, folder: PathId, since: Moment) {
        let view = View::new(inputs, inputs.graph.task(task.id));
        self.listings
            .entry((folder, view.rules()))
            .or_insert_with(|| (task.id, view.listing(folder, since)));
    }

    pub fn files(&self) -> &HashMap<PathId, PathState> {
        &self.files
    }

    pub fn is_empty(&self) -> bool {
        self.files.is_empty() && self.trees.is_empty() && self.axes.is_empty()
    }

    /// Those of the `suspects` whose content has changed.
    pub fn changed_among(&self, graph: &Graph, suspects: &[PathId]) -> Vec<PathId> {
        let inputs = Inputs::new(graph, self.clock, &self.cache_dir);
        let has_changed = |path: &PathId| {
            self.files.get(path).is_some_and(|then| if_unchanged(&inputs, *path, then).is_none())
        };
        suspects.iter().copied().filter(has_changed).collect()
    }

    /// Looks at every source. It stops reading files once it has found a few changes.
    pub fn compare(&mut self, graph: &Graph) -> Comparison {
        const ENOUGH: usize = 100;
        let inputs = Inputs::new(graph, self.clock, &self.cache_dir);
        let (since, began) = (Moment::START, self.clock.now());
        let (mut changed, mut links) = (Vec::new(), Vec::new());
        for (&path, then) in &mut self.files {
            let mut stat = inputs.files.stat(path, since);
            if let Ok(PathState::Link(_)) = stat
                && let Some(target) = destination(&inputs, path)
            {
                links.push((path, target));
                stat = inputs.files.stat(target, since);
            }
            let is_racy = matches!(then, PathState::File(file) if file.has_changed_after(self.as_of - RACY_NANOS));
            if !is_racy && stat.is_ok_and(|now| now.has_stamp_of(then)) {
                continue;
            }
            match if_unchanged(&inputs, path, then) {
                Some(now) => *then = now,
                None => changed.push(path),
            }
            if changed.len() == ENOUGH {
                break;
            }
        }
        for (tree, batch) in &self.trees {
            changed.extend(
                sources_in(&inputs, tree, *batch, since)
                    .filter(|path| !self.files.contains_key(path)),
            );
        }
        for (tree, then) in self.axes.values() {
            changed.extend(source_matches(&inputs, tree, since).symmetric_difference(then));
        }
        for (&(folder, _), (task, then)) in &self.listings {
            changed.extend(
                (View::new(&inputs, graph.task(*task)).listing(folder, since) != *then)
                    .then_some(folder),
            );
        }
        if changed.is_empty() {
            self.as_of = began;
        }
        let trees =
            self.trees.iter().map(|(tree, _)| tree).chain(self.axes.values().map(|(tree, _)| tree));
        let mut folders = inputs.folders().ids();
        folders.extend(trees.map(|tree| graph.paths.intern(tree.glob.base())));
        Comparison { changed, folders, links }
    }
}

/// What cannot be read counts as one state, so that it is a change when it can be again.
fn state_of(inputs: &Inputs, path: PathId, since: Moment) -> PathState {
    inputs.files.follow(path, since).unwrap_or(PathState::Special)
}

/// What is at the path now, if to a task that is the same as `then`.
fn if_unchanged(inputs: &Inputs, path: PathId, then: &PathState) -> Option<PathState> {
    let itself = inputs.files.stat(path, Moment::START).ok();
    match then {
        PathState::File(file) if file.digest == Digest::ZERO => {
            itself.filter(|now| now.has_stamp_of(then))
        }
        // To git, a symlink to a folder is the link alone.
        PathState::Link(_) if itself == Some(*then) && inputs.graph.paths.path(path).is_dir() => {
            itself
        }
        _ => Some(state_of(inputs, path, Moment::START))
            .filter(|now| now.identity() == then.identity()),
    }
}

/// None if the tree cannot be listed. That has failed its task, which has said why.
fn sources_in(
    inputs: &Inputs,
    tree: &Tree,
    batch: Option<TaskId>,
    since: Moment,
) -> impl Iterator<Item = PathId> {
    let paths = inputs.paths_in(tree, since).unwrap_or_default().into_iter();
    paths.filter(move |&path| inputs.graph.owner(path, batch).is_none())
}

/// Where a symlink leads, whether or not anything is there.
fn destination(inputs: &Inputs, link: PathId) -> Option<PathId> {
    let paths = &inputs.graph.paths;
    let named =
        || Some(paths.path(link).parent()?.join(std::fs::read_link(paths.path(link)).ok()?));
    inputs
        .files
        .target(link)
        .or_else(|| Some(paths.intern(named()?.as_os_str().as_encoded_bytes())))
}

fn source_matches(inputs: &Inputs, tree: &Tree, since: Moment) -> HashSet<PathId> {
    let matches = inputs.glob_matches(tree, since).unwrap_or_default().into_iter();
    matches.filter(|&path| inputs.graph.owner(path, None).is_none()).collect()
}
