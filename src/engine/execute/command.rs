//! Hands an attempt's command to a runner. What must be known after a crash is durable first: that a
//! task which must not run twice has started, and which job an executor has been given.

use std::cell::RefCell;
use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;

use super::active_run::{ActiveRun, Placement};
use super::observed::run_locally;
use super::readable::readable_files;
use crate::digest::{Digest, Hasher};
use crate::engine::context::Context;
use crate::engine::observe::Tracing;
use crate::fingerprint::Fingerprint;
use crate::graph::{Size, Task};
use crate::resume::Why;
use crate::runner::{AbnormalEnd, Invocation, Service, Termination, awake_now, has_terminal};
use crate::runs::{Event, Failure, FileStem, JobHandle, LogWriter, RunDir, Ticket};

/// An attempt's slot: the share of the machine, or of an executor's, that it may use.
#[derive(Clone, Copy)]
pub struct Grant {
    /// Counted from 1 in each run.
    pub attempt: u32,
    pub cpus: u32,
    pub memory: Option<Size>,
}

pub struct Attempt<'a, 'c> {
    pub active: &'a ActiveRun<'c>,
    pub task: &'c Task,
    pub grant: Grant,
    /// To be called before a capture that will take a while. An attempt that fails keeps its slot, so
    /// that no other task starts before the failure is known.
    pub free_slot: &'a dyn Fn(),
    pub fingerprint: Fingerprint,
    pub why: Why,
    pub reason: String,
    pub tracing: Tracing,
}

pub struct EndedCommand {
    pub termination: Termination,
    pub start_time: Timestamp,
    pub duration: Duration,
    pub handoff: Option<PathBuf>,
    /// Relative to the run's folder; `None` if it printed nothing.
    pub log: Option<String>,
    /// Its job, if one was recorded.
    pub job: Option<Ticket>,
}

/// With `reattach_to`, it waits for that job in place of starting the command.
pub fn run_command(
    attempt: &Attempt,
    reattach_to: Option<&JobHandle>,
) -> Result<EndedCommand, Failure> {
    let Attempt { active, task, grant, .. } = *attempt;
    let ActiveRun { context, journal, .. } = *active;
    let key = attempt.fingerprint.key;
    let subject = || context.subject(task, Some(key));
    let job = RefCell::new(None);
    let record = |handle: &JobHandle| {
        journal.record_job(task, key, handle, &mut job.borrow_mut())?;
        if let Some(id) = &handle.id
            && reattach_to.is_none_or(|reattach_to| reattach_to.id != handle.id)
        {
            let executor = context.request.executor.clone();
            let job = id.clone();
            journal.events.emit(Event::TaskSubmitted { subject: subject(), executor, job })?;
        }
        Ok(())
    };
    let invocation = Invocation {
        task,
        inputs: &context.inputs,
        from_files: &attempt.fingerprint.from_files,
        memory: grant.memory,
        variables: variables(context, task, key, grant),
        handoff: (!task.runs_in_worker() && task.edge.is_none())
            .then(|| active.exchange.handoff_path()),
        upstream: active
            .exchange
            .upstream_path(task, &context.finished.handoffs(context.graph, task))?,
        collects_stdout: context.is_collected(task),
        tracers: (attempt.tracing == Tracing::On).then_some(&context.tracers),
        display: journal.events.listener.display(),
        services: services_of(context, task),
        stop: active.stop,
        grace: context.request.grace,
        input_files: &|| {
            readable_files(context, &active.dependency_outputs, task, &attempt.fingerprint)
        },
        reattach_to,
        notify: &|message| journal.events.note_once(message),
        record_job: &record,
    };

    let log_name = RunDir::log_name(&FileStem::of(&task.name), grant.attempt);
    let mut log = open_log(active, &invocation, &log_name);
    let reason = attempt.reason.clone();
    journal.events.emit(Event::TaskStarted {
        subject: subject(),
        attempt: grant.attempt,
        reason,
    })?;
    let start_time = Timestamp::now();
    let started = awake_now();
    let has_the_terminal = task.options.interactive && has_terminal();
    let hold = has_the_terminal.then(|| journal.events.listener.hold_output(&task.name));
    let mut termination = invoke(active, &invocation, key, &mut log);
    drop(hold);
    context.note_end_of_command();
    // Ctrl-C has then reached the task alone.
    if let Ok(termination) = &mut termination
        && has_the_terminal
        && termination.status() == Some(128 + libc::SIGINT as u8)
    {
        active.stop_if_interrupted(termination);
    }
    // What a failed item printed is no result, and may say why it failed.
    if let Ok(termination) = &termination
        && !(invocation.collects_stdout && termination.succeeded())
    {
        log.write(&termination.stdout);
    }
    let log = log.close()?.then_some(log_name);
    let termination = termination?;
    let duration = termination.duration.unwrap_or(awake_now() - started);
    let handoff = invocation.handoff;
    Ok(EndedCommand { termination, start_time, duration, handoff, log, job: job.take() })
}

