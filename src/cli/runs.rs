use super::location::Location;
use super::{Global, Outcome};
use crate::report::status::{Brief, runs_table};

#[derive(clap::Args)]
#[command(after_help = "Example:\n  weaver runs --json")]
pub struct Args {}

impl Args {
    pub fn run(self, global: &Global) -> Outcome {
        let history = Location::of_runs(global)?.history()?;
        let read =
            |&id| history.run(id).inspect_err(|error| global.warn(error.to_string())).ok()?;
        let runs: Vec<Brief> =
            history.ids().iter().filter_map(read).map(|run| Brief::of(&history, run)).collect();
        global.answer(&runs, |runs| runs_table(runs, global.paint()))
    }
}
