//! The live display at the foot of a terminal: a bar with counts and an estimate, each batch's
//! items, and the running tasks with their times and unfinished lines. It erases itself when it is dropped.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use console::{Term, measure_text_width, truncate_str};
use hashbrown::HashMap;

use super::fit::fit;
use super::text::{Paint, plain_log_line, printable};
use crate::graph::Span;
use crate::runner::{awake_now, is_in_background, suspensions};
use crate::runs::{Event, Outcome, Subject};

/// A run that is over sooner shows no bar. It is also the least time between two redraws.
const DELAY: Duration = Duration::from_millis(100);

/// A task that the run still has to deal with.
pub struct ExpectedTask {
    pub name: Arc<str>,
    /// How long it took when it last executed.
    pub millis: Option<u32>,
}

pub struct Progress {
    term: Term,
    paint: Paint,
    started: Instant,
    /// How many lines of the display are on the terminal.
    drawn_lines: usize,
    drawn_at: Instant,
    /// How often weaver had been stopped by then.
    suspensions: usize,
    /// `--jobs`.
    slots: u32,
    total: usize,
    failed: usize,
    /// The unfinished tasks, with the milliseconds that each took when it last executed.
    remaining: HashMap<Arc<str>, Option<u32>>,
    /// The times in `remaining` that are known.
    expected: Durations,
    /// The times of the tasks that this run has executed.
    measured: Durations,
    running: HashMap<Arc<str>, Running>,
    batches: BTreeMap<Arc<str>, BatchProgress>,
}

struct Running {
    started: Instant,
    /// What it has printed since its last line break, such as a bar.
    latest_line: String,
}

/// A sum of durations, and how many went into it.
#[derive(Default)]
struct Durations {
    millis: u64,
    count: usize,
}

impl Durations {
    fn add(&mut self, millis: u64) {
        self.millis += millis;
        self.count += 1;
    }

    fn remove(&mut self, millis: u64) {
        self.millis -= millis;
        self.count -= 1;
    }
}

/// Counts of a batch's items.
struct BatchProgress {
    done: usize,
    failed: usize,
    total: usize,
}

impl Progress {
    pub fn new(paint: Paint) -> Self {
        let now = Instant::now();
        Self {
            term: Term::buffered_stderr(),
            paint,
            started: now,
            drawn_lines: 0,
            drawn_at: now,
            suspensions: suspensions(),
            slots: 1,
            total: 0,
            failed: 0,
            remaining: HashMap::new(),
            expected: Durations::default(),
            measured: Durations::default(),
            running: HashMap::new(),
            batches: BTreeMap::new(),
        }
    }

    pub fn expect(&mut self, tasks: Vec<ExpectedTask>) {
        self.total += tasks.len();
        for millis in tasks.iter().filter_map(|task| task.millis) {
            self.expected.add(millis.into());
        }
        self.remaining.extend(tasks.into_iter().map(|task| (task.name, task.millis)));
    }

    pub fn add_event(&mut self, event: &Event) {
        match event {
            Event::RunStarted { jobs, .. } => self.slots = *jobs,
            Event::BatchExpanded { task, items, up_to_date } => {
                let batch = BatchProgress { done: *up_to_date, failed: 0, total: *items };
                self.batches.insert(task.clone(), batch);
            }
            Event::TaskStarted { subject, .. } => {
                self.running.insert(
                    subject.name().clone(),
                    Running { started: awake_now(), latest_line: String::new() },
                );
            }
            Event::TaskRetrying { subject, .. } => {
                self.running.remove(subject.name());
            }
            Event::ServiceReady { task, .. } => _ = self.running.remove(task),
            Event::TaskFinished { subject, outcome, duration_ms, .. } => {
                self.task_finished(subject, *outcome, *duration_ms);
            }
            _ => {}
        }
    }

    pub fn is_running(&self, name: &str) -> bool {
        self.running.contains_key(name)
    }

    pub fn set_latest_line(&mut self, name: &str, line: &[u8]) {
        if let Some(running) = self.running.get_mut(name) {
            // No terminal is wider.
            running.latest_line =
                plain_log_line(&String::from_utf8_lossy(&line[..line.len().min(2048)]));
        }
    }

    fn task_finished(&mut self, subject: &Subject, outcome: Outcome, duration_ms: u64) {
        self.running.remove(subject.name());
        let Some(expected) = self.remaining.remove(subject.name()) else {
            // A batch itself is not counted, only its items. Its line goes when it ends.
            if subject.item.is_none() {
                self.batches.remove(&subject.task);
            }
            return;
        };
        if let Some(millis) = expected {
            self.expected.remove(millis.into());
        }
        if outcome == Outcome::Executed {
            self.measured.add(duration_ms);
        }
        let failed = usize::from(outcome == Outcome::Failed);
        self.failed += failed;
        if let Some(batch) = self.batches.get_mut(&subject.task) {
            batch.done += 1;
            batch.failed += failed;
        }
    }

