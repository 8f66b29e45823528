//! `weaver explain`: says what the next run would do with a task, and why. The answer is that task's
//! step in a dry run, so it cannot disagree with one.

use super::error::CliError;
use super::global::Global;
use super::location::Location;
use super::read_only::prepare_local;
use crate::engine::{Request, dry_run, find_task};
use crate::report::explanation::Explanation;
use crate::runs::Run;

#[derive(clap::Args)]
#[command(after_help = "Example:\n  weaver explain compile")]
pub struct Args {
    /// A task, or an item by its name or id
    task: String,
}

impl Args {
    pub fn run(self, global: &Global) -> Result<(), CliError> {
        let location = Location::of_runs(global)?;
        let graph = location.load(None)?;
        let history = location.history()?;
        let latest =
            history.readable().find(|run| run.has_loaded_graph() && run.graph == graph.file);
        let cache = location.cache(latest.as_ref());
        let request = Request { no_resume: true, ..Request::default() };
        let context = &prepare_local(graph, &request, &cache, &history)?.context;
        let task = find_task(context, &self.task)?;

        // If the latest run's targets include the task, the next run of those is the one to predict.
        let includes_task = |run: &Run| {
            graph.select(&run.targets).is_ok_and(|selection| selection.contains(task.id))
        };
        let like_latest = latest.as_ref().map(Request::like).unwrap_or_default();
        let targets = match latest {
            Some(run) if includes_task(&run) => run.targets,
            _ => vec![graph.task(task.id).name.to_string()],
        };
        let request = Request { targets, shard: None, ..like_latest };
        let prepared = prepare_local(graph, &request, &cache, &history)?;
        let steps = dry_run(prepared).steps;
        let own = steps.iter().find(|step| step.task.name == task.name);
        // Before its batch can be expanded, an item is in the plan only as that batch.
        let of_batch = || steps.iter().rfind(|step| step.task.id == task.id);
        let Some(step) = own.or_else(of_batch) else { return Ok(()) };
        global.answer(&Explanation::of(&prepared.context, step), |it| it.text(global.paint()))
    }
}
