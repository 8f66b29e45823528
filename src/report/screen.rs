//! The console's thread: turns a run's events and its tasks' output into what is printed, and writes
//! the JUnit and GitHub reports when the run ends. Messages are shown in the order they were sent.

use std::io::{self, Write};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};
use hashbrown::HashSet;

use super::github;
use super::junit;
use super::last_lines::LastLines;
use super::lines::Lines;
use super::output_buffer::{Destination, OutputBuffer};
use super::progress::{ExpectedTask, Progress};
use super::settings::Settings;
use super::stream::{EndedLog, Streams};
use super::summary::RunSummary;
use crate::cache::Cache;
use crate::digest::Digest;
use crate::runs::{Event, Log, Outcome, TimedEvent, Workspace};

const REDRAW_INTERVAL: Duration = Duration::from_millis(80);

/// Without a progress display, nothing changes until a message arrives.
const IDLE_INTERVAL: Duration = Duration::from_secs(3600);

/// After writing, the thread lets messages gather for this long: waking it for each costs a task
/// more than showing it does.
const PAUSE: Duration = Duration::from_millis(10);

const MOST_REMEMBERED: usize = 1000;

pub enum Message {
    Event(Box<TimedEvent>),
    /// A task's log has grown, or is complete.
    Output(Arc<Log>),
    /// More work for the progress display to count.
    Expect(Vec<ExpectedTask>),
    /// Shows the log of a result in the cache.
    Replay {
        task: Arc<str>,
        has_tty: bool,
        result: Digest,
    },
    /// Whole lines of weaver's own, which are no event.
    Say(String),
    /// The thread drops `done` when it has written everything, and then waits until `until` is closed.
    /// `task` is the one that gets the terminal meanwhile.
    Hold {
        task: Arc<str>,
        done: Sender<()>,
        until: Receiver<()>,
    },
}

pub struct Screen {
    settings: Settings,
    output: OutputBuffer,
    shows_progress: bool,
    /// `false` between runs, when only services have events.
    is_in_run: bool,
    /// The warnings and notes of a watch's runs.
    said: HashSet<String>,
    lines: Lines,
    last_lines: LastLines,
    streams: Streams,
    /// Kept only for the reports that are made when the run ends.
    summary: Option<RunSummary>,
}

impl Screen {
    pub fn new(settings: Settings, shows_progress: bool) -> Self {
        Self {
            output: OutputBuffer::new(),
            shows_progress,
            is_in_run: false,
            said: HashSet::new(),
            last_lines: LastLines::new(settings.clone()),
            lines: Lines::new(settings.clone(), shows_progress),
            streams: Streams::new(&settings),
            summary: None,
            settings,
        }
    }

    /// Shows messages until `inbox` is closed. Closing `wake` ends a pause early.
    pub fn run(mut self, inbox: &Receiver<Message>, wake: &Receiver<()>) {
        let mut next_bar: Option<Instant> = None;
        loop {
            let timeout = match next_bar {
                _ if self.output.progress.is_some() => REDRAW_INTERVAL,
                Some(due) => due.saturating_duration_since(Instant::now()),
                None => IDLE_INTERVAL,
            };
            let first = match inbox.recv_timeout(timeout) {
                Ok(message) => Some(message),
                Err(RecvTimeoutError::Timeout) => None,
                Err(RecvTimeoutError::Disconnected) => break,
            };
            let started = Instant::now();
            for message in first.into_iter().chain(inbox.try_iter()) {
                self.handle(message);
                if started.elapsed() > REDRAW_INTERVAL {
                    break;
                }
            }
            next_bar = self.streams.show_bars(&mut self.output);
            self.output.flush();
            if started.elapsed() < PAUSE {
                let _ = wake.recv_timeout(PAUSE);
            }
        }
        self.output.progress = None;
        self.output.flush();
    }

