//! A person's answers about tasks that are in doubt, and which of them applies to a task.

use hashbrown::HashMap;

use super::doubt::Doubt;
use crate::graph::{Graph, Task};
use crate::runs::{Choice, ErrorCode, Failure};

pub const HOW_TO_DECIDE: &str =
    "check whether it took effect, then run with --in-doubt retry, skip or abort";

pub struct Answers<'g> {
    pub graph: &'g Graph,
    /// By task or item; a batch's name stands for all its items.
    pub given: HashMap<String, Choice>,
    /// The answer for any other.
    pub otherwise: Option<Choice>,
    /// The person has asked for a fresh start, which is an answer for all but tasks with `once`.
    pub starts_afresh: bool,
}

impl Answers<'_> {
    /// `task` is the one that has this name, or its batch.
    pub fn get(&self, name: &str, task: Option<&Task>) -> Option<Choice> {
        let of_batch = || self.given.get(&*self.graph.task(task?.id).name);
        let is_implied = self.starts_afresh && task.is_none_or(|task| !task.options.once);
        self.given
            .get(name)
            .or_else(of_batch)
            .copied()
            .or(self.otherwise)
            .or(is_implied.then_some(Choice::Retry))
    }

    /// `Retry` or `Skip`, for a task that is about to start or an item that has left this batch. A
    /// doubt that could not be foreseen, and so has no answer, fails it.
    pub fn require(&self, name: &str, task: &Task, doubt: Doubt) -> Result<Choice, Failure> {
        if let Some(choice @ (Choice::Retry | Choice::Skip)) = self.get(name, Some(task)) {
            return Ok(choice);
        }
        let subject = if *name == *task.name { String::new() } else { format!("`{name}` is ") };
        Err(Failure::new(
            ErrorCode::InDoubt,
            format!("{subject}in doubt: {doubt}; {HOW_TO_DECIDE}"),
        ))
    }
}
