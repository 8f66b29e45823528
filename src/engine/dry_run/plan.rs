//! What a dry run finds: a forecast for each task and item, and the questions that a run would ask.

use serde::Serialize;

use crate::digest::Digest;
use crate::graph::Task;
use crate::resume::Doubt;

/// What a run would do with a task. A batch has the last of its items' in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Forecast {
    UpToDate,
    Reuse,
    Restore,
    /// It depends on a result that is not known yet.
    Unknown,
    Execute,
    Fail,
    /// The run is asked to leave it for later.
    Leave,
}

impl Forecast {
    /// Whether the run will, or may, have to start the task.
    pub(super) fn is_work(self) -> bool {
        matches!(self, Self::Unknown | Self::Execute | Self::Fail)
    }
}

pub struct Step<'c> {
    pub task: &'c Task,
    pub forecast: Forecast,
    pub reason: String,
    pub key: Option<Digest>,
}

#[derive(Default)]
pub struct Plan<'c> {
    /// Each comes after those it depends on, and a batch after its items.
    pub steps: Vec<Step<'c>>,
    /// The tasks and items that the run will, or may, start although they are in doubt.
    pub doubts: Vec<Question<'c>>,
}

pub struct Question<'c> {
    pub name: &'c str,
    /// `None` for an item that has left its batch, or whose batch cannot be expanded yet.
    pub task: Option<&'c Task>,
    pub doubt: Doubt,
}
