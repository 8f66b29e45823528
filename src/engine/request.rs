//! What a run is asked to do.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::audit::findings::Audit;
use super::ninja::build::NinjaBuild;
use super::watch::state::Watch;
use crate::graph::Size;
use crate::load::graph_file::Settings;
use crate::runner::{Header, Jobserver, LazySignals, Services};
use crate::runs::{Choice, Executor, GivenArguments, Mode, Run, RunId, Shard};

/// The default will do for a dry run. A real one needs `jobs`, `local_jobs` and `grace` too.
#[derive(Default)]
pub struct Request {
    /// Sorted; empty for the graph's default.
    pub targets: Vec<String>,
    /// What the command line has changed in the graph. It is here to be recorded.
    pub set: Settings,
    pub args: Option<GivenArguments>,
    pub mode: Mode,
    /// The run to resume, in place of the one that would be found.
    pub previous: Option<RunId>,
    /// Resume or refuse, even with nothing to reuse.
    pub must_resume: bool,
    pub no_resume: bool,
    pub max_retries: Option<u32>,
    pub allow_graph_change: bool,
    pub strict: bool,
    pub again: Option<Again>,
    pub in_doubt: Option<Choice>,
    pub shard: Option<Shard>,
    pub executor: Executor,
    pub headers: Vec<Header>,
    /// How many tasks may be under way, and how many slots those on this machine may take.
    pub jobs: u32,
    pub local_jobs: u32,
    pub memory: Option<Size>,
    /// Observes the tasks that do not say whether they are.
    pub observe: bool,
    /// Executes and observes the idempotent tasks, and no others. What they do is gathered here.
    pub audit: Option<Arc<Audit>>,
    pub keep_going: bool,
    /// With `keep_going`: how many tasks may fail before the run stops after all.
    pub max_failures: Option<usize>,
    /// While the load average is within 1 of this or above it, only one task runs.
    pub max_load: Option<f64>,
    pub jobserver: Option<Arc<Jobserver>>,
    /// Set for each run of `weaver ninja`.
    pub ninja: Option<Arc<NinjaBuild>>,
    /// Where a run leaves the services that are its targets, and finds those that an earlier one left.
    pub services: Arc<Services>,
    /// A run listens from when it has work. Whoever shares this goes on listening afterwards.
    pub signals: Arc<LazySignals>,
    /// Set for each run of `weaver watch`.
    pub watch: Option<Arc<Watch>>,
    pub grace: Duration,
    pub trace: Option<PathBuf>,
}

/// A task or an item that is to execute whatever its checkpoint says.
pub enum Again {
    /// With all that is downstream.
    From(String),
    /// With nothing that it does not depend on.
    Only(String),
}

impl Request {
    /// For a dry run of what an earlier run was asked to do.
    pub fn like(run: &Run) -> Self {
        let Run { targets, set, args, shard, executor, observe, .. } = run.clone();
        Self { targets, set, args, shard, executor, observe, ..Self::default() }
    }

    /// Whether it leaves part of the graph alone, and so keeps no service running for its own sake.
    pub fn keeps_no_services(&self) -> bool {
        self.audit.is_some() || self.shard.is_some() || matches!(self.again, Some(Again::Only(_)))
    }

    /// Whether the person has asked to go on with a run, and not just for up-to-date results.
    pub fn asks_to_resume(&self) -> bool {
        self.must_resume || self.mode == Mode::ResumeOnly || self.again.is_some()
    }

    /// Whether the person has asked for a fresh start, which answers doubts, but not about `once`.
    pub fn starts_afresh(&self) -> bool {
        self.no_resume || self.mode == Mode::Clean
    }
}
