//! `weaver list`: prints the graph's tasks, with their descriptions.

use super::error::CliError;
use super::global::Global;
use super::location::Location;
use super::stdout::print;
use crate::graph::Task;
use crate::report::{diagram, printable, table};

#[derive(clap::Args)]
#[command(after_help = "Example:\n  weaver list")]
pub struct Args {}

impl Args {
    pub fn run(self, global: &Global) -> Result<(), CliError> {
        let graph = Location::of_runs(global)?.load(None)?;
        if global.json {
            let tasks: Vec<_> =
                graph.tasks.iter().map(|task| diagram::describe(graph, task)).collect();
            return print(format!("{:#}\n", serde_json::Value::from(tasks)));
        }
        let row = |task: &Task| {
            let description = task.options.description.as_deref().unwrap_or_default();
            vec![printable(&task.name).into(), printable(description.trim()).into()]
        };
        print(table(&graph.tasks.iter().map(row).collect::<Vec<_>>()))
    }
}
