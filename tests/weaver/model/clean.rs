//! What a clean run makes of a world, worked out without weaver.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{DefaultHasher, Hash, Hasher};

use super::script::{MODULUS, UNLUCKY};
use super::tasks::*;
use super::world::{Action, World};

/// Stands for an action with all that it depends on. While that is the same, so is weaver's key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Cause(u64);

pub struct Expected {
    pub cause: Cause,
    /// What its command adds up.
    pub sum: u64,
    /// What it writes; `None` if that is nothing.
    pub number: Option<u64>,
    pub fails: bool,
    /// A clean run never starts it.
    pub follows_a_failure: bool,
}

pub type Clean = BTreeMap<Action, Expected>;

pub fn clean_run(world: &World) -> Clean {
    let mut clean = Clean::new();
    for action in (0..world.tasks.len()).flat_map(|n| world.actions_of(n)) {
        let task = &world.tasks[action.task];
        let sum = sum(world, &clean, action);
        let number = sum % if task.is_lossy { 2 } else { MODULUS };
        let is_written = match task.makes {
            Makes::OptionalFile => number % 2 == 1,
            makes => makes != Makes::Nothing,
        };
        let upstream = upstream(world, action, |_| true);
        let expected = Expected {
            cause: cause(world, &clean, action, sum),
            sum,
            number: is_written.then_some(number),
            fails: task.kind.has_result() && sum.is_multiple_of(UNLUCKY),
            follows_a_failure: upstream
                .iter()
                .any(|it| clean[it].fails || clean[it].follows_a_failure),
        };
        clean.insert(action, expected);
    }
    clean
}

fn sum(world: &World, clean: &Clean, action: Action) -> u64 {
    let (n, task) = (action.task, &world.tasks[action.task]);
    let id = action.item.unwrap_or(0);
    let row = if task.reads_its_row() { world.rows[id] } else { 0 };
    let mut sum = (n + 1 + id) as u64 + 10 * row + 100 * world.versions[n];
    sum += 1000 * world.sources[task.source];
    for read in reads(&world.tasks, n) {
        for producer in world.actions(read.from, read.items, action.item) {
            sum += (read.from as u64 + 2) * clean[&producer].number.unwrap_or(0);
        }
    }
    sum % MODULUS
}

/// The actions that this one waits for over the edges that `counts` takes.
fn upstream(world: &World, action: Action, counts: fn(&Edge) -> bool) -> Vec<Action> {
    let task = &world.tasks[action.task];
    let edges = task.edges.iter().filter(|edge| counts(edge));
    let mut all: Vec<Action> =
        edges.flat_map(|edge| world.actions(edge.from, edge.items, action.item)).collect();
    if let (Some(Axis::Workspace), Some(id @ 1..)) = (task.axis(), action.item) {
        all.push(Action { item: Some(id - 1), ..action });
    }
    all
}

fn cause(world: &World, clean: &Clean, action: Action, sum: u64) -> Cause {
    use SourceStyle::*;
    let (task, mut hasher) = (&world.tasks[action.task], DefaultHasher::new());
    (action, sum, world.versions[action.task], world.sources[task.source]).hash(&mut hasher);
    if matches!(task.reads_source_by, Name | Glob | Git | ToolCommand | Observed | Depfile) {
        world.is_unformatted[task.source].hash(&mut hasher);
    }
    if task.reads_its_row() {
        action.item.map(|id| world.rows[id]).hash(&mut hasher);
    }
    let mut counted = BTreeSet::from_iter(upstream(world, action, |_| true));
    let has_outputs = task.writes_files() && task.makes != Makes::CollectLine;
    if task.is_deep || !has_outputs {
        let mut pending = upstream(world, action, Edge::is_dep);
        while let Some(next) = pending.pop() {
            counted.insert(next);
            pending.extend(upstream(world, next, Edge::is_dep));
        }
    }
    for &producer in &counted {
        let expected = &clean[&producer];
        (producer, expected.number).hash(&mut hasher);
        let made_by = &world.tasks[producer.task];
        // A task without outputs passes on its key, and a collected line holds its item's.
        if matches!(made_by.makes, Makes::CollectLine | Makes::Handoff | Makes::Nothing) {
            expected.cause.hash(&mut hasher);
        }
        // The result of a whole batch has the order of its rows.
        if made_by.axis() == Some(Axis::Sheet)
            && world.actions_of(producer.task).iter().all(|it| counted.contains(it))
        {
            world.is_sheet_reversed.hash(&mut hasher);
        }
    }
    Cause(hasher.finish())
}
