//! What the actions of a run work with, once it is open.

use std::sync::Arc;

use hashbrown::HashMap;
use parking_lot::Mutex;

use super::readable::DependencyOutputs;
use crate::engine::context::Context;
use crate::engine::journal::Journal;
use crate::engine::observe::{must_stay_local, tie_to_this_machine};
use crate::engine::prepare::Prepared;
use crate::graph::{Task, TaskId};
use crate::resume::{Answers, Scope};
use crate::runner::{
    AbnormalEnd, Exchange, Local, Runner, RunnerError, Stop, Termination, runner_for,
};
use crate::runs::{CollectFile, Lock};

pub struct ActiveRun<'c> {
    pub context: &'c Context<'c>,
    pub scope: &'c Scope,
    pub journal: &'c Journal<'c>,
    pub stop: &'c Stop,
    pub(super) answers: &'c Answers<'c>,
    pub(super) local: Box<dyn Runner + 'c>,
    /// `None` if all tasks run locally.
    pub(super) executor: Option<Box<dyn Runner>>,
    pub(super) exchange: Exchange,
    pub(super) dependency_outputs: DependencyOutputs,
    /// Those of the batches that have been expanded, for the commits that append to them.
    pub(super) collect_files: Mutex<HashMap<TaskId, Arc<Mutex<CollectFile>>>>,
}

pub enum Placement<'a> {
    Local,
    Executor(&'a dyn Runner),
    /// It is meant for the executor, which cannot take it for this reason. It runs locally.
    Unsupported(String),
}

impl<'c> ActiveRun<'c> {
    pub fn new(
        prepared: &'c Prepared<'c>,
        journal: &'c Journal<'c>,
        answers: &'c Answers<'c>,
        stop: &'c Stop,
        lock: &'c Lock,
    ) -> Result<Self, RunnerError> {
        let context = &prepared.context;
        let request = context.request;
        let workspace = context.workspace();
        Ok(Self {
            context,
            scope: &prepared.scope,
            journal,
            stop,
            answers,
            local: Box::new(Local::new(workspace, context.run.run_id, lock, stop, request.grace)?),
            executor: runner_for(&request.executor, workspace, &request.headers)?,
            exchange: Exchange::new(workspace, context.run.run_id)?,
            dependency_outputs: DependencyOutputs::default(),
            collect_files: Mutex::default(),
        })
    }

    /// To Ninja, a command that ends as if by Ctrl-C has interrupted the build. This makes it so, and returns
    /// whether the command was interrupted.
    pub(super) fn stop_if_interrupted(&self, termination: &mut Termination) -> bool {
        let is_by_signal =
            matches!(termination.signal, Some(libc::SIGINT | libc::SIGTERM | libc::SIGHUP));
        if is_by_signal || termination.exit_code == Some(128 + libc::SIGINT) {
            termination.abnormal = Some(AbnormalEnd::Interrupted);
            self.stop.interrupt_run();
        }
        matches!(termination.abnormal, Some(AbnormalEnd::Interrupted | AbnormalEnd::Withdrawn))
    }

    pub fn runs_on_executor(&self, task: &Task) -> bool {
        matches!(self.placement(task), Placement::Executor(_))
    }

    pub(super) fn placement(&self, task: &Task) -> Placement<'_> {
        let Some(executor) = self.executor.as_deref().filter(|_| !task.options.local) else {
            return Placement::Local;
        };
        if let Some(cause) = tie_to_this_machine(self.context, task) {
            return Placement::Unsupported(cause.into());
        }
        if task.runs_in_worker() {
            return Placement::Unsupported("a persistent worker needs a pipe to weaver".into());
        }
        if must_stay_local(self.context, task) {
            return Placement::Unsupported(
                "it declares no inputs, and can be observed only here".into(),
            );
        }
        executor
            .unsupported(self.context.graph, task)
            .map_or(Placement::Executor(executor), Placement::Unsupported)
    }
}
