//! A dry run: the resume verdict, and what each task would do and why.

use serde_json::json;

use super::{Paint, printable, table};
use crate::engine::{Action, Error, Prepared, Step};

pub fn word(action: Action, paint: Paint) -> String {
    match action {
        Action::UpToDate => paint.dim("up to date"),
        Action::Reuse => paint.calm("reuse"),
        Action::Restore => paint.calm("restore"),
        Action::Unknown => paint.notice("unknown"),
        Action::Execute => paint.good("execute"),
        Action::Fail => paint.bad("fail"),
        Action::Leave => paint.dim("leave"),
    }
}

/// `refusal` is why the run itself would not start.
pub fn text(prepared: &Prepared, plan: &[Step], refusal: Option<&Error>, paint: Paint) -> String {
    let row = |step: &Step| {
        vec![
            word(step.action, paint),
            printable(&step.task.name).into(),
            printable(&step.reason).into(),
        ]
    };
    let mut text = format!("{}\n", printable(&prepared.verdict().0));
    text += &table(&plan.iter().map(row).collect::<Vec<_>>());
    for (name, _, doubt) in prepared.context.doubts(plan) {
        text += &format!("{} `{}`: {doubt}\n", paint.notice("in doubt:"), printable(name));
    }
    text.extend(refusal.map(|error| {
        format!(
            "{} {}\n",
            paint.bad(format!("the run would exit {}:", error.exit as u8)),
            printable(&error.message)
        )
    }));
    text
}

pub fn json(prepared: &Prepared, plan: &[Step], refusal: Option<&Error>) -> serde_json::Value {
    let (context, run) = (&prepared.context, &prepared.context.run);
    let step = |step: &Step| json!({"task": step.task.name, "action": step.action, "reason": step.reason, "key": step.key});
    let doubts = context
        .doubts(plan)
        .into_iter()
        .map(|(task, _, doubt)| json!({"task": task, "reason": doubt.to_string()}));
    json!({
        "resumes": run.previous_run_id,
        "verdict": prepared.verdict().0,
        "refusal": refusal.map(|error| json!({"exit_code": error.exit as u8, "message": error.message})),
        "tasks": plan.iter().map(step).collect::<Vec<_>>(),
        "in_doubt": doubts.collect::<Vec<_>>(),
    })
}
