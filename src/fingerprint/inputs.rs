//! Resolves declared inputs to files, and shares the result between tasks.

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use hashbrown::{HashMap, HashSet};
use parking_lot::Mutex;

use super::env_file::EnvFiles;
use super::overlay::Overlay;
use super::tool_commands::ToolCommands;
use super::tools::Tools;
use super::tracked::Tracked;
use super::walk::{Goal, Walker};
use super::{Clock, Environment, FileState, Files, Folders, Found, KeySchema, Listing, Moment};
use crate::digest::Digest;
use crate::git::GitError;
use crate::graph::{Glob, Graph, Input, PathId, Task, TaskId, Tree, TreeKind};

#[derive(Debug, thiserror::Error)]
pub enum InputError {
    #[error("the input `{0}` does not exist")]
    Missing(String),
    #[error("the tool `{0}` is not on PATH{hint}", hint = if .0.contains(' ') { "; write a command as `{ run = \"…\" }`" } else { "" })]
    NoTool(String),
    #[error("the tool command `{command}` failed: {cause}")]
    ToolFailed { command: String, cause: String },
    #[error("the `env_file` `{0}` does not exist, or is no file; create it, be it empty")]
    NoEnvFile(String),
    #[error("{0}")]
    BadEnvFile(String),
    #[error("the input {{ git = \"{folder}\" }} cannot be listed: {cause}")]
    Git { folder: String, cause: GitError },
    #[error(
        "`{path}` leads to `{real}`, an output of `{producer}`, but nothing orders the two tasks; add `{producer}` to `deps`"
    )]
    Unordered { path: String, real: String, producer: String },
    #[error(
        "`{glob}` would look into `{folder}`, an output of `{producer}`, but nothing orders the two tasks; add `{producer}` to `deps`, or `!{folder}` to `inputs`"
    )]
    UnorderedFolder { glob: String, folder: String, producer: String },
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// An input as it was when a key was computed.
#[derive(Clone)]
pub enum Read {
    File(PathId, Found),
    Tree(Arc<Listing>),
}

#[derive(Default)]
struct SharedListing {
    /// With the moment of its making, and the number of masks that there were.
    latest: Mutex<Option<(Moment, usize, Arc<Listing>)>>,
    /// Held while a newer one is made. Those whom the latest serves do not wait for that.
    making: Mutex<()>,
}

pub struct Inputs<'g> {
    pub graph: &'g Graph,
    /// The workspace's absolute path.
    pub root: Vec<u8>,
    pub files: Files<'g>,
    walker: Walker<'g>,
    /// By the tree's identity.
    listings: Mutex<HashMap<Digest, Arc<SharedListing>>>,
    pub environment: Environment,
    pub(super) env_files: EnvFiles,
    pub(super) tools: Tools,
    pub(super) tracked: Tracked,
    pub(super) tool_commands: ToolCommands,
    /// For an output with `normalize`: its exact digest, and the one that its readers see.
    masks: Overlay<(Digest, Digest)>,
    /// For a plan: files as they will be once they have been restored.
    assumed: Overlay<Found>,
    warnings: Mutex<(HashSet<String>, Vec<String>)>,
}

impl<'g> Inputs<'g> {
    /// `cache` is relative if it lies inside the workspace.
    pub fn new(graph: &'g Graph, clock: Clock, cache: &Path) -> Self {
        let cache = cache.is_relative().then(|| graph.paths.intern(cache.as_os_str().as_bytes()));
        let mut files = Files::new(&graph.paths, clock);
        files.external_dirs = &graph.external_dirs;
        Self {
            graph,
            root: std::env::current_dir().unwrap_or_default().into_os_string().into_encoded_bytes(),
            files,
            walker: Walker::new(graph, cache),
            listings: Mutex::default(),
            environment: Environment::of_caller(),
            env_files: EnvFiles::default(),
            tools: Tools::default(),
            tracked: Tracked::default(),
            tool_commands: ToolCommands::default(),
            masks: Overlay::default(),
            assumed: Overlay::default(),
            warnings: Mutex::default(),
        }
    }

