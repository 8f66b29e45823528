//! `--trace`: a run's decisions, sorted and free of times and ids.

use serde_json::json;

use super::actions::Actions;
use super::context::Context;
use super::dry_run::Plan;
use super::error::EngineError;
use crate::runs::{Ending, RunId};

/// Which tasks start before a failure stops the run depends on `-j`. So a run that was stopped
/// traces its plan, and only one that ran to its end traces what came of each task.
pub fn write_trace(
    context: &Context,
    actions: &Actions,
    plan: &Plan,
    ending: &Ending,
) -> Result<(), EngineError> {
    let Some(path) = &context.request.trace else { return Ok(()) };
    let mut decisions = Vec::new();
    if ending.ran_to_the_end {
        for (_, action) in actions.iter() {
            if let (Some(task), Some((outcome, reason))) = (action.kind.task(), action.outcome()) {
                decisions.push((&task.name, json!({"outcome": outcome}), reason));
            }
        }
    } else {
        for step in &plan.steps {
            decisions.push((&step.task.name, json!({"action": step.forecast}), &step.reason));
        }
    }
    decisions.sort_by_key(|(name, ..)| *name);
    let mut lines = format!("{}\n", json!({"resumed": context.run.previous_run_id.is_some()}));
    for (name, mut line, reason) in decisions {
        line["task"] = (**name).into();
        line["reason"] = without_ids(reason).into();
        lines += &format!("{line}\n");
    }
    fs_err::write(path, lines).map_err(|error| EngineError::Usage {
        message: error.to_string(),
        hint: Some("give --trace a file that can be written".into()),
    })
}

fn without_ids(text: &str) -> String {
    if text.starts_with("reattaching to ") {
        return "reattaching to its job".into();
    }
    let word = |word: &str| match word.split_at_checked(26) {
        Some((id, rest)) if id.parse::<RunId>().is_ok() => format!("RUN{rest}"),
        _ => word.into(),
    };
    text.split_inclusive(|c: char| !c.is_ascii_alphanumeric()).map(word).collect()
}
