//! `weaver status` and `weaver runs`: what broke, what is safe, and how to go on.

use std::fmt::Write;

use jiff::Timestamp;
use serde::Serialize;

use super::lines::{flaky_text, quoted_log, some_of, withheld_text};
use super::summary::millis_between;
use super::text::millis;
use super::{Paint, RunSummary, State, printable, table};
use crate::digest::Digest;
use crate::resume::Doubt;
use crate::runs::*;

/// A line of `weaver runs`.
#[derive(Serialize)]
pub struct Brief {
    run_id: RunId,
    /// As in `run.json`, or `crashed`.
    status: State,
    start_time: Timestamp,
    end_time: Option<Timestamp>,
    retry_count: u32,
    previous_run_id: Option<RunId>,
    graph: String,
    graph_hash: Option<Digest>,
    targets: Vec<String>,
    failure: Option<Failure>,
}

impl Brief {
    pub fn of(history: &History, run: Run) -> Self {
        let (status, failure) = State::of(history, &run);
        let Run {
            run_id,
            start_time,
            end_time,
            retry_count,
            previous_run_id,
            graph,
            graph_hash,
            targets,
            ..
        } = run;
        Self {
            run_id,
            status,
            start_time,
            end_time,
            retry_count,
            previous_run_id,
            graph,
            graph_hash,
            targets,
            failure,
        }
    }

    fn goal(&self) -> String {
        printable(&[std::slice::from_ref(&self.graph), &self.targets].concat().join(" "))
            .into_owned()
    }
}

fn painted(state: State, paint: Paint) -> String {
    match state {
        State::Recorded(Status::Completed) => paint.good(state),
        State::Recorded(Status::Running) => paint.calm(state),
        State::Recorded(Status::Interrupted | Status::Aborted) => paint.notice(state),
        State::Recorded(Status::Failed) | State::Crashed => paint.bad(state),
    }
}

fn when(time: Timestamp) -> String {
    format!("{time:.0}")
}

pub fn runs_table(runs: &[Brief], paint: Paint) -> String {
    let row = |run: &Brief| {
        let took = run
            .end_time
            .map_or(String::new(), |end| millis(millis_between(run.start_time, end)).to_string());
        let cause = run
            .failure
            .as_ref()
            .map(|failure| failure.node_id.as_ref().unwrap_or(&failure.error_message));
        let cause = cause.map_or(String::new(), |cause| printable(cause).into_owned());
        vec![
            run.run_id.to_string(),
            painted(run.status, paint),
            when(run.start_time),
            took,
            run.retry_count.to_string(),
            run.goal(),
            cause,
        ]
    };
    let header = ["run", "status", "started", "took", "retry", "graph", "stopped by"]
        .map(|title| paint.dim(title))
        .to_vec();
    table(&[header].into_iter().chain(runs.iter().map(row)).collect::<Vec<_>>())
}

#[derive(Serialize)]
pub struct Overview {
    #[serde(flatten)]
    run: Brief,
    duration_ms: u64,
    /// Oldest first.
    lineage: Vec<Brief>,
    counts: Counts,
    total: usize,
    /// Running now, or when the run died.
    running: Vec<String>,
    failed: Vec<String>,
    log_tail: Vec<String>,
    /// The names of variables that the failed task did not get.
    withheld: Vec<String>,
    flaky: Vec<Flaky>,
    in_doubt: Vec<InDoubt>,
    /// Those that an executor has, or may have.
    jobs: Vec<Submission>,
    /// The graph, and the source inputs, that differ from the run's. `None` if that is not known.
    drift: Option<Vec<String>>,
    displaced: Vec<String>,
    /// The command that goes on.
    next: Option<String>,
    warnings: Vec<String>,
}

#[derive(Serialize)]
struct Flaky {
    task: String,
    failed_attempts: Vec<FailedAttempt>,
    /// Of the last of those.
    log_tail: Vec<String>,
}

impl Flaky {
    fn of(entry: &super::Entry, workspace: &Workspace) -> Self {
        let log = entry.failed_attempts.last().and_then(|last| last.log_path(workspace));
        Self {
            task: entry.subject.name().to_string(),
            failed_attempts: entry.failed_attempts.clone(),
            log_tail: log.map(|log| tail(&log, 5)).unwrap_or_default(),
        }
    }
}

#[derive(Serialize)]
struct InDoubt {
    task: String,
    reason: String,
}

