//! The console's thread: turns a run's events and its tasks' output into what is printed, and writes
//! the JUnit and GitHub reports when the run ends. Messages are shown in the order they were sent.

use std::io::{self, Write};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError};

use super::github;
use super::junit;
use super::lines::Lines;
use super::output_buffer::{Destination, OutputBuffer};
use super::progress::{ExpectedTask, Progress};
use super::settings::Settings;
use super::stream::Streams;
use super::summary::RunSummary;
use crate::runs::{Event, Log, Outcome, TimedEvent, Workspace};

const REDRAW_INTERVAL: Duration = Duration::from_millis(80);

/// Without a progress display, nothing changes until a message arrives.
const IDLE_INTERVAL: Duration = Duration::from_secs(3600);

/// After writing, the thread lets messages gather for this long: waking it for each costs a task
/// more than showing it does.
const PAUSE: Duration = Duration::from_millis(10);

pub enum Message {
    Event(Box<TimedEvent>),
    /// A task's log has grown, or is complete.
    Output(Arc<Log>),
    /// More work for the progress display to count.
    Expect(Vec<ExpectedTask>),
}

pub struct Screen {
    settings: Settings,
    output: OutputBuffer,
    lines: Lines,
    streams: Streams,
    /// Kept only for the reports that are made when the run ends.
    summary: Option<RunSummary>,
}

impl Screen {
    pub fn new(settings: Settings, shows_progress: bool) -> Self {
        Self {
            output: OutputBuffer::new(shows_progress.then(|| Progress::new(settings.paint))),
            lines: Lines::new(settings.clone(), shows_progress),
            streams: Streams::new(&settings),
            summary: None,
            settings,
        }
    }

    /// Shows messages until `inbox` is closed. Closing `wake` ends a pause early.
    pub fn run(mut self, inbox: &Receiver<Message>, wake: &Receiver<()>) {
        loop {
            let timeout =
                if self.output.progress.is_some() { REDRAW_INTERVAL } else { IDLE_INTERVAL };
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
        }
    }

    fn show_event(&mut self, timed: TimedEvent) {
        if self.settings.json {
            timed.write_line(self.output.to(Destination::Stdout));
        }
        let wants_reports = self.settings.junit.is_some() || self.settings.github;
        match &timed.event {
            Event::RunStarted { run, .. } if wants_reports => {
                self.summary = Some(RunSummary::new((**run).clone()));
            }
            Event::TaskRetrying { subject, .. } => {
                self.streams.attempt_ended(subject.name(), Outcome::Failed, &mut self.output);
            }
            Event::TaskFinished { subject, outcome, .. } => {
                self.streams.attempt_ended(subject.name(), *outcome, &mut self.output);
            }
            Event::RunFinished { .. } => self.output.progress = None,
            _ => {}
        }
        if let Some(progress) = &mut self.output.progress {
            progress.add_event(&timed.event);
        }
        let mut text = self.lines.render(&timed.event);
        if self.settings.github
            && let Some(annotation) = github::annotation(&timed.event)
        {
            self.streams.write_own_lines(&annotation, &mut self.output);
        }
        let is_last = matches!(timed.event, Event::RunFinished { .. });
        if let Some(summary) = &mut self.summary {
            summary.add_event(timed);
        }
        if is_last && let Err(error) = self.write_reports() {
            let warning = Event::Warning { message: format!("a report was not written: {error}") };
            text.insert_str(0, &self.lines.render(&warning));
        }
        if !text.is_empty() {
            self.output.to(Destination::Stderr).extend_from_slice(text.as_bytes());
        }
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
