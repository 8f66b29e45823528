//! Whether the previous run may be resumed. The workspace has been validated before this is asked,
//! and the checkpoints' results are verified after it.

use crate::digest::Digest;
use crate::runs::{Failure, Run, RunId, Status};

pub struct ResumeLimits {
    pub graph_hash: Digest,
    pub allow_graph_change: bool,
    pub max_retries: Option<u32>,
}

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Refusal {
    #[error("there is no earlier run of this graph and these targets")]
    NoPreviousRun,
    #[error("run {0} completed")]
    Completed(RunId),
    #[error("run {0} was aborted")]
    Aborted(RunId),
    #[error("the graph has changed since run {0} (its graph hash differs)")]
    GraphChanged(RunId),
    #[error("run {0} has no resumable failure record")]
    NotResumable(RunId),
    #[error("resuming run {run} would be retry {next}, past the limit of {limit} (--max-retries)")]
    TooManyRetries { run: RunId, next: u64, limit: u32 },
}

/// The new run's `retry_count`. A run still marked `running` is taken to have crashed.
/// `lineage` is newest first; naming an older run of it escapes neither an abort nor the bound.
pub fn eligibility(
    previous: &Run,
    failure: Option<&Failure>,
    lineage: &[Run],
    limits: &ResumeLimits,
) -> Result<u32, Refusal> {
    let run = previous.run_id;
    match previous.status {
        Status::Completed => return Err(Refusal::Completed(run)),
        Status::Aborted => return Err(Refusal::Aborted(run)),
        _ if !previous.has_loaded_graph() => return Err(Refusal::NotResumable(run)),
        _ => {}
    }
    if let Some(last) = lineage.first().filter(|last| last.status == Status::Aborted) {
        return Err(Refusal::Aborted(last.run_id));
    }
    if previous.graph_hash != Some(limits.graph_hash) && !limits.allow_graph_change {
        return Err(Refusal::GraphChanged(run));
    }
    if !failure.map_or(previous.status == Status::Running, |failure| failure.resumable) {
        return Err(Refusal::NotResumable(run));
    }
    let limit = limits.max_retries.unwrap_or(u32::MAX);
    let next = (u64::from(previous.retry_count) + 1).max(lineage.len() as u64);
    if next > u64::from(limit) {
        return Err(Refusal::TooManyRetries { run, next, limit });
    }
    Ok(previous.retry_count + 1)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::resume::fixtures::{KEY, OTHER, RUN, run_id};
    use crate::runs::{ErrorCode, Mode};

    #[test]
    fn every_refusal() {
        let run = |status| Run {
            status,
            graph_hash: Some(KEY),
            ..Run::new(RUN, "g", &[], Mode::Incremental)
        };
        let failed = || run(Status::Failed);
        let aborted_later = Run { run_id: run_id(6), ..run(Status::Aborted) };
        let task_failed = Some(ErrorCode::TaskFailed);
        let too_many = Refusal::TooManyRetries { run: RUN, next: 3, limit: 2 };
        let limits =
            ResumeLimits { graph_hash: KEY, allow_graph_change: false, max_retries: Some(2) };
        let rows = [
            (failed(), task_failed, vec![], Ok(1)),
            (run(Status::Running), None, vec![], Ok(1)),
            (Run { retry_count: 1, ..failed() }, task_failed, vec![], Ok(2)),
            (run(Status::Completed), None, vec![], Err(Refusal::Completed(RUN))),
            (run(Status::Aborted), None, vec![], Err(Refusal::Aborted(RUN))),
            (failed(), task_failed, vec![aborted_later], Err(Refusal::Aborted(run_id(6)))),
            (
                Run { graph_hash: Some(OTHER), ..failed() },
                task_failed,
                vec![],
                Err(Refusal::GraphChanged(RUN)),
            ),
            (
                Run { graph_hash: None, ..failed() },
                task_failed,
                vec![],
                Err(Refusal::NotResumable(RUN)),
            ),
            (failed(), None, vec![], Err(Refusal::NotResumable(RUN))),
            (failed(), Some(ErrorCode::InvalidWorkspace), vec![], Err(Refusal::NotResumable(RUN))),
            (Run { retry_count: 2, ..failed() }, task_failed, vec![], Err(too_many.clone())),
            (failed(), task_failed, vec![failed(); 3], Err(too_many)),
        ];
        for (row, (previous, code, lineage, expected)) in rows.into_iter().enumerate() {
            let failure = code.map(|code| Failure::new(code, ""));
            assert_eq!(
                eligibility(&previous, failure.as_ref(), &lineage, &limits),
                expected,
                "row {row}"
            );
        }
    }
}
