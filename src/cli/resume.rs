//! `weaver resume` and `weaver retry`: go on with an earlier run, with its graph file, targets,
//! parameters, arguments and shard. Unlike `weaver run`, they refuse if an unfinished run cannot be resumed.

use super::error::CliError;
use super::find_run::{latest_run, named_run};
use super::global::Global;
use super::location::Location;
use super::run_options::RunOptions;
use super::run_spec::RunSpec;
use super::start::start;
use crate::engine::{Again, Exit, Request};
use crate::report::request_text;
use crate::runs::{History, Run, Status};

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  weaver resume\n  weaver resume 01JF8 --from compile")]
pub struct ResumeArgs {
    /// The run; the beginning of its id will do [default: the latest]
    #[arg(value_name = "RUN", conflicts_with = "run")]
    named: Option<String>,
    /// The same as RUN
    #[arg(short, long, value_name = "RUN")]
    run: Option<String>,
    /// Execute this task, and all downstream of it, again
    #[arg(long, value_name = "TASK")]
    from: Option<String>,
    #[command(flatten)]
    options: RunOptions,
}

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  weaver retry test\n  weaver retry 'episode[seed=3]'")]
pub struct RetryArgs {
    /// A task, or an item by its name or id
    task: String,
    /// The run to resume [default: the latest]
    #[arg(short, long, value_name = "RUN")]
    run: Option<String>,
    #[command(flatten)]
    options: RunOptions,
}

impl ResumeArgs {
    pub fn run(self, global: &Global) -> Result<u8, CliError> {
        resume(global, self.named.or(self.run), self.from.map(Again::From), &self.options)
    }
}

impl RetryArgs {
    pub fn run(self, global: &Global) -> Result<u8, CliError> {
        resume(global, self.run, Some(Again::Only(self.task)), &self.options)
    }
}

fn resume(
    global: &Global,
    name: Option<String>,
    again: Option<Again>,
    options: &RunOptions,
) -> Result<u8, CliError> {
    let location = Location::of_runs(global)?;
    let run_key = options.remote.run_key(None);
    start(options, &location, global, None, |history| {
        let run = run_to_resume(history, name.as_deref(), run_key.as_deref())?;
        let is_completed = run.status == Status::Completed;
        if is_completed && again.is_none() {
            if options.set.is_given() {
                let message = format!(
                    "run {} completed, so there is nothing to resume with --set",
                    run.run_id
                );
                return Err(CliError::usage(message, "start a new run with `weaver run --set …`"));
            }
            global.say(format!("run {} completed; there is nothing to resume", run.run_id));
            if run_key.is_some() {
                let again = format!("{} run{}", location.command(), request_text(&run));
                global.warn(format!("its outputs may be on another machine; under this run key, `{again}` restores those that are cached"));
            }
            return Ok(None);
        }
        let request = Request {
            shard: run.shard,
            previous: Some(run.run_id),
            must_resume: !is_completed,
            again,
            ..Request::default()
        };
        let graph_file = location.graph_file(Some(&run))?;
        let spec = RunSpec::new(graph_file, request);
        Ok(Some(RunSpec { continues: Some(run.clone()), earlier: Some(run), ..spec }))
    })
}

/// The named run, or else the latest that got as far as its tasks, under the run key if there is one.
fn run_to_resume(
    history: &History,
    name: Option<&str>,
    run_key: Option<&str>,
) -> Result<Run, CliError> {
    let is_of_key = |run: &Run| run_key.is_none() || run.run_key.as_deref() == run_key;
    let run = match name {
        Some(name) => named_run(history, name)?,
        None => latest_run(history, |run| run.has_loaded_graph() && is_of_key(run))?.ok_or_else(
            || {
                let hint = match run_key {
                    Some(_) => {
                        "start one with `weaver run`; a shard's runs are under the key `KEY@I/N`"
                    }
                    None => "start one with `weaver run`",
                };
                CliError::new(Exit::Refused, "there is no run to resume", hint)
            },
        )?,
    };
    // An id from an old message still stands for its lineage, if that has completed since.
    let last = history.lineage(run.lineage).into_iter().next();
    Ok(last.filter(|last| last.status == Status::Completed).unwrap_or(run))
}
