//! Which task produces which path. No path has two producers: that is checked as outputs are
//! added. Lookups go by path id and by fixed prefix, never through all outputs.

mod by_prefix;
mod items;

use std::sync::{Arc, OnceLock};

use hashbrown::{HashMap, HashSet};
use parking_lot::RwLock;

use self::by_prefix::ByPrefix;
use self::items::ItemOutputs;
use super::glob::Reach;
use super::{Glob, Output, OutputRules, PathId, Paths, TaskId};

#[derive(Default)]
pub struct Owners {
    /// By path id.
    claims: Vec<Claim>,
    /// Outputs written with a trailing slash.
    folders: HashSet<PathId>,
    /// The named outputs by their text, sorted when a glob first asks.
    sorted: OnceLock<Vec<PathId>>,
    patterns: ByPrefix<Pattern>,
    items: RwLock<ItemOutputs>,
    /// Of the tasks that have a `!` among their outputs.
    rules: HashMap<TaskId, Arc<OutputRules>>,
}

#[derive(Clone, Copy, Default)]
enum Claim {
    #[default]
    None,
    Output(TaskId),
    /// A folder above an output.
    Above,
}

struct Pattern {
    task: TaskId,
    glob: Arc<Glob>,
    /// It stands for the outputs of a batch's items, which are only some of the paths it matches.
    loose: bool,
}

/// Two tasks' outputs that share a path.
pub struct Overlap {
    pub first: (TaskId, String),
    pub second: (TaskId, String),
}

impl Owners {
    pub fn add(&mut self, paths: &Paths, task: TaskId, output: &Output) -> Result<(), Overlap> {
        match output {
            Output::Glob(glob) => {
                self.add_pattern(paths, Pattern { task, glob: glob.clone(), loose: false })
            }
            Output::Path(path) => {
                if let Some(other) = self.named(*path).filter(|&other| other != task) {
                    let text = paths.text(*path).into_owned();
                    return Err(Overlap { first: (other, text.clone()), second: (task, text) });
                }
                *self.claim(*path) = Claim::Output(task);
                self.mark_above(paths, paths.parent(*path));
            }
        }
        Ok(())
    }

    pub fn add_template(&mut self, paths: &Paths, task: TaskId, glob: Arc<Glob>) {
        self.add_pattern(paths, Pattern { task, glob, loose: true });
    }

    pub fn add_rules(&mut self, task: TaskId, rules: &Arc<OutputRules>) {
        if !rules.excludes.is_empty() {
            self.rules.insert(task, rules.clone());
        }
    }

    pub fn excludes_of(&self, task: TaskId) -> &[Glob] {
        self.rules.get(&task).map_or(&[], |rules| &rules.excludes)
    }

    fn leaves_alone(&self, task: TaskId, path: &[u8]) -> bool {
        self.excludes_of(task).iter().any(|glob| glob.covers(path))
    }

    fn leaves_all_alone(&self, task: TaskId, glob: &Glob) -> bool {
        self.rules.contains_key(&task) && glob.is_within(self.excludes_of(task).iter())
    }

    pub fn mark_as_folder(&mut self, path: PathId) {
        self.folders.insert(path);
    }

    fn add_pattern(&mut self, paths: &Paths, pattern: Pattern) {
        self.mark_above(paths, Some(paths.intern(pattern.glob.base())));
        self.patterns.insert(pattern.glob.prefix().into_bytes(), pattern);
    }

    fn mark_above(&mut self, paths: &Paths, mut folder: Option<PathId>) {
        while let Some(path) = folder {
            match self.claim(path) {
                claim @ Claim::None => *claim = Claim::Above,
                _ => return,
            }
            folder = paths.parent(path);
        }
    }

    fn claim(&mut self, path: PathId) -> &mut Claim {
        if self.claims.len() <= path.index() {
            self.claims.resize(path.index() + 1, Claim::None);
        }
        &mut self.claims[path.index()]
    }

    /// Looks for an output inside another task's output, once all have been added.
    pub fn check(&self, paths: &Paths) -> Result<(), Overlap> {
        for (path, task) in self.all_named(paths) {
            if let Some(first) = self.clash(paths, task, path) {
                return Err(Overlap { first, second: (task, paths.text(path).into_owned()) });
            }
        }
        for pattern in self.patterns.values() {
            let second = || (pattern.task, pattern.glob.text().to_owned());
            for above in paths.ancestors(paths.intern(pattern.glob.base())) {
                let is_rival = |&other: &TaskId| {
                    other != pattern.task && !self.leaves_all_alone(other, &pattern.glob)
                };
                if let Some(other) = self.named(above).filter(is_rival) {
                    return Err(Overlap {
                        first: (other, paths.text(above).into()),
                        second: second(),
                    });
                }
            }
            let clashes = |other: &&Pattern| {
                other.task != pattern.task
                    && !(other.loose || pattern.loose)
                    && other.glob.meets(&pattern.glob) == Reach::Yes
                    && !self.leaves_all_alone(other.task, &pattern.glob)
                    && !self.leaves_all_alone(pattern.task, &other.glob)
            };
            if let Some(other) =
                self.patterns.before(pattern.glob.prefix().as_bytes()).find(clashes)
            {
                return Err(Overlap {
                    first: (other.task, other.glob.text().into()),
                    second: second(),
                });
            }
        }
        Ok(())
    }

