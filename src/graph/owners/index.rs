//! The index of all declared outputs. Two tasks that name the same path are refused as the second
//! is added; an output inside another's is found by [`Owners::check`], once all are known.

use std::sync::{Arc, OnceLock};

use hashbrown::{HashMap, HashSet};
use parking_lot::RwLock;

use super::by_prefix::ByPrefix;
use super::items::{ItemOutputs, ItemOverlap, OtherWriter, check_nested_globs};
use crate::graph::batch::ItemRef;
use crate::graph::dag::Dag;
use crate::graph::glob::{Glob, Reach};
use crate::graph::output::{Output, OutputRules};
use crate::graph::paths::{PathId, Paths};
use crate::graph::task::Task;
use crate::graph::task_id::TaskId;

#[derive(Default)]
pub struct Owners {
    /// By path id.
    claims: Vec<Claim>,
    /// Outputs written with a trailing slash.
    folders: HashSet<PathId>,
    /// The named outputs by their text, sorted when a glob first asks.
    sorted: OnceLock<Vec<PathId>>,
    globs: ByPrefix<OutputGlob>,
    items: RwLock<ItemOutputs>,
    /// Of the tasks that have a `!` among their outputs.
    rules: HashMap<TaskId, Arc<OutputRules>>,
}

#[derive(Clone, Copy)]
enum Claim {
    None,
    Output(TaskId),
    /// A folder above an output.
    Above,
}

struct OutputGlob {
    task: TaskId,
    glob: Arc<Glob>,
    /// It stands for the outputs of a batch's items, which are only some of the paths it matches.
    is_stand_in: bool,
}

impl OutputGlob {
    fn declared(&self) -> DeclaredOutput {
        DeclaredOutput { task: self.task, text: self.glob.text().to_owned() }
    }

    /// A stand-in with no fixed text at all, as for `{{file}}`, matches the whole workspace.
    fn matches_anything(&self) -> bool {
        self.is_stand_in && self.glob.is_all_placeholders()
    }
}

/// Two tasks' outputs that share a path.
pub struct Overlap {
    pub first: DeclaredOutput,
    pub second: DeclaredOutput,
}

pub struct DeclaredOutput {
    pub task: TaskId,
    /// The path or the glob.
    pub text: String,
}

impl DeclaredOutput {
    fn named(task: TaskId, paths: &Paths, path: PathId) -> Self {
        Self { task, text: paths.text(path).into_owned() }
    }
}

/// Filling the index, while the graph is built.
impl Owners {
    pub fn add(&mut self, paths: &Paths, task: TaskId, output: &Output) -> Result<(), Overlap> {
        match output {
            Output::Glob(glob) => {
                self.add_glob(paths, OutputGlob { task, glob: glob.clone(), is_stand_in: false });
            }
            Output::Path(path) => {
                if let Some(other) = self.named(*path).filter(|&other| other != task) {
                    return Err(Overlap {
                        first: DeclaredOutput::named(other, paths, *path),
                        second: DeclaredOutput::named(task, paths, *path),
                    });
                }
                *self.claim_mut(*path) = Claim::Output(task);
                self.mark_above(paths, paths.parent(*path));
            }
        }
        Ok(())
    }

    pub fn add_stand_in(&mut self, paths: &Paths, batch: TaskId, glob: Arc<Glob>) {
        self.add_glob(paths, OutputGlob { task: batch, glob, is_stand_in: true });
    }

    pub fn add_rules(&mut self, task: TaskId, rules: &Arc<OutputRules>) {
        if !rules.excludes.is_empty() {
            self.rules.insert(task, rules.clone());
        }
    }

    pub fn mark_as_folder(&mut self, path: PathId) {
        self.folders.insert(path);
    }

    fn add_glob(&mut self, paths: &Paths, output: OutputGlob) {
        self.mark_above(paths, Some(paths.intern(output.glob.base())));
        self.globs.insert(output.glob.prefix().into_bytes(), output);
    }

    fn mark_above(&mut self, paths: &Paths, mut folder: Option<PathId>) {
        while let Some(path) = folder {
            match self.claim_mut(path) {
                claim @ Claim::None => *claim = Claim::Above,
                _ => return,
            }
            folder = paths.parent(path);
        }
    }

    fn claim_mut(&mut self, path: PathId) -> &mut Claim {
        if self.claims.len() <= path.index() {
            self.claims.resize(path.index() + 1, Claim::None);
        }
        &mut self.claims[path.index()]
    }

    /// Looks for an output inside another task's output, once all have been added.
    pub fn check(&self, paths: &Paths) -> Result<(), Overlap> {
        for (path, task) in self.all_named(paths) {
            if let Some(first) = self.other_over_path(paths, task, path) {
                return Err(Overlap { first, second: DeclaredOutput::named(task, paths, path) });
            }
        }
        for output in self.globs.values() {
            if let Some(first) = self.other_over_glob(paths, output) {
                return Err(Overlap { first, second: output.declared() });
            }
        }
        Ok(())
    }

