//! Whether a task's command is traced, and if it should be but is not, why.

use std::io;

use crate::durable;
use crate::engine::context::Context;
use crate::engine::ninja::timed::cause_beforehand;
use crate::graph::Task;
use crate::runs::{Record, Untraceable, Version};

#[derive(Clone, Debug, PartialEq)]
pub enum Tracing {
    /// Nobody has asked for it.
    Off,
    On,
    /// No command can be traced on this machine.
    Refused(String),
    /// It goes to an executor.
    Elsewhere,
    /// This command cannot be traced on any machine.
    Impossible(String),
}

pub(super) fn wants_trace(context: &Context, task: &Task) -> bool {
    let request = context.request;
    task.options.may_be_observed()
        && (request.audit.is_some() || task.options.observe.unwrap_or(request.observe))
        && cause_beforehand(context, task).is_none()
}

/// Whether there is anything to go by without a trace.
pub(super) fn declares_reads(task: &Task) -> bool {
    !task.inputs.is_empty() || task.options.depfile.is_some() || task.edge.is_some()
}

/// Whether only a trace can tell what the task reads, which no executor gives.
pub fn must_stay_local(context: &Context, task: &Task) -> bool {
    wants_trace(context, task) && !declares_reads(task)
}

/// Why no executor can run the task, whether it is observed or not.
pub fn tie_to_this_machine(context: &Context, task: &Task) -> Option<&'static str> {
    if task.edits_files() {
        Some("it edits files in place, which must stop when weaver does")
    } else if task.options.interactive {
        Some("it is interactive")
    } else if task.options.service {
        Some("it is a service")
    } else {
        (!context.service_needs.of(task.id).is_empty())
            .then_some("it needs a service, which runs here")
    }
}

/// With `tries_again`, an obstacle that only an earlier run has met does not count.
pub fn tracing(context: &Context, task: &Task, tries_again: bool) -> Tracing {
    if !wants_trace(context, task) {
        return Tracing::Off;
    }
    if task.options.persistent {
        return Tracing::Impossible("what a persistent worker reads belongs to no one item".into());
    }
    let is_local = context.request.executor.is_local()
        || task.options.local
        || tie_to_this_machine(context, task).is_some();
    if !is_local && declares_reads(task) {
        return Tracing::Elsewhere;
    }
    if let Some(refusal) = context.tracers.refusal() {
        return Tracing::Refused(refusal.into());
    }
    let known = context.obstacles.lock().get(&task.id).cloned();
    match known.or_else(|| earlier_obstacle(context, task).filter(|_| !tries_again)) {
        Some(reason) => Tracing::Impossible(reason),
        None => Tracing::On,
    }
}

fn earlier_obstacle(context: &Context, task: &Task) -> Option<String> {
    let declared = context.graph.task(task.id);
    let record = Untraceable::of(context.workspace(), &declared.name)?;
    (record.task_hash == context.graph.task_hash(declared)).then_some(record.reason)
}

/// Records what keeps a task, and all the items of a batch, from running under a tracer. With `None`,
/// forgets what an earlier run has recorded.
pub fn remember_obstacle(context: &Context, task: &Task, reason: Option<&str>) -> io::Result<()> {
    let declared = context.graph.task(task.id);
    let path = context.workspace().untraceable_path(&declared.name);
    let mut obstacles = context.obstacles.lock();
    let Some(reason) = reason else {
        let is_obsolete = !obstacles.contains_key(&task.id) && path.exists();
        return if is_obsolete { durable::remove(&path) } else { Ok(()) };
    };
    if obstacles.try_insert(task.id, reason.to_owned()).is_err() {
        return Ok(());
    }
    let record = Untraceable {
        schema_version: Version,
        node_id: declared.name.to_string(),
        task_hash: context.graph.task_hash(declared),
        reason: reason.to_owned(),
    };
    path.parent().map_or(Ok(()), durable::create_dir)?;
    durable::write(&path, &record.encode())
}
