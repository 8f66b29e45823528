//! `weaver hash`: prints the graph hash, by which a resume tells whether the graph has changed.

use super::error::CliError;
use super::global::Global;
use super::location::Location;

#[derive(clap::Args)]
#[command(after_help = "Example:\n  weaver hash")]
pub struct Args {}

impl Args {
    pub fn run(self, global: &Global) -> Result<(), CliError> {
        let hash = Location::of_graph(global)?.load(None)?.hash();
        global.answer(&serde_json::json!({"graph_hash": hash}), |_| format!("{hash}\n"))
    }
}
