//! Hands one run of a Ninja build to the engine, with what all of its runs share: the lock, the caches,
//! the limits on jobs and the output.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::build_folder;
use super::error::{NinjaError, say, warn};
use super::options::Options;
use crate::cache::Cache;
use crate::cli::read_only;
use crate::cli::remote::RemoteOptions;
use crate::cli::start::{read_index_during, stores};
use crate::digest::Digest;
use crate::durable;
use crate::engine::{self, EngineError, Exit, Forecast, NinjaBuild, Request};
use crate::fingerprint::Index;
use crate::graph::Graph;
use crate::load::ninja::{EdgeId, Manifest};
use crate::remote::Remote;
use crate::report::ninja::{Reporter, Settings, StatusFormat, Verbosity};
use crate::runner::{Jobserver, Signals, is_traced};
use crate::runs::{History, Session, Workspace};

const GRACE: Duration = Duration::from_secs(10);
/// What `-j 0` or a jobserver leaves as the limit.
const MOST_JOBS: u32 = 1024;

pub struct Runs<'o> {
    options: &'o Options,
    /// `None` in a dry run, which takes no lock: Meson makes one from inside a build.
    session: Option<Session>,
    has_run: bool,
    /// It was read while the manifest was, and no run has changed anything since.
    index: Option<Index>,
    cache: Cache,
    remote: RemoteOptions,
    run_key: Option<String>,
    jobs: u32,
    jobserver: Option<Arc<Jobserver>>,
    observes: bool,
    /// Hears of a signal that comes between two runs.
    signals: Option<Signals>,
    pub reporter: Reporter,
}

impl<'o> Runs<'o> {
    pub fn open(options: &'o Options, cache_dir: Option<PathBuf>) -> Result<Self, NinjaError> {
        let status = std::env::var_os("NINJA_STATUS").map(|it| it.to_string_lossy().into_owned());
        let format = StatusFormat::parse(status).map_err(NinjaError::fatal)?;
        let is_scratch = build_folder::is_scratch();
        let remote =
            if is_scratch { RemoteOptions::default() } else { RemoteOptions::from_variables()? };
        remote.validate()?;
        if is_scratch {
            durable::skip_syncs();
        }
        let jobserver = join_jobserver(options);
        let jobs = match options.jobs {
            None if jobserver.is_none() => default_jobs(),
            None | Some(0) => MOST_JOBS,
            Some(jobs) => jobs.min(MOST_JOBS),
        };
        let session = (!options.is_dry_run).then(build_folder::lock).transpose()?;
        // One pipeline may build in several folders, and one of them from inside another.
        let root = Digest::of(std::env::current_dir()?.as_os_str().as_encoded_bytes());
        let is_nested = session.as_ref().is_some_and(build_folder::is_nested);
        let settings = Settings {
            verbosity: options.verbosity,
            format,
            explains: options.debug.explain,
            jobs: jobs as usize,
        };
        Ok(Self {
            options,
            session,
            has_run: false,
            index: None,
            cache: build_folder::cache(cache_dir, options.is_dry_run),
            run_key: remote
                .run_key(None)
                .filter(|_| !is_nested)
                .map(|key| format!("{key}@{}", root.short())),
            remote,
            jobs,
            jobserver,
            // A second tracer would have the first end the command that started this build.
            observes: !is_scratch && !is_traced(),
            signals: None,
            reporter: Reporter::start(settings)?,
        })
    }

    fn workspace(&self) -> Workspace {
        self.session.as_ref().map_or_else(Workspace::current, |session| session.workspace().clone())
    }

    /// Reads the index on another core meanwhile.
    pub fn while_reading_index<T>(&mut self, load: impl FnOnce() -> T) -> T {
        let (index, loaded) = read_index_during(&self.workspace(), load);
        self.index = Some(index);
        loaded
    }

    pub fn request(&self, targets: Vec<String>, build: &Arc<NinjaBuild>) -> Request {
        let failures = build.progress.lock().failed.len();
        Request {
            targets,
            allow_graph_change: true,
            jobs: self.jobs,
            local_jobs: self.jobs,
            observe: self.observes,
            keep_going: true,
            max_failures: self.options.max_failures.map(|most| most.saturating_sub(failures)),
            max_load: self.options.max_load,
            jobserver: self.jobserver.clone(),
            ninja: Some(build.clone()),
            grace: GRACE,
            ..Request::default()
        }
    }

