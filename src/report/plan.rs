//! A dry run: the resume verdict, and what each task would do and why.

use serde_json::json;

use super::text::{Paint, printable, table};
use crate::engine::{EngineError, Forecast, Plan, Prepared, Question, Step};

pub(super) fn forecast_label(forecast: Forecast, paint: Paint) -> String {
    match forecast {
        Forecast::UpToDate => paint.dim("up to date"),
        Forecast::Reuse => paint.calm("reuse"),
        Forecast::Restore => paint.calm("restore"),
        Forecast::Unknown => paint.notice("unknown"),
        Forecast::Execute => paint.good("execute"),
        Forecast::Fail => paint.bad("fail"),
        Forecast::Leave => paint.dim("leave"),
    }
}

/// `refusal` is why the run itself would not start.
pub fn text(
    prepared: &Prepared,
    plan: &Plan,
    refusal: Option<&EngineError>,
    paint: Paint,
) -> String {
    let row = |step: &Step| {
        vec![
            forecast_label(step.forecast, paint),
            printable(&step.task.name).into(),
            printable(&step.reason).into(),
        ]
    };
    let mut text = format!("{}\n", printable(&prepared.verdict()));
    text += &table(&plan.steps.iter().map(row).collect::<Vec<_>>());
    for Question { name, doubt, .. } in &plan.doubts {
        text += &format!("{} `{}`: {doubt}\n", paint.notice("in doubt:"), printable(name));
    }
    if let Some(error) = refusal {
        text += &format!(
            "{} {}\n",
            paint.bad(format!("the run would exit {}:", error.exit_code() as u8)),
            printable(&error.to_string())
        );
    }
    text
}

pub fn json(prepared: &Prepared, plan: &Plan, refusal: Option<&EngineError>) -> serde_json::Value {
    let run = &prepared.context.run;
    let step = |step: &Step| {
        json!({
            "task": step.task.name,
            "action": step.forecast,
            "reason": step.reason,
            "key": step.key,
        })
    };
    let doubts = plan
        .doubts
        .iter()
        .map(|question| json!({"task": question.name, "reason": question.doubt.to_string()}));
    json!({
        "resumes": run.previous_run_id,
        "verdict": prepared.verdict(),
        "refusal": refusal.map(|error| json!({"exit_code": error.exit_code() as u8, "message": error.to_string()})),
        "tasks": plan.steps.iter().map(step).collect::<Vec<_>>(),
        "in_doubt": doubts.collect::<Vec<_>>(),
    })
}
