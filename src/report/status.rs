//! `weaver status` and `weaver runs`: what broke, what is safe, and how to go on. The same values
//! are printed as text and as `--json`, so the fields' names are part of the interface.

use std::fmt::Write;

use jiff::Timestamp;
use serde::Serialize;

use super::effective_status::EffectiveStatus;
use super::phrases::{abbreviate, failure_text, flaky_text, goal_text, quoted_log, withheld_text};
use super::summary::{Activity, RunSummary, millis_between};
use super::text::{Paint, millis, printable, shell_word, table};
use crate::digest::Digest;
use crate::load::graph_file::Settings;
use crate::resume::Doubt;
use crate::runs::{
    Counts, FailedAttempt, Failure, GivenArguments, History, Run, RunId, Shard, Status, Submission,
    Submissions, Workspace, tail,
};

/// What can be said of a run without its ledger: a line of `weaver runs`.
#[derive(Serialize)]
pub struct RunInfo {
    run_id: RunId,
    /// As in `run.json`, or `crashed`.
    status: EffectiveStatus,
    start_time: Timestamp,
    end_time: Option<Timestamp>,
    retry_count: u32,
    previous_run_id: Option<RunId>,
    graph: String,
    graph_hash: Option<Digest>,
    targets: Vec<String>,
    set: Settings,
    args: Option<GivenArguments>,
    shard: Option<Shard>,
    failure: Option<Failure>,
    #[serde(skip)]
    goal: String,
}

impl RunInfo {
    pub fn of(history: &History, run: Run) -> Self {
        let (status, failure) = EffectiveStatus::read(history, &run);
        Self {
            goal: goal_text(&run),
            shard: run.shard,
            run_id: run.run_id,
            status,
            start_time: run.start_time,
            end_time: run.end_time,
            retry_count: run.retry_count,
            previous_run_id: run.previous_run_id,
            graph: run.graph,
            graph_hash: run.graph_hash,
            targets: run.targets,
            set: run.set,
            args: run.args,
            failure,
        }
    }
}

fn status_label(status: EffectiveStatus, paint: Paint) -> String {
    use EffectiveStatus::{Crashed, Recorded};
    match status {
        Recorded(Status::Completed) => paint.good(status),
        Recorded(Status::Running) => paint.calm(status),
        Recorded(Status::Interrupted | Status::Aborted) => paint.notice(status),
        Recorded(Status::Failed) | Crashed => paint.bad(status),
    }
}

fn whole_seconds(time: Timestamp) -> String {
    format!("{time:.0}")
}

pub fn runs_table(runs: &[RunInfo], paint: Paint) -> String {
    let row = |run: &RunInfo| {
        let took = run
            .end_time
            .map_or(String::new(), |end| millis(millis_between(run.start_time, end)).to_string());
        let cause = match &run.failure {
            Some(failure) => {
                printable(failure.node_id.as_ref().unwrap_or(&failure.error_message)).into_owned()
            }
            None => String::new(),
        };
        vec![
            run.run_id.to_string(),
            status_label(run.status, paint),
            whole_seconds(run.start_time),
            took,
            run.retry_count.to_string(),
            run.goal.clone(),
            cause,
        ]
    };
    let header = ["run", "status", "started", "took", "retry", "graph", "stopped by"]
        .map(|title| paint.dim(title))
        .to_vec();
    let mut rows = vec![header];
    rows.extend(runs.iter().map(row));
    table(&rows)
}

/// How the workspace differs from what a run saw.
pub struct Drift {
    pub graph_changed: bool,
    /// A line for each source input that differs.
    pub sources: Vec<String>,
}

/// What a resume of the run would meet, and how to ask for one.
pub struct ResumeInfo<'a> {
    /// `None` if it is not known.
    pub drift: Option<Drift>,
    /// The tasks in doubt, by name.
    pub in_doubt: Vec<(String, Doubt)>,
    /// How to call weaver in this workspace, as in `weaver -C project`.
    pub command: &'a str,
}

impl ResumeInfo<'_> {
    /// The command line that resumes `run`, with the flags without which it would be refused.
    fn command_line(&self, run: &Run) -> String {
        if run.ninja {
            return ninja_command(self.command, run);
        }
        let mut line = format!("{} resume {}", self.command, run.run_id);
        if let Some(key) = &run.run_key {
            // The remote's address may hold a password, and is in no record.
            if std::env::var_os("WEAVER_REMOTE").is_none_or(|it| it.is_empty()) {
                line += " --remote URL";
            }
            line += &format!(" --run-key {}", shell_word(key));
        }
        if self.drift.as_ref().is_some_and(|drift| drift.graph_changed) {
            line += " --allow-graph-change";
        }
        if !self.in_doubt.is_empty() {
            line += " --in-doubt retry|skip|abort";
        }
        line
    }
}

/// A Ninja build goes on when it is given again.
fn ninja_command(weaver: &str, run: &Run) -> String {
    let manifest = (run.graph != "build.ninja").then(|| format!(" -f {}", shell_word(&run.graph)));
    let targets =
        run.targets.iter().filter(|&it| *it != run.graph).map(|it| format!(" {}", shell_word(it)));
    format!("{weaver} ninja{}", String::from_iter(manifest.into_iter().chain(targets)))
}

