//! The arguments of `weaver watch`, and its loop.

use std::sync::Arc;

use super::hints::Hints;
use super::idle::{Idle, Wake};
use super::loader::Loader;
use super::own_writes::{OwnWrites, Verdict};
use super::runs::{Ran, Runs};
use crate::cli::error::CliError;
use crate::cli::global::Global;
use crate::cli::location::Location;
use crate::cli::run_options::RunOptions;
use crate::cli::run_spec::given_last_words;
use crate::cli::serve::stop_all;
use crate::engine::Listener;
use crate::report::{Console, Settings, abbreviate};
use crate::runner::start_job_control;
use crate::runs::Event;

/// How many of the files that have changed are named.
const NAMED: usize = 3;

#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  weaver watch\n  weaver watch dev test\n  weaver watch test -- -k parser",
    mut_arg("dry_run", |arg| arg.hide(true)),
    mut_arg("keep_going", |arg| arg.hide(true)),
    mut_arg("wait", |arg| arg.hide(true)),
    mut_arg("run_key", |arg| arg.hide(true))
)]
pub struct Args {
    /// What to keep up to date, and the services to keep running [default: the graph's `default`, or
    /// every task]
    #[arg(value_name = "TARGET")]
    targets: Vec<String>,
    /// Replace the `args` of the one target; if it has none, these are further targets
    #[arg(value_name = "ARGUMENT", last = true)]
    last_words: Vec<String>,
    /// Look for changes at intervals, where the file system does not announce them
    #[arg(long)]
    poll: bool,
    #[command(flatten)]
    options: RunOptions,
}

impl Args {
    pub fn run(self, global: &Global) -> Result<u8, CliError> {
        let location = Location::of_graph(global)?;
        let options = &self.options;
        if options.dry_run {
            return Err(CliError::usage(
                "`weaver watch` has no dry run",
                "use `weaver run --dry-run`",
            ));
        }
        if options.remote.run_key(None).is_some() {
            let hint = "leave out --run-key, and unset WEAVER_RUN_KEY";
            return Err(CliError::usage(
                "`weaver watch` cannot be under a run key, which is for one pipeline's retries",
                hint,
            ));
        }
        options.remote.validate()?;
        let settings = options.console_settings(&location, global, None, &location.cache(None));
        let console = Console::start(Settings { is_watch: true, ..settings })?;
        let hints = Arc::new(Hints::new(self.poll));
        let loader =
            Loader::new(&location, &options.set, self.targets, given_last_words(&self.last_words))?;
        let mut runs = Runs::new(&location, global, options, &console, loader);
        let signals = runs.signals.clone();
        let signals = signals.get()?;
        start_job_control()?;

        let code = watch(&mut runs, &hints, &console);
        stop_all(&runs.services, signals, options.grace.0, &console);
        drop(runs);
        console.finish(true);
        code
    }
}

/// Returns the exit code, once a signal has come.
fn watch(runs: &mut Runs, hints: &Arc<Hints>, console: &Console) -> Result<u8, CliError> {
    let (services, signals) = (runs.services.clone(), runs.signals.clone());
    let mut idle = Idle::new(hints, &services, signals.get()?, console);
    let mut own_writes = OwnWrites::default();
    // A large graph takes a while to free, so that is not done while a person waits for a run.
    let mut spent = None;
    loop {
        let (sources, changes, started) = match runs.next(hints)? {
            Ran::Interrupted(code) => return Ok(code),
            Ran::Ended { sources, changes, started } => (sources, changes, started),
        };
        let sources = spent.insert(sources);
        let mut changed = match own_writes.judge(changes, &started) {
            Verdict::Run(paths) => paths,
            Verdict::Wait => Vec::new(),
            Verdict::GiveUp(paths) => {
                let message = format!(
                    "{} changed during several runs in a row, which is taken for a task's own writing and starts no further run; declare that under `outputs` or `modifies`, or exclude it from `inputs` with `!`",
                    abbreviate(&paths)
                );
                console.event(Event::Warning { message }.into());
                Vec::new()
            }
        };
        runs.is_patient = std::mem::take(&mut runs.has_abandoned_service) && changed.is_empty();
        if changed.is_empty() && !runs.is_patient {
            runs.loader.load_ahead();
            changed = match idle.wait(sources) {
                Wake::Signal => return Ok(0),
                Wake::Changed(paths) => paths,
            };
            own_writes.note_edits(&changed);
        }
        if !changed.is_empty() {
            changed.sort_unstable();
            changed.dedup();
            // The search for changes has stopped early, so their number is not known.
            let others = if changed.len() > NAMED { " and others" } else { "" };
            changed.truncate(NAMED);
            if let Some(root) = changed.iter_mut().find(|path| *path == ".") {
                *root = "the list of the workspace's files".into();
            }
            console.say(&format!("{}{others} changed", changed.join(", ")));
        }
    }
}
