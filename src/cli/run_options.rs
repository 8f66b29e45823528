//! What `run`, `resume`, `retry`, `audit` and `watch` share: their options, and the way from those to the engine.
//! They differ only in the [`RunSpec`] that each chooses, which a real run does under the lock.

use std::io;
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use super::duration::seconds_or_span;
use super::error::CliError;
use super::global::Global;
use super::location::{IfLocked, Location};
use super::overrides::SetOption;
use super::read_only;
use super::remote::RemoteOptions;
use super::run_spec::RunSpec;
use super::serve::serve;
use super::stdout::print;
use crate::cache::Cache;
use crate::engine::{self, Mirror, Request, Stores};
use crate::fingerprint::Index;
use crate::graph::{Size, Span};
use crate::load::graph_file::LoadedGraph;
use crate::remote::{Remote, SharedCache};
use crate::report::{self, Console, OutputMode, Settings, Verbosity, github};
use crate::runs::{Choice, ErrorCode, Failure, History, Mode, Run, Session, Shard, Workspace};

/// The default of `-j` with an executor.
const JOBS_IN_FLIGHT: u32 = 100;

const GRACE: Span = Span(Duration::from_secs(10));

// A doc comment here would become the description of those commands.
#[derive(clap::Args, Default)]
pub struct RunOptions {
    /// How many slots tasks may take at once [default: the cores available]; with an executor, how
    /// many jobs may be in flight [default: 100]
    #[arg(short, long, value_name = "N")]
    jobs: Option<NonZeroU32>,
    /// After a failure, run all that does not depend on it
    #[arg(short, long)]
    keep_going: bool,
    /// Show what each task would do and why, and change nothing
    #[arg(short = 'n', long)]
    pub dry_run: bool,
    /// See what each command reads, as with `observe = true` in [defaults]
    #[arg(long)]
    observe: bool,
    /// The memory that tasks may reserve at once [default: the machine's]
    #[arg(long, value_name = "SIZE")]
    memory: Option<Size>,
    /// Exit 5 rather than resume a lineage more than N times
    #[arg(long, value_name = "N")]
    max_retries: Option<u32>,
    /// Resume although the graph has changed, keeping each checkpoint whose key still matches
    #[arg(long)]
    allow_graph_change: bool,
    /// Exit 5 if the graph or a source input has changed since an unfinished run
    #[arg(long)]
    strict_resume: bool,
    /// What to do with a task that must not run twice, and may have run already
    #[arg(long, value_name = "CHOICE")]
    in_doubt: Option<Choice>,
    /// How long tasks get to end after a signal or a timeout, before they are killed
    #[arg(long, value_name = "TIME", default_value_t = GRACE, value_parser = seconds_or_span)]
    pub grace: Span,
    /// Queue for the workspace's lock instead of exiting 3
    #[arg(long)]
    wait: bool,
    /// How to show what tasks print [default: stream; grouped under GitHub Actions; errors with -q]
    #[arg(long, value_name = "MODE")]
    output: Option<OutputMode>,
    /// Also print the stored logs of the tasks that did not have to execute
    #[arg(long, conflicts_with = "dry_run")]
    replay: bool,
    /// Write the run's decisions to this file, sorted and free of times and ids
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
    /// Write a JUnit XML report to this file
    #[arg(long, value_name = "FILE")]
    junit: Option<PathBuf>,
    #[command(flatten)]
    pub set: SetOption,
    #[command(flatten)]
    pub remote: RemoteOptions,
}

impl RunOptions {
    /// An audit runs on this machine alone, and as much as it can.
    pub fn for_audit(jobs: NonZeroU32, wait: bool, set: SetOption) -> Self {
        let output = Some(OutputMode::Errors);
        Self {
            jobs: Some(jobs),
            wait,
            set,
            keep_going: true,
            grace: GRACE,
            output,
            ..Self::default()
        }
    }

    /// Runs what `choose` makes of the history, and returns the exit code. `choose` returns `None`
    /// if there is nothing to run.
    pub fn start(
        &self,
        location: &Location,
        global: &Global,
        shard: Option<Shard>,
        choose: impl FnOnce(&History) -> Result<Option<RunSpec>, CliError>,
    ) -> Result<u8, CliError> {
        self.remote.validate()?;
        let run_key = self.remote.run_key(shard);
        let run_key = run_key.as_deref();
        if self.dry_run {
            let history = location.history()?;
            if let Some(spec) = choose(&history)? {
                self.dry_run(location, global, &history, spec, run_key)?;
            }
            return Ok(0);
        }

        let mut session = location.lock_for_run(IfLocked::from_flag(self.wait))?;
        let remote = self.remote.open(
            &|text| global.say(text),
            run_key,
            &mut session,
            &location.cache(None),
            self.wait,
        );
        if let Err(CliError::Engine(error)) = &remote
            && let Ok(graph_file) = location.graph_file(None)
            && let Some(failure) = error.failure()
        {
            let run = Run::new(session.run_id, &graph_file, &[], Mode::default());
            record_refusal(&session, run, &failure);
        }
        let remote = remote?;

        let started = Instant::now();
        let Some(mut spec) = choose(&session.history)? else { return Ok(0) };
        spec.request = self.apply(location, spec.request, spec.earlier.as_ref())?;
        // A key's results have been imported into the cache that is named.
        let cache = location.cache(spec.earlier.as_ref().filter(|_| remote.claim.is_none()));
        let (index, loaded) = read_index_during(session.workspace(), || {
            spec.load(location, &self.set, &session.history)
        });
        let RunSpec { graph_file, request, .. } = spec;
        if let Err(CliError::Graph(error)) = &loaded {
            let run = Run::new(session.run_id, &graph_file, &request.targets, request.mode);
            record_refusal(
                &session,
                run,
                &Failure::new(ErrorCode::InvalidGraph, error.to_string()),
            );
        }
        let (LoadedGraph { graph, warnings }, source) = loaded?;
        session.warnings.extend(warnings);
        source.save(&graph, &Workspace::current().saved_graph());

        let mut settings = self.console_settings(location, global, run_key, &cache);
        if request.audit.is_some() {
            settings = Settings { json: false, reserves_stdout: true, ..settings };
        }
        let console = Console::start(settings)?;
        let code = engine::run(
            &session,
            Box::leak(Box::new(graph)),
            &request,
            stores(&session.history, &cache, &remote, run_key),
            index,
            &console,
            started,
        );
        // The console may wait long for its reader, and the next run need not.
        drop(remote);
        drop(session);
        let code = code.map_err(CliError::from).and_then(|code| serve(&request, &console, code));
        // Kills any service that an error has left.
        drop(request);
        let was_interrupted = code.as_ref().is_ok_and(|&code| code > 128);
        console.finish(was_interrupted);
        code
    }

