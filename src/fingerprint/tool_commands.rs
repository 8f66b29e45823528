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

use super::{FileVariables, Files, InputError, Inputs, Moment, as_variable};
use crate::digest::{Digest, Hasher};
use crate::graph::{Size, Span, Task};

const TIME_LIMIT: Duration = Duration::from_secs(120);
const MAX_OUTPUT: Size = Size(16 << 20);

/// By the digest of the command, its folder and its environment.
#[derive(Default)]
pub struct ToolCommands(Mutex<HashMap<Digest, Arc<Mutex<Answer>>>>);

#[derive(Clone, Default)]
enum Answer {
    #[default]
    NotAsked,
    Printed(Digest),
    /// It is asked again once something upstream has run, which may have installed the tool.
    Failed {
        at: Moment,
        cause: String,
    },
}

impl Inputs<'_> {
    /// The digest of the command's standard output and standard error.
    pub(super) fn tool_output(
        &self,
        task: &Task,
        script: &str,
        from_files: &FileVariables,
        since: Moment,
    ) -> Result<Digest, InputError> {
        let (options, dir) = (&task.options, task.options.dir.as_deref().unwrap_or("."));
        let mut variables = BTreeMap::from_iter(self.environment.passed(options));
        variables.extend(from_files.iter().map(|(name, value)| as_variable(name, value)));
        variables.extend(options.env.iter().map(|(name, value)| as_variable(name, value)));
        let question = Hasher::of("tool")
            .field(script)
            .field(dir)
            .list(variables.keys().map(|name| name.as_encoded_bytes()))
            .list(variables.values().map(|value| value.as_encoded_bytes()))
            .finish();
        let answer = self.tool_commands.0.lock().entry(question).or_default().clone();
        let mut answer = answer.lock();
        let failed = |cause| InputError::ToolFailed { command: script.to_owned(), cause };
        match answer.clone() {
            Answer::Printed(digest) => return Ok(digest),
            Answer::Failed { at, cause } if at.serves(since) => return Err(failed(cause)),
            Answer::Failed { .. } | Answer::NotAsked => {}
        }

        let (at, mut command, mut output) = (Moment::now(), Command::new("/bin/sh"), Vec::new());
        command.args(["-e", "-c", script]).env_clear().envs(variables).current_dir(dir);
        let cause = match run(command, &self.files, &mut output) {
            Ok(status) if status.success() => {
                *answer = Answer::Printed(Digest::of(&output));
                return Ok(Digest::of(&output));
            }
            Ok(status) => {
                let said = self.environment.secrets(options, from_files).mask(&output);
                let last = said.trim_end().lines().last().unwrap_or("it printed nothing");
                format!("{status}: {last:.300}")
            }
            Err(error) if error.kind() == io::ErrorKind::Interrupted => return Err(error.into()),
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                format!("its folder `{dir}` does not exist")
            }
            Err(error) => error.to_string(),
        };
        *answer = Answer::Failed { at, cause: cause.clone() };
        Err(failed(cause))
    }
}

/// The command stays in weaver's process group, so Ctrl-C reaches it before a run has begun too.
fn run(mut command: Command, files: &Files, output: &mut Vec<u8>) -> io::Result<ExitStatus> {
    let (pipe, end) = io::pipe()?;
    rustix::io::ioctl_fionbio(&pipe, true)?;
    let mut child = command.stdin(Stdio::null()).stdout(end.try_clone()?).stderr(end).spawn()?;
    drop(command);
    let status = watch(&mut child, &pipe, files, output);
    if status.is_err() {
        let _ = child.kill().and_then(|()| child.wait());
    }
    status
}

/// The pipe's end is not waited for: a daemon that the command started may hold it open.
fn watch(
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
            read => read.map(|_| true)?,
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
        files.check_patience()?;
        if is_closed {
            std::thread::sleep(Duration::from_micros(500));
        } else {
            let _ = poll(&mut [PollFd::new(pipe, PollFlags::IN)], Some(&TICK));
        }
    }
}
