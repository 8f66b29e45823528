//! `weaver run`: runs the named tasks of the graph file. Unless a run is named, the engine finds the
//! one to resume.

use super::error::CliError;
use super::find_run::named_run;
use super::global::Global;
use super::location::Location;
use super::run_options::RunOptions;
use super::run_spec::{RunSpec, given_last_words};
use super::start::start;
use crate::engine::Request;
use crate::runs::{Mode, Shard};

#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  weaver run\n  weaver run test docs -j 8 --keep-going\n  weaver run 'build[pkg=app]' out/s01.txt '*:lint'\n  weaver run train --set lr=1e-3\n  weaver run test -- -k parser\n  weaver run --dry-run"
)]
pub struct Args {
    /// What to run, with all it depends on: tasks, items, the paths of outputs, or patterns over the
    /// names of tasks [default: the graph's `default`, or every task]
    #[arg(value_name = "TARGET")]
    targets: Vec<String>,
    /// Replace the `args` of the one target; if it has none, these are further targets
    #[arg(value_name = "ARGUMENT", last = true)]
    last_words: Vec<String>,
    /// Whether to resume, and whether to use the cache
    #[arg(long, default_value = "incremental")]
    mode: Mode,
    /// Resume this run; the beginning of its id will do
    #[arg(long, value_name = "RUN", conflicts_with = "no_resume")]
    resume: Option<String>,
    /// Do not resume an unfinished run; the cache still applies
    #[arg(long)]
    no_resume: bool,
    /// Run only this share of each batch's items, and nothing downstream
    #[arg(long, value_name = "I/N")]
    shard: Option<Shard>,
    #[command(flatten)]
    options: RunOptions,
}

impl Args {
    pub fn run(self, global: &Global) -> Result<u8, CliError> {
        let location = Location::of_graph(global)?;
        if (self.mode == Mode::ResumeOnly && self.no_resume)
            || (self.mode == Mode::Clean && self.resume.is_some())
        {
            let message = "--mode contradicts --resume or --no-resume";
            return Err(CliError::usage(message, "leave one of them out"));
        }
        let graph_file = location.graph_file(None)?;
        start(&self.options, &location, global, self.shard, |history| {
            let named = self.resume.as_ref().map(|name| named_run(history, name)).transpose()?;
            let request = Request {
                targets: self.targets.clone(),
                mode: self.mode,
                previous: named.as_ref().map(|run| run.run_id),
                no_resume: self.no_resume,
                shard: self.shard,
                ..Request::default()
            };
            let last_words = given_last_words(&self.last_words);
            Ok(Some(RunSpec { last_words, continues: named, ..RunSpec::new(graph_file, request) }))
        })
    }
}
