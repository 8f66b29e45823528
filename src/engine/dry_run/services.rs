//! The steps of services in a dry run, which follow from those of the tasks that need them.

use hashbrown::HashMap;

use super::plan::{Forecast, Plan};
use crate::engine::context::Context;
use crate::engine::reason::service_reason;

/// For a plan in which each service has the step that a group would have.
pub fn forecast_services(context: &Context, plan: &mut Plan) {
    let needs = &context.service_needs;
    let mut wanted =
        HashMap::<_, _>::from_iter(needs.targets.iter().map(|&id| (id, Forecast::Execute)));
    let may_execute = |forecast| matches!(forecast, Forecast::Unknown | Forecast::Execute);
    for step in
        plan.steps.iter().filter(|step| step.task.has_result() && may_execute(step.forecast))
    {
        for &service in needs.of(step.task.id) {
            let forecast = wanted.entry(service).or_insert(step.forecast);
            *forecast = step.forecast.max(*forecast);
        }
    }
    for step in plan
        .steps
        .iter_mut()
        .filter(|step| step.task.options.service && step.forecast < Forecast::Fail)
    {
        step.forecast = wanted.get(&step.task.id).copied().unwrap_or(Forecast::UpToDate);
        step.reason = match step.forecast {
            Forecast::Execute => service_reason(context, step.task),
            Forecast::Unknown => "it starts if a task that needs it has to execute",
            _ => "no task that needs it has to execute",
        }
        .into();
    }
}
