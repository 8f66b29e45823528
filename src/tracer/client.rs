//! weaver's side of the tracer processes. Each traces one command at a time, and is kept for the next.
//! They are processes, and not threads, because what a command leaves running needs its tracer even
//! after weaver has gone: without one, all its filtered calls would fail.

use std::io;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use rustix::process::{Pid, WaitOptions, waitpid};

use super::access::{LOST, Trace};
use super::protocol::{COMMAND, Launch, Reply, Report, StartError, receive, send};
use crate::own_program::own_program;

#[derive(Default)]
pub struct Tracers {
    idle: Arc<Mutex<Vec<Connection>>>,
    refusal: OnceLock<Option<String>>,
}

/// The tracer of a command that has started.
pub struct Tracer {
    connection: Connection,
    idle: Arc<Mutex<Vec<Connection>>>,
}

pub enum Start {
    /// The command's process is weaver's own child, and leads a new process group.
    Started(Pid, Tracer),
    /// The program could not be started.
    Failed(io::Error),
    /// It cannot be traced, for this reason, and has not been started.
    Refused(String),
}

/// A tracer process ends when its socket is closed and it traces nothing.
struct Connection {
    socket: UnixStream,
    process: Child,
}

impl Tracers {
    /// Why no command can be traced on this system. The first call starts a tracer to find out.
    pub fn refusal(&self) -> Option<&str> {
        let try_one = || Connection::open().map(|it| self.idle.lock().push(it)).err();
        self.refusal.get_or_init(try_one).as_deref()
    }

    /// `streams` are the command's standard input, output and error.
    pub fn start(&self, launch: &Launch, streams: [BorrowedFd; 3]) -> Start {
        if let Some(refusal) = self.refusal() {
            return Start::Refused(refusal.into());
        }
        let idle = self.idle.lock().pop();
        let connection = match idle.map_or_else(Connection::open, Ok) {
            Ok(connection) => connection,
            Err(refusal) => return Start::Refused(refusal),
        };
        let reply = send(&connection.socket, launch, &streams).and_then(|()| connection.reply());
        let Ok(Reply { pid, result }) = reply else { return Start::Refused(LOST.into()) };
        if let (Some(pid), Ok(())) = (pid.and_then(Pid::from_raw), &result) {
            return Start::Started(pid, Tracer { connection, idle: self.idle.clone() });
        }
        reap(pid);
        self.idle.lock().push(connection);
        match result {
            Err(StartError::Exec(errno)) => Start::Failed(io::Error::from_raw_os_error(errno)),
            Err(StartError::Refused(refusal)) => Start::Refused(refusal),
            Ok(()) => Start::Refused(LOST.into()),
        }
    }

    /// Ends the tracers that trace nothing, and waits for them.
    pub fn stop(&self) {
        for mut connection in self.idle.lock().drain(..) {
            let _ = connection.process.kill();
            let _ = connection.process.wait();
        }
    }
}

impl Tracer {
    /// To be called once the command's process group is gone.
    pub fn finish(self) -> Trace {
        let socket = &self.connection.socket;
        let Ok((report, _)) = send(socket, &(), &[]).and_then(|()| receive::<Report>(socket))
        else {
            return Trace::Lost;
        };
        if !report.is_occupied {
            self.idle.lock().push(self.connection);
        }
        report.trace
    }
}

impl Connection {
    /// Starts a tracer, which checks that it sees a test process's calls. The error says why not.
    fn open() -> Result<Self, String> {
        let not_started = |error| format!("the tracer process did not start: {error}");
        let mut connection = Self::spawn().map_err(not_started)?;
        let reply = connection.reply().map_err(not_started)?;
        reap(reply.pid);
        let Err(StartError::Refused(refusal)) = reply.result else { return Ok(connection) };
        let _ = connection.process.wait();
        Err(refusal)
    }

    fn spawn() -> io::Result<Self> {
        let (socket, other_end) = UnixStream::pair()?;
        let mut command = Command::new(own_program()?);
        command.arg0("weaver").arg(COMMAND).current_dir("/").process_group(0);
        // The guardian waits for a process with no environment, which may be a task in mid-`exec`.
        command.env_clear().env("WEAVER_TRACER", "1");
        command.stdin(OwnedFd::from(other_end)).stdout(Stdio::null()).stderr(Stdio::null());
        Ok(Self { socket, process: command.spawn()? })
    }

    fn reply(&self) -> io::Result<Reply> {
        Ok(receive(&self.socket)?.0)
    }
}

/// Reaps a process that a tracer has made for weaver, and that has ended or is about to.
fn reap(pid: Option<i32>) {
    if let Some(pid) = pid.and_then(Pid::from_raw) {
        let _ = rustix::io::retry_on_intr(|| waitpid(Some(pid), WaitOptions::empty()));
    }
}
