//! The live display at the foot of a terminal: a bar with counts and an estimate, each batch's
//! items, and the running tasks with their times.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use console::{Term, truncate_str};
use hashbrown::HashMap;

use super::{Paint, printable};
use crate::graph::Span;
use crate::runs::{Event, Outcome};

/// A run that is over sooner shows no bar.
const DELAY: Duration = Duration::from_millis(100);

pub struct Progress {
    term: Term,
    paint: Paint,
    started: Instant,
    drawn: (usize, Instant),
    jobs: u32,
    total: usize,
    failed: usize,
    /// What is left, with the milliseconds that each took when it last executed.
    left: HashMap<Arc<str>, Option<u32>>,
    /// Of those times: their sum, and how many there are.
    known: (u64, usize),
    /// The same of the tasks that this run has executed.
    measured: (u64, usize),
    running: HashMap<Arc<str>, Instant>,
    /// Done, failed and all.
    batches: BTreeMap<Arc<str>, (usize, usize, usize)>,
}

impl Progress {
    pub fn new(paint: Paint) -> Self {
        let (term, started) = (Term::buffered_stderr(), Instant::now());
        let (left, running, batches) = Default::default();
        Self {
            term,
            paint,
            started,
            drawn: (0, started),
            jobs: 1,
            total: 0,
            failed: 0,
            left,
            known: (0, 0),
            measured: (0, 0),
            running,
            batches,
        }
    }

    pub fn expect(&mut self, tasks: Vec<(Arc<str>, Option<u32>)>) {
        self.total += tasks.len();
        for millis in tasks.iter().filter_map(|(_, millis)| *millis) {
            self.known = (self.known.0 + u64::from(millis), self.known.1 + 1);
        }
        self.left.extend(tasks);
    }

    pub fn take(&mut self, event: &Event) {
        match event {
            Event::RunStarted { jobs, .. } => self.jobs = *jobs,
            Event::BatchExpanded { task, items, up_to_date } => {
                _ = self.batches.insert(task.clone(), (*up_to_date, 0, *items))
            }
            Event::TaskStarted { subject, .. } => {
                _ = self.running.insert(subject.name().clone(), Instant::now())
            }
            Event::TaskRetrying { subject, .. } => _ = self.running.remove(subject.name()),
            Event::TaskFinished { subject, outcome, duration_ms, .. } => {
                self.running.remove(subject.name());
                let Some(expected) = self.left.remove(subject.name()) else {
                    self.batches.retain(|name, _| subject.item.is_some() || *name != subject.task);
                    return;
                };
                expected.inspect(|&millis| {
                    self.known = (self.known.0 - u64::from(millis), self.known.1 - 1)
                });
                if *outcome == Outcome::Executed {
                    self.measured = (self.measured.0 + duration_ms, self.measured.1 + 1);
                }
                let failed = usize::from(*outcome == Outcome::Failed);
                self.failed += failed;
                if let Some(batch) = self.batches.get_mut(&subject.task) {
                    *batch = (batch.0 + 1, batch.1 + failed, batch.2);
                }
            }
            _ => {}
        }
    }

    /// A task that has never run is expected to take as long as the average of the others.
    fn estimate(&self) -> Option<Duration> {
        let (sum, count) = (self.known.0 + self.measured.0, self.known.1 + self.measured.1);
        let average = sum.checked_div(count as u64)?;
        let mut work = self.known.0 + average * (self.left.len() - self.known.1) as u64;
        let mut longest = 0;
        for (name, started) in &self.running {
            let expected = self.left.get(name).copied().flatten().map_or(average, u64::from);
            let done = expected.min(started.elapsed().as_millis() as u64);
            (work, longest) = (work.saturating_sub(done), longest.max(expected - done));
        }
        let width = u64::from(self.jobs).min(self.left.len() as u64).max(1);
        Some(Duration::from_secs((work / width).max(longest).div_ceil(1000)))
            .filter(|left| !left.is_zero())
    }

    pub fn clear(&mut self) {
        if self.drawn.0 > 0 {
            let _ = self
                .term
                .clear_last_lines(std::mem::take(&mut self.drawn.0))
                .and_then(|()| self.term.flush());
        }
    }

    pub fn draw(&mut self) {
        if self.total == 0
            || self.started.elapsed() < DELAY
            || (self.drawn.0 > 0 && self.drawn.1.elapsed() < DELAY)
        {
            return;
        }
        let (rows, columns) = self.term.size();
        let lines = self.lines(usize::from(rows / 2).clamp(2, 12), usize::from(columns));
        let _ = self.term.clear_last_lines(self.drawn.0);
        // A line that wrapped would not be cleared.
        for line in &lines {
            let _ = self.term.write_line(&truncate_str(
                line,
                usize::from(columns).saturating_sub(1).max(1),
                "…",
            ));
        }
        let _ = self.term.flush();
        self.drawn = (lines.len(), Instant::now());
    }

    fn lines(&self, rows: usize, columns: usize) -> Vec<String> {
        let (paint, done) = (self.paint, self.total - self.left.len());
        let seconds = |time: Duration| Span(Duration::from_secs(time.as_secs().max(1)));
        let failures =
            |count| if count > 0 { paint.bad(format!(", {count} failed")) } else { String::new() };
        let mut head = format!(
            "{done}/{}{}, {}",
            self.total,
            failures(self.failed),
            seconds(self.started.elapsed())
        );
        head.extend(self.estimate().map(|left| format!(", about {} left", Span(left))));
        if let width @ 6.. = columns.saturating_sub(45).min(40) {
            let filled = width * done / self.total;
            head = format!(
                "[{}{}] {head}",
                paint.good("=".repeat(filled)),
                " ".repeat(width - filled)
            );
        }
        let batch = |(name, (done, failed, all)): (&Arc<str>, &(usize, usize, usize))| {
            format!("  {}: {done}/{all} items{}", printable(name), failures(*failed))
        };
        let mut running: Vec<_> = self.running.iter().collect();
        running.sort_by_key(|&(name, started)| (started, name));
        let task = |(name, started): (&Arc<str>, &Instant)| {
            format!(
                "  {} {}",
                paint.dim(format!("{:>6}", format!("{:.1}s", started.elapsed().as_secs_f64()))),
                printable(name)
            )
        };
        let mut lines: Vec<String> = [head]
            .into_iter()
            .chain(self.batches.iter().map(batch))
            .chain(running.into_iter().map(task))
            .collect();
        if lines.len() > rows {
            let more = lines.len() - rows + 1;
            lines.splice(rows - 1.., [paint.dim(format!("  and {more} more"))]);
        }
        lines
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.clear();
    }
}
