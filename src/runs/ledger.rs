//! `events.ndjson`: a run's events, one a line. A line that is torn or bad costs only itself.

use std::io::{self, BufRead, BufReader};
use std::path::Path;

use super::event::TimedEvent;
use super::workspace::RunDir;
use crate::durable::{Appender, if_present};

pub struct Ledger(Appender);

impl Ledger {
    pub fn open(run: &RunDir) -> io::Result<Self> {
        Appender::open(&run.ledger()).map(Self)
    }

    pub fn append<'a>(&self, events: impl IntoIterator<Item = &'a TimedEvent>) -> io::Result<()> {
        let mut lines = Vec::new();
        for event in events {
            event.write_line(&mut lines);
        }
        if lines.is_empty() { Ok(()) } else { self.0.append(&lines) }
    }

    pub fn file(&self) -> &Appender {
        &self.0
    }
}

/// Hands each event to `each`, and returns the numbers of the lines that hold none.
pub fn read_ledger(path: &Path, mut each: impl FnMut(TimedEvent)) -> io::Result<Vec<usize>> {
    read_lines(path, |line| match serde_json::from_slice::<TimedEvent>(line) {
        Ok(timed) if timed.event.is_plausible() => {
            each(timed);
            true
        }
        _ => false,
    })
}

/// The numbers of the lines that are not JSON. This is quicker than parsing their events.
pub(super) fn bad_lines(path: &Path) -> io::Result<Vec<usize>> {
    read_lines(path, |line| serde_json::from_slice::<serde::de::IgnoredAny>(line).is_ok())
}

/// Returns the numbers of the lines that `accept` rejects, except for blank ones.
fn read_lines(path: &Path, mut accept: impl FnMut(&[u8]) -> bool) -> io::Result<Vec<usize>> {
    let Some(file) = if_present(fs_err::File::open(path))? else { return Ok(Vec::new()) };
    let mut reader = BufReader::with_capacity(64 << 10, file);
    let mut line = Vec::new();
    let mut bad = Vec::new();
    for number in 1.. {
        line.clear();
        if reader.read_until(b'\n', &mut line)? == 0 {
            break;
        }
        if !accept(&line) && line != b"\n" {
            bad.push(number);
        }
    }
    Ok(bad)
}