    pub fn folders(&self) -> &Folders {
        &self.walker.folders
    }

    pub fn mask(&self, path: PathId, exact: Digest, masked: Digest) {
        self.masks.insert(path, (exact, masked));
    }

    /// Until [`Self::assume_nothing`], a task that names this input sees this file there.
    pub fn assume(&self, path: PathId, digest: Digest, mode: u16) {
        let file = FileState { digest, mode, links: 1, stamp: Default::default() };
        self.assumed.insert(path, Found::File(file));
    }

    pub fn is_assumed(&self, path: PathId) -> bool {
        self.assumed.get(path).is_some()
    }

    pub fn assume_nothing(&self) {
        self.assumed.clear();
    }

    /// The kind and the digest by which readers know a file.
    pub fn identity(&self, path: PathId, found: &Found) -> (u8, Digest) {
        let (kind, digest) = found.identity();
        match self.masks.get(path) {
            Some((exact, masked)) if exact == digest => (kind, masked),
            _ => (kind, digest),
        }
    }

    pub(super) fn read(
        &self,
        task: &Task,
        input: &Input,
        schema: KeySchema,
        since: Moment,
    ) -> Result<Read, InputError> {
        let paths = &self.graph.paths;
        let named = match input {
            Input::Path(path) => Some(*path),
            Input::Tree(tree) => tree.glob.is_literal().then(|| paths.intern(tree.glob.base())),
        };
        let find = |path| match self.assumed.get(path) {
            Some(found) => Ok((path, found)),
            None => self.files.follow(path, since).map(|found| (path, found)),
        };
        if let Some(link) =
            named.filter(|&path| matches!(self.files.glance(path, since), Ok(Found::Link(_))))
        {
            self.check_order(task, &paths.text(link), self.files.target(link))?;
        }
        match named.map(find).transpose()? {
            // A folder that weaver will create for outputs is as good as empty.
            Some((path, Found::Missing))
                if self.graph.holds_outputs(path) && self.is_all_hidden(input) => {}
            Some((path, Found::Missing)) if self.graph.is_optional_output(path) => {
                return Ok(Read::File(path, Found::Missing));
            }
            Some((path, Found::Missing | Found::Link(_))) => {
                return Err(InputError::Missing(paths.text(path).into_owned()));
            }
            Some((_, Found::Folder)) | None => {}
            Some((path, found)) => return Ok(Read::File(path, found)),
        }
        let mut tree = self.tree_of(task, input);
        match (tree.kind, named) {
            (TreeKind::Plain, _) if schema == KeySchema::First => {
                tree = Arc::new(tree.with_bytecode())
            }
            (TreeKind::Git, Some(folder)) if paths.path(folder).exists() => {
                let refuse = |cause| InputError::Git { folder: paths.text(folder).into(), cause };
                self.graph.git.folder(paths.path(folder)).map_err(refuse)?;
            }
            _ => {}
        }
        let mut listing = self.listing(&tree, since)?;
        if !listing.hidden.is_empty() && tree.kind != TreeKind::Modified {
            listing = self.reconsider_hidden(task, listing, since)?;
        }
        for &(link, real) in &listing.aliases {
            self.check_order(task, &paths.text(link), Some(real))?;
        }
        let may_be_absent = |&producer: &TaskId| self.graph.task(producer).has_optional_outputs();
        let is_pattern = named.is_none() || tree.kind == TreeKind::Git;
        if listing.files.is_empty() && is_pattern && !listing.tree.visible.iter().any(may_be_absent)
        {
            self.warn(format!("the input `{}` matches no file", listing.tree.glob.text()));
        }
        Ok(Read::Tree(listing))
    }

