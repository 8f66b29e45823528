use std::io;
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::time::Instant;

use super::location::{Location, preview_with};
use super::{Fault, Global, Outcome};
use crate::cache::Cache;
use crate::engine::{self, Error, Exit, Mirror, Request, Session, Stores};
use crate::graph::{Size, Span};
use crate::remote::{Remote, SharedCache};
use crate::report::{self, Console, OutputMode, Settings, Verbosity, github};
use crate::runs::{Choice, ErrorCode, Failure, History, Mode, Run, Shard, Workspace};

#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  weaver run\n  weaver run test docs -j 8 --keep-going\n  weaver run --dry-run"
)]
pub struct Args {
    /// The tasks to run, with all they depend on [default: the graph's `default`, or every task]
    #[arg(value_name = "TASK")]
    targets: Vec<String>,
    /// Whether to resume, and whether to use the cache
    #[arg(long, default_value = "incremental")]
    mode: Mode,
    /// Resume this run; the beginning of its id will do
    #[arg(long, value_name = "RUN", conflicts_with = "no_resume")]
    resume: Option<String>,
    /// Start a new lineage; the cache still applies
    #[arg(long)]
    no_resume: bool,
    /// Run only this share of each batch's items, and nothing downstream
    #[arg(long, value_name = "I/N")]
    shard: Option<Shard>,
    #[command(flatten)]
    options: Options,
}

// What `run`, `resume` and `retry` share. A doc comment would become their description.
#[derive(clap::Args)]
pub struct Options {
    /// How many slots tasks may take at once [default: the cores available]; with an executor, how
    /// many jobs may be in flight [default: 100]
    #[arg(short, long, value_name = "N")]
    jobs: Option<NonZeroU32>,
    /// After a failure, run all that does not depend on it
    #[arg(short, long)]
    keep_going: bool,
    /// Show what each task would do and why, and change nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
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
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = seconds_or_span)]
    grace: Span,
    /// Queue for the workspace's lock instead of exiting 3
    #[arg(long)]
    wait: bool,
    /// How to show what tasks print [default: stream; grouped under GitHub Actions; errors with -q]
    #[arg(long, value_name = "MODE")]
    output: Option<OutputMode>,
    /// Write the run's decisions to this file, sorted and free of times and ids
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
    /// Write a JUnit XML report to this file
    #[arg(long, value_name = "FILE")]
    junit: Option<PathBuf>,
    #[command(flatten)]
    pub remote: super::remote::Options,
}

const JOBS_IN_FLIGHT: u32 = 100;

pub fn seconds_or_span(text: &str) -> Result<Span, String> {
    text.parse().or_else(|error| format!("{text}s").parse().map_err(|_| error))
}

impl Args {
    pub fn run(self, global: &Global) -> Outcome {
        let location = Location::of_graph(global)?;
        if self.mode == Mode::ResumeOnly && self.no_resume
            || self.mode == Mode::Clean && self.resume.is_some()
        {
            return Err(Error::new(Exit::Usage, "--mode contradicts --resume or --no-resume")
                .hint("leave one of them out")
                .into());
        }
        let file = location.graph_file(None)?;
        self.options.start(&location, global, self.shard, |history| {
            let previous = self
                .resume
                .as_deref()
                .map(|name| location.run(history, Some(name), true))
                .transpose()?;
            let mut targets = self.targets.clone();
            if let Some(previous) = previous.as_ref().filter(|_| targets.is_empty()) {
                targets.clone_from(&previous.targets);
            }
            targets.sort();
            targets.dedup();
            let (mode, no_resume, shard, previous) =
                (self.mode, self.no_resume, self.shard, previous.map(|run| run.run_id));
            Ok(Some(Intent {
                file,
                earlier: None,
                request: Request {
                    targets,
                    mode,
                    no_resume,
                    shard,
                    previous,
                    ..Request::default()
                },
            }))
        })
    }
}

/// What a command makes of the history, which it reads under the lock.
pub struct Intent {
    pub file: String,
    pub request: Request,
    /// The run whose cache to use, unless another is named.
    pub earlier: Option<Run>,
}

