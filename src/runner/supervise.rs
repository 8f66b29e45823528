//! Watches one local process through one attempt: feeds it, logs what it prints, and enforces the
//! timeout and the order to stop. All of it is one `poll` loop, which nothing else can block.

use std::io::{self, PipeWriter};
use std::os::fd::AsFd;
use std::os::unix::process::ExitStatusExt;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::{Errno, ioctl_fionread};

#[cfg(target_os = "linux")]
use super::banner::BannerWatch;
use super::group::Group;
use super::invocation::Invocation;
use super::output_pipe::OutputPipe;
use super::terminal::{StopWatcher, awake_now};
use super::termination::{AbnormalEnd, MAX_COLLECTED, Termination};
use crate::graph::OnInterrupt;
use crate::runs::LogWriter;
use crate::tracer::{Trace, Tracer};

/// How often the process group is checked when no descriptor would announce its exit.
const POLL_INTERVAL: Duration = Duration::from_millis(5);

/// How long the rest of a group is spared after its leader has exited. After `setsid daemon &` the
/// shell may exit before its child has left the group.
const TIME_TO_LEAVE_GROUP: Duration = Duration::from_millis(100);

/// How long a command that has failed waits to see whether one of its services has died.
const TIME_TO_DIE: Duration = Duration::from_millis(100);

/// A started command, and weaver's ends of its pipes.
pub struct Process {
    pub group: Group,
    /// Writes to it never block. `None` once it is closed.
    pub stdin: Option<PipeWriter>,
    /// Standard error, and standard output unless that is collected.
    pub log: OutputPipe,
    /// Standard output, if that is collected.
    pub collected: OutputPipe,
    /// Set if the terminal may stop it.
    pub stops: Option<StopWatcher>,
    /// Set for a persistent worker, until its first line.
    #[cfg(target_os = "linux")]
    pub banner_watch: Option<BannerWatch>,
    /// Holds the child's ends of the pipes open, so that `poll` wakes once for the exit, and not
    /// also as each pipe closes.
    pub _child_pipe_ends: Option<Box<dyn Send>>,
    /// If it was to be traced: its tracer, or why it has none.
    pub tracer: Option<Result<Tracer, String>>,
}

/// What ends an attempt.
#[derive(Clone, Copy, PartialEq)]
pub enum Until {
    Exit,
    /// A persistent worker's answer: one line on standard output.
    Answer,
}

/// The state of the `poll` loop for one attempt. Its times are on the clock of [`awake_now`].
struct Attempt<'a> {
    invocation: &'a Invocation<'a>,
    termination: Termination,
    has_seen_stop_request: bool,
    has_lost_service: bool,
    /// The signal that weaver has sent to the group.
    sent_signal: Option<i32>,
    timeout_at: Option<Instant>,
    kill_at: Option<Instant>,
    /// When the group's leader was first seen to have exited.
    exited_at: Option<Instant>,
}

/// What one `poll` found.
#[derive(Clone, Copy)]
struct Ready {
    log: bool,
    collected: bool,
    /// The leader has exited, or there is no descriptor that would say so.
    may_have_exited: bool,
}

impl Process {
    /// Writes `item` to standard input and waits. Afterwards the process group is gone, unless it
    /// is a worker that has answered.
    pub fn supervise(
        &mut self,
        invocation: &Invocation,
        item: &[u8],
        until: Until,
        log: &mut LogWriter,
    ) -> io::Result<Termination> {
        let mut attempt = Attempt::new(invocation);
        let mut unsent = item;
        // How much of standard output has been searched for a line break.
        let mut searched = 0;
        loop {
            self.feed(&mut unsent, until);
            let ready = self.wait(&attempt, unsent)?;
            let stdout = &mut attempt.termination.stdout;
            self.read(ready, stdout, log)?;
            if stdout.len() as u64 > MAX_COLLECTED.0 {
                attempt.termination.abnormal = Some(AbnormalEnd::too_much_output());
                break;
            }
            let awaits_answer = until == Until::Answer && attempt.sent_signal.is_none();
            if awaits_answer && stdout[searched..].contains(&b'\n') {
                self.drain(stdout, |bytes| log.write(bytes))?;
                let has_read_item = unsent.is_empty() && self.has_read_stdin();
                if has_read_item && is_one_line(stdout) && !self.is_banner(stdout, item) {
                    return Ok(Termination { exit_code: Some(0), ..attempt.termination });
                }
                attempt.termination.abnormal = Some(AbnormalEnd::worker_out_of_sync());
                break;
            }
            searched = stdout.len();
            if ready.may_have_exited && self.has_finished(&mut attempt)? {
                break;
            }
            if self.is_stuck_on_terminal() {
                let hint = AbnormalEnd::terminal_hint(invocation.task);
                attempt.termination.abnormal.get_or_insert(AbnormalEnd::Broken(hint));
                break;
            }
            let now = awake_now();
            self.send_due_signals(&mut attempt, now);
            if attempt.check_kill(now) {
                break;
            }
        }
        self.finish(attempt, until, log)
    }

