use super::location::Location;
use super::{Global, Outcome};

#[derive(clap::Args)]
#[command(after_help = "Example:\n  weaver hash")]
pub struct Args {}

impl Args {
    pub fn run(self, global: &Global) -> Outcome {
        let hash = Location::of_graph(global)?.load(None)?.hash();
        global.answer(&serde_json::json!({"graph_hash": hash}), |_| format!("{hash}\n"))
    }
}