    /// An output of another task that is `path` or covers it.
    fn other_over_path(&self, paths: &Paths, task: TaskId, path: PathId) -> Option<DeclaredOutput> {
        for above in paths.ancestors(path) {
            if let Some(other) = self.named(above)
                && other != task
                && !self.excludes_path(other, paths.bytes(path))
            {
                return Some(DeclaredOutput::named(other, paths, above));
            }
        }
        self.globs_over(paths.bytes(path))
            .find(|other| other.task != task && !other.is_stand_in)
            .map(OutputGlob::declared)
    }

    /// An output of another task that is a folder above the glob, or a glob that overlaps it.
    fn other_over_glob(&self, paths: &Paths, own: &OutputGlob) -> Option<DeclaredOutput> {
        for above in paths.ancestors(paths.intern(own.glob.base())) {
            if let Some(other) = self.named(above)
                && other != own.task
                && !self.excludes_all_of(other, &own.glob)
            {
                return Some(DeclaredOutput::named(other, paths, above));
            }
        }
        let overlaps = |other: &&OutputGlob| {
            other.task != own.task
                && !(other.is_stand_in || own.is_stand_in)
                && other.glob.overlap(&own.glob) == Reach::Yes
                && !self.excludes_all_of(other.task, &own.glob)
                && !self.excludes_all_of(own.task, &other.glob)
        };
        let prefix = own.glob.prefix();
        self.globs.prefixes_of(prefix.as_bytes()).find(overlaps).map(OutputGlob::declared)
    }
}

/// Lookups.
impl Owners {
    /// The `!` entries among a task's outputs.
    pub fn excludes_of(&self, task: TaskId) -> &[Glob] {
        self.rules.get(&task).map_or(&[], |rules| &rules.excludes)
    }

    fn excludes_path(&self, task: TaskId, path: &[u8]) -> bool {
        self.excludes_of(task).iter().any(|glob| glob.covers(path))
    }

    fn excludes_all_of(&self, task: TaskId, glob: &Glob) -> bool {
        self.rules.contains_key(&task) && glob.is_within(self.excludes_of(task).iter())
    }

    fn all_named(&self, paths: &Paths) -> impl Iterator<Item = (PathId, TaskId)> {
        paths.ids().filter_map(|path| Some((path, self.named(path)?)))
    }

    /// The task that names exactly this path as an output.
    pub fn named(&self, path: PathId) -> Option<TaskId> {
        match self.claims.get(path.index()) {
            Some(Claim::Output(task)) => Some(*task),
            _ => None,
        }
    }

    pub fn holds_outputs(&self, path: PathId) -> bool {
        matches!(self.claims.get(path.index()), Some(Claim::Above))
    }

    pub fn is_marked_as_folder(&self, path: PathId) -> bool {
        self.folders.contains(&path)
    }

    pub fn has_globs(&self) -> bool {
        !self.globs.is_empty()
    }

    /// The task that declares exactly this path, or a glob that matches it, as an output. Of the
    /// batch `expanded`, the outputs of its items count in place of their stand-ins.
    pub fn producer(
        &self,
        paths: &Paths,
        path: PathId,
        expanded: Option<TaskId>,
    ) -> Option<TaskId> {
        let named = self.named(path);
        if named.is_some() || !self.has_globs() {
            return named;
        }
        if expanded.is_some() && self.items.read().naming(path).map(|it| it.batch) == expanded {
            return expanded;
        }
        let counts = |output: &&OutputGlob| {
            let is_replaced = output.is_stand_in && expanded == Some(output.task);
            !is_replaced && !output.matches_anything()
        };
        let outputs = self.globs_over(paths.bytes(path)).filter(counts);
        outputs.min_by_key(|output| output.is_stand_in).map(|output| output.task)
    }

    /// The task whose output the path is, or lies inside.
    pub fn owner(&self, paths: &Paths, path: PathId, expanded: Option<TaskId>) -> Option<TaskId> {
        let mut producers =
            paths.ancestors(path).filter_map(|above| self.producer(paths, above, expanded));
        producers.find(|&task| !self.excludes_path(task, paths.bytes(path)))
    }

    /// Like [`Self::owner`], but only a task that is certain to write there: stand-ins do not count.
    pub fn writer(&self, paths: &Paths, path: PathId) -> Option<TaskId> {
        let text = paths.bytes(path);
        let mut named = paths.ancestors(path).filter_map(|above| self.named(above));
        named.find(|&task| !self.excludes_path(task, text)).or_else(|| {
            self.globs_over(text).find(|output| !output.is_stand_in).map(|output| output.task)
        })
    }

    fn globs_over(&self, path: &[u8]) -> impl Iterator<Item = &OutputGlob> {
        let covers = |it: &&OutputGlob| it.glob.covers(path) && !self.excludes_path(it.task, path);
        self.globs.prefixes_of(path).filter(covers)
    }

    /// Whether a path that no task certainly writes may still be, or hold, an output.
    pub fn may_hold_output(&self, paths: &Paths, path: PathId) -> bool {
        let text = paths.bytes(path);
        self.holds_outputs(path)
            || self.globs.prefixes_of(text).any(|output| output.glob.reach(text) != Reach::No)
    }

