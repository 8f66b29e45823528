//! From an invocation to a running process: its words, environment, folder and streams, and its entry
//! in a guardian's table.

use std::ffi::OsStr;
use std::io;
use std::path::Path;
use std::sync::Arc;

use super::arguments::{arguments, arguments_of};
use super::direct;
use super::group::Group;
use super::guardian::Guardian;
use super::invocation::Invocation;
use super::launch::{Pipes, Program, Sharing, Started};
use super::processes;
use super::supervise::Process;
use super::terminal::{StopWatcher, has_terminal, hold_off_suspension, start_job_control};
use crate::fingerprint::Variable;
use crate::graph::{Command, Task};

/// A pager would wait for keys that no task can get.
const WITHOUT_PAGER: [&str; 2] = ["PAGER", "GIT_PAGER"];

/// The outer error is weaver's own. The inner one says why the command did not start.
pub type SpawnResult = io::Result<Result<Process, String>>;

pub struct Spawner<'a> {
    pub invocation: &'a Invocation<'a>,
    /// The workspace's absolute path.
    pub root: &'a Path,
    pub guardian: &'a Arc<Guardian>,
}

impl Spawner<'_> {
    /// Starts the task's own command.
    pub fn spawn(&self) -> SpawnResult {
        let task = self.invocation.task;
        if let Some(dir) = &task.options.dir
            && !Path::new(dir).is_dir()
        {
            return Ok(Err(format!("its folder `{dir}` does not exist")));
        }
        let has_pty = self.invocation.has_pty();
        // A plain command line is tried without a shell. If that does not start, the shell gets it
        // after all: it can run a script that has no `#!` line, or else prints its usual error.
        if let Some(Command::Shell(script)) = &task.command
            && (task.options.shell.is_none() || task.edge.is_some())
            && let Some(words) = direct::plain_words(script)
            && let Ok(process) = self.spawn_program(&words, has_pty)?
        {
            return Ok(Ok(process));
        }
        self.spawn_program(&Vec::from_iter(arguments(task).iter().map(|word| &**word)), has_pty)
    }

    /// Starts another command in the task's shell, folder and environment.
    pub fn spawn_other(&self, command: &Command) -> SpawnResult {
        let arguments = arguments_of(command, self.invocation.task.options.shell.as_deref(), &[]);
        self.spawn_program(&Vec::from_iter(arguments.iter().map(|word| &**word)), false)
    }

    fn spawn_program(&self, words: &[&str], has_pty: bool) -> SpawnResult {
        let Self { invocation, root, guardian } = *self;
        let task = invocation.task;
        let dir = task.options.dir.as_ref().map_or(root.to_owned(), |dir| root.join(dir));
        let sharing = self.sharing();
        let variables = environment_of(invocation, has_pty);
        let program = Program { words, variables, root, dir: &dir, sharing };
        let collects_stdout = invocation.collects_stdout || runs_in_worker(task);
        let has_stdin = task.item.is_some() && sharing == Sharing::Nothing;
        let (Pipes { stdin, log, collected }, streams) =
            Pipes::new(has_stdin, collects_stdout, has_pty)?;

        start_job_control()?;
        let awake = hold_off_suspension();
        let earliest_start = processes::ticks();
        let Started { leader, tracer, output_ends, loan } =
            match program.start(streams, invocation.tracers) {
                Ok(started) => started,
                Err(cause) => return Ok(Err(cause)),
            };
        let group = Group::adopt(leader, earliest_start, guardian)?;
        drop(awake);
        log.follow_size(leader);

        // While a long item is still being fed, there are no descriptors to spare.
        let is_short = task.item.as_ref().is_none_or(|item| item.line.len() < libc::PIPE_BUF);
        let keeps_pipe_ends = !runs_in_worker(task) && is_short && group.exit_fd.is_some();
        let may_be_stopped = has_terminal() && sharing != Sharing::Console;
        Ok(Ok(Process {
            group,
            stdin,
            log,
            collected,
            stops: may_be_stopped.then(|| StopWatcher::new(loan, task.options.service)),
            #[cfg(target_os = "linux")]
            banner_watch: None,
            _child_pipe_ends: keeps_pipe_ends.then_some(output_ends),
            tracer,
        }))
    }

    fn sharing(&self) -> Sharing {
        let Invocation { task, display, .. } = *self.invocation;
        match task.options.interactive {
            true if has_terminal() => {
                Sharing::Terminal { stdout_is_reserved: display.reserves_stdout }
            }
            true => Sharing::Stdin,
            false if task.is_console() => Sharing::Console,
            false => Sharing::Nothing,
        }
    }
}

pub fn runs_in_worker(task: &Task) -> bool {
    task.runs_in_worker()
}

/// The command's environment. Of two variables with one name, the later wins.
fn environment_of<'a>(invocation: &'a Invocation, has_pty: bool) -> Vec<Variable<'a>> {
    let mut variables: Vec<_> =
        invocation.inputs.environment.passed(&invocation.task.options).collect();
    if has_pty {
        variables.extend(WITHOUT_PAGER.map(|name| (OsStr::new(name), OsStr::new("cat"))));
    }
    variables.extend(invocation.file_variables().chain(invocation.own_variables()));
    if let Some(handoff) = &invocation.handoff {
        variables.push((OsStr::new("WEAVER_HANDOFF"), handoff.as_os_str()));
    }
    if invocation.task.edge.is_none() {
        variables.push((OsStr::new("WEAVER_UPSTREAM"), invocation.upstream.as_os_str()));
    }
    variables
}
