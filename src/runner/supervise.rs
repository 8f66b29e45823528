//! Watches one local process through one attempt: feeds it, logs what it prints, and enforces the
//! timeout and the order to stop. All of it is one `poll` loop, which nothing else can block.

use std::io::{self, PipeReader, PipeWriter};
use std::os::fd::AsFd;
use std::os::unix::process::ExitStatusExt;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::process::Signal;

use super::group::Group;
use super::{Cut, Ended, Job, MAX_COLLECTED};
use crate::graph::OnInterrupt;
use crate::runs::LogWriter;

/// How often things are checked that no descriptor announces.
const TICK: Duration = Duration::from_millis(5);

/// After `setsid daemon &` the shell may exit before its child has left the group.
const TIME_TO_LEAVE: Duration = Duration::from_millis(100);

pub struct Process {
    pub group: Group,
    /// Never blocks.
    pub stdin: Option<PipeWriter>,
    /// Standard error, and standard output unless that is collected.
    pub log: Option<PipeReader>,
    pub collected: Option<PipeReader>,
    /// Of a worker, until its first line.
    #[cfg(target_os = "linux")]
    pub first_moves: Option<super::banner::FirstMoves>,
    /// Holds the pipes' other ends open, so that the exit alone wakes the watcher, and not their closing too.
    pub _ends: Option<std::process::Command>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Until {
    Exit,
    /// A persistent worker's answer.
    Line,
}

struct Attempt<'a> {
    job: &'a Job<'a>,
    ended: Ended,
    seen_request: bool,
    /// The signal that weaver has sent.
    sent: Option<i32>,
    timeout_at: Option<Instant>,
    kill_at: Option<Instant>,
    exited_at: Option<Instant>,
}

impl Process {
    pub fn supervise(
        &mut self,
        job: &Job,
        item: &[u8],
        until: Until,
        log: &mut LogWriter,
    ) -> io::Result<Ended> {
        let timeout_at = job.task.options.timeout.map(|timeout| Instant::now() + timeout);
        let mut attempt = Attempt {
            job,
            ended: Ended::default(),
            seen_request: false,
            sent: None,
            timeout_at,
            kill_at: None,
            exited_at: None,
        };
        let (mut input, mut searched) = (item, 0);
        loop {
            self.feed(&mut input, until);
            let ready = self.wait(&attempt, !input.is_empty())?;
            self.read(ready, &mut attempt.ended.stdout, log)?;
            let stdout = &mut attempt.ended.stdout;
            if stdout.len() as u64 > MAX_COLLECTED.0 {
                attempt.ended.cut = Some(Cut::too_much_output());
                break;
            }
            if until == Until::Line && attempt.sent.is_none() && stdout[searched..].contains(&b'\n')
            {
                self.drain(stdout, |bytes| log.write(bytes))?;
                // One byte may be left: a reader of JSON need not take the line break.
                let has_read = input.is_empty()
                    && self
                        .stdin
                        .as_ref()
                        .is_none_or(|pipe| !matches!(rustix::io::ioctl_fionread(pipe), Ok(2..)));
                let is_one_line = memchr::memchr(b'\n', stdout) == Some(stdout.len() - 1);
                if has_read && is_one_line && !self.is_banner(stdout, item) {
                    return Ok(Ended { exit_code: Some(0), ..attempt.ended });
                }
                attempt.ended.cut = Some(Cut::out_of_step());
                break;
            }
            searched = stdout.len();
            if (ready.exit && self.is_over(&mut attempt)?) || !self.enforce(&mut attempt) {
                break;
            }
        }
        self.group.end();
        let mut ended = attempt.ended;
        self.drain(&mut ended.stdout, |bytes| log.write(bytes))?;
        let status = self.group.status()?;
        (ended.exit_code, ended.signal) =
            (status.and_then(|s| s.code()), status.and_then(|s| s.signal()));
        if until == Until::Line && ended.cut.is_none() {
            match memchr::memchr(b'\n', &ended.stdout) {
                // It answered, and then exited.
                Some(end) if end + 1 == ended.stdout.len() => {
                    (ended.exit_code, ended.signal) = (Some(0), None)
                }
                _ if ended.succeeded() => {
                    ended.cut = Some(Cut::Broken("the worker exited without an answer".into()))
                }
                _ => {}
            }
        }
        // Ctrl-C also reaches a process that is still being moved out of weaver's group.
        if ended.cut.is_none() && ended.signal.is_some_and(|signal| job.stop.is_coming(signal)) {
            ended.cut = Some(Cut::Interrupted);
        }
        Ok(ended)
    }

    /// Linux reports a `splice` as a write and then a read, so the item itself is no banner.
    #[cfg(target_os = "linux")]
    fn is_banner(&mut self, line: &[u8], item: &[u8]) -> bool {
        self.first_moves.take().is_some_and(|moves| line != item && moves.began_with_a_banner())
    }

    #[cfg(not(target_os = "linux"))]
    fn is_banner(&mut self, _line: &[u8], _item: &[u8]) -> bool {
        false
    }

    fn feed(&mut self, input: &mut &[u8], until: Until) {
        if let Some(stdin) = self.stdin.as_ref().filter(|_| !input.is_empty()) {
            match rustix::io::write(stdin, input) {
                Ok(written) => *input = &input[written..],
                Err(Errno::AGAIN | Errno::INTR) => {}
                // A command need not read its item.
                Err(_) => *input = b"",
            }
        }
        if input.is_empty() && until == Until::Exit {
            self.stdin = None;
        }
    }

