//! The fields of one task, which are also those of `[defaults]`. Each is `None` unless it is written.

use std::num::{NonZeroU32, NonZeroU64};

use schemars::JsonSchema;
use serde::Deserialize;

use super::axis::AxisSchema;
use super::entries::{Entries, InputTable, ToolCommand};
use super::observe::Observe;
use super::ready::ReadySchema;
use super::values::{Run, Scalar, Scalars, Sizes, Table, Word, Words};
use crate::graph::{self, Span};

#[derive(Default, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "a task: a table with `run`")]
#[schemars(rename = "Task")]
pub struct TaskSchema<'a> {
    /// The task's name, in a list of tasks.
    #[serde(borrow)]
    pub name: Option<Word<'a>>,
    /// A string, run by `sh -e -c`, or an argument list. Absent: the task only groups its `deps`.
    #[serde(borrow)]
    pub run: Option<Run<'a>>,
    /// The command's default arguments: `"$@"` in a string, or appended to a list. The words after
    /// `weaver run TASK --` replace them.
    pub args: Option<Scalars>,
    /// Tasks that must succeed first, and items such as `build[pkg={{pkg.deps}}]`.
    #[serde(borrow)]
    pub deps: Option<Words<'a>>,
    /// Files, folders, globs and `!` exclusions that the command reads. `{ git = DIR }` is all in
    /// that folder that git tracks or does not ignore. Of `{ file = FILE, keys = […] }` only those
    /// keys count.
    #[serde(borrow)]
    pub inputs: Option<Entries<'a, InputTable>>,
    /// Files, folders and globs that the command writes, inside the workspace. What a `!` entry
    /// matches is left alone.
    #[serde(borrow)]
    pub outputs: Option<Words<'a>>,
    /// Like `outputs`, but each may be absent.
    #[serde(borrow)]
    pub optional_outputs: Option<Words<'a>>,
    /// Files that the command edits in place. They count as inputs, and weaver never writes them.
    #[serde(borrow)]
    pub modifies: Option<Words<'a>>,
    /// `true`: weaver sees what the command reads, so that it need not be declared. A table does
    /// the same, but for the globs in its `ignore`. Linux only.
    #[serde(borrow)]
    pub observe: Option<Observe<'a>>,
    /// A file, in the syntax of a Makefile, in which the command lists what it read, as `cc -MD` does.
    #[serde(borrow)]
    pub depfile: Option<Word<'a>>,
    /// The argument list that replaces `sh -e -c`.
    #[serde(borrow)]
    pub shell: Option<Words<'a>>,
    /// The command's working folder.
    #[serde(borrow)]
    pub dir: Option<Word<'a>>,
    /// Variables to set.
    pub env: Option<Table<Scalar>>,
    /// The caller's variables that are passed on and count as inputs.
    #[serde(borrow)]
    pub env_inputs: Option<Words<'a>>,
    /// Names or `PREFIX_*` of variables that are passed on and never stored.
    #[serde(borrow)]
    pub pass_env: Option<Words<'a>>,
    /// Dotenv files, whose variables are set and count as inputs. `env` wins over them.
    #[serde(borrow)]
    pub env_file: Option<Words<'a>>,
    /// Programs on `PATH` whose content counts as an input, and `{ run = COMMAND }` for a command
    /// whose output does.
    #[serde(borrow)]
    pub tools: Option<Entries<'a, ToolCommand>>,
    /// Do the results of all that is upstream through `deps` count, not only the nearest? Default:
    /// true for a cached, idempotent task that is no batch and has no outputs.
    pub transitive: Option<bool>,
    /// `false`: the result holds only at this workspace path. Default: found from the outputs.
    pub relocatable: Option<bool>,
    /// Regular expressions that are masked in text outputs when their hash is computed.
    #[serde(borrow)]
    pub normalize: Option<Words<'a>>,
    /// May a fresh run use an earlier result? Default: true if the task declares any file.
    pub cache: Option<bool>,
    /// `false` records only the digests of the outputs, and keeps no copy.
    pub store_outputs: Option<bool>,
    /// `true` leaves existing outputs for the command to continue from.
    pub keep_outputs: Option<bool>,
    /// `false`: a resume never repeats the task unasked. A new run executes it again.
    pub idempotent: Option<bool>,
    /// `true`: no later run repeats a success for the same key, and any other ending is asked about.
    pub once: Option<bool>,
    /// Further attempts in one run.
    pub retries: Option<u32>,
    /// The wait before the first retry. It doubles each time.
    pub retry_delay: Option<Span>,
    /// The limit on one attempt; for a service, on the wait until it is ready.
    pub timeout: Option<Span>,
    /// `finish`: on an interrupt the task is not signalled until the grace period ends.
    pub on_interrupt: Option<OnInterrupt>,
    /// How many slots of `-j` the task takes.
    pub cpus: Option<NonZeroU32>,
    /// The memory that is reserved for the task; as a list, for each attempt, the last repeating.
    pub memory: Option<Sizes>,
    /// A name from `pools`.
    #[serde(borrow)]
    pub pool: Option<Word<'a>>,
    /// `true` keeps the task on this machine, whatever `--executor` says.
    pub local: Option<bool>,
    /// The properties that a worker of the Remote Execution API must have. Part of the key.
    pub platform: Option<Table<Scalar>>,
    /// Further options of `sbatch`, by their long names; `true` for one that takes no value.
    pub slurm: Option<Table<Scalar>>,
    /// Shown in listings.
    pub description: Option<String>,
    /// `true`: the command keeps running while its dependents execute, as a database does. It starts
    /// only if one of them has to, or if it is a target.
    pub service: Option<bool>,
    /// How it is known that a service is ready. Default: it is ready at once.
    #[serde(borrow)]
    pub ready: Option<ReadySchema<'a>>,
    /// `true` gives the task the terminal and standard input to itself. Other output waits.
    pub interactive: Option<bool>,
    /// `true`: where weaver is on a terminal, the task prints to a pseudo-terminal, so it uses colours.
    pub tty: Option<bool>,
    /// Makes the task a batch, with one item for each combination of these axes' values.
    pub foreach: Option<Table<AxisSchema>>,
    /// A JSON Lines file that gets each item's standard output.
    #[serde(borrow)]
    pub collect: Option<Word<'a>>,
    /// `true` starts long-lived processes that each answer an item line with one output line.
    pub persistent: Option<bool>,
    /// The number of failed items after which no further item starts.
    pub max_failures: Option<NonZeroU64>,
}

