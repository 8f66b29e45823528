use hashbrown::HashSet;

use super::place::{Place, preview};
use super::{Global, Outcome};
use crate::engine::{self, Forecast, Request};
use crate::report::Story;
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
        let place = Place::of_runs(global)?;
        let history = place.history()?;
        if self.run.is_none()
            && history.readable().next().is_none()
            && history.runs().next().is_none()
        {
            return global.answer(&(), |()| "nothing has run in this workspace yet\n".into());
        }
        let run = place.run(&history, self.run.as_deref(), false)?;
        let (story, drift) = std::thread::scope(|scope| {
            let story = scope.spawn(|| Story::read(&history, run.clone()));
            let drift = run.counts().then(|| drift(&place, &history, &run)).flatten();
            (story.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)), drift)
        });
        let (drift, graph_changed) =
            drift.map_or((None, false), |(drift, changed)| (Some(drift), changed));
        let in_doubt = in_doubt(&place, &history, &run);
        let overview =
            Overview::of(&history, story?, drift, graph_changed, in_doubt, &place.command());
        global.answer(&overview, |overview| overview.text(global.paint()))
    }
}

/// The source inputs that differ from the run's, and whether the graph does.
fn drift(place: &Place, history: &History, run: &Run) -> Option<(Vec<String>, bool)> {
    let Ok(graph) = place.load(Some(run)) else { return Some((Vec::new(), true)) };
    let request = Request {
        targets: run.targets.clone(),
        shard: run.shard,
        no_resume: true,
        ..Request::default()
    };
    let cache = place.cache(Some(run));
    let Ok(prepared) = preview(graph, &request, &cache, history) else {
        return Some((Vec::new(), true));
    };
    Some((engine::drift(prepared, run)?, prepared.context.run.graph_hash != run.graph_hash))
}

/// The tasks that were cut off, but for those that a resume of the run would not have to execute.
fn in_doubt(place: &Place, history: &History, run: &Run) -> Vec<(String, Doubt)> {
    let mut cut_off = engine::cut_off_tasks(history);
    let request = Request { targets: run.targets.clone(), shard: run.shard, ..Request::default() };
    let cache = place.cache(Some(run));
    if !cut_off.is_empty()
        && let Ok(graph) = place.load(Some(run))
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
