//! Whether a task that is about to execute may already have had its effect.

use std::fmt;

use crate::runs::{Kept, RunId, Start};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Doubt {
    /// It started in this run, and has no checkpoint of that start here.
    Started(RunId),
    /// It finished in this run, but that result cannot be reused.
    Finished(RunId),
    /// An item that finished in this run, and has left its batch as others came.
    Replaced(RunId),
    /// It has `once`, and succeeded in this run under another key but with the same origin.
    SameOrigin(RunId),
    /// A task upstream has `once` and edited files in this run, which are here as they were before.
    EditsMissing(RunId),
    /// It has a start record that cannot be read.
    Unreadable,
}

/// `start` is its start record, and `kept` its checkpoint in the lineage being resumed. A start
/// record counts even if the graph now calls the task idempotent.
pub fn doubt(
    idempotent: bool,
    start: Option<&Option<Start>>,
    kept: Option<&Kept>,
) -> Option<Doubt> {
    let finished_in = kept.map(Kept::made_in);
    match start {
        Some(None) => Some(Doubt::Unreadable),
        Some(Some(start)) if start.run_id.0.is_nil() => Some(Doubt::Unreadable),
        Some(Some(start)) if finished_in == Some(start.run_id) => {
            Some(Doubt::Finished(start.run_id))
        }
        Some(Some(start)) => Some(Doubt::Started(start.run_id)),
        None => finished_in.filter(|_| !idempotent).map(Doubt::Finished),
    }
}

impl fmt::Display for Doubt {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Started(run) => write!(f, "it started in run {run}, and may have taken effect"),
            Self::Finished(run) => {
                write!(f, "it finished in run {run}, but that result cannot be reused")
            }
            Self::Replaced(run) => write!(
                f,
                "it finished in run {run} and has left its batch; a new item may be the same one, edited"
            ),
            Self::SameOrigin(run) => write!(
                f,
                "it succeeded in run {run} from the same sources; only a result upstream has come out differently since"
            ),
            Self::EditsMissing(run) => write!(
                f,
                "it follows a task with `once` whose edits, made in run {run}, are not in this workspace"
            ),
            Self::Unreadable => {
                write!(f, "it has been started before, and the record of that is damaged")
            }
        }
    }
}
