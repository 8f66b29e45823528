//! Finds the workspace and makes it the current folder, to which all other paths are then relative.

use std::path::{Path, PathBuf};

use super::{Fault, Global};
use crate::cache::Cache;
use crate::engine::{Error, Exit, Mirror, Prepared, Request, Session, Startup, Stores};
use crate::fingerprint::{Clock, Index};
use crate::graph::{Graph, STATE_DIR};
use crate::load::graph_file::{self, GraphFile};
use crate::report::shell_word;
use crate::runs::{History, LockError, Run, RunId, UnknownRun, Workspace};

pub struct Location<'a> {
    global: &'a Global,
    /// Where the command was given, after `-C`.
    origin: PathBuf,
    root: PathBuf,
    /// Named, or found by its name.
    graph: Option<String>,
}

impl<'a> Location<'a> {
    /// For a command about a graph file.
    pub fn of_graph(global: &'a Global) -> Result<Self, Fault> {
        Self::find(global, false)
    }

    /// For a command about earlier runs, which may have been given `--graph` when this one is not.
    pub fn of_runs(global: &'a Global) -> Result<Self, Fault> {
        Self::find(global, true)
    }

    fn find(global: &'a Global, runs_suffice: bool) -> Result<Self, Fault> {
        let origin = std::env::current_dir()?;
        let mut location = Self { global, root: origin.clone(), origin, graph: None };
        if let Some(path) = &global.graph {
            let name = location.inside(path).into_os_string().into_string();
            location.graph = Some(name.map_err(|_| {
                Error::new(Exit::Usage, "the graph file's name is not UTF-8").hint("rename it")
            })?);
            return Ok(location);
        }
        for folder in location.origin.ancestors() {
            let found: Vec<&str> =
                graph_file::NAMES.into_iter().filter(|name| folder.join(name).is_file()).collect();
            if found.is_empty() && !(runs_suffice && folder.join(STATE_DIR).join("runs").is_dir()) {
                continue;
            }
            if let [first, second] = found[..] {
                global.warn(format!("both {first} and {second} are here; using {first}"));
            }
            std::env::set_current_dir(folder)?;
            (location.root, location.graph) =
                (folder.to_owned(), found.first().map(|name| name.to_string()));
            return Ok(location);
        }
        Err(location.no_graph().into())
    }

    fn no_graph(&self) -> Error {
        let yaml =
            ["weaver.yaml", "weaver.yml"].into_iter().find(|name| self.origin.join(name).exists());
        Error::new(Exit::Usage, "there is no weaver.toml or weaver.json here or in a folder above")
            .hint(match yaml {
                Some(name) => format!(
                    "{name} is YAML, which weaver does not read; convert it to TOML or JSON"
                ),
                None => {
                    "`weaver init` writes a starter graph, and --graph FILE names another".into()
                }
            })
    }

    /// A path from the command line, so that it means the same in the workspace.
    pub fn given(&self, path: &Path) -> PathBuf {
        self.origin.join(path)
    }

    /// The same, relative to the workspace if it lies inside it.
    fn inside(&self, path: &Path) -> PathBuf {
        let given = self.given(path);
        let real = given
            .parent()
            .and_then(|folder| Some(folder.canonicalize().ok()?.join(given.file_name()?)));
        let path: PathBuf = real.unwrap_or(given).components().collect();
        path.strip_prefix(&self.root)
            .ok()
            .filter(|inside| !inside.as_os_str().is_empty())
            .map_or(path.clone(), Path::to_owned)
    }

    /// How to call weaver here again, from where the person is.
    pub fn command(&self) -> String {
        self.global.workdir.as_ref().map_or("weaver".into(), |dir| {
            format!("weaver -C {}", shell_word(&dir.to_string_lossy()))
        })
    }

    pub fn history(&self) -> Result<History, Fault> {
        Ok(History::list(&Workspace::here())?)
    }

    /// The named run; or the latest, which with `real` is the latest that got as far as its tasks.
    pub fn run(&self, history: &History, name: Option<&str>, real: bool) -> Result<Run, Fault> {
        let Some(name) = name else {
            let latest = history
                .runs()
                .find(|run| !real || run.as_ref().map_or(true, Run::has_loaded_graph));
            return Ok(latest.ok_or(UnknownRun::NoRuns)??);
        };
        let id = history.find(name)?;
        Ok(history.run(id)?.ok_or_else(|| {
            Error::new(Exit::Usage, format!("run {id} died before it had a record"))
        })?)
    }

    /// The graph file: the one named, else `run`'s, else the one found, else the latest run's.
    pub fn graph_file(&self, run: Option<&Run>) -> Result<String, Fault> {
        let of_run = run.filter(|_| self.global.graph.is_none()).map(|run| run.graph.clone());
        let latest = || self.history().ok()?.readable().next().map(|run| run.graph);
        let name = of_run.or(self.graph.clone()).or_else(latest).ok_or_else(|| self.no_graph())?;
        match Path::new(&name).try_exists() {
            Ok(false) => {
                Err(Error::new(Exit::Usage, format!("the graph file `{name}` does not exist"))
                    .hint("check the path; it is relative to the current folder")
                    .into())
            }
            _ => Ok(name),
        }
    }

    pub fn load_file(&self, name: &str) -> Result<(Graph, GraphFile), Fault> {
        let mut source = GraphFile::read(name).map_err(Fault::Graph)?;
        let graph =
            source.load(&self.root, &Workspace::here().parsed_graph()).map_err(Fault::Graph)?;
        tracing::debug!(tasks = graph.tasks.len(), "loaded {name}");
        Ok((graph, source))
    }

    /// It is never freed: the process ends first, and a large graph takes a while to take apart.
    pub fn load(&self, run: Option<&Run>) -> Result<&'static Graph, Fault> {
        Ok(Box::leak(Box::new(self.load_file(&self.graph_file(run)?)?.0)))
    }

    /// The cache that is named, else the one that `run` used, else the workspace's own.
    pub fn cache(&self, run: Option<&Run>) -> Cache {
        let named = self.global.cache_dir.as_ref().map(|dir| self.inside(dir));
        Cache::new(
            &named
                .or(run.and_then(|run| run.cache_dir.as_ref().map(PathBuf::from)))
                .unwrap_or(Workspace::here().cache()),
        )
    }

    /// Takes the workspace's lock. `command` names a holder that is not a run.
    pub fn session(&self, command: Option<&str>, wait: bool) -> Result<Session, Fault> {
        let waiting = |held: &LockError| self.global.say(format!("{held}; waiting"));
        let session = Session::open(command, wait.then_some(&waiting))?;
        session
            .warnings
            .iter()
            .filter(|_| command.is_some())
            .for_each(|warning| self.global.warn(warning));
        Ok(session)
    }
}

/// A look at what a run would find, by someone who will not run it.
pub fn preview<'g>(
    graph: &'g Graph,
    request: &'g Request,
    cache: &'g Cache,
    history: &'g History,
) -> Result<&'g Prepared<'g>, Fault> {
    preview_with(
        graph,
        request,
        Stores { cache, history, shared_cache: None, mirror: Mirror::default() },
    )
}

pub fn preview_with<'g>(
    graph: &'g Graph,
    request: &'g Request,
    stores: Stores<'g>,
) -> Result<&'g Prepared<'g>, Fault> {
    let start = Startup {
        run_id: RunId::after(stores.history.newest()),
        clock: Clock::default(),
        index: Index::read(&stores.history.workspace.index()),
    };
    Ok(Box::leak(Box::new(Prepared::new(graph, request, stores, start)?)))
}
