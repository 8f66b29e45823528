//! `weaver graph`: prints the tasks and their edges as a diagram. Without targets it shows every
//! task, and not just the graph's `default`.

use super::error::CliError;
use super::global::Global;
use super::location::Location;
use super::stdout::print;
use crate::report::diagram::{self, Format};

#[derive(clap::Args)]
#[command(after_help = "Example:\n  weaver graph | dot -Tsvg > graph.svg")]
pub struct Args {
    /// Show only these tasks and what they depend on [default: every task]
    #[arg(value_name = "TASK")]
    targets: Vec<String>,
    /// The language to write
    #[arg(long, default_value = "dot")]
    format: Format,
}

impl Args {
    pub fn run(self, global: &Global) -> Result<(), CliError> {
        let graph = Location::of_runs(global)?.load(None)?;
        let mut targets = self.targets;
        if targets.is_empty() {
            targets = graph.tasks.iter().map(|task| task.name.to_string()).collect();
        }
        let selection = graph.select(&targets)?;
        let format = if global.json { Format::Json } else { self.format };
        print(diagram::render(graph, &selection, format))
    }
}
