//! `run.json`: what a run was asked to do, where it stands in its lineage, and how it ended. It says
//! `running` until the run is closed, so a crash leaves it at that.

use std::fmt;
use std::str::FromStr;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::id::RunId;
use super::job::Executor;
use super::record::{Record, Version};
use crate::digest::Digest;
use crate::load::graph_file::Settings;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Run {
    pub schema_version: Version,
    pub run_id: RunId,
    /// `None` if the graph could not be loaded, or the workspace was refused.
    pub graph_hash: Option<Digest>,
    pub start_time: Timestamp,
    pub mode: Mode,
    pub retry_count: u32,
    pub status: Status,
    pub previous_run_id: Option<RunId>,
    /// The graph file.
    pub graph: String,
    /// Sorted; empty for the graph's default.
    pub targets: Vec<String>,
    pub snapshot_id: Option<Digest>,
    pub end_time: Option<Timestamp>,
    /// The first run of the chain of resumes.
    pub lineage: RunId,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub shard: Option<Shard>,
    /// `None` for the workspace's own cache.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cache_dir: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub run_key: Option<String>,
    #[serde(default, skip_serializing_if = "Executor::is_local")]
    pub executor: Executor,
    /// `--observe`.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub observe: bool,
    /// `graph` is a Ninja manifest.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub ninja: bool,
    /// `--set`.
    #[serde(default, skip_serializing_if = "Settings::is_empty")]
    pub set: Settings,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub args: Option<GivenArguments>,
    /// The digest of all parameters, if the graph has any. They are no part of the graph hash.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub params_hash: Option<Digest>,
}

/// The words after `--`, which replace a task's `args`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct GivenArguments {
    pub task: String,
    pub words: Vec<String>,
}

impl Record for Run {}

impl Run {
    /// A run that begins a lineage.
    pub fn new(run_id: RunId, graph: &str, targets: &[String], mode: Mode) -> Self {
        Self {
            schema_version: Version,
            run_id,
            graph_hash: None,
            start_time: Timestamp::now(),
            mode,
            retry_count: 0,
            status: Status::Running,
            previous_run_id: None,
            graph: graph.to_owned(),
            targets: targets.to_vec(),
            snapshot_id: None,
            end_time: None,
            lineage: run_id,
            shard: None,
            cache_dir: None,
            run_key: None,
            executor: Executor::Local,
            observe: false,
            ninja: false,
            set: Settings::new(),
            args: None,
            params_hash: None,
        }
    }

    /// A run that ended in a graph or a workspace failure ran nothing, and later runs ignore it.
    pub fn has_loaded_graph(&self) -> bool {
        self.graph_hash.is_some()
    }

    pub fn is_unfinished(&self) -> bool {
        self.has_loaded_graph() && !matches!(self.status, Status::Completed | Status::Aborted)
    }

    /// Whether a later run would take its checkpoints. A Ninja build goes on from its results: to resume would
    /// verify them all after each compile error. Only another machine needs its checkpoints.
    pub fn is_of_a_lineage(&self) -> bool {
        !self.ninja || self.run_key.is_some()
    }

    pub fn has_same_targets_and_shard(&self, other: &Self) -> bool {
        self.targets == other.targets && self.shard == other.shard
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Mode {
    /// Resume if it can; else a fresh run that uses the cache
    #[default]
    Incremental,
    /// Resume, or exit 5 having run nothing
    ResumeOnly,
    /// Execute everything, except the tasks with `once` that have succeeded
    Clean,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Status {
    Running,
    Completed,
    Failed,
    Interrupted,
    Aborted,
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(match self {
            Self::Running => "running",
            Self::Completed => "completed",
            Self::Failed => "failed",
            Self::Interrupted => "interrupted",
            Self::Aborted => "aborted",
        })
    }
}

/// One share of a batch's items. Shares may be numbered from 0 or from 1: `N/N` is `0/N`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Shard {
    index: u64,
    of: u64,
}

impl Shard {
    /// Whether the item with this identity belongs to the shard.
    pub fn holds(self, identity: Digest) -> bool {
        let number =
            identity.0.iter().take(8).fold(0, |number, &byte| number << 8 | u64::from(byte));
        number % self.of == self.index % self.of
    }
}

impl FromStr for Shard {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.split_once('/').map(|(index, of)| (index.parse(), of.parse())) {
            Some((Ok(index), Ok(of @ 1..))) if index <= of => Ok(Self { index, of }),
            _ => Err(format!(
                "`{text}` is not a shard; write I/N as in 2/4, counting from 0 or from 1"
            )),
        }
    }
}

impl TryFrom<String> for Shard {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<Shard> for String {
    fn from(shard: Shard) -> String {
        format!("{}/{}", shard.index, shard.of)
    }
}
