//! `weaver schema`: prints the JSON Schema of a graph file, which is derived from the types that
//! read one.

use super::error::CliError;
use super::stdout::print;
use crate::load::graph_file::GraphSchema;

#[derive(clap::Args)]
#[command(after_help = "Example:\n  weaver schema > weaver.schema.json")]
pub struct Args {}

impl Args {
    pub fn run(self) -> Result<(), CliError> {
        // Draft 7 is the newest that the TOML editors read.
        let schema = schemars::generate::SchemaSettings::draft07()
            .into_generator()
            .into_root_schema_for::<GraphSchema>();
        print(format!("{:#}\n", schema.as_value()))
    }
}
