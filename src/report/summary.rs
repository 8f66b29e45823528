//! One run, summed up from its events. Every report is made from this, whether the events come from
//! a ledger or from the run itself.

use std::io;
use std::sync::Arc;

use hashbrown::HashMap;
use jiff::Timestamp;

use super::effective_status::EffectiveStatus;
use crate::runs::{
    Counts, Event, FailedAttempt, Failure, FileStem, History, Outcome, Run, RunDir, Subject,
    TimedEvent, read_ledger,
};

/// One attempt at a task, or the outcome of a task that needed none, as on a cache hit.
#[derive(Clone, Debug)]
pub struct Activity {
    pub subject: Subject,
    /// `None` while it runs, or if the run crashed meanwhile.
    pub outcome: Option<Outcome>,
    pub reason: String,
    /// `None` if no command was started.
    pub started: Option<Timestamp>,
    /// The time of its latest event.
    pub time: Timestamp,
    pub duration_ms: u64,
    pub attempt: u32,
    /// Another attempt followed.
    pub retried: bool,
    /// It sums up the items of a batch.
    pub is_batch: bool,
    /// The attempts that failed before it succeeded. It is flaky if there are any.
    pub failed_attempts: Vec<FailedAttempt>,
    /// If it failed: the variables that it may have needed, and did not get.
    pub withheld: Vec<String>,
}

impl Activity {
    pub fn log(&self, dir: &RunDir) -> Option<std::path::PathBuf> {
        self.started.map(|_| {
            dir.path().join(RunDir::log_name(&FileStem::of(self.subject.name()), self.attempt))
        })
    }

    pub fn outcome_text(&self) -> String {
        self.outcome.map_or("unfinished".into(), |outcome| outcome.to_string())
    }
}

/// When a command began, and for how long it ran.
pub struct Interval {
    pub start: Timestamp,
    pub millis: u64,
}

pub struct RunSummary {
    pub run: Run,
    pub status: EffectiveStatus,
    pub failure: Option<Failure>,
    /// In the order of their first events.
    pub activities: Vec<Activity>,
    pub counts: Counts,
    /// All that the run set out to do, as far as its batches have been expanded.
    pub total: usize,
    pub saved_ms: u64,
    pub last_event: Timestamp,
    /// The paths that displaced files were moved to.
    pub displaced: Vec<String>,
    pub warnings: Vec<String>,
    /// For each running task, its index in `activities`.
    running: HashMap<Arc<str>, usize>,
    batches: Vec<Arc<str>>,
}