    /// Edges are inferred from how paths are written, so a symlink or `PATH` can reach an output
    /// that the task does not wait for. Its key would then race with the producer.
    pub(super) fn check_order(
        &self,
        task: &Task,
        path: &str,
        real: Option<PathId>,
    ) -> Result<(), InputError> {
        let (graph, dag) = (self.graph, &self.graph.dag);
        let Some((producer, real)) = real.and_then(|real| graph.owner_of_real(real)) else {
            return Ok(());
        };
        let is_among = |nodes: Vec<bool>| nodes[producer.index()];
        if task.deps.contains(&producer)
            || is_among(dag.upstream_of(&[task.id]))
            || is_among(dag.downstream_of(&[task.id]))
        {
            return Ok(());
        }
        let (real, producer) =
            (graph.paths.text(real).into(), graph.task(producer).name.to_string());
        Err(InputError::Unordered { path: path.into(), real, producer })
    }

    fn is_all_hidden(&self, input: &Input) -> bool {
        matches!(input, Input::Tree(tree) if tree.visible.is_empty())
    }

    fn tree_of(&self, task: &Task, input: &Input) -> Arc<Tree> {
        match input {
            Input::Tree(tree) => tree.clone(),
            Input::Path(folder) => {
                let glob = Arc::new(Glob::literal(&self.graph.paths.text(*folder)));
                let batch = task.item.as_ref().map(|_| task.id);
                let mut tree = Tree::new(TreeKind::Plain, glob, task.excludes.clone());
                if let Some(owner) = self.graph.owner(*folder, batch) {
                    tree = tree.showing([owner].into());
                }
                Arc::new(if let Some(batch) = batch { tree.for_item_of(batch) } else { tree })
            }
        }
    }

    /// The graph had to guess which outputs are folders. Now that the disk has told, the folders
    /// of tasks that run earlier anyway are shown, and those of unordered tasks are refused.
    fn reconsider_hidden(
        &self,
        task: &Task,
        listing: Arc<Listing>,
        since: Moment,
    ) -> Result<Arc<Listing>, InputError> {
        let (dag, tree) = (&self.graph.dag, &listing.tree);
        let (upstream, downstream) = (dag.upstream_of(&[task.id]), dag.downstream_of(&[task.id]));
        let mut visible = tree.visible.to_vec();
        for &(producer, folder) in listing.hidden.iter().filter(|(p, _)| !downstream[p.index()]) {
            if upstream[producer.index()] {
                visible.push(producer);
                continue;
            }
            let (glob, folder) = (tree.glob.text().into(), self.graph.paths.text(folder).into());
            let producer = self.graph.task(producer).name.to_string();
            return Err(InputError::UnorderedFolder { glob, folder, producer });
        }
        visible.sort_unstable();
        Ok(self.listing(&Arc::new(tree.showing(visible.into())), since)?)
    }

    pub(super) fn listing(&self, tree: &Arc<Tree>, since: Moment) -> io::Result<Arc<Listing>> {
        let shared = self.listings.lock().entry(tree.identity).or_default().clone();
        // Only outputs have masks. Each is published when its producer is found up to date or ends.
        let masks = if tree.visible.is_empty() { 0 } else { self.masks.changes() };
        let serving = || {
            let latest = shared.latest.lock().clone();
            latest.filter(|(seen, then, _)| seen.serves(since) && *then == masks).map(|(.., it)| it)
        };
        if let Some(listing) = serving() {
            return Ok(listing);
        }
        let _making = shared.making.lock();
        if let Some(listing) = serving() {
            return Ok(listing);
        }
        // If it must be made again at all, then wholly, so that it serves all who are waiting. But
        // each item of a batch may have a glob of its own in one folder, whose names they share.
        let (listed_since, since) =
            (since, if since == Moment::START { since } else { Moment::now() });
        let walked = self.walker.walk(&self.files, tree, Goal::Contents, (since, listed_since))?;
        let seen = walked.seen;
        self.files.prefetch(&walked.paths, &[], since);
        let found = |&path: &PathId| match self.files.follow(path, since)? {
            // To git, a symlink to a folder is the link alone.
            Found::Folder if tree.kind == TreeKind::Git => {
                Ok((path, self.files.look(path, since)?))
            }
            found => Ok((path, found)),
        };
        let files: Vec<_> = walked.paths.iter().map(found).collect::<io::Result<_>>()?;
        let earlier = shared.latest.lock().clone();
        let listing = match earlier {
            Some((_, then, same))
                if same.files == files && same.hidden == walked.hidden && then == masks =>
            {
                same
            }
            _ => {
                let identity = |path, found: &Found| self.identity(path, found);
                Arc::new(Listing::new(tree.clone(), files, walked, &self.graph.paths, identity))
            }
        };
        *shared.latest.lock() = Some((seen, masks, listing.clone()));
        Ok(listing)
    }