    /// Kills what is left of the group, and says how the attempt ended.
    fn finish(
        &mut self,
        attempt: Attempt,
        until: Until,
        log: &mut LogWriter,
    ) -> io::Result<Termination> {
        self.group.kill_and_wait();
        let mut termination = attempt.termination;
        self.drain(&mut termination.stdout, |bytes| log.write(bytes))?;
        termination.trace =
            self.tracer.take().map(|it| it.map_or_else(Trace::Incomplete, Tracer::finish));
        if let Some(status) = self.group.status()? {
            termination.exit_code = status.code();
            termination.signal = status.signal();
        }
        if let Some(loan) = self.stops.take().and_then(|stops| stops.loan)
            && !termination.succeeded()
            && !termination.failed_by_itself()
        {
            loan.reset_screen();
        }
        // A client may hear of a server's death before weaver does.
        if termination.abnormal.is_none() && !termination.succeeded() {
            attempt.invocation.services.iter().for_each(|service| service.pause(TIME_TO_DIE));
        }
        if until == Until::Answer && termination.abnormal.is_none() {
            if is_one_line(&termination.stdout) {
                // The worker answered, and then exited.
                termination.exit_code = Some(0);
                termination.signal = None;
            } else if termination.succeeded() {
                termination.abnormal =
                    Some(AbnormalEnd::Broken("the worker exited without an answer".into()));
            }
        }
        // Ctrl-C also reaches a process that is still being moved out of weaver's group.
        if termination.abnormal.is_none()
            && let Some(signal) = termination.signal
            && attempt.invocation.stop.is_caused_by(signal)
        {
            termination.abnormal = Some(AbnormalEnd::Interrupted);
        }
        Ok(termination)
    }

    /// One byte may be left in the pipe, because a JSON parser need not read the line break.
    fn has_read_stdin(&self) -> bool {
        self.stdin.as_ref().is_none_or(|pipe| !matches!(ioctl_fionread(pipe), Ok(2..)))
    }

    /// Whether `line` was printed before the worker first read. A worker that echoes its item with
    /// `splice` shows on Linux as a write and then a read, so the item itself is never a banner.
    #[cfg(target_os = "linux")]
    fn is_banner(&mut self, line: &[u8], item: &[u8]) -> bool {
        self.banner_watch.take().is_some_and(|watch| line != item && watch.printed_before_reading())
    }

    #[cfg(not(target_os = "linux"))]
    fn is_banner(&mut self, _line: &[u8], _item: &[u8]) -> bool {
        false
    }

    /// Writes as much of `unsent` as the pipe takes. A worker's pipe stays open for its next item.
    fn feed(&mut self, unsent: &mut &[u8], until: Until) {
        if let Some(stdin) = &self.stdin
            && !unsent.is_empty()
        {
            match rustix::io::write(stdin, unsent) {
                Ok(written) => *unsent = &unsent[written..],
                Err(Errno::AGAIN | Errno::INTR) => {}
                // A command need not read its item.
                Err(_) => *unsent = b"",
            }
        }
        if unsent.is_empty() && until == Until::Exit {
            self.stdin = None;
        }
    }

    /// Blocks until a pipe is ready, the leader exits, the run stops, a service ends, or a deadline passes.
    fn wait(&self, attempt: &Attempt, unsent: &[u8]) -> io::Result<Ready> {
        let exit_fd = self.group.exit_fd.as_ref().filter(|_| attempt.exited_at.is_none());
        let stdin = self.stdin.as_ref().filter(|_| !unsent.is_empty());
        let stop = attempt.invocation.stop;
        let stop_fd =
            if attempt.has_seen_stop_request { stop.kill_fd() } else { stop.request_fd() };
        let watched = [
            self.log.fd().map(|fd| (fd, PollFlags::IN)),
            self.collected.fd().map(|fd| (fd, PollFlags::IN)),
            exit_fd.map(|fd| (fd.as_fd(), PollFlags::IN)),
            stdin.map(|pipe| (pipe.as_fd(), PollFlags::OUT)),
            Some((stop_fd, PollFlags::IN)),
        ];
        let mut polled: Vec<PollFd> = watched
            .iter()
            .flatten()
            .map(|&(fd, flags)| PollFd::from_borrowed_fd(fd, flags))
            .collect();
        let services = attempt.invocation.services.iter().filter(|_| !attempt.has_lost_service);
        polled.extend(services.map(|it| PollFd::from_borrowed_fd(it.end_fd(), PollFlags::IN)));
        let next_look =
            self.stops.as_ref().filter(|_| attempt.is_running()).map(|stops| stops.next_look);
        let deadline = [attempt.timeout_at, attempt.kill_at, next_look].into_iter().flatten().min();
        let mut timeout = deadline.map(|at| at.saturating_duration_since(awake_now()));
        if exit_fd.is_none() {
            timeout = Some(timeout.map_or(POLL_INTERVAL, |time| time.min(POLL_INTERVAL)));
        }
        let timeout = timeout.and_then(|time| Timespec::try_from(time).ok());
        match poll(&mut polled, timeout.as_ref()) {
            Ok(_) | Err(Errno::INTR) => {}
            Err(errno) => return Err(errno.into()),
        }
        // `polled` begins with an element for each `Some` in `watched`, in the same order.
        let mut has_events = polled.iter().map(|fd| !fd.revents().is_empty());
        let [log, collected, exited, ..] =
            watched.map(|fd| fd.is_some() && has_events.next() == Some(true));
        Ok(Ready { log, collected, may_have_exited: exited || exit_fd.is_none() })
    }

