//! One run as its events tell it. Every report is made from this, whether the events come from a
//! ledger or from the run itself.

use std::fmt;
use std::io;
use std::sync::Arc;

use hashbrown::HashMap;
use jiff::Timestamp;
use serde::Serialize;

use crate::runs::*;

/// A run's status, as someone who does not hold the lock can know it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum State {
    Crashed,
    #[serde(untagged)]
    Recorded(Status),
}

impl State {
    pub fn of(history: &History, run: &Run) -> (Self, Option<Failure>) {
        let is_live = || {
            Lock::holder(&history.workspace).is_some_and(|holder| holder.run() == Some(run.run_id))
        };
        if run.status == Status::Running && is_live() {
            return (Self::Recorded(Status::Running), None);
        }
        // It may have ended since its record was read.
        let status = if run.status == Status::Running {
            history.run(run.run_id).ok().flatten().map_or(run.status, |run| run.status)
        } else {
            run.status
        };
        let failure =
            (status != Status::Completed).then(|| history.failure(run.run_id).ok()?).flatten();
        let crashed = failure
            .as_ref()
            .is_some_and(|failure| failure.error_code == ErrorCode::Crashed && failure.resumable);
        (
            if crashed || status == Status::Running {
                Self::Crashed
            } else {
                Self::Recorded(status)
            },
            failure,
        )
    }
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Crashed => f.pad("crashed"),
            Self::Recorded(status) => status.fmt(f),
        }
    }
}

/// One attempt at a task, or its being settled without one.
#[derive(Clone, Debug)]
pub struct Entry {
    pub subject: Subject,
    /// `None` while it runs, or if the run died under it.
    pub outcome: Option<Outcome>,
    pub reason: String,
    /// `None` if no command was started.
    pub started: Option<Timestamp>,
    /// When the run last spoke of it.
    pub time: Timestamp,
    pub duration_ms: u64,
    pub attempt: u32,
    /// Another attempt followed.
    pub retried: bool,
    /// It sums up the items of a batch.
    pub is_batch: bool,
    /// It succeeded after these, and so is flaky.
    pub failed_attempts: Vec<FailedAttempt>,
    pub withheld: Vec<String>,
}

impl Entry {
    pub fn log(&self, dir: &RunDir) -> Option<std::path::PathBuf> {
        self.started.map(|_| {
            dir.path().join(RunDir::log_name(&FileStem::of(self.subject.name()), self.attempt))
        })
    }

    pub fn outcome_text(&self) -> String {
        self.outcome.map_or("unfinished".into(), |outcome| outcome.to_string())
    }
}

pub struct RunSummary {
    pub run: Run,
    pub state: State,
    pub failure: Option<Failure>,
    pub entries: Vec<Entry>,
    pub counts: Counts,
    /// All that the run set out to do, as far as its batches have been expanded.
    pub total: usize,
    pub saved_ms: u64,
    pub last_event: Timestamp,
    /// The files, and where they went.
    pub displaced: Vec<(Vec<String>, String)>,
    pub warnings: Vec<String>,
    running: HashMap<Arc<str>, usize>,
    batches: Vec<Arc<str>>,
}

impl RunSummary {
    pub fn of(run: Run) -> Self {
        Self {
            state: State::Recorded(run.status),
            failure: None,
            entries: Vec::new(),
            counts: Counts::default(),
            total: 0,
            saved_ms: 0,
            last_event: run.start_time,
            displaced: Vec::new(),
            warnings: Vec::new(),
            running: HashMap::new(),
            batches: Vec::new(),
            run,
        }
    }

    pub fn read(history: &History, run: Run) -> io::Result<Self> {
        let (path, (state, failure)) =
            (history.workspace.run(run.run_id).ledger(), State::of(history, &run));
        let mut story = Self::of(run);
        let bad = read_ledger(&path, |stamped| story.take(stamped))?;
        // The last line of a live run's ledger may be half written.
        if let Some(first) = bad.first().filter(|_| state != State::Recorded(Status::Running)) {
            story.warnings.push(format!(
                "{}:{first}: skipped {} torn or bad line(s)",
                path.display(),
                bad.len()
            ));
        }
        Ok(Self { state, failure, ..story })
    }