    /// The edges that a run would execute or restore, each with why.
    pub fn plan(
        &self,
        graph: &Graph,
        request: &Request,
    ) -> Result<Vec<(EdgeId, String)>, EngineError> {
        self.plan_with(graph, request, Index::read(&self.workspace().index()))
    }

    /// It does without the index, which takes longer to load than a few edges take to check.
    pub fn has_work(&self, graph: &Graph, request: &Request) -> Result<bool, EngineError> {
        Ok(!self.plan_with(graph, request, Index::empty())?.is_empty())
    }

    fn plan_with(
        &self,
        graph: &Graph,
        request: &Request,
        index: Index,
    ) -> Result<Vec<(EdgeId, String)>, EngineError> {
        let history = History::list(&self.workspace())?;
        let remote = Remote::default();
        let prepared = read_only::prepare_with(
            graph,
            request,
            stores(&history, &self.cache, &remote, None),
            index,
        )?;
        engine::check_request(prepared)?;
        let steps = engine::dry_run(prepared).steps.into_iter();
        let work =
            steps.filter(|step| step.task.command.is_some() && step.forecast > Forecast::Reuse);
        Ok(work.map(|step| (step.task.id, step.reason)).collect())
    }

    /// Returns whether a signal has stopped it. The rest is in the reporter's `last_run`.
    pub fn run(
        &mut self,
        manifest: &Arc<Manifest>,
        graph: &Arc<Graph>,
        request: &Request,
    ) -> Result<Result<bool, EngineError>, NinjaError> {
        let Some(session) = &mut self.session else { return Ok(Ok(false)) };
        if std::mem::replace(&mut self.has_run, true) {
            session.next_run()?;
        }
        if self.signals.take().is_some_and(|signals| !signals.received.is_empty()) {
            return Ok(Ok(true));
        }
        let run_key = self.run_key.as_deref();
        let remote = self.remote.open(&say, run_key, session, &self.cache, true)?;
        let index = self.index.take().unwrap_or_else(|| Index::read(&session.workspace().index()));
        let folder = session.workspace().run(session.run_id).path().to_owned();
        self.reporter.begin_run(manifest.clone(), graph.clone(), Some(folder));
        let stores = stores(&session.history, &self.cache, &remote, run_key);
        Ok(engine::run(session, graph, request, stores, index, &self.reporter, Instant::now())
            .map(Exit::is_by_signal))
    }

    /// To be called if another run will follow. Once a run has listened for signals, they no longer end
    /// the process by themselves.
    pub fn listen_for_signals(&mut self) -> Result<(), NinjaError> {
        self.signals = Some(Signals::listen()?);
        Ok(())
    }

    /// Lets go of the lock, which the next build need not wait for while this one's output is read.
    pub fn unlock(&mut self) {
        if self.session.is_some() {
            build_folder::hand_back_records();
        }
        self.session = None;
    }
}

/// Ninja's: a little more than the cores, because commands also wait for the disk.
fn default_jobs() -> u32 {
    match std::thread::available_parallelism().map_or(1, |cores| cores.get() as u32) {
        cores @ ..=2 => cores + 1,
        cores => cores + 2,
    }
}

fn join_jobserver(options: &Options) -> Option<Arc<Jobserver>> {
    let flags = std::env::var("MAKEFLAGS")
        .ok()
        .filter(|_| options.jobs.is_none() && !options.is_dry_run)?;
    let is_quiet = options.verbosity == Verbosity::Quiet;
    let jobserver = match Jobserver::join(&flags) {
        Err(error) if !is_quiet => {
            warn(format!("Ignoring jobserver: {error} [{flags}]"));
            None
        }
        joined => joined.ok().flatten(),
    };
    if jobserver.is_some() && !is_quiet {
        say(format!("Jobserver mode detected: {flags}"));
    }
    jobserver.map(Arc::new)
}
