//! Loads a graph for each run of a watch, because a run adds its items' outputs to the one that it is
//! given. Where it can, it does so while the watch is idle, and not after a save.

use crate::cli::error::CliError;
use crate::cli::location::Location;
use crate::cli::overrides::SetOption;
use crate::cli::run_spec::RunSpec;
use crate::cli::start::read_index_during;
use crate::engine::Request;
use crate::fingerprint::Index;
use crate::load::Consulted;
use crate::load::graph_file::{GraphFile, LoadedGraph};
use crate::runs::{History, Session};

pub struct Loader<'a> {
    location: &'a Location<'a>,
    set: &'a SetOption,
    graph_file: String,
    targets: Vec<String>,
    last_words: Option<Vec<String>>,
    ahead: Option<Load>,
    /// The last graph was made from nothing but the files that it consulted.
    may_load_ahead: bool,
}

pub struct Load {
    pub consulted: Consulted,
    /// With the targets, the settings and the arguments.
    pub request: Request,
    pub result: Result<(LoadedGraph, GraphFile), CliError>,
}

impl Load {
    fn is_from_files_alone(&self) -> bool {
        self.result.as_ref().is_ok_and(|(loaded, _)| !loaded.graph.git.has_been_asked())
    }
}

impl<'a> Loader<'a> {
    pub fn new(
        location: &'a Location,
        set: &'a SetOption,
        targets: Vec<String>,
        last_words: Option<Vec<String>>,
    ) -> Result<Self, CliError> {
        let graph_file = location.graph_file(None)?;
        location.refuse_manifest(&graph_file)?;
        Ok(Self {
            location,
            set,
            graph_file,
            targets,
            last_words,
            ahead: None,
            may_load_ahead: false,
        })
    }

    pub fn load_ahead(&mut self) {
        let history = self.location.history().ok().filter(|_| self.may_load_ahead);
        self.ahead =
            history.map(|history| self.load_now(&history)).filter(Load::is_from_files_alone);
        if let Some(Load { result: Ok((loaded, _)), .. }) = &self.ahead {
            loaded.graph.hash();
        }
    }

    /// The graph as its files are now, and the workspace's index.
    pub fn load(&mut self, session: &Session) -> (Index, Load) {
        let ahead = self.ahead.take();
        let (index, load) = read_index_during(session.workspace(), || {
            let current = ahead.filter(|load| load.consulted.is_current());
            current.unwrap_or_else(|| self.load_now(&session.history))
        });
        self.may_load_ahead = load.is_from_files_alone();
        (index, load)
    }

    fn load_now(&self, history: &History) -> Load {
        let request = Request { targets: self.targets.clone(), ..Request::default() };
        let mut spec = RunSpec {
            last_words: self.last_words.clone(),
            ..RunSpec::new(self.graph_file.clone(), request)
        };
        let (consulted, result) = Consulted::by(|| spec.load(self.location, self.set, history));
        Load { consulted, request: spec.request, result }
    }
}
