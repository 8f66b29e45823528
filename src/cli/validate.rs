//! `weaver validate`: loads the graph file, and runs nothing. With `--json` an invalid graph has an
//! answer too, besides the error.

use serde_json::json;

use super::error::CliError;
use super::global::Global;
use super::location::Location;
use super::overrides::SetOption;
use super::stdout::print;

#[derive(clap::Args)]
#[command(after_help = "Example:\n  weaver validate --graph ci.toml")]
pub struct Args {
    #[command(flatten)]
    set: SetOption,
}

impl Args {
    pub fn run(self, global: &Global) -> Result<(), CliError> {
        let loaded = Location::of_graph(global)?.load_with(&self.set.over(None));
        if global.json
            && let Err(CliError::Graph(error)) = &loaded
        {
            let answer = json!({
                "valid": false,
                "graph": error.file,
                "line": error.line(),
                "error": error.message,
                "hint": error.hint,
            });
            // The graph's error decides the exit code, even if this cannot be printed.
            let _ = print(format!("{answer:#}\n"));
        }
        let graph = loaded?;
        let answer = json!({"valid": true, "graph": graph.file, "tasks": graph.tasks.len()});
        global.answer(&answer, |_| {
            format!("{} is valid: {} task(s)\n", graph.file, graph.tasks.len())
        })
    }
}
