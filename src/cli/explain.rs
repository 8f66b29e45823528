use super::location::{Location, preview};
use super::{Global, Outcome};
use crate::engine::{Request, Step, dry_run, find_task};
use crate::report::explanation::Explanation;

#[derive(clap::Args)]
#[command(after_help = "Example:\n  weaver explain compile")]
pub struct Args {
    /// A task, or an item by its name or id
    task: String,
}

impl Args {
    pub fn run(self, global: &Global) -> Outcome {
        let location = Location::of_runs(global)?;
        let (graph, history) = (location.load(None)?, location.history()?);
        let latest =
            history.readable().find(|run| run.has_loaded_graph() && run.graph == graph.file);
        let cache = location.cache(latest.as_ref());
        let request = Request { no_resume: true, ..Request::default() };
        let task = find_task(&preview(graph, &request, &cache, &history)?.context, &self.task)?;
        // If the latest run's targets include the task, the next run of those is the one to foresee.
        let includes = |targets: &Vec<String>| {
            graph.select(targets).is_ok_and(|selection| selection.contains(task.id))
        };
        let targets = latest
            .map(|run| run.targets)
            .filter(includes)
            .unwrap_or(vec![graph.task(task.id).name.to_string()]);
        let request = Request { targets, ..Request::default() };
        let prepared = preview(graph, &request, &cache, &history)?;
        let plan = dry_run(prepared).steps;
        // Before its batch can be expanded, an item is in the plan only as that batch.
        let is_own = |step: &&Step| step.task.name == task.name;
        let step = plan.iter().find(is_own).or(plan.iter().rfind(|step| step.task.id == task.id));
        step.map_or(Ok(0), |step| {
            global.answer(&Explanation::of(&prepared.context, step), |it| it.text(global.paint()))
        })
    }
}
