//! One run of a watch, from the lock to what it leaves to watch. Each goes on after a
//! failure, so that a failing test does not keep a server from starting.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Instant;

use super::hints::{Burst, Hints};
use super::loader::{Load, Loader};
use super::sources::{Sources, is_of_open_editor};
use super::superseded::Superseded;
use crate::cli::error::CliError;
use crate::cli::global::Global;
use crate::cli::location::Location;
use crate::cli::run_options::RunOptions;
use crate::cli::start::stores;
use crate::engine::{self, Aftermath, Change, EngineError, Listener, Request, Watch};
use crate::graph::{Graph, TaskName};
use crate::load::Consulted;
use crate::load::graph_file::LoadedGraph;
use crate::report::{Console, settings_text, shell_word};
use crate::runner::{LazySignals, Services};
use crate::runs::{Event, GarbageCollector, Session, Workspace};

pub enum Ran {
    /// With the exit code.
    Interrupted(u8),
    /// It ran to its end, or it was refused and the user has been told why.
    Ended { sources: Box<Sources>, changes: Vec<Change>, started: BTreeSet<TaskName> },
}

pub struct Runs<'a> {
    location: &'a Location<'a>,
    global: &'a Global,
    options: &'a RunOptions,
    console: &'a Console,
    pub loader: Loader<'a>,
    pub services: Arc<Services>,
    pub signals: Arc<LazySignals>,
    has_run: bool,
    /// True for the first run, and while the unfinished lineage has dealt with a task that is not
    /// idempotent, which a fresh run would repeat.
    may_resume: bool,
    /// Of the last run, and of the next: see [`Aftermath`] and [`Watch`].
    pub has_abandoned_service: bool,
    pub is_patient: bool,
    /// The tasks that are not idempotent, and have had the one turn that naming them gives.
    dealt_with: BTreeSet<TaskName>,
    superseded: Superseded,
    /// What was last said, which is not said again while it stays so.
    last_error: Option<String>,
    last_held_back: Vec<TaskName>,
}

impl<'a> Runs<'a> {
    pub fn new(
        location: &'a Location,
        global: &'a Global,
        options: &'a RunOptions,
        console: &'a Console,
        loader: Loader<'a>,
    ) -> Self {
        Self {
            location,
            global,
            options,
            console,
            loader,
            services: Arc::default(),
            signals: Arc::default(),
            has_run: false,
            may_resume: true,
            has_abandoned_service: false,
            is_patient: false,
            dealt_with: BTreeSet::new(),
            superseded: Superseded::default(),
            last_error: None,
            last_held_back: Vec::new(),
        }
    }

    /// A run is prepared while the files come to rest, and again if they change meanwhile.
    pub fn next(&mut self, hints: &Arc<Hints>) -> Result<Ran, CliError> {
        let began = Instant::now();
        let mut has_told_of_lock = false;
        loop {
            if let Ok(signal) = self.signals.get()?.received.try_recv() {
                return Ok(Ran::Interrupted(128 + signal as u8));
            }
            let session = match self.location.try_lock_for_run()? {
                Ok(session) => session,
                Err(held) => {
                    if !std::mem::replace(&mut has_told_of_lock, true) {
                        self.console.say(&format!("{held}; waiting"));
                    }
                    continue;
                }
            };
            let burst = Burst::new(hints, began);
            if let Some(ran) = self.run(session, burst.clone())? {
                return Ok(ran);
            }
            burst.wait_for_end();
        }
    }

