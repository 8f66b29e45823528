//! The thread of one service: it logs what that prints, looks for the line of its `ready`, and ends it
//! when told to. It sleeps while the service is silent.

use std::io;
use std::os::fd::AsFd;
use std::os::unix::process::ExitStatusExt;
use std::time::{Duration, Instant};

use regex::bytes::Regex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::process::{Signal, kill_process};

use crate::escapes::{self, Keep};
use crate::runner::processes::{self, ProcessInfo};
use crate::runner::service::{End, Service};
use crate::runner::signals::signal_name;
use crate::runner::supervise::Process;
use crate::runner::terminal::awake_now;
use crate::runner::ward::Ward;
use crate::runs::LogWriter;

/// How often the process group is checked when no descriptor would announce its exit.
const POLL_INTERVAL: Duration = Duration::from_millis(20);

/// How long killed processes are waited for.
const KILL_TIMEOUT: Duration = Duration::from_secs(5);

/// Of a longer line, only the end is searched.
const LONGEST_LINE: usize = 64 << 10;

pub struct Keeper {
    pub process: Process,
    pub log: LogWriter,
    /// `None` once a line has matched.
    pub awaited_line: Option<Regex>,
    /// The cause of death if the terminal stops it.
    pub wants_terminal: String,
    pub ward: Ward,
}

impl Keeper {
    /// Returns when nothing of the service is left running.
    pub fn keep(mut self, service: &Service) -> End {
        let end = self.supervise(service).unwrap_or_else(|error| {
            End::Died(format!("was ended, because weaver lost track of it: {error}"))
        });
        self.process.group.kill_and_wait();
        self.kill_strays();
        let _ = self.process.log.read_available(|bytes| self.log.write(bytes));
        // No result depends on this log.
        let _ = self.log.close();
        end
    }

    fn supervise(&mut self, service: &Service) -> io::Result<End> {
        let mut line = Vec::new();
        let mut is_stopping = false;
        let mut strays: Vec<ProcessInfo> = Vec::new();
        loop {
            self.wait(service, is_stopping)?;
            let Self { process, log, awaited_line, .. } = self;
            process.log.read_available(|bytes| {
                log.write(bytes);
                if awaited_line
                    .take_if(|regex| has_matching_line(regex, &mut line, bytes))
                    .is_some()
                {
                    service.set_printed_ready_line();
                }
            })?;
            match process.group.status()? {
                Some(status) if !is_stopping => {
                    return Ok(End::Died(match status.code() {
                        Some(0) => {
                            "exited with code 0, but a service must keep running, in the foreground"
                                .into()
                        }
                        Some(code) => format!("exited with code {code}"),
                        None => format!("killed by {}", signal_name(status.signal().unwrap_or(0))),
                    }));
                }
                // A shell dies of the signal at once, while the server that it ran still cleans up.
                Some(_)
                    if process.group.is_handling(libc::SIGTERM) != Some(true)
                        && strays.iter().all(|it| it.live_id().is_none()) =>
                {
                    return Ok(End::Stopped);
                }
                _ if service.stop.is_killing() => return Ok(End::Stopped),
                _ if process.is_stuck_on_terminal() => {
                    return Ok(End::Died(self.wants_terminal.clone()));
                }
                _ => {}
            }
            if service.stop.is_requested() && !std::mem::replace(&mut is_stopping, true) {
                process.group.ask_to_exit(libc::SIGTERM);
                strays = self.signal_strays(Signal::TERM);
            }
        }
    }

    /// Its processes in other groups, where `timeout` or a shell with job control puts them. One that has
    /// left the session has opted out, as it has with the guardian.
    fn signal_strays(&self, signal: Signal) -> Vec<ProcessInfo> {
        let (session, group) = (processes::own_ids().session, self.process.group.id.as_raw_pid());
        let mut strays = processes::all().unwrap_or_default();
        strays.retain(|it| {
            it.session == session
                && it.group != group
                && it.environment().is_some_and(|it| self.ward.is_in(&it))
        });
        strays.iter().filter_map(ProcessInfo::live_id).for_each(|id| _ = kill_process(id, signal));
        strays
    }

    fn kill_strays(&self) {
        let started = Instant::now();
        while !self.signal_strays(Signal::KILL).is_empty() && started.elapsed() < KILL_TIMEOUT {
            std::thread::sleep(POLL_INTERVAL);
        }
    }

    /// Blocks until it prints or exits, an order comes, or something must be looked for.
    fn wait(&self, service: &Service, is_stopping: bool) -> io::Result<()> {
        let Process { group, log, stops, .. } = &self.process;
        let exit = group.exit_fd.as_ref().filter(|_| !group.is_reaped()).map(AsFd::as_fd);
        let order = if is_stopping { service.stop.kill_fd() } else { service.stop.request_fd() };
        let watched = [log.fd(), exit, Some(order)].into_iter().flatten();
        let mut polled =
            Vec::from_iter(watched.map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN)));
        let timeout = match exit {
            Some(_) => stops.as_ref().map(|it| it.next_look.saturating_duration_since(awake_now())),
            None => Some(POLL_INTERVAL),
        };
        match poll(&mut polled, timeout.and_then(|time| Timespec::try_from(time).ok()).as_ref()) {
            Ok(_) | Err(Errno::INTR) => Ok(()),
            Err(errno) => Err(errno.into()),
        }
    }
}

/// `line` has what came before `bytes` on its first line, and is left with its last. That need not be
/// complete to match. Colours are no part of a line.
fn has_matching_line(regex: &Regex, line: &mut Vec<u8>, bytes: &[u8]) -> bool {
    for piece in bytes.split_inclusive(|byte| b"\r\n".contains(byte)) {
        line.drain(..line.len().saturating_sub(LONGEST_LINE));
        line.extend_from_slice(piece);
        let whole = line.strip_suffix(b"\n").or(line.strip_suffix(b"\r"));
        if regex.is_match(&escapes::strip(whole.unwrap_or(line), Keep::Nothing)) {
            return true;
        }
        if whole.is_some() {
            line.clear();
        }
    }
    false
}
