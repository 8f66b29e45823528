//! Every task's state, and which tasks have become ready. A board begins with all that is plainly
//! up to date already settled, which for a run with nothing to do is everything.

use std::borrow::Cow;
use std::sync::Arc;

use rayon::prelude::*;

use crate::digest::Digest;
use crate::engine::assess::Need;
use crate::engine::context::{Context, Upstream};
use crate::engine::finished::Finished;
use crate::engine::{Observer, Prepared};
use crate::fingerprint::Moment;
use crate::graph::{Node, Output, PathId, Task};
use crate::runs::{Counts, Event, Outcome};

/// A task by its id, or after the last of those, an item.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct UnitId(pub u32);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum State {
    /// Not selected for this run.
    Absent,
    /// A dependency is not durable yet.
    Waiting,
    /// All its dependencies are durable. Its key is computed, and if that suffices it is restored.
    Assessing,
    /// It must execute, and waits for a slot or for its retry delay.
    Queued,
    /// It holds a slot.
    Running,
    /// Its command has ended, and its slot is free.
    Harvesting,
    /// A batch whose items are under way.
    Open,
    /// Its work is done, and its checkpoint is not durable yet.
    Committing,
    Done(Outcome),
}

pub struct Unit<'c> {
    pub task: &'c Task,
    pub state: State,
    pub attempts: u32,
    /// Why it ended as it did.
    pub reason: Cow<'static, str>,
}

pub struct Board<'c> {
    pub prepared: &'c Prepared<'c>,
    context: &'c Context<'c>,
    pub units: Vec<Unit<'c>>,
    /// By node: how many of its dependencies are not durable yet, and what those that are have done.
    nodes: Vec<(u32, Upstream)>,
    /// By task: the expected length of the longest way from it to the end.
    priorities: Vec<u64>,
    /// Nodes whose dependencies are all durable.
    pub ready: Vec<Node>,
    pub counts: Counts,
    pub saved_ms: u64,
}

impl<'c> Board<'c> {
    pub fn new(prepared: &'c Prepared<'c>) -> Self {
        let (context, graph) = (&prepared.context, prepared.context.graph);
        let unit = |task| Unit { task, state: State::Absent, attempts: 0, reason: "".into() };
        let mut board = Self {
            prepared,
            context,
            units: graph.tasks.iter().map(unit).collect(),
            nodes: vec![Default::default(); graph.dag.len()],
            priorities: Vec::new(),
            ready: Vec::new(),
            counts: Counts::default(),
            saved_ms: 0,
        };
        for layer in graph.dag.layers(&prepared.selection.order) {
            let unblocked =
                |node: &Node| graph.dag.task(*node).filter(|_| board.nodes[node.index()].0 == 0);
            let look = |node: &Node| {
                unblocked(node).and_then(|id| plainly_up_to_date(context, graph.task(id)))
            };
            let settled: Vec<_> = match layer.len() {
                ..256 => layer.iter().map(look).collect(),
                _ => layer.par_iter().with_min_len(64).map(look).collect(),
            };
            layer.iter().zip(settled).for_each(|(&node, settled)| board.begin(node, settled));
        }
        board.ready.sort_unstable();
        board
    }