    /// `None` if it has been superseded.
    fn run(&mut self, mut session: Session, burst: Burst) -> Result<Option<Ran>, CliError> {
        let Self { location, options, console, .. } = *self;
        let began = Instant::now();
        let cache = location.cache(None);
        let remote =
            options.remote.open(&|text| console.say(&text), None, &mut session, &cache, false)?;
        let (index, Load { consulted, request, result }) = self.loader.load(&session);
        let consulted = Arc::new(consulted);
        let (LoadedGraph { graph, warnings }, source) = match result {
            Ok(loaded) => loaded,
            Err(_) if !burst.has_settled() => return Ok(None),
            Err(error) => return self.refused(error, Sources::of_graph_alone(consulted)),
        };
        source.save(&graph, &Workspace::current().saved_graph());
        session.warnings.extend(warnings);

        let watch = Arc::new(self.watch(&graph, &request, consulted.clone(), burst));
        let request = Request {
            watch: Some(watch.clone()),
            services: self.services.clone(),
            signals: self.signals.clone(),
            keep_going: true,
            ..options.apply(location, request, None)?
        };
        let stores = stores(&session.history, &cache, &remote, None);
        let code = engine::run(&session, &graph, &request, stores, index, console, began);
        let aftermath = watch.aftermath.lock().take();
        let Aftermath {
            baseline,
            mut changes,
            started,
            dealt_with,
            held_back,
            has_abandoned_service,
            results,
        } = match (code, aftermath) {
            (Err(EngineError::Superseded), _) => return Ok(None),
            (Err(error), None) if error.failure().is_some() => return Err(error.into()),
            (Err(error), None) => {
                return self.refused(error.into(), Sources::unknown(consulted));
            }
            (Err(error), Some(it)) => {
                return self.refused(error.into(), Sources::new(consulted, graph, it.baseline));
            }
            (Ok(code), None) => return Ok(Some(Ran::Interrupted(code))),
            (Ok(_), Some(aftermath)) => aftermath,
        };
        (self.has_run, self.last_error) = (true, None);
        changes.retain(|change| !is_of_open_editor(&change.path));
        self.has_abandoned_service = has_abandoned_service;
        self.may_resume = !dealt_with.is_empty();
        self.dealt_with.extend(dealt_with);
        self.tell_of_held_back(held_back);
        let collector = GarbageCollector {
            history: &session.history,
            cache: &cache,
            retention: graph.retention,
            dry_run: false,
        };
        // One that fails is tried again after the next run.
        self.superseded.add(results, |ids| collector.discard(ids).unwrap_or(false));
        Ok(Some(Ran::Ended {
            sources: Box::new(Sources::new(consulted, graph, baseline)),
            changes,
            started,
        }))
    }

    fn watch(
        &self,
        graph: &Graph,
        request: &Request,
        consulted: Arc<Consulted>,
        burst: Burst,
    ) -> Watch {
        let is_open = |name: &&String| {
            graph.task_or_batch(name).is_some_and(|task| !self.dealt_with.contains(&task.name))
        };
        let signals = self.signals.clone();
        let has_no_signal = move || signals.get().is_ok_and(|signals| signals.received.is_empty());
        Watch {
            may_resume: self.may_resume,
            is_patient: self.is_patient,
            asked_for: request.targets.iter().filter(is_open).cloned().collect(),
            settle: Box::new(move || burst.has_settled() && has_no_signal()),
            consulted,
            noted: Default::default(),
            aftermath: Default::default(),
        }
    }

    /// A mistake on the command line ends the watch. One in a file is waited out.
    fn refused(&mut self, error: CliError, sources: Sources) -> Result<Option<Ran>, CliError> {
        let is_first = !self.has_run && self.last_error.is_none();
        if is_first && !matches!(error, CliError::Graph(_)) {
            return Err(error);
        }
        let (text, _) = self.global.describe_error(error);
        if Some(&text) != self.last_error.as_ref() {
            self.console.print(text.clone());
            self.last_error = Some(text);
        }
        Ok(Some(Ran::Ended {
            sources: Box::new(sources),
            changes: Vec::new(),
            started: BTreeSet::new(),
        }))
    }

    fn tell_of_held_back(&mut self, held_back: Vec<TaskName>) {
        for name in held_back.iter().filter(|name| !self.last_held_back.contains(name)) {
            let (command, settings) =
                (self.location.command(), settings_text(&self.options.set.over(None).set));
            let message = format!(
                "`{name}` is not idempotent, so a change does not start it; `{command} run {}{settings}` does",
                shell_word(name)
            );
            self.console.event(Event::Note { message }.into());
        }
        self.last_held_back = held_back;
    }
}
