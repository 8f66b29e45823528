//! Finds the workspace and makes it the current folder, to which all other paths are then relative.
//! It gives a command what is in that workspace: the graph, the runs, the cache and the lock.

use std::io;
use std::path::{Path, PathBuf};

use super::error::CliError;
use super::global::Global;
use super::nesting::refuse_if_awaited;
use super::overrides::Overrides;
use crate::cache::Cache;
use crate::engine::Exit;
use crate::graph::{Graph, STATE_DIR, find_targets, path_in};
use crate::load::graph_file::{self, GraphFile, LoadedGraph};
use crate::report::shell_word;
use crate::runner::guardian;
use crate::runs::{History, LockError, Run, Session, Workspace};

pub struct Location<'a> {
    global: &'a Global,
    /// Where the command was given, after `-C`.
    origin: PathBuf,
    root: PathBuf,
    /// The graph file that `--graph` names, or that was found by its name.
    graph: Option<String>,
}

/// What makes a folder the root of a workspace.
#[derive(PartialEq)]
enum RootHas {
    GraphFile,
    GraphFileOrRuns,
}

/// What to do if another process holds the workspace's lock.
#[derive(PartialEq)]
pub enum IfLocked {
    Fail,
    Wait,
}

impl IfLocked {
    /// From the flag `--wait`.
    pub fn from_flag(wait: bool) -> Self {
        if wait { Self::Wait } else { Self::Fail }
    }
}

impl<'a> Location<'a> {
    /// For a command about a graph file.
    pub fn of_graph(global: &'a Global) -> Result<Self, CliError> {
        Self::find(global, RootHas::GraphFile)
    }

    /// For a command about earlier runs, which may have been given `--graph` when this one is not.
    pub fn of_runs(global: &'a Global) -> Result<Self, CliError> {
        Self::find(global, RootHas::GraphFileOrRuns)
    }

    fn find(global: &'a Global, root_has: RootHas) -> Result<Self, CliError> {
        let origin = std::env::current_dir()?;
        let mut location = Self { global, root: origin.clone(), origin, graph: None };
        if let Some(path) = &global.graph {
            let Ok(name) = location.relative_to_root(path).into_os_string().into_string() else {
                return Err(CliError::usage("the graph file's name is not UTF-8", "rename it"));
            };
            location.graph = Some(name);
            return Ok(location);
        }
        for folder in location.origin.ancestors() {
            let found: Vec<&str> =
                graph_file::NAMES.into_iter().filter(|name| folder.join(name).is_file()).collect();
            let is_root = !found.is_empty()
                || (root_has == RootHas::GraphFileOrRuns
                    && folder.join(STATE_DIR).join("runs").is_dir());
            if !is_root {
                continue;
            }
            if let [first, second] = found[..] {
                global.warn(format!("both {first} and {second} are here; using {first}"));
            }
            std::env::set_current_dir(folder)?;
            location.root = folder.to_owned();
            location.graph = found.first().map(|name| name.to_string());
            location.move_to_includer()?;
            return Ok(location);
        }
        Err(location.no_graph_error())
    }

    /// A graph file that one further up includes is part of that graph, and no workspace of its own.
    fn move_to_includer(&mut self) -> io::Result<()> {
        let (own_folder, Some(own_name)) = (self.root.clone(), &self.graph) else { return Ok(()) };
        let own = own_folder.join(own_name);
        for folder in own_folder.ancestors().skip(1) {
            let name = graph_file::NAMES.into_iter().find(|name| folder.join(name).is_file());
            let (Some(name), Ok(Some(file))) = (name, own.strip_prefix(folder).map(Path::to_str))
            else {
                continue;
            };
            std::env::set_current_dir(folder)?;
            let includer = GraphFile::read(name, &Workspace::current().saved_graph());
            if includer.is_ok_and(|includer| includer.includes(file, folder)) {
                self.root = folder.to_owned();
                self.graph = Some(name.to_owned());
            }
            std::env::set_current_dir(&self.root)?;
        }
        Ok(())
    }

    fn no_graph_error(&self) -> CliError {
        let yaml =
            ["weaver.yaml", "weaver.yml"].into_iter().find(|name| self.origin.join(name).exists());
        let hint = match yaml {
            Some(name) => {
                format!("{name} is YAML, which weaver does not read; convert it to TOML or JSON")
            }
            None if self.origin.join("build.ninja").exists() => {
                "this folder has a Ninja manifest, which `weaver ninja` builds".into()
            }
            None => "`weaver init` writes a starter graph, and --graph FILE names another".into(),
        };
        CliError::usage("there is no weaver.toml or weaver.json here or in a folder above", hint)
    }

