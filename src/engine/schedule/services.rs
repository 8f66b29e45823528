//! When each service starts and stops, and the tasks that wait for one. A service starts when a task
//! that needs it has to execute, and stops when the last such task has ended.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::engine::actions::{ActionId, Actions, State};
use crate::engine::context::Context;
use crate::graph::{ServiceNeeds, Task, TaskId};
use crate::runner::Service;

enum Phase {
    Unwanted,
    /// It starts once it has been checked, and the services that it needs are ready.
    Wanted,
    /// It waits for a slot, or to be ready.
    Starting,
    Ready(Arc<Service>),
    Stopping,
    Stopped,
    /// It has failed, or will never start.
    Lost,
}

struct Tracked<'c> {
    task: &'c Task,
    phase: Phase,
    is_target: bool,
    /// The commands and batches that need it. Those that have ended are taken off the end.
    users: Vec<TaskId>,
}

/// What the scheduler is to do.
pub enum Step<'c> {
    /// A service, or a task whose services are ready, is to get a slot.
    Queue(ActionId, &'c Task),
    /// A service that it needs is lost, or the run has halted.
    Skip(ActionId),
    Stop(&'c Task, Arc<Service>),
    ReportDeath(&'c Task, Arc<Service>),
}

/// How far the run is.
#[derive(Clone, Copy)]
pub struct Stage {
    pub is_halted: bool,
    /// No task is under way, and none can start.
    pub is_idle: bool,
    /// The services that are targets are to outlast the run.
    pub keeps_targets: bool,
}

pub struct ServiceQueue<'c> {
    needs: &'c ServiceNeeds,
    tracked: BTreeMap<TaskId, Tracked<'c>>,
    /// By task or batch: the actions that wait for its services.
    held: BTreeMap<TaskId, Vec<(ActionId, &'c Task)>>,
}

impl<'c> ServiceQueue<'c> {
    pub fn new(context: &'c Context<'c>) -> Self {
        let (graph, needs) = (context.graph, &context.service_needs);
        let track = |&id: &TaskId| {
            let is_target = needs.targets.contains(&id);
            let phase = if is_target { Phase::Wanted } else { Phase::Unwanted };
            let users = needs.users_of(graph, id).collect();
            (id, Tracked { task: graph.task(id), phase, is_target, users })
        };
        Self { needs, tracked: needs.services.iter().map(track).collect(), held: BTreeMap::new() }
    }

    /// For a task that has to execute. Returns whether it needs a service; it then comes back as a step.
    pub fn hold(&mut self, id: ActionId, task: &'c Task) -> bool {
        let needed = self.needs.of(task.id);
        for &service in needed {
            if let Phase::Unwanted = self.tracked[&service].phase {
                self.set(service, Phase::Wanted);
            }
        }
        if !needed.is_empty() {
            self.held.entry(task.id).or_default().push((id, task));
        }
        !needed.is_empty()
    }

    pub fn set_ready(&mut self, task: &Task, service: Arc<Service>) {
        self.set(task.id, Phase::Ready(service));
    }

    pub fn set_stopped(&mut self, task: &Task) {
        self.set(task.id, Phase::Stopped);
    }

    /// Does nothing for a task that is no service.
    pub fn set_lost(&mut self, task: &Task) {
        self.set(task.id, Phase::Lost);
    }

    fn set(&mut self, service: TaskId, phase: Phase) {
        if let Some(tracked) = self.tracked.get_mut(&service) {
            tracked.phase = phase;
        }
    }

    /// A service that the task needs, and cannot have any more.
    pub fn lost_by(&self, task: TaskId) -> Option<&'c Task> {
        let is_lost = |it: &&Tracked| match &it.phase {
            Phase::Ready(service) => service.has_ended(),
            phase => matches!(phase, Phase::Lost | Phase::Stopped),
        };
        self.needs.of(task).iter().map(|id| &self.tracked[id]).find(is_lost).map(|it| it.task)
    }

    fn has_all_it_needs(&self, task: TaskId) -> bool {
        self.needs.of(task).iter().all(|id| matches!(self.tracked[id].phase, Phase::Ready(_)))
    }

    pub fn advance(&mut self, actions: &Actions, stage: Stage) -> Vec<Step<'c>> {
        let mut steps = Vec::new();
        for &id in &self.needs.services {
            let Tracked { task, phase, .. } = &self.tracked[&id];
            let is_checked = actions[id.into()].state == State::Passed;
            let (step, next) = match phase {
                Phase::Ready(service) if service.has_ended() => {
                    (Step::ReportDeath(task, service.clone()), Phase::Lost)
                }
                Phase::Wanted if !is_checked => continue,
                Phase::Wanted if stage.is_halted || self.lost_by(id).is_some() => {
                    (Step::Skip(id.into()), Phase::Lost)
                }
                Phase::Wanted if self.has_all_it_needs(id) => {
                    (Step::Queue(id.into(), task), Phase::Starting)
                }
                _ => continue,
            };
            steps.push(step);
            self.set(id, next);
        }
        for (task, waiting) in std::mem::take(&mut self.held) {
            if stage.is_halted || self.lost_by(task).is_some() {
                steps.extend(waiting.into_iter().map(|(id, _)| Step::Skip(id)));
            } else if self.has_all_it_needs(task) {
                steps.extend(waiting.into_iter().map(|(id, task)| Step::Queue(id, task)));
            } else {
                self.held.insert(task, waiting);
            }
        }
        for &id in self.needs.services.iter().rev() {
            steps.extend(self.stop_if_unneeded(id, actions, stage));
        }
        steps
    }

    fn stop_if_unneeded(
        &mut self,
        id: TaskId,
        actions: &Actions,
        stage: Stage,
    ) -> Option<Step<'c>> {
        let is_up =
            |it: &Tracked| matches!(it.phase, Phase::Starting | Phase::Ready(_) | Phase::Stopping);
        let serves_another =
            self.tracked.values().any(|it| is_up(it) && self.needs.of(it.task.id).contains(&id));
        let has_lost_another = self.lost_by(id).is_some();
        let tracked = self.tracked.get_mut(&id)?;
        let Phase::Ready(service) = &tracked.phase else { return None };
        while tracked.users.pop_if(|user| actions.has_ended(*user)).is_some() {}
        let is_needed = match tracked.is_target {
            true => stage.keeps_targets || !stage.is_idle,
            false => !tracked.users.is_empty() && !stage.is_idle,
        };
        if serves_another || (is_needed && !has_lost_another) {
            return None;
        }
        let step = Step::Stop(tracked.task, service.clone());
        tracked.phase = Phase::Stopping;
        Some(step)
    }
}
