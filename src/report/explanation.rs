//! `weaver explain`: what a task would do now, what differs from its last success, and why it
//! last ran.

use std::fmt::Write;

use serde::Serialize;

use super::plan::forecast_label;
use super::summary::RunSummary;
use super::text::{Paint, printable};
use crate::digest::Digest;
use crate::engine::{Context, Forecast, Step, differences_from, fingerprint};
use crate::fingerprint::{Difference, DifferenceKind, Moment, ObservedKind, PartKind};
use crate::runs::{Event, FileStem, Outcome, Run, RunId, Status, read_ledger};

#[derive(Serialize)]
pub struct Explanation {
    task: String,
    action: Forecast,
    reason: String,
    key: Option<Digest>,
    /// The run that made the result which `differences` compares with.
    last_success: Option<RunId>,
    differences: Vec<Difference>,
    last_execution: Option<Execution>,
}

#[derive(Serialize)]
struct Execution {
    run_id: RunId,
    /// Why it was started.
    reason: String,
    outcome: Option<Outcome>,
}

impl Explanation {
    pub fn of(context: &Context, step: &Step) -> Self {
        let last = context.last_success(step.task);
        let now = fingerprint(context, step.task, Moment::START)
            .ok()
            .filter(|now| step.key.is_none_or(|key| key == now.key));
        let mut differences = match (&last, &now) {
            (Some(last), Some(now)) => differences_from(context, step.task, last, now),
            _ => Vec::new(),
        };
        // While a result upstream is not known, only the task's own parts can be compared.
        if step.key.is_none() {
            differences.retain(|difference| !comes_from_upstream(context, difference));
        }
        Self {
            task: step.task.name.to_string(),
            action: step.forecast,
            reason: step.reason.clone(),
            key: step.key,
            last_success: last.map(|last| RunId(last.entry.made_by)),
            differences,
            last_execution: context
                .history
                .readable()
                .find_map(|run| execution_in(context, run, &step.task.name)),
        }
    }

    pub fn text(&self, paint: Paint) -> String {
        let mut text = format!(
            "{}: {} ({})\n",
            printable(&self.task),
            forecast_label(self.action, paint),
            printable(&self.reason)
        );
        if let Some(run) = self.last_success
            && !self.differences.is_empty()
        {
            let _ = writeln!(text, "since its last success, in run {run}:");
        }
        for difference in &self.differences {
            let _ = writeln!(text, "  {}", printable(&difference.to_string()));
            for (label, value) in [("was", &difference.before), ("now", &difference.now)] {
                if let Some(value) = value {
                    let _ = writeln!(text, "    {label}: {}", printable(value));
                }
            }
        }
        match &self.last_execution {
            Some(Execution { run_id, reason, outcome }) => {
                let outcome = outcome.map_or("unfinished".into(), |outcome| outcome.to_string());
                let _ = writeln!(
                    text,
                    "it last ran in run {run_id} ({outcome}), because: {}",
                    printable(reason)
                );
            }
            None => text += "no run on record has executed it\n",
        }
        text
    }
}

/// Whether a difference is in a dependency's result, or in a file that another task produces.
fn comes_from_upstream(context: &Context, difference: &Difference) -> bool {
    let graph = context.graph;
    match difference.kind {
        DifferenceKind::Part(PartKind::Dependency | PartKind::Upstream) => true,
        DifferenceKind::Part(PartKind::Input)
        | DifferenceKind::Observed(ObservedKind::Observed) => {
            graph.owner(graph.paths.intern(&difference.name), None).is_some()
        }
        _ => false,
    }
}

/// The task's execution in one run, if that run executed it.
fn execution_in(context: &Context, run: Run, name: &str) -> Option<Execution> {
    let run_id = run.run_id;
    let dir = context.workspace().run(run_id);
    // A completed run has a checkpoint of all that it executed but services, so its ledger need not be read.
    let is_service = || context.graph.task_or_batch(name).is_some_and(|task| task.options.service);
    if run.status == Status::Completed
        && !dir.checkpoint(&FileStem::of(name)).exists()
        && !is_service()
    {
        return None;
    }
    let mut summary = RunSummary::new(run);
    let mut start_reason = None;
    read_ledger(&dir.ledger(), |timed| {
        if let Event::TaskStarted { subject, reason, attempt: 1 } = &timed.event
            && start_reason.is_none()
            && **subject.name() == *name
        {
            start_reason = Some(reason.clone());
        }
        summary.add_event(timed);
    })
    .ok()?;
    let last = summary.activities.iter().rfind(|activity| **activity.subject.name() == *name)?;
    let reason = match start_reason {
        Some(reason) => reason,
        // Only a batch's items start, never the batch itself.
        None if last.is_batch
            && matches!(last.outcome, Some(Outcome::Executed | Outcome::Failed)) =>
        {
            last.reason.clone()
        }
        None => return None,
    };
    Some(Execution { run_id, reason, outcome: last.outcome })
}
