//! Whether a run resumes another, and how that is put to a person.

use super::eligibility::Refusal;
use crate::runs::{ErrorCode, Failure, Run};

pub enum Resume {
    Resumes {
        previous: Box<Run>,
        failure: Option<Failure>,
    },
    Refused(Refusal),
    /// It is to start afresh, for this reason or by this flag.
    NotWanted(&'static str),
}

impl Resume {
    /// `is_live` tells whether a run that has recorded no failure is still running.
    pub fn verdict(&self, is_live: impl FnOnce() -> bool) -> String {
        let (previous, failure) = match self {
            Self::Refused(refusal) => return format!("fresh run: {refusal}"),
            Self::NotWanted(flag) => return format!("fresh run: {flag}"),
            Self::Resumes { previous, failure } => (previous, failure),
        };
        let ending = match failure {
            Some(Failure { node_id: Some(task), .. }) => &format!("stopped at {task}"),
            None if is_live() => "is still running",
            None | Some(Failure { error_code: ErrorCode::Crashed, .. }) => "crashed",
            Some(Failure { error_code: ErrorCode::Signal, .. }) => "was interrupted",
            Some(_) => "did not finish",
        };
        format!(
            "resuming run {}, which {ending} (retry {})",
            previous.run_id,
            previous.retry_count + 1
        )
    }

    /// Whether a person would care to hear the verdict: an unfinished run is resumed or passed over.
    pub fn is_notable(&self) -> bool {
        !matches!(
            self,
            Self::NotWanted(_) | Self::Refused(Refusal::NoPreviousRun | Refusal::Completed(_))
        )
    }
}