    /// An output of another task that is `path` or covers it.
    fn clash(&self, paths: &Paths, task: TaskId, path: PathId) -> Option<(TaskId, String)> {
        let is_rival =
            |&other: &TaskId| other != task && !self.leaves_alone(other, paths.bytes(path));
        for above in paths.ancestors(path) {
            if let Some(other) = self.named(above).filter(is_rival) {
                return Some((other, paths.text(above).into_owned()));
            }
        }
        self.patterns_over(paths.bytes(path))
            .find(|pattern| pattern.task != task && !pattern.loose)
            .map(|pattern| (pattern.task, pattern.glob.text().to_owned()))
    }

    fn all_named(&self, paths: &Paths) -> impl Iterator<Item = (PathId, TaskId)> {
        paths.ids().filter_map(|path| Some((path, self.named(path)?)))
    }

    pub fn named(&self, path: PathId) -> Option<TaskId> {
        match self.claims.get(path.index()) {
            Some(Claim::Output(task)) => Some(*task),
            _ => None,
        }
    }

    pub fn holds_outputs(&self, path: PathId) -> bool {
        matches!(self.claims.get(path.index()), Some(Claim::Above))
    }

    pub fn has_patterns(&self) -> bool {
        !self.patterns.is_empty()
    }

    pub fn producer(
        &self,
        paths: &Paths,
        path: PathId,
        expanded: Option<TaskId>,
    ) -> Option<TaskId> {
        if !self.has_patterns() {
            return self.named(path);
        }
        let of_item = || self.items.read().batch_of(path);
        self.named(path).or_else(|| expanded.filter(|&batch| of_item() == Some(batch))).or_else(
            || {
                // A template with no fixed text at all would claim the whole workspace.
                let claims = |pattern: &&Pattern| {
                    !pattern.loose || !(pattern.glob.is_vague() || expanded == Some(pattern.task))
                };
                let patterns = self.patterns_over(paths.bytes(path)).filter(claims);
                patterns.min_by_key(|pattern| pattern.loose).map(|pattern| pattern.task)
            },
        )
    }

    /// The task whose output the path is, or lies inside.
    pub fn owner(&self, paths: &Paths, path: PathId, expanded: Option<TaskId>) -> Option<TaskId> {
        let mut producers =
            paths.ancestors(path).filter_map(|it| self.producer(paths, it, expanded));
        producers.find(|&task| !self.leaves_alone(task, paths.bytes(path)))
    }

    /// The task that certainly writes `path`, or the folder it lies in.
    pub fn writer(&self, paths: &Paths, path: PathId) -> Option<TaskId> {
        let mut named = paths.ancestors(path).filter_map(|above| self.named(above));
        named.find(|&task| !self.leaves_alone(task, paths.bytes(path))).or_else(|| {
            self.patterns_over(paths.bytes(path)).find(|p| !p.loose).map(|pattern| pattern.task)
        })
    }

    fn patterns_over(&self, path: &[u8]) -> impl Iterator<Item = &Pattern> {
        let covers = |it: &&Pattern| it.glob.covers(path) && !self.leaves_alone(it.task, path);
        self.patterns.before(path).filter(covers)
    }

    /// Whether a path that no task certainly writes may still be, or hold, an output.
    pub fn may_touch(&self, paths: &Paths, path: PathId) -> bool {
        let text = paths.bytes(path);
        self.holds_outputs(path)
            || self
                .patterns
                .before(text)
                .any(|pattern| pattern.glob.reach(text, false) != Reach::No)
    }

    /// The tasks with an output that `glob` may cover, and how surely.
    pub fn reached_by(
        &self,
        paths: &Paths,
        glob: &Glob,
        excludes: &[Glob],
    ) -> impl Iterator<Item = (TaskId, Reach)> + use<> {
        let excluded = |path: &[u8]| excludes.iter().any(|exclude| exclude.covers(path));
        let prefix = if glob.text() == "." { Vec::new() } else { glob.prefix().into_bytes() };
        let sorted = self.sorted.get_or_init(|| {
            let mut sorted: Vec<PathId> = self.all_named(paths).map(|(path, _)| path).collect();
            sorted.sort_unstable_by_key(|&path| paths.bytes(path));
            sorted
        });
        let first = sorted.partition_point(|&path| paths.bytes(path) < &prefix[..]);
        let inside = sorted[first..].iter().copied();
        let inside = inside.take_while(|&path| paths.bytes(path).starts_with(&prefix));
        let mut found = Vec::new();
        for path in inside.chain(paths.ancestors(paths.intern(glob.base()))) {
            if let Some(task) = self.named(path).filter(|_| !excluded(paths.bytes(path))) {
                found.push((task, glob.reach(paths.bytes(path), self.folders.contains(&path))));
            }
        }
        for pattern in self.patterns.before(&prefix).chain(self.patterns.beyond(&prefix)) {
            let same = |exclude: &Glob| exclude.text() == pattern.glob.text();
            if !excluded(pattern.glob.base().as_bytes()) && !excludes.iter().any(same) {
                let reach = match glob.is_literal() {
                    true => pattern.glob.reach(glob.base().as_bytes(), false),
                    false => pattern.glob.meets(glob),
                };
                let vague = pattern.loose && pattern.glob.is_vague();
                found.push((pattern.task, if vague { reach.min(Reach::IfFolder) } else { reach }));
            }
        }
        found.retain(|&(task, reach)| reach != Reach::No && !self.leaves_all_alone(task, glob));
        found.into_iter()
    }
}
