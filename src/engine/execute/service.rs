//! Starts a service and waits until it is ready, stops it, and says how it has ended. One that an
//! earlier run of this process has left running is kept if its key is the same.

use std::sync::Arc;
use std::time::Duration;

use super::active_run::ActiveRun;
use super::command::{Grant, open_log, services_of, variables};
use crate::engine::context::Context;
use crate::engine::finished::{FailedCommand, Unfinished};
use crate::engine::keys;
use crate::engine::reason::{changes_between, service_reason};
use crate::engine::upstream::Upstream;
use crate::engine::watch::stuck::is_wait_in_vain;
use crate::graph::Task;
use crate::runner::{Invocation, NotReady, Service};
use crate::runs::{ErrorCode, Event, Failure, FileStem, RunDir};

pub fn start_service(
    active: &ActiveRun,
    task: &Task,
    upstream: Upstream,
    grant: Grant,
) -> Result<Arc<Service>, Unfinished> {
    let ActiveRun { context, journal, .. } = *active;
    let fingerprint = keys::fingerprint(context, task, upstream.since)?;
    let key = fingerprint.key;
    let log_name = log_name(&task.name);
    let reason = match context.request.services.get(&task.name) {
        Some(earlier) if earlier.fingerprint.key == key && !earlier.has_ended() => {
            earlier.log.link(context.run_dir().path().join(log_name));
            return Ok(earlier);
        }
        Some(earlier) => {
            let reason = match earlier.has_ended() {
                true => "it had died".into(),
                false => changes_between(&earlier.fingerprint, &fingerprint),
            };
            stop_service(active, &earlier);
            reason
        }
        None => service_reason(context, task).into(),
    };
    if active.stop.signal().is_some() {
        return Err(Unfinished::skipped(Unfinished::STOPPED));
    }
    let invocation = Invocation {
        task,
        inputs: &context.inputs,
        from_files: &fingerprint.from_files,
        memory: grant.memory,
        variables: variables(context, task, key, grant),
        handoff: None,
        upstream: active
            .exchange
            .upstream_path(task, &context.finished.handoffs(context.graph, task))?,
        collects_stdout: false,
        tracers: None,
        display: journal.events.listener.display(),
        services: services_of(context, task),
        stop: active.stop,
        grace: context.request.grace,
        input_files: &|| Ok(Default::default()),
        reattach_to: None,
        notify: &|message| journal.events.note_once(message),
        record_job: &|_| Ok(()),
    };
    let log = open_log(active, &invocation, &log_name).for_service()?;
    let subject = context.subject(task, Some(key));
    journal.events.emit(Event::TaskStarted { subject, attempt: 1, reason })?;
    let began = context.inputs.files.clock.after_all_writes();
    let is_in_vain = |waited| is_wait_in_vain(context, &fingerprint, began, waited);
    let started = context.request.services.start(
        &invocation,
        fingerprint.clone(),
        log,
        context.workspace(),
        &is_in_vain,
    )?;
    context.note_end_of_command();
    let (code, cause) = match started {
        Ok(service) => {
            let duration_ms = service.uptime().as_millis() as u64;
            journal.events.emit(Event::ServiceReady { task: task.name.clone(), duration_ms })?;
            return Ok(service);
        }
        Err(NotReady::Interrupted) => {
            return Err(Unfinished::interrupted("stopped before it was ready"));
        }
        Err(NotReady::Abandoned) => {
            return Err(Unfinished::interrupted("files changed before it was ready"));
        }
        Err(NotReady::TimedOut(cause)) => (ErrorCode::Timeout, cause),
        Err(NotReady::Failed(cause)) => (ErrorCode::TaskFailed, cause),
    };
    let mut unfinished = failed(context, &task.name, Failure::new(code, cause), Duration::ZERO);
    if let Some(command) = &mut unfinished.attempt {
        command.withheld = context.inputs.environment.withheld(task, &fingerprint.from_files);
    }
    Err(unfinished)
}

/// With the services that need it, if an earlier run has left any.
pub fn stop_service(active: &ActiveRun, service: &Service) {
    let request = active.context.request;
    request.services.stop(&service.name, request.grace, &|| active.stop.is_hurried());
    active.context.note_end_of_command();
}

/// Those that an earlier run has left running, and that are no targets of this one.
pub fn stop_unwanted_services(context: &Context) {
    let is_target = |id| context.service_needs.targets.contains(&id);
    let is_unwanted =
        |service: &Service| !context.graph.lookup(&service.name).is_some_and(is_target);
    let has_signal = || context.request.signals.get().is_ok_and(|it| !it.received.is_empty());
    context.request.services.stop_where(is_unwanted, context.request.grace, &has_signal);
}

/// For a service that was ready and has ended. `lost` is one that it needed, and that has died.
pub fn end_of_service(
    active: &ActiveRun,
    service: &Service,
    lost: Option<&Task>,
) -> Result<Event, Unfinished> {
    let of_other = || lost.map(|other| format!("its service `{}` has died", other.name));
    match service.take_cause_of_death().or_else(of_other) {
        Some(cause) => Err(failed(
            active.context,
            &service.name,
            Failure::new(ErrorCode::TaskFailed, cause),
            service.uptime(),
        )),
        None => Ok(Event::ServiceStopped {
            task: service.name.clone(),
            duration_ms: service.uptime().as_millis() as u64,
        }),
    }
}

fn log_name(service: &str) -> String {
    RunDir::log_name(&FileStem::of(service), 1)
}

fn failed(context: &Context, service: &str, failure: Failure, duration: Duration) -> Unfinished {
    let has_printed =
        |name: &String| context.run_dir().path().join(name).metadata().is_ok_and(|it| it.len() > 0);
    let log = Some(log_name(service)).filter(has_printed);
    let command =
        FailedCommand { may_retry: false, duration, log: log.clone(), withheld: Vec::new() };
    Unfinished { attempt: Some(Box::new(command)), ..Failure { log, ..failure }.into() }
}
