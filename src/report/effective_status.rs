//! A run's status as a reader who does not hold the lock can know it. The record of a crashed run
//! still says `running`, so only the lock tells it from a live one.

use std::fmt;

use serde::Serialize;

use crate::runs::{ErrorCode, Failure, History, Lock, Run, Status};

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum EffectiveStatus {
    Crashed,
    #[serde(untagged)]
    Recorded(Status),
}

impl EffectiveStatus {
    /// The run's status, and its failure if it has one.
    pub fn read(history: &History, run: &Run) -> (Self, Option<Failure>) {
        let mut status = run.status;
        if status == Status::Running {
            let holder = Lock::holder(&history.workspace);
            if holder.is_some_and(|holder| holder.run() == Some(run.run_id)) {
                return (Self::Recorded(Status::Running), None);
            }
            // It may have ended since its record was read.
            if let Ok(Some(reread)) = history.run(run.run_id) {
                status = reread.status;
            }
        }
        if status == Status::Completed {
            return (Self::Recorded(status), None);
        }
        let failure = history.failure(run.run_id).ok().flatten();
        let was_closed_as_crashed = failure
            .as_ref()
            .is_some_and(|failure| failure.error_code == ErrorCode::Crashed && failure.resumable);
        if was_closed_as_crashed || status == Status::Running {
            (Self::Crashed, failure)
        } else {
            (Self::Recorded(status), failure)
        }
    }

    pub fn is_live(self) -> bool {
        self == Self::Recorded(Status::Running)
    }
}

impl fmt::Display for EffectiveStatus {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Crashed => f.pad("crashed"),
            Self::Recorded(status) => status.fmt(f),
        }
    }
}