    /// The tasks with an output that `glob` may cover, and how surely.
    pub fn reached_by(
        &self,
        paths: &Paths,
        glob: &Glob,
        excludes: &[Glob],
    ) -> impl Iterator<Item = (TaskId, Reach)> + use<> {
        let is_excluded = |path: &[u8]| excludes.iter().any(|exclude| exclude.covers(path));
        let prefix = if glob.text() == "." { Vec::new() } else { glob.prefix().into_bytes() };
        let mut found = Vec::new();
        let inside = self.named_with_prefix(paths, &prefix);
        for path in inside.chain(paths.ancestors(paths.intern(glob.base()))) {
            let text = paths.bytes(path);
            let Some(task) = self.named(path).filter(|_| !is_excluded(text)) else { continue };
            let is_folder = self.folders.contains(&path);
            found.push((task, if is_folder { glob.reach_folder(text) } else { glob.reach(text) }));
        }
        for output in self.globs.prefixes_of(&prefix).chain(self.globs.extensions_of(&prefix)) {
            let is_same = |exclude: &Glob| exclude.text() == output.glob.text();
            if is_excluded(output.glob.base().as_bytes()) || excludes.iter().any(is_same) {
                continue;
            }
            let mut reach = if glob.is_literal() {
                output.glob.reach(glob.base().as_bytes())
            } else {
                output.glob.overlap(glob)
            };
            if output.matches_anything() {
                reach = reach.min(Reach::IfFolder);
            }
            found.push((output.task, reach));
        }
        found.retain(|&(task, reach)| reach != Reach::No && !self.excludes_all_of(task, glob));
        found.into_iter()
    }

    fn named_with_prefix(&self, paths: &Paths, prefix: &[u8]) -> impl Iterator<Item = PathId> {
        let sorted = self.sorted.get_or_init(|| {
            let mut sorted: Vec<PathId> = self.all_named(paths).map(|(path, _)| path).collect();
            sorted.sort_unstable_by_key(|&path| paths.bytes(path));
            sorted
        });
        let first = sorted.partition_point(|&path| paths.bytes(path) < prefix);
        sorted[first..].iter().copied().take_while(|&path| paths.bytes(path).starts_with(prefix))
    }
}

/// The outputs of items, which become known as batches are expanded during a run.
impl Owners {
    pub fn remove_items(&self, batch: TaskId) {
        self.items.write().remove_batch(batch);
    }

    /// Adds the outputs of one batch's items, and refuses one that something else declares too.
    pub fn add_items<'a>(&self, paths: &Paths, items: &'a [Task]) -> Result<(), ItemOverlap<'a>> {
        let mut outputs = self.items.write();
        outputs.add(paths, items)?;
        for item in items {
            for path in item.output_paths() {
                let task = || self.task_overlapping(paths, item.id, path).map(OtherWriter::Task);
                if let Some(other) = outputs.other_naming(paths, item, path).or_else(task) {
                    return Err(ItemOverlap { item, other, output: paths.text(path).into_owned() });
                }
            }
        }
        check_nested_globs(items)
    }

    /// The item that names the path, or a folder above it, as an output.
    pub fn item_writing(&self, paths: &Paths, path: PathId) -> Option<ItemRef> {
        let outputs = self.items.read();
        paths.ancestors(path).find_map(|above| outputs.naming(above))
    }

    /// Records how the items of one batch wait for each other. `edges` has a node for each position.
    pub fn set_item_edges(&self, batch: TaskId, edges: Arc<Dag>) {
        self.items.write().edges.insert(batch, edges);
    }

    /// By position: whether this item is, or waits for, that one of its batch. Empty if none waits.
    pub fn items_before(&self, item: ItemRef) -> Vec<bool> {
        let node = [TaskId::new(item.position as usize)];
        self.items.read().edges.get(&item.batch).map_or(Vec::new(), |dag| dag.needed_by(&node))
    }

    /// A task whose output is the path, or lies above or inside it.
    fn task_overlapping(&self, paths: &Paths, batch: TaskId, path: PathId) -> Option<TaskId> {
        let writer = self.writer(paths, path);
        if writer.is_some() || !self.holds_outputs(path) {
            return writer;
        }
        let mut inside = self.reached_by(paths, &Glob::literal(&paths.text(path)), &[]);
        inside.find(|&(task, reach)| task != batch && reach == Reach::Yes).map(|(task, _)| task)
    }

    /// Refuses a file at an item's outputs that something else writes too. If no item has a glob,
    /// [`Self::add_items`] has ruled that out already.
    pub fn check_item_files<'a>(
        &self,
        paths: &Paths,
        item: &'a Task,
        files: impl IntoIterator<Item = PathId>,
    ) -> Result<(), ItemOverlap<'a>> {
        let outputs = self.items.read();
        if !outputs.has_globs() {
            return Ok(());
        }
        for path in files {
            let other = outputs
                .other_naming(paths, item, path)
                .or_else(|| outputs.other_matching(paths, item, path))
                .or_else(|| self.writer(paths, path).map(OtherWriter::Task));
            if let Some(other) = other {
                return Err(ItemOverlap { item, other, output: paths.text(path).into_owned() });
            }
        }
        Ok(())
    }
}
