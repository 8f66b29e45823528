//! Tools that are known by what a command prints, as `rustc -vV` does. Each command runs once a run
//! for each folder and environment, on this machine.

use std::collections::BTreeMap;
use std::io::{self, PipeReader, Read};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::environment::Environment;
use super::error::InputError;
use super::files::Files;
use super::stamp::Moment;
use super::variable::{FileVariables, as_variable};
use crate::digest::{Digest, Hasher};
use crate::graph::{Size, Span, Task};

const TIME_LIMIT: Duration = Duration::from_secs(120);
const MAX_OUTPUT: Size = Size(16 << 20);

#[derive(Default)]
pub struct ToolCommands {
    /// By the digest of the command, its folder and its environment. The inner lock is held while
    /// the command runs, so that other tasks wait for it.
    states: Mutex<HashMap<Digest, Arc<Mutex<CommandState>>>>,
}

#[derive(Default)]
enum CommandState {
    #[default]
    NotRun,
    /// With the digest of what it printed.
    Succeeded(Digest),
    /// It runs again once something upstream has run, which may have installed the tool.
    Failed { started_at: Moment, cause: String },
}

impl ToolCommands {
    /// The digest of the command's standard output and standard error.
    pub fn output(
        &self,
        files: &Files,
        environment: &Environment,
        task: &Task,
        script: &str,
        from_files: &FileVariables,
        since: Moment,
    ) -> Result<Digest, InputError> {
        let options = &task.options;
        let dir = options.dir.as_deref().unwrap_or(".");
        let mut variables = BTreeMap::from_iter(environment.passed(options));
        variables.extend(from_files.iter().map(|(name, value)| as_variable(name, value)));
        variables.extend(options.env.iter().map(|(name, value)| as_variable(name, value)));
        let id = Hasher::of("tool")
            .field(script)
            .field(dir)
            .list(variables.keys().map(|name| name.as_encoded_bytes()))
            .list(variables.values().map(|value| value.as_encoded_bytes()))
            .finish();
        let state = self.states.lock().entry(id).or_default().clone();
        let mut state = state.lock();
        let failed = |cause| InputError::ToolFailed { command: script.to_owned(), cause };
        match &*state {
            CommandState::Succeeded(digest) => return Ok(*digest),
            CommandState::Failed { started_at, cause } if started_at.is_fresh_for(since) => {
                return Err(failed(cause.clone()));
            }
            CommandState::Failed { .. } | CommandState::NotRun => {}
        }

        let started_at = Moment::now();
        let mut command = Command::new("/bin/sh");
        command.args(["-e", "-c", script]).env_clear().envs(variables).current_dir(dir);
        let mut output = Vec::new();
        let cause = match run(command, files, &mut output) {
            Ok(status) if status.success() => {
                let digest = Digest::of(&output);
                *state = CommandState::Succeeded(digest);
                return Ok(digest);
            }
            Ok(status) => {
                let printed = environment.secrets(options, from_files).mask(&output);
                let last = printed.trim_end().lines().last().unwrap_or("it printed nothing");
                format!("{status}: {last:.300}")
            }
            Err(error) if error.kind() == io::ErrorKind::Interrupted => return Err(error.into()),
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                format!("its folder `{dir}` does not exist")
            }
            Err(error) => error.to_string(),
        };
        *state = CommandState::Failed { started_at, cause: cause.clone() };
        Err(failed(cause))
    }
}

/// The command stays in weaver's process group, so Ctrl-C reaches it before a run has begun too.
fn run(mut command: Command, files: &Files, output: &mut Vec<u8>) -> io::Result<ExitStatus> {
    let (pipe, writer) = io::pipe()?;
    rustix::io::ioctl_fionbio(&pipe, true)?;
    let mut child =
        command.stdin(Stdio::null()).stdout(writer.try_clone()?).stderr(writer).spawn()?;
    // It holds the pipe's writing end.
    drop(command);
    let status = wait(&mut child, &pipe, files, output);
    if status.is_err() {
        let _ = child.kill().and_then(|()| child.wait());
    }
    status
}

/// Collects the output until the command exits. It does not wait for the pipe to close: a daemon
/// that the command started may hold it open.
fn wait(
    child: &mut Child,
    pipe: &PipeReader,
    files: &Files,
    output: &mut Vec<u8>,
) -> io::Result<ExitStatus> {
    const TICK: Timespec = Timespec { tv_sec: 0, tv_nsec: 10_000_000 };
    let started = Instant::now();
    loop {
        let status = child.try_wait()?;
        let is_closed = match pipe.take(MAX_OUTPUT.0 + 1).read_to_end(output) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => false,
            Err(error) => return Err(error),
            Ok(_) => true,
        };
        if output.len() as u64 > MAX_OUTPUT.0 {
            return Err(io::Error::other(format!("it printed more than {MAX_OUTPUT}")));
        }
        if let Some(status) = status {
            return Ok(status);
        }
        if started.elapsed() > TIME_LIMIT {
            return Err(io::Error::other(format!("it did not end in {}", Span(TIME_LIMIT))));
        }
        files.check_cancelled()?;
        if is_closed {
            std::thread::sleep(Duration::from_micros(500));
        } else {
            let _ = poll(&mut [PollFd::new(pipe, PollFlags::IN)], Some(&TICK));
        }
    }
}
