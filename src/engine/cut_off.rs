//! The tasks that a crash or a signal has cut off, found without a graph.

use super::check::{Cached, Facts, Lookups, Need, Source, check};
use crate::digest::Digest;
use crate::fingerprint::Memo;
use crate::resume::{Doubt, DoubtFacts};
use crate::runs::{Failure, History, Markers, StartRecord, Submissions};

/// Checks each task that has a start record, from the records alone: the graph may be broken, or no
/// longer have the task. Returns those that were cut off and are in doubt, sorted by name.
pub fn cut_off_tasks(history: &History) -> Vec<(String, Doubt)> {
    let jobs = Submissions::read(&history.workspace).unwrap_or_default();
    let mut cut_off = Vec::new();
    for (stem, marker) in Markers::read(&history.workspace).unwrap_or_default().started {
        let name = marker.intact().map_or(stem.to_string(), |start| start.node_id.clone());
        let facts = Facts { job: jobs.get(&name).map(Box::new), ..Facts::default() };
        if let Ok(Need::Ask(doubt, _)) =
            check(&facts, &mut StartRecord::read(&history.workspace, &marker))
            && !matches!(doubt, Doubt::Finished(_))
        {
            cut_off.push((name, doubt));
        }
    }
    cut_off.sort_by(|a, b| a.0.cmp(&b.0));
    cut_off
}

/// A task of which nothing is known but its start record.
impl Lookups for StartRecord {
    type Candidate = ();

    fn outputs(&mut self) -> Result<Digest, Failure> {
        Ok(Digest::of(""))
    }

    fn holds(&mut self, _: &Memo) -> bool {
        false
    }

    fn result(&mut self, _: Source, _: Digest) -> Result<Cached<()>, Failure> {
        Ok(Cached::Miss)
    }

    fn doubt_facts(&mut self) -> DoubtFacts {
        DoubtFacts { start: *self, ..DoubtFacts::default() }
    }
}
