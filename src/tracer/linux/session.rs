//! The life of a tracer process: it starts a command, keeps its processes going from stop to stop,
//! and reports what they used. It passes every signal on, and ends only when its last tracee has.

use std::ffi::{CString, OsStr, c_int};
use std::io::{self, Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use hashbrown::HashSet;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{Pid, Signal, kill_process};
use serde_bytes::ByteBuf;

use super::calls;
use super::inspect::Inspector;
use super::spawn::{Exec, Plan, Spawner};
use super::sys::{self, Tid, Waited};
use crate::tracer::access::{Trace, Uses};
use crate::tracer::protocol::{Launch, Reply, Report, StartError, receive, send};
use crate::tracer::recorder::Follow;

/// How long a command that cannot run under a tracer gets to clean up, before it is killed.
const GRACE: Duration = Duration::from_secs(2);

/// Returns when weaver has closed the socket, or when what a command left running has ended.
pub fn serve_on(socket: &UnixStream) -> io::Result<()> {
    sys::block_child_signal();
    let spawner = match Spawner::start() {
        Ok(spawner) => spawner,
        Err(error) => {
            return send(
                socket,
                &Reply { pid: None, result: refused("a seccomp filter", error) },
                &[],
            );
        }
    };
    let reply = self_check(&spawner);
    send(socket, &reply, &[])?;
    while reply.result.is_ok() {
        let (launch, streams): (Launch, _) = receive(socket)?;
        let mut session = Session::new(&launch.root);
        let reply = session.launch(launch, streams, &spawner);
        // If weaver has died, this fails. The tracer then ends, and the command with it.
        send(socket, &reply, &[])?;
        if reply.result.is_err() {
            continue;
        }
        let is_occupied = session.run_until_asked(socket);
        let reported = send(socket, &Report { trace: session.take_trace(), is_occupied }, &[])
            .and_then(|()| receive::<()>(socket));
        if is_occupied || reported.is_err() {
            while session.step(true) {}
            break;
        }
    }
    Ok(())
}

/// Under another tracer, attaching fails. Under a filter that hands calls to a listener, as some
/// sandboxes have, it succeeds and no call stops. So a test process must be seen to make each.
fn self_check(spawner: &Spawner) -> Reply {
    let refuse = |reason: &str| Err(StartError::Refused(reason.into()));
    let numbers = calls::for_self_check();
    let mut session = Session::new(b"/");
    let mut reply = session.start(Plan::SelfCheck(numbers.clone()), spawner);
    let own_link = std::fs::read_link("/proc/self").unwrap_or_default();
    if reply.result.is_err() {
        return reply;
    } else if own_link.to_str() != Some(&std::process::id().to_string()) {
        reply.result = refuse("`/proc` does not show this process");
    } else if session.calls_seen != numbers.len() {
        reply.result = refuse("a sandbox around weaver intercepts system calls");
    } else if !matches!(session.take_trace(), Trace::Complete(_)) {
        reply.result = refuse("the kernel does not show a call's arguments; that takes Linux 5.3");
    }
    reply
}

fn refused(what: &str, error: io::Error) -> Result<(), StartError> {
    Err(StartError::Refused(format!("the system does not allow {what}: {error}")))
}

struct Session {
    /// `None` once the trace has been reported.
    inspector: Option<Inspector>,
    /// The threads that have stopped at least once, and have not ended.
    tracees: HashSet<Tid>,
    leader: Tid,
    leader_status: Option<c_int>,
    has_executed: bool,
    calls_seen: usize,
    /// A process has failed right after the command was refused io_uring.
    gave_up_on_io_uring: bool,
    /// Set when the command has been told to end, because it cannot run under a tracer.
    kill_at: Option<Instant>,
}

impl Session {
    fn new(root: &[u8]) -> Self {
        Self {
            inspector: Some(Inspector::new(root)),
            tracees: HashSet::new(),
            leader: 0,
            leader_status: None,
            has_executed: false,
            calls_seen: 0,
            gave_up_on_io_uring: false,
            kill_at: None,
        }
    }

    fn launch(&mut self, launch: Launch, streams: Vec<OwnedFd>, spawner: &Spawner) -> Reply {
        let text = |bytes: ByteBuf| CString::new(bytes.into_vec());
        let texts = |all: Vec<ByteBuf>| all.into_iter().map(text).collect::<Result<Vec<_>, _>>();
        let Launch { program, arguments, environment, dir, passed_over, .. } = launch;
        if let Some(Inspector { recorder, .. }) = &mut self.inspector
            && !passed_over.is_empty()
        {
            let dir = std::fs::canonicalize(OsStr::from_bytes(&dir)).unwrap_or_default();
            for path in passed_over {
                recorder.record(dir.as_os_str().as_bytes(), &path, Follow::Yes, Uses::LOOK);
            }
        }
        let (Ok(program), Ok(arguments), Ok(environment), Ok(dir), 3) =
            (text(program), texts(arguments), texts(environment), text(dir), streams.len())
        else {
            return Reply { pid: None, result: Err(StartError::Exec(libc::EINVAL)) };
        };
        self.start(Plan::Exec(Exec { program, arguments, environment, dir, streams }), spawner)
    }

    /// Returns when the new process has executed its program, or has ended.
    fn start(&mut self, plan: Plan, spawner: &Spawner) -> Reply {
        let mut channel;
        (self.leader, channel) = match spawner.spawn(plan) {
            Ok(spawned) => spawned,
            Err(error) => return Reply { pid: None, result: refused("a new process", error) },
        };
        let pid = Some(self.leader);
        let attached = sys::seize(self.leader);
        let _ = channel.write_all(&[attached.is_ok().into()]);
        if let Err(error) = attached {
            return Reply { pid, result: refused("`ptrace`", error) };
        }
        while !self.has_executed && self.leader_status.is_none() && self.step(true) {}
        let mut errno = [0];
        let has_failed = !self.has_executed && channel.read_exact(&mut errno).is_ok();
        Reply {
            pid,
            result: if has_failed { Err(StartError::Exec(errno[0].into())) } else { Ok(()) },
        }
    }

    /// Traces until no tracee is left, or the leader has ended and weaver asks for the report or has
    /// died. Returns whether a tracee is left.
    fn run_until_asked(&mut self, socket: &UnixStream) -> bool {
        loop {
            let blocks = self.leader_status.is_none() && self.kill_at.is_none();
            if !self.step(blocks) {
                return false;
            }
            match self.kill_at {
                Some(at) if at <= Instant::now() => self.signal_all(Signal::KILL),
                None if !blocks && is_readable(socket) => return true,
                _ => {}
            }
        }
    }

    /// Handles the next event, or waits briefly for one. Returns `false` if no tracee is left.
    fn step(&mut self, blocks: bool) -> bool {
        match sys::wait(blocks) {
            Waited::Event(tid, status) if libc::WIFSTOPPED(status) => self.on_stop(tid, status),
            Waited::Event(tid, status) => self.on_end(tid, status),
            Waited::NothingYet => sys::pause_briefly(),
            Waited::NoTracees => return false,
        }
        true
    }

    fn on_stop(&mut self, tid: Tid, status: c_int) {
        self.tracees.insert(tid);
        let signal = libc::WSTOPSIG(status);
        match status >> 16 {
            0 => return sys::resume(tid, signal),
            libc::PTRACE_EVENT_STOP if signal != libc::SIGTRAP => return sys::leave_stopped(tid),
            libc::PTRACE_EVENT_SECCOMP => self.on_call(tid),
            libc::PTRACE_EVENT_EXEC => {
                self.has_executed = true;
                if let Some(former) = sys::former_id(tid).filter(|&former| former != tid) {
                    self.tracees.remove(&former);
                }
            }
            _ => {}
        }
        sys::resume(tid, 0);
    }

    fn on_call(&mut self, tid: Tid) {
        self.calls_seen += 1;
        let Some(inspector) = &mut self.inspector else { return };
        if self.kill_at.is_some() {
            return;
        }
        inspector.inspect(tid);
        if inspector.obstacle.is_some() {
            // The others end as they would on an interrupt, and so clean up what they have begun.
            self.kill_at = Some(Instant::now() + GRACE);
            self.signal_all(Signal::TERM);
            signal(tid, Signal::KILL);
        }
    }

    fn on_end(&mut self, tid: Tid, status: c_int) {
        self.tracees.remove(&tid);
        self.gave_up_on_io_uring |=
            status != 0 && self.inspector.as_ref().is_some_and(|it| it.lacks_io_uring);
        if tid == self.leader {
            self.leader_status.get_or_insert(status);
        }
    }

    /// A tracee's id cannot be reused before its tracer has waited for its end.
    fn signal_all(&self, which: Signal) {
        for &tid in &self.tracees {
            signal(tid, which);
        }
    }

    fn take_trace(&mut self) -> Trace {
        match self.inspector.take() {
            Some(Inspector { obstacle: Some(reason), .. }) => Trace::Obstructed(reason),
            Some(_) if self.gave_up_on_io_uring && self.leader_status != Some(0) => {
                Trace::MayBeObstructed("it needs io_uring".into())
            }
            Some(inspector) => {
                inspector.recorder.finish().map_or_else(Trace::Incomplete, Trace::Complete)
            }
            None => Trace::Incomplete("its trace has been reported before".into()),
        }
    }
}

fn signal(tid: Tid, signal: Signal) {
    if let Some(pid) = Pid::from_raw(tid) {
        let _ = kill_process(pid, signal);
    }
}

fn is_readable(socket: &UnixStream) -> bool {
    let now = Timespec { tv_sec: 0, tv_nsec: 0 };
    poll(&mut [PollFd::new(socket, PollFlags::IN)], Some(&now)).is_ok_and(|ready| ready > 0)
}
