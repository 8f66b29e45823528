//! Makes a result's observations of what is known of a command that has succeeded, and says whether the
//! result may be cached. What is not known in full is never taken for the whole.

use std::sync::Arc;

use jiff::Timestamp;

use super::depfile::listed_accesses;
use super::judge::Judge;
use super::policy::{Tracing, declares_reads};
use super::problem::{Problem, missing_edges_among};
use super::survey::{Survey, Witness};
use crate::digest::Digest;
use crate::engine::context::Context;
use crate::fingerprint::{Base, Coverage, Loaded, Moment, View};
use crate::graph::Task;
use crate::runs::{ErrorCode, Failure};
use crate::tracer::{Access, Trace};

pub struct Evidence<'a> {
    pub tracing: &'a Tracing,
    pub trace: Option<&'a Trace>,
    pub started: Timestamp,
    /// The command ran on this machine, or on one with the same file system.
    pub shares_files: bool,
}

#[derive(Default)]
pub struct Assessment {
    pub observations: Option<Arc<Loaded>>,
    /// It should have been traced and was not, and there is nothing else to go by. Only a resume may
    /// use its result.
    pub is_blind: bool,
    /// Why a command that was to be traced here was not seen in full.
    pub gap: Option<String>,
    /// What is left of the survey once its observations have moved to the field above.
    pub survey: Survey,
    /// What its depfile lists.
    pub listed: Vec<Access>,
}

pub fn assess(context: &Context, task: &Task, evidence: &Evidence) -> Result<Assessment, Failure> {
    let judge = Judge::new(context, task, Moment::START);
    let Evidence { tracing, trace, started, shares_files } = *evidence;
    let listed = listed_accesses(context, task, shares_files)?;
    let assess_as = |coverage, accesses, witness| {
        let mut survey = Survey::of(context, task, &judge.view, accesses, witness);
        let observations = Some(enter(context, &mut survey, coverage, judge.rules())?);
        Ok::<_, &str>(Assessment { observations, survey, ..Assessment::default() })
    };
    let gap = match (trace.map(Trace::accesses), tracing) {
        (Some(Ok(accesses)), _) => {
            match assess_as(Coverage::Traced, accesses, Witness::Tracer { has_failed: false }) {
                Ok(assessment) => return Ok(Assessment { listed, ..assessment }),
                Err(cause) => Some(cause.to_owned()),
            }
        }
        (Some(Err(reason)), _) => Some(reason.to_owned()),
        (None, Tracing::Impossible(reason)) => Some(reason.clone()),
        (None, _) => None,
    };
    let is_blind = *tracing != Tracing::Off && !declares_reads(task);
    if gap.is_none() && !judge.needs_observations() {
        return Ok(Assessment { is_blind, ..Assessment::default() });
    }
    let coverage = if gap.is_some() { Coverage::Untraceable } else { Coverage::Untraced };
    let witness = Witness::Depfile { started: context.inputs.files.clock.at(started) };
    match assess_as(coverage, &listed, witness) {
        Ok(assessment) => Ok(Assessment { is_blind, gap, ..assessment }),
        Err(cause) => {
            Err(Failure::new(ErrorCode::TaskFailed, format!("its depfile cannot be used: {cause}")))
        }
    }
}

/// For a command that has failed, which may be why.
pub fn missing_edges(context: &Context, task: &Task, trace: Option<&Trace>) -> Vec<Problem> {
    let Some(Trace::Complete(accesses)) = trace else { return Vec::new() };
    let view = View::new(&context.inputs, task);
    let witness = Witness::Tracer { has_failed: true };
    missing_edges_among(
        context.graph,
        task,
        &Survey::of(context, task, &view, accesses, witness).problems,
    )
}

/// For a command that has failed: what its trace, or else a depfile that it has left, says that it read.
pub fn reads_of_failure(
    context: &Context,
    task: &Task,
    trace: Option<&Trace>,
    started: Timestamp,
) -> Option<Arc<Loaded>> {
    let view = View::new(&context.inputs, task);
    let listed;
    let (coverage, accesses, witness) = match trace {
        Some(Trace::Complete(accesses)) => {
            (Coverage::Traced, accesses, Witness::Tracer { has_failed: true })
        }
        _ => {
            task.options.depfile.as_ref()?;
            listed = listed_accesses(context, task, true).ok()?;
            (
                Coverage::Untraced,
                &listed,
                Witness::Depfile { started: context.inputs.files.clock.at(started) },
            )
        }
    };
    enter(context, &mut Survey::of(context, task, &view, accesses, witness), coverage, view.rules())
        .ok()
}

/// Moves a survey's observations into the run's table.
fn enter(
    context: &Context,
    survey: &mut Survey,
    coverage: Coverage,
    rules: Digest,
) -> Result<Arc<Loaded>, &'static str> {
    let observations = std::mem::take(&mut survey.observations);
    context.inputs.observations.add(observations, |it| it.base != Base::Workspace, coverage, rules)
}
