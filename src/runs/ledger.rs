//! `events.ndjson`: a run's events, one a line. A line that is torn or bad costs only itself.

use std::io::{self, BufRead, BufReader};
use std::path::Path;

use super::{RunDir, TimedEvent};
use crate::durable::{Appender, if_present};

pub struct Ledger(Appender);

impl Ledger {
    pub fn open(run: &RunDir) -> io::Result<Self> {
        Appender::open(&run.ledger()).map(Self)
    }

    pub fn append<'a>(&self, events: impl IntoIterator<Item = &'a TimedEvent>) -> io::Result<()> {
        let mut lines = Vec::new();
        events.into_iter().for_each(|event| event.write_line(&mut lines));
        if lines.is_empty() { Ok(()) } else { self.0.append(&lines) }
    }

    pub fn file(&self) -> &Appender {
        &self.0
    }
}

/// Hands each event to `each`, and returns the numbers of the lines that hold none.
pub fn read_ledger(path: &Path, mut each: impl FnMut(TimedEvent)) -> io::Result<Vec<usize>> {
    read_lines(path, |stamped: TimedEvent| stamped.event.is_plausible().then(|| each(stamped)))
}

/// The numbers of the lines that are not JSON, which is quicker to tell.
pub(super) fn bad_lines(path: &Path) -> io::Result<Vec<usize>> {
    read_lines(path, |_: serde::de::IgnoredAny| Some(()))
}

fn read_lines<T: serde::de::DeserializeOwned>(
    path: &Path,
    mut each: impl FnMut(T) -> Option<()>,
) -> io::Result<Vec<usize>> {
    let Some(file) = if_present(fs_err::File::open(path))? else { return Ok(Vec::new()) };
    let (mut reader, mut line, mut bad) =
        (BufReader::with_capacity(64 << 10, file), Vec::new(), Vec::new());
    for number in 1.. {
        line.clear();
        if reader.read_until(b'\n', &mut line)? == 0 {
            break;
        }
        if serde_json::from_slice(&line).ok().and_then(&mut each).is_none() && line != b"\n" {
            bad.push(number);
        }
    }
    Ok(bad)
}
