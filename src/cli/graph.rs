//! `weaver graph`: prints the tasks and their edges as a diagram. Without targets it shows every
//! task, and not just the graph's `default`.

use super::error::CliError;
use super::global::Global;
use super::location::Location;
use super::overrides::SetOption;
use super::stdout::print;
use crate::graph::Selection;
use crate::report::diagram::{self, Format};

#[derive(clap::Args)]
#[command(after_help = "Example:\n  weaver graph | dot -Tsvg > graph.svg")]
pub struct Args {
    /// Show only these targets and what they depend on [default: every task]
    #[arg(value_name = "TARGET")]
    targets: Vec<String>,
    /// The language to write
    #[arg(long, default_value = "dot")]
    format: Format,
    #[command(flatten)]
    set: SetOption,
}

impl Args {
    pub fn run(self, global: &Global) -> Result<(), CliError> {
        let location = Location::of_runs(global)?;
        let graph = location.load_with(&self.set.over(None))?;
        let selection = match &self.targets[..] {
            [] => Selection::of(graph, None),
            words => Selection::named(graph, &location.targets(graph, words))?,
        };
        let format = if global.json { Format::Json } else { self.format };
        print(diagram::render(graph, &selection, format))
    }
}
