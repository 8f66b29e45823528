//! `weaver status`: shows where a run stands, from its records and from what has changed since. It
//! takes no lock, and still answers if the graph file is broken or gone.

use hashbrown::HashSet;

use super::error::CliError;
use super::find_run::named_run;
use super::global::Global;
use super::location::Location;
use super::read_only::prepare_local;
use crate::engine::{self, Forecast, Request};
use crate::report::RunSummary;
use crate::report::status::{Drift, Overview, ResumeInfo};
use crate::resume::Doubt;
use crate::runs::{History, Lock, Run};

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  weaver status\n  weaver status 01JF8 --json")]
pub struct Args {
    /// The run; the beginning of its id will do [default: the latest]
    #[arg(value_name = "RUN")]
    run: Option<String>,
}

impl Args {
    pub fn run(self, global: &Global) -> Result<(), CliError> {
        let location = Location::of_runs(global)?;
        let history = location.history()?;
        let run = if let Some(name) = &self.run {
            named_run(&history, name)?
        } else if let Some(latest) = history.runs().next() {
            latest?
        } else {
            return global.answer(&(), |()| "nothing has run in this workspace yet\n".into());
        };
        let (summary, drift) = std::thread::scope(|scope| {
            let summary = scope.spawn(|| RunSummary::read(&history, run.clone()));
            let drift = drift(&location, &history, &run);
            (summary.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)), drift)
        });
        let in_doubt = in_doubt(&location, &history, &run);
        let command = &location.command();
        let overview = Overview::new(&history, summary?, ResumeInfo { drift, in_doubt, command });
        global.answer(&overview, |overview| overview.text(global.paint()))
    }
}

/// What has changed since a run; `None` if that is not known.
fn drift(location: &Location, history: &History, run: &Run) -> Option<Drift> {
    if !run.has_loaded_graph() {
        return None;
    }
    let request = Request { no_resume: true, ..Request::like(run) };
    let cache = location.cache(Some(run));
    let graph = location.load(Some(run));
    let Ok(prepared) = graph.and_then(|graph| prepare_local(graph, &request, &cache, history))
    else {
        // The graph no longer loads, or no longer has the run's targets.
        return Some(Drift { graph_changed: true, sources: Vec::new() });
    };
    let graph_changed = prepared.context.run.graph_hash != run.graph_hash;
    Some(Drift { graph_changed, sources: engine::drift(prepared, run)? })
}

/// The tasks that were cut off, but for those that a resume of the run would not have to execute.
fn in_doubt(location: &Location, history: &History, run: &Run) -> Vec<(String, Doubt)> {
    let mut cut_off = engine::cut_off_tasks(history);
    let request = Request::like(run);
    let cache = location.cache(Some(run));
    if !cut_off.is_empty()
        && Lock::holder(&history.workspace).is_none()
        && let Ok(graph) = location.load(Some(run))
        && let Ok(prepared) = prepare_local(graph, &request, &cache, history)
    {
        let steps = engine::dry_run(prepared).steps;
        let reused: HashSet<&str> = steps
            .iter()
            .filter(|it| it.forecast == Forecast::Reuse)
            .map(|it| &*it.task.name)
            .collect();
        cut_off.retain(|(name, _)| !reused.contains(&**name));
    }
    cut_off
}
