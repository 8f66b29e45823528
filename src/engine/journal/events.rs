//! A run's events, on their way to the ledger and the listener.

use std::io;
use std::sync::{Arc, OnceLock};

use hashbrown::HashSet;
use parking_lot::Mutex;

use crate::engine::context::Context;
use crate::engine::listener::Listener;
use crate::graph::{PathId, Task};
use crate::runs::{Event, Ledger, TimedEvent};

pub struct Events<'a> {
    context: &'a Context<'a>,
    pub listener: &'a dyn Listener,
    /// Set when the run's folder is made.
    pub(super) ledger: OnceLock<Ledger>,
    said: Mutex<HashSet<String>>,
    warnings: Mutex<HashSet<(Arc<str>, Topic)>>,
}

/// What a task, or all the items of a batch, may be warned of once in a run.
#[derive(PartialEq, Eq, Hash)]
pub enum Topic {
    UndeclaredFile,
    SourceAmongOutputs,
    MissingEdits,
    MissingEdge,
    Unobserved,
}

impl<'a> Events<'a> {
    pub(super) fn new(context: &'a Context<'a>, listener: &'a dyn Listener) -> Self {
        Self {
            context,
            listener,
            ledger: OnceLock::new(),
            said: Mutex::default(),
            warnings: Mutex::default(),
        }
    }

    pub(super) fn ledger(&self) -> io::Result<&Ledger> {
        self.ledger.get().ok_or_else(|| io::Error::other("the run has no ledger yet"))
    }

    pub fn emit(&self, event: Event) -> io::Result<()> {
        let event = TimedEvent::from(event);
        let written = self.ledger()?.append([&event]);
        self.listener.event(event);
        written
    }

    pub fn warn(&self, message: String) -> io::Result<()> {
        self.emit(Event::Warning { message })
    }

    pub fn warn_all(&self, messages: impl IntoIterator<Item = String>) -> io::Result<()> {
        messages.into_iter().try_for_each(|message| self.warn(message))
    }

    /// What holds of one item of a batch mostly holds of all, so only the first is heard.
    pub fn warn_once(&self, task: &Arc<str>, topic: Topic, message: String) -> io::Result<()> {
        let is_new = self.warnings.lock().insert((task.clone(), topic));
        if is_new { self.warn(message) } else { Ok(()) }
    }

    pub fn warn_once_a_run(&self, message: String) -> io::Result<()> {
        if self.said.lock().insert(message.clone()) { self.warn(message) } else { Ok(()) }
    }

    /// Tells of files that have been moved out of a task's outputs, if there are any.
    pub fn displaced(&self, task: &Task, files: &[PathId]) -> io::Result<()> {
        let context = self.context;
        if files.is_empty() {
            return Ok(());
        }
        self.emit(Event::Displaced {
            subject: context.subject(task, None),
            files: files.iter().map(|&file| context.graph.paths.text(file).into_owned()).collect(),
            to: context.run_dir().displaced().display().to_string(),
        })
    }

    /// A ledger that cannot be written will fail the next event that matters.
    pub fn note_once(&self, message: String) {
        if self.said.lock().insert(message.clone()) {
            let _ = self.emit(Event::Note { message });
        }
    }
}
