//! Shows a run as it happens. Everything is written by one thread of its own, so a reader that is
//! slow, or gone, holds up nothing but that thread.

use std::io::{self, BufRead, IsTerminal, Write};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};
use signal_hook::consts::{SIGINT, SIGTERM};

use super::lines::Lines;
use super::progress::Progress;
use super::stream::{Outlet, Streams};
use super::{Paint, RunSummary, github, junit, printable};
use crate::engine::Observer;
use crate::resume::Doubt;
use crate::runs::{Choice, Event, Log, Outcome, TimedEvent, Workspace};

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum OutputMode {
    /// Each line as it is printed, behind its task's name
    Stream,
    /// All of a task's output together, when the task ends
    Grouped,
    /// The output of failed tasks only
    Errors,
}

#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Verbosity {
    Quiet,
    Normal,
    Verbose,
}

#[derive(Clone)]
pub struct Settings {
    pub json: bool,
    pub output: OutputMode,
    pub verbosity: Verbosity,
    pub paint: Paint,
    pub junit: Option<PathBuf>,
    pub github: bool,
    /// How to call weaver in this workspace, as in `weaver -C project`.
    pub command: String,
    /// What a resume must be given, each flag behind a space.
    pub resume_flags: String,
}

enum Message {
    Event(Box<TimedEvent>),
    Output(Arc<Log>),
    Expect(Vec<(Arc<str>, Option<u32>)>),
}

pub struct Console {
    settings: Settings,
    messages: Sender<Message>,
    /// Closed to end the thread's pause.
    hurry: Sender<()>,
    /// Closed when the thread has written all.
    done: Receiver<()>,
    shows_progress: bool,
}

const REDRAW: Duration = Duration::from_millis(80);

/// After writing, the thread lets messages gather for this long: waking it for each costs a task
/// more than showing it does.
const PAUSE: Duration = Duration::from_millis(10);

impl Console {
    pub fn start(settings: Settings) -> io::Result<Self> {
        let (messages, inbox) = crossbeam_channel::unbounded();
        let (finished, done) = crossbeam_channel::bounded::<()>(0);
        let shows_progress = io::stderr().is_terminal()
            && settings.verbosity == Verbosity::Normal
            && std::env::var_os("TERM").is_some_and(|term| term != "dumb");
        let (own, (hurry, hurried)) = (settings.clone(), crossbeam_channel::bounded(0));
        std::thread::Builder::new().spawn(move || {
            Screen::new(own, shows_progress).show(&inbox, &hurried);
            drop(finished);
        })?;
        Ok(Self { settings, messages, hurry, done, shows_progress })
    }

    /// Waits until all has been shown. An interrupted run does not wait long for a stuck reader.
    pub fn finish(self, interrupted: bool) {
        drop((self.messages, self.hurry));
        let patience = Duration::from_millis(if interrupted { 2000 } else { 100 });
        if self.done.recv_timeout(patience) == Err(RecvTimeoutError::Timeout) && !interrupted {
            for signal in [SIGINT, SIGTERM] {
                let _ = signal_hook::flag::register_conditional_default(
                    signal,
                    Arc::new(AtomicBool::new(true)),
                );
            }
            let _ = self.done.recv();
        }
    }
}

impl Observer for Console {
    fn event(&self, event: TimedEvent) {
        let _ = self.messages.send(Message::Event(Box::new(event)));
    }

    fn output(&self, log: &Arc<Log>) {
        let _ = self.messages.send(Message::Output(log.clone()));
    }

    fn wants_every_task(&self) -> bool {
        self.settings.json
            || self.settings.junit.is_some()
            || self.settings.verbosity == Verbosity::Verbose
    }

    fn ask(&self, task: &str, doubt: Doubt) -> Option<Choice> {
        (io::stdin().is_terminal() && io::stderr().is_terminal()).then_some(())?;
        let mut stderr = io::stderr();
        writeln!(stderr, "`{}` must not run twice, and is in doubt: {doubt}.", printable(task))
            .ok()?;
        loop {
            write!(stderr, "[r]etry it, [s]kip it as done, or [a]bort the unfinished run? ")
                .ok()?;
            let answer = io::stdin().lock().lines().next()?.ok()?;
            match answer.trim().to_lowercase().as_str() {
                "r" | "retry" => return Some(Choice::Retry),
                "s" | "skip" => return Some(Choice::Skip),
                "a" | "abort" => return Some(Choice::Abort),
                _ => {}
            }
        }
    }

