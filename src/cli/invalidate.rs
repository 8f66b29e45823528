//! `weaver invalidate`: leaves a marker for each named task, which makes its next run execute it.

use super::error::CliError;
use super::global::Global;
use super::location::{IfLocked, Location};
use super::overrides::SetOption;
use super::read_only::prepare_local;
use crate::engine::{Request, resolve_names};
use crate::runs::Invalidation;

#[derive(clap::Args)]
#[command(after_help = "Example:\n  weaver invalidate fetch")]
pub struct Args {
    /// Tasks, or items by their names or ids
    #[arg(value_name = "TASK", required = true)]
    tasks: Vec<String>,
    /// Queue for the workspace's lock instead of exiting 3
    #[arg(long)]
    wait: bool,
    #[command(flatten)]
    set: SetOption,
}

impl Args {
    pub fn run(self, global: &Global) -> Result<(), CliError> {
        let location = Location::of_runs(global)?;
        let graph = location.load_with(&self.set.over(None))?;
        let cache = location.cache(None);
        let session = location.lock_for("invalidate", IfLocked::from_flag(self.wait))?;
        let request = Request { no_resume: true, ..Request::default() };
        let context = &prepare_local(graph, &request, &cache, &session.history)?.context;
        let tasks = resolve_names(context, &location.targets(graph, &self.tasks))?;
        if let Some(task) = tasks.iter().find(|task| task.options.once && self.set.is_given()) {
            return Err(CliError::usage(
                format!(
                    "`{}` has `once`, and its next run would repeat it whatever that run's settings are",
                    task.name
                ),
                "to repeat it with these settings, give them to `weaver retry`",
            ));
        }
        let names = Vec::from_iter(tasks.iter().map(|task| task.name.to_string()));
        Invalidation::write_all(session.workspace(), &names, session.history.newest())?;
        let list = if names.is_empty() { "nothing".into() } else { names.join(", ") };
        global.say(format!("invalidated {list}"));
        Ok(())
    }
}
