//! Turns a run's events into Ninja's status lines and failure reports.

use std::collections::VecDeque;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hashbrown::HashSet;

use super::printer::Printer;
use super::status_format::{StatusFormat, Tally};
use crate::graph::Graph;
use crate::load::ninja::{EdgeId, Manifest, RuleVariable, value};
use crate::report::text::printable;
use crate::runs::{Event, NinjaLog, Outcome};

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Verbosity {
    /// No status lines.
    Quiet,
    #[default]
    Normal,
    /// Commands in place of descriptions.
    Verbose,
}

pub struct Settings {
    pub verbosity: Verbosity,
    pub format: StatusFormat,
    /// `-d explain`.
    pub explains: bool,
    pub jobs: usize,
}

/// The run whose events come next.
pub(super) struct Subject {
    pub manifest: Arc<Manifest>,
    pub graph: Arc<Graph>,
    /// The run's folder, where the logs are. A dry run has none.
    pub folder: Option<PathBuf>,
}

/// An edge that has been executed or restored.
struct Done {
    edge: EdgeId,
    /// That of its command. `None` if it has none, or that did not start.
    status: Option<u8>,
    /// It comes once the edge is durable, or has failed.
    ending: Option<Ending>,
}

struct Ending {
    outcome: Outcome,
    reason: String,
    duration: Duration,
    log: Option<String>,
}

pub(super) struct Edges {
    settings: Settings,
    printer: Printer,
    pub subject: Option<Subject>,
    tally: Tally,
    began: Instant,
    running: HashSet<EdgeId>,
    /// In the order in which their commands ended, which is the order in which they are shown.
    done: VecDeque<Done>,
}

impl Edges {
    pub fn new(settings: Settings) -> Self {
        Self {
            printer: Printer::new(settings.verbosity == Verbosity::Verbose),
            settings,
            subject: None,
            tally: Tally::default(),
            began: Instant::now(),
            running: HashSet::new(),
            done: VecDeque::new(),
        }
    }

    /// So many edges may yet run. Those that turn out to be up to date are taken off again.
    pub fn expect(&mut self, count: usize) {
        self.tally.total = self.tally.finished + count;
    }

    /// Ends the last line. What follows is counted from the beginning.
    pub fn end_build(&mut self) {
        self.done.retain(|done| done.ending.is_some());
        self.show_done();
        self.printer.release();
        self.printer.text(b"");
        self.tally = Tally::default();
    }

    pub fn event(&mut self, event: Event) {
        let edge_of =
            |name: &str| self.subject.as_ref()?.graph.lookup(name).filter(|&id| !self.is_phony(id));
        match event {
            Event::TaskStarted { subject, reason, .. }
                if let Some(edge) = edge_of(&subject.task) =>
            {
                self.start(edge, &reason)
            }
            Event::TaskFinished { subject, outcome, reason, duration_ms, log, .. }
                if let Some(edge) = edge_of(&subject.task) =>
            {
                self.finish(
                    edge,
                    Ending { outcome, reason, duration: Duration::from_millis(duration_ms), log },
                );
            }
            Event::TaskFinished { outcome: Outcome::Failed, reason, .. } => self.error(&reason),
            Event::Warning { message } => {
                self.printer.message(&format!("ninja: warning: {}", printable(&message)))
            }
            Event::Note { message } => self.explain(&message),
            _ => {}
        }
    }

    /// For a dry run.
    pub fn pretend(&mut self, edge: EdgeId, reason: String) {
        self.start(edge, &reason);
        self.command_ended(edge, Some(0));
        self.finish(
            edge,
            Ending { outcome: Outcome::Executed, reason, duration: Duration::ZERO, log: None },
        );
    }

    fn is_phony(&self, edge: EdgeId) -> bool {
        self.subject.as_ref().is_none_or(|it| it.manifest.edge(edge).is_phony())
    }

    fn is_console(&self, edge: EdgeId) -> bool {
        self.subject.as_ref().is_some_and(|it| it.manifest.edge(edge).is_console())
    }

    fn explain(&mut self, text: &str) {
        if self.settings.explains {
            self.printer.message(&format!("ninja explain: {}", printable(text)));
        }
    }

    fn error(&mut self, text: &str) {
        self.printer.message(&format!("ninja: error: {}", printable(text)));
    }

