//! `weaver runs`: lists the runs on record. One whose record cannot be read costs only a warning.

use super::error::CliError;
use super::global::Global;
use super::location::Location;
use crate::report::status::{RunInfo, runs_table};

#[derive(clap::Args)]
#[command(after_help = "Example:\n  weaver runs --json")]
pub struct Args {}

impl Args {
    pub fn run(self, global: &Global) -> Result<(), CliError> {
        let history = Location::of_runs(global)?.history()?;
        let mut runs = Vec::new();
        for &id in history.ids() {
            match history.run(id) {
                Ok(Some(run)) => runs.push(RunInfo::of(&history, run)),
                Ok(None) => {}
                Err(error) => global.warn(error.to_string()),
            }
        }
        global.answer(&runs, |runs| runs_table(runs, global.paint()))
    }
}
