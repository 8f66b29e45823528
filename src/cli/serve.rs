//! Services that outlast their run. The workspace is free by then, so what happens to them is shown and
//! is in no record.

use std::time::{Duration, Instant};

use crossbeam_channel::select;

use super::error::CliError;
use crate::engine::{Exit, Listener, Request};
use crate::report::Console;
use crate::runner::{ECHO, Service, Services, Signals};
use crate::runs::{Event, Outcome, Subject};

/// After a run that has ended with `code`: if it has left services, keeps them until a signal comes or
/// one dies. Returns the exit code.
pub fn serve(request: &Request, console: &Console, code: u8) -> Result<u8, CliError> {
    let services = &*request.services;
    let names = Vec::from_iter(services.all().iter().map(|service| format!("`{}`", service.name)));
    if names.is_empty() {
        return Ok(code);
    }
    let signals = request.signals.get()?;
    let mut has_failed = false;
    if code == 0 {
        console.say(&format!("{} will run until Ctrl-C", names.join(", ")));
        while !has_failed {
            select! {
                recv(signals.received) -> _ => break,
                recv(services.ends) -> _ => has_failed = report_deaths(services, console),
            }
        }
    }
    stop_all(services, signals, request.grace, console);
    Ok(if has_failed { Exit::Failed as u8 } else { code })
}

/// Returns whether there were any that had not been reported.
pub fn report_deaths(services: &Services, console: &Console) -> bool {
    let report = |service: &Service| {
        let reason = service.take_cause_of_death()?;
        let subject = Subject { task: service.name.clone(), item: None, item_id: None };
        let duration_ms = service.uptime().as_millis() as u64;
        let event = Event::TaskFinished {
            subject,
            outcome: Outcome::Failed,
            reason,
            duration_ms,
            log: None,
            failed_attempts: Vec::new(),
            withheld: Vec::new(),
        };
        console.event(event.into());
        Some(())
    };
    services.all().iter().filter_map(|service| report(service)).count() > 0
}

/// In the reverse order of their start. A further signal kills them.
pub fn stop_all(services: &Services, signals: &Signals, grace: Duration, console: &Console) {
    let began = Instant::now();
    let must_kill = || {
        if began.elapsed() <= ECHO {
            signals.received.try_iter().for_each(drop);
        }
        !signals.received.is_empty()
    };
    for service in services.all().iter().rev() {
        let was_running = !service.has_ended();
        services.stop(&service.name, grace, &must_kill);
        if was_running {
            let duration_ms = service.uptime().as_millis() as u64;
            console.event(Event::ServiceStopped { task: service.name.clone(), duration_ms }.into());
        }
    }
}
