//! The state that all of a run's keys share: file digests, listings, tools and `env_file`s. Each of
//! these is computed once, however many tasks name it.

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use hashbrown::HashSet;
use parking_lot::Mutex;
use rayon::prelude::*;

use super::env_file::EnvFiles;
use super::environment::Environment;
use super::files::Files;
use super::folders::Folders;
use super::keyed_files::KeyedFiles;
use super::listing::Listing;
use super::listing_cache::ListingCache;
use super::masks::Masks;
use super::observed::ancestry::Barriers;
use super::observed::listings::Listings;
use super::observed::places::Places;
use super::observed::table::ObservationTable;
use super::overlay::Overlay;
use super::path_state::{FileState, PathState};
use super::stamp::{Clock, Moment};
use super::tool_commands::ToolCommands;
use super::tools::Tools;
use super::tracked::TrackedFiles;
use super::walk::{Freshness, WalkMode, Walker};
use crate::digest::Digest;
use crate::graph::{Glob, Graph, Input, PathId, Task, TaskId, Tree, TreeKind};

/// From this many globs and folders on, a scan lists them side by side.
const MANY_TREES: usize = 32;

pub struct Inputs<'g> {
    pub graph: &'g Graph,
    /// The workspace's absolute path.
    pub root: Vec<u8>,
    pub files: Files<'g>,
    pub environment: Environment,
    pub observations: ObservationTable,
    pub(super) observed_listings: Listings,
    pub(super) barriers: Barriers,
    places: OnceLock<Places>,
    cache_dir: PathBuf,
    pub(super) env_files: EnvFiles,
    pub(super) keyed_files: KeyedFiles,
    pub(super) tools: Tools,
    pub(super) tool_commands: ToolCommands,
    walker: Walker<'g>,
    listings: ListingCache,
    tracked: TrackedFiles,
    masks: Masks,
    /// For a dry run: files as they will be once they have been restored.
    assumed: Overlay<PathState>,
    warnings: Mutex<Warnings>,
}

/// The inputs that no task produces.
pub struct Scan {
    pub sources: Vec<(PathId, PathState)>,
    /// Those that are named, and are not there or cannot be read.
    pub missing: Vec<PathId>,
    /// The globs and folders, each with the batch whose item reads it.
    pub trees: Vec<(Arc<Tree>, Option<TaskId>)>,
}

#[derive(Default)]
struct Warnings {
    all: HashSet<String>,
    /// Those that have not been taken yet, in order.
    pending: Vec<String>,
}

impl<'g> Inputs<'g> {
    /// `cache` is relative if it lies inside the workspace.
    pub fn new(graph: &'g Graph, clock: Clock, cache: &Path) -> Self {
        let cache_dir = cache.to_owned();
        let cache = cache.is_relative().then(|| graph.paths.intern(cache.as_os_str().as_bytes()));
        let mut files = Files::new(&graph.paths, clock);
        files.external_dirs = &graph.external_dirs;
        Self {
            graph,
            root: std::env::current_dir().unwrap_or_default().into_os_string().into_encoded_bytes(),
            files,
            environment: Environment::of_caller(),
            observations: ObservationTable::default(),
            observed_listings: Listings::default(),
            barriers: Barriers::default(),
            places: OnceLock::new(),
            cache_dir,
            env_files: EnvFiles::default(),
            keyed_files: KeyedFiles::default(),
            tools: Tools::default(),
            tool_commands: ToolCommands::default(),
            walker: Walker::new(graph, cache),
            listings: ListingCache::default(),
            tracked: TrackedFiles::default(),
            masks: Masks::default(),
            assumed: Overlay::default(),
            warnings: Mutex::default(),
        }
    }

    pub fn places(&self) -> &Places {
        self.places.get_or_init(|| Places::new(self.graph, &self.root, &self.cache_dir))
    }

    pub fn folders(&self) -> &Folders {
        &self.walker.folders
    }

    /// Has tasks see an output by its `masked` digest, for as long as its digest is `exact`.
    pub fn mask(&self, path: PathId, exact: Digest, masked: Digest) {
        self.masks.insert(path, exact, masked);
    }