    /// Whether the command was given in the workspace's own folder.
    pub fn is_at_root(&self) -> bool {
        self.origin == self.root
    }

    /// A path from the command line, which is relative to where the command was given.
    pub fn absolute(&self, path: &Path) -> PathBuf {
        self.origin.join(path)
    }

    /// A path from the command line: relative to the workspace if it is inside, and else absolute.
    fn relative_to_root(&self, path: &Path) -> PathBuf {
        let mut path = self.absolute(path);
        // The root has no symlinks in it. One at the end of the path keeps its own name.
        if let Some(folder) = path.parent()
            && let Ok(folder) = folder.canonicalize()
            && let Some(name) = path.file_name()
        {
            path = folder.join(name);
        }
        let path: PathBuf = path.components().collect();
        match path.strip_prefix(&self.root) {
            Ok(inside) if !inside.as_os_str().is_empty() => inside.to_owned(),
            _ => path,
        }
    }

    /// How to call weaver on this workspace again, from the user's current folder.
    pub fn command(&self) -> String {
        match &self.global.workdir {
            Some(dir) => format!("weaver -C {}", shell_word(&dir.to_string_lossy())),
            None => "weaver".into(),
        }
    }

    pub fn history(&self) -> Result<History, CliError> {
        let history = History::list(&Workspace::current())?;
        if let Err(error) = history.catch_up_with_redo_log() {
            self.global
                .warn(format!("some finished tasks may not be shown until the next run: {error}"));
        }
        Ok(history)
    }

    /// The graph file: the one named, else `run`'s, else the one found, else the latest run's.
    pub fn graph_file(&self, run: Option<&Run>) -> Result<String, CliError> {
        let of_run = run.filter(|_| self.global.graph.is_none()).map(|run| run.graph.clone());
        let of_latest = || self.history().ok()?.readable().next().map(|run| run.graph);
        let Some(name) = of_run.or(self.graph.clone()).or_else(of_latest) else {
            return Err(self.no_graph_error());
        };
        if let Ok(false) = Path::new(&name).try_exists() {
            return Err(CliError::usage(
                format!("the graph file `{name}` does not exist"),
                "check the path; it is relative to the current folder",
            ));
        }
        Ok(name)
    }

    /// Whether the file is a Ninja manifest: by its name, or because a build has read it as one.
    fn is_manifest(&self, name: &str) -> bool {
        let was_built = || {
            self.history().is_ok_and(|it| it.readable().any(|run| run.ninja && run.graph == name))
        };
        name.ends_with(".ninja")
            || !(name.ends_with(".toml") || name.ends_with(".json")) && was_built()
    }

    /// For the commands that run tasks or remove their outputs, which on a manifest is Ninja's business.
    pub fn refuse_manifest(&self, name: &str) -> Result<(), CliError> {
        if !self.is_manifest(name) {
            return Ok(());
        }
        let hint = "build it with `weaver ninja`, which also goes on after a failure or a kill; `weaver ninja -t clean` cleans";
        Err(CliError::usage(format!("{name} is a Ninja manifest"), hint))
    }

    pub fn load_file(
        &self,
        name: &str,
        overrides: &Overrides,
    ) -> Result<(LoadedGraph, GraphFile), CliError> {
        self.refuse_manifest(name)?;
        let mut source = GraphFile::read(name, &Workspace::current().saved_graph())?;
        let mut loaded = source.load(&self.root, &overrides.set)?;
        overrides.apply_arguments(&mut loaded.graph)?;
        tracing::debug!(tasks = loaded.graph.tasks.len(), "loaded {name}");
        Ok((loaded, source))
    }

