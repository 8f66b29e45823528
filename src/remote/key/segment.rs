//! One object of a run's mirror: a line with a checksum, a line of JSON that lists changes, and then
//! the content of each. It comes from the remote, so it may name only the files that are mirrored.

use serde::{Deserialize, Serialize};

use crate::cache::StoredEntry;
use crate::digest::{self, Digest};
use crate::durable::Readers;
use crate::runs::{Record, RecordError, RunId, Version};

const MAGIC: &str = "weaver-journal";

#[derive(Clone, Copy, PartialEq)]
pub enum SegmentKind {
    /// If it is damaged it can be skipped: some finished tasks then execute again.
    Results,
    /// It cannot be skipped, because it may say that a task has started which must not run twice.
    Records,
}

impl SegmentKind {
    pub fn object_name(self, number: u64) -> String {
        match self {
            Self::Results => format!("{number:09}.results"),
            Self::Records => format!("{number:09}.records"),
        }
    }

    pub fn of(name: &str) -> Self {
        if name.ends_with(".results") { Self::Results } else { Self::Records }
    }
}

#[derive(Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Segment {
    schema_version: Version,
    /// Each with the length of its content.
    changes: Vec<(Change, usize)>,
    /// The contents of the changes, one after another.
    #[serde(skip)]
    content: Vec<u8>,
    /// Who may read the most private result in it; `None` if it has no result.
    #[serde(skip)]
    readers: Option<Readers>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Change {
    /// The path is relative to `.weaver/`.
    Write(String),
    Remove(String),
    Result(Digest),
    /// Further lines of the run's ledger.
    Events,
}

impl Record for Segment {
    fn validation_error(&self) -> Option<&'static str> {
        for (change, _) in &self.changes {
            if let Change::Write(path) | Change::Remove(path) = change
                && !is_mirrored(path)
            {
                return Some("it names a file that is no record");
            }
        }
        None
    }
}

fn is_mirrored(path: &str) -> bool {
    let is_run = |id: &str| id.parse::<RunId>().is_ok();
    let is_file = |name: &str| {
        (name.ends_with(".json") || name.ends_with(".log"))
            && !name.contains('\0')
            && name.len() < 256
    };
    match path.split('/').collect::<Vec<_>>()[..] {
        ["runs", run, "run.json" | "failure.json"] => is_run(run),
        ["runs", run, "checkpoints" | "receipts" | "logs", name] => is_run(run) && is_file(name),
        ["snapshots", name] | ["markers", "started" | "invalidated" | "jobs" | "once", name] => {
            is_file(name)
        }
        _ => false,
    }
}

impl Segment {
    fn add(&mut self, change: Change, content: &[u8]) {
        self.changes.push((change, content.len()));
        self.content.extend_from_slice(content);
    }

    pub fn add_file(&mut self, path: &str, content: Option<&[u8]>) {
        match content {
            Some(content) => self.add(Change::Write(path.into()), content),
            None => self.add(Change::Remove(path.into()), b""),
        }
    }

    pub fn add_result(&mut self, stored: &StoredEntry) {
        self.readers = Some(stored.entry.readers().min(self.readers()));
        self.add(Change::Result(stored.entry.id), stored.bytes());
    }

    pub fn add_events(&mut self, lines: &[u8]) {
        self.add(Change::Events, lines);
    }

    pub fn readers(&self) -> Readers {
        self.readers.unwrap_or(Readers::Everyone)
    }

    /// Each change with its content. It ends early if the content is too short.
    pub fn changes(&self) -> impl Iterator<Item = (&Change, &[u8])> {
        let mut rest = &self.content[..];
        self.changes
            .iter()
            .map_while(move |(change, length)| Some((change, rest.split_off(..*length)?)))
    }

    pub fn encode(&self) -> Vec<u8> {
        digest::seal(MAGIC, self, &self.content)
    }

    pub fn decode(name: &str, bytes: &[u8]) -> Result<Self, RecordError> {
        let damaged = |cause: &str| RecordError::Damaged { path: name.into(), cause: cause.into() };
        let (json, content) = digest::unseal(MAGIC, bytes).map_err(damaged)?;
        let segment = Self { content: content.to_vec(), ..Record::decode(name.as_ref(), json)? };
        if segment.changes().count() != segment.changes.len() {
            return Err(damaged("it contradicts itself"));
        }
        Ok(segment)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_segment_that_names_anything_but_a_record_is_refused() {
        let decodes = |path: &str| {
            let mut segment = Segment::default();
            segment.add_file(path, Some(b"{}"));
            Segment::decode("segment", &segment.encode()).is_ok()
        };
        assert!(decodes("markers/started/a.json"));
        assert!(decodes("runs/01MABN2845VMF3C001993FVAMR/checkpoints/a.json"));
        for path in ["../a.json", "/a.json", "snapshots/../../a.json", "runs/../run.json", "index"]
        {
            assert!(!decodes(path), "{path}");
        }
    }
}