    /// The kind and the digest that go into the keys of the tasks that read a file.
    pub fn identity(&self, path: PathId, state: &PathState) -> (u8, Digest) {
        self.masks.identity(path, state)
    }

    /// Until [`Self::assume_nothing`], a task that names this input sees this file there.
    pub fn assume(&self, path: PathId, digest: Digest, mode: u16) {
        let file = FileState { digest, mode, links: 1, stamp: Default::default() };
        self.assumed.insert(path, PathState::File(file));
    }

    pub fn assumed(&self, path: PathId) -> Option<PathState> {
        self.assumed.get(path)
    }

    pub fn is_assumed(&self, path: PathId) -> bool {
        self.assumed(path).is_some()
    }

    pub fn assume_nothing(&self) {
        self.assumed.clear();
    }

    /// The tree to list for an input that is a glob or a folder.
    pub(super) fn tree_of(&self, task: &Task, input: &Input) -> Arc<Tree> {
        match input {
            Input::Tree(tree) => tree.clone(),
            Input::Path(folder) => {
                let glob = Arc::new(Glob::literal(&self.graph.paths.text(*folder)));
                let batch = batch_of(task);
                let mut tree = Tree::new(TreeKind::Plain, glob, task.excludes.clone());
                if let Some(owner) = self.graph.owner(*folder, batch) {
                    tree = tree.showing([owner].into());
                }
                Arc::new(if let Some(batch) = batch { tree.for_item_of(batch) } else { tree })
            }
        }
    }

    /// The tree's files as of `since` or later.
    pub(super) fn listing(&self, tree: &Arc<Tree>, since: Moment) -> io::Result<Arc<Listing>> {
        self.listings.get(&self.walker, &self.files, &self.masks, tree, since)
    }

    /// How long to leave between two looks at the globs, so that to look takes a small share of the time
    /// however large they are.
    pub fn recheck_interval(&self) -> Duration {
        (self.listings.recheck_time() * 10).min(Duration::from_secs(10))
    }

    /// Whether it has a glob, or a folder as far as is known, among its inputs.
    pub fn reads_trees(&self, task: &Task) -> bool {
        let is_folder =
            |path| matches!(self.files.stat(path, Moment::START), Ok(PathState::Folder));
        task.inputs.iter().any(|input| input.path().is_none_or(is_folder))
    }

    /// The paths of the tree's files, none of which is read.
    pub(super) fn paths_in(&self, tree: &Tree, since: Moment) -> io::Result<Vec<PathId>> {
        let freshness = Freshness { files: since, folders: since };
        Ok(self.walker.walk(&self.files, tree, WalkMode::Contents, freshness)?.paths)
    }

    /// The paths that a glob axis matches.
    pub fn glob_matches(&self, tree: &Tree, since: Moment) -> io::Result<Vec<PathId>> {
        let freshness = Freshness { files: since, folders: since };
        Ok(self.walker.walk(&self.files, tree, WalkMode::Matches, freshness)?.paths)
    }

    /// One digest of all that git tracks, as of `since` or later. `None` if git tracks nothing in
    /// the workspace, or cannot be asked.
    pub fn tracked_files(&self, since: Moment) -> Option<Digest> {
        self.tracked.digest(self.graph, &self.files, &self.root, since)
    }