    /// `settled` is the reason and the time saved, if the node is a task that is up to date.
    fn begin(&mut self, node: Node, settled: Option<(&'static str, u32)>) {
        let (dag, waits) = (&self.context.graph.dag, self.nodes[node.index()].0 > 0);
        match (dag.task(node).map(|id| UnitId(id.index() as u32)), settled) {
            (None, _) if !waits => return,
            (None, _) => {}
            (Some(id), Some((reason, millis))) => {
                self.saved_ms += u64::from(millis);
                return self.end(id, Outcome::UpToDate, reason.into());
            }
            (Some(id), None) => {
                self[id].state = State::Waiting;
                self.ready.extend((!waits).then_some(node));
            }
        }
        dag.after(node).for_each(|after| self.nodes[after.index()].0 += 1);
    }

    pub fn is_done(&self) -> bool {
        self.ready.is_empty()
    }

    /// The selected tasks that have a command of their own.
    pub fn commands(&self) -> usize {
        self.units
            .iter()
            .filter(|unit| unit.state != State::Absent && is_counted(unit.task))
            .count()
    }

    /// Tells of the tasks that were settled from the start.
    pub fn report_settled(&self, observer: &dyn Observer) {
        let settled =
            self.context.graph.tasks_of(&self.prepared.selection).map(|id| &self.units[id.index()]);
        for unit in settled
            .filter(|unit| unit.state == State::Done(Outcome::UpToDate))
            .take_while(|_| observer.wants_every_task())
        {
            let duration_ms =
                self.context.memos.get(&unit.task.name).map_or(0, |memo| memo.millis.into());
            let (subject, reason) =
                (self.context.subject(unit.task, None), unit.reason.to_string());
            observer.event(
                Event::TaskFinished {
                    subject,
                    outcome: Outcome::UpToDate,
                    reason,
                    duration_ms,
                    log: None,
                    failed_attempts: Vec::new(),
                    withheld: Vec::new(),
                }
                .into(),
            );
        }
    }

    /// The tasks that are left, each with the time that it took when it last executed.
    pub fn expected(&self) -> impl Iterator<Item = (&Arc<str>, Option<u32>)> {
        let left =
            self.units.iter().filter(|unit| unit.state == State::Waiting && is_counted(unit.task));
        left.map(|unit| {
            (&unit.task.name, self.context.memos.get(&unit.task.name).map(|memo| memo.millis))
        })
    }

    /// The outputs of the tasks that are left, if those are so few that a core will be idle.
    pub fn outputs_of_few(&self) -> Vec<PathId> {
        const FEW: usize = 16;
        let left = self.units.iter().filter(|unit| unit.state == State::Waiting);
        let left: Vec<&Task> = left.map(|unit| unit.task).take(FEW + 1).collect();
        let cleared = left.iter().filter(|task| left.len() <= FEW && !task.options.keep_outputs);
        cleared.flat_map(|task| &task.outputs).filter_map(Output::path).collect()
    }

    /// Longest way first. With one slot no order is faster than another, and the file's is kept.
    pub fn rank(&mut self) {
        let (context, dag) = (self.context, &self.context.graph.dag);
        self.priorities = vec![0; dag.len()];
        for &node in
            self.prepared.selection.order.iter().rev().take_while(|_| context.request.jobs > 1)
        {
            let task = dag
                .task(node)
                .map(|id| &self.units[id.index()])
                .filter(|unit| unit.state == State::Waiting);
            let own = task.map_or(0, |unit| {
                context.memos.get(&unit.task.name).map_or(0, |memo| u64::from(memo.millis)) + 1
            });
            self.priorities[node.index()] = own
                + dag.after(node).map(|after| self.priorities[after.index()]).max().unwrap_or(0);
        }
        self.ready.sort_by_key(|node| std::cmp::Reverse(self.priorities[node.index()]));
    }

    pub fn priority(&self, task: &Task) -> u64 {
        self.priorities[task.id.index()]
    }

    pub fn upstream(&self, task: &Task) -> Upstream {
        self.nodes[task.id.index()].1
    }

    pub fn merge_upstream(&mut self, task: &Task, more: Upstream) {
        self.nodes[task.id.index()].1.merge(more);
    }

    pub fn add_item(&mut self, task: &'c Task) -> UnitId {
        self.units.push(Unit { task, state: State::Waiting, attempts: 0, reason: "".into() });
        UnitId(self.units.len() as u32 - 1)
    }

    pub fn end(&mut self, id: UnitId, outcome: Outcome, reason: Cow<'static, str>) {
        let unit = &mut self[id];
        (unit.state, unit.reason) = (State::Done(outcome), reason);
        if is_counted(unit.task) {
            self.counts.add(outcome);
        }
    }

    /// Returns its key and its output hash.
    pub fn succeed(&mut self, id: UnitId, finished: Finished<'c>) -> (Digest, Digest) {
        let (context, task) = (self.context, finished.task);
        if is_counted(task) {
            context.memos.set(&task.name, context.family(task), finished.memo);
        }
        if finished.outcome != Outcome::Executed {
            self.saved_ms += u64::from(finished.memo.millis);
        }
        self.end(id, finished.outcome, finished.reason);
        let hashes = (finished.memo.key, finished.passed.output_hash);
        if task.item.is_none() {
            context.pass(task.id, finished.passed);
        }
        hashes
    }

    /// Lets the dependents of a task, or of a junction, go on.
    pub fn release(&mut self, node: Node, mut effect: Upstream) {
        effect.merge(self.nodes[node.index()].1);
        let first = self.ready.len();
        for after in self
            .context
            .graph
            .dag
            .after(node)
            .filter(|&after| self.prepared.selection.contains(after))
        {
            let (waiting, upstream) = &mut self.nodes[after.index()];
            upstream.merge(effect);
            *waiting -= 1;
            self.ready.extend((*waiting == 0).then_some(after));
        }
        self.ready[first..]
            .sort_unstable_by_key(|node| (std::cmp::Reverse(self.priorities[node.index()]), *node));
    }

    /// What came of each task and item.
    pub fn decisions(&self) -> impl Iterator<Item = (&str, Outcome, &str)> {
        self.units.iter().filter_map(|unit| match unit.state {
            State::Done(outcome) => Some((&*unit.task.name, outcome, &*unit.reason)),
            _ => None,
        })
    }
}

/// If the task is up to date, passes its result on, and returns the reason and the time it took.
fn plainly_up_to_date<'c>(context: &Context<'c>, task: &'c Task) -> Option<(&'static str, u32)> {
    let finished = if task.command.is_none() {
        Finished::group(task, context.key(task, Moment::START).ok()?)
    } else {
        let is_plain = task.cacheable
            && !task.options.once
            && task.batch.is_none()
            && context.checkpoints.get(&task.name).is_none()
            && !context.checkpoints_all();
        let known = context.memos.get(&task.name).filter(|_| is_plain)?;
        let key = context.key(task, Moment::START).ok().filter(|&key| key == known.key)?;
        let Need::Nothing { memo, stored } =
            context.assess_with(task, (key, Some(known)), Upstream::default(), None).ok()?.need
        else {
            return None;
        };
        if memo != known {
            context.memos.set(&task.name, &task.name, memo);
        }
        context.found(task, (false, false), memo, stored.as_deref())
    };
    context.pass(task.id, finished.passed);
    let Cow::Borrowed(reason) = finished.reason else { return None };
    Some((reason, finished.memo.millis))
}

/// A group has no command, and a batch counts as its items.
fn is_counted(task: &Task) -> bool {
    task.command.is_some() && task.batch.is_none()
}

impl<'c> std::ops::Index<UnitId> for Board<'c> {
    type Output = Unit<'c>;

    fn index(&self, id: UnitId) -> &Unit<'c> {
        &self.units[id.0 as usize]
    }
}

impl std::ops::IndexMut<UnitId> for Board<'_> {
    fn index_mut(&mut self, id: UnitId) -> &mut Self::Output {
        &mut self.units[id.0 as usize]
    }
}
