//! Runs one attempt of a task's command, here or on an executor, and says how it ended. When `run`
//! returns, nothing of the attempt is left running, unless it says so or fails.

mod arguments;
#[cfg(target_os = "linux")]
mod banner;
mod descriptors;
mod direct;
mod executors;
mod group;
pub mod guardian;
mod local;
mod processes;
#[cfg(feature = "reapi")]
mod reapi;
mod slurm;
mod stop;
mod supervise;
mod workers;

use std::ffi::{OsStr, OsString};
use std::io;
use std::path::PathBuf;
use std::time::Duration;

pub use descriptors::room_for;
pub use executors::{Header, cancel_unrecorded_jobs, runner_of};
pub use local::Local;
pub use stop::Stop;

use crate::fingerprint::{FileVariables, Found, Inputs, Secrets, Variable, as_variable};
use crate::graph::{Graph, PathId, Size, Task};
use crate::runs::{Handle, LogWriter};

/// The most that is collected of one item's standard output.
pub const MAX_COLLECTED: Size = Size(64 << 20);

pub trait Runner: Sync {
    /// An error is a fault of weaver's own, or of the way to an executor. Whatever goes wrong with
    /// the task is an `Ended`.
    fn run(&self, job: &Job, log: &mut LogWriter) -> io::Result<Ended>;

    /// No further item of this batch will come. Returns warnings.
    fn release(&self, _batch: &Task) -> Vec<String> {
        Vec::new()
    }

    /// Why it cannot run this task.
    fn objection(&self, _graph: &Graph, _task: &Task) -> Option<String> {
        None
    }

    /// Whether its commands write their outputs straight into the workspace. If not, the outputs
    /// are downloaded once a command has ended, and a job that is left running can do no harm here.
    fn shares_workspace(&self) -> bool {
        true
    }

    /// Ends a job that an earlier run left. Afterwards that job cannot write to the workspace.
    fn cancel(&self, _job: &Handle, _stop: &Stop) -> io::Result<()> {
        Ok(())
    }
}

pub struct Job<'a> {
    pub task: &'a Task,
    pub inputs: &'a Inputs<'a>,
    pub from_files: &'a FileVariables,
    /// What is reserved for this attempt.
    pub memory: Option<Size>,
    /// The `WEAVER_*` variables, but for those that name the two files below.
    pub variables: Vec<(&'static str, OsString)>,
    /// Where the command's handoff is expected; `None` for a worker.
    pub handoff: Option<PathBuf>,
    pub upstream: PathBuf,
    /// Standard output is the item's result, and no part of the log.
    pub collects: bool,
    pub stop: &'a Stop,
    pub grace: Duration,
    /// Its inputs and its dependencies' outputs.
    pub files: &'a dyn Fn() -> io::Result<Vec<(PathId, Found)>>,
    /// The job to reattach to, in place of submitting one.
    pub earlier: Option<&'a Handle>,
    /// Tells the person why the job takes long. The same words are said once a run.
    pub say: &'a dyn Fn(String),
    /// Makes a handle durable: before its job can start, and again once that has an id.
    pub record: &'a dyn Fn(&Handle) -> io::Result<()>,
}

impl Job<'_> {
    fn stdin(&self) -> String {
        self.task.item.as_ref().map_or(String::new(), |item| format!("{}\n", item.line))
    }

    /// What must not show in its log.
    pub fn secrets(&self) -> Secrets {
        self.inputs.environment.secrets(&self.task.options, self.from_files)
    }

    /// These win over the caller's.
    fn file_variables(&self) -> impl Iterator<Item = Variable<'_>> {
        self.from_files.iter().map(|(name, value)| as_variable(name, value))
    }

    /// The variables that come from the graph and from weaver. They win over all others.
    fn own_variables(&self) -> impl Iterator<Item = Variable<'_>> {
        let declared = self.task.options.env.iter().map(|(name, value)| (&**name, &**value));
        let values = self.task.item.iter().flat_map(|item| &item.variables);
        let texts = declared.chain(values.map(|(name, value)| (&**name, &**value)));
        let own = self.variables.iter().map(|(name, value)| (OsStr::new(name), &**value));
        texts.map(|(name, value)| as_variable(name, value)).chain(own)
    }
}

#[derive(Debug, Default)]
pub struct Ended {
    pub exit_code: Option<i32>,
    pub signal: Option<i32>,
    /// Why it did not simply run to its end.
    pub cut: Option<Cut>,
    pub stdout: Vec<u8>,
    /// How long the command took, where that is not how long it was waited for.
    pub duration: Option<Duration>,
    /// Its job may still be running, so its record stays.
    pub is_left: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Cut {
    /// The command never started.
    NotStarted(String),
    TimedOut,
    Interrupted,
    /// It was interrupted while it waited in a queue, and never started.
    Withdrawn,
    /// It broke the rules of its kind, or its executor ended it.
    Broken(String),
    /// There was no job left to reattach to.
    Lost {
        cause: String,
        may_have_run: bool,
    },
    /// The executor cannot take it after all.
    #[cfg_attr(not(feature = "reapi"), expect(dead_code))]
    Declined(String),
}

impl Cut {
    fn out_of_step() -> Self {
        let cause = "the worker printed more than one line for an item, or a line before it had read the item; all but its answers belong on standard error";
        Self::Broken(cause.into())
    }

    fn too_much_output() -> Self {
        Self::Broken(format!("printed more than the {MAX_COLLECTED} that can be collected"))
    }
}

impl Ended {
    pub fn cut(cut: Cut) -> Self {
        Self { cut: Some(cut), ..Self::default() }
    }

    pub fn succeeded(&self) -> bool {
        self.exit_code == Some(0) && self.cut.is_none()
    }

    pub fn never_started(&self) -> bool {
        matches!(self.cut, Some(Cut::NotStarted(_) | Cut::Withdrawn))
    }

    /// Whether the command itself said that it failed, or never began. A shell reports a child that
    /// was hung up on, interrupted, killed or terminated as 128 plus the signal.
    pub fn failed_by_itself(&self) -> bool {
        let is_own_code = |code| !matches!(code, 0 | 129 | 130 | 137 | 143);
        self.never_started() || (self.cut.is_none() && self.exit_code.is_some_and(is_own_code))
    }
}