    /// The paths that a glob axis matches.
    pub fn matches(&self, tree: &Tree, since: Moment) -> io::Result<Vec<PathId>> {
        Ok(self.walker.walk(&self.files, tree, Goal::Matches, (since, since))?.paths)
    }

    /// Looks at all that these tasks read and write, on all cores, and returns what they read that
    /// no task produces. What cannot be read is left for the task itself to fail on.
    pub fn survey<'t>(
        &self,
        tasks: impl Iterator<Item = &'t Task> + Clone,
    ) -> Vec<(PathId, Found)> {
        let (graph, since) = (self.graph, Moment::START);
        let inputs = tasks.clone().flat_map(|task| {
            let axes = task
                .batch
                .iter()
                .flat_map(|batch| &batch.axes)
                .filter_map(|axis| axis.input.as_ref());
            let files = axes.filter(|input| matches!(input, Input::Path(_)));
            task.inputs.iter().chain(files).map(move |input| (task, input))
        });
        let mut listed = vec![false; graph.paths.ids().len()];
        let mut first = |path: &PathId| !std::mem::replace(&mut listed[path.index()], true);
        let is_source = |path: &PathId, task: &Task| {
            graph.owner(*path, task.item.as_ref().map(|_| task.id)).is_none()
        };
        let mut named = Vec::new();
        for (task, input) in inputs.clone() {
            if let Input::Path(path) = input
                && first(path)
                && is_source(path, task)
            {
                named.push(*path);
            }
        }
        let outputs: Vec<PathId> =
            tasks.flat_map(|task| &task.outputs).filter_map(|output| output.path()).collect();
        self.files.prefetch(&named, &outputs, since);

        let found = |&path: &PathId| Some((path, self.files.follow(path, since).ok()?));
        let mut sources: Vec<_> =
            named.iter().filter_map(found).filter(|(_, f)| *f != Found::Missing).collect();
        let folders: HashSet<PathId> =
            sources.extract_if(.., |(_, f)| *f == Found::Folder).map(|(p, _)| p).collect();
        let mut trees = HashSet::new();
        for (task, input) in inputs {
            if matches!(input, Input::Path(path) if folders.is_empty() || !folders.contains(path)) {
                continue;
            }
            let tree = self.tree_of(task, input);
            if let Some(Ok(listing)) =
                trees.insert(tree.identity).then(|| self.listing(&tree, since))
            {
                let all_sources = tree.visible.is_empty();
                sources.extend(
                    listing.files.iter().filter(|(path, _)| all_sources || is_source(path, task)),
                );
            }
        }
        sources
    }

    /// The same words are said once a run.
    pub fn warn(&self, message: String) {
        let (said, unsaid) = &mut *self.warnings.lock();
        if said.insert(message.clone()) {
            unsaid.push(message);
        }
    }

    pub fn take_warnings(&self) -> Vec<String> {
        std::mem::take(&mut self.warnings.lock().1)
    }
}
