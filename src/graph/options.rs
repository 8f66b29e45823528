//! The settings of a task, with the graph's defaults already applied. Tasks that set none of their
//! own share one value.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use regex::bytes::Regex;

use super::command::Command;
use super::input::Excludes;
use super::params::{TaskParams, UsedParam};
use super::units::Size;

/// A limit on how many of the tasks that name it run at once.
#[derive(Clone)]
pub struct Pool {
    pub name: String,
    pub size: u32,
}

/// An index into the graph's pools.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PoolId(pub usize);

/// What happens to a running task when the run is interrupted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OnInterrupt {
    Stop,
    /// It is not signalled until the grace period ends.
    Finish,
}

/// How it is known that a service is ready.
#[derive(Clone, Debug)]
pub enum Ready {
    /// This port of the local machine takes a connection.
    Port(u16),
    /// It has printed a line that matches.
    Line(Regex),
    /// This command succeeds.
    Run(Command),
}

/// The words that a task's command is given after its own.
#[derive(Clone, Debug)]
pub struct Arguments {
    pub default: Vec<String>,
    /// Those from the command line, which are no part of the graph hash.
    pub given: Option<Vec<String>>,
}

impl Arguments {
    pub fn words(&self) -> &[String] {
        self.given.as_ref().unwrap_or(&self.default)
    }
}

/// An input of which only some keys count.
#[derive(Clone, Debug)]
pub struct KeyedInput {
    /// Normalized. It is among the task's inputs too.
    pub file: String,
    /// Sorted.
    pub keys: Vec<String>,
}

#[derive(Clone, Debug)]
pub struct Options {
    /// `None` is `sh -e -c`.
    pub shell: Option<Vec<String>>,
    pub dir: Option<String>,
    pub args: Option<Arguments>,
    /// `None` if it uses no parameter.
    pub params: Option<Arc<TaskParams>>,
    /// Sorted by file.
    pub keyed_inputs: Vec<KeyedInput>,
    pub env: BTreeMap<String, String>,
    pub env_inputs: Vec<String>,
    pub pass_env: Vec<String>,
    /// It gets all of the caller's variables, as a command does from Ninja.
    pub whole_environment: bool,
    /// In the order of their declaration.
    pub env_file: Vec<String>,
    pub tools: Vec<String>,
    /// The `{ run }` entries of `tools`.
    pub tool_commands: Vec<String>,
    pub transitive: Option<bool>,
    pub relocatable: Option<bool>,
    /// `None` leaves it to `--observe`. Never true unless [`Self::may_be_observed`].
    pub observe: Option<bool>,
    /// The `ignore` of `observe`.
    pub ignore: Excludes,
    /// Normalized. It is among the task's outputs too.
    pub depfile: Option<String>,
    pub normalize: Vec<Arc<Regex>>,
    pub cache: Option<bool>,
    pub store_outputs: bool,
    pub keep_outputs: bool,
    /// Never true under `once`.
    pub idempotent: bool,
    pub once: bool,
    pub retries: u32,
    pub retry_delay: Duration,
    pub timeout: Option<Duration>,
    pub on_interrupt: OnInterrupt,
    pub cpus: u32,
    /// By attempt. Empty if none is reserved.
    pub memory: Vec<Size>,
    pub pool: Option<PoolId>,
    pub local: bool,
    pub platform: BTreeMap<String, String>,
    pub slurm: BTreeMap<String, String>,
    pub description: Option<String>,
    pub persistent: bool,
    pub max_failures: Option<u64>,
    pub service: bool,
    /// `None` for a service that is ready at once.
    pub ready: Option<Ready>,
    pub interactive: bool,
    pub tty: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            shell: None,
            dir: None,
            args: None,
            params: None,
            keyed_inputs: Vec::new(),
            env: BTreeMap::new(),
            env_inputs: Vec::new(),
            pass_env: Vec::new(),
            whole_environment: false,
            env_file: Vec::new(),
            tools: Vec::new(),
            tool_commands: Vec::new(),
            transitive: None,
            relocatable: None,
            observe: None,
            ignore: None,
            depfile: None,
            normalize: Vec::new(),
            cache: None,
            store_outputs: true,
            keep_outputs: false,
            idempotent: true,
            once: false,
            retries: 0,
            retry_delay: Duration::ZERO,
            timeout: None,
            on_interrupt: OnInterrupt::Stop,
            cpus: 1,
            memory: Vec::new(),
            pool: None,
            local: false,
            platform: BTreeMap::new(),
            slurm: BTreeMap::new(),
            description: None,
            persistent: false,
            max_failures: None,
            service: false,
            ready: None,
            interactive: false,
            tty: false,
        }
    }
}

impl Options {
    /// An observed command may be started twice, and runs to its end under a tracer.
    pub fn may_be_observed(&self) -> bool {
        self.idempotent && !self.interactive && !self.service
    }

    /// Whether `env`, `env_inputs` or `pass_env` has this very name.
    pub fn declares_variable(&self, name: &str) -> bool {
        self.env.contains_key(name)
            || self.env_inputs.iter().chain(&self.pass_env).any(|it| it == name)
    }

    /// The words of `args`, or those that replace them.
    pub fn argument_words(&self) -> &[String] {
        self.args.as_ref().map_or(&[], Arguments::words)
    }

    pub fn used_params(&self) -> &[UsedParam] {
        self.params.as_ref().map_or(&[], |params| &params.used)
    }

    /// The keys of a file that count; none if all of it does.
    pub fn keys_of(&self, file: &[u8]) -> impl Iterator<Item = &str> {
        let of_file = self.keyed_inputs.iter().filter(move |it| it.file.as_bytes() == file);
        of_file.flat_map(|input| &input.keys).map(String::as_str)
    }

    /// Attempts count from 1, and the last size stands for all later ones.
    pub fn memory_of(&self, attempt: u32) -> Option<Size> {
        self.memory.get(attempt.saturating_sub(1) as usize).or(self.memory.last()).copied()
    }
}
