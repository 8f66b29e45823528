//! Whether a task that is about to execute may already have had its effect.

use std::fmt;

use crate::runs::{OnceRecord, RunId, StartRecord};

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

/// What the records tell of a task's earlier executions.
#[derive(Default)]
pub struct DoubtFacts {
    pub idempotent: bool,
    pub start: StartRecord,
    /// The run that made its checkpoint in the lineage that is resumed.
    pub finished_in: Option<RunId>,
    /// For a task with `once`: the records for its key and for its origin, unless it has been
    /// invalidated since.
    pub once_for_key: OnceRecord,
    pub once_for_origin: OnceRecord,
    /// The run in which a task upstream with `once` made edits that this workspace lacks.
    pub edits_missing_from: Option<RunId>,
}

pub fn doubt(facts: &DoubtFacts) -> Option<Doubt> {
    match &facts.once_for_key {
        OnceRecord::Absent => {}
        OnceRecord::Damaged => return Some(Doubt::Unreadable),
        OnceRecord::Started(run) => return Some(Doubt::Started(*run)),
        OnceRecord::Intact(success) => return Some(Doubt::Finished(success.run_id)),
    }
    match &facts.once_for_origin {
        OnceRecord::Absent => {}
        OnceRecord::Damaged => return Some(Doubt::Unreadable),
        OnceRecord::Started(run) => return Some(Doubt::Started(*run)),
        OnceRecord::Intact(success) => return Some(Doubt::SameOrigin(success.run_id)),
    }
    if let Some(run) = facts.edits_missing_from
        && !facts.idempotent
    {
        return Some(Doubt::EditsMissing(run));
    }
    match facts.start {
        StartRecord::Damaged => Some(Doubt::Unreadable),
        StartRecord::Unfinished(run) => Some(Doubt::Started(run)),
        StartRecord::Finished(run) => Some(Doubt::Finished(run)),
        StartRecord::Absent if facts.idempotent => None,
        StartRecord::Absent => facts.finished_in.map(Doubt::Finished),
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::resume::fixtures::{RUN, run_id, success};

    #[test]
    fn every_doubt() {
        let later = run_id(9);
        let none = DoubtFacts::default;
        let idempotent = || DoubtFacts { idempotent: true, ..none() };
        let started = || DoubtFacts { start: StartRecord::Unfinished(later), ..idempotent() };
        let rows = [
            (none(), None),
            (started(), Some(Doubt::Started(later))),
            (
                DoubtFacts { start: StartRecord::Finished(RUN), ..none() },
                Some(Doubt::Finished(RUN)),
            ),
            (DoubtFacts { start: StartRecord::Damaged, ..idempotent() }, Some(Doubt::Unreadable)),
            (DoubtFacts { finished_in: Some(RUN), ..none() }, Some(Doubt::Finished(RUN))),
            (DoubtFacts { finished_in: Some(RUN), ..idempotent() }, None),
            (
                DoubtFacts { once_for_key: OnceRecord::Intact(success()), ..started() },
                Some(Doubt::Finished(RUN)),
            ),
            (
                DoubtFacts { once_for_key: OnceRecord::Started(RUN), ..started() },
                Some(Doubt::Started(RUN)),
            ),
            (
                DoubtFacts { once_for_key: OnceRecord::Damaged, ..started() },
                Some(Doubt::Unreadable),
            ),
            (
                DoubtFacts { once_for_origin: OnceRecord::Intact(success()), ..started() },
                Some(Doubt::SameOrigin(RUN)),
            ),
            (
                DoubtFacts { once_for_origin: OnceRecord::Damaged, ..none() },
                Some(Doubt::Unreadable),
            ),
            (
                DoubtFacts { edits_missing_from: Some(RUN), ..none() },
                Some(Doubt::EditsMissing(RUN)),
            ),
            (DoubtFacts { edits_missing_from: Some(RUN), ..idempotent() }, None),
        ];
        for (row, (facts, expected)) in rows.iter().enumerate() {
            assert_eq!(doubt(facts), *expected, "row {row}");
        }
    }
}