    fn expect(&self, tasks: &mut dyn Iterator<Item = (&Arc<str>, Option<u32>)>) {
        if self.shows_progress {
            let _ = self.messages.send(Message::Expect(
                tasks.map(|(name, millis)| (name.clone(), millis)).collect(),
            ));
        }
    }
}

struct Screen {
    settings: Settings,
    outlet: Outlet,
    lines: Lines,
    streams: Streams,
    /// Kept only for the reports that are made when the run ends.
    story: Option<RunSummary>,
}

impl Screen {
    fn new(settings: Settings, shows_progress: bool) -> Self {
        Self {
            outlet: Outlet::new(shows_progress.then(|| Progress::new(settings.paint))),
            lines: Lines::new(settings.clone(), shows_progress),
            streams: Streams::new(&settings),
            story: None,
            settings,
        }
    }

    fn show(mut self, inbox: &Receiver<Message>, hurried: &Receiver<()>) {
        loop {
            let first = match inbox.recv_timeout(if self.outlet.progress.is_some() {
                REDRAW
            } else {
                Duration::from_secs(3600)
            }) {
                Err(RecvTimeoutError::Disconnected) => break,
                received => received.ok(),
            };
            let started = Instant::now();
            for message in first.into_iter().chain(inbox.try_iter()) {
                self.take(message);
                if started.elapsed() > REDRAW {
                    break;
                }
            }
            self.outlet.flush();
            if started.elapsed() < PAUSE {
                let _ = hurried.recv_timeout(PAUSE);
            }
        }
        self.outlet.progress = None;
        self.outlet.flush();
    }

    fn take(&mut self, message: Message) {
        let stamped = match message {
            Message::Event(stamped) => *stamped,
            Message::Output(log) => return self.streams.show_news(&log, &mut self.outlet),
            Message::Expect(tasks) => {
                return self
                    .outlet
                    .progress
                    .iter_mut()
                    .next()
                    .map_or((), |progress| progress.expect(tasks));
            }
        };
        if self.settings.json {
            stamped.write_line(self.outlet.stdout());
        }
        match &stamped.event {
            Event::RunStarted { run, .. }
                if self.settings.junit.is_some() || self.settings.github =>
            {
                self.story = Some(RunSummary::of((**run).clone()));
            }
            Event::TaskRetrying { subject, .. } => {
                self.streams.attempt_ended(subject.name(), true, &mut self.outlet)
            }
            Event::TaskFinished { subject, outcome, .. } => {
                self.streams.attempt_ended(
                    subject.name(),
                    *outcome == Outcome::Failed,
                    &mut self.outlet,
                );
            }
            Event::RunFinished { .. } => self.outlet.progress = None,
            _ => {}
        }
        self.outlet.progress.iter_mut().for_each(|progress| progress.take(&stamped.event));
        let mut text = self.lines.render(&stamped.event);
        if self.settings.github {
            self.streams
                .say(&github::annotation(&stamped.event).unwrap_or_default(), &mut self.outlet);
        }
        let is_last = matches!(stamped.event, Event::RunFinished { .. });
        if let Some(story) = &mut self.story {
            story.take(stamped);
        }
        if let Some(Err(error)) = is_last.then(|| self.write_reports()) {
            text = self
                .lines
                .render(&Event::Warning { message: format!("a report was not written: {error}") })
                + &text;
        }
        if !text.is_empty() {
            self.outlet.stderr().extend_from_slice(text.as_bytes());
        }
    }

    fn write_reports(&self) -> io::Result<()> {
        let Some(story) = &self.story else { return Ok(()) };
        let dir = Workspace::here().run(story.run.run_id);
        if let Some(path) = &self.settings.junit {
            path.parent().map(fs_err::create_dir_all).transpose()?;
            fs_err::write(path, junit::render(story, &dir)?)?;
        }
        match std::env::var_os("GITHUB_STEP_SUMMARY")
            .filter(|path| self.settings.github && !path.is_empty())
        {
            Some(path) => fs_err::OpenOptions::new()
                .append(true)
                .create(true)
                .open(path)?
                .write_all(github::summary(story, &dir).as_bytes()),
            None => Ok(()),
        }
    }
}
