//! A lineage as one self-contained page. All of users' text travels as JSON, and the page's script
//! puts it only into text nodes and onto a canvas.

use hashbrown::HashMap;
use serde_json::{Value, json};

use super::summary::millis_between;
use super::{RunSummary, printable};
use crate::graph::Graph;
use crate::runs::{Outcome, Workspace, tail};

const MAX_LOGS: usize = 50;

pub(super) fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

/// `stories` is oldest first. Without the graph there is no critical path.
pub fn render(workspace: &Workspace, stories: &[RunSummary], graph: Option<&Graph>) -> String {
    let mut failures = Vec::new();
    for (number, story) in stories.iter().enumerate().rev() {
        for entry in story.failures().take(MAX_LOGS - failures.len()) {
            let lines = entry
                .log(&workspace.run(story.run.run_id))
                .map(|log| tail(&log, 100))
                .unwrap_or_default();
            let lines: Vec<_> = lines
                .iter()
                .map(|line| {
                    printable(&console::strip_ansi_codes(line).replace('\t', "    ")).into_owned()
                })
                .collect();
            failures.push(json!({"run": number, "task": printable(entry.subject.name()), "reason": printable(&entry.reason), "log": lines.join("\n")}));
        }
    }
    let data = json!({
        "runs": stories.iter().map(run).collect::<Vec<_>>(),
        "failures": failures,
        "critical": graph.map(|graph| critical_path(graph, stories)),
    });
    // Inside a script element, only a `<` could end the data early.
    let data = data.to_string().replace('<', "\\u003c");
    let (style, script) = (include_str!("page.css"), include_str!("page.js"));
    let page = include_str!("page.html").replace("/*STYLE*/", style).replace("/*SCRIPT*/", script);
    page.replacen("/*DATA*/", &data, 1)
}

fn run(story: &RunSummary) -> Value {
    let run = &story.run;
    let entries = story.entries.iter().zip(story.lanes()).map(|(entry, lane)| {
        let (start, millis) = story.span_of(entry).unwrap_or((entry.time, entry.duration_ms));
        let name = printable(entry.subject.name());
        json!([
            name,
            entry.outcome_text(),
            printable(&entry.reason),
            millis_between(run.start_time, start),
            millis,
            lane
        ])
    });
    let counts: Vec<_> = story
        .counts
        .each()
        .into_iter()
        .map(|(outcome, count)| json!([outcome.to_string(), count]))
        .collect();
    json!({
        "id": run.run_id,
        "state": story.state,
        "goal": printable(&[std::slice::from_ref(&run.graph), &run.targets].concat().join(" ")),
        "start": format!("{:.0}", run.start_time),
        "duration": story.duration_ms(),
        "saved": story.saved_ms,
        "counts": counts,
        "failure": story.failure.as_ref().map(|failure| printable(&failure.error_message)),
        "entries": entries.collect::<Vec<_>>(),
    })
}

/// The chain of dependencies whose commands took longest in this lineage, first task first. A batch
/// counts as its slowest item, which no number of slots could shorten.
fn critical_path(graph: &Graph, stories: &[RunSummary]) -> Vec<(String, u64)> {
    let mut own: HashMap<&str, (&str, u64)> = HashMap::new();
    let ran = |entry: &&super::Entry| {
        entry.started.is_some()
            && matches!(entry.outcome, Some(Outcome::Executed | Outcome::Failed))
    };
    for entry in stories.iter().flat_map(|story| &story.entries).filter(ran) {
        let latest = own.entry(&entry.subject.task).or_default();
        if entry.subject.item.is_none() || entry.duration_ms >= latest.1 {
            *latest = (entry.subject.name(), entry.duration_ms);
        }
    }
    let dag = &graph.dag;
    let own = |node| dag.task(node).and_then(|id| own.get(&*graph.task(id).name));
    // The time, then the number of tasks, of the longest way to each node; and the node before it.
    let mut longest = vec![((0, 0), None); dag.len()];
    for &node in dag.order() {
        let before = dag.predecessors(node).max_by_key(|before| longest[before.index()].0);
        let (millis, tasks) = before.map_or((0u64, 0), |before| longest[before.index()].0);
        longest[node.index()] = (
            own(node).map_or((millis, tasks), |own| (millis.saturating_add(own.1), tasks + 1)),
            before,
        );
    }
    let last = dag.order().iter().copied().max_by_key(|node| longest[node.index()].0);
    let way = std::iter::successors(last, |node| longest[node.index()].1);
    let mut path: Vec<_> =
        way.filter_map(own).map(|(name, millis)| (printable(name).into_owned(), *millis)).collect();
    path.reverse();
    path
}
