//! `weaver explain`: says what the next run would do with a task, and why. The answer is that task's
//! step in a dry run, so it cannot disagree with one.

use super::error::CliError;
use super::global::Global;
use super::location::Location;
use super::overrides::SetOption;
use super::read_only::prepare_local;
use crate::engine::{Prepared, Request, Step, dry_run, find_task};
use crate::graph::Selection;
use crate::report::explanation::Explanation;
use crate::runs::Run;

#[derive(clap::Args)]
#[command(after_help = "Example:\n  weaver explain compile")]
pub struct Args {
    /// A task, an item by its name or id, or the path of an output
    task: String,
    #[command(flatten)]
    set: SetOption,
}

impl Args {
    pub fn run(self, global: &Global) -> Result<(), CliError> {
        let location = Location::of_runs(global)?;
        let file = location.graph_file(None)?;
        let history = location.history()?;
        let latest = history.readable().find(|run| run.has_loaded_graph() && run.graph == file);
        // What follows an unfinished run is a resume, for which its parameters and arguments hold.
        let overrides = self.set.over(latest.as_ref().filter(|run| run.is_unfinished()));
        let graph = location.load_with(&overrides)?;
        let cache = location.cache(latest.as_ref());
        let request = Request { no_resume: true, ..Request::default() };
        let context = &prepare_local(graph, &request, &cache, &history)?.context;
        let task = find_task(context, &location.target(graph, &self.task))?;

        // If the latest run's targets include the task, the next run of those is the one to predict.
        let plan_of = |targets| {
            let like_latest = latest.as_ref().map(Request::like).unwrap_or_default();
            let request = Box::leak(Box::new(Request { targets, shard: None, ..like_latest }));
            let prepared = prepare_local(graph, request, &cache, &history)?;
            Ok::<_, CliError>((prepared, dry_run(prepared).steps))
        };
        let has_task = |step: &Step| step.task.name == task.name;
        let includes_task = |run: &&Run| {
            Selection::named(graph, &run.targets).is_ok_and(|selection| selection.contains(task.id))
        };
        let of_latest =
            latest.as_ref().filter(includes_task).and_then(|it| plan_of(it.targets.clone()).ok());
        // A run of some of a batch's items says nothing of the rest.
        let covers_task = |(prepared, steps): &(&Prepared, Vec<Step>)| {
            steps.iter().any(has_task) && (task.batch.is_none() || prepared.runs_all_items_of(task))
        };
        let (prepared, steps) = match of_latest.filter(covers_task) {
            Some(plan) => plan,
            None => plan_of(vec![task.name.to_string()])?,
        };
        let own = steps.iter().find(|step| has_task(step));
        // Before its batch can be expanded, an item is in the plan only as that batch.
        let of_batch = || steps.iter().rfind(|step| step.task.id == task.id);
        let Some(step) = own.or_else(of_batch) else { return Ok(()) };
        global.answer(&Explanation::of(&prepared.context, step), |it| it.text(global.paint()))
    }
}