    /// Hashes the inputs of these tasks and stats their outputs, on all cores, as of `since` or later.
    /// What cannot be read is left for the task itself to fail on.
    pub fn scan<'t>(&self, tasks: impl Iterator<Item = &'t Task> + Clone, since: Moment) -> Scan {
        let graph = self.graph;
        let is_source = |path: PathId, task: &Task| graph.owner(path, batch_of(task)).is_none();
        let named_path = |input: &Input| match input {
            Input::Path(path) => Some(*path),
            Input::Tree(tree) => (tree.kind == TreeKind::Plain && tree.glob.is_literal())
                .then(|| graph.paths.intern(tree.glob.base())),
        };
        let of_task = |task| scanned_inputs(task).map(move |it| (task, it, named_path(it)));
        let all_tasks = tasks.clone();
        let inputs = || all_tasks.clone().flat_map(of_task);

        // First the paths that are named, since only a stat tells which of them are folders.
        let mut is_visited = vec![false; graph.paths.ids().len()];
        let mut named = Vec::new();
        let mut has_trees = false;
        for (task, input, path) in inputs() {
            has_trees |= input.path().is_none();
            if let Some(path) = path
                && !is_visited[path.index()]
            {
                is_visited[path.index()] = true;
                if is_source(path, task) {
                    named.push(path);
                }
            }
        }
        // A generator's inputs are only ever statted.
        let edges =
            tasks.clone().filter_map(|task| task.edge.as_ref()).filter(|edge| !edge.generator);
        for input in edges.flat_map(|edge| &edge.inputs).filter(|input| input.producer.is_none()) {
            if !std::mem::replace(&mut is_visited[input.path.index()], true) {
                named.push(input.path);
            }
        }
        let outputs: Vec<PathId> =
            tasks.flat_map(|task| &task.outputs).filter_map(|output| output.path()).collect();
        self.files.prefetch(&named, &outputs, since);
        let mut sources = Vec::with_capacity(named.len());
        let mut missing = Vec::new();
        let mut folders = HashSet::new();
        for path in named {
            match self.files.follow(path, since) {
                Err(_) | Ok(PathState::Missing) => missing.push(path),
                Ok(PathState::Folder) => _ = folders.insert(path),
                Ok(state) => sources.push((path, state)),
            }
        }

        // Then the globs and those folders, each once.
        let mut identities = HashSet::new();
        let mut trees = Vec::new();
        for (task, input, path) in inputs().take_while(|_| has_trees || !folders.is_empty()) {
            let is_folder = |path| match input {
                Input::Path(_) => !folders.is_empty() && folders.contains(&path),
                Input::Tree(_) => !matches!(self.files.stat(path, since), Ok(PathState::File(_))),
            };
            if !path.is_none_or(is_folder) {
                continue;
            }
            let tree = self.tree_of(task, input);
            if identities.insert(tree.identity) {
                trees.push((task, tree));
            }
        }
        // A few have their files spread over the cores instead.
        if trees.len() >= MANY_TREES {
            // Those of one folder stay on one core, or each would read that folder.
            let mut by_base = Vec::from_iter(trees.iter().map(|(_, tree)| tree));
            by_base.sort_by_key(|tree| tree.glob.base());
            by_base.par_iter().for_each(|tree| _ = self.listing(tree, since));
        }
        for (task, tree) in &trees {
            let Ok(listing) = self.listing(tree, since) else { continue };
            let all_sources = tree.visible.is_empty();
            let files = listing.files.iter();
            sources.extend(files.filter(|&&(path, _)| all_sources || is_source(path, task)));
        }
        let trees = trees.into_iter().map(|(task, tree)| (tree, batch_of(task))).collect();
        Scan { sources, missing, trees }
    }

    /// Queues a warning, unless this run has had the same one.
    pub fn warn(&self, message: String) {
        let mut warnings = self.warnings.lock();
        if warnings.all.insert(message.clone()) {
            warnings.pending.push(message);
        }
    }

    pub fn take_warnings(&self) -> Vec<String> {
        std::mem::take(&mut self.warnings.lock().pending)
    }
}

/// The batch that an item belongs to. `None` for any other task.
fn batch_of(task: &Task) -> Option<TaskId> {
    task.item.as_ref().map(|_| task.id)
}

/// A task's inputs, and the files from which a batch reads its axes.
fn scanned_inputs(task: &Task) -> impl Iterator<Item = &Input> + Clone {
    let axes = task.batch.iter().flat_map(|batch| &batch.axes);
    let axis_inputs = axes.filter_map(|axis| axis.input.as_ref());
    task.inputs.iter().chain(axis_inputs.filter(|input| matches!(input, Input::Path(_))))
}
