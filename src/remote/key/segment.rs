//! One object of a journal: a line with a checksum, a line of JSON that lists changes, and then the
//! content of each. It may name only files that a run key carries.

use serde::{Deserialize, Serialize};

use crate::cache::Stored;
use crate::digest::{self, Digest};
use crate::durable::Readers;
use crate::runs::{Record, RecordError, RunId, Version};

const MAGIC: &str = "weaver-journal";

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    /// Without it, some finished tasks would execute again.
    Results,
    /// It may say that a task has started which must not run twice.
    Records,
}

impl Kind {
    pub fn name_of(self, number: u64) -> String {
        format!("{number:09}.{}", if self == Self::Results { "results" } else { "records" })
    }

    pub fn of(name: &str) -> Self {
        if name.ends_with(".results") { Self::Results } else { Self::Records }
    }
}

#[derive(Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Piece {
    schema_version: Version,
    /// Each with the length of its content.
    changes: Vec<(Change, usize)>,
    #[serde(skip)]
    content: Vec<u8>,
    /// Of the most private result in it.
    #[serde(skip)]
    pub readers: Option<Readers>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Change {
    /// Relative to `.weaver/`.
    Write(String),
    Remove(String),
    Result(Digest),
    /// Further lines of the run's ledger.
    Events,
}

impl Record for Piece {
    fn flaw(&self) -> Option<&'static str> {
        let is_foreign = |(change, _): &(Change, usize)| matches!(change, Change::Write(path) | Change::Remove(path) if !is_carried(path));
        self.changes.iter().any(is_foreign).then_some("it names a file that is no record")
    }
}

fn is_carried(path: &str) -> bool {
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

impl Piece {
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

    pub fn add_result(&mut self, stored: &Stored) {
        self.readers = Some(stored.entry.readers().min(self.readers.unwrap_or(Readers::Everyone)));
        self.add(Change::Result(stored.entry.id), stored.bytes());
    }

    pub fn add_events(&mut self, lines: &[u8]) {
        self.add(Change::Events, lines);
    }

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
        let piece = Self { content: content.to_vec(), ..Record::decode(name.as_ref(), json)? };
        match piece.changes().count() == piece.changes.len() {
            true => Ok(piece),
            false => Err(damaged("it contradicts itself")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_piece_that_names_anything_but_a_record_is_refused() {
        let decodes = |path: &str| {
            let mut piece = Piece::default();
            piece.add_file(path, Some(b"{}"));
            Piece::decode("piece", &piece.encode()).is_ok()
        };
        assert!(decodes("markers/started/a.json"));
        assert!(decodes("runs/01MABN2845VMF3C001993FVAMR/checkpoints/a.json"));
        for path in ["../a.json", "/a.json", "snapshots/../../a.json", "runs/../run.json", "index"]
        {
            assert!(!decodes(path), "{path}");
        }
    }
}
