//! `weaver audit`: a run that executes and observes the idempotent tasks, and then a report of what
//! their declarations lack.

use std::num::NonZeroU32;
use std::sync::Arc;

use super::error::CliError;
use super::global::Global;
use super::location::Location;
use super::overrides::SetOption;
use super::run_options::RunOptions;
use super::run_spec::RunSpec;
use super::start::start;
use crate::engine::{Audit, Exit, Request};
use crate::report::audit::AuditReport;

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  weaver audit\n  weaver audit compile --json")]
pub struct Args {
    /// The tasks to audit, with all they depend on [default: the graph's `default`, or every task]
    #[arg(value_name = "TASK")]
    targets: Vec<String>,
    /// How many slots tasks may take at once; with more than one, a missing edge may fail a task
    #[arg(short, long, value_name = "N", default_value = "1")]
    jobs: NonZeroU32,
    /// Queue for the workspace's lock instead of exiting 3
    #[arg(long)]
    wait: bool,
    #[command(flatten)]
    set: SetOption,
}

impl Args {
    pub fn run(self, global: &Global) -> Result<u8, CliError> {
        let location = Location::of_graph(global)?;
        let graph_file = location.graph_file(None)?;
        let audit = Arc::new(Audit::default());
        let request =
            Request { targets: self.targets, audit: Some(audit.clone()), ..Request::default() };
        let spec = RunSpec::new(graph_file, request);
        let code = start(
            &RunOptions::for_audit(self.jobs, self.wait, self.set),
            &location,
            global,
            None,
            |_| Ok(Some(spec)),
        )?;
        let failed = Exit::Failed as u8;
        if code > failed {
            return Ok(code);
        }
        let report = AuditReport::new(audit.tasks());
        global.answer(&report, |it| it.text(global.paint()))?;
        Ok(if report.has_findings() { failed } else { code })
    }
}
