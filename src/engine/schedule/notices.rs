//! What a resume says as it reuses a task that declares no inputs, and so may be stale.

use crate::engine::check::TrackedChange;
use crate::engine::context::Context;
use crate::engine::finished::Finished;
use crate::runs::{Event, Outcome};

/// A known edit gets a warning for each task. The mere risk of one is told once a run.
#[derive(Default)]
pub struct UnseenEdits {
    has_noted: bool,
    has_warned: bool,
}

impl UnseenEdits {
    pub fn notice(&mut self, context: &Context, finished: &Finished) -> Option<Event> {
        let task = finished.task;
        let is_single = task.item.is_none() && task.batch.is_none();
        if finished.outcome != Outcome::Reused
            || !task.inputs.is_empty()
            || !is_single
            || task.options.once
            || context.inputs.observations.reads_of(task, finished.memo.observations).is_some()
        {
            return None;
        }
        let name = &task.name;
        let remedy = format!("`weaver invalidate {name}` makes it execute again");
        let message = format!(
            "`{name}` declares no inputs, so edits to what it reads cannot be seen; {remedy}"
        );
        match finished.tracked_files {
            TrackedChange::Changed => {
                let cause = "it declares no inputs and a file that git tracks has changed";
                Some(Event::Warning {
                    message: format!("`{name}` is reused, though {cause} since it ran; {remedy}"),
                })
            }
            TrackedChange::Unknown if !self.has_warned => {
                self.has_warned = true;
                Some(Event::Warning { message })
            }
            TrackedChange::Same if !self.has_warned && !self.has_noted => {
                self.has_noted = true;
                Some(Event::Note { message })
            }
            TrackedChange::Unknown | TrackedChange::Same => None,
        }
    }
}
