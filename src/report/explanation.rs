//! `weaver explain`: what a task would do now, what differs from its last success, and why it
//! last ran.

use std::fmt::Write;

use serde::Serialize;

use super::{Paint, RunSummary, plan, printable};
use crate::digest::Digest;
use crate::engine::{Context, Forecast, Step, differences_from, fingerprint};
use crate::fingerprint::{Difference, Moment, PartKind};
use crate::runs::{FileStem, Outcome, Run, RunId};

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
        let mut differences = last
            .as_ref()
            .zip(now)
            .map(|(last, now)| differences_from(context, last, &now))
            .unwrap_or_default();
        // While a result upstream is not known, only the task's own parts can be compared.
        differences.retain(|difference| {
            let is_produced = || {
                context.graph.owner(context.graph.paths.intern(&difference.name), None).is_some()
            };
            step.key.is_some()
                || !(difference.kind == PartKind::Dependency
                    || (difference.kind == PartKind::Input && is_produced()))
        });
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
            plan::word(self.action, paint),
            printable(&self.reason)
        );
        if let Some(run) = self.last_success.filter(|_| !self.differences.is_empty()) {
            let _ = writeln!(text, "since its last success, in run {run}:");
        }
        for difference in &self.differences {
            let _ = writeln!(text, "  {}", printable(&difference.to_string()));
            for (label, value) in [("was", &difference.before), ("now", &difference.now)] {
                text.extend(
                    value.iter().map(|value| format!("    {label}: {}\n", printable(value))),
                );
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

fn execution_in(context: &Context, run: Run, name: &str) -> Option<Execution> {
    use crate::runs::{Event, read_ledger};
    let (dir, stem) = (context.workspace().run(run.run_id), FileStem::of(name));
    if run.status == crate::runs::Status::Completed && !dir.checkpoint(&stem).exists() {
        return None;
    }
    let (run_id, mut story, mut why) = (run.run_id, RunSummary::of(run), None);
    read_ledger(&dir.ledger(), |stamped| {
        if let Event::TaskStarted { subject, reason, attempt: 1 } = &stamped.event {
            why = why.take().or((**subject.name() == *name).then(|| reason.clone()));
        }
        story.take(stamped);
    })
    .ok()?;
    let entry = story.entries.iter().rfind(|entry| **entry.subject.name() == *name)?;
    let of_batch = || {
        (entry.is_batch && matches!(entry.outcome, Some(Outcome::Executed | Outcome::Failed)))
            .then(|| entry.reason.clone())
    };
    Some(Execution { run_id, reason: why.or_else(of_batch)?, outcome: entry.outcome })
}
