//! A lineage as one self-contained page. All of users' text travels as JSON, and the page's script
//! puts it only into text nodes and onto a canvas.

use hashbrown::HashMap;
use serde_json::{Value, json};

use super::phrases::goal_text;
use super::summary::{Interval, RunSummary, millis_between};
use super::text::{plain_log_line, printable};
use crate::graph::Graph;
use crate::runs::{Outcome, Workspace, tail};

/// The page has the logs of this many failed tasks, from the newest runs.
const MAX_LOGS: usize = 50;

/// `summaries` is oldest first. Without the graph there is no critical path.
pub fn render(workspace: &Workspace, summaries: &[RunSummary], graph: Option<&Graph>) -> String {
    let mut failures = Vec::new();
    for (number, summary) in summaries.iter().enumerate().rev() {
        for activity in summary.failures().take(MAX_LOGS - failures.len()) {
            let lines = activity
                .log(&workspace.run(summary.run.run_id))
                .map(|log| tail(&log, 100))
                .unwrap_or_default();
            let lines: Vec<_> = lines.iter().map(|line| plain_log_line(line)).collect();
            failures.push(json!({
                "run": number,
                "task": printable(activity.subject.name()),
                "reason": printable(&activity.reason),
                "log": lines.join("\n"),
            }));
        }
    }
    let data = json!({
        "runs": summaries.iter().map(run_json).collect::<Vec<_>>(),
        "failures": failures,
        "critical": graph.map(|graph| critical_path(graph, summaries)),
    });
    // Inside a script element, only a `<` could end the data early.
    let data = data.to_string().replace('<', "\\u003c");
    let page = include_str!("page.html")
        .replace("/*STYLE*/", include_str!("page.css"))
        .replace("/*SCRIPT*/", include_str!("page.js"));
    page.replacen("/*DATA*/", &data, 1)
}

fn run_json(summary: &RunSummary) -> Value {
    let run = &summary.run;
    let entries = summary.activities.iter().zip(summary.lanes()).map(|(activity, lane)| {
        let Interval { start, millis } = summary
            .interval(activity)
            .unwrap_or(Interval { start: activity.time, millis: activity.duration_ms });
        let name = printable(activity.subject.name());
        json!([
            name,
            activity.outcome_text(),
            printable(&activity.reason),
            millis_between(run.start_time, start),
            millis,
            lane
        ])
    });
    let counts: Vec<_> = summary
        .counts
        .each()
        .into_iter()
        .map(|(outcome, count)| json!([outcome.to_string(), count]))
        .collect();
    json!({
        "id": run.run_id,
        "state": summary.status,
        "goal": goal_text(run),
        "start": format!("{:.0}", run.start_time),
        "duration": summary.duration_ms(),
        "saved": summary.saved_ms,
        "counts": counts,
        "failure": summary.failure.as_ref().map(|failure| printable(&failure.error_message)),
        "entries": entries.collect::<Vec<_>>(),
    })
}

/// The command that stands for a task on the critical path: its own, or its slowest item's.
#[derive(Default)]
struct Timing<'a> {
    name: &'a str,
    millis: u64,
}

/// The length of a chain of dependencies. Of two that take as long, the one with more tasks wins.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct ChainLength {
    millis: u64,
    tasks: usize,
}

/// The chain of dependencies whose commands took longest in this lineage, first task first, as names
/// with milliseconds. A batch counts as its slowest item, which no number of slots could shorten.
fn critical_path(graph: &Graph, summaries: &[RunSummary]) -> Vec<(String, u64)> {
    let mut timings: HashMap<&str, Timing> = HashMap::new();
    for activity in summaries.iter().flat_map(|summary| &summary.activities) {
        let ran_to_its_end = activity.started.is_some()
            && matches!(activity.outcome, Some(Outcome::Executed | Outcome::Failed));
        if !ran_to_its_end {
            continue;
        }
        let timing = timings.entry(&activity.subject.task).or_default();
        if activity.subject.item.is_none() || activity.duration_ms >= timing.millis {
            *timing = Timing { name: activity.subject.name(), millis: activity.duration_ms };
        }
    }
    let dag = &graph.dag;
    let timing_of = |node| dag.task(node).and_then(|id| timings.get(&*graph.task(id).name));
    // For each node: the longest chain that ends in it, and the node before it in that chain.
    let mut longest = vec![ChainLength::default(); dag.len()];
    let mut previous = vec![None; dag.len()];
    for &node in dag.order() {
        let before = dag.predecessors(node).max_by_key(|before| longest[before.index()]);
        let mut length = before.map(|before| longest[before.index()]).unwrap_or_default();
        if let Some(timing) = timing_of(node) {
            length.millis = length.millis.saturating_add(timing.millis);
            length.tasks += 1;
        }
        longest[node.index()] = length;
        previous[node.index()] = before;
    }
    let last = dag.order().iter().copied().max_by_key(|node| longest[node.index()]);
    let mut path: Vec<_> = std::iter::successors(last, |node| previous[node.index()])
        .filter_map(timing_of)
        .map(|timing| (printable(timing.name).into_owned(), timing.millis))
        .collect();
    path.reverse();
    path
}
