//! Waits until a service that has been started is ready.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream};
use std::time::Duration;

use crate::graph::{Command, Ready, Span};
use crate::runner::service::Service;
use crate::runner::spawn::Spawner;
use crate::runner::supervise::Process;
use crate::runner::terminal::awake_now;

const SHORTEST_PAUSE: Duration = Duration::from_millis(5);
const LONGEST_PAUSE: Duration = Duration::from_millis(250);

/// After this long, the person is told what the run waits for.
pub const PATIENCE: Duration = Duration::from_secs(10);

/// How often the caller is asked whether to wait on.
const QUESTION_INTERVAL: Duration = Duration::from_millis(500);

/// How much of a probe's output is kept, and how much of its last line is quoted.
const PROBE_TAIL: usize = 32 << 10;
const LONGEST_QUOTE: usize = 400;

pub enum NotReady {
    Interrupted,
    Abandoned,
    /// Each with what to tell the person.
    TimedOut(String),
    Failed(String),
}

/// Whether a server on this machine takes connections at the port.
pub fn is_listening(port: u16) -> bool {
    [IpAddr::from(Ipv4Addr::LOCALHOST), Ipv6Addr::LOCALHOST.into()].into_iter().any(|host| {
        let address = SocketAddr::new(host, port);
        // With no server, a socket that happens to get this very port connects to itself.
        TcpStream::connect_timeout(&address, LONGEST_PAUSE)
            .is_ok_and(|it| it.local_addr().ok() != Some(address))
    })
}

/// `is_in_vain` is told how long the wait has been, and may end it.
pub fn wait_until_ready(
    service: &Service,
    spawner: &Spawner,
    is_in_vain: &dyn Fn(Duration) -> bool,
) -> io::Result<Result<(), NotReady>> {
    let invocation = spawner.invocation;
    let options = &invocation.task.options;
    let Some(ready) = &options.ready else { return Ok(Ok(())) };
    let started = awake_now();
    let mut prober = Prober { spawner, running: None, output: Vec::new(), last_failure: None };
    let mut has_told = false;
    let mut next_question = QUESTION_INTERVAL;
    loop {
        if let Some(cause) = service.take_cause_of_death() {
            return Ok(Err(NotReady::Failed(format!("never got ready: {cause}"))));
        }
        let is_ready = match ready {
            Ready::Port(port) => is_listening(*port),
            Ready::Line(_) => service.has_printed_ready_line(),
            Ready::Run(command) => prober.has_succeeded(command)?,
        };
        if is_ready {
            return Ok(Ok(()));
        }
        if invocation.stop.is_requested() {
            return Ok(Err(NotReady::Interrupted));
        }
        let waited = awake_now() - started;
        if let Some(limit) = options.timeout.filter(|&limit| waited >= limit) {
            let lack = lack(ready, &prober);
            return Ok(Err(NotReady::TimedOut(format!("not ready after {}: {lack}", Span(limit)))));
        }
        if waited >= next_question {
            if is_in_vain(waited) {
                return Ok(Err(NotReady::Abandoned));
            }
            next_question = waited + QUESTION_INTERVAL;
        }
        if waited >= PATIENCE && !std::mem::replace(&mut has_told, true) {
            let hint =
                if options.timeout.is_none() { "; `timeout` would bound this wait" } else { "" };
            (invocation.notify)(format!(
                "`{}` is not ready yet: {}{hint}",
                service.name,
                lack(ready, &prober)
            ));
        }
        let pause = if prober.running.is_some() { SHORTEST_PAUSE } else { waited / 4 };
        service.pause(pause.clamp(SHORTEST_PAUSE, LONGEST_PAUSE));
    }
}

/// What has not happened yet.
fn lack(ready: &Ready, prober: &Prober) -> String {
    match (ready, &prober.last_failure) {
        (Ready::Port(port), _) => format!("nothing listens on port {port}"),
        (Ready::Line(regex), _) => format!("it has printed no line that matches `{regex}`"),
        (Ready::Run(command), None) => format!("`{}` has not ended", command.text()),
        (Ready::Run(command), Some(line)) if line.is_empty() => {
            format!("`{}` fails", command.text())
        }
        (Ready::Run(command), Some(line)) => format!("`{}` fails: {line}", command.text()),
    }
}

/// Runs the command of `ready` again and again. Dropped, it kills the one that is running.
struct Prober<'a> {
    spawner: &'a Spawner<'a>,
    running: Option<Process>,
    output: Vec<u8>,
    /// The last line of the last one that has failed.
    last_failure: Option<String>,
}

impl Prober<'_> {
    /// Starts the command, or sees whether it has ended. It never blocks.
    fn has_succeeded(&mut self, command: &Command) -> io::Result<bool> {
        let Some(process) = &mut self.running else {
            match self.spawner.spawn_other(command)? {
                Ok(process) => self.running = Some(process),
                Err(cause) => self.last_failure = Some(cause),
            }
            return Ok(false);
        };
        let status = process.group.status()?;
        process.log.read_available(|bytes| self.output.extend_from_slice(bytes))?;
        let Some(status) = status else {
            self.output.drain(..self.output.len().saturating_sub(PROBE_TAIL));
            return Ok(false);
        };
        self.running = None;
        let text = self.spawner.invocation.secrets().mask(&std::mem::take(&mut self.output));
        let line = text.trim_end().lines().last().unwrap_or_default();
        self.last_failure = Some(line[..line.floor_char_boundary(LONGEST_QUOTE)].to_owned());
        Ok(status.success())
    }
}
