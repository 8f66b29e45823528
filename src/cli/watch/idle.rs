//! The time between two runs of a watch. It sleeps until a hint, a signal or the end of a service.

use std::time::{Duration, Instant};

use crossbeam_channel::{at, never, select};

use super::hints::Hints;
use super::sources::Sources;
use crate::cli::serve::report_deaths;
use crate::engine::Listener;
use crate::report::Console;
use crate::runner::{Services, Signals};
use crate::runs::Event;

const POLL_INTERVAL: Duration = Duration::from_millis(300);

/// An editor writes a new file before it renames that. A look at everything would hold up the second hint.
const LOOK_DELAY: Duration = Duration::from_millis(20);

/// How often a run is tried whose sources are not known.
const RETRY_INTERVAL: Duration = Duration::from_secs(2);

/// After a look at everything, there is none for this many times as long as that took.
const REST_FACTOR: u32 = 5;

pub enum Wake {
    Signal,
    /// Empty if it is not known what has.
    Changed(Vec<String>),
}

pub struct Idle<'a> {
    hints: &'a Hints,
    services: &'a Services,
    signals: &'a Signals,
    console: &'a Console,
    has_greeted: bool,
    has_told_of_polling: bool,
}

impl<'a> Idle<'a> {
    pub fn new(
        hints: &'a Hints,
        services: &'a Services,
        signals: &'a Signals,
        console: &'a Console,
    ) -> Self {
        Self { hints, services, signals, console, has_greeted: false, has_told_of_polling: false }
    }

    pub fn wait(&mut self, sources: &mut Sources) -> Wake {
        let retry =
            if sources.are_incomplete { at(Instant::now() + RETRY_INTERVAL) } else { never() };
        let mut rest_until = Instant::now();
        let mut next_look = Some(rest_until);
        loop {
            let look = next_look.map_or(never(), at);
            let changed = select! {
                recv(self.signals.received) -> _ => return Wake::Signal,
                recv(retry) -> _ => return Wake::Changed(Vec::new()),
                recv(self.services.ends) -> _ => {
                    report_deaths(self.services, self.console);
                    continue;
                }
                recv(self.hints.arrived) -> _ => {
                    next_look.get_or_insert(rest_until.max(Instant::now() + LOOK_DELAY));
                    sources.changed_among(&self.hints.take_named())
                }
                recv(look) -> _ => {
                    let began = Instant::now();
                    self.hints.clear();
                    let (changed, coverage) = sources.compare();
                    rest_until = Instant::now() + REST_FACTOR * began.elapsed();
                    next_look = if self.hints.cover(coverage) {
                        Some(Instant::now())
                    } else {
                        self.tell_how(sources);
                        self.hints.cause_of_polling().map(|_| rest_until.max(began + POLL_INTERVAL))
                    };
                    changed
                }
            };
            if !changed.is_empty() {
                return Wake::Changed(changed);
            }
        }
    }

    /// Each is said once.
    fn tell_how(&mut self, sources: &Sources) {
        let note = |message: String| self.console.event(Event::Note { message }.into());
        if let Some(cause) = self.hints.cause_of_polling()
            && !std::mem::replace(&mut self.has_told_of_polling, true)
        {
            note(format!("polling for changes, because {cause}"));
        }
        if !std::mem::replace(&mut self.has_greeted, true) {
            if sources.has_no_inputs() {
                note("these tasks have no `inputs`, so only the graph is watched; declare them, or give --observe".into());
            }
            self.console.say("watching for changes until Ctrl-C");
        }
    }
}