impl RunSummary {
    /// A summary with no events yet.
    pub fn new(run: Run) -> Self {
        Self {
            status: EffectiveStatus::Recorded(run.status),
            failure: None,
            activities: Vec::new(),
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
        let path = history.workspace.run(run.run_id).ledger();
        let (status, failure) = EffectiveStatus::read(history, &run);
        let mut summary = Self::new(run);
        let bad = read_ledger(&path, |timed| summary.add_event(timed))?;
        // The last line of a live run's ledger may be half written.
        if let Some(first) = bad.first()
            && !status.is_live()
        {
            summary.warnings.push(format!(
                "{}:{first}: skipped {} torn or bad line(s)",
                path.display(),
                bad.len()
            ));
        }
        Ok(Self { status, failure, ..summary })
    }

    pub fn add_event(&mut self, TimedEvent { time, event, .. }: TimedEvent) {
        self.last_event = self.last_event.max(time);
        match event {
            Event::RunStarted { tasks, up_to_date, .. } => {
                self.total = tasks;
                self.counts.up_to_date = up_to_date;
            }
            Event::BatchExpanded { task, items, up_to_date } => {
                self.total += items;
                self.counts.up_to_date += up_to_date;
                self.batches.push(task);
            }
            Event::TaskStarted { subject, attempt, reason } => {
                self.running.insert(subject.name().clone(), self.activities.len());
                self.activities.push(Activity {
                    attempt,
                    reason,
                    started: Some(time),
                    ..self.new_activity(subject, time)
                });
            }
            // It stays among the running, because it may yet fail.
            Event::ServiceReady { task, duration_ms }
            | Event::ServiceStopped { task, duration_ms } => {
                if let Some(&at) = self.running.get(&task) {
                    let activity = &mut self.activities[at];
                    (activity.outcome, activity.duration_ms, activity.time) =
                        (Some(Outcome::Executed), duration_ms, time);
                }
            }
            Event::TaskRetrying { subject, reason, .. } => {
                let activity = self.end_activity(subject, time, Outcome::Failed, reason);
                activity.duration_ms =
                    activity.started.map_or(0, |started| millis_between(started, time));
                activity.retried = true;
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
                let activity = self.end_activity(subject, time, outcome, reason);
                activity.duration_ms = duration_ms;
                activity.failed_attempts = failed_attempts;
                activity.withheld = withheld;
                if !activity.is_batch {
                    self.counts.add(outcome);
                    if matches!(outcome, Outcome::Restored | Outcome::Reused) {
                        self.saved_ms += duration_ms;
                    }
                }
            }
            Event::Displaced { files, to, .. } => {
                self.displaced.extend(files.iter().map(|file| format!("{to}/{file}")));
            }
            Event::RunFinished { status, counts, saved_ms, failure, .. } => {
                self.status = EffectiveStatus::Recorded(status);
                self.counts = counts;
                self.saved_ms = saved_ms;
                self.failure = failure.map(|failure| *failure);
            }
            _ => {}
        }
    }

    fn new_activity(&self, subject: Subject, time: Timestamp) -> Activity {
        let is_batch = subject.item.is_none() && self.batches.contains(&subject.task);
        Activity {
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

    /// Ends the task's running attempt, or adds an activity if it has none.
    fn end_activity(
        &mut self,
        subject: Subject,
        time: Timestamp,
        outcome: Outcome,
        reason: String,
    ) -> &mut Activity {
        let at = self.running.remove(subject.name()).unwrap_or_else(|| {
            self.activities.push(self.new_activity(subject, time));
            self.activities.len() - 1
        });
        let activity = &mut self.activities[at];
        activity.outcome = Some(outcome);
        activity.reason = reason;
        activity.time = time;
        activity
    }

    /// The tasks and items whose last attempt failed.
    pub fn failures(&self) -> impl Iterator<Item = &Activity> {
        self.activities.iter().filter(|activity| {
            activity.outcome == Some(Outcome::Failed) && !activity.retried && !activity.is_batch
        })
    }

    pub fn flaky(&self) -> impl Iterator<Item = &Activity> {
        self.activities.iter().filter(|activity| !activity.failed_attempts.is_empty())
    }

    pub fn duration_ms(&self) -> u64 {
        let end = if self.status.is_live() { Timestamp::now() } else { self.last_event };
        millis_between(self.run.start_time, end)
    }

    /// `None` if it ran no command. One that is unfinished lasts until the run's last event.
    pub fn interval(&self, activity: &Activity) -> Option<Interval> {
        let start = activity.started?;
        let millis = match activity.outcome {
            Some(_) => activity.duration_ms,
            None => millis_between(start, self.last_event),
        };
        Some(Interval { start, millis })
    }

    /// For each activity that ran a command, a row of a timeline in which it overlaps no other.
    pub fn lanes(&self) -> Vec<Option<usize>> {
        let mut lanes = Vec::with_capacity(self.activities.len());
        // For each lane, the microsecond at which its last command ends.
        let mut free_at: Vec<i64> = Vec::new();
        for activity in &self.activities {
            let Some(interval) = self.interval(activity) else {
                lanes.push(None);
                continue;
            };
            let start = interval.start.as_microsecond();
            let lane = free_at.iter().position(|&free| free <= start).unwrap_or(free_at.len());
            if lane == free_at.len() {
                free_at.push(0);
            }
            free_at[lane] = start.saturating_add((interval.millis as i64).saturating_mul(1000));
            lanes.push(Some(lane));
        }
        lanes
    }
}

pub fn millis_between(from: Timestamp, to: Timestamp) -> u64 {
    to.duration_since(from).as_millis().max(0) as u64
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::runs::Record;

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
            let mut summary = RunSummary::new(run.clone());
            let bad = read_ledger(file.path(), |event| summary.add_event(event)).unwrap();
            assert!(bad.iter().all(|number| !original.contains(&lines(&bytes)[number - 1])));
            // None of these may overflow.
            summary.counts.total();
            summary.duration_ms();
            crate::report::chrome_trace::render(&[summary]);
        });
    }
}