    fn start(&mut self, edge: EdgeId, reason: &str) {
        if let Some(Subject { graph, .. }) =
            self.subject.as_ref().filter(|_| self.settings.explains)
        {
            self.explain(&format!("{}: {reason}", graph.task(edge).name));
        }
        self.tally.started += 1;
        self.running.insert(edge);
        self.tally.running = self.running.len();
        if self.is_console(edge) || self.printer.overwrites {
            self.show_status(edge);
        }
        if self.is_console(edge) {
            self.printer.hold_back();
        }
    }

    pub fn command_ended(&mut self, edge: EdgeId, status: Option<u8>) {
        self.running.remove(&edge);
        if self.is_console(edge) {
            self.printer.release();
        }
        self.done.push_back(Done { edge, status, ending: None });
    }

    fn finish(&mut self, edge: EdgeId, ending: Ending) {
        match (self.done.iter_mut().find(|done| done.edge == edge), ending.outcome) {
            (Some(done), _) => done.ending = Some(ending),
            (None, Outcome::UpToDate | Outcome::Reused) => {
                self.tally.total = self.tally.total.saturating_sub(1)
            }
            (None, Outcome::Restored) => {
                self.start(edge, &format!("it is restored: {}", ending.reason));
                self.running.remove(&edge);
                self.done.push_back(Done { edge, status: None, ending: Some(ending) });
            }
            (None, Outcome::Failed) => self.error(&ending.reason),
            (None, _) => _ = self.running.remove(&edge),
        }
        self.show_done();
    }

    fn show_done(&mut self) {
        while let Some(Done { edge, status, ending: Some(ending) }) =
            self.done.pop_front_if(|it| it.ending.is_some())
        {
            if ending.outcome != Outcome::Interrupted {
                self.show(edge, status, &ending);
            }
        }
    }

    fn show(&mut self, id: EdgeId, status: Option<u8>, ending: &Ending) {
        let Some(Subject { manifest, folder, .. }) = &self.subject else { return };
        let (manifest, folder) = (&*manifest.clone(), folder.clone());
        let edge = manifest.edge(id);
        let outputs = || edge.outputs.iter().map(|&node| manifest.path(node));
        let now = self.began.elapsed();
        self.tally.finished += 1;
        self.tally.running = self.running.len() + 1;
        self.tally.recent.push_back(now);
        if self.tally.recent.len() > self.settings.jobs.max(2) {
            self.tally.recent.pop_front();
        }
        if !edge.is_console() {
            self.show_status(id);
        }
        if ending.outcome == Outcome::Failed {
            let label = format!("FAILED: [code={}] ", status.unwrap_or(1).max(1));
            let label =
                if self.printer.has_color { format!("\x1b[31m{label}\x1b[0m") } else { label };
            let names = outputs().flat_map(|path| path.iter().chain(b" ")).copied();
            self.printer.text(&label.bytes().chain(names).chain(*b"\n").collect::<Vec<_>>());
            self.printer.text(
                &[&value(manifest, edge, RuleVariable::Command).unwrap_or_default()[..], b"\n"]
                    .concat(),
            );
        }
        let Some(folder) = folder else { return };
        if let Some(log) = &ending.log {
            self.printer.command_output(&std::fs::read(folder.join(log)).unwrap_or_default());
        }
        match (ending.outcome, status) {
            // The command did not fail by itself, so nothing that it printed says why.
            (Outcome::Failed, None | Some(0)) => {
                self.printer.text(format!("{}\n", printable(&ending.reason)).as_bytes())
            }

            (Outcome::Failed, _) => {}
            _ => {
                let start = now.saturating_sub(if status.is_some() {
                    ending.duration
                } else {
                    Duration::ZERO
                });
                // Only `-t cleandead` would miss the line.
                let _ = NinjaLog::in_folder(manifest.builddir()).add(
                    start.as_millis(),
                    now.as_millis(),
                    outputs(),
                );
            }
        }
    }

    fn show_status(&mut self, id: EdgeId) {
        let Some(Subject { manifest, .. }) =
            self.subject.as_ref().filter(|_| self.settings.verbosity != Verbosity::Quiet)
        else {
            return;
        };
        let text = |variable| value(manifest, manifest.edge(id), variable).unwrap_or_default();
        let description = match self.settings.verbosity {
            Verbosity::Verbose => None,
            _ => Some(text(RuleVariable::Description)).filter(|it| !it.is_empty()),
        };
        self.tally.elapsed = self.began.elapsed();
        let mut line = self.settings.format.render(&self.tally).into_bytes();
        line.extend(description.unwrap_or_else(|| text(RuleVariable::Command)));
        self.printer.status(line);
    }
}