    /// Adds these options to a command's request.
    pub fn apply(
        &self,
        location: &Location,
        request: Request,
        earlier: Option<&Run>,
    ) -> Result<Request, CliError> {
        let request = self.remote.apply(request, earlier)?;
        let cores = || std::thread::available_parallelism().map_or(1, |cores| cores.get() as u32);
        let limit = self.jobs.map(u32::from);
        let jobs;
        let local_jobs;
        if request.executor.is_local() {
            jobs = limit.unwrap_or_else(cores);
            local_jobs = jobs;
        } else {
            jobs = limit.unwrap_or(JOBS_IN_FLIGHT);
            local_jobs = limit.map_or_else(cores, |limit| limit.min(cores()));
        }
        Ok(Request {
            max_retries: self.max_retries,
            allow_graph_change: self.allow_graph_change,
            strict: self.strict_resume,
            in_doubt: self.in_doubt,
            observe: self.observe || earlier.is_some_and(|run| run.observe),
            jobs,
            local_jobs,
            memory: self.memory,
            keep_going: self.keep_going,
            grace: self.grace.0,
            trace: self.trace.as_ref().map(|path| location.absolute(path)),
            ..request
        })
    }

    pub fn console_settings(
        &self,
        location: &Location,
        global: &Global,
        run_key: Option<&str>,
        cache: &Cache,
    ) -> Settings {
        let github = github::is_active();
        let verbosity = if global.quiet {
            Verbosity::Quiet
        } else if global.verbose > 0 {
            Verbosity::Verbose
        } else {
            Verbosity::Normal
        };
        let default_output = if global.quiet {
            OutputMode::Errors
        } else if github {
            OutputMode::Grouped
        } else {
            OutputMode::Stream
        };
        Settings {
            json: global.json,
            reserves_stdout: global.json,
            output: self.output.unwrap_or(default_output),
            verbosity,
            paint: global.paint_for(io::stderr()),
            junit: self.junit.as_ref().map(|path| location.absolute(path)),
            github,
            replay_from: self.replay.then(|| cache.dir().to_owned()),
            is_watch: false,
            command: location.command(),
            resume_flags: self.remote.resume_flags(run_key),
        }
    }

    fn dry_run(
        &self,
        location: &Location,
        global: &Global,
        history: &History,
        mut spec: RunSpec,
        run_key: Option<&str>,
    ) -> Result<(), CliError> {
        spec.request = self.apply(location, spec.request, spec.earlier.as_ref())?;
        let cache = location.cache(spec.earlier.as_ref());
        let remote = self.remote.open_for_dry_run(global, run_key)?;
        let (LoadedGraph { graph, warnings }, _) = spec.load(location, &self.set, history)?;
        let prepared =
            read_only::prepare(&graph, &spec.request, stores(history, &cache, &remote, run_key))?;
        let plan = engine::dry_run(prepared);
        let refusal = engine::check_request(prepared)
            .and_then(|()| engine::check_plan(prepared, &plan))
            .err();
        let of_inputs = prepared.context.inputs.take_warnings();
        let of_remote = remote.cache.as_ref().map(SharedCache::take_warnings).unwrap_or_default();
        for warning in warnings.iter().chain(&prepared.warnings).chain(&of_inputs).chain(&of_remote)
        {
            global.warn(warning);
        }
        if global.json {
            print(format!("{:#}\n", report::plan::json(prepared, &plan, refusal.as_ref())))
        } else {
            print(report::plan::text(prepared, &plan, refusal.as_ref(), global.paint()))
        }
    }
}

/// Reads the index, and begins to stat its files, on another core while `load` runs.
pub fn read_index_during<T>(workspace: &Workspace, load: impl FnOnce() -> T) -> (Index, T) {
    let path = workspace.index();
    let mut index = None;
    let graph = rayon::in_place_scope(|scope| {
        scope.spawn(|_| index.insert(Index::read(&path)).stat_ahead());
        load()
    });
    (index.unwrap_or_else(|| Index::read(&path)), graph)
}

pub fn stores<'a>(
    history: &'a History,
    cache: &'a Cache,
    remote: &'a Remote,
    run_key: Option<&'a str>,
) -> Stores<'a> {
    let mirror = Mirror { run_key, claim: remote.claim.as_ref() };
    Stores { history, cache, shared_cache: remote.cache.as_ref(), mirror }
}

/// Records a run that ends before the engine has started. The user needs the error itself, so a
/// record that cannot be written is passed over.
fn record_refusal(session: &Session, run: Run, failure: &Failure) {
    let _ = session.record_refusal(run, failure);
}
