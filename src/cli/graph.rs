use super::location::Location;
use super::{Global, Outcome, print};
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
    pub fn run(self, global: &Global) -> Outcome {
        let graph = Location::of_runs(global)?.load(None)?;
        let all = || graph.tasks.iter().map(|task| task.name.to_string()).collect();
        let selection =
            graph.select(&if self.targets.is_empty() { all() } else { self.targets })?;
        print(diagram::render(
            graph,
            &selection,
            if global.json { Format::Json } else { self.format },
        ))
    }
}