impl Options {
    /// `intend` returns `None` if there is nothing to run.
    pub fn start(
        &self,
        location: &Location,
        global: &Global,
        shard: Option<Shard>,
        intend: impl FnOnce(&History) -> Result<Option<Intent>, Fault>,
    ) -> Outcome {
        self.remote.check()?;
        let key = self.remote.key(shard);
        if self.dry_run {
            let history = location.history()?;
            return intend(&history)?
                .map_or(Ok(0), |intent| self.dry_run(location, global, &history, intent, key));
        }
        let mut session = location.session(None, self.wait)?;
        let remote = self.remote.open(
            global,
            key.as_deref(),
            Some((&mut session, &location.cache(None), self.wait)),
        );
        let remote = remote.inspect_err(|fault| record_refusal(&session, location, fault))?;
        let started = Instant::now();
        let Some(Intent { file, request, earlier }) = intend(&session.history)? else {
            return Ok(0);
        };
        let request = self.complete(location, request, earlier.as_ref())?;
        // A key's results have been imported into the cache that is named.
        let cache = location.cache(earlier.as_ref().filter(|_| remote.claim.is_none()));
        let (index, loaded) = session.read_index_during(|| location.load_file(&file));
        let (graph, source) = loaded.inspect_err(|fault| {
            if let Fault::Graph(error) = fault {
                let run = Run::new(session.run_id, &file, &request.targets, request.mode);
                record(&session, run, &Failure::new(ErrorCode::InvalidGraph, error.to_string()));
            }
        })?;
        source.save_json(&Workspace::here().parsed_graph());
        let console = Console::start(self.settings(location, global, key.as_deref()))?;
        let code = engine::run(
            &session,
            Box::leak(Box::new(graph)),
            &request,
            stores(&session.history, &cache, &remote, key.as_deref()),
            index,
            &console,
            started,
        );
        drop((remote, session));
        console.finish(code.as_ref().is_ok_and(|&code| code > 128));
        Ok(code?)
    }

    fn complete(
        &self,
        location: &Location,
        request: Request,
        earlier: Option<&Run>,
    ) -> Result<Request, Error> {
        let request = self.remote.complete(request, earlier)?;
        let cores = || std::thread::available_parallelism().map_or(1, |cores| cores.get() as u32);
        let (jobs, local_jobs) = match (self.jobs.map(u32::from), request.executor.is_local()) {
            (jobs, true) => [jobs.unwrap_or_else(cores); 2].into(),
            (jobs, false) => {
                (jobs.unwrap_or(JOBS_IN_FLIGHT), cores().min(jobs.unwrap_or(u32::MAX)))
            }
        };
        Ok(Request {
            max_retries: self.max_retries,
            allow_graph_change: self.allow_graph_change,
            strict: self.strict_resume,
            in_doubt: self.in_doubt,
            jobs,
            local_jobs,
            memory: self.memory,
            keep_going: self.keep_going,
            grace: self.grace.0,
            trace: self.trace.as_ref().map(|path| location.given(path)),
            ..request
        })
    }

    fn settings(&self, location: &Location, global: &Global, run_key: Option<&str>) -> Settings {
        let github = github::is_active();
        let (verbosity, output) = match (global.quiet, global.verbose) {
            (true, _) => (Verbosity::Quiet, OutputMode::Errors),
            (false, verbose) => (
                if verbose > 0 { Verbosity::Verbose } else { Verbosity::Normal },
                if github { OutputMode::Grouped } else { OutputMode::Stream },
            ),
        };
        Settings {
            json: global.json,
            output: self.output.unwrap_or(output),
            verbosity,
            paint: global.paint_for(io::stderr()),
            junit: self.junit.as_ref().map(|path| location.given(path)),
            github,
            command: location.command(),
            resume_flags: self.remote.flags_to_go_on(run_key),
        }
    }

    fn dry_run(
        &self,
        location: &Location,
        global: &Global,
        history: &History,
        intent: Intent,
        run_key: Option<String>,
    ) -> Outcome {
        let request = self.complete(location, intent.request, intent.earlier.as_ref())?;
        let (cache, remote) = (
            location.cache(intent.earlier.as_ref()),
            self.remote.open(global, run_key.as_deref(), None)?,
        );
        let (graph, _) = location.load_file(&intent.file)?;
        let prepared =
            preview_with(&graph, &request, stores(history, &cache, &remote, run_key.as_deref()))?;
        let plan = engine::dry_run(prepared);
        let refusal = engine::check_request(prepared)
            .and_then(|()| engine::check_plan(prepared, &plan))
            .err();
        prepared
            .warnings
            .iter()
            .chain(&prepared.context.inputs.take_warnings())
            .chain(&remote.cache.as_ref().map(SharedCache::take_warnings).unwrap_or_default())
            .for_each(|warning| global.warn(warning));
        match global.json {
            true => super::print(format!(
                "{:#}\n",
                report::plan::json(prepared, &plan, refusal.as_ref())
            )),
            false => {
                super::print(report::plan::text(prepared, &plan, refusal.as_ref(), global.paint()))
            }
        }
    }
}

fn stores<'a>(
    history: &'a History,
    cache: &'a Cache,
    remote: &'a Remote,
    run_key: Option<&'a str>,
) -> Stores<'a> {
    let mirror = Mirror { run_key, claim: remote.claim.as_ref() };
    Stores { history, cache, shared_cache: remote.cache.as_ref(), mirror }
}

/// For a run that ends before it has looked at its graph.
fn record_refusal(session: &Session, location: &Location, fault: &Fault) {
    if let (Fault::Other(error), Ok(file)) = (fault, location.graph_file(None))
        && let Some(failure) = error.failure()
    {
        record(session, Run::new(session.run_id, &file, &[], Mode::default()), &failure);
    }
}

/// The error itself is what the person needs, so a record that cannot be written is passed over.
fn record(session: &Session, run: Run, failure: &Failure) {
    let _ = session.record_refusal(run, failure);
}