    /// The time that is left. A task that has never run is expected to take as long as the average
    /// of the others.
    fn estimate(&self) -> Option<Duration> {
        let sum = self.expected.millis + self.measured.millis;
        let count = self.expected.count + self.measured.count;
        let average = sum.checked_div(count as u64)?;
        let never_run = self.remaining.len() - self.expected.count;
        let mut work = self.expected.millis + average * never_run as u64;
        let mut longest = 0;
        for (name, Running { started, .. }) in &self.running {
            let expected = match self.remaining.get(name) {
                Some(&Some(millis)) => u64::from(millis),
                _ => average,
            };
            let done = expected.min((awake_now() - *started).as_millis() as u64);
            work = work.saturating_sub(done);
            longest = longest.max(expected - done);
        }
        let parallelism = u64::from(self.slots).min(self.remaining.len() as u64).max(1);
        let seconds = (work / parallelism).max(longest).div_ceil(1000);
        (seconds > 0).then(|| Duration::from_secs(seconds))
    }

    /// After Ctrl-Z the shell has written below the display, which can no longer be erased.
    fn forget_if_suspended(&mut self) {
        if std::mem::replace(&mut self.suspensions, suspensions()) != self.suspensions {
            self.drawn_lines = 0;
        }
    }

    pub fn clear(&mut self) {
        self.forget_if_suspended();
        if self.drawn_lines > 0 {
            let lines = std::mem::take(&mut self.drawn_lines);
            let _ = self.term.clear_last_lines(lines).and_then(|()| self.term.flush());
        }
    }

    pub fn draw(&mut self) {
        self.forget_if_suspended();
        if self.total + self.running.len() + self.drawn_lines == 0
            || is_in_background()
            || self.started.elapsed() < DELAY
            || (self.drawn_lines > 0 && self.drawn_at.elapsed() < DELAY)
        {
            return;
        }
        let (rows, columns) = self.term.size();
        let lines = self.lines(usize::from(rows / 2).clamp(2, 12), usize::from(columns));
        let _ = self.term.clear_last_lines(self.drawn_lines);
        // A line that wrapped would not be cleared.
        let width = usize::from(columns).saturating_sub(1).max(1);
        for line in &lines {
            let _ = self.term.write_line(&truncate_str(line, width, "…"));
        }
        let _ = self.term.flush();
        self.drawn_lines = lines.len();
        self.drawn_at = Instant::now();
    }

    fn lines(&self, rows: usize, columns: usize) -> Vec<String> {
        let mut lines = Vec::from_iter((self.total > 0).then(|| self.headline(columns)));
        for (name, BatchProgress { done, failed, total }) in &self.batches {
            let failures = self.failures_text(*failed);
            lines.push(format!("  {}: {done}/{total} items{failures}", printable(name)));
        }
        let mut running: Vec<_> = self.running.iter().collect();
        running.sort_by_key(|&(name, running)| (running.started, name));
        for (name, Running { started, latest_line }) in running {
            let elapsed = format!("{:.1}s", (awake_now() - *started).as_secs_f64());
            let mut line =
                format!("  {} {}", self.paint.dim(format!("{elapsed:>6}")), printable(name));
            if !latest_line.is_empty() {
                // With the two spaces, and the last column, which stays free.
                let latest = fit(latest_line.as_bytes(), measure_text_width(&line) + 3, columns);
                line += &self.paint.dim(format!("  {}", String::from_utf8_lossy(&latest)));
            }
            lines.push(line);
        }
        if lines.len() > rows {
            let more = lines.len() - rows + 1;
            lines.truncate(rows - 1);
            lines.push(self.paint.dim(format!("  and {more} more")));
        }
        lines
    }

    /// The counts and the times, behind a bar if there is room for one.
    fn headline(&self, columns: usize) -> String {
        let done = self.total - self.remaining.len();
        let elapsed = Span(Duration::from_secs(self.started.elapsed().as_secs().max(1)));
        let mut text =
            format!("{done}/{}{}, {elapsed}", self.total, self.failures_text(self.failed));
        if let Some(left) = self.estimate() {
            text += &format!(", about {} left", Span(left));
        }
        let width = columns.saturating_sub(45).min(40);
        if width < 6 {
            return text;
        }
        let filled = width * done / self.total;
        format!("[{}{}] {text}", self.paint.good("=".repeat(filled)), " ".repeat(width - filled))
    }

    fn failures_text(&self, count: usize) -> String {
        if count > 0 { self.paint.bad(format!(", {count} failed")) } else { String::new() }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.clear();
    }
}
