//! The engine's side of a Ninja build's output. A thread of its own does the writing, so that a slow
//! reader holds up no command.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::Sender;
use parking_lot::Mutex;

use super::edges::{Edges, Settings, Subject};
use crate::engine::Listener;
use crate::graph::{Graph, Task};
use crate::load::ninja::{EdgeId, Manifest};
use crate::resume::Doubt;
use crate::runs::{Choice, Counts, Event, Failure, LogObserver, TimedEvent};

/// How long an interrupted build waits for its output to be read.
const INTERRUPTED_TIMEOUT: Duration = Duration::from_secs(2);

type Message = Box<dyn FnOnce(&mut Edges) + Send>;

pub struct Reporter {
    messages: Sender<Message>,
    graph: Mutex<Option<Arc<Graph>>>,
    /// How the last run has ended.
    pub last_run: Mutex<LastRun>,
}

#[derive(Default)]
pub struct LastRun {
    pub counts: Counts,
    pub failure: Option<Box<Failure>>,
    /// That of the last command to fail.
    pub failed_status: Option<u8>,
}

impl Reporter {
    pub fn start(settings: Settings) -> io::Result<Self> {
        let (messages, inbox) = crossbeam_channel::unbounded::<Message>();
        std::thread::Builder::new().spawn(move || {
            let mut edges = Edges::new(settings);
            for message in inbox {
                message(&mut edges);
            }
        })?;
        Ok(Self { messages, graph: Mutex::default(), last_run: Mutex::default() })
    }

    fn send(&self, message: impl FnOnce(&mut Edges) + Send + 'static) {
        let _ = self.messages.send(Box::new(message));
    }

    /// Returns when all so far has been shown, or after `timeout`.
    fn wait(&self, timeout: Duration) {
        let (done, shown) = crossbeam_channel::bounded::<()>(0);
        self.send(move |_| drop(done));
        let _ = shown.recv_timeout(timeout);
    }

    /// `folder` is the run's own, and `None` for a dry run.
    pub fn begin_run(&self, manifest: Arc<Manifest>, graph: Arc<Graph>, folder: Option<PathBuf>) {
        *self.graph.lock() = Some(graph.clone());
        *self.last_run.lock() = LastRun::default();
        self.send(move |edges| edges.subject = Some(Subject { manifest, graph, folder }));
    }

    /// Shows the edges of a dry run, each with why it would run.
    pub fn pretend(&self, steps: Vec<(EdgeId, String)>) {
        self.send(move |edges| {
            edges.expect(steps.len());
            for (edge, reason) in steps {
                edges.pretend(edge, reason);
            }
        });
    }

    /// Waits until all has been shown. An interrupted build does not wait long for a stuck reader.
    pub fn end_build(&self, is_interrupted: bool) {
        self.send(Edges::end_build);
        self.wait(if is_interrupted { INTERRUPTED_TIMEOUT } else { Duration::MAX });
    }
}

impl Listener for Reporter {
    fn event(&self, TimedEvent { event, .. }: TimedEvent) {
        let is_console = |name: &str| {
            self.graph
                .lock()
                .as_ref()
                .is_some_and(|it| it.lookup(name).is_some_and(|id| it.task(id).is_console()))
        };
        let starts_on_console =
            matches!(&event, Event::TaskStarted { subject, .. } if is_console(&subject.task));
        if let Event::RunFinished { counts, failure, .. } = event {
            let last_run = &mut *self.last_run.lock();
            (last_run.counts, last_run.failure) = (counts, failure);
            return;
        }
        self.send(move |edges| edges.event(event));
        if starts_on_console {
            self.wait(Duration::MAX);
        }
    }

    /// A command's output is shown whole, when that has ended.
    fn log_observer(&self) -> LogObserver {
        Box::new(|_| {})
    }

    fn command_ended(&self, task: &Task, status: Option<u8>) {
        if status != Some(0) {
            self.last_run.lock().failed_status = status;
        }
        let edge = task.id;
        self.send(move |edges| edges.command_ended(edge, status));
    }

    fn wants_every_task(&self) -> bool {
        false
    }

    /// No edge is ever in doubt.
    fn ask(&self, _: &str, _: Doubt) -> Option<Choice> {
        None
    }

    fn expect(&self, tasks: &mut dyn Iterator<Item = (&Arc<str>, Option<u32>)>) {
        let count = tasks.count();
        self.send(move |edges| edges.expect(count));
    }
}