    pub fn take(&mut self, TimedEvent { time, event, .. }: TimedEvent) {
        self.last_event = self.last_event.max(time);
        match event {
            Event::RunStarted { tasks, up_to_date, .. } => {
                (self.total, self.counts.up_to_date) = (tasks, up_to_date)
            }
            Event::BatchExpanded { task, items, up_to_date } => {
                (self.total, self.counts.up_to_date) =
                    (self.total + items, self.counts.up_to_date + up_to_date);
                self.batches.push(task);
            }
            Event::TaskStarted { subject, attempt, reason } => {
                self.running.insert(subject.name().clone(), self.entries.len());
                self.entries.push(Entry {
                    attempt,
                    reason,
                    started: Some(time),
                    ..self.blank(subject, time)
                });
            }
            Event::TaskRetrying { subject, reason, .. } => {
                let entry = self.end(subject, time, Outcome::Failed, reason);
                entry.duration_ms =
                    entry.started.map_or(0, |started| millis_between(started, time));
                entry.retried = true;
            }
            Event::TaskFinished {
                subject,
                outcome,
                reason,
                duration_ms,
                failed_attempts,
                withheld,
                ..
            } => {
                let entry = self.end(subject, time, outcome, reason);
                entry.duration_ms = duration_ms;
                (entry.failed_attempts, entry.withheld) = (failed_attempts, withheld);
                if !entry.is_batch {
                    self.counts.add(outcome);
                    self.saved_ms += if matches!(outcome, Outcome::Restored | Outcome::Reused) {
                        duration_ms
                    } else {
                        0
                    };
                }
            }
            Event::Displaced { files, to, .. } => self.displaced.push((files, to)),
            Event::RunFinished { status, counts, saved_ms, failure, .. } => {
                (self.state, self.counts, self.saved_ms, self.failure) =
                    (State::Recorded(status), counts, saved_ms, failure.map(|f| *f));
            }
            _ => {}
        }
    }

    fn blank(&self, subject: Subject, time: Timestamp) -> Entry {
        let is_batch = subject.item.is_none() && self.batches.contains(&subject.task);
        Entry {
            subject,
            outcome: None,
            reason: String::new(),
            started: None,
            time,
            duration_ms: 0,
            attempt: 0,
            retried: false,
            failed_attempts: Vec::new(),
            withheld: Vec::new(),
            is_batch,
        }
    }

    fn end(
        &mut self,
        subject: Subject,
        time: Timestamp,
        outcome: Outcome,
        reason: String,
    ) -> &mut Entry {
        let at = self.running.remove(subject.name()).unwrap_or_else(|| {
            self.entries.push(self.blank(subject, time));
            self.entries.len() - 1
        });
        let entry = &mut self.entries[at];
        (entry.outcome, entry.reason, entry.time) = (Some(outcome), reason, time);
        entry
    }

    /// The tasks and items that failed for good.
    pub fn failures(&self) -> impl Iterator<Item = &Entry> {
        self.entries.iter().filter(|entry| {
            entry.outcome == Some(Outcome::Failed) && !entry.retried && !entry.is_batch
        })
    }

    pub fn flaky(&self) -> impl Iterator<Item = &Entry> {
        self.entries.iter().filter(|entry| !entry.failed_attempts.is_empty())
    }

    pub fn duration_ms(&self) -> u64 {
        let is_live = self.state == State::Recorded(Status::Running);
        millis_between(
            self.run.start_time,
            if is_live { Timestamp::now() } else { self.last_event },
        )
    }

    /// When an entry's command began, and for how many milliseconds it ran.
    pub fn span_of(&self, entry: &Entry) -> Option<(Timestamp, u64)> {
        let started = entry.started?;
        Some((
            started,
            if entry.outcome.is_some() {
                entry.duration_ms
            } else {
                millis_between(started, self.last_event)
            },
        ))
    }

    /// For each entry that ran a command, a row of a timeline in which it overlaps no other.
    pub fn lanes(&self) -> Vec<Option<usize>> {
        let mut free_at: Vec<i64> = Vec::new();
        let lane = |entry| {
            let (started, millis) = self.span_of(entry)?;
            let start = started.as_microsecond();
            let lane = free_at.iter().position(|&free| free <= start).unwrap_or(free_at.len());
            free_at.resize(free_at.len().max(lane + 1), 0);
            free_at[lane] = start.saturating_add((millis as i64).saturating_mul(1000));
            Some(lane)
        };
        self.entries.iter().map(lane).collect()
    }
}

pub fn millis_between(from: Timestamp, to: Timestamp) -> u64 {
    to.duration_since(from).as_millis().max(0) as u64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fuzz_a_damaged_ledger_costs_only_its_damaged_lines() {
        let runs = concat!(env!("CARGO_MANIFEST_DIR"), "/testdata/formats/1/workspace/state/runs");
        let oldest =
            std::fs::read_dir(runs).unwrap().map(|entry| entry.unwrap().path()).min().unwrap();
        let whole = std::fs::read(oldest.join("events.ndjson")).unwrap();
        let run = Run::read(&oldest.join("run.json")).unwrap().unwrap();
        let file = tempfile::NamedTempFile::new().unwrap();
        let lines = |bytes: &[u8]| {
            Vec::from_iter(bytes.split_inclusive(|&byte| byte == b'\n').map(<[u8]>::to_vec))
        };
        let original = lines(&whole);
        crate::fuzz::check(500, crate::fuzz::mutations_of(whole), |bytes| {
            std::os::unix::fs::FileExt::write_all_at(file.as_file(), &bytes, 0).unwrap();
            file.as_file().set_len(bytes.len() as u64).unwrap();
            let mut story = RunSummary::of(run.clone());
            let bad = read_ledger(file.path(), |event| story.take(event)).unwrap();
            assert!(bad.iter().all(|number| !original.contains(&lines(&bytes)[number - 1])));
            let _ = (
                story.counts.total(),
                story.duration_ms(),
                crate::report::chrome_trace::render(&[story]),
            );
        });
    }
}
