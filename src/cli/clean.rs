//! `weaver clean`: has the engine remove tasks' outputs, under the lock, and warns of each output
//! that stays.

use super::error::CliError;
use super::global::Global;
use super::location::{IfLocked, Location};
use super::overrides::SetOption;
use super::read_only::prepare_local;
use crate::engine::{Exit, Request, clean, resolve_names};
use crate::graph::Task;

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  weaver clean\n  weaver clean link")]
pub struct Args {
    /// Only these tasks' or items' outputs [default: every task's]
    #[arg(value_name = "TASK")]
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
        location.refuse_manifest(&location.graph_file(None)?)?;
        let graph = location.load_with(&self.set.over(None))?;
        let session = location.lock_for("clean", IfLocked::from_flag(self.wait))?;
        let cache = location.latest_cache(&session.history);
        let request = Request { no_resume: true, ..Request::default() };
        let context = &prepare_local(graph, &request, &cache, &session.history)?.context;
        let tasks: Vec<&Task> = if self.tasks.is_empty() {
            graph.tasks.iter().collect()
        } else {
            resolve_names(context, &location.targets(graph, &self.tasks))?
        };
        let cleaned = clean(context, tasks)
            .map_err(|failure| CliError::without_hint(Exit::Failed, failure.error_message))?;
        for path in &cleaned.kept {
            global.warn(format!(
                "kept {path}, which weaver did not produce or which has changed since"
            ));
        }
        for task in &cleaned.kept_once_tasks {
            global.warn(format!(
                "kept the outputs of `{task}`: it has `once`, and the cache has no copy of them"
            ));
        }
        global.say(format!("removed {} file(s)", cleaned.removed));
        let answer = serde_json::json!({"removed": cleaned.removed, "kept": cleaned.kept});
        global.answer(&answer, |_| String::new())
    }
}
