//! The keys under which the origin of a task with `once` is recorded, and how two origins compare.
//!
//! The sources that a task upstream was seen to read are part of the origin. But one run may observe a
//! task that another does not, and that alone must never pass for a change of sources. So a difference
//! in observed sources counts only between two runs that observed the same tasks.

use super::once::OnceRecord;
use crate::digest::{Digest, Hasher};

#[derive(Clone, Copy)]
pub struct Origin {
    /// Of all that the graph declares.
    pub declared: Digest,
    /// `None` if no task upstream was observed.
    pub observed: Option<ObservedUpstream>,
}

#[derive(Clone, Copy)]
pub struct ObservedUpstream {
    tasks: Digest,
    sources: Digest,
}

impl Origin {
    /// `observed` has the name of each observed task upstream, and the digest of its sources.
    pub fn new(declared: Digest, observed: &[(&str, Digest)]) -> Self {
        let observed = (!observed.is_empty()).then(|| ObservedUpstream {
            tasks: Hasher::of("tasks").list(observed.iter().map(|(name, _)| name)).finish(),
            sources: Hasher::of("sources").list(observed.iter().map(|(_, it)| it.0)).finish(),
        });
        Self { declared, observed }
    }

    /// A success is recorded under each of these.
    pub fn keys(&self) -> Vec<Digest> {
        match self.observed {
            None => vec![self.declared],
            Some(ObservedUpstream { tasks, sources }) => {
                vec![self.key(&[]), self.key(&[tasks]), self.key(&[tasks, sources])]
            }
        }
    }

    /// The record of a success whose sources are not known to differ from these.
    pub fn record(&self, read: impl Fn(Digest) -> OnceRecord) -> OnceRecord {
        let mut comparable_in = None;
        if let Some(ObservedUpstream { tasks, sources }) = self.observed {
            let same = read(self.key(&[tasks, sources]));
            if !matches!(same, OnceRecord::Absent) {
                return same;
            }
            comparable_in = read(self.key(&[tasks])).run();
        }
        let is_open = |record: &OnceRecord| match record {
            OnceRecord::Absent => false,
            _ => record.run().is_none_or(|run| Some(run) > comparable_in),
        };
        [self.declared, self.key(&[])].into_iter().map(read).find(is_open).unwrap_or_default()
    }

    fn key(&self, more: &[Digest]) -> Digest {
        Hasher::of("observed origin")
            .digest(&self.declared)
            .list(more.iter().map(|it| it.0))
            .finish()
    }
}
