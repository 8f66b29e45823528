//! The options that `run`, `resume`, `retry`, `audit` and `watch` share, and what they mean to the engine and
//! the console.

use std::io;
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::time::Duration;

use super::duration::seconds_or_span;
use super::error::CliError;
use super::global::Global;
use super::location::Location;
use super::overrides::SetOption;
use super::remote::RemoteOptions;
use crate::cache::Cache;
use crate::engine::Request;
use crate::graph::{Size, Span};
use crate::report::{OutputMode, Settings, Verbosity, github};
use crate::runs::{Choice, Run};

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
    /// Exit 5 rather than resume a run more than N times [default: no limit]
    #[arg(long, value_name = "N")]
    max_retries: Option<u32>,
    /// Resume although the graph has changed, keeping each checkpoint whose key still matches
    #[arg(long)]
    allow_graph_change: bool,
    /// Exit 5 if the graph or a source has changed since an unfinished run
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
    pub wait: bool,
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
}
