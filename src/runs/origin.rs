//! The keys under which the origin of a task with `once` is recorded, and how two origins compare.
//!
//! The sources that tasks upstream were seen to read are part of the origin. But which files those are
//! may differ with no edit at all: one run observes and another does not, or a tool's cache is warm. So
//! two origins differ only if a file that both have seen has changed.

use hashbrown::HashMap;

use super::once::{ObservedSources, OnceRecord};
use crate::digest::{Digest, Hasher};

/// How many hexadecimal digits of each digest a source is recorded by.
const PATH_DIGITS: usize = 16;
const CONTENT_DIGITS: usize = 8;

#[derive(Clone)]
pub struct Origin {
    /// Of all that the graph declares.
    pub declared: Digest,
    /// The digests of each observed source's path and content, sorted. `None` if no task upstream was
    /// observed.
    pub observed: Option<std::sync::Arc<str>>,
}

impl Origin {
    pub fn new<'p>(
        declared: Digest,
        observed: Option<impl Iterator<Item = (&'p [u8], Digest)>>,
    ) -> Self {
        let observed = observed.map(|sources| {
            let line = |(path, content)| {
                format!("{:.PATH_DIGITS$}{content:.CONTENT_DIGITS$}", Digest::of(path))
            };
            let lines: std::collections::BTreeSet<String> = sources.map(line).collect();
            String::from_iter(lines).into()
        });
        Self { declared, observed }
    }

    /// A success is recorded under each of these.
    pub fn keys(&self) -> Vec<Digest> {
        match &self.observed {
            None => vec![self.declared],
            Some(sources) => vec![self.key(Some(sources)), self.key(None)],
        }
    }

    /// What one copy of that record keeps, for the next success to compare.
    pub fn observed_sources(&self) -> Option<ObservedSources> {
        Some(ObservedSources { key: self.key(None), files: self.observed.as_deref()?.into() })
    }

    /// The record of a success whose sources are not known to differ from these.
    pub fn record(&self, read: impl Fn(Digest) -> OnceRecord) -> OnceRecord {
        let same = self.observed.as_deref().map(|sources| read(self.key(Some(sources))));
        let last_observed = read(self.key(None));
        let superseded_in = match &last_observed {
            OnceRecord::Intact(last)
                if last.observed.as_ref().is_some_and(|it| self.differs_from(&it.files)) =>
            {
                Some(last.run_id)
            }
            _ => None,
        };
        let is_there = |record: &OnceRecord| !matches!(record, OnceRecord::Absent);
        let is_open = |record: &OnceRecord| {
            is_there(record) && record.run().is_none_or(|run| Some(run) > superseded_in)
        };
        same.filter(is_there)
            .or([read(self.declared), last_observed].into_iter().find(is_open))
            .unwrap_or_default()
    }

    fn differs_from(&self, earlier: &str) -> bool {
        fn sources(text: &str) -> impl Iterator<Item = (&[u8], &[u8])> {
            text.as_bytes()
                .chunks_exact(PATH_DIGITS + CONTENT_DIGITS)
                .map(|it| it.split_at(PATH_DIGITS))
        }
        let earlier: HashMap<_, _> = sources(earlier).collect();
        let now: HashMap<_, _> = sources(self.observed.as_deref().unwrap_or_default()).collect();
        now.iter().any(|(path, content)| earlier.get(path).is_some_and(|its| its != content))
    }

    /// Without `sources`, that of the last success with any observed ones.
    fn key(&self, sources: Option<&str>) -> Digest {
        Hasher::of("observed origin").digest(&self.declared).list(sources.iter()).finish()
    }
}
