//! Shows a run as it happens. Everything is written by one thread of its own, so a reader that is
//! slow, or gone, holds up nothing but that thread.

use std::io::{self, BufRead, IsTerminal, Write};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};
use signal_hook::consts::{SIGINT, SIGTERM};

use super::progress::ExpectedTask;
use super::screen::{Message, Screen};
use super::settings::{Settings, Verbosity};
use super::text::printable;
use crate::digest::Digest;
use crate::engine::Listener;
use crate::graph::Task;
use crate::resume::Doubt;
use crate::runner::Display;
use crate::runs::{Choice, LogObserver, TimedEvent};

/// How long an interrupted run waits for its output to be read.
const INTERRUPTED_TIMEOUT: Duration = Duration::from_secs(2);

/// How long any other run waits before SIGINT and SIGTERM may end the wait.
const SIGNAL_DELAY: Duration = Duration::from_millis(100);

/// The engine's side of the console: it only sends messages to the [`Screen`] on that thread.
pub struct Console {
    settings: Settings,
    messages: Sender<Message>,
    /// Closed to end the thread's pause.
    wake: Sender<()>,
    /// Closed when the thread has written everything.
    done: Receiver<()>,
    shows_progress: bool,
    display: Display,
}

impl Console {
    pub fn start(settings: Settings) -> io::Result<Self> {
        let (messages, inbox) = crossbeam_channel::unbounded();
        let (wake, wake_receiver) = crossbeam_channel::bounded(0);
        let (done_sender, done) = crossbeam_channel::bounded::<()>(0);
        let shows_progress = io::stderr().is_terminal()
            && settings.verbosity == Verbosity::Normal
            && std::env::var_os("TERM").is_some_and(|term| term != "dumb");
        let screen_settings = settings.clone();
        std::thread::Builder::new().spawn(move || {
            Screen::new(screen_settings, shows_progress).run(&inbox, &wake_receiver);
            drop(done_sender);
        })?;
        let display = Display {
            is_terminal: settings.shows_on_terminal(),
            reserves_stdout: settings.reserves_stdout,
        };
        Ok(Self { settings, messages, wake, done, shows_progress, display })
    }

    /// Prints a message of weaver's own after all so far, unless `-q` is given.
    pub fn say(&self, message: &str) {
        if self.settings.verbosity > Verbosity::Quiet {
            let _ = self.messages.send(Message::Say(format!("weaver: {}\n", printable(message))));
        }
    }

    /// Prints whole lines as they are, after all so far.
    pub fn print(&self, lines: String) {
        let _ = self.messages.send(Message::Say(lines));
    }

    fn hold_for(&self, task: Arc<str>) -> Sender<()> {
        let (done, shown) = crossbeam_channel::bounded(0);
        let (hold, until) = crossbeam_channel::bounded(0);
        let _ = self.messages.send(Message::Hold { task, done, until });
        let _ = shown.recv();
        hold
    }

    /// Waits until all has been shown. No service may be running. An interrupted run does not wait long
    /// for a stuck reader.
    pub fn finish(self, interrupted: bool) {
        drop(self.messages);
        drop(self.wake);
        if interrupted {
            let _ = self.done.recv_timeout(INTERRUPTED_TIMEOUT);
        } else if self.done.recv_timeout(SIGNAL_DELAY) == Err(RecvTimeoutError::Timeout) {
            // The reader may be a pager that never reads on, so these signals must kill again.
            for signal in [SIGINT, SIGTERM] {
                let always = Arc::new(AtomicBool::new(true));
                let _ = signal_hook::flag::register_conditional_default(signal, always);
            }
            let _ = self.done.recv();
        }
    }
}

impl Listener for Console {
    fn event(&self, event: TimedEvent) {
        let _ = self.messages.send(Message::Event(Box::new(event)));
    }

    fn log_observer(&self) -> LogObserver {
        let messages = self.messages.clone();
        Box::new(move |log| _ = messages.send(Message::Output(log.clone())))
    }

    fn display(&self) -> Display {
        self.display
    }

    fn hold_output(&self, task: &Arc<str>) -> Box<dyn Send> {
        Box::new(self.hold_for(task.clone()))
    }

    fn not_executed(&self, task: &Task, result: Digest) {
        if self.settings.replay_from.is_some() {
            let _ = self.messages.send(Message::Replay {
                task: task.name.clone(),
                has_tty: task.options.tty,
                result,
            });
        }
    }

    fn wants_every_task(&self) -> bool {
        self.settings.json
            || self.settings.junit.is_some()
            || self.settings.replay_from.is_some()
            || self.settings.verbosity == Verbosity::Verbose
    }

    fn ask(&self, task: &str, doubt: Doubt) -> Option<Choice> {
        if !io::stdin().is_terminal() || !io::stderr().is_terminal() {
            return None;
        }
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
            let tasks = tasks.map(|(name, millis)| ExpectedTask { name: name.clone(), millis });
            let _ = self.messages.send(Message::Expect(tasks.collect()));
        }
    }
}