    /// The graph as a run had it, or with `None` as its file has it.
    pub fn load(&self, run: Option<&Run>) -> Result<&'static Graph, CliError> {
        let overrides = run.map(Overrides::of).unwrap_or_default();
        Ok(&self.load_named(&self.graph_file(run)?, &overrides)?.graph)
    }

    /// The graph as its file has it, but for these overrides. Its warnings are shown.
    pub fn load_with(&self, overrides: &Overrides) -> Result<&'static Graph, CliError> {
        let loaded = self.load_named(&self.graph_file(None)?, overrides)?;
        loaded.warnings.iter().for_each(|warning| self.global.warn(warning));
        Ok(&loaded.graph)
    }

    /// The graph is never freed: the process ends first, and a large one takes a while to free.
    fn load_named(
        &self,
        name: &str,
        overrides: &Overrides,
    ) -> Result<&'static LoadedGraph, CliError> {
        let loaded = match self.is_manifest(name) {
            true => super::ninja::graph::load(name)
                .map(|graph| LoadedGraph { graph, warnings: Vec::new() })
                .map_err(|it| CliError::without_hint(Exit::Usage, it.to_string()))?,
            false => self.load_file(name, overrides)?.0,
        };
        Ok(Box::leak(Box::new(loaded)))
    }

    /// The word as it would be given in the workspace's own folder. In or below that of an included file,
    /// a name is first one of that file's. An output's path starts where the command was given, or else
    /// at the workspace.
    pub fn target(&self, graph: &Graph, word: &str) -> String {
        let origin = self.origin.strip_prefix(&self.root).ok().and_then(Path::to_str);
        let folders = Path::new(origin.unwrap_or_default()).ancestors().filter(|it| *it != "");
        let own = folders.map(|folder| format!("{}:{word}", folder.display()));
        let of_top_file = word.strip_prefix(':').map(str::to_owned);
        let mut names =
            own.filter(|_| graph.has_includes).chain([word.to_owned()]).chain(of_top_file);
        if let Some(name) = names.find(|name| graph.task_or_batch(name).is_some()) {
            return name;
        }
        if word.is_empty() || word.contains(['*', '?']) {
            return word.to_owned();
        }
        let paths =
            [path_in(&format!("./{}", origin.unwrap_or_default()), word), path_in(".", word)];
        // `./build` is a file, even if there is a task `build`.
        let is_output =
            |path: &String| graph.lookup(path).is_none() && find_targets(graph, path).is_ok();
        paths.into_iter().find(is_output).unwrap_or(word.to_owned())
    }

    pub fn targets(&self, graph: &Graph, words: &[String]) -> Vec<String> {
        words.iter().map(|word| self.target(graph, word)).collect()
    }

    /// The cache that is named, else the one that `run` used, else the workspace's own.
    pub fn cache(&self, run: Option<&Run>) -> Cache {
        if let Some(dir) = &self.global.cache_dir {
            Cache::new(&self.relative_to_root(dir))
        } else if let Some(dir) = run.and_then(|run| run.cache_dir.as_ref()) {
            Cache::new(Path::new(dir))
        } else {
            Cache::new(&Workspace::current().cache())
        }
    }

    /// The same, for the latest run that got as far as its tasks.
    pub fn latest_cache(&self, history: &History) -> Cache {
        self.cache(history.readable().find(|run| run.has_loaded_graph()).as_ref())
    }

    /// Takes the workspace's lock for a run, which reports the session's warnings among its events.
    pub fn lock_for_run(&self, if_locked: IfLocked) -> Result<Session, CliError> {
        self.open_session(None, if_locked)
    }

    /// The same, but the inner error says who holds it. That takes a moment to find.
    pub fn try_lock_for_run(&self) -> Result<Result<Session, LockError>, CliError> {
        refuse_if_awaited()?;
        match Session::open(Workspace::current(), None, None, guardian::kill_orphans) {
            Err(LockError::Io(error)) => Err(error.into()),
            opened => Ok(opened),
        }
    }

    /// Takes the workspace's lock for another command, which is named to those who find it held.
    pub fn lock_for(&self, command: &str, if_locked: IfLocked) -> Result<Session, CliError> {
        let session = self.open_session(Some(command), if_locked)?;
        for warning in &session.warnings {
            self.global.warn(warning);
        }
        Ok(session)
    }

    fn open_session(
        &self,
        command: Option<&str>,
        if_locked: IfLocked,
    ) -> Result<Session, CliError> {
        refuse_if_awaited()?;
        let waiting = |held: &LockError| self.global.say(format!("{held}; waiting"));
        Ok(Session::open(
            Workspace::current(),
            command,
            (if_locked == IfLocked::Wait).then_some(&waiting),
            guardian::kill_orphans,
        )?)
    }
}
