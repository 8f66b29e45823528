//! What a runner is given to run: one attempt of a task's command, with its environment, its files,
//! and callbacks into the engine. It is the same for every runner.

use std::ffi::{OsStr, OsString};
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::service::Service;
use super::stop::Stop;
use crate::fingerprint::{
    FileVariables, Inputs, Listing, PathState, Secrets, Variable, as_variable,
};
use crate::graph::{PathId, Size, Task};
use crate::remote::RemoteError;
use crate::runs::JobHandle;
use crate::tracer::Tracers;

/// Where weaver shows what tasks print.
#[derive(Clone, Copy, Default)]
pub struct Display {
    pub is_terminal: bool,
    /// Standard output is kept for JSON or a report.
    pub reserves_stdout: bool,
}

/// What a command reads. Of two files with one path, the later counts.
#[derive(Default)]
pub struct InputFiles {
    /// The very same lists go to the other items of its batch, while nothing in them changes.
    pub shared: Vec<FileList>,
    pub own: Vec<(PathId, PathState)>,
}

pub enum FileList {
    Outputs(Arc<Vec<(PathId, PathState)>>),
    Tree(Arc<Listing>),
}

impl FileList {
    pub fn files(&self) -> &[(PathId, PathState)] {
        match self {
            Self::Outputs(files) => files,
            Self::Tree(listing) => &listing.files,
        }
    }
}

impl InputFiles {
    pub fn all(&self) -> impl Iterator<Item = (PathId, PathState)> {
        self.shared.iter().flat_map(FileList::files).chain(&self.own).copied()
    }
}

#[derive(Clone)]
pub struct Invocation<'a> {
    pub task: &'a Task,
    pub inputs: &'a Inputs<'a>,
    /// The variables from the task's `env_file`.
    pub from_files: &'a FileVariables,
    /// The memory that is reserved for this attempt.
    pub memory: Option<Size>,
    /// The `WEAVER_*` variables, except `WEAVER_HANDOFF` and `WEAVER_UPSTREAM`. The runner sets
    /// those two, because it knows where the command will see the files.
    pub variables: Vec<(&'static str, OsString)>,
    /// Where the engine expects the command's handoff; `None` for a persistent worker.
    pub handoff: Option<PathBuf>,
    /// The file with the handoffs of the task's dependencies.
    pub upstream: PathBuf,
    /// Standard output is collected as the item's value, and is not logged.
    pub collects_stdout: bool,
    /// Set if the command is to be traced, which only a local one that is no worker can be.
    pub tracers: Option<&'a Tracers>,
    pub display: Display,
    /// The command is ended, and fails, if one of these ends.
    pub services: Vec<Arc<Service>>,
    pub stop: &'a Stop,
    /// How long a command that has timed out may take to exit before it is killed.
    pub grace: Duration,
    /// Lists the files that the command reads: its inputs and its dependencies' outputs.
    pub input_files: &'a dyn Fn() -> io::Result<InputFiles>,
    /// An earlier run's job to reattach to, in place of submitting a new one.
    pub reattach_to: Option<&'a JobHandle>,
    /// Tells the user why the job takes long. A run shows each distinct message once.
    pub notify: &'a dyn Fn(String),
    /// Makes a job's handle durable. A runner calls it before the job can start, and again once
    /// the executor has given the job an id.
    pub record_job: &'a dyn Fn(&JobHandle) -> Result<(), RemoteError>,
}

impl Invocation<'_> {
    /// Whether the command prints to a pseudo-terminal, if it runs on this machine.
    pub fn has_pty(&self) -> bool {
        let options = &self.task.options;
        options.tty && !options.interactive && self.display.is_terminal
    }

    /// The task's name in the graph file: for an item, that of its batch.
    pub(super) fn declared_name(&self) -> &str {
        &self.inputs.graph.task(self.task.id).name
    }

    /// The command's standard input: an item's line, or nothing.
    pub(super) fn stdin(&self) -> String {
        self.task.item.as_ref().map_or(String::new(), |item| format!("{}\n", item.line))
    }

    /// The values that are masked in the command's log.
    pub fn secrets(&self) -> Secrets {
        self.inputs.environment.secrets(&self.task.options, self.from_files)
    }

    /// The variables from the task's `env_file`. They override the caller's environment.
    pub(super) fn file_variables(&self) -> impl Iterator<Item = Variable<'_>> {
        self.from_files.iter().map(|(name, value)| as_variable(name, value))
    }

    /// The variables that come from the graph and from weaver. They override all others.
    pub(super) fn own_variables(&self) -> impl Iterator<Item = Variable<'_>> {
        let declared = self.task.options.env.iter().map(|(name, value)| as_variable(name, value));
        let of_script = self.task.script_variables().map(|(name, value)| as_variable(name, value));
        let of_weaver = self.variables.iter().map(|(name, value)| (OsStr::new(name), &**value));
        declared.chain(of_script).chain(of_weaver)
    }
}