    fn read(&mut self, ready: Ready, stdout: &mut Vec<u8>, log: &mut LogWriter) -> io::Result<()> {
        if ready.log {
            self.log.read_once(|bytes| log.write(bytes))?;
        }
        if ready.collected {
            self.collected.read_once(|bytes| stdout.extend_from_slice(bytes))?;
        }
        Ok(())
    }

    /// Reads what is in the pipes now.
    pub fn drain(&mut self, stdout: &mut Vec<u8>, log: impl FnMut(&[u8])) -> io::Result<()> {
        self.log.read_available(log)?;
        self.collected.read_available(|bytes| stdout.extend_from_slice(bytes))
    }

    /// Whether the leader has exited and nothing else in the group is worth waiting for.
    fn has_finished(&mut self, attempt: &mut Attempt) -> io::Result<bool> {
        if self.group.status()?.is_none() {
            // A traced leader can be reaped only once its tracer has had the news.
            std::thread::yield_now();
            return Ok(false);
        }
        attempt.timeout_at = None;
        let exited_at = *attempt.exited_at.get_or_insert_with(awake_now);
        Ok(match attempt.sent_signal {
            // A shell dies of the signal at once, while the program that it ran still cleans up.
            // Without `/proc`, an open log is the only sign of such a program.
            Some(signal) => !self.group.is_handling(signal).unwrap_or(self.log.is_open()),
            None => !self.group.exists() || awake_now() - exited_at >= TIME_TO_LEAVE_GROUP,
        })
    }

    /// Forwards the run's stop signal, and sends SIGTERM at the timeout or when a service is lost.
    fn send_due_signals(&mut self, attempt: &mut Attempt, now: Instant) {
        let invocation = attempt.invocation;
        if let Some(signal) = invocation.stop.signal()
            && !attempt.has_seen_stop_request
        {
            attempt.has_seen_stop_request = true;
            if attempt.is_running() && invocation.task.options.on_interrupt == OnInterrupt::Stop {
                self.send_signal(attempt, signal, AbnormalEnd::Interrupted);
            }
        }
        if !attempt.has_lost_service
            && let Some(lost) = invocation.services.iter().find(|service| service.has_ended())
        {
            attempt.has_lost_service = true;
            if attempt.is_running() {
                let cause = format!("its service `{}` has died", lost.name);
                self.send_signal(attempt, libc::SIGTERM, AbnormalEnd::Broken(cause));
                attempt.kill_at.get_or_insert(now + invocation.grace);
            }
        }
        if attempt.timeout_at.is_some_and(|at| at <= now) {
            attempt.timeout_at = None;
            self.send_signal(attempt, libc::SIGTERM, AbnormalEnd::TimedOut);
            attempt.kill_at = Some(now + invocation.grace);
        }
    }

    fn send_signal(&mut self, attempt: &mut Attempt, signal: i32, reason: AbnormalEnd) {
        attempt.termination.abnormal.get_or_insert(reason);
        attempt.sent_signal = Some(signal);
        self.group.ask_to_exit(signal);
    }

    /// Whether the terminal has stopped it for good.
    pub fn is_stuck_on_terminal(&mut self) -> bool {
        let is_running = !self.group.is_reaped();
        is_running && self.stops.as_mut().is_some_and(|stops| stops.is_stuck(self.group.id))
    }
}

impl<'a> Attempt<'a> {
    fn new(invocation: &'a Invocation<'a>) -> Self {
        Self {
            invocation,
            termination: Termination::default(),
            has_seen_stop_request: false,
            has_lost_service: false,
            sent_signal: None,
            timeout_at: invocation.task.options.timeout.map(|timeout| awake_now() + timeout),
            kill_at: None,
            exited_at: None,
        }
    }

    fn is_running(&self) -> bool {
        self.exited_at.is_none()
    }

    /// Whether the group must be killed now: the run is being killed, or the grace period after a
    /// timeout is over. In the first case a command that still runs is marked as interrupted.
    fn check_kill(&mut self, now: Instant) -> bool {
        if self.invocation.stop.is_killing() {
            if self.is_running() {
                self.termination.abnormal.get_or_insert(AbnormalEnd::Interrupted);
            }
            return true;
        }
        self.kill_at.is_some_and(|at| at <= now)
    }
}

fn is_one_line(bytes: &[u8]) -> bool {
    memchr::memchr(b'\n', bytes).is_some_and(|end| end + 1 == bytes.len())
}