    fn wait(&self, attempt: &Attempt, has_input: bool) -> io::Result<Ready> {
        let exit = self.group.exit_notice.as_ref().filter(|_| attempt.exited_at.is_none());
        let watched = [
            self.log.as_ref().map(|pipe| (pipe.as_fd(), PollFlags::IN)),
            self.collected.as_ref().map(|pipe| (pipe.as_fd(), PollFlags::IN)),
            exit.map(|notice| (notice.as_fd(), PollFlags::IN)),
            self.stdin.as_ref().filter(|_| has_input).map(|pipe| (pipe.as_fd(), PollFlags::OUT)),
            Some((attempt.job.stop.next_step(attempt.seen_request), PollFlags::IN)),
        ];
        let mut polled: Vec<PollFd> = watched
            .iter()
            .flatten()
            .map(|&(fd, flags)| PollFd::from_borrowed_fd(fd, flags))
            .collect();
        let deadlines = [attempt.timeout_at, attempt.kill_at].into_iter().flatten();
        let waits = deadlines
            .map(|at| at.saturating_duration_since(Instant::now()))
            .chain(exit.is_none().then_some(TICK));
        match poll(&mut polled, waits.min().and_then(|wait| Timespec::try_from(wait).ok()).as_ref())
        {
            Ok(_) | Err(Errno::INTR) => {}
            Err(errno) => return Err(errno.into()),
        }
        let mut results = polled.iter().map(|fd| !fd.revents().is_empty());
        let [log, collected, exited, ..] =
            watched.map(|slot| slot.is_some() && results.next() == Some(true));
        Ok(Ready { log, collected, exit: exited || exit.is_none() })
    }

    fn read(&mut self, ready: Ready, stdout: &mut Vec<u8>, log: &mut LogWriter) -> io::Result<()> {
        if ready.log {
            read_some(&mut self.log, |bytes| log.write(bytes))?;
        }
        if ready.collected {
            read_some(&mut self.collected, |bytes| stdout.extend_from_slice(bytes))?;
        }
        Ok(())
    }

    /// Takes what is in the pipes now and no more: a process that has left the group may hold them.
    pub fn drain(&mut self, stdout: &mut Vec<u8>, mut log: impl FnMut(&[u8])) -> io::Result<()> {
        let mut take = |is_log: bool, bytes: &[u8]| {
            if is_log { log(bytes) } else { stdout.extend_from_slice(bytes) }
        };
        for (is_log, pipe) in [(true, &mut self.log), (false, &mut self.collected)] {
            let mut left = pipe.as_ref().map_or(Ok(0), rustix::io::ioctl_fionread)? as usize;
            while left > 0 && pipe.is_some() {
                left = left.saturating_sub(read_some(pipe, |bytes| take(is_log, bytes))?);
            }
        }
        Ok(())
    }

    /// Whether the leader has exited and nothing else in the group is worth waiting for.
    fn is_over(&mut self, attempt: &mut Attempt) -> io::Result<bool> {
        if self.group.status()?.is_none() {
            return Ok(false);
        }
        attempt.timeout_at = None;
        let exited_at = *attempt.exited_at.get_or_insert_with(Instant::now);
        Ok(match attempt.sent {
            // A shell dies of the signal at once, while the program that it ran still cleans up.
            Some(signal) => !self.group.is_handling(signal).unwrap_or(self.log.is_some()),
            None => !self.group.exists() || exited_at.elapsed() >= TIME_TO_LEAVE,
        })
    }

    /// Sends the signals that are due. `false` once the group must be killed.
    fn enforce(&mut self, attempt: &mut Attempt) -> bool {
        let (job, now) = (attempt.job, Instant::now());
        let is_running = attempt.exited_at.is_none();
        let mut send = |attempt: &mut Attempt, signal: i32, cut: Cut| {
            attempt.ended.cut.get_or_insert(cut);
            attempt.sent = Some(signal);
            self.group.signal(Signal::from_named_raw(signal).unwrap_or(Signal::TERM));
            // A process that is stopped would not see it otherwise.
            self.group.signal(Signal::CONT);
        };
        if let Some(signal) = job.stop.signal().filter(|_| !attempt.seen_request) {
            attempt.seen_request = true;
            if is_running && job.task.options.on_interrupt == OnInterrupt::Stop {
                send(attempt, signal, Cut::Interrupted);
            }
        }
        if attempt.timeout_at.take_if(|at| *at <= now).is_some() {
            send(attempt, libc::SIGTERM, Cut::TimedOut);
            attempt.kill_at = Some(now + job.grace);
        }
        if job.stop.is_killing() && is_running {
            attempt.ended.cut.get_or_insert(Cut::Interrupted);
        }
        !job.stop.is_killing() && attempt.kill_at.is_none_or(|at| now < at)
    }

    /// Whether an idle worker has printed what nobody asked for.
    pub fn has_spoken(&self) -> bool {
        self.collected.as_ref().is_some_and(|pipe| rustix::io::ioctl_fionread(pipe) != Ok(0))
    }
}

#[derive(Clone, Copy)]
struct Ready {
    log: bool,
    collected: bool,
    /// The leader has exited, or may have.
    exit: bool,
}

/// One read from a pipe that is ready. The pipe is closed at its end.
fn read_some(pipe: &mut Option<PipeReader>, take: impl FnOnce(&[u8])) -> io::Result<usize> {
    let Some(reader) = pipe else { return Ok(0) };
    let mut buffer = [std::mem::MaybeUninit::uninit(); 64 << 10];
    match rustix::io::read(reader, &mut buffer) {
        Ok(([], _)) => *pipe = None,
        Ok((bytes, _)) => {
            take(bytes);
            return Ok(bytes.len());
        }
        Err(Errno::INTR) => {}
        Err(errno) => return Err(errno.into()),
    }
    Ok(0)
}
