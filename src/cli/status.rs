use hashbrown::HashSet;

use super::location::{Location, preview};
use super::{Global, Outcome};
use crate::engine::{self, Forecast, Request};
use crate::report::RunSummary;
use crate::report::status::Overview;
use crate::resume::Doubt;
use crate::runs::{History, Run};

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  weaver status\n  weaver status 01JF8 --json")]
pub struct Args {
    /// The run; the beginning of its id will do [default: the latest]
    #[arg(value_name = "RUN")]
    run: Option<String>,
}

impl Args {
    pub fn run(self, global: &Global) -> Outcome {
        let location = Location::of_runs(global)?;
        let history = location.history()?;
        if self.run.is_none()
            && history.readable().next().is_none()
            && history.runs().next().is_none()
        {
            return global.answer(&(), |()| "nothing has run in this workspace yet\n".into());
        }
        let run = location.run(&history, self.run.as_deref(), false)?;
        let (story, drift) = std::thread::scope(|scope| {
            let story = scope.spawn(|| RunSummary::read(&history, run.clone()));
            let drift = run.has_loaded_graph().then(|| drift(&location, &history, &run)).flatten();
            (story.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)), drift)
        });
        let (drift, graph_changed) =
            drift.map_or((None, false), |(drift, changed)| (Some(drift), changed));
        let in_doubt = in_doubt(&location, &history, &run);
        let overview =
            Overview::of(&history, story?, drift, graph_changed, in_doubt, &location.command());
        global.answer(&overview, |overview| overview.text(global.paint()))
    }
}

/// The source inputs that differ from the run's, and whether the graph does.
fn drift(location: &Location, history: &History, run: &Run) -> Option<(Vec<String>, bool)> {
    let Ok(graph) = location.load(Some(run)) else { return Some((Vec::new(), true)) };
    let request = Request {
        targets: run.targets.clone(),
        shard: run.shard,
        no_resume: true,
        ..Request::default()
    };
    let cache = location.cache(Some(run));
    let Ok(prepared) = preview(graph, &request, &cache, history) else {
        return Some((Vec::new(), true));
    };
    Some((engine::drift(prepared, run)?, prepared.context.run.graph_hash != run.graph_hash))
}

/// The tasks that were cut off, but for those that a resume of the run would not have to execute.
fn in_doubt(location: &Location, history: &History, run: &Run) -> Vec<(String, Doubt)> {
    let mut cut_off = engine::cut_off_tasks(history);
    let request = Request { targets: run.targets.clone(), shard: run.shard, ..Request::default() };
    let cache = location.cache(Some(run));
    if !cut_off.is_empty()
        && let Ok(graph) = location.load(Some(run))
        && let Ok(prepared) = preview(graph, &request, &cache, history)
    {
        let steps = engine::dry_run(prepared).steps;
        let spared: HashSet<&str> = steps
            .iter()
            .filter(|it| it.forecast == Forecast::Reuse)
            .map(|it| &*it.task.name)
            .collect();
        cut_off.retain(|(name, _)| !spared.contains(&**name));
    }
    cut_off
}