/// All that `weaver status` says of a run.
#[derive(Serialize)]
pub struct Overview {
    #[serde(flatten)]
    run: RunInfo,
    duration_ms: u64,
    /// Oldest first.
    lineage: Vec<RunInfo>,
    counts: Counts,
    total: usize,
    /// Running now, or when the run died.
    running: Vec<String>,
    failed: Vec<String>,
    log_tail: Vec<String>,
    /// The names of variables that a failed task did not get.
    withheld: Vec<String>,
    flaky: Vec<Flaky>,
    in_doubt: Vec<InDoubt>,
    /// The jobs that an executor has, or may have.
    jobs: Vec<Submission>,
    /// The graph, and the source inputs, that differ from the run's. `None` if that is not known.
    drift: Option<Vec<String>>,
    displaced: Vec<String>,
    /// The command that resumes the lineage, if it is unfinished and not running.
    next: Option<String>,
    warnings: Vec<String>,
}

#[derive(Serialize)]
struct Flaky {
    task: String,
    failed_attempts: Vec<FailedAttempt>,
    /// From the last failed attempt's log.
    log_tail: Vec<String>,
}

impl Flaky {
    fn of(activity: &Activity, workspace: &Workspace) -> Self {
        let log = activity.failed_attempts.last().and_then(|last| last.log_path(workspace));
        Self {
            task: activity.subject.name().to_string(),
            failed_attempts: activity.failed_attempts.clone(),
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
    pub fn new(history: &History, summary: RunSummary, resume: ResumeInfo) -> Self {
        let run = &summary.run;
        let lineage: Vec<Run> = history.lineage(run.lineage).into_iter().rev().collect();
        let last = lineage.last().unwrap_or(run);
        let (last_status, _) = EffectiveStatus::read(history, last);
        let jobs = Submissions::read(&history.workspace).unwrap_or_default();
        let next =
            (last.is_unfinished() && !last_status.is_live()).then(|| resume.command_line(last));
        let mut in_doubt = Vec::new();
        // The tasks of a live run have their start records because they are running.
        if !last_status.is_live() {
            for (task, doubt) in resume.in_doubt {
                in_doubt.push(InDoubt { task, reason: doubt.to_string() });
            }
        }
        let drift = resume.drift.map(|Drift { graph_changed, sources: mut changes }| {
            if graph_changed {
                changes.insert(0, format!("the graph in {} changed", run.graph));
            }
            changes
        });
        let log_tail = match summary.failure.as_ref().and_then(|failure| failure.log.as_ref()) {
            Some(log) => tail(&history.workspace.run(run.run_id).path().join(log), 15),
            None => Vec::new(),
        };
        let withheld = summary.failures().map(|it| &it.withheld).find(|names| !names.is_empty());
        let withheld = withheld.cloned();
        let unfinished = summary.activities.iter().filter(|activity| activity.outcome.is_none());
        let name = |activity: &Activity| activity.subject.name().to_string();
        Self {
            run: RunInfo::of(history, run.clone()),
            duration_ms: summary.duration_ms(),
            counts: summary.counts,
            total: summary.total.max(summary.counts.total()),
            running: unfinished.map(name).collect(),
            failed: summary.failures().map(name).collect(),
            log_tail,
            withheld: withheld.unwrap_or_default(),
            flaky: summary.flaky().map(|flaky| Flaky::of(flaky, &history.workspace)).collect(),
            drift,
            displaced: summary.displaced,
            lineage: lineage.into_iter().map(|run| RunInfo::of(history, run)).collect(),
            in_doubt,
            jobs: jobs.all(),
            next,
            warnings: summary.warnings,
        }
    }

    pub fn text(&self, paint: Paint) -> String {
        let run = &self.run;
        let mut text = format!("run {}: {}\n", run.run_id, status_label(run.status, paint));
        let mut field = |label: &str, value: String| {
            if !value.is_empty() {
                let _ =
                    writeln!(text, "{} {}", paint.dim(format!("{label:>10}")), value.trim_end());
            }
        };
        field("graph", run.goal.clone());
        field(
            "started",
            format!("{}, and ran for {}", whole_seconds(run.start_time), millis(self.duration_ms)),
        );
        if self.lineage.len() > 1 {
            let links: Vec<String> =
                self.lineage.iter().map(|run| format!("{} ({})", run.run_id, run.status)).collect();
            let last_five = links[links.len().saturating_sub(5)..].join(" -> ");
            field("lineage", format!("retry {}: {last_five}", run.retry_count));
        }
        if run.graph_hash.is_some() {
            let counts = if self.counts.total() > 0 {
                self.counts.to_string()
            } else {
                "none finished".into()
            };
            field("tasks", format!("{counts}; {} in all", self.total));
        }
        let label = if run.status.is_live() { "running" } else { "cut off" };
        field(label, abbreviate(&self.running));
        if let Some(failure) = &run.failure {
            field("failure", format!("{}\n{}", failure_text(failure), quoted_log(&self.log_tail)));
        }
        field("variables", withheld_text(&self.withheld));
        for Flaky { task, failed_attempts, log_tail } in self.flaky.iter().take(20) {
            field(
                "flaky",
                format!("{}\n{}", flaky_text(task, failed_attempts), quoted_log(log_tail)),
            );
        }
        // A single failed task has been named under "failure".
        if self.failed.len() > 1 {
            field("failed", abbreviate(&self.failed));
        }
        for InDoubt { task, reason } in self.in_doubt.iter().take(20) {
            field("in doubt", format!("`{}`: {reason}", printable(task)));
        }
        let job = |Submission { node_id, executor, job, .. }: &Submission| {
            format!("{node_id} ({} on {executor})", job.id.as_deref().unwrap_or("perhaps"))
        };
        field("jobs", abbreviate(&Vec::from_iter(self.jobs.iter().map(job))));
        field("drift", self.drift.as_deref().map(abbreviate).unwrap_or_default());
        field("displaced", abbreviate(&self.displaced));
        for warning in &self.warnings {
            field("warning", printable(warning).into());
        }
        field("to go on", self.next.clone().unwrap_or_default());
        text
    }
}