impl Overview {
    /// `command` is how weaver is called in this workspace.
    pub fn of(
        history: &History,
        story: RunSummary,
        drift: Option<Vec<String>>,
        graph_changed: bool,
        in_doubt: Vec<(String, Doubt)>,
        command: &str,
    ) -> Self {
        let (run, dir) = (&story.run, history.workspace.run(story.run.run_id));
        let lineage: Vec<Run> = history.lineage(run.lineage).into_iter().rev().collect();
        let last = lineage.last().unwrap_or(run);
        let is_live = State::of(history, last).0 == State::Recorded(Status::Running);
        let jobs = Submissions::read(&history.workspace).unwrap_or_default();
        // The tasks of a live run have their start records because they are running.
        let in_doubt = in_doubt.into_iter().filter(|_| !is_live);
        let in_doubt: Vec<_> =
            in_doubt.map(|(task, doubt)| InDoubt { task, reason: doubt.to_string() }).collect();
        let next = (last.is_unfinished() && !is_live).then(|| {
            let change = if graph_changed { " --allow-graph-change" } else { "" };
            let choice = if in_doubt.is_empty() { "" } else { " --in-doubt retry|skip|abort" };
            let key =
                last.run_key.as_deref().map(|key| format!(" --run-key {}", super::shell_word(key)));
            format!("{command} resume {}{}{change}{choice}", last.run_id, key.unwrap_or_default())
        });
        let name = |entry: &super::Entry| entry.subject.name().to_string();
        let log = story.failure.as_ref().and_then(|failure| failure.log.as_ref());
        let moved = |(files, to): &(Vec<String>, String)| {
            files.iter().map(|file| format!("{to}/{file}")).collect::<Vec<_>>()
        };
        let withheld = story.failures().next().map(|it| it.withheld.clone()).unwrap_or_default();
        Self {
            run: Brief::of(history, run.clone()),
            duration_ms: story.duration_ms(),
            counts: story.counts,
            total: story.total.max(story.counts.total()),
            running: story
                .entries
                .iter()
                .filter(|entry| entry.outcome.is_none())
                .map(name)
                .collect(),
            failed: story.failures().map(name).collect(),
            log_tail: log.map(|log| tail(&dir.path().join(log), 15)).unwrap_or_default(),
            withheld,
            flaky: story.flaky().map(|entry| Flaky::of(entry, &history.workspace)).collect(),
            drift: drift.map(|drift| {
                graph_changed
                    .then(|| format!("the graph in {} changed", run.graph))
                    .into_iter()
                    .chain(drift)
                    .collect()
            }),
            displaced: story.displaced.iter().flat_map(moved).collect(),
            lineage: lineage.into_iter().map(|run| Brief::of(history, run)).collect(),
            in_doubt,
            jobs: jobs.all(),
            next,
            warnings: story.warnings,
        }
    }

    pub fn text(&self, paint: Paint) -> String {
        let run = &self.run;
        let mut text = format!("run {}: {}\n", run.run_id, painted(run.status, paint));
        let mut field = |label: &str, value: String| {
            if !value.is_empty() {
                let _ =
                    writeln!(text, "{} {}", paint.dim(format!("{label:>10}")), value.trim_end());
            }
        };
        field("graph", run.goal());
        field(
            "started",
            format!("{}, and ran for {}", when(run.start_time), millis(self.duration_ms)),
        );
        if self.lineage.len() > 1 {
            let links: Vec<String> =
                self.lineage.iter().map(|run| format!("{} ({})", run.run_id, run.status)).collect();
            field(
                "lineage",
                format!(
                    "retry {}: {}",
                    run.retry_count,
                    links[links.len().saturating_sub(5)..].join(" -> ")
                ),
            );
        }
        if run.graph_hash.is_some() {
            field(
                "tasks",
                format!(
                    "{}; {} in all",
                    if self.counts.total() > 0 {
                        self.counts.to_string()
                    } else {
                        "none finished".into()
                    },
                    self.total
                ),
            );
        }
        field(
            if run.status == State::Crashed { "cut off" } else { "running" },
            some_of(&self.running),
        );
        if let Some(failure) = &run.failure {
            let task = failure
                .node_id
                .as_ref()
                .map_or(String::new(), |task| format!("task `{}`: ", printable(task)));
            field(
                "failure",
                format!(
                    "{task}{}\n{}",
                    printable(&failure.error_message),
                    quoted_log(&self.log_tail)
                ),
            );
        }
        field("variables", withheld_text(&self.withheld));
        for Flaky { task, failed_attempts, log_tail } in self.flaky.iter().take(20) {
            field(
                "flaky",
                format!("{}\n{}", flaky_text(task, failed_attempts), quoted_log(log_tail)),
            );
        }
        field("failed", if self.failed.len() > 1 { some_of(&self.failed) } else { String::new() });
        self.in_doubt.iter().take(20).for_each(|InDoubt { task, reason }| {
            field("in doubt", format!("`{}`: {reason}", printable(task)))
        });
        let job = |Submission { node_id, executor, job, .. }: &Submission| {
            format!("{node_id} ({} on {executor})", job.id.as_deref().unwrap_or("perhaps"))
        };
        field("jobs", some_of(&Vec::from_iter(self.jobs.iter().map(job))));
        field("drift", self.drift.as_deref().map(some_of).unwrap_or_default());
        field("displaced", some_of(&self.displaced));
        self.warnings.iter().for_each(|warning| field("warning", printable(warning).into()));
        field("to go on", self.next.clone().unwrap_or_default());
        text
    }
}
