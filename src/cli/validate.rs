use serde_json::json;

use super::location::Location;
use super::{Fault, Global, Outcome, print};

#[derive(clap::Args)]
#[command(after_help = "Example:\n  weaver validate --graph ci.toml")]
pub struct Args {}

impl Args {
    pub fn run(self, global: &Global) -> Outcome {
        let loaded = Location::of_graph(global)?.load(None);
        if let (Err(Fault::Graph(error)), true) = (&loaded, global.json) {
            let answer = json!({"valid": false, "graph": error.file, "line": error.line(), "error": error.message, "hint": error.hint});
            print(format!("{answer:#}\n")).ok();
        }
        let graph = loaded?;
        let answer = json!({"valid": true, "graph": graph.file, "tasks": graph.tasks.len()});
        global.answer(&answer, |_| {
            format!("{} is valid: {} task(s)\n", graph.file, graph.tasks.len())
        })
    }
}