/// `name` is relative to the run's folder.
pub fn open_log(active: &ActiveRun, invocation: &Invocation, name: &str) -> LogWriter {
    let path = active.context.run_dir().path().join(name);
    let observer = active.journal.events.listener.log_observer();
    LogWriter::new(
        invocation.task.name.clone(),
        path,
        invocation.has_pty(),
        invocation.secrets(),
        observer,
    )
}

/// For a task that the scheduler has let start, so that they have been ready.
pub fn services_of(context: &Context, task: &Task) -> Vec<Arc<Service>> {
    let needed = context.service_needs.of(task.id).iter();
    needed.filter_map(|&id| context.request.services.get(&context.graph.task(id).name)).collect()
}

fn invoke(
    active: &ActiveRun,
    invocation: &Invocation,
    key: Digest,
    log: &mut LogWriter,
) -> Result<Termination, Failure> {
    let task = invocation.task;
    let placement = match &active.executor {
        Some(executor) if invocation.reattach_to.is_some() => Placement::Executor(&**executor),
        _ => active.placement(task),
    };
    let unsupported = match placement {
        Placement::Local => None,
        Placement::Unsupported(cause) => Some(cause),
        Placement::Executor(executor) => match executor.run(invocation, log)? {
            Termination { abnormal: Some(AbnormalEnd::Unsupported(cause)), .. } => Some(cause),
            termination => return Ok(termination),
        },
    };
    if let Some(cause) = unsupported {
        let name = active.context.declared_name(task);
        active.journal.events.note_once(format!("`{name}` runs on this machine: {cause}"));
    }
    if active.context.records.needs_start_record(task) {
        active.journal.record_start(task, key)?;
    }
    run_locally(active, invocation, log)
}

/// A worker serves many items, so it is told nothing of any one.
pub fn variables(
    context: &Context,
    task: &Task,
    key: Digest,
    grant: Grant,
) -> Vec<(&'static str, OsString)> {
    let run = &context.run;
    // Ninja adds no variable. The guardian needs this one, to know the run's processes.
    if task.edge.is_some() {
        return vec![("WEAVER_RUN_ID", run.run_id.to_string().into())];
    }
    let name = if task.runs_in_worker() { context.declared_name(task) } else { &task.name };
    let idempotency =
        Hasher::of("idempotency").field(run.lineage.0.to_bytes()).field(&**name).finish();
    let mut variables = vec![
        ("WEAVER_TASK", (&**name).into()),
        ("WEAVER_RUN_ID", run.run_id.to_string().into()),
        ("WEAVER_ATTEMPT", grant.attempt.to_string().into()),
        ("WEAVER_RESUMED", if run.previous_run_id.is_some() { "1" } else { "0" }.into()),
        ("WEAVER_IDEMPOTENCY_KEY", format!("{idempotency:.32}").into()),
    ];
    let granted =
        [("WEAVER_CPUS", Some(grant.cpus.into())), ("WEAVER_MEMORY", grant.memory.map(|it| it.0))];
    for (name, amount) in granted {
        // A graph that is older than these two may have a variable of its own by that name.
        if let Some(amount) = amount.filter(|_| !task.options.declares_variable(name)) {
            variables.push((name, amount.to_string().into()));
        }
    }
    if !task.runs_in_worker() {
        variables.push(("WEAVER_TASK_KEY", key.to_string().into()));
        if task.item.is_some() {
            variables.push(("WEAVER_ITEM_ID", format!("{key:.16}").into()));
        }
    }
    variables
}