    fn handle(&mut self, message: Message) {
        match message {
            Message::Event(timed) => self.show_event(*timed),
            Message::Output(log) => self.streams.log_grew(&log, &mut self.output),
            Message::Expect(tasks) => {
                if let Some(progress) = &mut self.output.progress {
                    progress.expect(tasks);
                }
            }
            Message::Replay { task, has_tty, result } => {
                let Some(cache) = self.settings.replay_from.as_deref().map(Cache::new) else {
                    return;
                };
                if let Some(stored) = cache.lookup(result).hit().filter(|it| it.entry.log.is_some())
                    && let Ok(Some(log)) = cache.open_log(&stored)
                {
                    self.streams.replay(&task, has_tty, log, &mut self.output);
                }
            }
            Message::Say(text) => self.output.say(&text),
            Message::Hold { task, done, until } => {
                self.output.say(&self.lines.interactive_start(&task));
                self.output.hand_over();
                drop(done);
                let _ = until.recv();
            }
        }
    }

    fn show_event(&mut self, timed: TimedEvent) {
        if self.settings.json {
            timed.write_line(self.output.to(Destination::Stdout));
        }
        let ended_log = self.follow(&timed.event);
        if let Some(progress) = &mut self.output.progress {
            progress.add_event(&timed.event);
        }
        if self.settings.github
            && let Some(annotation) = github::annotation(&timed.event)
        {
            self.streams.write_own_lines(&annotation, &mut self.output);
        }
        if !self.is_repetition(&timed.event) {
            self.output.say(&self.lines.render(&timed.event));
        }
        let line_count = self.output.line_count;
        let mut last_lines =
            self.last_lines.add_event(&timed.event, ended_log.as_ref(), line_count);
        if let (Event::TaskFinished { .. }, Some(log), false) =
            (&timed.event, &ended_log, self.is_in_run)
        {
            last_lines = self.last_lines.tail_unless_shown(log, line_count);
        }
        let is_last = matches!(timed.event, Event::RunFinished { .. });
        if let Some(summary) = &mut self.summary {
            summary.add_event(timed);
        }
        if is_last && let Err(error) = self.write_reports() {
            let warning = Event::Warning { message: format!("a report was not written: {error}") };
            self.output.say(&self.lines.render(&warning));
        }
        self.output.say(&last_lines);
    }

    /// Under a watch, what a run warns of mostly holds for the next too.
    fn is_repetition(&mut self, event: &Event) -> bool {
        let (Event::Warning { message } | Event::Note { message }) = event else { return false };
        if self.said.len() > MOST_REMEMBERED {
            self.said.clear();
        }
        self.settings.is_watch && self.is_in_run && !self.said.insert(message.clone())
    }

    /// Begins or ends what the event does: a run, or an attempt, whose log is then returned.
    fn follow(&mut self, event: &Event) -> Option<EndedLog> {
        let (name, outcome) = match event {
            Event::TaskRetrying { subject, .. } => (subject.name(), Outcome::Failed),
            Event::TaskFinished { subject, outcome, .. } => (subject.name(), *outcome),
            Event::ServiceStopped { task, .. } => (task, Outcome::Executed),
            Event::RunStarted { run, .. } => {
                let wants_reports = self.settings.junit.is_some() || self.settings.github;
                self.summary = wants_reports.then(|| RunSummary::new((**run).clone()));
                self.output.progress =
                    self.shows_progress.then(|| Progress::new(self.settings.paint));
                self.is_in_run = true;
                return None;
            }
            Event::RunFinished { .. } => {
                (self.output.progress, self.is_in_run) = (None, false);
                return None;
            }
            _ => return None,
        };
        self.streams.attempt_ended(name, outcome, &mut self.output)
    }

    fn write_reports(&self) -> io::Result<()> {
        let Some(summary) = &self.summary else { return Ok(()) };
        let dir = Workspace::current().run(summary.run.run_id);
        if let Some(path) = &self.settings.junit {
            if let Some(folder) = path.parent() {
                fs_err::create_dir_all(folder)?;
            }
            fs_err::write(path, junit::render(summary, &dir)?)?;
        }
        if self.settings.github
            && let Some(path) = std::env::var_os("GITHUB_STEP_SUMMARY")
            && !path.is_empty()
        {
            let mut file = fs_err::OpenOptions::new().append(true).create(true).open(path)?;
            file.write_all(github::step_summary(summary, &dir).as_bytes())?;
        }
        Ok(())
    }
}
