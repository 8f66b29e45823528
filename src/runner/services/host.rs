//! The services that this process has started and not yet stopped, whichever run did that.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender};
use parking_lot::Mutex;
use ulid::Ulid;

use super::keeper::Keeper;
use super::readiness::{NotReady, is_listening, wait_until_ready};
use crate::fingerprint::Fingerprint;
use crate::graph::Ready;
use crate::runner::guardian::Guardian;
use crate::runner::invocation::Invocation;
use crate::runner::service::Service;
use crate::runner::spawn::Spawner;
use crate::runner::termination::AbnormalEnd;
use crate::runner::ward::{SERVICE_VARIABLE, Ward};
use crate::runs::{LogWriter, Workspace};

pub struct Services {
    /// In the order of their start, so each after those that it needs.
    started: Mutex<Vec<Arc<Service>>>,
    /// Gets a message when one may have died.
    pub ends: Receiver<()>,
    announce_end: Sender<()>,
}

impl Default for Services {
    fn default() -> Self {
        let (announce_end, ends) = crossbeam_channel::bounded(1);
        Self { started: Mutex::default(), ends, announce_end }
    }
}

impl Services {
    pub fn all(&self) -> Vec<Arc<Service>> {
        self.started.lock().clone()
    }

    pub fn get(&self, name: &str) -> Option<Arc<Service>> {
        self.started.lock().iter().find(|service| *service.name == *name).cloned()
    }

    /// Starts the invocation's command, and waits until it is ready. One that is not is stopped again.
    pub fn start(
        &self,
        invocation: &Invocation,
        fingerprint: Fingerprint,
        log: LogWriter,
        workspace: &Workspace,
        is_in_vain: &dyn Fn(Duration) -> bool,
    ) -> io::Result<Result<Arc<Service>, NotReady>> {
        let ready = &invocation.task.options.ready;
        if let &Some(Ready::Port(port)) = ready
            && is_listening(port)
        {
            let remedy = match workspace.service_folders()?.len() > self.all().len() {
                true => {
                    "another weaver has services in this workspace; stop it, or give it this run's targets too"
                }
                false => "stop what listens there",
            };
            let cause = format!("was not started, because port {port} is in use already; {remedy}");
            return Ok(Err(NotReady::Failed(cause)));
        }
        let root = std::env::current_dir()?;
        let id = Ulid::generate();
        let (ward, folder) = (Ward::Service(id), workspace.new_service_folder(id)?);
        let guardian = Arc::new(Guardian::start(&folder.groups(), ward, None)?);
        // The run's own file goes with the run.
        fs_err::copy(&invocation.upstream, folder.upstream())?;
        let mut invocation =
            Invocation { upstream: root.join(folder.upstream()), ..invocation.clone() };
        invocation.variables.push((SERVICE_VARIABLE, id.to_string().into()));
        let invocation = &invocation;
        let spawner = Spawner { invocation, root: &root, guardian: &guardian };
        let process = match spawner.spawn()? {
            Ok(process) => process,
            Err(cause) => return Ok(Err(NotReady::Failed(cause))),
        };

        let needs = invocation.services.iter().map(|needed| needed.name.clone()).collect();
        let service = Arc::new(Service::new(fingerprint, log.log().clone(), needs)?);
        let awaited_line =
            if let Some(Ready::Line(regex)) = ready { Some(regex.clone()) } else { None };
        let keeper = Keeper {
            process,
            log,
            awaited_line,
            ward,
            wants_terminal: AbnormalEnd::terminal_hint(invocation.task),
        };
        let (own, announce_end) = (service.clone(), self.announce_end.clone());
        std::thread::Builder::new().spawn(move || {
            let end = keeper.keep(&own);
            folder.remove();
            own.set_end(end);
            let _ = announce_end.try_send(());
        })?;
        self.started.lock().push(service.clone());

        let readiness = wait_until_ready(&service, &spawner, is_in_vain);
        if !matches!(readiness, Ok(Ok(()))) {
            self.stop(&service.name, invocation.grace, &|| invocation.stop.is_hurried());
        }
        Ok(readiness?.map(|()| service))
    }

    /// Stops a service, and before it those that need it. Each is killed after `grace`, or once `must_kill`.
    pub fn stop(&self, name: &str, grace: Duration, must_kill: &dyn Fn() -> bool) {
        let is_concerned =
            |it: &Service| [&it.name].into_iter().chain(&it.needs).any(|it| **it == *name);
        self.stop_where(is_concerned, grace, must_kill);
    }

    /// In the reverse order of their start.
    pub fn stop_where(
        &self,
        is_concerned: impl Fn(&Service) -> bool,
        grace: Duration,
        must_kill: &dyn Fn() -> bool,
    ) {
        for service in self.all().iter().rev().filter(|service| is_concerned(service)) {
            service.stop(grace, must_kill);
            self.started.lock().retain(|other| !Arc::ptr_eq(other, service));
        }
    }
}

impl Drop for Services {
    fn drop(&mut self) {
        self.stop_where(|_| true, Duration::ZERO, &|| true);
    }
}