impl TaskSchema<'_> {
    /// A field that is set and makes no sense as a default.
    pub fn field_without_default(&self) -> Option<&'static str> {
        [
            ("name", self.name.is_some()),
            ("run", self.run.is_some()),
            ("args", self.args.is_some()),
            ("deps", self.deps.is_some()),
            ("inputs", self.inputs.is_some()),
            ("outputs", self.outputs.is_some()),
            ("optional_outputs", self.optional_outputs.is_some()),
            ("modifies", self.modifies.is_some()),
            ("depfile", self.depfile.is_some()),
            ("service", self.service.is_some()),
            ("ready", self.ready.is_some()),
            ("interactive", self.interactive.is_some()),
            ("foreach", self.foreach.is_some()),
            ("collect", self.collect.is_some()),
        ]
        .into_iter()
        .find_map(|(field, set)| set.then_some(field))
    }

    /// A field that is set and makes no sense without `foreach`.
    pub fn batch_only_field(&self) -> Option<&'static str> {
        [
            ("collect", self.collect.is_some()),
            ("persistent", self.persistent == Some(true)),
            ("max_failures", self.max_failures.is_some()),
        ]
        .into_iter()
        .find_map(|(field, set)| set.then_some(field))
    }
}

#[derive(Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum OnInterrupt {
    Stop,
    Finish,
}

impl From<OnInterrupt> for graph::OnInterrupt {
    fn from(given: OnInterrupt) -> Self {
        match given {
            OnInterrupt::Stop => Self::Stop,
            OnInterrupt::Finish => Self::Finish,
        }
    }
}
